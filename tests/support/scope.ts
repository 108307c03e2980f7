import { sep } from "node:path";
import { assertEquals } from "@std/assert";
import { deadline } from "@std/async";
import * as net from "@sluice/net";
import { Epoll, EpollServerSocketChannel, EpollSocketChannel } from "@sluice/net/epoll";
import { Probe } from "./probe.ts";
import { ALL_ENDS, type Ends, identity, nameOf, Tls } from "./providers.ts";

export const DENO = { name: "deno", server: net.DenoServerSocketChannel, client: net.DenoSocketChannel };
export const EPOLL = { name: "epoll", server: EpollServerSocketChannel, client: EpollSocketChannel };
export const TRANSPORTS = Epoll.isAvailable ? [DENO, EPOLL] : [DENO];

/** What a socket test runs over. */
export interface Stack {
  name: string;
  server: new () => net.Channel;
  client: new () => net.Channel;
  /** Whether the scope adds TLS to every channel. */
  tls?: boolean;
  ends?: Ends;
  unix?: boolean;
}

export type Options = [net.ChannelOption<unknown>, unknown][];

export { identity };
export const serverTls = net.SslContextBuilder.forServer(identity.certificate, identity.privateKey).build();
export const clientTls = net.SslContextBuilder.forClient().trust(identity.certificate).build();

export const echo: net.ChannelHandler = {
  channelRead: (ctx, message) => ctx.write(message),
  channelReadComplete: (ctx) => ctx.flush(),
  exceptionCaught: (ctx) => ctx.close(),
};

/** A module that echoes, for worker threads. */
export const ECHO_MODULE =
  "data:text/javascript,export default { channelRead: (ctx, message) => ctx.writeAndFlush(message) }";

/** How the names of a transport's classes begin in a script. */
export const classes = (name: string) => name === "deno" ? "net.Deno" : "epoll.Epoll";

/** Stalls the thread, as a slow handler does. */
export const block = (millis: number) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, millis);

/** Lets the I/O that is ready be handled, to show that something does not happen. */
export async function turns(count = 5) {
  while (count-- > 0) await new Promise((resolve) => setTimeout(resolve));
}

/** Waits for state that raises no event, such as a counter that another thread changes. */
export async function eventually(condition: () => unknown) {
  for (const end = performance.now() + 10_000; !await condition(); await turns(1)) {
    if (performance.now() > end) throw new Error(`Never true: ${condition}`);
  }
}

/** One test's group, allocator, warnings and clean-up. */
export class Scope {
  readonly group = new net.EventLoopGroup();
  readonly alloc = new net.PooledByteBufAllocator();
  /** What was logged and not yet taken by the test. Anything left fails it. */
  readonly logs: string[] = [];
  readonly stack = new AsyncDisposableStack();
  #directory: string | undefined;
  #files = 0;

  readonly tls: Tls;

  constructor(public on: Stack) {
    this.tls = new Tls(on.ends);
  }

  tempPath(name = `file-${this.#files++}`): string {
    if (!this.#directory) {
      this.#directory = Deno.realPathSync(Deno.makeTempDirSync({ prefix: "sluice-" }));
    }
    return this.#directory + sep + name;
  }

  takeLogs(): string {
    return this.logs.splice(0).join("\n");
  }

  /** Collects the rest of the test's log lines, each as its level and its parts. */
  captureLogs(): unknown[][] {
    const lines: unknown[][] = [], at = (level: string) => (...parts: unknown[]) => lines.push([level, ...parts]);
    net.setLogger({ debug: at("debug"), info: at("info"), warn: at("warn"), error: at("error") });
    return lines;
  }

  freeAddress(): net.SocketAddress {
    return this.on.unix ? new net.DomainSocketAddress(this.tempPath()) : new net.InetSocketAddress("127.0.0.1", 0);
  }

  server(handler: net.HandlerOrInitializer, options: Options = []): net.ServerBootstrap {
    const bootstrap = new net.ServerBootstrap().group(this.group).channel(this.on.server)
      .childOption(net.ChannelOption.ALLOCATOR, this.alloc)
      .childHandler(({ pipeline }) => pipeline.addLast(...this.on.tls ? [this.tls.server.newHandler()] : [], handler));
    for (const [option, value] of options) bootstrap.childOption(option, value);
    return bootstrap;
  }

