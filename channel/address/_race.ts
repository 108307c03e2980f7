import { codeOf, messageOf } from "../../internal/errors.ts";
import { ConnectError, wrapError } from "../errors.ts";
import type { TransportSocket } from "../transport.ts";
import type { SocketAddress } from "./address.ts";

/** RFC 8305's connection attempt delay. */
const STAGGER_MILLIS = 250;

export type Connect = (address: SocketAddress, signal: AbortSignal) => Promise<TransportSocket>;

/** Gets a socket to one of the addresses that a name stands for. */
export type Route = (connect: Connect, signal: AbortSignal) => Promise<TransportSocket>;

/** The route of a resolved name, carried through the pipeline beside the one address that handlers see. */
export const routes: WeakMap<SocketAddress, Route> = new WeakMap();

interface RaceOptions {
  /** Milliseconds from one attempt to the next. */
  readonly delay?: number;
  /** Addresses of the other family that may still come. It never rejects. */
  readonly late?: Promise<readonly SocketAddress[]>;
  /** What the error calls the peer. */
  readonly name?: string;
}

/** Alternates IPv4 and IPv6, starting with the family of the first address. */
function interleave(addresses: readonly SocketAddress[]): SocketAddress[] {
  const isIpv6 = (address: SocketAddress): boolean => address.ip?.includes(":") ?? false;
  const same = addresses.filter((it) => isIpv6(it) === isIpv6(addresses[0]));
  const other = addresses.filter((it) => !same.includes(it));
  return addresses.flatMap((_, i) => [same[i], other[i]]).filter((it) => it !== undefined);
}

/**
 * Tries each address, starting the next after a delay or a failure, and keeps the first socket that connects. It
 * settles only when every other attempt has ended and its socket is closed.
 */
export async function raceConnect(
  addresses: readonly SocketAddress[],
  connect: Connect,
  signal: AbortSignal,
  { delay = STAGGER_MILLIS, late, name }: RaceOptions = {},
): Promise<TransportSocket> {
  let untried = interleave(addresses);
  const tried: SocketAddress[] = [];
  const causes: unknown[] = [];
  const attempts: Promise<void>[] = [];
  const decided = new AbortController();
  let winner: TransportSocket | undefined;
  let wake = (): void => {};
  const decide = (): void => {
    decided.abort();
    wake();
  };
  const attempt = async (address: SocketAddress): Promise<void> => {
    const index = tried.push(address) - 1;
    try {
      const socket = await connect(address, decided.signal);
      if (decided.signal.aborted) return await socket.close();
      winner = socket;
      decide();
    } catch (error) {
      causes[index] = error;
      wake();
    }
  };
  signal.throwIfAborted();
  signal.addEventListener("abort", decide);
  let coming = late?.then((more) => {
    untried = interleave([...more, ...untried]);
    coming = undefined;
    if (more.length > 0 || untried.length === 0) wake();
  });
  while ((untried.length > 0 || coming) && !decided.signal.aborted) {
    const turn = Promise.withResolvers<void>();
    wake = turn.resolve;
    if (untried.length > 0) attempts.push(attempt(untried.shift()!));
    if (untried.length === 0 && !coming) break;
    const timer = untried.length > 0 ? setTimeout(wake, delay) : undefined;
    await turn.promise;
    clearTimeout(timer);
  }
  await Promise.all(attempts);
  signal.removeEventListener("abort", decide);
  if (winner) return winner;
  signal.throwIfAborted();
  throw failureOf(tried, causes, name);
}

function failureOf(tried: SocketAddress[], causes: unknown[], name: string | undefined): Error {
  if (tried.length === 1 && !name) return wrapError(`connect to ${tried[0]}`, causes[0], ConnectError);
  const peer = name ?? `${tried[0].hostname}:${tried[0].port}`;
  const details = tried.map((address, i) => `${address.ip ?? address}: ${messageOf(causes[i])}`).join("; ");
  return new ConnectError(`Cannot connect to ${peer} at any address (${details})`, {
    cause: new AggregateError(causes),
    code: codeOf(causes[0]),
  });
}
