import type { Socket } from "node:dgram";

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
