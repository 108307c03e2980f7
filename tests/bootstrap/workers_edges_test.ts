// When a worker group's threads start and end, and what crosses between them and the main thread.
import { assert, assertEquals, assertInstanceOf, assertMatch, assertRejects, assertThrows } from "@std/assert";
import { delay } from "@std/async";
import * as net from "@sluice/net";
import { Epoll } from "@sluice/net/epoll";
import { utf8 } from "../support/bytes.ts";
import { Probe } from "../support/probe.ts";
import { DENO, EPOLL, eventually, notLinux, type Scope, test, testEachTransport } from "../support/scope.ts";

const O = net.ChannelOption;
const REMOTE = new URL("./fixtures/remote.ts", import.meta.url);
const NAME_LENGTH = 36;
const noThreads = notLinux || !("listenDatagram" in Deno);
const testThreads = (name: string, run: (t: Scope) => unknown) => test(name, run, DENO, noThreads);
const testHandOver = (name: string, run: (t: Scope) => unknown) => test(name, run, EPOLL, !Epoll.isAvailable);
const moduleOf = (source: string) => new URL(`data:text/javascript,${encodeURIComponent(source)}`);

/** A worker group, and ways to put servers on it. */
function setUp(t: Scope, size = 1) {
  const workers = t.stack.use(new net.WorkerEventLoopGroup(size));
  const bootstrap = (module = REMOTE) =>
    new net.ServerBootstrap().group(t.group, workers).channel(t.on.server).childHandler(module);
  const bind = (module?: URL) => bootstrap(module).bind("127.0.0.1", 0);
  return { workers, bootstrap, bind };
}

/** Connects. `ask` returns the name of the thread that answers, or nothing if the connection closes. */
async function visit(t: Scope, server: net.Channel) {
  const probe = new Probe();
  const channel = await t.client(probe).connect(server.localAddress!);
  async function ask(text = "?") {
    const { length } = probe;
    channel.writeAndFlush(utf8(text));
    await probe.until(() => probe.length === length + NAME_LENGTH || !channel.isOpen);
    return probe.text.slice(length);
  }
  return { channel, ask };
}

async function nextLog(t: Scope) {
  await eventually(() => t.logs.length > 0);
  return t.takeLogs();
}

test("a group has 1 to 1,024 threads, one for each core by default, and starts none before a bind", async () => {
  for (const size of [0, 1.5, 1025]) assertThrows(() => new net.WorkerEventLoopGroup(size), RangeError);
  assertEquals(new net.WorkerEventLoopGroup(1024).size, 1024);
  assertEquals(new net.WorkerEventLoopGroup().size, navigator.hardwareConcurrency);
  const workers = new net.WorkerEventLoopGroup(2);
  assertEquals([workers.connectionCounts, workers.broadcast("nothing")], [[0, 0], 0]);
  await assertRejects(() => workers.shutdownGracefully({ timeout: -1 }), RangeError);
  assertEquals([workers.isShuttingDown, workers.isTerminated], [false, false]);
});

test("plain data of any shape can cross threads, and an instance cannot hide in it", (t) => {
  const { bootstrap } = setUp(t);
  const send = (value: unknown) => bootstrap().childAttr(net.AttributeKey.valueOf("data"), value).validate();
  const cycle: unknown[] = [];
  cycle.push(cycle);
  for (const value of [cycle, [null, undefined], Object.create(null), new Set([{}])]) send(value);
  const instance = new class Point {}();
  for (const value of [new Set([instance]), new Map([[1, instance]]), new Map([[instance, 1]]), [{}, instance]]) {
    assertThrows(() => send(value), TypeError, 'child attribute "data"');
  }
  assertInstanceOf(assertThrows(() => send(Symbol()), TypeError).cause, DOMException);
});

