// The inbound events that wait at a paused or busy handler: their order, their limits, and its removal.
import { assert, assertEquals, assertInstanceOf, assertMatch } from "@std/assert";
import * as net from "@sluice/net";
import { Probe } from "../../support/probe.ts";
import { test, turns } from "../../support/scope.ts";
import { inbound, Puppet } from "../../support/scripted.ts";

type Ctx = net.ChannelHandlerContext;
const { EmbeddedChannel } = net;

/** Fires a script: a digit is a message, `.` the end of a batch, `w` a change of writability and `e` a user event. */
function fire(from: net.ChannelInboundInvoker, script: string) {
  for (const step of script) {
    if (step === ".") from.fireChannelReadComplete();
    else if (step === "w") from.fireChannelWritabilityChanged();
    else if (step === "e") from.fireUserEventTriggered(step);
    else from.fireChannelRead(step);
  }
}

/** Notes its events as such a script, and passes none on. */
class Recorder implements net.ChannelHandler {
  script = "";
  ctx!: Ctx;

  constructor(readonly onRead: (ctx: Ctx, message: unknown) => unknown = () => {}) {}

  handlerAdded = (ctx: Ctx) => this.ctx = ctx;
  channelReadComplete = () => this.script += ".";
  channelWritabilityChanged = () => this.script += "w";
  userEventTriggered = () => this.script += "e";

  channelRead(ctx: Ctx, message: unknown) {
    this.script += message;
    return this.onRead(ctx, message);
  }
}

test("a pause keeps messages and what follows them, and each batch that it lets through is ended once", () => {
  const cases = [["e.w", "e.w", ""], ["1e2", "", "1e2"], ["1we2.", "w.", "1e2."], [".1", ".", "1"]];
  for (const [script, during, after] of cases) {
    const recorder = new Recorder();
    const channel = new EmbeddedChannel(recorder);
    const pause = recorder.ctx.pauseReading();
    fire(channel.pipeline, script);
    assertEquals(recorder.script, during);
    pause[Symbol.dispose]();
    channel.runPendingTasks();
    assertEquals(recorder.script, during + after);
  }
});

test("writability overtakes the messages of a handler that pauses, and is neither repeated nor lost", async () => {
  let pause!: Disposable;
  const recorder = new Recorder((ctx, it) => it === "1" && Promise.resolve(pause = ctx.pauseReading()));
  const channel = new EmbeddedChannel(recorder);
  fire(channel.pipeline, "12w3.");
  await channel.settle();
  assertEquals(recorder.script, "1.w");
  pause[Symbol.dispose]();
  channel.runPendingTasks();
  assertEquals(recorder.script, "1.w23.");
});

test("a handler that is given what has waited is not entered again by the events that it causes", async () => {
  const recorder = new Recorder((ctx, it) => {
    if (it === "1") return Promise.resolve();
    ctx.pauseReading()[Symbol.dispose]();
    if (it === "2") fire(ctx.pipeline, "e3");
    recorder.script += ";";
  });
  const channel = new EmbeddedChannel(recorder);
  fire(channel.pipeline, "12");
  await channel.settle();
  assertEquals(recorder.script, "12;e3;");
});

test("a removal frees the messages that the handler's pause kept, and that pause can end no other", async (t) => {
  const [first, second] = [new Recorder(), new Recorder()];
  const { socket, channel } = await Puppet.open(t.group.next(), first, second);
  const pause = first.ctx.pauseReading();
  fire(channel.pipeline, "12");
  channel.pipeline.remove(first);
  assertEquals([second.script, socket.isReading], ["12", true]);
  second.ctx.pauseReading();
  pause[Symbol.dispose]();
  assert(!socket.isReading);
});

test("what waits for a removed handler joins what waits for the next, and stops the socket as before", async (t) => {
  const cases = [
    { atFirst: "2e.", atSecond: "", seen: "2e.", isReading: false },
    { atFirst: ".3", atSecond: "2.", seen: "2.3", isReading: false },
    { atFirst: ".e", atSecond: "e", seen: "e.e", isReading: true },
    { atFirst: "w..2w", atSecond: ".", seen: ".w.2", isReading: false },
    { atFirst: "e".repeat(8), atSecond: "e".repeat(8), seen: "e".repeat(16), isReading: true },
    { atFirst: "e".repeat(9), atSecond: "e".repeat(8), seen: "e".repeat(17), isReading: false },
  ];
  for (const { atFirst, atSecond, seen, isReading } of cases) {
    const gate = Promise.withResolvers<void>();
    const [first, second] = [new Recorder(() => Promise.resolve()), new Recorder(() => gate.promise)];
    const { socket, channel } = await Puppet.open(t.group.next(), first, second);
    fire(first.ctx, `1${atSecond}`);
    fire(channel.pipeline, `0${atFirst}`);
    channel.pipeline.remove(first);
    await turns(1);
    assertEquals([second.script, socket.isReading], ["1", isReading]);
    gate.resolve();
    await turns(1);
    assertEquals([second.script, socket.isReading], [`1${seen}`, true]);
  }
});

