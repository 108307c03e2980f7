import { assert, assertEquals, assertMatch, assertRejects, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { Child, script } from "../support/process.ts";
import { closedPort, eventually, notLinux, type Scope, test, testEachTransport, turns } from "../support/scope.ts";

const O = net.ChannelOption, KEY = net.AttributeKey.valueOf<unknown>("greeting");
const COMMANDS = new URL("./fixtures/commands.ts", import.meta.url);
const testWorkers = (name: string, run: (t: Scope) => unknown) =>
  testEachTransport(name, run, notLinux || !("listenDatagram" in Deno));

function serverOn(t: Scope, group: net.WorkerEventLoopGroup | net.EventLoopGroup, module = COMMANDS) {
  return new net.ServerBootstrap().group(t.group, t.stack.use(group)).channel(t.on.server).childHandler(module);
}

async function talk(t: Scope, server: net.Channel) {
  const channel = await t.client(({ pipeline }) => {
    pipeline.addLast(new net.LineBasedFrameDecoder(), new net.StringDecoder(), new net.StringEncoder());
  }).connect(server.localAddress!);
  const lines = net.messages<string>(channel), hear = () => lines.receive().catch(() => undefined);
  return { channel, hear, ask: (line: string) => (channel.writeAndFlush(`${line}\n`), hear()) };
}

/** Connects until `count` threads have answered, and returns every connection with its thread. */
async function reachThreads(t: Scope, server: net.Channel, count: number) {
  const peers = [];
  for (const threads = new Set(); threads.size < count; await turns(1)) {
    const peer = await talk(t, server).catch(() => undefined), thread = await peer?.ask("who");
    if (thread) threads.add(thread) && peers.push({ ...peer!, thread });
  }
  return peers;
}

const sockets = () =>
  [...Deno.readDirSync("/proc/self/fd")].filter(({ name }) => {
    try {
      return /socket|eventpoll|pipe/.test(Deno.readLinkSync(`/proc/self/fd/${name}`));
    } catch {
      return false;
    }
  }).length;

testWorkers("workers serve in parallel, with child options, counts, broadcasts and logs", async (t) => {
  const workers = new net.WorkerEventLoopGroup(2);
  const server = await serverOn(t, workers).childAttr(KEY, { to: ["you"] }).childOption(O.ALLOW_HALF_CLOSURE, true)
    .bind("127.0.0.1", 0);
  const peers = await reachThreads(t, server, 2), [first] = peers, [a, b] = workers.connectionCounts;
  assert(a > 0 && b > 0 && a + b === peers.length && (t.on.name === "deno" || peers.length === 2));
  assertEquals(JSON.parse((await first.ask("setup"))!), [{ to: ["you"] }, true, `${first.channel.localAddress}`]);
  assertEquals(workers.broadcast("news"), 2);
  for (const peer of peers) assertEquals(await peer.hear(), "news");
  assertEquals(workers.metrics.bytesRead, 4 * peers.length + 6);
  first.channel.writeAndFlush("warn\n");
  await eventually(() => t.logs.length > 0);
  assertMatch(t.takeLogs(), /No handler took an error.*from a worker/);
  await assertRejects(() => serverOn(t, workers).bind(server.localAddress), net.BindError, "in use");
});

testWorkers("a worker that dies costs only its own connections, and is replaced", async (t) => {
  const workers = new net.WorkerEventLoopGroup(2),
    server = await serverOn(t, workers).option(O.MAX_CONNECTIONS, 1000).bind("127.0.0.1", 0);
  let baseline;
  for (const way of ["crash", "exit", "close"]) {
    const peers = await reachThreads(t, server, 2), doomed = peers[0].thread;
    peers[0].channel.writeAndFlush(`${way}\n`);
    for (const { thread, hear, ask } of peers) {
      assertEquals(await (thread === doomed ? hear() : ask("who")), thread === doomed ? undefined : thread);
    }
    await eventually(() => t.logs.length > 0);
    assertMatch(t.takeLogs(), /^Worker \d died with \d+ connections?, and is replaced/);
    const fresh = await reachThreads(t, server, 2);
    assert(fresh.every(({ thread }) => thread !== doomed));
    await Promise.all([...peers, ...fresh].map(({ channel }) => channel.close()));
    await eventually(() => `${workers.connectionCounts}` === "0,0");
    await turns();
    const count: number = baseline ??= sockets();
    await eventually(() => sockets() <= count);
  }
});

testWorkers("a shutdown drains every worker, and frees the port", async (t) => {
  const workers = new net.WorkerEventLoopGroup(2), server = await serverOn(t, workers).bind("127.0.0.1", 0);
  const peers = await reachThreads(t, server, 2);
  await Promise.all(peers.map(({ ask }) => ask("slow")));
  await workers.shutdownGracefully();
  for (const { hear } of peers) assertEquals([await hear(), await hear()], ["finished", undefined]);
  await workers.terminationFuture;
  assertEquals([workers.isShuttingDown, workers.isTerminated, server.isOpen, workers.metrics.openChannels], [
    true,
    true,
    false,
    0,
  ]);
  await assertRejects(() => serverOn(t, workers).bind(server.localAddress), Error, "shutting down");
  Deno.listen({ hostname: "127.0.0.1", port: server.localAddress.port }).close();
});

testWorkers("a shutdown does not wait for a worker that is stuck", async (t) => {
  const workers = new net.WorkerEventLoopGroup(1),
    peer = await talk(t, await serverOn(t, workers).bind("127.0.0.1", 0));
  await peer.ask("hang");
  await workers.shutdownGracefully({ timeout: 0 });
  assertEquals(await peer.hear(), undefined);
});

testWorkers("MAX_CONNECTIONS and AUTO_READ hold across workers", async (t) => {
  const workers = new net.WorkerEventLoopGroup(2);
  const server = await serverOn(t, workers).option(O.MAX_CONNECTIONS, 1).option(O.AUTO_READ, false).bind(
    "127.0.0.1",
    0,
  );
  const first = await talk(t, server), answer = first.ask("who");
  await turns(20);
  assertEquals(workers.connectionCounts, [0, 0]);
  server.config.autoRead = true;
  await answer;
  const waiting = (await talk(t, server)).ask("who");
  await turns(20);
  assertEquals(workers.connectionCounts.sort(), [0, 1]);
  await first.channel.close();
  assert(await waiting);
});

testWorkers(
  "a module that fails to load fails bind, and no thread outlives a failure or the last server",
  async (t) => {
    const source = `const workers = new net.WorkerEventLoopGroup(2), group = new net.EventLoopGroup();
    const bind = (url) => new net.ServerBootstrap().group(group, workers)
      .channel(${
      t.on.name === "deno" ? "net.Deno" : "epoll.Epoll"
    }ServerSocketChannel).childHandler(new URL(url)).bind("127.0.0.1", 0);
    for (const code of ["throw new Error('broken')", "export default 1", "export const x = 1"]) {
      await bind("data:text/javascript," + code).catch((error) => console.log(error.message));
    }
    await (await bind("${COMMANDS}")).close();`;
    const { code, text } = await new Child(script(source, "-A", "--unstable-net")).finish();
    assertMatch(
      text,
      /^Cannot load the child handler from .*: broken\n.*a number as a handler.*\n.*default export is undefined.*\n$/,
    );
    assertEquals(code, 0);
  },
);

test("without --unstable-net, sharing a port is a clear error", async () => {
  const source = `await new net.ServerBootstrap().group(new net.EventLoopGroup(), new net.WorkerEventLoopGroup(2))
    .channel(net.DenoServerSocketChannel).childHandler(new URL("${COMMANDS}")).bind("127.0.0.1", 0).catch((error) => console.log(error.message))`;
  const { code, text } = await new Child(script(source, "-A")).finish();
  assertMatch(`${code} ${text}`, notLinux ? /^0 .*only on Linux/ : /^0 Cannot bind 127.0.0.1:0: .*--unstable-net/);
});

test("what cannot cross threads is refused before binding, with the right form", (t) => {
  const server = () => serverOn(t, new net.WorkerEventLoopGroup(1)), form = "new URL(", port = closedPort();
  assertThrows(() => server().childHandler(() => {}).bind(port), TypeError, form);
  assertThrows(() => server().childOption(O.ALLOCATOR, t.alloc).bind(port), TypeError, "child option ALLOCATOR");
  for (const value of [() => {}, { nested: [new net.ChannelGroup()] }]) {
    assertThrows(() => server().childAttr(KEY, value).bind(port), TypeError, form);
  }
  server().childAttr(KEY, new Map([[new Date(), Uint8Array.of(1)]])).validate();
});

test("a module works as the child handler of an ordinary group", async (t) => {
  const server = await serverOn(t, new net.EventLoopGroup()).bind("127.0.0.1", 0);
  assertMatch((await (await talk(t, server)).ask("who"))!, /^[\da-f-]{36}$/);
  const missing = new URL("./fixtures/missing.ts", import.meta.url);
  await assertRejects(
    () => serverOn(t, new net.EventLoopGroup(), missing).bind("127.0.0.1", 0),
    Error,
    "Cannot load the child handler",
  );
});
