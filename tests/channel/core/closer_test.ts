// The closes that the library begins, and what is under way when a channel closes.
import { assert, assertEquals, assertInstanceOf, assertRejects } from "@std/assert";
import * as net from "@sluice/net";
import { readAll, utf8 } from "../../support/bytes.ts";
import { Probe } from "../../support/probe.ts";
import { test, turns } from "../../support/scope.ts";
import { inbound, lines, outbound, Puppet } from "../../support/scripted.ts";

const { EmbeddedChannel, ChannelOption: O } = net;
const contextOf = (channel: net.Channel, index: number) => channel.pipeline.context(channel.pipeline.names[index])!;
const fatal = () => Object.assign(new Error("fatal"), { isFatal: true });

test("a stage's failure lets a busy handler answer, and the close timeout bounds that even with half-closure", async () => {
  const gate = Promise.withResolvers<void>();
  const busy = new EmbeddedChannel({}, {
    channelRead: (ctx) => gate.promise.then(() => void ctx.writeAndFlush("answer")),
    exceptionCaught() {},
  });
  const stuck = new EmbeddedChannel({}, { exceptionCaught() {} }, {});
  stuck.config.allowHalfClosure = true;
  contextOf(stuck, 2).attach({ inputEnded: () => new Promise(() => {}) });
  busy.writeInbound("request");
  for (const channel of [busy, stuck]) contextOf(channel, 0).attach({}).endInput(new RangeError("bad"));
  gate.resolve();
  await busy.closeFuture;
  assertEquals(outbound(busy), ["answer"]);
  stuck.advanceTimeBy(30_000);
  assert(!stuck.isOpen);
  stuck.abort();
});

test("a stage's failure waits for an initializer, unless nothing more can be written", async () => {
  for (const isShut of [false, true]) {
    const gate = Promise.withResolvers<void>();
    const channel = new EmbeddedChannel({}, { exceptionCaught() {} }, async (channel) => {
      await net.messages(channel).receive().catch(() => gate.promise);
    });
    await channel.settle();
    if (isShut) channel.shutdownOutput();
    contextOf(channel, 0).attach({}).endInput(new RangeError("bad"));
    await turns(1);
    assertEquals(channel.isOpen, !isShut);
    gate.resolve();
    await channel.closeFuture;
  }
});

test("fatal errors close once, and tell the stages first", async (t) => {
  const calls: string[] = [];
  const { channel } = await Puppet.open(t.group.next(), {
    handlerAdded: (ctx) => ctx.attach({ closeBegan: () => calls.push("closeBegan") }),
    close: () => calls.push("close"),
  });
  channel.pipeline.fireExceptionCaught(fatal()).fireExceptionCaught(fatal());
  assertEquals([calls, t.logs.splice(0).length], [["closeBegan", "close"], 2]);
  channel.abort();
});

test("a close past the handlers, and a disconnect of a stream, drop the input too", () => {
  const closes = [
    ({ unsafe }: net.Channel, promise: net.ChannelPromise) => unsafe.close(promise),
    ({ unsafe }: net.Channel, promise: net.ChannelPromise) => unsafe.disconnect(promise),
  ];
  for (const close of closes) {
    const channel = new EmbeddedChannel(...lines(), {
      channelRead: (ctx, line) => line === "QUIT" ? close(ctx.channel, ctx.newPromise()) : ctx.fireChannelRead(line),
    });
    channel.writeInbound(utf8("a\nQUIT\nb\n"));
    assertEquals([inbound(channel), channel.closeFuture.isDone], [["a"], true]);
  }
});

test("a longer close timeout replaces the one that is running, and a new one starts no clock", () => {
  const [closing, open] = [new EmbeddedChannel({ close() {} }), new EmbeddedChannel()];
  closing.close();
  open.shutdownOutput();
  for (const channel of [closing, open]) {
    channel.config.setOption(O.CLOSE_TIMEOUT_MILLIS, 100_000);
    channel.advanceTimeBy(99_000);
    assert(!channel.closeFuture.isDone);
    channel.advanceTimeBy(2000);
  }
  assertEquals([closing.closeFuture.isDone, open.isOpen], [true, true]);
});

test("a channel that is deregistered while it registers gets no events that it should not have", async (t) => {
  const probe = new Probe();
  const channel = new net.DenoSocketChannel();
  channel.pipeline.addLast(probe);
  const registered = t.group.next().register(channel);
  await Promise.all([registered, channel.deregister(), channel.deregister()]);
  await channel.close();
  assertEquals(probe.events, ["added", "registered", "unregistered", "removed"]);
});

test("a close gives the messages that waited for an initializer's handlers up", async (t) => {
  const gate = Promise.withResolvers<void>();
  const probe = new Probe();
  const { socket, channel } = await Puppet.open(t.group.next(), async ({ pipeline }) => {
    pipeline.addLast({
      handlerAdded: (ctx) => ctx.attach({}).activity = "waiting",
      handlerRemoved: probe.handlerRemoved,
    });
    await gate.promise;
  });
  channel.config.allocator = t.alloc;
  await turns(1);
  socket.receive("early");
  channel.close();
  await probe.saw("removed");
  assertEquals(t.alloc.metrics.activeBuffers, 0);
  gate.resolve();
});