test("a transport of your own cannot use worker threads", async (t) => {
  const bootstrap = new net.ServerBootstrap().group(t.group, new net.WorkerEventLoopGroup(1)).childHandler(REMOTE)
    .channelFactory(() => new net.Channel({ name: "Pigeon", kind: "listener", supports: () => false }));
  await assertRejects(() => bootstrap.bind("127.0.0.1", 0), TypeError, "Cannot use worker threads with Pigeon");
});

testEachTransport("servers share the threads, which end with the last server and connection", async (t) => {
  const { workers, bind } = setUp(t);
  const first = await bind();
  const early = await visit(t, first);
  const thread = await early.ask();
  const second = await bind();
  await first.close();
  await assertRejects(() => visit(t, first), net.ConnectError);
  const late = await visit(t, second);
  assertEquals(await late.ask(), thread);
  await second.close();
  await late.channel.close();
  await eventually(() => workers.connectionCounts[0] === 1);
  assertEquals(await early.ask(), thread);
  await early.channel.close();
  await eventually(() => workers.broadcast("nothing") === 0);
  assertEquals(workers.metrics, { openChannels: 0, bytesRead: 3, bytesWritten: 3 * NAME_LENGTH, pendingWriteBytes: 0 });
}, noThreads);

testThreads("a bind that fails says why, and costs the other connections nothing", async (t) => {
  const { bootstrap, bind } = setUp(t);
  const server = await bind();
  const peer = await visit(t, server);
  const thread = await peer.ask();
  await assertRejects(() => bootstrap().bind(new net.DomainSocketAddress(t.tempPath())), Error, "share a Unix socket");
  await server.close();
  const error = await assertRejects(() => bind(moduleOf("throw new RangeError('broken')")), Error, "Cannot load");
  assertInstanceOf(error.cause, RangeError);
  assertEquals(await peer.ask(), thread);
});

testThreads("a module that fails or ends its thread as it loads fails the bind, and leaves no thread", async (t) => {
  const { workers, bind } = setUp(t);
  for (const [source, reason] of [["throw 1", "Cannot load the child handler"], ["close()", "Worker 0 died"]]) {
    await assertRejects(() => bind(moduleOf(source)), Error, reason);
    assertEquals(workers.broadcast("nothing"), 0);
  }
});

testThreads("a shared port takes no socket option that would have to change", async (t) => {
  const server = await setUp(t).bootstrap().option(O.SO_BACKLOG, 7).bind("127.0.0.1", 0);
  assert(server.config.setOption(O.SO_REUSEADDR, true));
  assertEquals([7, 8].map((backlog) => server.config.setOption(O.SO_BACKLOG, backlog)), [true, false]);
  assertMatch(t.takeLogs(), /cannot honour SO_BACKLOG = 8/);
});

testThreads("a thread's log lines keep their level and details, and tell of a broadcast that failed", async (t) => {
  const { workers, bind } = setUp(t);
  const lines = t.captureLogs();
  await bind(moduleOf("export default () => {}"));
  workers.broadcast("unheard");
  await bind();
  const levels = ["debug", "info", "warn", "error"];
  for (const message of ["throw", ...levels]) workers.broadcast(message);
  await workers.shutdownGracefully();
  assertMatch(`${lines.shift()}`, /^warn,.*exports no onMessage/);
  assertMatch(`${lines.shift()}`, /^warn,onMessage failed,RangeError: unwelcome$/);
  assertEquals(lines, levels.map((level) => [level, "said", { plain: [1] }, "[Function: named]"]));
});

testEachTransport("a thread that dies frees its slots, and is not replaced once no server is left", async (t) => {
  const { workers, bootstrap } = setUp(t);
  const server = await bootstrap().option(O.MAX_CONNECTIONS, 1).bind("127.0.0.1", 0);
  await (await visit(t, server)).ask();
  workers.broadcast("exit");
  assertMatch(await nextLog(t), /^Worker 0 died with 1 connections?, and is replaced in 0 ms/);
  await eventually(() => visit(t, server).then(({ ask }) => ask(), () => false));
  await server.close();
  workers.broadcast("exit");
  assertMatch(await nextLog(t), /^Worker 0 died with 1 connections? Error/);
  assertEquals([workers.broadcast("nothing"), workers.metrics.bytesRead], [0, 2]);
}, noThreads);

