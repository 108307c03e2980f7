import { messageOf } from "../../internal/errors.ts";
import { systemHost } from "../address/_permissions.ts";
import { DomainSocketAddress, InetSocketAddress, type SocketAddress } from "../address/address.ts";
import { UnknownHostError, UnsupportedAddressTypeError } from "../errors.ts";

export function fromDeno(address: Deno.Addr): SocketAddress {
  if ("hostname" in address) return new InetSocketAddress(address.hostname, address.port);
  return new DomainSocketAddress((address as Deno.UnixAddr).path ?? "");
}

export function toDeno(address: SocketAddress): { hostname: string; port: number } {
  if (address instanceof InetSocketAddress) return { hostname: systemHost(address), port: address.port };
  throw new UnsupportedAddressTypeError(`Cannot use ${address} here: expected an InetSocketAddress`);
}

/** Deno reports a failed system look-up as a plain error: by its text on Unix, and by its number on Windows. */
const LOOKUP_FAILURE = /failed to lookup address|\(os error 1100[1-4]\)/;

export function explainLookup(address: SocketAddress, error: unknown): unknown {
  if (!LOOKUP_FAILURE.test(messageOf(error))) return error;
  return new UnknownHostError(`Cannot resolve ${address.hostname}: ${messageOf(error)}`, { cause: error });
}

/** Whether `--unstable-net` is on. Using one of its features without it can end the process. */
export function hasUnstableNet(): boolean {
  return "listenDatagram" in Deno;
}
