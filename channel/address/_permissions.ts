import { isLocalhost, joinHostPort, parseIp, toAsciiName, withoutZone } from "../../internal/ip.ts";
import { UnknownHostError } from "../errors.ts";
import { InetSocketAddress, type SocketAddress } from "./address.ts";

/** The state of the net permission for one endpoint. Never prompts. */
export function netPermission(host: string, port: number): Deno.PermissionState {
  try {
    return Deno.permissions.querySync({ name: "net", host: joinHostPort(withoutZone(host), port) }).state;
  } catch {
    return "prompt";
  }
}

/** Whether every endpoint is allowed, with no deny rule. */
export function hasAllNet(): boolean {
  const { state, partial } = Deno.permissions.querySync({ name: "net" });
  return state === "granted" && !partial;
}

/** The host to give the system: the IP if there is one, or else the name in ASCII. */
export function systemHost(address: InetSocketAddress): string {
  const host = address.ip ?? parseIp(address.hostname) ?? toAsciiName(address.hostname);
  if (host === undefined) {
    throw new UnknownHostError(`Cannot resolve ${Deno.inspect(address.hostname)}: not a host name`);
  }
  return parseIp(host) ?? host;
}

/**
 * The addresses of a name that the program may reach. An allow-list of names permits none of their IPs, so then the
 * result is the bare name, which the transport looks up through the system.
 */
export function permitted(addresses: readonly SocketAddress[]): readonly SocketAddress[] {
  const [first] = addresses;
  if (!(first instanceof InetSocketAddress) || first.isUnresolved || first.hostname === first.ip) return addresses;
  const states = addresses.map((address) => netPermission(address.ip ?? first.hostname, address.port ?? first.port));
  const name = toAsciiName(first.hostname) ?? first.hostname;
  const isNameDenied = netPermission(name, first.port) === "denied";
  if (states.includes("granted") && !isNameDenied) return addresses.filter((_, i) => states[i] === "granted");
  if (states.every((state) => state === "denied")) return [first];
  return [InetSocketAddress.createUnresolved(name, first.port)];
}

/** Binds `localhost` to the same address on every system, where the permissions allow. */
export function bindable(address: SocketAddress): SocketAddress {
  if (!(address instanceof InetSocketAddress) || !address.isUnresolved) return address;
  if (!isLocalhost(toAsciiName(address.hostname) ?? "")) return address;
  return permitted([new InetSocketAddress(address.hostname, address.port, "127.0.0.1")])[0];
}
