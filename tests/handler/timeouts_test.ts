// Timeouts blame only the peer.
import { assert, assertEquals, assertInstanceOf, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { utf8 } from "../support/bytes.ts";
import { importFromManual } from "../support/manual.ts";
import { Probe } from "../support/probe.ts";
import { serverTls, test, testEachTransport, turns } from "../support/scope.ts";
import { lines, outbound, Puppet } from "../support/scripted.ts";

const { EmbeddedChannel, ReadTimeoutHandler, ReadTimeoutError } = net;

/** A channel on a puppet socket and a virtual clock. */
async function onVirtualTime(...handlers: net.HandlerOrInitializer[]) {
  const clock = new EmbeddedChannel();
  const probe = new Probe();
  const opened = await Puppet.open(clock.eventLoop, ...handlers, probe);
  return { ...opened, probe, advance: (millis: number) => clock.advanceTimeBy(millis) };
}

/** Checks that the peer still has all but the last of its 100 ms. */
function assertHasTimeLeft(channel: net.EmbeddedChannel, left = 100) {
  channel.advanceTimeBy(left - 1);
  assert(channel.isOpen);
  assertThrows(() => channel.advanceTimeBy(26), ReadTimeoutError);
}

test("time in an async handler or in a loop's body does not count as the peer's silence", async () => {
  const gate = Promise.withResolvers<void>();
  const handling = new EmbeddedChannel(new ReadTimeoutHandler(100), { channelRead: () => gate.promise });
  const looping = new EmbeddedChannel(new ReadTimeoutHandler(100), async (channel) => {
    for await (const _ of net.messages(channel)) await gate.promise;
  });
  await looping.settle();
  for (const channel of [handling, looping]) channel.writeInbound(1);
  await turns();
  for (const channel of [handling, looping]) channel.advanceTimeBy(1000);
  gate.resolve();
  await looping.settle();
  assertHasTimeLeft(handling);
  looping.advanceTimeBy(99);
  assert(looping.isOpen);
  looping.advanceTimeBy(26);
  assertInstanceOf(looping.closeCause, ReadTimeoutError);
  await looping.settle().catch(() => {});
});

test("a pause, or AUTO_READ off, stops the clock without resetting it", () => {
  const holds: ((channel: net.Channel) => () => unknown)[] = [
    (channel) => channel.pipeline.context(ReadTimeoutHandler)!.pauseReading()[Symbol.dispose],
    (channel) => {
      channel.config.autoRead = false;
      return () => channel.read();
    },
  ];
  for (const hold of holds) {
    const channel = new EmbeddedChannel(new ReadTimeoutHandler(100));
    channel.advanceTimeBy(60);
    const release = hold(channel);
    channel.advanceTimeBy(1000);
    release();
    assertHasTimeLeft(channel, 40);
  }
});

test("a peer that has half-closed, or that trickles bytes that make no frame, still times out", () => {
  const halfClosed = new EmbeddedChannel(new ReadTimeoutHandler(100));
  halfClosed.config.allowHalfClosure = true;
  halfClosed.config.autoRead = false;
  halfClosed.shutdownInput();
  assertHasTimeLeft(halfClosed);
  const trickled = new EmbeddedChannel(...lines(), new ReadTimeoutHandler(100));
  trickled.advanceTimeBy(60);
  trickled.writeInbound(utf8("x"));
  assertHasTimeLeft(trickled, 40);
});

test("our own heartbeats do not excuse a silent peer", () => {
  const channel = new EmbeddedChannel(new ReadTimeoutHandler(100));
  channel.eventLoop.scheduleAtFixedRate(() => channel.writeAndFlush("ping"), 25, 25);
  assertHasTimeLeft(channel);
});

test("a download that moves is not timed out, and one that has stopped is, even behind a busy handler", async () => {
  const timeouts = [
    () => new ReadTimeoutHandler(100),
    () => new net.WriteTimeoutHandler(100),
    () => new net.IdleStateHandler({ allIdleMillis: 100 }),
    () => new net.IdleStateHandler({ writerIdleMillis: 100 }),
  ];
  for (const timeout of timeouts) {
    const { socket, channel, probe, advance } = await onVirtualTime(
      { channelRead: () => new Promise(() => {}) },
      timeout(),
    );
    socket.receive("GET");
    channel.writeAndFlush(new Uint8Array(100));
    for (let i = 0; i < 10; i++) {
      advance(90);
      socket.take(1);
    }
    advance(99);
    assertEquals([probe.errors, probe.userEvents], [[], []]);
    advance(26);
    assertEquals(probe.errors.length + probe.userEvents.length, 1);
  }
});

test("where the kernel's queue cannot be seen, a blocked write gets up to three more periods", async () => {
  for (const [period, expected] of [[100, 400], [60_000, 60_000 + (1 << 20) / 3 / 64]]) {
    const { socket, channel, probe, advance } = await onVirtualTime(new net.WriteTimeoutHandler(period));
    channel.writeAndFlush(new Uint8Array(2 << 20));
    socket.take(1 << 20);
    advance(expected - 1);
    assertEquals(probe.errors, []);
    advance(251);
    assertInstanceOf(probe.errors[0], net.WriteTimeoutError);
  }
});

test("where it can be seen, a queue that drains counts as moving", async () => {
  const { socket, channel, probe, advance } = await onVirtualTime(new net.WriteTimeoutHandler(100));
  let unsent = 1000;
  Object.assign(socket, { unsentBytes: () => unsent });
  channel.writeAndFlush(new Uint8Array(2000));
  socket.take(1000);
  for (; unsent > 990; unsent--) advance(60);
  assertEquals(probe.errors, []);
  advance(200);
  assertInstanceOf(probe.errors[0], net.WriteTimeoutError);
});

test("a write timeout starts again after a quiet time", () => {
  const channel = new EmbeddedChannel(new net.WriteTimeoutHandler(100));
  channel.writeOutbound("done");
  channel.advanceTimeBy(1000);
  channel.write("never flushed");
  assertThrows(() => channel.advanceTimeBy(100), net.WriteTimeoutError);
});

test("after the peer's end of input, a slow handler outlives the close timeout", async () => {
  const gate = Promise.withResolvers<void>();
  const handling = new EmbeddedChannel({ channelRead: (ctx) => gate.promise.then(() => void ctx.write("reply")) });
  const looping = new EmbeddedChannel(async (channel) => {
    for await (const _ of net.messages(channel)) await gate.promise.then(() => void channel.write("reply"));
  });
  await looping.settle();
  for (const channel of [handling, looping]) {
    channel.writeInbound(1);
    channel.shutdownInput();
    channel.advanceTimeBy(100_000);
  }
  gate.resolve();
  for (const channel of [handling, looping]) {
    assertEquals(outbound(await channel.closeFuture as typeof channel), ["reply"]);
  }
});

testEachTransport("input that arrived during a stall of the thread is read before the verdict", async (t) => {
  const { client, server, atServer } = await t.pair();
  const timeout = new net.IdleStateHandler({ readerIdleMillis: 200 });
  const wasSent = client.writeAndFlush(utf8("x"));
  server.pipeline.addFirst(timeout);
  await Promise.resolve(); // The Deno transport starts its write in a microtask.
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 250);
  await wasSent;
  await atServer.saw("IdleStateEvent");
  assertEquals(atServer.events.filter((it) => it === "read" || it === "IdleStateEvent"), ["read", "IdleStateEvent"]);
});

