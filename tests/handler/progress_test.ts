// The times that ctx.progress keeps, and the timeouts that are made of them.
import { assert, assertEquals, assertInstanceOf, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { Probe } from "../support/probe.ts";
import { test, turns } from "../support/scope.ts";
import { Puppet } from "../support/scripted.ts";

type Ctx = net.ChannelHandlerContext;
const { EmbeddedChannel, IdleStateHandler } = net;
const KiB = 1024;
const MiB = 1024 * KiB;
/** A timeout that is longer than any estimate. */
const LONG = 1_000_000;

/** A channel on a puppet socket, and on a virtual clock that has been running for a while. */
async function onVirtualTime(...handlers: net.ChannelHandler[]) {
  const clock = new EmbeddedChannel();
  const advance = (millis: number) => clock.advanceTimeBy(millis);
  advance(5000);
  const { socket, channel } = await Puppet.open(clock.eventLoop, ...handlers, new Probe());
  /** Writes, with a kernel that takes so many of the bytes at once and then blocks. */
  const send = (bytes: number, taken = bytes) => {
    socket.write = (queue) => {
      socket.write = Puppet.prototype.write;
      queue.advance(taken);
      return true;
    };
    channel.writeAndFlush(new Uint8Array(bytes));
  };
  return { socket, channel, advance, send, ctx: channel.pipeline.context(Probe)! };
}

/** A channel that has yet to connect, to a peer that never answers. */
async function unconnected(loop: net.EventLoop) {
  const connect = (_: unknown, { signal }: net.OpenRequest) =>
    new Promise<never>((_, reject) => signal.addEventListener("abort", reject));
  return await loop.register(new net.Channel({ name: "Silent", kind: "stream", supports: () => false, connect }));
}

/** Makes the loop's next timers come late by so much each. */
function delayTimers(loop: net.EventLoop, lateness: number[]) {
  const schedule = loop.schedule.bind(loop);
  loop.schedule = (task, delay) => schedule(task, delay + (lateness.shift() ?? 0));
}

/** An embedded channel whose idle events are noted with their times. */
function idling(...handlers: net.ChannelHandler[]) {
  const events: string[] = [];
  const userEventTriggered = (ctx: Ctx, { isFirst }: net.IdleStateEvent) =>
    events.push(`${ctx.eventLoop.now()}${isFirst ? " first" : ""}`);
  return { events, channel: new EmbeddedChannel(...handlers, { userEventTriggered }) };
}

const holdingWrites: net.ChannelHandler = {
  write: (ctx, message, promise) =>
    message instanceof Promise ? message.then(() => promise.trySuccess()) : ctx.write(message, promise),
};

test("the peer's silence adds up between pauses, however long it was silent before", async () => {
  const { ctx, advance } = await onVirtualTime();
  const start = ctx.progress.mark();
  for (const silence of [100_000, 20, 3]) {
    advance(silence);
    using _pause = ctx.pauseReading();
    const paused = ctx.progress.mark();
    advance(1000);
    assertEquals(ctx.progress.silenceSince(paused, 100), 0);
  }
  assertEquals([start.at, ctx.progress.silenceSince(start, 100)], [5000, 100_023]);
  assertEquals(ctx.progress.outputIdleMillis(100), 103_023);
});

test("silence does not count while a channel is deregistered or has too much to write, but does in a handshake", async () => {
  const cases: [(ctx: Ctx) => unknown, number][] = [
    [(ctx) => ctx.deregister(), 0],
    [(ctx) => ctx.write(new Uint8Array(4 * MiB)), 0],
    [(ctx) => ctx.pauseReading() && (ctx.attach({}).activity = "handshaking"), 1000],
  ];
  for (const [begin, expected] of cases) {
    const { ctx, advance } = await onVirtualTime({ flush() {} });
    const start = ctx.progress.mark();
    begin(ctx);
    advance(1000);
    assertEquals(ctx.progress.silenceSince(start, 100), expected);
  }
});

test("a write that a handler holds does not renew the minute for which this end may be stuck", async () => {
  const { ctx, advance } = await onVirtualTime(holdingWrites);
  const start = ctx.progress.mark();
  ctx.pauseReading();
  advance(50_000);
  ctx.write(new Promise(() => {}));
  advance(10_007);
  assertEquals([ctx.progress.silenceSince(start, 100), ctx.progress.outputIdleMillis(100)], [7, 7]);
});

test("output is idle from when it blocks, whatever a handler holds, or from when the last held write is done", async () => {
  for (const [isBlocked, whileHeld, afterwards] of [[true, 30, 34], [false, 0, 4]] as const) {
    const { ctx, advance } = await onVirtualTime(holdingWrites);
    const { progress } = ctx;
    const held = Promise.withResolvers<void>();
    ctx.pauseReading();
    advance(1000);
    if (isBlocked) ctx.writeAndFlush(new Uint8Array(1));
    advance(10);
    const write = ctx.write(held.promise);
    const mark = progress.mark();
    advance(20);
    assertEquals([progress.outputIdleMillis(100), progress.silenceSince(mark, 100)], [whileHeld, isBlocked ? 20 : 0]);
    held.resolve();
    await write;
    advance(4);
    assertEquals(progress.outputIdleMillis(100), afterwards);
  }
});

test("where the kernel's queue cannot be seen, a download is taken to drain at 64 KB a second", async () => {
  const cases = [
    { writes: [128 * KiB - 1], excused: 0 },
    { writes: [128 * KiB], excused: 2048 },
    { writes: [640_000, 64_000], excused: 4000 + 7000 },
    { writes: [64_000, 192_000], excused: 4000 + 3000 },
    { writes: [5 * MiB], excused: 4 * MiB / 64 },
  ];
  for (const { writes, excused } of cases) {
    const { ctx, advance, send } = await onVirtualTime();
    const start = ctx.progress.mark();
    for (const bytes of writes) {
      send(bytes);
      advance(4000);
    }
    assertEquals(ctx.progress.outputIdleMillis(LONG), 4000);
    advance(100_000 - 4000 * writes.length);
    assertEquals(ctx.progress.silenceSince(start, LONG), 100_000 - excused);
  }
});

test("a timeout that begins during a blocked write allows for what the kernel has taken, up to 4 MiB", async () => {
  for (const [taken, queued] of [[960_000, 960_000], [5 * MiB, 4 * MiB]]) {
    const { ctx, socket, advance, send } = await onVirtualTime();
    send(taken + 64, taken);
    const start = ctx.progress.mark();
    assertEquals(ctx.progress.outputIdleMillis(LONG), 0);
    advance(1);
    assertEquals(ctx.progress.outputIdleMillis(LONG), 0);
    advance(9999);
    assertEquals(ctx.progress.outputIdleMillis(1000), 7000);
    socket.take(64);
    advance(90_000);
    assertEquals(ctx.progress.silenceSince(start, LONG), 100_000 - queued / 64);
  }
});

test("a blocked write is allowed the time for a third of the kernel's buffer, and a finished one none", async () => {
  for (const [bytes, taken, excused] of [[5 * MiB + 1, 5 * MiB, 4 * MiB / 3 / 64], [MiB, MiB, 0]]) {
    const { ctx, advance, send } = await onVirtualTime();
    send(bytes, taken);
    const start = ctx.progress.mark();
    advance(100_000);
    assertEquals(ctx.progress.silenceSince(start, LONG), 100_000 - excused);
  }
});

test("where the kernel's queue can be seen, any drain is movement, but only a download excuses silence", async () => {
  const cases = [
    { sent: 1000, unsent: [1000], idle: 70_000, silence: 70_000 },
    { sent: 1000, unsent: [0], idle: 70_000, silence: 70_000 },
    { sent: 1000, unsent: [999], idle: 0, silence: 70_000 },
    { sent: 200 * KiB, unsent: [128 * KiB - 1], idle: 0, silence: 70_000 },
    { sent: 200 * KiB, unsent: [128 * KiB], idle: 0, silence: 0 },
    { sent: 256 * KiB, unsent: [0], idle: 0, silence: 0 },
    { sent: 256 * KiB, unsent: [200 * KiB, 200 * KiB], idle: 70_000, silence: 70_000 },
  ];
  for (const { sent, unsent, ...expected } of cases) {
    const { ctx, socket, advance, send } = await onVirtualTime();
    const kernel = Object.assign(socket, { queued: 0, unsentBytes: () => kernel.queued });
    const start = ctx.progress.mark();
    const look = () => ({ idle: ctx.progress.outputIdleMillis(100), silence: ctx.progress.silenceSince(start, 100) });
    kernel.queued = sent;
    send(sent);
    for (kernel.queued of unsent) {
      advance(70_000);
      look();
    }
    assertEquals(look(), expected, `${sent} then ${unsent}`);
  }
});

test("where the kernel's queue can be seen, a blocked write is allowed no extra time", async () => {
  const { channel, socket, advance, send } = await onVirtualTime(new net.WriteTimeoutHandler(100));
  Object.assign(socket, { unsentBytes: () => MiB });
  send(2 * MiB, MiB);
  advance(100);
  assertInstanceOf(channel.closeCause, net.WriteTimeoutError);
});

test("heartbeats that only pile up behind a download do not excuse a silent peer", async () => {
  const { ctx, socket, advance, send } = await onVirtualTime();
  const kernel = Object.assign(socket, { queued: MiB, unsentBytes: () => kernel.queued });
  const start = ctx.progress.mark();
  advance(50);
  kernel.queued += 4;
  send(4);
  assertEquals(ctx.progress.silenceSince(start, 100), 50);
});

test("a watch expires once: on time, or after giving back what a stall took, up to a period and four times", () => {
  const cases = [
    { timeout: 100, lateness: [], at: 100 },
    { timeout: 100, lateness: [10], at: 85 + 25 },
    { timeout: 100, lateness: [40], at: 115 + 40 },
    { timeout: 100, lateness: [1000], at: 1075 + 100 },
    { timeout: 100, lateness: [0, 25], at: 125 },
    { timeout: 100, lateness: [0, 26], at: 126 + 26 },
    { timeout: 100, lateness: Array(9).fill(60), at: 135 + 4 * 120 },
    { timeout: 100, lateness: [], at: 85, elapsed: (now: number) => now + 15 },
    { timeout: 100, lateness: [10], at: 85 + 25, elapsed: () => 100 },
    { timeout: 4, lateness: [0, 2], at: 6 },
    { timeout: 10_000, lateness: [300], at: 10_050 + 300 },
  ];
  for (const { timeout, lateness, at, elapsed = (now: number) => now } of cases) {
    const channel = new EmbeddedChannel(new Probe());
    const now = () => channel.eventLoop.now();
    const expiries: number[] = [];
    delayTimers(channel.eventLoop, lateness);
    channel.pipeline.context(Probe)!.progress.watch(timeout, () => elapsed(now()), () => expiries.push(now()));
    channel.advanceTimeBy(100_000);
    assertEquals(expiries, [at]);
  }
});

test("a peer that has spoken is given the time of a stall again", () => {
  for (const stall of [25, 40]) {
    const { channel, events } = idling();
    delayTimers(channel.eventLoop, [0, 0, stall]);
    channel.pipeline.addFirst(new IdleStateHandler({ readerIdleMillis: 100 }));
    channel.advanceTimeBy(90);
    channel.writeInbound("just in time");
    channel.advanceTimeBy(200);
    assertEquals(events, [`${165 + 2 * stall} first`]);
  }
});

test("a watch looks only a few times in each period, even if its clock stops just short, and needs a timeout", () => {
  const channel = new EmbeddedChannel(new Probe());
  const { progress } = channel.pipeline.context(Probe)!;
  let looks = 0;
  const elapsed = () => {
    looks++;
    return 99;
  };
  progress.watch(100, elapsed, () => assert(false));
  channel.advanceTimeBy(1000);
  assert(looks >= 10 && looks <= 50);
  for (const timeout of [0, -1]) assertThrows(() => progress.watch(timeout, elapsed, () => {}), RangeError);
});

test("a timeout is on time when the clock has fractions", () => {
  for (let start = 0.1; start < 100; start *= 1.7) {
    const { channel, events } = idling();
    channel.advanceTimeBy(start);
    channel.pipeline.addFirst(new IdleStateHandler({ readerIdleMillis: 100 }));
    channel.advanceTimeBy(100.001);
    assertEquals(events.length, 1);
  }
});

test("the connect timeout counts from the connect, and idleness not before the connection", async () => {
  const clock = new EmbeddedChannel();
  const channel = await unconnected(clock.eventLoop);
  const probe = new Probe();
  channel.pipeline.addLast(new IdleStateHandler({ allIdleMillis: 100 }), probe);
  clock.advanceTimeBy(5000);
  const failure = channel.connect(new net.InetSocketAddress("127.0.0.1", 1)).catch((error) => error);
  clock.advanceTimeBy(29_999);
  assertEquals([channel.isOpen, probe.userEvents], [true, []]);
  clock.advanceTimeBy(1);
  assertInstanceOf(await failure, net.ConnectTimeoutError);
});

test("IdleStateHandler passes every event on, and is silent once a close has begun", async () => {
  const { channel, advance } = await onVirtualTime(new IdleStateHandler({ allIdleMillis: 100 }));
  const probe = channel.pipeline.get(Probe)!;
  channel.pipeline.fireChannelRead("hello").fireChannelReadComplete();
  channel.write(new Uint8Array(1));
  channel.close();
  advance(1000);
  await channel.abort();
  assertEquals(probe.events.slice(2, -2), ["active", "read", "readComplete", "inactive"]);
  assertThrows(() => new IdleStateHandler({ readerIdle: 1 } as never), TypeError, "readerIdleMillis");
});

test("the time that a handler takes over a batch is not idleness", () => {
  const slow = { channelRead: () => channel.advanceTimeBy(40) };
  const { channel, events } = idling(new IdleStateHandler({ readerIdleMillis: 100 }), slow);
  channel.writeInbound("work");
  channel.advanceTimeBy(100);
  assertEquals(events, ["140 first"]);
});

test("messages count as activity behind a handler that keeps channelReadComplete", () => {
  const { channel, events } = idling({ channelReadComplete() {} }, new IdleStateHandler({ readerIdleMillis: 100 }));
  for (let i = 0; i < 10; i++) {
    channel.writeInbound(i);
    channel.advanceTimeBy(50);
  }
  assertEquals(events, []);
  channel.advanceTimeBy(125);
  assertEquals(events.length, 1);
});

test("a heartbeat that answers an idle event makes the next one a first, unless it is about reading", () => {
  const ping: net.ChannelHandler = {
    userEventTriggered: (ctx, event) => ctx.fireUserEventTriggered(event).channel.writeAndFlush("ping"),
  };
  const cases = [["readerIdleMillis", "200"], ["writerIdleMillis", "200 first"], ["allIdleMillis", "200 first"]];
  for (const [option, second] of cases) {
    const { channel, events } = idling(new IdleStateHandler({ [option]: 100 }), ping);
    channel.advanceTimeBy(200);
    assertEquals(events, ["100 first", second]);
  }
});

test("a channelIdle that throws is reported each period", () => {
  class Faulty extends IdleStateHandler {
    protected override channelIdle = () => assert(false, "idle");
  }
  const channel = new EmbeddedChannel(new Faulty({ allIdleMillis: 100 }));
  for (let i = 0; i < 2; i++) assertThrows(() => channel.advanceTimeBy(100), Error, "idle");
});

test("a read timeout still sends what was written", () => {
  const channel = new EmbeddedChannel(new net.ReadTimeoutHandler(100), { exceptionCaught: (ctx) => ctx.write("bye") });
  channel.advanceTimeBy(100);
  assertEquals([channel.readOutbound(), channel.isOpen], ["bye", false]);
});

test("a timeout of 0 is off, and so is one that was removed", () => {
  const removed = new net.WriteTimeoutHandler(100);
  const channel = new EmbeddedChannel(new net.ReadTimeoutHandler(0), new net.WriteTimeoutHandler(0), removed);
  const write = channel.write("never flushed");
  channel.pipeline.remove(removed);
  channel.advanceTimeBy(100_000);
  assertEquals([channel.isOpen, write.isDone], [true, false]);
});

test("a write timeout keeps no timer while nothing waits to be written", () => {
  const channel = new EmbeddedChannel(new net.WriteTimeoutHandler(100));
  channel.writeOutbound("done at once");
  channel.eventLoop.schedule = () => assert(false, "made a timer") as never;
  channel.advanceTimeBy(1000);
});

test("a download that leaves the kernel's queue empty excuses the silence while it is fast, and no longer", async () => {
  for (const [bytes, silence] of [[32 * KiB, 100], [6 * KiB, 1000]]) {
    const { ctx, socket, advance, send } = await onVirtualTime();
    Object.assign(socket, { unsentBytes: () => 0 });
    const start = ctx.progress.mark();
    for (let i = 0; i < 10; i++) {
      send(bytes);
      advance(100);
    }
    assertEquals(ctx.progress.silenceSince(start, 500), silence);
  }
});

test("output that only piles up in the kernel is no download, however fast", async () => {
  const { ctx, socket, advance, send } = await onVirtualTime();
  const kernel = Object.assign(socket, { queued: 0, unsentBytes: () => kernel.queued });
  const start = ctx.progress.mark();
  for (let i = 0; i < 10; i++) {
    kernel.queued += 100 * KiB;
    send(100 * KiB);
    advance(100);
  }
  assertEquals(ctx.progress.silenceSince(start, 500), 1000);
});

test("a slow feed does not prolong an earlier download, whether or not the kernel's queue can be seen", async () => {
  for (const [kernel, silence] of [[{ unsentBytes: () => 0 }, 17_000], [{}, 14_000]] as const) {
    const { ctx, socket, advance, send } = await onVirtualTime();
    Object.assign(socket, kernel);
    const start = ctx.progress.mark();
    send(4 * MiB);
    for (let i = 0; i < 20; i++) {
      advance(1000);
      send(20 * KiB);
    }
    assertEquals(ctx.progress.silenceSince(start, 1000), silence);
  }
});

test("the peer's end of input, or a shutdown, gives the last work one whole read timeout", async () => {
  for (const end of ["peer", "shutdown"]) {
    const gate = Promise.withResolvers<void>();
    const channel = new EmbeddedChannel(new net.ReadTimeoutHandler(1000), { exceptionCaught() {} }, async (channel) => {
      await Array.fromAsync(net.messages(channel));
      await gate.promise;
    });
    await channel.settle();
    channel.advanceTimeBy(850);
    if (end === "shutdown") channel.eventLoop.shutdownGracefully();
    else channel.shutdownInput();
    await turns();
    channel.advanceTimeBy(999);
    channel.writeOutbound("ping");
    assert(channel.isOpen);
    channel.advanceTimeBy(251);
    assertInstanceOf(channel.closeCause, net.ReadTimeoutError);
    gate.resolve();
    await channel.settle();
  }
});

test("how often the kernel's queue is looked at does not change what counts as a download", async () => {
  for (const looks of [1, 10]) {
    for (const [bytes, everyMillis, isDownload] of [[10 * KiB, 50, true], [20 * KiB, 950, false]] as const) {
      const { ctx, socket, advance, send } = await onVirtualTime();
      Object.assign(socket, { unsentBytes: () => 0 });
      const start = ctx.progress.mark();
      for (let i = 0; i < 40; i++) {
        send(bytes);
        for (let look = 0; look < looks; look++) {
          advance(everyMillis / looks);
          if (looks > 1) ctx.progress.outputIdleMillis(100);
        }
      }
      const silence = ctx.progress.silenceSince(start, 1000);
      assert(isDownload ? silence <= 100 : silence === 40 * everyMillis, `${silence}`);
    }
  }
});
