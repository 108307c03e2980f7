import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { assertSameBytes, join, payload, utf8 } from "../support/bytes.ts";
import { EPOLL, eventually, test, testEachTransport, TRANSPORTS, turns } from "../support/scope.ts";

const lines = ({ pipeline }: net.Channel) =>
  pipeline.addLast(new net.LineBasedFrameDecoder(), new net.StringDecoder(), new net.StringEncoder());
const greeter = (channel: net.Channel) => channel.write(utf8("a\nb\nc\n")).channel.close();

testEachTransport("a conversation in an async initializer ends with its last word", async (t) => {
  const address = await t.listen(async (channel) => {
    lines(channel);
    let count = 0;
    for await (const line of net.messages<string>(channel)) {
      channel.writeAndFlush(`${await turns(1) ?? line}${++count}\n`);
    }
    await turns();
    channel.write("bye\n");
  });
  const client = await t.client(lines).connect(address), replies = net.messages<string>(client);
  client.write("a\n");
  assertEquals(await replies.receive({ signal: AbortSignal.timeout(1) }).catch(() => "aborted"), "aborted");
  client.write("b\n");
  client.shutdownOutput();
  assertEquals(await Array.fromAsync(replies), ["a1", "b2", "bye"]);
  await client.closeFuture;
});

testEachTransport("no message is lost between connecting and the first read", async (t) => {
  const address = await t.listen(greeter);
  for (let i = 0; i < 20; i++) {
    assertEquals(await Array.fromAsync(net.messages(await t.client(lines).connect(address))), ["a", "b", "c"]);
  }
  const late = await t.client((channel) => lines(channel).addLast(new net.MessageReader())).connect(address);
  await late.closeFuture;
  assertEquals(await Array.fromAsync(net.messages(late)), ["a", "b", "c"]);
  const tooLate = await (await t.client(lines).connect(address)).closeFuture;
  assertThrows(() => net.messages(tooLate), Error, "some were dropped");
});

testEachTransport("a slow consumer stops the socket, with AUTO_READ on or off", async (t) => {
  for (const autoRead of [true, false]) {
    const address = await t.listen((channel) => channel.write(payload(16 << 20)).channel.close()),
      before = t.group.metrics.bytesRead;
    const reader = net.messages<net.ByteBuf>(
      await t.client({}, [[net.ChannelOption.AUTO_READ, autoRead]]).connect(address),
    );
    await turns(10);
    assert(t.group.metrics.bytesRead - before <= 1 << 20);
    let length = 0;
    for await (using buf of reader) length += buf.readableBytes;
    assertEquals(length, 16 << 20);
  }
});

testEachTransport("a shutdown ends a conversation's loop", async (t) => {
  const address = await t.listen(async (channel) => {
    lines(channel);
    for await (const line of net.messages(channel)) channel.writeAndFlush(`${line}\n`);
    channel.write("going down\n");
  });
  await using clients = new net.EventLoopGroup();
  const client = await t.client(lines).clone(clients).connect(address), replies = net.messages(client);
  await client.write("hi\n");
  await replies.receive();
  await t.group.shutdownGracefully({ timeout: 60_000 });
  assertEquals(await Array.fromAsync(replies), ["going down"]);
});

test("errors come in their place among the messages, and a break loses nothing", async () => {
  const channel = new net.EmbeddedChannel(new net.JsonLinesDecoder()), reader = net.messages(channel);
  channel.writeInbound(utf8("1\n?\nnull\n3\n4\n"));
  assertEquals([reader.pendingCount, await reader.receive()], [5, 1]);
  await assertRejects(() => reader.receive(), net.DecoderError, "line 2");
  for await (const value of reader) if (value === 3) break;
  channel.pipeline.remove(reader);
  assertEquals([channel.readInbound(), await reader.receive(), channel.isOpen], [4, undefined, true]);

  const corrupt = new net.EmbeddedChannel(new net.ProtobufVarint32FrameDecoder(), new net.MessageReader());
  corrupt.writeInbound(new Uint8Array(6).fill(0x80));
  await assertRejects(() => Array.fromAsync(net.messages(corrupt)), net.CorruptedFrameError);
  assert(!corrupt.isOpen);
});

