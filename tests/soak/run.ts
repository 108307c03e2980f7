// One soak, with the server and its peers in one process. usage: run.ts deno|epoll plain|tls|openssl CONNECTIONS
import { deepStrictEqual, ok } from "node:assert";
import * as net from "@sluice/net";
import { OpenSsl } from "@sluice/net/openssl";
import { transport } from "../../examples/_cli.ts";
import { Peers, WrongBytes } from "./peers.ts";

const [name, security, count] = Deno.args, started = performance.now();
const pause = (millis: number) => new Promise((resolve) => setTimeout(resolve, millis));
/** The open descriptors, without files: Deno opens some of its own caches on first use. */
const descriptors = () =>
  [...Deno.readDirSync("/proc/self/fd")].filter(({ name }) => {
    try {
      return !Deno.readLinkSync(`/proc/self/fd/${name}`).startsWith("/");
    } catch {
      return false; // The listing's own.
    }
  }).length;
const libc = Deno.dlopen("libc.so.6", { malloc_trim: { parameters: ["usize"], result: "i32" } }).symbols;
const logs: string[] = [], keep = (...line: unknown[]) => void logs.push(line.join(" "));
net.setLogger({ debug: keep, info: keep, warn: keep, error: keep });

async function until(condition: () => unknown): Promise<void> {
  for (const end = performance.now() + 40_000; !condition(); await pause(10)) {
    ok(performance.now() < end, `Never true: ${condition}`);
  }
}

const { certificate, privateKey } = await net.SelfSignedCertificate.create();
const { forClient, forServer } = net.SslContextBuilder;
const build = (builder: net.SslContextBuilder) =>
  (security === "openssl" ? builder.provider(OpenSsl) : builder).trust(certificate).applicationProtocols("echo")
    .build();
const serverTls = security === "plain" ? undefined : build(forServer(certificate, privateKey).clientAuth("optional"));
let clientTls: net.SslContext, handlers = 0;

/** Contexts are dropped as they go, so there are full handshakes, with a certificate and without, among resumed ones. */
function newClientTls(): net.SslHandler {
  if (handlers++ % 50 === 0) {
    clientTls = build(handlers % 100 === 1 ? forClient() : forClient().identity(certificate, privateKey));
  }
  return clientTls.newHandler("localhost");
}
const alloc = new net.PooledByteBufAllocator(), servers = new net.EventLoopGroup(), clients = new net.EventLoopGroup();
await pause(1000); // Deno opens the sockets for its signal handling soon after it starts.
const descriptorsAtStart = descriptors(), errors = new Map<string, number>();

const echo: net.ChannelHandler = {
  channelRead: (ctx, frame) => ctx.writeAndFlush(frame),
  exceptionCaught(ctx, error) {
    errors.set((error as Error).name, (errors.get((error as Error).name) ?? 0) + 1);
    ctx.close();
  },
};
const server = await new net.ServerBootstrap().group(servers).channel(transport(name).server)
  .childOption(net.ChannelOption.ALLOCATOR, alloc)
  .childHandler(({ pipeline }) => {
    if (serverTls) pipeline.addLast(serverTls.newHandler());
    pipeline.addLast(new net.ReadTimeoutHandler(20_000), new net.LengthFieldBasedFrameDecoder(), echo);
  }).bind("127.0.0.1", 0);
const peers = new Peers(clients, transport(name).client, server.localAddress, serverTls && newClientTls);

/** Runs connections, 64 at a time, and returns the heap's size and the resident memory in MiB once they are gone. */
async function churn(connections: number): Promise<[number, number]> {
  await Promise.all(Array.from({ length: 64 }, async () => {
    while (connections-- > 0) await peers.visit();
  }));
  await until(() => servers.metrics.openChannels === 1 && clients.metrics.openChannels === 0);
  for (let i = 0; i < 3; i++) {
    await pause(100).then(() => Reflect.get(globalThis, "gc")({ type: "major", flavor: "last-resort" }));
  }
  libc.malloc_trim(0n); // What libc keeps of freed memory varies by tens of MiB, and would hide a leak.
  const { heapUsed, rss } = Deno.memoryUsage();
  return [heapUsed / 2 ** 20, rss / 2 ** 20];
}

async function exhaustDescriptors(): Promise<void> {
  await using before = await peers.connect();
  await peers.exchange(before, 10);
  using files = new DisposableStack();
  const spare = Deno.openSync("/dev/null");
  try {
    for (;;) files.use(Deno.openSync("/dev/null"));
  } catch {
    spare.close(); // Enough for a client's socket, and not for the server's side of it.
  }
  await using waiting = await peers.connect();
  await until(() => logs.length > 0);
  await peers.exchange(before, 1000);
  files.dispose();
  await peers.exchange(waiting, 1000);
  ok(/^No handler took an error.*Cannot accept.*Too many open files/.test(logs.shift()!));
}

async function shutDownUnderLoad(): Promise<void> {
  const load = Array.from({ length: 64 }, async () => {
    try {
      await using channel = await peers.connect();
      for (;;) await peers.exchange(channel, 20_000);
    } catch (error) {
      if (error instanceof WrongBytes) throw error;
    }
  });
  await pause(500);
  const start = performance.now();
  await Promise.all([servers.shutdownGracefully(), ...load]);
  ok(performance.now() - start < 10_000, "The shutdown ran into its timeout");
  await clients.shutdownGracefully();
}

const sizes = [];
for (let part = 0; part < 5; part++) sizes.push(await churn(Math.ceil(Number(count) / 5)));
const [heap, resident] = [0, 1].map((i) => sizes.map((both) => both[i]));
await exhaustDescriptors();
await shutDownUnderLoad();
await until(() => descriptors() === descriptorsAtStart);

const list = (all: number[]) => all.map((size) => size.toFixed(1)).join(", "),
  seconds = ((performance.now() - started) / 1000).toFixed(0);
console.log(
  `${name} ${security}: ${count} connections in ${seconds} s; heap ${list(heap)} MiB; resident ${
    list(resident)
  } MiB; errors`,
  Object.fromEntries(errors),
);
ok(heap.at(-1)! - heap[1] < 1, "The heap grew after the warm-up");
ok(resident.at(-1)! - resident[1] < 8, "The resident memory grew after the warm-up");
ok(
  [...errors.keys()].every((type) => /^(Socket|Ssl|SslHandshake|TooLongFrame|CorruptedFrame)Error$/.test(type)),
  "An unexpected error",
);
deepStrictEqual([logs, alloc.metrics.activeBuffers, servers.metrics.pendingWriteBytes], [[], 0, 0]);