test("a paused handler gets a removed one's writability at once, and its messages after the pause", async () => {
  const [first, second] = [new Recorder(() => Promise.resolve()), new Recorder()];
  const channel = new EmbeddedChannel(first, second);
  const pause = second.ctx.pauseReading();
  fire(first.ctx, "1.");
  fire(channel.pipeline, "02w");
  channel.pipeline.remove(first);
  await channel.settle();
  assertEquals(second.script, ".w");
  pause[Symbol.dispose]();
  channel.runPendingTasks();
  assertEquals(second.script, ".w12.");
});

test("an upgrade takes only the messages that wait, and the other events go on", async (t) => {
  const gate = Promise.withResolvers<void>();
  const [busy, paused] = [new Recorder(() => gate.promise), new Recorder()];
  const { socket, channel } = await Puppet.open(t.group.next(), {}, busy, paused);
  const pause = paused.ctx.pauseReading();
  fire(busy.ctx, "1e");
  fire(channel.pipeline, `02w${"e".repeat(16)}3`);
  const taken = channel.pipeline.context("handler#0")!.attach({}).takeLaterInput();
  pause[Symbol.dispose]();
  assertEquals([taken, socket.isReading], [["1", "2", "3"], true]);
  await turns(1);
  assertEquals([busy.script, paused.script], ["0", "e"]);
  gate.resolve();
  await turns(1);
  assertEquals(busy.script, `0w${"e".repeat(16)}`);
});

test("an error or a user event beyond 65,536 that wait closes the channel, and is logged or released", async (t) => {
  const { channel } = await Puppet.open(t.group.next(), { channelRead: () => Promise.resolve(), exceptionCaught() {} });
  fire(channel.pipeline, `1${"e".repeat(65_536)}2.w`);
  assert(channel.isOpen);
  channel.pipeline.fireUserEventTriggered(t.alloc.buffer());
  assertInstanceOf(channel.closeCause, RangeError);
  assertMatch(t.takeLogs(), /^.*more than 65536 events.*$/);
  channel.pipeline.fireExceptionCaught(new Error("one too many"));
  assertMatch(t.takeLogs(), /^.*one too many$/);
});

test("a pause keeps nothing from its handler once the channel has failed", async (t) => {
  const probe = new Probe();
  const { socket, channel } = await Puppet.open(t.group.next(), probe);
  channel.pipeline.context(probe)!.pauseReading();
  fire(channel.pipeline, "12");
  channel.writeAndFlush(new Uint8Array(1));
  socket.failWrite();
  assertEquals((await probe.saw("inactive")).messages, ["1", "2"]);
});

test("after the peer's end, each message that is finished gives a slow handler more time", async () => {
  const channel = new EmbeddedChannel({
    channelRead: (ctx, n) => new Promise((done) => ctx.eventLoop.schedule(() => done(ctx.fireChannelRead(n)), 200_000)),
  });
  channel.writeInbound(1, 2, 3);
  channel.shutdownInput();
  for (let i = 0; i < 3; i++) {
    assert(channel.isOpen);
    channel.advanceTimeBy(200_000);
    await turns(1);
  }
  assertEquals([inbound(channel), channel.isOpen, channel.closeCause], [[1, 2, 3], false, undefined]);
});

test("the close timeout runs for the code after an initializer's loop", async () => {
  const loopEnded = Promise.withResolvers<void>();
  const channel = new EmbeddedChannel(new Probe(), async (channel) => {
    await Array.fromAsync(net.messages(channel));
    await new Promise(() => setImmediate(loopEnded.resolve));
  });
  channel.shutdownInput();
  await loopEnded.promise;
  channel.advanceTimeBy(30_000);
  assertInstanceOf(channel.closeCause, net.ClosedChannelError);
});
