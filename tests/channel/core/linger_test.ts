// How long a close waits: for its writes, and then for the peer to take them. The clock is virtual.
import { assert, assertEquals, assertInstanceOf } from "@std/assert";
import * as net from "@sluice/net";
import { Probe } from "../../support/probe.ts";
import { test } from "../../support/scope.ts";
import { Puppet } from "../../support/scripted.ts";

const { ChannelOption: O } = net;
const SMALL = 64 << 10;
const LARGE = SMALL + 1;

/** A channel on a clock that has run for a while. Its socket has taken `sent` bytes, and has the given methods. */
async function served(sent: number, methods: Partial<net.TransportSocket> = {}) {
  const clock = new net.EmbeddedChannel();
  const probe = new Probe();
  clock.advanceTimeBy(100_000);
  const { socket, channel } = await Puppet.open(clock.eventLoop, probe);
  Object.assign(socket, methods);
  channel.writeAndFlush(new Uint8Array(sent));
  if (sent > 0) socket.take();

  /** The time until something is true, in steps of 10 ms, or Infinity if a minute is not enough. */
  function timeUntil(condition: () => boolean, everyStep = () => {}) {
    clock.runPendingTasks();
    for (let time = 0; time < 60_000; time += 10) {
      if (condition()) return time;
      everyStep();
      clock.advanceTimeBy(10);
    }
    return Infinity;
  }
  return { clock, probe, socket, channel, timeUntil, isFreed: () => socket.isClosed, talk: () => socket.receive("x") };
}

const assertAboutASecond = (time: number) => assert(time >= 1000 && time <= 1250, `It took ${time} ms`);

test("a close is reported after 50 ms of silence, and its socket lingers until the peer closes or resets", async () => {
  for (const end of [null, new Deno.errors.ConnectionReset()]) {
    const { clock, probe, socket, channel, timeUntil } = await served(1, { unref() {} });
    const closed = channel.close();
    assertEquals(timeUntil(() => closed.isDone), 50);
    clock.advanceTimeBy(20_000);
    assert(!socket.isClosed);
    socket.receive("late");
    socket.receive(end);
    clock.runPendingTasks();
    assertEquals([socket.isClosed, channel.closeCause], [true, undefined]);
    assertEquals(probe.events.slice(3), ["inactive", "unregistered", "removed"]);
  }
});

test("a peer that keeps sending delays closeFuture by a second, and keeps the socket for the timeout", async () => {
  const { clock, channel, timeUntil, isFreed, talk } = await served(1);
  const closed = channel.close();
  const reported = timeUntil(() => closed.isDone, talk);
  assertAboutASecond(reported);
  clock.eventLoop.shutdownGracefully({ timeout: 60_000 });
  assertEquals([reported + timeUntil(isFreed, talk), channel.closeCause], [30_000, undefined]);
});

test("a shutdown waits a second for a silent peer that was sent 64 KiB, and to its timeout after more", async () => {
  for (const sent of [SMALL, LARGE]) {
    const { clock, timeUntil, isFreed } = await served(sent, { unref() {} });
    clock.eventLoop.shutdownGracefully();
    if (sent === SMALL) assertAboutASecond(timeUntil(isFreed));
    else assertEquals(timeUntil(isFreed), 15_000);
  }
});

test("a silent peer that has answered a large download does not hold up a shutdown", async () => {
  const { clock, timeUntil, isFreed, talk } = await served(LARGE, { unref() {} });
  talk();
  const shutdown = clock.eventLoop.shutdownGracefully();
  assertAboutASecond(timeUntil(isFreed));
  await shutdown;
});

test("a socket that has lingered in silence for a second holds up neither the process nor a shutdown", async () => {
  let holdsProcess = true;
  const { clock, channel, timeUntil, isFreed } = await served(SMALL, { unref: () => holdsProcess = false });
  channel.close();
  assertAboutASecond(timeUntil(() => !holdsProcess));
  assert(!isFreed());
  clock.eventLoop.shutdownGracefully();
  assertEquals(timeUntil(isFreed), 0);
});

test("an idle socket that cannot let the process exit is closed instead", async () => {
  const { channel, timeUntil, isFreed } = await served(SMALL);
  channel.close();
  assertAboutASecond(timeUntil(isFreed));
});

