import { ChannelOption } from "../config/option.ts";
import { check, libc } from "./_libc.ts";
import { AF_INET6, AF_UNIX } from "./_sockaddr.ts";

const IP = 0;
const SOCKET = 1;
const TCP = 6;
const IPV6 = 41;
const SO_ERROR = 4;
const TCP_INFO = 11;
const IPV6_TCLASS = 67;
/** The words of `struct tcp_info` that hold a listener's waiting connections, and its backlog. */
const TCPI_UNACKED = 6;
const TCPI_SACKED = 7;
/** FIN_WAIT1, LAST_ACK and CLOSING: the states in which our FIN has not been acknowledged. */
const CLOSING_STATES = [4, 9, 11];

export const SOCKET_OPTIONS: ReadonlyMap<ChannelOption<unknown>, [level: number, name: number, isFlag?: boolean]> =
  new Map<
    ChannelOption<unknown>,
    [number, number, boolean?]
  >([
    [ChannelOption.SO_REUSEADDR, [SOCKET, 2, true]],
    [ChannelOption.SO_BROADCAST, [SOCKET, 6, true]],
    [ChannelOption.SO_SNDBUF, [SOCKET, 7]],
    [ChannelOption.SO_RCVBUF, [SOCKET, 8]],
    [ChannelOption.SO_KEEPALIVE, [SOCKET, 9, true]],
    [ChannelOption.SO_LINGER, [SOCKET, 13]],
    [ChannelOption.SO_REUSEPORT, [SOCKET, 15, true]],
    [ChannelOption.IP_TOS, [IP, 1]],
    [ChannelOption.TCP_NODELAY, [TCP, 1, true]],
    [ChannelOption.TCP_KEEPIDLE, [TCP, 4]],
    [ChannelOption.TCP_KEEPINTVL, [TCP, 5]],
    [ChannelOption.TCP_KEEPCNT, [TCP, 6]],
    [ChannelOption.TCP_USER_TIMEOUT, [TCP, 18]],
  ]);

const words = new Int32Array(8);
const size = new Int32Array(1);

function query(fd: number, level: number, name: number): Int32Array {
  size[0] = words.byteLength;
  check(libc.getsockopt(fd, level, name, words, size));
  return words;
}

function rowFor(family: number, option: ChannelOption<unknown>): [number, number, boolean?] | undefined {
  const row = SOCKET_OPTIONS.get(option);
  const needsIp = row?.[0] !== SOCKET || option === ChannelOption.SO_KEEPALIVE || option === ChannelOption.SO_REUSEPORT;
  return family === AF_UNIX && needsIp ? undefined : row;
}

export function setSocketOption(fd: number, family: number, option: ChannelOption<unknown>, value: unknown): boolean {
  const row = rowFor(family, option);
  const isLinger = option === ChannelOption.SO_LINGER;
  const number = Number(value);
  if (!row) return false;
  words[0] = isLinger ? Number(number >= 0) : number;
  words[1] = Math.max(number, 0);
  check(libc.setsockopt(fd, row[0], row[1], words, isLinger ? 8 : 4));
  // An IPv6 socket may carry IPv4 too, so it gets both.
  if (option === ChannelOption.IP_TOS && family === AF_INET6) check(libc.setsockopt(fd, IPV6, IPV6_TCLASS, words, 4));
  return true;
}

export function getSocketOption(fd: number, family: number, option: ChannelOption<unknown>): unknown {
  if (option === ChannelOption.IP_TOS && family === AF_INET6) return query(fd, IPV6, IPV6_TCLASS)[0];
  const row = rowFor(family, option);
  if (!row) return undefined;
  const [value, seconds] = query(fd, row[0], row[1]);
  if (option === ChannelOption.SO_LINGER) return value ? seconds : -1;
  return row[2] ? value !== 0 : value;
}

export function backlogOf(fd: number): number {
  return query(fd, TCP, TCP_INFO)[TCPI_SACKED];
}

export function connectionsWaitingAt(fd: number): number {
  return query(fd, TCP, TCP_INFO)[TCPI_UNACKED];
}

export function isAwaitingAck(fd: number): boolean {
  return CLOSING_STATES.includes(query(fd, TCP, TCP_INFO)[0] & 0xff);
}

export function stopLingering(fd: number): void {
  setSocketOption(fd, AF_INET6, ChannelOption.SO_LINGER, -1);
}

/** Takes the socket's pending error number, or 0. */
export function takeError(fd: number): number {
  return query(fd, SOCKET, SO_ERROR)[0];
}
