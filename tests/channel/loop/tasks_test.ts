// Timers, shutdowns and futures.
import { getEventListeners } from "node:events";
import { assert, assertEquals, assertRejects, assertStrictEquals, assertThrows } from "@std/assert";
import { delay } from "@std/async";
import * as net from "@sluice/net";
import { Child, script } from "../../support/process.ts";
import { DENO, notLinux, test, turns } from "../../support/scope.ts";
import { outbound, Puppet } from "../../support/scripted.ts";

const { EmbeddedChannel } = net;

/** A channel whose peer never takes its write, so that only an abort can end a shutdown. */
async function stuckOn(loop: net.EventLoop) {
  const { channel } = await Puppet.open(loop, { exceptionCaught() {} });
  channel.writeAndFlush(new Uint8Array(1));
  return channel;
}

test("a fixed-rate task skips the periods that a stall of the thread missed", async (t) => {
  const loop = t.group.next();
  const beats: number[] = [];
  const { promise, resolve } = Promise.withResolvers<void>();
  using _beating = loop.scheduleAtFixedRate(() => beats.push(loop.now()) === 4 && resolve(), 0, 20);
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 100);
  const resumedAt = loop.now();
  await promise;
  // One beat is late, and the next may follow at once. Each of the others needs a period of its own.
  assert(beats[3] - resumedAt >= 40);
});

test("a fixed-rate task keeps its phase after a stall, and never runs early", async (t) => {
  const loop = t.group.next();
  const beats: number[] = [];
  let now = 0;
  let clockWasRead = () => {};
  loop.now = () => {
    clockWasRead();
    return now;
  };
  using _beating = loop.scheduleAtFixedRate(() => beats.push(now), 1, 4);
  for (now of [0.9, 1, 4, 23, 24, 25, 28, 29]) await new Promise<void>((resolve) => clockWasRead = resolve);
  assertEquals(beats, [1, 23, 25, 29]);
});

test("a fixed-rate task goes on after it throws, and can cancel itself", () => {
  const channel = new EmbeddedChannel();
  let beats = 0;
  const timer = channel.eventLoop.scheduleAtFixedRate(() => assert(++beats > 1 && timer.cancel(), "first"), 10, 10);
  assertThrows(() => channel.advanceTimeBy(100), Error, "first");
  assertEquals([beats, timer.isCancelled, timer.cancel()], [2, true, false]);
});

test("a timer must have a function, a time and a loop that has not terminated", async (t) => {
  const loop = t.group.next();
  const ways = [
    (task: () => void, millis: number) => loop.schedule(task, millis),
    (task: () => void, millis: number) => loop.scheduleAtFixedRate(task, millis, 1),
    (task: () => void, millis: number) => loop.scheduleAtFixedRate(task, 1, millis),
  ];
  for (const schedule of ways) {
    assertThrows(() => schedule("task" as never, 1), TypeError);
    assertThrows(() => schedule(() => {}, NaN), RangeError);
  }
  await loop.shutdownGracefully();
  for (const schedule of ways) assertThrows(() => schedule(() => {}, 1), Error, "terminated");
});

test("a timer beyond the range of setTimeout sleeps instead of spinning", async (t) => {
  const loop = t.group.next();
  using _far = loop.schedule(() => {}, 2 ** 40);
  let looks = 0;
  loop.now = () => looks++;
  await delay(10);
  assertEquals(looks, 0);
});

test("tasks stay in order when they step aside for I/O, time after time", async (t) => {
  const loop = t.group.next();
  for (let round = 0; round < 3; round++) {
    const order: number[] = [];
    for (let i = 0; i < 300; i++) loop.execute(() => order.push(i));
    loop.execute(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2));
    for (let i = 300; i < 600; i++) loop.execute(() => order.push(i));
    await new Promise<void>((resolve) => loop.execute(resolve));
    assertEquals(order, [...Array(600).keys()]);
  }
});

test("a shutdown aborts after 15 seconds, or at the earliest timeout or signal that it was given", async () => {
  const cases: [net.ShutdownOptions[], number][] = [
    [[{}], 15_000],
    [[{ timeout: 500 }, { timeout: 200 }, { timeout: 900 }], 200],
    [[{ signal: new AbortController().signal }], 15_000],
    [[{ signal: AbortSignal.abort() }], 0],
  ];
  for (const [calls, expected] of cases) {
    const clock = new EmbeddedChannel();
    const loop = clock.eventLoop;
    const closedAt = Promise.withResolvers<number>();
    (await stuckOn(loop)).closeFuture.addListener(() => closedAt.resolve(loop.now()));
    const shutdowns = calls.map((options) => loop.shutdownGracefully(options));
    clock.advanceTimeBy(100_000);
    assertEquals(await closedAt.promise, expected);
    await Promise.all(shutdowns);
  }
});

