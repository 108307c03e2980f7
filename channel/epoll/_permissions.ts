// Deno's permissions, which libc knows nothing of.
import { joinHostPort, parseIp, withoutZone } from "../../internal/ip.ts";
import { absolutePath } from "../../internal/path.ts";
import { closeUdpSocket, newUdpSocket } from "../../internal/udp.ts";
import { hasAllNet, netPermission, systemHost } from "../address/_permissions.ts";
import { DomainSocketAddress, InetSocketAddress, type SocketAddress } from "../address/address.ts";
import { UnsupportedAddressTypeError } from "../errors.ts";
import { lookUp } from "./_sockaddr.ts";

/**
 * Refuses what Deno would, and returns the resolved addresses to use. As in Deno, a name must be allowed as a name, and
 * no deny rule may match any of its addresses.
 */
export async function authorize(address: SocketAddress): Promise<SocketAddress[]> {
  if (address instanceof DomainSocketAddress) {
    authorizePath(address.path);
    return [address];
  }
  if (!(address instanceof InetSocketAddress)) {
    throw new UnsupportedAddressTypeError(`Cannot use ${address}: expected an Internet or Unix socket address`);
  }
  const host = systemHost(address);
  const { port } = address;
  const isUnlimited = hasAllNet();
  if (!isUnlimited && netPermission(host, port) !== "granted") refuse("net", joinHostPort(host, port));
  const ips = parseIp(host) ? [host] : await lookUp(host);
  for (const ip of isUnlimited ? [] : ips) if (await isDenied(ip, port)) refuse("net", joinHostPort(ip, port));
  return address.isUnresolved ? ips.map((ip) => new InetSocketAddress(host, port, ip)) : [address];
}

function refuse(kind: string, target: string): never {
  throw new Deno.errors.NotCapable(`Requires ${kind} access to "${target}", run again with the --allow-${kind} flag`);
}

/** The answers of `isDenied` that took a socket. Deny rules never change. */
const verdicts = new Map<string, boolean>();
const MOST_VERDICTS = 1024;

/**
 * For Deno any deny rule that matches an IP wins, but in a permission query a narrower allow rule hides it. So Deno is
 * asked to bind a UDP socket there, which makes its real check, sends nothing and disturbs no TCP port.
 */
async function isDenied(ip: string, port: number): Promise<boolean> {
  const state = netPermission(ip, port);
  if (state !== "granted") return state === "denied";
  const address = withoutZone(ip);
  const key = joinHostPort(address, port);
  let verdict = verdicts.get(key);
  if (verdict !== undefined) return verdict;
  const socket = newUdpSocket(address).on("error", () => {});
  try {
    socket.bind({ address, port, exclusive: true });
    verdict = false;
  } catch (error) {
    verdict = error instanceof Deno.errors.NotCapable;
  }
  if (verdicts.size === MOST_VERDICTS) verdicts.clear();
  verdicts.set(key, verdict);
  await closeUdpSocket(socket);
  return verdict;
}

function authorizePath(path: string): void {
  const isAbstract = path.startsWith("\0");
  if (!isAbstract) authorizeFile(path);
  const host = `unix:${isAbstract ? path : absolutePath(path)}`;
  let status;
  try {
    status = Deno.permissions.querySync({ name: "net", host });
  } catch {
    status = Deno.permissions.querySync({ name: "net" });
  }
  if (status.state !== "granted") refuse("net", host);
}

function authorizeFile(path: string): void {
  for (const name of ["read", "write"] as const) {
    if (Deno.permissions.querySync({ name, path }).state !== "granted") refuse(name, path);
  }
  try {
    Deno.lstatSync(path); // Deno keeps /dev, /proc and /sys for --allow-all, which no query shows.
  } catch (error) {
    if (error instanceof Deno.errors.NotCapable) throw error;
  }
}
