// What the pipeline asks of a stage, and when: its messages, the end of input, a close, an upgrade and its removal.
import { AsyncLocalStorage } from "node:async_hooks";
import { assert, assertEquals, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { Probe } from "../../support/probe.ts";
import { test, turns } from "../../support/scope.ts";
import { inbound, Puppet } from "../../support/scripted.ts";

type Ctx = net.ChannelHandlerContext;
const { EmbeddedChannel } = net;
const failure = new RangeError("broken");
const WHOLE = { isWhole: true, failure: undefined };
const CUT_OFF = { isWhole: false, failure: undefined };
const BROKEN = { isWhole: false, failure };
const NO_PASS_ON = { passOn: undefined };
const never = () => new Promise(() => {});
const stuck = { channelRead: never };

/** Keeps the elements of each array that it reads, and passes them on singly. */
class Keeper implements net.ChannelHandler {
  readonly kept: unknown[] = [];
  readonly ends: net.InputEnd[] = [];
  readonly reasons: string[] = [];
  ctx!: Ctx;
  control!: net.StageControl;

  constructor(readonly overrides: net.ChannelStage = {}) {}

  handlerAdded(ctx: Ctx) {
    this.ctx = ctx;
    this.control = ctx.attach({
      passOn: () => ctx.fireChannelRead(this.kept.shift()) && this.kept.length > 0,
      takeInput: (reason) => this.reasons.push(reason) ? this.kept.splice(0) : [],
      inputEnded: (end) => void this.ends.push(end),
      ...this.overrides,
    });
  }

  channelRead(_ctx: Ctx, message: unknown) {
    this.kept.push(...[message].flat());
    if (this.kept.length > 0 && !("passOn" in this.overrides)) this.control.deliver();
  }
}

/** Runs the channel's tasks, and takes the events that have reached the probe since its channel became active. */
function news(channel: net.EmbeddedChannel, probe: Probe) {
  channel.runPendingTasks();
  return probe.events.splice(0).filter((event) => !["added", "registered", "active"].includes(event));
}

/** A channel with `AUTO_READ` off, and a count of the reads that pass its handlers. */
function onDemand(...handlers: net.ChannelHandler[]) {
  const reads = { count: 0 };
  const channel = new EmbeddedChannel(...handlers);
  channel.config.autoRead = false;
  channel.pipeline.addFirst({ read: () => reads.count++ });
  return { channel, reads };
}

test("without AUTO_READ a stage gives one message for each read or arrival, and asks for more only when empty", () => {
  const keeper = new Keeper();
  const { channel, reads } = onDemand();
  const fill = () => channel.pipeline.addLast(keeper) && keeper.channelRead(keeper.ctx, [1, 2, 3]);
  const [read, arrive] = [() => channel.read(), () => channel.writeInbound([])];
  const seen = [fill, read, arrive, read, read, arrive].map((step) => {
    step();
    channel.runPendingTasks();
    return [inbound(channel), reads.count];
  });
  assertEquals(seen, [[[], 0], [[1], 0], [[2], 0], [[3], 0], [[], 1], [[], 2]]);
});

test("a handler that reads again from channelRead gets the stage's messages before the socket is asked", () => {
  const { channel, reads } = onDemand(new Keeper(), { channelRead: (ctx) => ctx.fireChannelRead(reads.count).read() });
  channel.writeInbound([1, 2, 3]);
  assertEquals([inbound(channel), reads.count], [[0, 0, 0], 1]);
});

test("a stage that has nothing for a read after all asks the socket again", () => {
  const keeper = new Keeper({ passOn: () => false });
  const { channel, reads } = onDemand(keeper);
  channel.read();
  keeper.control.deliver();
  assertEquals(reads.count, 2);
});

test("a removed stage passes on a read that it had not answered, and no other", () => {
  for (const [overrides, isAsked, count] of [[{}, true, 2], [{}, false, 0], [NO_PASS_ON, true, 1]] as const) {
    const { channel, reads } = onDemand(new Keeper(overrides));
    if (isAsked) channel.read();
    channel.pipeline.remove(Keeper);
    assertEquals(reads.count, count);
  }
});

test("a stage keeps its messages while a later stage has some, or while their handler is busy", () => {
  const [first, second] = [new Keeper(), new Keeper()];
  const channel = new EmbeddedChannel(first, second, { flush: (ctx) => ctx.flush() }, stuck);
  channel.writeInbound([[1, 2, 3], [4]], [[5]]);
  assertEquals([first.kept, second.kept], [[[4]], [2, 3]]);
});

test("a full stage gets messages only if it has no passOn, and its removal passes them on", () => {
  for (const [overrides, kept] of [[NO_PASS_ON, [1]], [{}, []]] as const) {
    const keeper = new Keeper(overrides);
    const channel = new EmbeddedChannel(keeper);
    keeper.control.isFull = true;
    channel.writeInbound(1);
    assertEquals([keeper.kept, inbound(channel)], [[...kept], []]);
    channel.pipeline.remove(keeper);
    assertEquals(inbound(channel), [1]);
  }
});

test("an event that a stage's message causes waits until the stage has finished", () => {
  const [keeper, probe] = [new Keeper(), new Probe()];
  const channel = new EmbeddedChannel(keeper, {
    channelRead: (ctx, n) => ctx.pipeline.fireUserEventTriggered(new Date()) && ctx.fireChannelRead(n),
  }, probe);
  keeper.channelRead(keeper.ctx, [1, 2]);
  assertEquals(news(channel, probe), ["read", "read", "readComplete", "Date", "Date"]);
});

test("a stage that is removed by its own message passes on the rest, and the batch ends once", () => {
  for (const isFromRead of [true, false]) {
    const [keeper, probe] = [new Keeper(), new Probe()];
    const channel = new EmbeddedChannel(keeper, {
      channelRead: (ctx, n) => ctx.fireChannelRead(n) && n === 1 && ctx.pipeline.remove(keeper),
    }, probe);
    if (isFromRead) channel.writeInbound([1, 2]);
    else keeper.channelRead(keeper.ctx, [1, 2]);
    assertEquals([news(channel, probe), keeper.reasons], [["read", "read", "readComplete"], ["removal"]]);
  }
});

test("a stage's messages have the stores of the read that brought them, or else the channel's", () => {
  const [storage, keeper] = [new AsyncLocalStorage<string>(), new Keeper()];
  const enter: net.ChannelHandler = { channelRead: (ctx, it) => storage.run("read", () => ctx.fireChannelRead(it)) };
  const look: net.ChannelHandler = { channelRead: (ctx) => ctx.fireChannelRead(storage.getStore()) };
  const channel = storage.run("channel", () => new EmbeddedChannel(enter, keeper, look));
  storage.run("outside", () => keeper.channelRead(keeper.ctx, 1));
  channel.writeInbound(2);
  const pause = keeper.ctx.pauseReading();
  channel.writeInbound(3);
  pause[Symbol.dispose]();
  channel.runPendingTasks();
  assertEquals(inbound(channel), ["channel", "read", "read"]);
});

test("the read timeout waits for a stage that is working or full, but not once it is removed", () => {
  for (const state of [{ activity: "working" }, { isFull: true }]) {
    const keeper = new Keeper();
    const channel = new EmbeddedChannel(new net.ReadTimeoutHandler(1000), keeper);
    Object.assign(keeper.control, state);
    channel.writeInbound(1);
    channel.advanceTimeBy(5000);
    channel.pipeline.remove(keeper);
    Object.assign(keeper.control, state);
    assertThrows(() => channel.advanceTimeBy(1000), net.ReadTimeoutError);
  }
});

test("the control of a removed stage takes no input, but can still end it", () => {
  const [removed, later, probe] = [new Keeper(), new Keeper(NO_PASS_ON), new Probe()];
  const channel = new EmbeddedChannel(removed, later, probe);
  channel.writeInbound(1);
  channel.pipeline.remove(removed);
  assertEquals([removed.control.takeLaterInput(), later.kept], [[], [1]]);
  removed.control.endInput(failure);
  channel.runPendingTasks();
  assertEquals([later.ends, probe.errors, channel.closeCause], [[BROKEN], [failure], failure]);
});

test("what a stage still keeps when its channel ends is released, and what takeInput throws is reported", (t) => {
  const keeper = new Keeper({ passOn: () => false });
  const channel = new EmbeddedChannel(keeper);
  channel.writeInbound(t.alloc.buffer());
  assertEquals([channel.finish(), keeper.reasons], [false, ["close"]]);
  const failing = new EmbeddedChannel(new Keeper({ takeInput: () => JSON.parse("?") }));
  failing.pipeline.remove(Keeper);
  assertThrows(() => failing.runPendingTasks(), SyntaxError);
});

test("a failure is never taken for a whole end, whether it is the stage's or the channel's", () => {
  for (const own of [failure, undefined]) {
    const first: Keeper = new Keeper({ inputEnded: () => first.control.endInput(own) });
    const [second, probe] = [new Keeper(), new Probe()];
    const channel = new EmbeddedChannel(first, second, probe);
    if (own) channel.shutdownInput();
    else channel.abort(failure);
    channel.runPendingTasks();
    assertEquals([second.ends, probe.errors], [[BROKEN], [failure]]);
  }
});

test("a failure from endInput is reported once, whatever else ends the input", () => {
  for (const sequel of [(it: Keeper) => it.control.endInput(), (it: Keeper) => it.ctx.channel.abort(failure)]) {
    const [keeper, next, probe] = [new Keeper(), new Keeper(), new Probe()];
    const channel = new EmbeddedChannel(keeper, next, probe);
    next.control.isFull = true;
    channel.writeInbound(1);
    keeper.control.endInput();
    keeper.control.endInput(failure);
    sequel(keeper);
    next.control.isFull = false;
    channel.runPendingTasks();
    assertEquals([probe.errors, channel.closeCause, channel.isOpen], [[failure], failure, false]);
  }
});

test("a failure overrides a pause and AUTO_READ, and follows the stage's messages", () => {
  const [keeper, probe] = [new Keeper(), new Probe()];
  const { channel } = onDemand(keeper, probe);
  keeper.ctx.pauseReading();
  channel.writeInbound([1, 2]);
  news(channel, probe);
  keeper.control.endInput(failure);
  assertEquals(news(channel, probe).slice(0, 5), ["read", "read", "readComplete", "error", "inactive"]);
});

test("a stage's own end waits for a read like a message, with no close timeout, and other events pass it", () => {
  const [keeper, probe] = [new Keeper(), new Probe()];
  const { channel } = onDemand(keeper, probe);
  keeper.control.endInput();
  channel.pipeline.fireUserEventTriggered(new Date());
  channel.advanceTimeBy(1_000_000);
  assertEquals([news(channel, probe), channel.isOpen], [["Date"], true]);
  channel.read();
  channel.runPendingTasks();
  assertEquals([channel.isOpen, channel.closeCause], [false, undefined]);
});

test("the peer's end needs no read, and waits for a pause only at a stage that passes messages on", () => {
  const waits = (keeper: Keeper, isPaused: boolean) => {
    const { channel } = onDemand(keeper);
    if (isPaused) keeper.ctx.pauseReading();
    channel.shutdownInput();
    return channel.isOpen;
  };
  assert(waits(new Keeper(), true) && !waits(new Keeper(), false) && !waits(new Keeper(NO_PASS_ON), true));
});

test("the close timeout runs while a stage's failure waits in it, or its end at a later stage", () => {
  for (const own of [failure, undefined]) {
    const [keeper, next] = [new Keeper(), new Keeper({ inputEnded: never })];
    const channel = new EmbeddedChannel(keeper, next, new Probe());
    next.control.isFull = true;
    if (own) channel.writeInbound(1);
    keeper.control.endInput(own);
    channel.advanceTimeBy(29_999);
    assert(channel.isOpen);
    channel.advanceTimeBy(1);
    assertEquals([channel.isOpen, channel.closeCause === failure], [false, own === failure]);
  }
});

test("a stage that delays the end of input does not delay the end of a channel that is closed", () => {
  const [later, probe] = [new Keeper(), new Probe()];
  const channel = new EmbeddedChannel(new Keeper({ inputEnded: never }), later, probe);
  channel.shutdownInput();
  assertEquals(later.ends, []);
  channel.close();
  assertEquals([news(channel, probe), later.ends], [["inactive", "unregistered", "removed"], [CUT_OFF]]);
});

test("a channel that closes by itself has its last events wait for a stage's messages, not for a pause", async () => {
  const [keeper, probe] = [new Keeper(), new Probe()];
  const channel = new EmbeddedChannel(keeper, { channelRead: (ctx, n) => turns(1).then(() => ctx.fireChannelRead(n)) });
  channel.pipeline.addLast(probe);
  keeper.ctx.pauseReading();
  channel.writeInbound([1, 2, 3]);
  channel.finish();
  assertEquals((await probe.saw("inactive")).messages, [1, 2, 3]);
});

test("a shutdown waits for the promise from inputEnded, and then releases what a paused stage keeps", async (t) => {
  const gate = Promise.withResolvers<void>();
  const [slow, paused, probe] = [new Keeper({ inputEnded: () => gate.promise }), new Keeper(), new Probe()];
  const { channel } = await Puppet.open(t.group.next(), slow, paused, probe);
  paused.ctx.pauseReading();
  paused.channelRead(paused.ctx, t.alloc.buffer());
  const shutdown = t.group.shutdownGracefully({ timeout: 60_000 });
  await turns();
  assertEquals([channel.isOpen, paused.reasons], [true, []]);
  gate.resolve();
  await shutdown;
  assertEquals([paused.reasons[0], paused.ends, probe.messages], ["close", [CUT_OFF], []]);
});

test("a stage that begins a handshake gets the input that a pause kept from it", () => {
  const shaking = new Keeper(NO_PASS_ON);
  const channel = new EmbeddedChannel(new Keeper(), shaking);
  shaking.ctx.pauseReading();
  channel.writeInbound([1, 2]);
  assertEquals(shaking.kept, []);
  shaking.control.activity = "handshaking";
  channel.runPendingTasks();
  assertEquals(shaking.kept, [1, 2]);
});

test("a full closing handshake makes earlier stages wait, and its end drops their input", () => {
  const [first, shaking] = [new Keeper(), new Keeper(NO_PASS_ON)];
  const channel = new EmbeddedChannel({ close() {} }, first, shaking);
  Object.assign(shaking.control, { activity: "handshaking", isFull: true });
  channel.close();
  channel.writeInbound([1, 2]);
  assertEquals([first.kept, shaking.control.isInputDropped], [[1, 2], true]);
  shaking.control.activity = "idle";
  channel.runPendingTasks();
  assertEquals([first.kept, first.reasons, shaking.kept], [[], ["close"], []]);
});

test("the peer's end is whole for a handshake, and for other stages unless a close has begun", () => {
  for (const isClosing of [false, true]) {
    const [shaking, idle] = [new Keeper(NO_PASS_ON), new Keeper()];
    const channel = new EmbeddedChannel({ close() {} }, shaking, idle);
    shaking.control.activity = "handshaking";
    if (isClosing) channel.close();
    channel.shutdownInput();
    assertEquals([shaking.ends, idle.ends], [[WHOLE], [isClosing ? CUT_OFF : WHOLE]]);
  }
});

test("a shutdown tells a handshaking stage once of the close, and at last of the end of input", async (t) => {
  let calls = 0;
  const keeper = new Keeper({ closeBegan: () => calls++ });
  await Puppet.open(t.group.next(), keeper);
  keeper.control.activity = "handshaking";
  await t.group.shutdownGracefully();
  assertEquals([calls, keeper.ends], [1, [CUT_OFF]]);
});

test("settle() waits for an initializer until its handshake needs input, and for any channelRead", async () => {
  const [keeper, steps] = [new Keeper(), [] as string[]];
  const channel = new EmbeddedChannel(async (channel) => {
    channel.pipeline.addLast({ write() {} }, keeper, { channelRead: () => turns().then(() => steps.push("read")) });
    keeper.control.activity = "handshaking";
    await turns();
    steps.push("greeting");
    await channel.writeAndFlush("hello");
  });
  await channel.settle();
  assertEquals(steps, ["greeting"]);
  channel.writeInbound(1);
  await channel.settle();
  assertEquals(steps, ["greeting", "read"]);
});

test("an upgrade takes a stage's input, so that the socket is read and what waited behind it goes on", async (t) => {
  const [upgrader, keeper, next, probe] = [new Keeper(), new Keeper(), new Keeper(), new Probe()];
  const { socket, channel } = await Puppet.open(t.group.next(), upgrader, keeper, next, probe);
  next.control.isFull = true;
  upgrader.ctx.fireChannelRead([1, 2]).fireChannelRead(3).fireUserEventTriggered("behind");
  assertEquals([socket.isReading, probe.userEvents], [false, []]);
  assertEquals([upgrader.control.takeLaterInput(), keeper.reasons, socket.isReading], [[1, 2, 3], ["upgrade"], true]);
  await probe.saw("String");

  upgrader.ctx.fireChannelRead(4);
  upgrader.control.endInput();
  assertEquals(upgrader.control.takeLaterInput(), [4]);
  await channel.closeFuture;
  assertEquals(probe.messages, []);
});

test("an upgrade also gets the message that an async handler has in hand, unless it is the last busy one", async () => {
  const asking: net.ChannelHandler = { channelRead: (ctx) => ctx.pipeline.get(Keeper)!.control.takeLaterInput() };
  const idle = new Keeper();
  for (const consumer of [asking, stuck, new Keeper(NO_PASS_ON), idle]) {
    const upgrader = new Keeper(NO_PASS_ON);
    const slow: net.ChannelHandler = { channelRead: async (ctx, it) => ctx.fireChannelRead(await it) };
    const ctx = new EmbeddedChannel(upgrader, slow, consumer).pipeline.context(slow)!;
    upgrader.ctx.fireChannelRead("in hand");
    ctx.pauseReading();
    ctx.fireChannelRead("upgrade");
    upgrader.control.takeLaterInput();
    await turns(1);
    upgrader.control.takeLaterInput();
    ctx.fireChannelRead("later");
    assertEquals(upgrader.kept, consumer === idle ? [] : ["in hand"]);
  }
});
