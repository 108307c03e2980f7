import { codeOf, messageOf } from "../../internal/errors.ts";
import { ConnectError, wrapError } from "../errors.ts";
import type { TransportSocket } from "../transport.ts";
import type { SocketAddress } from "./address.ts";

/** RFC 8305's connection attempt delay. */
const STAGGER_MILLIS = 250;

/** The other addresses of a name, carried through the pipeline beside the one that handlers see. */
export const alternatives: WeakMap<SocketAddress, readonly SocketAddress[]> = new WeakMap();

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
  connect: (address: SocketAddress, signal: AbortSignal) => Promise<TransportSocket>,
  signal: AbortSignal,
): Promise<TransportSocket> {
  const ordered = interleave(addresses);
  const causes: unknown[] = [];
  const attempts: Promise<void>[] = [];
  const decided = new AbortController();
  let winner: TransportSocket | undefined;
  let wake = (): void => {};
  const decide = (): void => {
    decided.abort();
    wake();
  };
  const attempt = async (index: number): Promise<void> => {
    try {
      const socket = await connect(ordered[index], decided.signal);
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
  for (let index = 0; index < ordered.length && !decided.signal.aborted; index++) {
    const turn = Promise.withResolvers<void>();
    wake = turn.resolve;
    attempts.push(attempt(index));
    if (index === ordered.length - 1) break;
    const timer = setTimeout(wake, STAGGER_MILLIS);
    await turn.promise;
    clearTimeout(timer);
  }
  await Promise.all(attempts);
  signal.removeEventListener("abort", decide);
  if (winner) return winner;
  signal.throwIfAborted();
  if (ordered.length === 1) throw wrapError(`connect to ${ordered[0]}`, causes[0], ConnectError);
  const details = ordered.map((address, i) => `${address.ip ?? address}: ${messageOf(causes[i])}`).join("; ");
  throw new ConnectError(`Cannot connect to ${ordered[0].hostname}:${ordered[0].port} at any address (${details})`, {
    cause: new AggregateError(causes),
    code: codeOf(causes[0]),
  });
}
