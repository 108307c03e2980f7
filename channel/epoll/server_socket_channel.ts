import { abortable } from "../../internal/abort.ts";
import { Queue } from "../../internal/queue.ts";
import { bindSocketFile, SocketFile } from "../address/_socket_file.ts";
import { DomainSocketAddress, InetSocketAddress, type SocketAddress } from "../address/address.ts";
import { Channel } from "../channel.ts";
import { ChannelOption } from "../config/option.ts";
import { coreOf } from "../core/_core.ts";
import { type ThreadSupport, threadSupport, type Ticket } from "../threads/_support.ts";
import type { OpenRequest, Transport, TransportSocket } from "../transport.ts";
import { check, CLOEXEC, closeFd, disown, EAGAIN, errno, libc, NONBLOCK, own, requireLibc } from "./_libc.ts";
import { backlogOf, connectionsWaitingAt } from "./_options.ts";
import { authorize } from "./_permissions.ts";
import { AF_INET, AF_UNIX, decode, encode, localAddressOf, pack, storage, storageLength } from "./_sockaddr.ts";
import { EpollSocket, openSocket } from "./_socket.ts";
import { EpollStream } from "./_stream.ts";
import { EPOLL_STREAM, EpollSocketChannel } from "./socket_channel.ts";

const { SO_BACKLOG, SO_REUSEADDR, SO_REUSEPORT, SO_RCVBUF, SO_SNDBUF, IP_TOS, TCP_NODELAY } = ChannelOption;
const OPTIONS: ChannelOption<unknown>[] = [SO_BACKLOG, SO_REUSEADDR, SO_REUSEPORT, SO_RCVBUF, SO_SNDBUF, IP_TOS];
/** The kernel lowers this to its own maximum. */
const LARGEST_BACKLOG = 0x7fffffff;
const MOST_ACCEPTS = 16;
/** EINTR, and the errors that accept(2) passes on from one queued connection rather than from the listener. */
const SKIPPED = new Set([4, 64, 71, 92, 95, 100, 101, 103, 112, 113]);

class EpollListener extends EpollSocket implements TransportSocket {
  readonly localAddress: SocketAddress;
  readonly remoteAddress = undefined;
  readonly #file: SocketFile | undefined;
  readonly #accepted = new Queue<EpollStream>();
  /** Whether the kernel has had no connection since its last event. */
  #isEmpty = false;
  #lastLocal: SocketAddress | undefined;

  constructor(address: SocketAddress, options: OpenRequest["options"]) {
    // Accepted sockets inherit TCP_NODELAY.
    const [family] = encode(address);
    const all = new Map([[SO_REUSEADDR, true], [TCP_NODELAY, true], ...options]);
    super(openSocket(family, all, address), family);
    try {
      this.#file = SocketFile.ofListener(address.path);
      this.setOption(SO_BACKLOG, options.get(SO_BACKLOG) ?? LARGEST_BACKLOG);
      this.localAddress = localAddressOf(this.fd);
    } catch (error) {
      this.close();
      throw error;
    }
  }