test("a shutdown waits for every loop until its signal aborts, and then lets go of the signal", async () => {
  const group = new net.EventLoopGroup(2);
  const controller = new AbortController();
  const options = { timeout: Infinity, signal: controller.signal };
  (await stuckOn(group.loops[1])).config.setOption(net.ChannelOption.CLOSE_TIMEOUT_MILLIS, 0);
  const ends = [group.terminationFuture, group.loops[1].shutdownGracefully(options), group.shutdownGracefully(options)];
  assertEquals(await Promise.race([...ends, turns(2).then(() => "waiting")]), "waiting");
  assertEquals([group.isShuttingDown, group.loops[0].isTerminated, group.isTerminated], [true, true, false]);
  controller.abort();
  await Promise.all(ends);
  assertEquals([group.isTerminated, getEventListeners(controller.signal, "abort")], [true, []]);
});

test("a shutdown with bad options does not begin", async ({ group }) => {
  await assertRejects(() => group.shutdownGracefully({ timeout: -1 }), RangeError);
  await assertRejects(() => group.shutdownGracefully({ quietPeriod: 1 } as never), TypeError);
  assert(!group.isShuttingDown);
});

test("a closed channel whose messages nobody reads does not keep the process alive", async (t) => {
  const source = `
    const socket = { start() {}, setReading() {}, read() {}, close() {} };
    const channel = new net.Channel({ name: "Idle", kind: "stream", supports: () => false }, { socket });
    channel.config.setOption(net.ChannelOption.CLOSE_TIMEOUT_MILLIS, 3_600_000);
    channel.pipeline.addLast({ channelRead: () => new Promise(() => {}), channelInactive() {} });
    await new net.EventLoopGroup().next().register(channel);
    channel.pipeline.fireChannelRead(1).fireChannelRead(2);
    channel.unsafe.closeForcibly();
  `;
  const child = t.stack.use(new Child(script(source)));
  assertEquals(await child.finish(), { code: 0, text: "" });
});

test(
  "a worker's loop lets the process exit once a connection that outlived its server has closed",
  async (t) => {
    const handler = "export default { channelActive: (ctx) => ctx.writeAndFlush(Uint8Array.of(1)) }";
    const source = `
    const server = await new net.ServerBootstrap()
      .group(new net.EventLoopGroup(), new net.WorkerEventLoopGroup(1))
      .channel(net.DenoServerSocketChannel)
      .childHandler(new URL("data:text/javascript,${handler}"))
      .bind("127.0.0.1", 0);
    using conn = await Deno.connect({ hostname: "127.0.0.1", port: server.localAddress.port });
    await conn.read(new Uint8Array(1));
    await server.close();`;
    const child = t.stack.use(new Child(script(source, "-A", "--unstable-net")));
    assertEquals(await child.finish(), { code: 0, text: "" });
  },
  DENO,
  notLinux,
);

test("a listener must be a function", () => {
  const done = new EmbeddedChannel().newPromise().setSuccess();
  assertThrows(() => done.addListener("listener" as never), TypeError);
});

test("a wait for a future lets go of its signal", async () => {
  const { signal } = new AbortController();
  await new EmbeddedChannel().close().sync({ signal });
  assertEquals(getEventListeners(signal, "abort"), []);
});

test("awaiting a write flushes from where it began, unless it has been flushed", async () => {
  let flushes = 0;
  const channel = new EmbeddedChannel({
    write: (ctx, message, promise) => ctx.write(message, promise),
    flush: (ctx) => ++flushes > 1 && ctx.flush(),
  });
  channel.writeAndFlush("a").sync();
  assertEquals([flushes, outbound(channel)], [1, []]);
  await channel.write("b");
  assertEquals([flushes, outbound(channel)], [2, ["a", "b"]]);
});

test("an initializer may await an operation that needs the TLS handshake", async (t) => {
  const { promise, resolve } = Promise.withResolvers<unknown>();
  await t.client().connect(await t.listen(async (channel) => resolve(await channel.shutdownOutput())));
  await promise;
}, { ...DENO, tls: true });

test("any operation that fails unobserved is reported", async () => {
  const channel = new EmbeddedChannel({ deregister: (_ctx, promise) => promise.setFailure(new RangeError()) });
  channel.deregister();
  await assertRejects(() => channel.settle(), RangeError);
});

test("an error is the cause of a close only if the channel was still open", () => {
  const error = new Error("why");
  const ways = [
    (channel: net.Channel) => channel.closeWithError(error),
    (channel: net.Channel) =>
      channel.newPromise().setFailure(error).addListener(net.ChannelFutureListener.CLOSE_ON_FAILURE),
  ];
  for (const close of ways) {
    const [open, closing] = [new EmbeddedChannel(), new EmbeddedChannel()];
    closing.close();
    [open, closing].forEach(close);
    assertStrictEquals(open.closeCause, error);
    assertStrictEquals(closing.closeCause, undefined);
  }
});

test("waiters that give up, in any order, leave the others waiting", async () => {
  const promise = new net.EmbeddedChannel().newPromise();
  const controllers = Array.from({ length: 10 }, () => new AbortController());
  const waits = controllers.map(({ signal }) => promise.sync({ signal }).then(() => "+", () => "-"));
  for (const index of [9, 0, 4, 8, 1, 7, 3]) controllers[index].abort();
  promise.setSuccess();
  assertEquals((await Promise.all(waits)).join(""), "--+--++---");
});