test("with no read-ahead, a decoder can be replaced between any two messages", async () => {
  const reader = new net.MessageReader<string>({ readAhead: 0 });
  const channel = new net.EmbeddedChannel(new net.LineBasedFrameDecoder(), new net.StringDecoder(), reader);
  channel.writeInbound(utf8("3\na\nb"));
  const frameLength = Number(await reader.receive());
  await turns();
  channel.pipeline.replace(net.LineBasedFrameDecoder, new net.FixedLengthFrameDecoder({ frameLength }));
  assertEquals(await reader.receive(), "a\nb");
});

testEachTransport("streams pipe through a transform and end cleanly", async (t) => {
  const bytes = payload(4 << 20);
  const address = await t.listen({
    channelActive({ channel }) {
      const { readable, writable } = net.streams(channel);
      return readable.pipeThrough(new CompressionStream("gzip")).pipeTo(writable);
    },
  });
  const client = await t.client().connect(address), { readable, writable } = net.streams(client);
  const [parts] = await Promise.all([
    Array.fromAsync(readable.pipeThrough(new DecompressionStream("gzip"))),
    new Blob([bytes]).stream().pipeTo(writable),
  ]);
  assertSameBytes(join(parts), bytes);
  await client.closeFuture;
});

testEachTransport("streams carry backpressure, resets, aborts and cancels", async (t) => {
  t.on = { ...t.on, server: EPOLL.server }; // Deno's sockets always send FIN before they reset.
  const accepted: net.Channel[] = [],
    address = await t.listen((channel) => accepted.push(channel), [[net.ChannelOption.AUTO_READ, false]]);
  const open = async () => {
    const channel = await t.client().connect(address), { readable, writable } = net.streams(channel);
    return { channel, readable, writer: writable.getWriter() };
  };
  const reset = await open(), stuck = assertRejects(() => reset.writer.write(payload(16 << 20)), Error);
  await eventually(() => accepted.length > 0);
  await turns();
  assertEquals(reset.writer.desiredSize, 0);
  accepted[0].abort();
  await Promise.all([stuck, assertRejects(() => reset.readable.getReader().read(), net.SocketError)]);

  const aborted = await open(),
    cancelled = await open(),
    pending = aborted.writer.write(payload(16 << 20)).catch(() => {});
  await turns();
  await Promise.all([aborted.writer.abort().catch(() => {}), pending, cancelled.readable.cancel()]);
  assertEquals([aborted.channel.isOpen, cancelled.channel.isOpen], [false, false]);
}, !TRANSPORTS.includes(EPOLL));

test("a slow consumer that makes progress outlives the close timeout", async () => {
  const channel = new net.EmbeddedChannel(lines), iterator = net.messages(channel)[Symbol.asyncIterator]();
  channel.writeInbound(utf8("line\n".repeat(40)));
  await iterator.next();
  channel.shutdownInput();
  for (let i = 1; i < 40; i++) {
    channel.advanceTimeBy(20_000);
    await iterator.next();
  }
  assert(channel.isOpen);
  channel.advanceTimeBy(30_000);
  assert(!channel.isOpen);
});

test("a locked writable outlives the end of input, and fails when the channel closes", async (t) => {
  const { client, server, atClient } = await t.pair();
  server.pipeline.remove(server.pipeline.names.at(-1)!);
  const writer = net.streams(server).writable.getWriter();
  await client.shutdownOutput();
  await turns();
  await writer.write(utf8("late"));
  await writer.close();
  assertEquals((await atClient.saw("inactive")).text, "late");

  const channel = new net.EmbeddedChannel(), piping = new ReadableStream().pipeTo(net.streams(channel).writable);
  channel.close();
  await assertRejects(() => piping, net.ClosedChannelError);
});

test("an error behind a readable that nobody reads any more is logged at the close, and can still be read", async (t) => {
  const channel = new net.EmbeddedChannel();
  const { readable } = net.streams<string>(channel);
  const first = readable.getReader();
  channel.writeInbound("a", "b");
  await first.read();
  first.releaseLock();
  channel.unsafe.closeForcibly();
  channel.pipeline.fireExceptionCaught(new RangeError("boom"));
  channel.runPendingTasks();
  await turns();
  assert(/^Nobody received an error.*boom$/.test(t.takeLogs()));
  const second = readable.getReader();
  assertEquals((await second.read()).value, "b");
  await assertRejects(() => second.read(), RangeError);
});
