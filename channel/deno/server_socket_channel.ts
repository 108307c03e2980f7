import { type ThreadSupport, threadSupport } from "../_threads.ts";
import { bindSocketFile } from "../address/_socket_file.ts";
import { DomainSocketAddress, type SocketAddress } from "../address/address.ts";
import { Channel } from "../channel.ts";
import { ChannelOption } from "../config/option.ts";
import type { OpenRequest, Transport } from "../transport.ts";
import { explainLookup, fromDeno, hasUnstableNet, toDeno } from "./_addresses.ts";
import { CompletionSocket } from "./_completion_socket.ts";
import { DenoStream } from "./_stream.ts";
import { DENO_STREAM, DenoSocketChannel } from "./socket_channel.ts";

/** The kernel lowers this to its own maximum. */
const LARGEST_BACKLOG = 0x7fffffff;

class DenoListener extends CompletionSocket<Deno.Conn> {
  readonly localAddress: SocketAddress;
  readonly remoteAddress = undefined;
  readonly #listener: Deno.Listener;
  readonly #options: OpenRequest["options"];

  constructor(listener: Deno.Listener, options: OpenRequest["options"]) {
    super();
    this.#listener = listener;
    this.#options = new Map(options);
    this.localAddress = fromDeno(listener.addr);
  }

  protected async begin(): Promise<Deno.Conn> {
    for (;;) {
      try {
        return await this.#listener.accept();
      } catch (error) {
        // A peer that reset while it was queued is no fault of the listener.
        const { NotConnected, ConnectionAborted, ConnectionReset } = Deno.errors;
        if (![NotConnected, ConnectionAborted, ConnectionReset].some((type) => error instanceof type)) throw error;
      }
    }
  }

  protected finish(conn: Deno.Conn): Channel {
    return new DenoSocketChannel({ socket: new DenoStream(conn, this.localAddress), parent: this.events.channel });
  }

  protected abandon(conn: Deno.Conn | undefined): void {
    conn?.close();
  }

  setOption(option: ChannelOption<unknown>, value: unknown): boolean {
    if (this.localAddress.path !== undefined) return false;
    return option === ChannelOption.SO_REUSEADDR || value === (this.#options.get(option) ?? false);
  }

  getOption(option: ChannelOption<unknown>): unknown {
    return option === ChannelOption.SO_REUSEADDR && Deno.build.os !== "windows" ? true : undefined;
  }

  protected free(): undefined {
    this.#listener.close();
  }
}

function canSharePort(): boolean {
  return Deno.build.os === "linux" && hasUnstableNet();
}

const DENO_LISTENER: Transport = {
  name: "DenoServerSocketChannel",
  kind: "listener",
  children: DENO_STREAM,

  supports(option, value) {
    if (option === ChannelOption.SO_REUSEADDR) return value === (Deno.build.os !== "windows");
    if (option === ChannelOption.SO_REUSEPORT) return !value || canSharePort();
    return option === ChannelOption.SO_BACKLOG;
  },

  async bind(address, { options }) {
    if (address instanceof DomainSocketAddress) {
      const unix = { transport: "unix", path: address.path } as const;
      const probe = async (): Promise<void> => (await Deno.connect(unix)).close();
      return new DenoListener(await bindSocketFile(address.path, () => Deno.listen(unix), probe), options);
    }
    const tcp = {
      ...toDeno(address),
      tcpBacklog: options.get(ChannelOption.SO_BACKLOG) as number | undefined ?? LARGEST_BACKLOG,
      reusePort: options.get(ChannelOption.SO_REUSEPORT) === true,
    };
    try {
      return new DenoListener(Deno.listen(tcp), options);
    } catch (error) {
      throw explainLookup(address, error);
    }
  },
};

/**
 * A TCP or Unix-socket listener on `Deno.listen`. It works wherever Deno does.
 *
 * @example
 * ```ts
 * import { DenoServerSocketChannel, ServerBootstrap } from "@sluice/net";
 *
 * new ServerBootstrap().channel(DenoServerSocketChannel);
 * ```
 */
export class DenoServerSocketChannel extends Channel {
  /** Makes an unbound channel. */
  constructor() {
    super(DENO_LISTENER);
  }
}

export const threads: ThreadSupport = {
  module: import.meta.url,
  mode: "sharePort",
  newListener: () => new DenoServerSocketChannel(),
  check(address) {
    const instead = "or use EpollServerSocketChannel, which hands connections to its workers";
    if (address.path !== undefined) throw new Error(`workers cannot share a Unix socket: use one thread, ${instead}`);
    if (Deno.build.os !== "linux") throw new Error("workers can share a port only on Linux: use an EventLoopGroup");
    if (!hasUnstableNet()) throw new Error(`workers share the port: run Deno with --unstable-net, ${instead}`);
  },
};
threadSupport.set(DENO_LISTENER, threads);