  read(): Channel | undefined {
    if (this.#accepted.length === 0 && !this.#isEmpty) this.#acceptMany();
    const socket = this.#accepted.shift();
    return socket && new EpollSocketChannel({ socket, parent: this.events.channel });
  }

  override ready(events: number): void {
    this.#isEmpty = false;
    super.ready(events);
  }

  /** No event comes for the connections that were accepted and not taken, as after a pause. */
  protected override notify(): void {
    super.notify();
    if (this.isReading && this.#accepted.length > 0) this.notifyLater();
  }

  override setReading(isOn: boolean): void {
    super.setReading(isOn);
    if (isOn && this.#accepted.length > 0) this.notifyLater();
  }

  /** Accepts back to back, for the same reason as a batch. A server that limits its connections takes one at a time. */
  #acceptMany(): void {
    const { autoRead, maxConnections, maxMessagesPerRead } = coreOf(this.events.channel).settings;
    const most = autoRead && maxConnections === 0 ? Math.min(maxMessagesPerRead, MOST_ACCEPTS) : 1;
    try {
      // An accept that finds nothing costs more than asking. Where a kernel does not tell, the event stands for one.
      const waiting = this.family === AF_UNIX ? Infinity : connectionsWaitingAt(this.fd) || 1;
      while (this.#accepted.length < Math.min(most, waiting) && !this.#isEmpty) this.#accept();
      if (waiting <= most) this.#isEmpty = true;
    } catch (error) {
      if (this.#accepted.length === 0) throw error;
    }
  }

  #accept(): void {
    storageLength[0] = storage.length;
    const fd = libc.accept4(this.fd, storage, storageLength, NONBLOCK | CLOEXEC);
    this.#isEmpty = fd < 0 && (errno[0] === EAGAIN || SKIPPED.has(errno[0]));
    if (this.#isEmpty) return;
    own(fd);
    try {
      const remote = this.family === AF_INET ? pack(storage) : decode(storage, storageLength[0]);
      this.#accepted.push(new EpollStream(fd, this.family, this.#localAddressOf(fd), remote));
    } catch (error) {
      closeFd(fd);
      throw error;
    }
  }

  /** On a wildcard the kernel must be asked. Most connections come to the same address, and share one object for it. */
  #localAddressOf(fd: number): SocketAddress {
    const { ip } = this.localAddress;
    if (ip !== "0.0.0.0" && ip !== "::") return this.localAddress;
    const local = localAddressOf(fd);
    if (local.ip !== this.#lastLocal?.ip) this.#lastLocal = local;
    return this.#lastLocal!;
  }

  override setOption(option: ChannelOption<unknown>, value: unknown): boolean {
    if (option !== SO_BACKLOG) return super.setOption(option, value);
    return check(libc.listen(this.fd, value as number)) === 0;
  }

  override getOption(option: ChannelOption<unknown>): unknown {
    if (!OPTIONS.includes(option)) return undefined;
    return option === SO_BACKLOG && this.family !== AF_UNIX ? backlogOf(this.fd) : super.getOption(option);
  }

  override close(): Promise<void> | undefined {
    for (const socket of this.#accepted.takeAll()) socket.close();
    const closing = super.close();
    this.#file?.remove();
    return closing;
  }
}

const EPOLL_LISTENER: Transport = {
  name: "EpollServerSocketChannel",
  kind: "listener",
  children: EPOLL_STREAM,
  supports: (option) => OPTIONS.includes(option),

  async bind(address, { options, signal }) {
    const [local] = await abortable(authorize(address), signal);
    const listen = (): EpollListener => new EpollListener(local, options);
    const probe = async (): Promise<void> =>
      await (await EPOLL_STREAM.connect!(local, { options: new Map(), signal })).close();
    return local.path === undefined ? listen() : bindSocketFile(local.path, listen, probe);
  },
};

/**
 * A TCP or Unix-socket listener on Linux's epoll. It needs `--allow-ffi`; Deno's net permissions still apply.
 *
 * @example
 * ```ts
 * import { DenoServerSocketChannel, ServerBootstrap } from "@sluice/net";
 * import { Epoll, EpollServerSocketChannel } from "@sluice/net/epoll";
 *
 * new ServerBootstrap().channel(Epoll.isAvailable ? EpollServerSocketChannel : DenoServerSocketChannel);
 * ```
 */
export class EpollServerSocketChannel extends Channel {
  /** Makes an unbound channel, or throws `Epoll.unavailabilityCause`. */
  constructor() {
    requireLibc();
    super(EPOLL_LISTENER);
  }
}

interface EpollTicket extends Ticket {
  readonly family: number;
  /** The local and the remote address, as cloning leaves them. */
  readonly ends: Pick<SocketAddress, "ip" | "port" | "path">[];
}

export const threads: ThreadSupport = {
  module: import.meta.url,
  mode: "handOver",

  detach(child): EpollTicket {
    const stream = coreOf(child).socket as EpollStream;
    const { fd, family } = stream;
    stream.detach();
    disown(fd);
    child.abort();
    return { fd, family, ends: [stream.localAddress!, stream.remoteAddress!] };
  },

  attach(ticket) {
    const { fd, family, ends } = ticket as EpollTicket;
    const [local, remote] = ends.map(({ ip, port, path }) =>
      path === undefined ? new InetSocketAddress(ip!, port!) : new DomainSocketAddress(path)
    );
    return new EpollSocketChannel({ socket: new EpollStream(fd, family, local, remote) });
  },
};
threadSupport.set(EPOLL_LISTENER, threads);
