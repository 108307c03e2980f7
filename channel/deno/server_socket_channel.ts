import { isReset } from "../../internal/errors.ts";
import { requireVersion } from "../../internal/runtime.ts";
import { netPermission } from "../address/_permissions.ts";
import { bindSocketFile } from "../address/_socket_file.ts";
import { DomainSocketAddress, type SocketAddress } from "../address/address.ts";
import { Channel } from "../channel.ts";
import { ChannelOption } from "../config/option.ts";
import { type SharedPort, type ThreadSupport, threadSupport } from "../threads/_support.ts";
import type { OpenRequest, Transport } from "../transport.ts";
import { explainLookup, fromDeno, hasUnstableNet, toDeno } from "./_addresses.ts";
import { CompletionSocket } from "./_completion_socket.ts";
import { DenoStream } from "./_stream.ts";
import { UnixListener } from "./_unix_listener.ts";
import { DENO_STREAM, DenoSocketChannel } from "./socket_channel.ts";

/** The kernel lowers this to its own maximum. */
const LARGEST_BACKLOG = 0x7fffffff;

class DenoListener extends CompletionSocket<Deno.Conn> {
  readonly localAddress: SocketAddress;
  readonly remoteAddress = undefined;
  readonly #listener: Deno.Listener;
  readonly #options: OpenRequest["options"];

  constructor(listener: Deno.Listener, options: OpenRequest["options"], address = fromDeno(listener.addr)) {
    super();
    this.#listener = listener;
    this.#options = new Map(options);
    this.localAddress = address;
  }

  protected begin(): void {
    this.follow(this.#listener.accept());
  }

  /** A peer that reset while it was queued is no fault of the listener. */
  protected override isHarmless(error: unknown): boolean {
    return isReset(error);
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

class DenoUnixListener extends DenoListener {
  readonly #unix: UnixListener;

  constructor(address: DomainSocketAddress, options: OpenRequest["options"]) {
    const unix = new UnixListener(address.path);
    super(unix.listener, options, address);
    this.#unix = unix;
  }

  override close(): Promise<void> {
    return this.#unix.close(() => super.close());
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
      return await bindSocketFile(address.path, () => new DenoUnixListener(address, options), probe);
    }
    return listenTcp(address, options, { reusePort: options.get(ChannelOption.SO_REUSEPORT) === true });
  },
};

/** With `loadBalanced`, which `deno serve` uses, every thread that gives the same address gets the same socket. */
function listenTcp(
  address: SocketAddress,
  options: OpenRequest["options"],
  sharing: { reusePort: boolean } | { loadBalanced: true },
): DenoListener {
  const tcpBacklog = options.get(ChannelOption.SO_BACKLOG) as number | undefined ?? LARGEST_BACKLOG;
  try {
    return new DenoListener(Deno.listen({ ...toDeno(address), tcpBacklog, ...sharing }), options);
  } catch (error) {
    throw explainLookup(address, error);
  }
}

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
    requireVersion(DENO_LISTENER.name);
    super(DENO_LISTENER);
  }
}

/** A worker's listener. Port 0 stands for the socket that `reserve` holds. */
const WORKER_LISTENER: Transport = {
  ...DENO_LISTENER,
  bind: (address, { options }) =>
    listenTcp(address, options, address.port === 0 ? { loadBalanced: true } : { reusePort: true }),
};

/** The addresses of the sockets that are held for workers. */
const held = new Set<string>();

/** Holds one socket for all workers, where the program may bind port 0 but not the port that it gets. */
function holdSocket(address: SocketAddress, options: OpenRequest["options"]): SharedPort {
  const listener = listenTcp(address, options, { loadBalanced: true });
  const { localAddress } = listener;
  if (held.has(`${localAddress}`)) {
    listener.close();
    throw new Error(`only one server's workers can share port 0: run Deno with --allow-net=${localAddress.ip}`);
  }
  held.add(`${localAddress}`);
  const release = (): Promise<void> => {
    held.delete(`${localAddress}`);
    return listener.close();
  };
  return { localAddress, port: 0, release };
}

export const threads: ThreadSupport = {
  module: import.meta.url,
  mode: "sharePort",
  newListener: () => new Channel(WORKER_LISTENER),

  async reserve(address, request) {
    const instead = "or use EpollServerSocketChannel, which hands connections to its workers";
    if (address.path !== undefined) throw new Error(`workers cannot share a Unix socket: use one thread, ${instead}`);
    if (Deno.build.os !== "linux") throw new Error("workers can share a port only on Linux: use an EventLoopGroup");
    if (!hasUnstableNet()) throw new Error(`workers share the port: run Deno with --unstable-net, ${instead}`);
    // A listener of our own picks the port for 0, and shows that no other process has it, which sharing would hide.
    const probe = await DENO_LISTENER.bind!(address, request);
    const localAddress = probe.localAddress!;
    const port = localAddress.port!;
    await probe.close();
    const isAllowed = address.port !== 0 || netPermission(toDeno(address).hostname, port) === "granted";
    return isAllowed ? { localAddress, port } : holdSocket(address, request.options);
  },
};
threadSupport.set(DENO_LISTENER, threads);