test("a look that comes late gives the time back, but not for ever", () => {
  const channel = new EmbeddedChannel();
  const loop = channel.eventLoop;
  const schedule = loop.schedule.bind(loop);
  const probe = new Probe();
  loop.schedule = (task, delay) => schedule(task, delay + 60);
  channel.pipeline.addLast(new ReadTimeoutHandler(100), probe);
  channel.advanceTimeBy(400);
  assertEquals(probe.errors, []);
  channel.advanceTimeBy(400);
  assertInstanceOf(probe.errors[0], ReadTimeoutError);
});

test("writes that our own handler holds are not the peer's fault", async () => {
  const { RateLimiter } = await importFromManual("buffering-handlers.md", "class RateLimiter");
  const channel = new EmbeddedChannel(
    new ReadTimeoutHandler(100),
    new RateLimiter(1),
    new net.WriteTimeoutHandler(100),
  );
  for (const message of [1, 2, 3]) channel.writeAndFlush(message);
  channel.advanceTimeBy(2000);
  assertEquals(outbound(channel), [1, 2, 3]);
  assertHasTimeLeft(channel);
});

test("a handler that is stuck excuses the peer for ten periods, and at least a minute", () => {
  for (const [period, patience] of [[100, 60_000], [10_000, 100_000]]) {
    const stuck = { channelRead: () => new Promise(() => {}) };
    const channel = new EmbeddedChannel(new ReadTimeoutHandler(period), { exceptionCaught() {} }, stuck);
    channel.writeInbound(1);
    channel.advanceTimeBy(patience + period - 1);
    assert(channel.isOpen);
    channel.advanceTimeBy(period / 4 + 1);
    assertInstanceOf(channel.closeCause, ReadTimeoutError);
  }
});

