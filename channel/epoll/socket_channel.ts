import { abortable } from "../../internal/abort.ts";
import { raceConnect } from "../address/_race.ts";
import type { SocketAddress } from "../address/address.ts";
import { Channel } from "../channel.ts";
import { ChannelOption } from "../config/option.ts";
import { lastingEnds } from "../core/_core.ts";
import type { AcceptedSocket, OpenRequest, Transport } from "../transport.ts";
import { requireLibc } from "./_libc.ts";
import { SOCKET_OPTIONS } from "./_options.ts";
import { authorize } from "./_permissions.ts";
import { encode, localAddressOf } from "./_sockaddr.ts";
import { openSocket } from "./_socket.ts";
import { EpollStream } from "./_stream.ts";

function openStream(family: number, options: OpenRequest["options"], local: SocketAddress | undefined): EpollStream {
  const fd = openSocket(family, new Map([[ChannelOption.TCP_NODELAY, true], ...options]), local);
  return new EpollStream(fd, family, local && localAddressOf(fd));
}

export const EPOLL_STREAM: Transport = {
  name: "EpollSocketChannel",
  kind: "stream",
  supports: (option) => SOCKET_OPTIONS.has(option),

  async bind(address, { options, signal }) {
    const [local] = await abortable(authorize(address), signal);
    return openStream(encode(local)[0], options, local);
  },

  async connect(address, { options, localAddress, signal }) {
    const resolving = Promise.all([authorize(address), localAddress && authorize(localAddress)]);
    const [remotes, locals] = await abortable(resolving, signal);
    const attempt = async (remote: SocketAddress, signal: AbortSignal): Promise<EpollStream> => {
      const [family] = encode(remote);
      const stream = openStream(family, options, locals?.find((it) => encode(it)[0] === family) ?? locals?.[0]);
      try {
        await stream.connectResolved(remote, signal);
        return stream;
      } catch (error) {
        await stream.close();
        throw error;
      }
    };
    return remotes.length === 1 ? attempt(remotes[0], signal) : raceConnect(remotes, attempt, signal);
  },
};

lastingEnds.add(EPOLL_STREAM);

/**
 * A TCP or Unix-socket connection on Linux's epoll, with every socket option, a local address and `sendfile`.
 *
 * @example
 * ```ts
 * import { Bootstrap } from "@sluice/net";
 * import { EpollSocketChannel } from "@sluice/net/epoll";
 *
 * new Bootstrap().channel(EpollSocketChannel);
 * ```
 */
export class EpollSocketChannel extends Channel {
  /** Makes an unconnected channel, or throws `Epoll.unavailabilityCause`. Only a listener passes an argument. */
  constructor(accepted?: AcceptedSocket) {
    requireLibc();
    super(EPOLL_STREAM, accepted);
  }
}
