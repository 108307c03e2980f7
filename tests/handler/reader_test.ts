// How far a MessageReader reads ahead, and what becomes of its messages and errors at the end.
import { getEventListeners } from "node:events";
import { assert, assertEquals, assertMatch, assertRejects, assertStrictEquals, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { utf8 } from "../support/bytes.ts";
import { Probe } from "../support/probe.ts";
import { test } from "../support/scope.ts";
import { lines, outbound, Puppet } from "../support/scripted.ts";

const { EmbeddedChannel, MessageReader, messages } = net;
const nextTurn = () => new Promise<void>((resolve) => setImmediate(resolve));

test("the socket is paused each time that 16 messages wait, or as many as readAhead says", async (t) => {
  for (const [reader, limit] of [[new MessageReader(), 16], [new MessageReader({ readAhead: 3 }), 3]] as const) {
    const { socket } = await Puppet.open(t.group.next(), ...lines(), reader);
    socket.receive("line\n".repeat(limit - 1));
    for (let i = 0; i < 2; i++) {
      await nextTurn();
      assertEquals([reader.pendingCount, socket.isReading], [limit - 1, true]);
      socket.receive("line\n");
      await nextTurn();
      assertEquals([reader.pendingCount, socket.isReading], [limit, false]);
      await reader.receive();
    }
  }
  assertThrows(() => new MessageReader({ readAhead: -1 }), RangeError);
  assertThrows(() => new MessageReader({ ahead: 1 } as never), TypeError);
});

test("reading resumes when an upgrade takes the messages of a full reader", async (t) => {
  const { channel, socket } = await Puppet.open(t.group.next(), new MessageReader({ readAhead: 1 }));
  const upgrade = {};
  channel.pipeline.fireChannelRead("early").addFirst(upgrade);
  assert(!socket.isReading);
  assertEquals(channel.pipeline.context(upgrade)!.attach({}).takeLaterInput(), ["early"]);
  assert(socket.isReading);
});

test("with no read-ahead, nothing is decoded before the first receive", () => {
  const channel = new EmbeddedChannel(...lines(), new MessageReader({ readAhead: 0 }));
  channel.writeInbound(utf8("a\n"));
  assertEquals(messages(channel).pendingCount, 0);
});

test("with no read-ahead, nothing is decoded for a receive that was aborted", async () => {
  const reader = new MessageReader({ readAhead: 0 });
  const channel = new EmbeddedChannel(...lines(), reader);
  const controller = new AbortController();
  const receiving = reader.receive({ signal: controller.signal });
  controller.abort(new RangeError());
  await assertRejects(() => receiving, RangeError);
  channel.writeInbound(utf8("a\n"));
  assertEquals([reader.pendingCount, await reader.receive()], [0, "a"]);
});

test("a signal that has aborted takes no message, and one that has not is let go", async () => {
  const channel = new EmbeddedChannel();
  const { signal } = new AbortController();
  const first = messages(channel).receive({ signal });
  assertEquals(getEventListeners(signal, "abort").length, 1);
  channel.writeInbound(1, 2);
  await assertRejects(() => messages(channel).receive({ signal: AbortSignal.abort(new RangeError()) }), RangeError);
  assertEquals([await first, await messages(channel).receive(), getEventListeners(signal, "abort")], [1, 2, []]);
});

test("a reader calls read() only with AUTO_READ off and someone waiting, even from before it was added", async () => {
  for (const autoRead of [false, true]) {
    let reads = 0;
    const channel = new EmbeddedChannel();
    const reader = new MessageReader();
    const received = Promise.all([reader.receive(), reader.receive()]);
    channel.config.autoRead = autoRead;
    channel.pipeline.addLast({ read: () => reads++ }, reader);
    for (const [message, expected] of [["a", 1], ["b", 2], ["c", 2]] as const) {
      assertEquals(reads, autoRead ? 0 : expected);
      channel.writeInbound(message);
    }
    assertEquals(await received, ["a", "b"]);
  }
});

test("a close releases a message that is on its way to the caller", async (t) => {
  const ways = [
    (reader: net.MessageReader) => reader.receive(),
    async (reader: net.MessageReader) => (await Array.fromAsync(reader)).at(0),
  ];
  for (const take of ways) {
    const channel = new EmbeddedChannel();
    const taking = take(messages(channel));
    channel.writeInbound(t.alloc.buffer());
    channel.close();
    assertEquals(await taking, undefined);
  }
});

test("a close that follows the channel's own drops the messages that were left, but not the errors", async (t) => {
  const channel = new EmbeddedChannel();
  const reader = messages(channel);
  channel.writeInbound(t.alloc.buffer());
  channel.pipeline.fireExceptionCaught(new RangeError());
  channel.finish();
  channel.close();
  await assertRejects(() => reader.receive(), RangeError);
  assertEquals([await reader.receive(), reader.pendingCount], [undefined, 0]);
});

test("an error after a close goes to a receive that waits, and otherwise on down the pipeline", async () => {
  const probe = new Probe();
  const channel = new EmbeddedChannel(new MessageReader(), probe);
  const waiting = messages(channel).receive();
  const later = new TypeError();
  channel.close();
  channel.pipeline.fireExceptionCaught(new RangeError()).fireExceptionCaught(later);
  await assertRejects(() => waiting, RangeError);
  assertEquals(probe.errors, [later]);
});

test("once its socket is gone a reader takes up to 65,536 messages or 1,024 errors, to free the last events", async (t) => {
  const cases = [
    { text: "1\n".repeat(100), readAhead: 16, before: 16, after: 100, isOver: true },
    { text: "1\n".repeat(70_000), readAhead: 16, before: 16, after: 65_536, isOver: false },
    { text: "?\n".repeat(1100), readAhead: 16, before: 16, after: 1024, isOver: false },
    { text: "?\n".repeat(1100), readAhead: 1050, before: 1050, after: 1050, isOver: false },
  ];
  for (const { text, readAhead, ...expected } of cases) {
    const reader = new MessageReader({ readAhead });
    const probe = new Probe();
    const { channel, socket } = await Puppet.open(t.group.next(), new net.JsonLinesDecoder(), reader, probe);
    socket.receive(text);
    await nextTurn();
    const before = reader.pendingCount;
    channel.unsafe.closeForcibly();
    await channel.closeFuture;
    await nextTurn();
    assertEquals({ before, after: reader.pendingCount, isOver: probe.events.includes("inactive") }, expected);
    channel.close();
    await probe.saw("removed");
    await nextTurn();
    t.takeLogs();
  }
});

test("the error that ends the input is received once, and logged only if nobody comes for it", async (t) => {
  for (const isAwaited of [true, false]) {
    const { channel, socket } = await Puppet.open(t.group.next(), new MessageReader());
    const receive = () => assertRejects(() => messages(channel).receive(), net.SocketError);
    const early = isAwaited ? receive() : undefined;
    socket.receive(new Deno.errors.ConnectionReset());
    await channel.closeFuture;
    await nextTurn();
    assertEquals(t.logs.splice(0).length, isAwaited ? 0 : 1);
    assertStrictEquals(await (early ?? receive()), channel.closeCause);
    assertEquals(await messages(channel).receive(), undefined);
  }
});

test("an error that is fired and then aborts the channel is received once", async () => {
  const cause = new RangeError();
  for (const isFiredFirst of [true, false]) {
    const channel = new EmbeddedChannel();
    const reader = messages(channel);
    const results = Promise.all([1, 2].map(() => reader.receive().catch((error) => error)));
    if (isFiredFirst) channel.pipeline.fireExceptionCaught(cause);
    await channel.abort(cause);
    assertEquals(await results, [cause, undefined]);
  }
});

test("a fatal error ends the messages at once, and closes after the writes", async (t) => {
  const { channel, socket } = await Puppet.open(t.group.next());
  const reader = messages(channel);
  const error = Object.assign(new Error("fatal"), { isFatal: true });
  const results = Promise.all([reader.receive().catch((error) => error), reader.receive()]);
  channel.write(Uint8Array.of(1));
  channel.pipeline.fireExceptionCaught(error);
  assertEquals(await results, [error, undefined]);
  socket.take();
  socket.receive(null);
  assertStrictEquals((await channel.closeFuture).closeCause, error);
  assertEquals([reader.pendingCount, socket.sent], [0, [1]]);
});

test("an error that follows the one that ended the input is received too", async (t) => {
  const { channel, socket } = await Puppet.open(t.group.next(), {
    channelInactive: (ctx) => ctx.fireExceptionCaught(new RangeError()),
  }, new MessageReader());
  socket.receive(new Deno.errors.ConnectionReset());
  await channel.closeFuture;
  await assertRejects(() => messages(channel).receive(), net.SocketError);
  await assertRejects(() => messages(channel).receive(), RangeError);
});

test("errors that wait for a running loop are logged only once it has been left", async (t) => {
  const channel = new EmbeddedChannel();
  const iterator = messages(channel)[Symbol.asyncIterator]();
  channel.writeInbound(1, 2);
  channel.pipeline.fireExceptionCaught(new Error("first")).fireExceptionCaught(new Error("second"));
  await iterator.next();
  await nextTurn();
  assertEquals(t.logs, []);
  await iterator.return!();
  await nextTurn();
  assertMatch(t.takeLogs(), /^Nobody received 2 errors.* Error: first$/);
});

test("the peer's silence counts again once a loop has been left", async () => {
  const channel = new EmbeddedChannel(new net.IdleStateHandler({ readerIdleMillis: 100 }), new MessageReader());
  const probe = new Probe();
  channel.pipeline.addLast(probe);
  channel.writeInbound(1);
  for await (const _ of messages(channel)) {
    channel.advanceTimeBy(1000);
    break;
  }
  assertEquals(probe.userEvents, []);
  channel.advanceTimeBy(125);
  assertEquals(probe.userEvents.length, 1);
});

test("after the end of input the channel stays open for the last loop, and for the code that follows it", async () => {
  const channel = new EmbeddedChannel();
  const reader = messages(channel);
  channel.writeInbound(1, 2, 3);
  for await (const _ of reader) {
    channel.shutdownInput();
    for await (const _ of reader) break;
    await nextTurn();
    break;
  }
  for (let i = 0; i < 20; i++) await Promise.resolve();
  channel.write("bye");
  await channel.closeFuture;
  assertEquals(outbound(channel), ["bye"]);
});

test("messages() makes a new reader after one was removed, and finds the old one after a close", async () => {
  const channel = new EmbeddedChannel();
  const removed = messages(channel);
  channel.pipeline.remove(removed);
  const reader = messages(channel);
  assert(reader !== removed);
  channel.finish();
  assertStrictEquals(messages(channel), reader);
  assertEquals(await messages(await new EmbeddedChannel().close()).receive(), undefined);
});

test("the end of input closes a channel whose writable is not locked, or is closed already", async () => {
  const ways = [() => {}, (writable: WritableStream) => writable.getWriter().close()];
  for (const use of ways) {
    const channel = new EmbeddedChannel();
    await use(net.streams(channel).writable);
    channel.shutdownInput();
    assert(!channel.isOpen);
  }
});

test("a shutdown does not wait for a locked writable", () => {
  const channel = new EmbeddedChannel();
  net.streams(channel).writable.getWriter();
  channel.eventLoop.shutdownGracefully();
  channel.runPendingTasks();
  assert(channel.eventLoop.isTerminated);
});

test("cancelling the readable still sends what was written", async () => {
  const channel = new EmbeddedChannel();
  channel.write("bye");
  await net.streams(channel).readable.cancel();
  assertEquals(outbound(channel), ["bye"]);
});

test("cancelling or aborting a stream resolves once the channel has closed", async (t) => {
  const ways = [
    ({ readable }: net.ChannelStreams<unknown, unknown>) => readable.cancel(),
    ({ writable }: net.ChannelStreams<unknown, unknown>) => writable.abort(),
  ];
  for (const end of ways) {
    const { channel, socket } = await Puppet.open(t.group.next());
    socket.close = () => nextTurn();
    await end(net.streams(channel));
    assert(channel.closeFuture.isDone);
  }
});
