import { withoutZone } from "../../internal/ip.ts";
import type { TransportSocket } from "../transport.ts";

/**
 * Whether a TCP socket has met itself. A connect to a local port with no listener does, if the kernel happens to pick that
 * same port to connect from. It must then be reset, since a closed connection would keep the port from its server.
 */
export function isSelfConnected({ localAddress, remoteAddress }: TransportSocket): boolean {
  return localAddress?.ip !== undefined && localAddress.port === remoteAddress?.port &&
    withoutZone(localAddress.ip) === withoutZone(remoteAddress!.ip!);
}

export function selfConnectError(): Error {
  const error = new Deno.errors.ConnectionRefused("Connection refused (nothing listens, and the socket met itself)");
  return Object.assign(error, { code: "ECONNREFUSED" });
}