test("a loop that keeps working through its messages is never taken to be stuck", async () => {
  const channel = new EmbeddedChannel(new ReadTimeoutHandler(100));
  const reader = net.messages(channel);
  channel.writeInbound(1, 2, 3, 4);
  for (let i = 0; i < 4; i++) {
    channel.advanceTimeBy(50_000);
    await reader.receive();
  }
  assert(channel.isOpen);
});

test("a handler that is stuck after the peer has left does not keep the channel for ever", () => {
  const channel = new EmbeddedChannel({ channelRead: () => new Promise(() => {}) });
  channel.writeInbound(1);
  channel.shutdownInput();
  channel.advanceTimeBy(329_000);
  assert(channel.isOpen);
  channel.advanceTimeBy(9000);
  assertInstanceOf(channel.closeCause, net.ClosedChannelError);
});

test("the end of a download counts as moving while the kernel still has it", async () => {
  for (const unsent of [undefined, [900_000, 600_000, 300_000, 0]]) {
    const { socket, channel, advance } = await onVirtualTime(new ReadTimeoutHandler(100));
    let queued = 0;
    if (unsent) Object.assign(socket, { unsentBytes: () => queued });
    channel.writeAndFlush(new Uint8Array(1 << 20));
    queued = 1 << 20;
    socket.take();
    for (let i = 0; i < 4; i++) {
      queued = unsent?.[i] ?? 0;
      advance(75);
    }
    advance(75);
    assert(channel.isOpen);
    advance(100);
    assertInstanceOf(channel.closeCause, ReadTimeoutError);
  }
});

test("the manual's timeout fires only for a peer that says nothing", async () => {
  const { FirstMessageTimeout } = await importFromManual("buffering-handlers.md", "class FirstMessageTimeout");
  const [silent, talking] = [0, 1].map(() => new EmbeddedChannel(new FirstMessageTimeout()));
  talking.writeInbound("hello");
  talking.advanceTimeBy(60_000);
  assertEquals(talking.readInbound(), "hello");
  const pause = silent.pipeline.context(FirstMessageTimeout)!.pauseReading();
  silent.advanceTimeBy(20_000);
  pause[Symbol.dispose]();
  silent.advanceTimeBy(9999);
  assertThrows(() => silent.advanceTimeBy(2501), Error, "said nothing");
});

test("a write makes the next writerIdle event a first one again", () => {
  const probe = new Probe();
  const channel = new EmbeddedChannel(new net.IdleStateHandler({ writerIdleMillis: 100 }), probe);
  channel.advanceTimeBy(210);
  channel.writeOutbound("ping");
  channel.advanceTimeBy(110);
  assertEquals(probe.userEvents.map((event) => (event as net.IdleStateEvent).isFirst), [true, false, true]);
});

test("datagrams that we keep sending do not excuse a silent peer", async (t) => {
  const bootstrap = () => new net.Bootstrap().group(t.group).channel(net.DenoDatagramChannel);
  const silent = await bootstrap().handler({}).bind("127.0.0.1", 0);
  const probe = new Probe();
  const channel = await bootstrap().handler(({ pipeline }) => pipeline.addLast(new ReadTimeoutHandler(100), probe))
    .connect(silent.localAddress!);
  using _sending = channel.eventLoop.scheduleAtFixedRate(() => channel.writeAndFlush(new Uint8Array(60_000)), 0, 5);
  assertInstanceOf(await probe.failed(), ReadTimeoutError);
});

test("the handshake timeout leaves out the time of our own initializer", async () => {
  const gate = Promise.withResolvers<void>();
  const probe = new Probe();
  const channel = new EmbeddedChannel(async ({ pipeline }) => {
    pipeline.addLast(serverTls.newHandler(), probe);
    await gate.promise;
  });
  channel.advanceTimeBy(50_000);
  gate.resolve();
  await channel.settle();
  channel.advanceTimeBy(9999);
  assert(channel.isOpen);
  channel.advanceTimeBy(2501);
  assertInstanceOf(await probe.failed(), net.SslHandshakeError);
});

test("heartbeats after a download do not excuse a silent peer", async () => {
  const { socket, channel, advance } = await onVirtualTime(new ReadTimeoutHandler(100));
  for (let beats = 0; beats < 9; beats++) {
    channel.writeAndFlush(new Uint8Array(beats === 0 ? 200_000 : 4));
    socket.take();
    advance(50);
  }
  assertInstanceOf(channel.closeCause, ReadTimeoutError);
});

test("the manual's timeout also runs when it is added to an active channel", async () => {
  const { FirstMessageTimeout } = await importFromManual("buffering-handlers.md", "class FirstMessageTimeout");
  const channel = new EmbeddedChannel();
  channel.pipeline.addLast(new FirstMessageTimeout());
  assertThrows(() => channel.advanceTimeBy(12_500), Error, "said nothing");
});