test("a stage learns of a close that did not come from the peer", () => {
  const ends: net.InputEnd[] = [];
  const channel = new EmbeddedChannel({
    handlerAdded: (ctx) => ctx.attach({ inputEnded: (end) => void ends.push(end) }),
  });
  channel.close();
  channel.runPendingTasks();
  assertEquals(ends, [{ isWhole: false, failure: undefined }]);
});

test("a higher MAX_CONNECTIONS lets a waiting peer in", async (t) => {
  const listener = await t.server({ channelActive: (ctx) => ctx.writeAndFlush(utf8("hi")).channel.shutdownOutput() })
    .option(O.MAX_CONNECTIONS, 1).bind(t.freeAddress());
  const [first, second] = [await t.dial(listener.localAddress), await t.dial(listener.localAddress)];
  await readAll(first);
  listener.config.setOption(O.MAX_CONNECTIONS, 2);
  assertEquals(await readAll(second), utf8("hi"));
});

test("a socket that calls readable() unasked, or from inside a read, is not read", async (t) => {
  const log: string[] = [];
  let events!: net.SocketEvents;
  const socket = new Puppet();
  socket.start = (given) => Puppet.prototype.start.call(socket, events = given);
  const channel = new net.Channel({ name: "Eager", kind: "stream", supports: () => false }, { socket });
  channel.pipeline.addLast(new net.StringDecoder({ framed: true }), {
    channelRead(_ctx, text) {
      events.readable();
      log.push(`${text}`);
    },
  });
  await t.group.next().register(channel);
  socket.receive("a", "b");
  await turns();
  channel.config.autoRead = false;
  socket.receive("c");
  events.readable();
  assertEquals(log, ["a", "b"]);
  channel.abort();
});

test("a failed write ends a pause, so that a decoder's input is delivered before the socket is given up", async (t) => {
  const probe = new Probe();
  const { socket, channel } = await Puppet.open(new EmbeddedChannel().eventLoop, ...lines(), {
    channelRead: (ctx, line) => ctx.pauseReading() && ctx.fireChannelRead(line),
  }, probe);
  channel.config.allocator = t.alloc;
  channel.writeAndFlush(utf8("x")).addListener(() => {});
  socket.receive("a\nb\n");
  socket.failWrite();
  await turns();
  assertEquals([probe.messages, socket.isClosed], [["a", "b"], false]);
  channel.abort();
});

test("an async write that waits for room during a close is woken, and no handler hears of it", async (t) => {
  const probe = new Probe();
  const { socket, channel } = await Puppet.open(t.group.next(), {
    async write(ctx, message, promise) {
      await channel.whenWritable();
      ctx.writeAndFlush(message, promise);
    },
  }, probe);
  channel.write(new Uint8Array(100_000));
  await probe.saw("writable false");
  const last = channel.write(utf8("last"));
  channel.close();
  await turns();
  socket.take();
  await turns();
  socket.take();
  assertEquals([last.isSuccess, probe.events.includes("writable true")], [true, false]);
  channel.abort();
});

test("a shutdownOutput() that is refused during a close does not open the output again", async () => {
  let refuse!: () => unknown;
  const channel = new EmbeddedChannel({
    shutdownOutput: (_ctx, promise) => refuse = () => promise.setFailure(new RangeError("no")),
    close() {},
  });
  const shutdown = channel.shutdownOutput().sync();
  channel.close();
  refuse();
  await assertRejects(() => shutdown, RangeError);
  assertInstanceOf(channel.write("late").cause, net.ClosedChannelError);
  channel.abort();
});

test("a shutdownOutput() that a handler keeps fails when the channel closes", async () => {
  const channel = new EmbeddedChannel({ shutdownOutput() {} });
  const shutdown = channel.shutdownOutput();
  channel.abort();
  await assertRejects(() => shutdown.sync(), net.ClosedChannelError);
});

test("a close method that fails after passing the close on is reported, and closes nothing twice", () => {
  let closes = 0;
  const probe = new Probe();
  const channel = new EmbeddedChannel({ close: () => closes++ }, {
    close(ctx, promise) {
      ctx.close(promise);
      throw new RangeError("late");
    },
  }, probe);
  channel.close();
  channel.runPendingTasks();
  assertEquals([closes, `${probe.errors}`], [1, "RangeError: late"]);
  channel.abort();
});

test("a pause of a handler with nothing waiting outlasts other events", () => {
  const channel = new EmbeddedChannel({ channelRead: (ctx, message) => ctx.fireChannelRead(message) });
  const ctx = contextOf(channel, 0);
  const pauses = [ctx.pauseReading(), ctx.pauseReading()];
  pauses[0][Symbol.dispose]();
  assertEquals(channel.writeInbound("a"), false);
  pauses[1][Symbol.dispose]();
  channel.runPendingTasks();
  assertEquals(inbound(channel), ["a"]);
});

test("a delegate that has input again is paced by the pipeline again", () => {
  const decoders = [new net.LineBasedFrameDecoder(), new net.LineBasedFrameDecoder()];
  let turn = 0;
  const channel = new EmbeddedChannel({ channelRead: (ctx, bytes) => decoders[turn++ % 2].channelRead(ctx, bytes) });
  channel.writeInbound(utf8("a\n"), utf8("b\n"));
  const pause = contextOf(channel, 0).pauseReading();
  channel.writeInbound(utf8("c\n"));
  assertEquals(inbound(channel), ["a", "b"]);
  pause[Symbol.dispose]();
  channel.runPendingTasks();
  assertEquals(inbound(channel), ["c"]);
});
