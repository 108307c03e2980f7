// What any handler can do: pause input, queue writes and keep input.
import { assert, assertEquals, assertInstanceOf, assertRejects, assertStrictEquals, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { join, payload, utf8 } from "../../support/bytes.ts";
import { importFromManual } from "../../support/manual.ts";
import { Probe } from "../../support/probe.ts";
import { LIKE_ENDS } from "../../support/providers.ts";
import { test, testTls, tlsStacks, turns } from "../../support/scope.ts";
import { inbound, lines, outbound, Puppet, queueing } from "../../support/scripted.ts";

type Ctx = net.ChannelHandlerContext;
const { EmbeddedChannel, ChannelOption: O } = net;
const { RateLimiter } = await importFromManual("buffering-handlers.md", "class RateLimiter");
const { Batcher } = await importFromManual("buffering-handlers.md", "class Batcher");
const contextOf = (channel: net.Channel, index: number) => channel.pipeline.context(channel.pipeline.names[index])!;

test("the manual's rate limiter paces both ways, and a close waits for it", () => {
  const channel = new EmbeddedChannel(...lines(), new RateLimiter(10), { channelRead: (ctx, it) => ctx.write(it) });
  channel.writeInbound(utf8("a\nb\nc\n"));
  assertEquals(outbound(channel), ["a"]);
  channel.advanceTimeBy(100);
  assertEquals(outbound(channel), ["b"]);
  channel.write("y");
  channel.write("z");
  const closed = channel.close();
  channel.advanceTimeBy(199);
  assertEquals([outbound(channel), closed.isDone], [["y"], false]);
  channel.advanceTimeBy(1);
  assertEquals([outbound(channel), closed.isDone], [["z"], true]);
});

test("a queue that keeps moving outlives the close timeout, and one that does not is failed", () => {
  const slow = new EmbeddedChannel(new RateLimiter(0.05));
  for (let i = 0; i < 5; i++) slow.write(i);
  slow.close();
  slow.advanceTimeBy(80_000);
  assertEquals(outbound(slow), [0, 1, 2, 3, 4]);
  const { channel } = queueing();
  const stuck = channel.write(1);
  channel.close();
  assertThrows(() => channel.advanceTimeBy(30_000), net.ClosedChannelError, "CLOSE_TIMEOUT_MILLIS");
  assertInstanceOf(stuck.cause, net.ClosedChannelError);
  assertEquals(channel.pendingWriteBytes, 0);
});

test("pauses add up, stop the socket and the decoders, and end with their handler", async (t) => {
  const probe = new Probe();
  const { socket, channel } = await Puppet.open(t.group.next(), {}, ...lines(), {}, probe);
  const pauses = [contextOf(channel, 3).pauseReading(), contextOf(channel, 3).pauseReading()];
  contextOf(channel, 0).pauseReading();
  channel.read();
  assert(!socket.isReading);
  contextOf(channel, 0).fireChannelRead(utf8("a\n"));
  for (const pause of [pauses[0], pauses[0]]) pause[Symbol.dispose]();
  const first = contextOf(channel, 0);
  channel.pipeline.remove(first.name);
  first.pauseReading();
  await turns();
  assertEquals([socket.isReading, probe.messages], [false, []]);
  pauses[1][Symbol.dispose]();
  assertEquals(probe.messages, []);
  await turns();
  assertEquals([socket.isReading, probe.messages], [true, ["a"]]);
});

test("a pause holds in front of a reader that asks with read()", async (t) => {
  const pausing: net.ChannelHandler = { channelRead: (ctx, line) => ctx.pauseReading() && ctx.fireChannelRead(line) };
  const { socket, channel } = await Puppet.open(t.group.next(), ...lines(), pausing);
  const reader = net.messages(channel);
  channel.config.autoRead = false;
  socket.receive("a\nb\n");
  assertEquals(await reader.receive(), "a");
  await assertRejects(() => reader.receive({ signal: AbortSignal.timeout(5) }), DOMException);
});

test("messages wait at a paused handler, but writability and the end of each batch reach it", async () => {
  const probe = new Probe();
  let pause!: Disposable;
  const channel = new EmbeddedChannel({
    channelRead(ctx, message) {
      pause = ctx.pauseReading();
      ctx.fireChannelRead(message);
    },
  }, probe);
  const next = () => {
    pause[Symbol.dispose]();
    channel.runPendingTasks();
    return probe.events.splice(0);
  };
  probe.events.length = 0;
  channel.writeInbound(1, 2, 3);
  channel.pipeline.fireUserEventTriggered(new Date()).fireChannelWritabilityChanged();
  assertEquals(probe.events.splice(0), ["read", "readComplete", "writable true"]);
  assertEquals([next(), next()], [["read", "readComplete"], ["read", "Date", "readComplete"]]);
  await channel.close();
});

test("writability that waited behind an async handler is not kept by its pause", async () => {
  const probe = new Probe();
  const channel = new EmbeddedChannel({ channelRead: (ctx) => turns(1).then(() => ctx.pauseReading()) }, probe);
  channel.writeInbound(1, 2);
  channel.pipeline.fireChannelWritabilityChanged().fireChannelWritabilityChanged();
  await channel.settle();
  assertEquals(probe.events.slice(3), ["readComplete", "writable true"]);
});

test("queued writes count towards writability, the pause and the limit", async () => {
  const { channel, queue } = queueing();
  channel.config.setOption(O.MAX_PENDING_WRITE_BYTES, 100_000);
  channel.write("x".repeat(70_000));
  assertEquals([channel.isWritable, channel.pendingWriteBytes, queue.bytes, queue.size], [false, 70_096, 70_096, 1]);
  const writable = channel.whenWritable();
  queue.removeAndWrite()!.channel.pipeline.context("queueing")!.flush();
  await writable;
  assertEquals([queue.isEmpty, queue.current, queue.removeAndWrite()], [true, undefined, undefined]);
  const writes = [1, 2, 3].map(() => channel.write(new Uint8Array(60_000)).addListener(() => {}));
  assertInstanceOf(writes[2].cause, net.WriteOverflowError);
  assertEquals([channel.isOpen, writes[0].isDone, channel.pendingWriteBytes], [false, true, 0]);
});

test("a close flushes a queue's handler, or lets its close method empty it", async () => {
  const flushing = queueing({ flush: () => flushing.queue.removeAndWriteAll() });
  const closing = queueing({ close: (ctx, promise) => closing.queue.removeAndWriteAll() ?? ctx.close(promise) });
  for (const { channel } of [flushing, closing]) {
    channel.write("a");
    channel.write("b");
    await channel.close();
    assertEquals(outbound(channel), ["a", "b"]);
  }
});

test("what a removed handler leaves in its queue goes on, and a failed write is released", async (t) => {
  const { channel, queue } = queueing();
  const failing = channel.write(t.alloc.buffer().writeString("a"));
  channel.write("b");
  queue.removeAndFail(new RangeError());
  await assertRejects(() => failing, RangeError);
  channel.pipeline.remove("queueing");
  queue.add("c", channel.newPromise());
  assertEquals(outbound(channel), ["b", "c"]);
  assertThrows(() => new net.PendingWriteQueue(channel as never), TypeError, "pass the ctx");
});

test("removeBytes joins and cuts writes, and completes each with its last byte", async (t) => {
  const { channel, queue } = queueing();
  const path = t.tempPath();
  await Deno.writeTextFile(path, "fghij");
  const messages = [utf8("ab"), t.alloc.buffer().writeString("cde"), await net.FileRegion.of(path), utf8("k")];
  const writes = messages.map((message) => channel.write(message));
  const take = (maxBytes: number, maxWrites?: number) => {
    const { bytes, promise } = queue.removeBytes(maxBytes, maxWrites);
    const text = `${bytes}`;
    bytes.release();
    promise.setSuccess();
    return [text, writes.filter(({ isSuccess }) => isSuccess).length];
  };
  assertEquals([take(3), `${queue.current}`, take(4), take(9, 1), take(9)], [
    ["abc", 1],
    "de",
    ["defg", 2],
    ["hij", 3],
    ["k", 4],
  ]);
  assertEquals(channel.pendingWriteBytes, 0);

  const bad = [utf8("a"), "text"].map((message) => channel.write(message).addListener(() => {}));
  const error = assertThrows(() => queue.removeBytes(9), TypeError, "before its encoder");
  assertEquals([bad.map(({ cause }) => cause), channel.pendingWriteBytes], [[error, error], 0]);
});

test("a long queue of small writes pins little, and gives each back as it came", (t) => {
  const { channel, queue } = queueing();
  const bytes = payload(3000);
  channel.config.allocator = t.alloc;
  for (let i = 0; i < bytes.length; i++) {
    channel.write(i % 2 ? t.alloc.buffer(16384).writeByte(bytes[i]) : bytes.subarray(i, i + 1));
  }
  assert(t.alloc.metrics.activeBytes < 400_000);
  const taken = Array.from(bytes, (_, i) => {
    const { current } = queue;
    queue.removeAndWrite()!.channel.pipeline.context("queueing")!.flush();
    using buf = current instanceof net.ByteBuf ? current : undefined;
    assertStrictEquals(channel.readOutbound(), current);
    assertEquals(buf !== undefined, i % 2 === 1);
    return buf?.toUint8Array() ?? current as Uint8Array;
  });
  assertEquals(join(taken), bytes);
});

test("async writes pause the reading, and are bounded", async (t) => {
  const probe = new Probe();
  const { socket, channel } = await Puppet.open(t.group.next(), { write: () => new Promise(() => {}) }, probe);
  channel.config.setOptions([[O.PAUSE_READS_AT_PENDING_BYTES, 1000], [O.MAX_PENDING_WRITE_BYTES, 3000]]);
  channel.write("x".repeat(2000));
  assertEquals([socket.isReading, channel.isOpen], [false, true]);
  channel.write(new Uint8Array(2000));
  channel.write("too much");
  assertInstanceOf(await probe.failed(), net.WriteOverflowError);
});

test("the manual's stage passes its rest on at the end or at its removal, and drops it at a close", () => {
  const run = (end: (channel: net.EmbeddedChannel) => unknown) => {
    const channel = new EmbeddedChannel(new Batcher());
    channel.writeInbound(1, 2, 3, 4);
    end(channel);
    channel.runPendingTasks();
    return inbound(channel);
  };
  assertEquals(run((channel) => channel.finish()), [[1, 2, 3], [4]]);
  assertEquals(run((channel) => channel.pipeline.remove(Batcher)), [[1, 2, 3], 4]);
  assertEquals(run((channel) => channel.close()), [[1, 2, 3]]);
});

test("a stage can delay the end of input, end it itself, and take what later handlers keep", async () => {
  const gate = Promise.withResolvers<void>();
  const delaying = new EmbeddedChannel({ handlerAdded: (ctx) => ctx.attach({ inputEnded: () => gate.promise }) });
  delaying.shutdownInput();
  await delaying.settle();
  assert(delaying.isOpen);
  gate.resolve();
  await delaying.closeFuture;

  const error = new RangeError();
  for (const failure of [undefined, error]) {
    const probe = new Probe();
    const channel = new EmbeddedChannel({}, new net.JsonLinesDecoder(), probe);
    channel.writeInbound(utf8("1\n2"));
    contextOf(channel, 0).attach({}).endInput(failure);
    await channel.closeFuture;
    assertEquals(
      [probe.messages, probe.errors, channel.closeCause],
      failure ? [[1], [error], error] : [[1, 2], [], undefined],
    );
  }

  const upgrading = new EmbeddedChannel({}, new Batcher(), { channelRead: () => new Promise(() => {}) });
  upgrading.writeInbound(1, 2, 3, 4, 5);
  contextOf(upgrading, 1).fireChannelRead(0);
  assertEquals(contextOf(upgrading, 0).attach({}).takeLaterInput(), [0, 4, 5]);
});

test("a handshaking stage gets input during a close, and the handlers after it get none", async (t) => {
  const probe = new Probe();
  const handshake: net.ChannelHandler = {
    handlerAdded: (ctx) => ctx.attach({}).activity = "handshaking",
    channelRead: (ctx, line) => line === "BYE" ? ctx.channel.abort() : ctx.fireChannelRead(`${line}!`),
    close() {},
  };
  const { socket, channel } = await Puppet.open(t.group.next(), ...lines(), handshake, probe);
  channel.config.autoRead = false;
  channel.close();
  socket.receive("data\nBYE\n");
  assertEquals((await probe.saw("removed")).messages, []);
});

test("a stage's mistakes and errors are reported", () => {
  const channel = new EmbeddedChannel({}, {}, {});
  const boom = () => {
    throw new RangeError("boom");
  };
  assertThrows(() => contextOf(channel, 0).attach({ passOn: 1 as never }), TypeError, "passOn");
  const control = contextOf(channel, 0).attach({});
  assertThrows(() => control.deliver(), TypeError, "no passOn");
  assertThrows(() => control.activity = "busy" as never, RangeError, "working");
  contextOf(channel, 1).attach({ passOn: boom }).deliver();
  assertThrows(() => channel.runPendingTasks(), RangeError);
  contextOf(channel, 2).attach({ inputEnded: boom });
  assertThrows(() => channel.shutdownInput(), RangeError);
  assert(!channel.isOpen);
});

test("several messages from one decode go on singly, and an error follows them", () => {
  class Words extends net.MessageToMessageDecoder<string> {
    decode(_ctx: Ctx, line: string, out: unknown[]) {
      for (const word of line.split(" ")) out.push(JSON.parse(word));
    }
  }
  const probe = new Probe();
  const channel = new EmbeddedChannel(new Words(), probe);
  channel.config.autoRead = false;
  channel.read().writeInbound("1 2 ?");
  assertEquals([probe.messages, probe.errors.length], [[1], 0]);
  channel.read();
  channel.runPendingTasks();
  assertEquals(probe.messages, [1, 2]);
  channel.config.autoRead = true;
  channel.writeInbound("3");
  assertEquals(probe.events.filter((it) => it !== "readComplete").slice(3), ["read", "read", "error", "read"]);
});

test("what a handler reads from the current write is not written again", () => {
  const { channel, queue } = queueing();
  channel.write(net.Unpooled.copiedBuffer("abcdef"));
  channel.write(net.Unpooled.copiedBuffer("ghi"));
  (queue.current as net.ByteBuf).skipBytes(4);
  assertEquals(`${queue.current}`, "ef");
  const { bytes, promise } = queue.removeBytes(9);
  queue.writeInstead(bytes, promise);
  channel.flush();
  assertEquals([outbound(channel), channel.pendingWriteBytes], [["efghi"], 0]);
});

test("held text and plain data count by their size, or as the estimator says", () => {
  const { channel, queue } = queueing();
  const weigh = (message: unknown) => {
    channel.write(message).addListener(() => {});
    const { bytes } = queue;
    queue.removeAndFail(new Error("weighed"));
    return bytes - 96;
  };
  const text = "x".repeat(1000);
  const cycle: unknown[] = [text];
  cycle.push(cycle);
  const getter = {
    get a() {
      throw new Error("not to be called");
    },
  };
  const messages = [text, [text, utf8(text)], { key: { b: text } }, cycle, [new Error(text)], getter, 1];
  assertEquals(messages.map(weigh), [1000, 2016, 1036, 1016, 8, 17, 8]);
  channel.config.setOption(O.MESSAGE_SIZE_ESTIMATOR, (message) => message as number);
  assertEquals(weigh(5), 5);
});

test("a full stage gets no message, and stops the socket", async (t) => {
  const probe = new Probe();
  const { socket, channel } = await Puppet.open(t.group.next(), probe);
  const control = contextOf(channel, 0).attach({ passOn: () => false });
  control.isFull = true;
  socket.receive("a", "b");
  await turns();
  assertEquals([probe.text, socket.isReading], ["", false]);
  control.isFull = false;
  assertEquals((await probe.received(2)).text, "ab");
});

test("a handler can delegate to one decoder after another", () => {
  let decoder: net.ByteToMessageDecoder = new net.LineBasedFrameDecoder();
  const channel = new EmbeddedChannel({ channelRead: (ctx, bytes) => decoder.channelRead(ctx, bytes) });
  const first = decoder;
  channel.writeInbound(utf8("a\n"));
  decoder = new net.FixedLengthFrameDecoder({ frameLength: 2 });
  channel.writeInbound(utf8("xxyy"));
  decoder = first;
  channel.writeInbound(utf8("b\n"));
  assertEquals(inbound(channel), ["a", "xx", "yy", "b"]);
});

for (const how of ["a pause", "AUTO_READ"]) {
  testTls(`the close_notify behind requests waits for ${how}, so that each is answered`, async (t) => {
    const address = await t.listen(({ pipeline, config }) => {
      pipeline.addLast(...lines(), {
        channelRead(ctx, line) {
          const pause = how === "a pause" ? ctx.pauseReading() : undefined;
          config.autoRead = pause !== undefined;
          turns().then(() => {
            ctx.writeAndFlush(utf8(`${line}`));
            pause?.[Symbol.dispose]();
            config.autoRead = true;
          });
        },
      });
    });
    const probe = new Probe();
    const client = await t.client(probe).connect(address);
    client.write(utf8("a\nb\nc\n"));
    client.shutdownOutput();
    assertEquals((await probe.saw("inactive")).text, "abc");
  }, tlsStacks(LIKE_ENDS).map((on) => ({ ...on, tls: true })));
}

test("the manual's rate limiter keeps a rate that is finer than the timers", () => {
  const channel = new EmbeddedChannel(...lines(), new RateLimiter(4000));
  const { eventLoop } = channel;
  const schedule = eventLoop.schedule.bind(eventLoop);
  eventLoop.schedule = (task, delay) => schedule(task, delay + 2);
  channel.writeInbound(utf8("a\n".repeat(1000)));
  for (let i = 0; i < 1000; i++) channel.write(i);
  channel.advanceTimeBy(100);
  for (const count of [inbound(channel).length, outbound(channel).length]) {
    assert(count > 390 && count <= 401, `${count}`);
  }
});

test("a pause at the start of an async handler keeps a decoder that is not next to it from running ahead", async () => {
  const channel = new EmbeddedChannel(...lines(), {
    async channelRead(ctx) {
      using _pause = ctx.pauseReading();
      await turns(1);
      for (const name of ctx.pipeline.names.reverse()) ctx.pipeline.remove(name);
    },
  });
  channel.writeInbound(utf8("CONNECT\r\none\r\ntwo\r\n"));
  await channel.settle();
  assertEquals(inbound(channel).join(""), "one\r\ntwo\r\n");
});

test("an instance within a queued message counts for its own text and bytes, but not for what it refers to", () => {
  class Player {
    name = "x".repeat(10_000);
    position = new Float64Array(1000);
    room = { history: "x".repeat(1_000_000) };
  }
  const { channel, queue } = queueing();
  channel.write({ players: [new Player()] });
  assert(queue.bytes > 18_000 && queue.bytes < 18_500, `${queue.bytes}`);
});

test("data that recurs in queued messages counts each time, as its encodings will", () => {
  const shared = { text: "x".repeat(100_000) };
  const { channel, queue } = queueing();
  for (let n = 0; n < 10; n++) channel.write({ n, shared });
  assert(queue.bytes > 1_000_000 && queue.bytes < 1_002_000, `${queue.bytes}`);
});

test("a large instance within the messages of async writes does not overflow the channel", async () => {
  const document = new (class Document {
    bytes = new Uint8Array(100_000);
  })();
  const channel = new EmbeddedChannel({
    async write(ctx, message, promise) {
      await turns(1);
      ctx.writeAndFlush((message as { n: number }).n, promise);
    },
  });
  channel.config.setOption(O.MAX_PENDING_WRITE_BYTES, 200_000);
  await Promise.all([0, 1, 2, 3, 4].map((n) => channel.write({ n, document })));
  assertEquals(outbound(channel), [0, 1, 2, 3, 4]);
});