  client(handler: net.HandlerOrInitializer = {}, options: Options = []): net.Bootstrap {
    const bootstrap = new net.Bootstrap().group(this.group).channel(this.on.client)
      .option(net.ChannelOption.ALLOCATOR, this.alloc)
      .handler(({ pipeline }) =>
        pipeline.addLast(...this.on.tls ? [this.tls.client.newHandler("localhost")] : [], handler)
      );
    for (const [option, value] of options) bootstrap.option(option, value);
    return bootstrap;
  }

  async listen(handler: net.HandlerOrInitializer, options?: Options): Promise<net.SocketAddress> {
    return (await this.server(handler, options).bind(this.freeAddress())).localAddress!;
  }

  /** A connected pair, past any handshake, with a probe last on each side. */
  async pair(given: { server?: Options; client?: Options; handlers?: net.ChannelHandler[] } = {}) {
    const atServer = new Probe(), atClient = new Probe(), accepted = Promise.withResolvers<net.Channel>();
    const address = await this.listen((channel) => {
      channel.pipeline.addLast(...given.handlers ?? [], atServer);
      accepted.resolve(channel);
    }, given.server);
    const client = await this.client(atClient, given.client).connect(address), server = await accepted.promise;
    for (const channel of [client, server]) await channel.pipeline.get(net.SslHandler)?.handshakeFuture;
    return { server, client, atServer, atClient };
  }

  /** A plain Deno connection, closed with the test. */
  async dial(address: net.SocketAddress | undefined): Promise<Deno.TcpConn> {
    return this.stack.use(await Deno.connect({ hostname: address!.ip, port: address!.port! }));
  }

  /** A port whose backlog is full, so that a connect neither succeeds nor fails. Linux only. */
  async stalledPort(hostname = "127.0.0.1", port = 0): Promise<number> {
    ({ port } = this.stack.use(Deno.listen({ hostname, port, tcpBacklog: 1 })).addr);
    for (let i = 0; i < 2; i++) this.stack.use(await Deno.connect({ hostname, port }));
    return port;
  }

  async [Symbol.asyncDispose]() {
    await this.stack.disposeAsync();
    await this.group.shutdownGracefully({ timeout: 200 });
    if (this.#directory) Deno.removeSync(this.#directory, { recursive: true });
  }
}

export function closedPort(): number {
  using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  return listener.addr.port;
}

/** Defines a test that fails if it hangs, logs something unexpected, or leaves a buffer or a channel behind. */
export function test(name: string, run: (scope: Scope) => unknown, on: Stack = DENO, ignore = false) {
  Deno.test({ name, ignore }, async () => {
    const scope = new Scope(on), keep = (...parts: unknown[]) => void scope.logs.push(parts.join(" "));
    const previous = net.setLogger({ debug: keep, info: keep, warn: keep, error: keep });
    try {
      await using _ = scope;
      await deadline(Promise.resolve(run(scope)), 30_000);
    } finally {
      net.setLogger(previous);
    }
    assertEquals(scope.logs, []);
    assertEquals(scope.alloc.metrics.activeBuffers, 0, "buffers were not released");
    const { openChannels, pendingWriteBytes } = scope.group.metrics;
    assertEquals({ openChannels, pendingWriteBytes }, { openChannels: 0, pendingWriteBytes: 0 });
  });
}

export function testEachTransport(name: string, run: (scope: Scope) => unknown, ignore = false) {
  for (const on of TRANSPORTS) test(`${on.name}: ${name}`, run, on, ignore);
}

/** Every transport with each of these pairs of TLS providers. */
export function tlsStacks(all: Ends[] = ALL_ENDS, transports: Stack[] = TRANSPORTS): Stack[] {
  return transports.flatMap((on) => all.map((ends) => ({ ...on, name: `${on.name}, ${nameOf(ends)} TLS`, ends })));
}

/** Defines a test for each stack. It adds its own handlers, from `t.tls`. */
export function testTls(name: string, run: (scope: Scope) => unknown, stacks: Stack[] = tlsStacks(), ignore = false) {
  for (const on of stacks) test(`${on.name}: ${name}`, run, on, ignore);
}

export function testEpoll(name: string, run: (scope: Scope) => unknown) {
  test(`epoll: ${name}`, run, EPOLL, noEpoll);
}

export const noEpoll = !Epoll.isAvailable;
export const notLinux = Deno.build.os !== "linux";
export const onWindows = Deno.build.os === "windows";

/** Words to expect in a system's error. Windows has its own, in the user's language, so there any will do. */
export const unixWords = (words: string) => onWindows ? "" : words;
