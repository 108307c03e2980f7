// Which handlers a pipeline takes, where it puts them, and which way events and operations go through them.
import { assert, assertEquals, assertStrictEquals, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { utf8 } from "../../support/bytes.ts";
import { Probe } from "../../support/probe.ts";
import { Random } from "../../support/random.ts";
import { test, turns } from "../../support/scope.ts";
import { inbound, lines, outbound } from "../../support/scripted.ts";

type Ctx = net.ChannelHandlerContext;
const { EmbeddedChannel } = net;
const HERE = new net.InetSocketAddress("127.0.0.1", 1);
const THERE = new net.InetSocketAddress("127.0.0.1", 2);

/** Adds its mark to the list that passes it, in either direction. */
const marking = (mark: string): net.ChannelHandler<string[], string[]> => ({
  channelRead: (ctx, marks) => ctx.fireChannelRead([...marks, mark]),
  write: (ctx, marks, promise) => ctx.write([...marks, mark], promise),
});

/** A handler that has one method, and notes its arguments. */
const noting = (method: string, calls: unknown[]) => ({ [method]: (_ctx: Ctx, ...it: unknown[]) => calls.push(it) });

test("after any series of edits, messages pass the handlers in the order of their names", () => {
  const random = new Random(1);
  const channel = new EmbeddedChannel();
  const { pipeline } = channel;
  const names: string[] = [];
  for (let step = 0; step < 300; step++) {
    const name = `${step}`;
    const at = random.below(names.length);
    const edits = [
      () => pipeline.addFirst(name, marking(name)) && names.unshift(name),
      () => pipeline.addLast(name, marking(name)) && names.push(name),
      () => pipeline.addBefore(names[at], name, marking(name)) && names.splice(at, 0, name),
      () => pipeline.addAfter(names[at], name, marking(name)) && names.splice(at + 1, 0, name),
      () => pipeline.replace(names[at], name, marking(name)) && names.splice(at, 1, name),
      () => pipeline.remove(names[at]) && names.splice(at, 1),
    ];
    edits[names.length > 5 ? 5 : random.below(names.length === 0 ? 2 : 6)]();
    channel.writeInbound([]);
    channel.writeOutbound([]);
    assertEquals([pipeline.names, inbound(channel), outbound(channel)], [names, [names], [names.toReversed()]]);
  }
});

test("a handler is named after its class, with the lowest number that is free", () => {
  class Codec {}
  const { pipeline } = new EmbeddedChannel(new Codec(), new Codec(), new Codec(), Object.create(null), new class {}());
  pipeline.remove("Codec#1");
  pipeline.addLast(new Codec(), new Codec());
  assertEquals(pipeline.names, ["Codec#0", "Codec#2", "handler#0", "handler#1", "Codec#1", "Codec#3"]);
});

test("a class selects its first instance, and remove and replace return the old handler", () => {
  class Base {}
  class Derived extends Base {}
  const [first, second] = [new Derived(), new Base()];
  const { pipeline } = new EmbeddedChannel(first, second);
  assertEquals([pipeline.context((() => {}) as never), pipeline.get("head")], [undefined, undefined]);
  assertEquals([...pipeline], [["Derived#0", first], ["Base#0", second]]);
  assertStrictEquals(pipeline.remove(Base), first);
  assertStrictEquals(pipeline.replace(Base), second);
  assertEquals(pipeline.names, []);
});

test("what cannot be a handler is refused, and a name goes with exactly one that is", () => {
  const { pipeline } = new EmbeddedChannel({}, {});
  for (const given of [null, 7, Promise.resolve({}), new URL("file:///handler.ts")]) {
    assertThrows(() => pipeline.addFirst({}, given as never), TypeError, "expected an object or a function");
  }
  assertThrows(() => pipeline.addLast("name" as never), TypeError, "expected one handler");
  assertThrows(() => pipeline.addLast("name" as never, {}, {}), TypeError, "expected one handler");
  assertThrows(() => pipeline.replace("handler#0", "handler#1", {}), Error, "already has");
  assertEquals(pipeline.names, ["handler#0", "handler#1"]);
});

test("a classic function is an initializer, and an array with a method is a handler", () => {
  class Collector extends Array {
    channelRead = (_ctx: Ctx, message: unknown) => this.push(message);
  }
  const collector = new Collector();
  new EmbeddedChannel(function (channel) {
    channel.pipeline.addLast(collector);
  }).writeInbound("a");
  assertEquals([...collector], ["a"]);
});

test("plain objects may be used again and instances may not, unless sharable says otherwise", () => {
  class Stateless {
    sharable = true;
  }
  for (const handler of [{}, Object.create(null), new Stateless()]) new EmbeddedChannel(handler, handler);
  for (const handler of [{ sharable: false }, new Probe()]) {
    new EmbeddedChannel(handler).pipeline.remove(handler);
    assertThrows(() => new EmbeddedChannel(handler), TypeError, "Cannot share");
  }
});

test("a handler hears nothing from a channel that was never registered", async () => {
  const [removed, left, late] = [new Probe(), new Probe(), new Probe()];
  const channel = new net.DenoSocketChannel();
  channel.pipeline.addLast(removed, left).remove(removed);
  await channel.close();
  channel.pipeline.addLast(late);
  await turns(1);
  assertEquals([removed.events, left.events, late.events], [[], [], []]);
});

test("a close removes each handler once, from the tail, also one that another has just removed", () => {
  const removed: string[] = [];
  const handlerRemoved = (ctx: Ctx) => removed.push(ctx.name);
  const channel = new EmbeddedChannel();
  channel.pipeline.addLast("a", { handlerRemoved }).addLast("b", { handlerRemoved }).addLast("c", { handlerRemoved });
  channel.pipeline.addLast({ handlerRemoved: (ctx) => ctx.pipeline.remove("b") });
  channel.finish();
  assertEquals([removed, channel.pipeline.names], [["b", "c", "a"], []]);
});

test("what a replaced handler sends passes through all the handlers that took its place", () => {
  const channel = new EmbeddedChannel(marking("first"), {}, marking("last"));
  const old = channel.pipeline.context("handler#1")!;
  channel.pipeline.replace(old.name, marking("a"), marking("b"));
  old.fireChannelRead([]).writeAndFlush([]);
  assertEquals([inbound(channel), outbound(channel)], [[["a", "b", "last"]], [["b", "a", "first"]]]);
});

test("the end of input goes on if the stage that it waited for is removed", async () => {
  const gate = Promise.withResolvers<void>();
  const busy: net.ChannelHandler = { handlerAdded: (ctx) => ctx.attach({}), channelRead: () => gate.promise };
  const channel = new EmbeddedChannel(busy);
  channel.writeInbound("a");
  channel.shutdownInput();
  channel.pipeline.remove(busy);
  assert(channel.isOpen);
  gate.resolve();
  await channel.settle();
  assert(!channel.isOpen);
});

test("each method of an adapter passes on the same event with the same arguments", async (t) => {
  const channel = await new net.Bootstrap().group(t.group).channel(net.DenoDatagramChannel).handler({}).register();
  const promise = channel.newPromise();
  const inward = {
    channelRegistered: [],
    channelUnregistered: [],
    channelActive: [],
    channelInactive: [],
    channelRead: ["message"],
    channelReadComplete: [],
    channelWritabilityChanged: [],
    userEventTriggered: ["event"],
    exceptionCaught: ["error"],
  };
  const outward = {
    bind: [HERE, promise],
    connect: [THERE, HERE, promise],
    disconnect: [promise],
    deregister: [promise],
    read: [],
    write: ["message", promise],
    flush: [],
  };
  const sides = [
    [new net.ChannelInboundHandlerAdapter(), inward, "addLast"],
    [new net.ChannelOutboundHandlerAdapter(), outward, "addFirst"],
  ] as const;
  for (const [adapter, methods, add] of sides) {
    const ctx = channel.pipeline.addLast(adapter).context(adapter);
    for (const [method, given] of Object.entries(methods)) {
      const calls: unknown[][] = [];
      const next = noting(method, calls);
      channel.pipeline[add](next);
      Reflect.get(adapter, method)(ctx, ...given);
      channel.pipeline.remove(next);
      assertEquals(calls.length, 1, method);
      given.forEach((it, i) => assertStrictEquals(calls[0][i], it, method));
    }
  }
});

test("SimpleChannelInboundHandler releases after a failure too, and never with autoRelease off", async () => {
  const outcomes = [() => JSON.parse("?"), () => Promise.reject(new Error()), () => Promise.resolve()];
  for (const autoRelease of [true, false]) {
    for (const outcome of outcomes) {
      class Reader extends net.SimpleChannelInboundHandler {
        channelRead0 = outcome;
      }
      const buf = net.Unpooled.copiedBuffer("x");
      const channel = new EmbeddedChannel(new Reader({ autoRelease }), new Probe());
      channel.writeInbound(buf);
      await channel.settle();
      assertEquals(buf.refCnt, autoRelease ? 0 : 1);
    }
  }
});

test("handlers see the disconnect of a stream as a close", () => {
  const closes: unknown[] = [];
  const channel = new EmbeddedChannel(noting("close", closes));
  channel.disconnect();
  assertEquals([closes.length, channel.isOpen], [1, false]);
});

test("an operation takes only a promise of its own channel, and a task must be a function", () => {
  const channel = new EmbeddedChannel({});
  for (const promise of [new EmbeddedChannel().newPromise(), channel.closeFuture as never]) {
    assertThrows(() => channel.close(promise), TypeError, "newPromise");
  }
  assertThrows(() => channel.pipeline.context("handler#0")!.execute("task" as never), TypeError, "a function");
  assert(channel.isOpen);
});

test("a context runs a task later, even once its loop has terminated", async (t) => {
  const ctx = (await t.client({}).register()).pipeline.context("handler#0")!;
  await t.group.shutdownGracefully();
  const order: string[] = [];
  ctx.execute(() => order.push("task"));
  order.push("caller");
  await turns(1);
  assertEquals(order, ["caller", "task"]);
});

test("a write whose promise is already done is released and not sent", (t) => {
  const channel = new EmbeddedChannel();
  channel.writeAndFlush(t.alloc.buffer().writeByte(1), channel.newPromise().setSuccess());
  assertEquals(outbound(channel), []);
});

test("awaiting a write flushes it only if nobody has", async () => {
  for (const method of ["write", "writeAndFlush"] as const) {
    const flushes: unknown[] = [];
    const slow: net.ChannelHandler = { write: (ctx, _message, promise) => ctx.execute(() => promise.setSuccess()) };
    await new EmbeddedChannel(slow, noting("flush", flushes))[method]("a").sync();
    assertEquals(flushes.length, 1);
  }
});

test("a write method that is async only at times is flushed again and waited for then", async () => {
  const channel = new EmbeddedChannel({
    write: (ctx, it, promise) =>
      it === "slow" ? turns(1).then(() => void ctx.write(it, promise)) : ctx.write(it, promise),
  });
  channel.write("a");
  channel.write("b");
  assertEquals(outbound(channel), []);
  await channel.writeAndFlush("slow");
  channel.write("slow");
  await channel.close();
  assertEquals(outbound(channel), ["a", "b", "slow", "slow"]);
});

test("the message that a handler closes on still goes on, past handlers that do not read", () => {
  const channel = new EmbeddedChannel({
    channelRead(ctx, message) {
      if (message === "last") ctx.close();
      ctx.fireChannelRead(message).fireChannelRead("extra");
    },
  }, { channelReadComplete() {} });
  channel.pipeline.context("handler#1")!.pauseReading()[Symbol.dispose]();
  channel.writeInbound("first");
  channel.writeInbound("last", "too late");
  assertEquals(inbound(channel), ["first", "extra", "last"]);
});

test("a handshaking stage keeps the messages that wait for it at a close", async () => {
  const seen: unknown[] = [];
  const channel = new EmbeddedChannel({
    handlerAdded: (ctx) => ctx.attach({}).activity = "handshaking",
    channelRead: (_ctx, message) => Promise.resolve(seen.push(message)),
    close() {},
  });
  channel.writeInbound("a", "b");
  channel.close();
  await channel.settle();
  assertEquals(seen, ["a", "b"]);
});

test("with AUTO_READ off, a decoder gives one message for each read or input, and reads only when it has none", () => {
  const reads: unknown[] = [];
  const channel = new EmbeddedChannel(noting("read", reads), ...lines());
  channel.writeInbound(utf8("a\n"));
  channel.config.autoRead = false;
  reads.length = 0;
  channel.writeInbound(utf8("b\nc\nd\n"));
  channel.pipeline.fireUserEventTriggered("no request");
  channel.runPendingTasks();
  assertEquals(inbound(channel), ["a", "b"]);
  channel.read().runPendingTasks();
  assertEquals([inbound(channel), reads.length], [["c"], 0]);
});

test("with AUTO_READ off, an async stage that has passed nothing on asks again at the end of the batch", async () => {
  const reads: unknown[] = [];
  const channel = new EmbeddedChannel(noting("read", reads), {
    handlerAdded: (ctx) => ctx.attach({ passOn: () => false }),
    channelRead: () => Promise.resolve(),
  });
  channel.config.autoRead = false;
  reads.length = 0;
  channel.writeInbound("half");
  await channel.settle();
  assertEquals(reads.length, 1);
});

test("an addition with something that is no handler changes nothing", () => {
  const { pipeline } = new EmbeddedChannel();
  const probe = new Probe();
  assertThrows(() => pipeline.addFirst(probe, undefined as never), TypeError);
  assertThrows(() => pipeline.addLast(probe, undefined as never), TypeError);
  assertEquals(pipeline.addLast(probe).names, ["Probe#0"]);
});
