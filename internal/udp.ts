import type { Socket } from "node:dgram";
import { joinHostPort } from "./ip.ts";

/**
 * A UDP socket for IP literals, which needs no unstable flag. Its look-ups answer at once, so that a missing permission
 * is thrown to the caller of `bind` or `send`, and not from a later task where nobody could catch it.
 */
export function newUdpSocket(ip: string): Socket {
  const family = ip.includes(":") ? 6 : 4;
  return process.getBuiltinModule("node:dgram").createSocket({
    type: `udp${family}`,
    lookup: (literal, _options, found) => found(null, literal, family),
  });
}

export function closeUdpSocket(socket: Socket): Promise<void> {
  return new Promise((resolve) => socket.close(resolve));
}

/** Whether the program may bind a free UDP port of an address. */
export function mayBindUdp(ip: string): boolean {
  return Deno.permissions.querySync({ name: "net", host: joinHostPort(ip, 0) }).state === "granted";
}

/** Whether so many descriptors are known to be free. The only way to find out is to take them. */
export async function hasSpareDescriptors(count: number): Promise<boolean> {
  const address = "127.0.0.1";
  if (!mayBindUdp(address)) return false;
  const sockets = Array.from({ length: count }, () => newUdpSocket(address).on("error", () => {}));
  try {
    for (const socket of sockets) socket.bind({ address, port: 0, exclusive: true }).address();
    return true;
  } catch {
    return false;
  } finally {
    await Promise.all(sockets.map(closeUdpSocket));
  }
}
