import { requireVersion } from "../../internal/runtime.ts";
import { isSelfConnected, selfConnectError } from "../address/_self_connect.ts";
import { DomainSocketAddress } from "../address/address.ts";
import { Channel } from "../channel.ts";
import { ChannelOption } from "../config/option.ts";
import type { AcceptedSocket, Transport } from "../transport.ts";
import { explainLookup, toDeno } from "./_addresses.ts";
import { DenoStream } from "./_stream.ts";

/** With unread input a close is a reset, provided that the FIN which Deno sends first is stuck behind unsent output. */
async function reset(selfConnected: Deno.Conn): Promise<void> {
  await selfConnected.write(new Uint8Array(8 << 20)).finally(() => selfConnected.close());
}

export const DENO_STREAM: Transport = {
  name: "DenoSocketChannel",
  kind: "stream",
  supports: (option) => option === ChannelOption.TCP_NODELAY || option === ChannelOption.SO_KEEPALIVE,

  async connect(address, { localAddress, signal }) {
    if (localAddress) throw new Error("Deno.connect takes no local address; EpollSocketChannel does");
    if (address instanceof DomainSocketAddress) {
      return new DenoStream(await Deno.connect({ transport: "unix", path: address.path }), undefined, address);
    }
    // Deno leaks a connection whose signal aborts after it was made but before its promise has resolved. Immediates run
    // after the finished operations have been delivered, so an abort from one cannot fall into that gap.
    const stop = new AbortController();
    const abort = (): unknown => setImmediate(() => stop.abort());
    signal.addEventListener("abort", abort);
    try {
      const conn = await Deno.connect({ ...toDeno(address), signal: stop.signal });
      const stream = new DenoStream(conn);
      if (!isSelfConnected(stream)) return stream;
      await reset(conn);
      throw selfConnectError();
    } catch (error) {
      throw explainLookup(address, error);
    } finally {
      signal.removeEventListener("abort", abort);
    }
  },
};

/**
 * A TCP or Unix-socket connection on `Deno.connect`. It works wherever Deno does.
 *
 * @example
 * ```ts
 * import { Bootstrap, DenoSocketChannel, EventLoopGroup, LoggingHandler } from "@sluice/net";
 *
 * await using group = new EventLoopGroup();
 * await new Bootstrap().group(group).channel(DenoSocketChannel).handler(new LoggingHandler()).connect("localhost", 8007);
 * ```
 */
export class DenoSocketChannel extends Channel {
  /** Makes an unconnected channel. Only a listener passes an argument. */
  constructor(accepted?: AcceptedSocket) {
    requireVersion(DENO_STREAM.name);
    super(DENO_STREAM, accepted);
  }
}