testHandOver("a thread that dies frees no slots but its own", async (t) => {
  const { workers, bootstrap } = setUp(t, 2);
  const server = await bootstrap().option(O.MAX_CONNECTIONS, 2).bind("127.0.0.1", 0);
  const [doomed, brief] = [await visit(t, server), await visit(t, server)];
  await Promise.all([doomed.ask(), brief.ask()]);
  await brief.channel.close();
  await eventually(() => `${workers.connectionCounts}` === "1,0");
  await doomed.ask("exit");
  assertMatch(await nextLog(t), /^Worker 0 died/);
  for (const peer of [await visit(t, server), await visit(t, server)]) assert(await peer.ask());
});

testThreads("a replacement that is due is called off by the close of the last server only", async (t) => {
  const { workers, bind } = setUp(t);
  for (const server of [await bind(), await bind(), await bind()]) {
    await eventually(() => workers.broadcast("exit") === 1);
    assertMatch(await nextLog(t), /is replaced/);
    await server.close();
  }
  await delay(100); // The third replacement was due by now.
  await eventually(() => workers.broadcast("nothing") === 0);
});

testThreads("a thread that keeps dying waits longer each time, up to 5 s, though not for a bind", async (t) => {
  let now = performance.now();
  performance.now = () => now;
  t.stack.defer(() => void Reflect.deleteProperty(performance, "now"));
  const { workers, bind } = setUp(t);
  const delays = [];
  for (const age of [0, 0, 0, 0, 0, 0, 0, 0, 0, 60_000]) {
    await bind(moduleOf("export default () => {}; export const onMessage = () => close()"));
    now += age;
    workers.broadcast("exit");
    delays.push(Number(/replaced in (\d+) ms/.exec(await nextLog(t))![1]));
  }
  assertEquals(delays, [0, 50, 100, 200, 400, 800, 1600, 3200, 5000, 0]);
});

testThreads("a shutdown waits for a handler without a time limit, until its signal aborts", async (t) => {
  for (const isAbortedFirst of [false, true]) {
    const { workers, bind } = setUp(t);
    const server = await bind();
    const [stalled, idle] = [await visit(t, server), await visit(t, server)];
    await Promise.all([stalled.ask("stall"), idle.ask()]);
    const controller = new AbortController();
    if (isAbortedFirst) controller.abort();
    const shutdown = workers.shutdownGracefully({ timeout: Number.MAX_SAFE_INTEGER, signal: controller.signal });
    await idle.channel.closeFuture;
    if (!isAbortedFirst) assertEquals([workers.isTerminated, workers.broadcast("nothing")], [false, 1]);
    controller.abort();
    await Promise.all([shutdown, stalled.channel.closeFuture]);
  }
});

testHandOver("a shutdown gives up on a thread that never yields, and disconnects its peers", async (t) => {
  const { workers, bind } = setUp(t);
  const peer = await visit(t, await bind());
  await peer.ask();
  const isStuck = new Int32Array(new SharedArrayBuffer(4));
  t.stack.defer(() => void Atomics.notify(isStuck, 0));
  workers.broadcast(isStuck);
  await eventually(() => Atomics.load(isStuck, 0));
  await workers.shutdownGracefully({ timeout: 0 });
  await peer.channel.closeFuture;
});

testThreads("a shutdown fails a bind whose module never finishes loading", async (t) => {
  const { workers, bind } = setUp(t);
  const endless = moduleOf("await new Promise((resolve) => setTimeout(resolve, 1e6))");
  const failed = assertRejects(() => bind(endless), net.ClosedChannelError);
  await eventually(() => workers.broadcast("nothing") === 1);
  await workers.shutdownGracefully({ timeout: 0 });
  await failed;
});