test("where the kernel's queue can be seen, lingering ends once it is empty and the peer is silent", async () => {
  const { clock, channel, timeUntil, isFreed, talk } = await served(LARGE, { unsentBytes: () => 0 });
  const start = clock.eventLoop.now();
  channel.close();
  timeUntil(() => clock.eventLoop.now() === start + 5000, talk);
  assert(!isFreed());
  assert(timeUntil(isFreed) <= 300);
});

test("a socket lingers for as long as the kernel's queue moves, and then for the close timeout, if any", async () => {
  for (const timeout of [2000, 0]) {
    let unsent = 500;
    const { channel, timeUntil, isFreed } = await served(unsent, { unsentBytes: () => unsent });
    channel.config.setOption(O.CLOSE_TIMEOUT_MILLIS, timeout);
    channel.close();
    timeUntil(() => unsent === 1, () => unsent--);
    const time = timeUntil(isFreed);
    assert(timeout === 0 ? time === Infinity : Math.abs(time - timeout) <= 250, `It took ${time} ms`);
  }
});

test("a socket does not linger if it has sent nothing, or could not send the end of output", async () => {
  const refuse = () => {
    throw new Deno.errors.NotConnected();
  };
  for (const { channel, timeUntil, isFreed } of [await served(0), await served(1, { shutdownOutput: refuse })]) {
    channel.close();
    assertEquals(timeUntil(isFreed), 0);
  }
});

test("a close after the peer's own waits for an end of output that is under way", async () => {
  const sending = Promise.withResolvers<void>();
  const { socket, channel, timeUntil, isFreed } = await served(1, { shutdownOutput: () => sending.promise });
  const shutdown = channel.shutdownOutput();
  socket.receive(null);
  assertEquals([channel.isOpen, isFreed()], [false, false]);
  sending.resolve();
  await shutdown;
  assertEquals(timeUntil(isFreed), 0);
});

test("the close timeout counts from the last byte that the socket took, and 0 turns it off", async () => {
  for (const [timeout, expected] of [[1000, 1000], [0, Infinity]]) {
    const { clock, socket, channel, timeUntil, isFreed } = await served(0, { unsentBytes: () => 0 });
    channel.config.setOption(O.CLOSE_TIMEOUT_MILLIS, timeout);
    const write = channel.write(new Uint8Array(10));
    channel.close();
    for (let i = 0; i < 5; i++) {
      clock.advanceTimeBy(900);
      socket.take(1);
    }
    clock.advanceTimeBy(500);
    channel.config.setOption(O.WRITE_SPIN_COUNT, 8);
    assertEquals(500 + timeUntil(isFreed), expected);
    if (timeout > 0) assertInstanceOf(write.cause, net.ClosedChannelError);
  }
});

test("a busy handler stops the close timeout only while the channel is open and the peer reads", async () => {
  for (const state of ["open", "blocked", "closed"]) {
    const { socket, channel, timeUntil, isFreed } = await served(0, { unsentBytes: () => 0 });
    channel.config.setOption(O.CLOSE_TIMEOUT_MILLIS, 1000);
    channel.pipeline.addFirst({ channelRead: () => new Promise(() => {}), close() {} });
    if (state === "blocked") channel.writeAndFlush(new Uint8Array(1));
    socket.receive("request");
    socket.receive(null);
    if (state === "closed") channel.close();
    assertEquals(timeUntil(isFreed), state === "open" ? Infinity : 1000, state);
  }
});

test("a shutdown that runs out of time is the cause of the close only if it loses a write, held or not", async () => {
  for (const losesWrite of [false, true]) {
    const { clock, channel, timeUntil, isFreed } = await served(0);
    channel.pipeline.addFirst({ write: () => new Promise(() => {}), close() {} });
    if (losesWrite) channel.write(new Uint8Array(1));
    clock.eventLoop.shutdownGracefully({ timeout: 100 });
    assertEquals([timeUntil(isFreed), channel.closeCause instanceof net.ClosedChannelError], [100, losesWrite]);
  }
});

test("an end of input that a stage delays is timed only if it would close the channel", async () => {
  for (const [allowsHalfClosure, expected] of [[false, 30_000], [true, Infinity]] as const) {
    const { socket, channel, timeUntil, isFreed } = await served(0);
    channel.config.allowHalfClosure = allowsHalfClosure;
    channel.pipeline.addFirst({ handlerAdded: (ctx) => ctx.attach({ inputEnded: () => new Promise(() => {}) }) });
    socket.receive(null);
    assertEquals(timeUntil(isFreed), expected);
  }
});
