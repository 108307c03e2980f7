import { assert, assertEquals, assertInstanceOf, assertRejects, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { utf8 } from "../support/bytes.ts";
import { Probe } from "../support/probe.ts";
import { test, testEachTransport, turns } from "../support/scope.ts";

type Ctx = net.ChannelHandlerContext;

function decoderOf(decode: (input: net.ByteBuf, out: unknown[], ctx: Ctx) => unknown, options = {}) {
  return new class Custom extends net.ByteToMessageDecoder {
    decode = (ctx: Ctx, input: net.ByteBuf, out: unknown[]) => decode(input, out, ctx);
  }(options);
}

const lines = () => [new net.LineBasedFrameDecoder(), new net.StringDecoder()];
/** Passes each line on, after calling `action` with it. */
const onLine = (action: (line: string, ctx: Ctx) => unknown): net.ChannelHandler<string> => ({
  channelRead(ctx, line) {
    action(line, ctx);
    ctx.fireChannelRead(line);
  },
});

test("a decoder that is replaced or removed in mid-stream hands its bytes on in order", () => {
  const probe = new Probe();
  const channel = new net.EmbeddedChannel(
    ...lines(),
    onLine((line, { pipeline }) => {
      if (line === "fixed") {
        pipeline.replace(net.LineBasedFrameDecoder, new net.FixedLengthFrameDecoder({ frameLength: 3 }));
      }
    }),
    probe,
  );
  channel.writeInbound(utf8("one\nfixed\na\nbc\nde"));
  channel.pipeline.remove(net.FixedLengthFrameDecoder);
  channel.writeInbound(utf8("raw"));
  channel.finish();
  assertEquals(probe.messages, ["one", "fixed", "a\nb", "c\nd", "e", "raw"]);
});

test("a decoder can replace itself after a look at the bytes", () => {
  const sniffer = decoderOf((input, _out, ctx) =>
    input.readableBytes >= 2 && ctx.pipeline.replace(ctx.name, ...lines())
  );
  const channel = new net.EmbeddedChannel(sniffer);
  channel.writeInbound(utf8("a"), utf8("b\nc\n"));
  assertEquals([channel.readInbound(), channel.readInbound(), channel.finish()], ["ab", "c", false]);
});

test("a decoder survives input that arrives while it is delivering", () => {
  const probe = new Probe();
  const channel = new net.EmbeddedChannel(
    ...lines(),
    onLine((line, ctx) => line === "1" && ctx.pipeline.fireChannelRead(utf8("3\n4\n"))),
    probe,
  );
  channel.writeInbound(utf8("1\n2\n3"));
  assertEquals(probe.messages, ["1", "2", "33", "4"]);
});

test("a decoder stops between frames while reading is paused, and at close()", () => {
  const probe = new Probe();
  const channel = new net.EmbeddedChannel(
    ...lines(),
    onLine((line, ctx) => {
      if (line === "pause") ctx.channel.config.autoRead = false;
      if (line === "quit") ctx.close();
    }),
    probe,
  );
  channel.writeInbound(utf8("pause\na\nb\nquit\nnever\n"));
  assertEquals(probe.messages, ["pause"]);
  channel.read();
  assertEquals(probe.messages, ["pause"]);
  channel.runPendingTasks();
  assertEquals([probe.messages, probe.events.at(-1)], [["pause", "a"], "readComplete"]);
  channel.config.autoRead = true;
  channel.runPendingTasks();
  assertEquals([probe.messages, probe.errors], [["pause", "a", "b", "quit"], []]);
});

test("a decoder waits for an async handler, which can therefore switch protocols", async () => {
  const seen: string[] = [];
  const channel = new net.EmbeddedChannel(new net.LineBasedFrameDecoder(), {
    async channelRead({ pipeline }, frame: net.ByteBuf) {
      await turns(1);
      if (seen.push(`${frame}`) === 1) {
        pipeline.replace(net.LineBasedFrameDecoder, new net.FixedLengthFrameDecoder({ frameLength: 3 }));
      }
    },
  });
  channel.writeInbound(utf8("head\na\nbc\nd"));
  channel.shutdownInput();
  assert(channel.isOpen);
  await channel.settle();
  assertEquals([seen, channel.isOpen], [["head", "a\nb", "c\nd"], false]);
});

testEachTransport("one read() gives one frame, however the frames arrive", async (t) => {
  const { client, server, atServer } = await t.pair({
    handlers: lines(),
    server: [[net.ChannelOption.AUTO_READ, false]],
  });
  server.read();
  for (const piece of ["a", "b", "\nc\nd\n"]) await client.writeAndFlush(utf8(piece)).then(() => turns(2));
  await client.close();
  for (const expected of [["ab"], ["ab", "c"], ["ab", "c", "d"]]) {
    await atServer.received(expected.length);
    await turns();
    assertEquals(atServer.messages, expected);
    server.read();
  }
  await atServer.saw("inactive");
});

testEachTransport("pipelined requests with large replies stay within the pause limit", async (t) => {
  const reply = new Uint8Array(1 << 20);
  let most = 0;
  const { client, atClient } = await t.pair({
    handlers: [...lines(), {
      channelRead: (ctx) => most = Math.max(most, ctx.write(reply).channel.pendingWriteBytes),
    }],
  });
  client.write(utf8("\n".repeat(40)));
  client.shutdownOutput();
  assertEquals((await atClient.saw("inactive")).length, 40 << 20);
  assert(most < 6 << 20);
});

testEachTransport("a reply to what decodeLast gave goes out before the close", async (t) => {
  const { client, atClient } = await t.pair({
    handlers: [new net.JsonLinesDecoder(), new net.JsonLinesEncoder(), {
      channelRead: (ctx, value) => ctx.write([value]),
    }],
  });
  client.write(utf8("1\n2"));
  client.shutdownOutput();
  assertEquals((await atClient.saw("inactive")).text, "[1]\n[2]\n");
});

test("a faulty decode is reported, and never loops or buffers without end", () => {
  const faults: [net.ChannelHandler, string][] = [
    [decoderOf((_input, out) => out.push(1)), "it gave a message but read no bytes"],
    [decoderOf((input) => input.readLong()), "Cannot decode with Custom: Cannot read 8 bytes"],
    [decoderOf(() => Promise.resolve()), "must not be async"],
    [decoderOf(() => {}, { maxBufferedBytes: 3 }), "4 bytes or more: the limit is 3"],
  ];
  for (const [decoder, text] of faults) {
    const channel = new net.EmbeddedChannel(decoder), input = net.Unpooled.copiedBuffer("four");
    assert(assertThrows(() => channel.writeInbound(input), net.DecoderError, text).isFatal);
    assertEquals([input.refCnt, channel.isOpen, channel.finish()], [0, false, false]);
  }
});

test("a decode that throws after reading costs only that message", () => {
  const probe = new Probe(), digits = decoderOf((input, out) => out.push(JSON.parse(input.readString(1))));
  new net.EmbeddedChannel(digits, probe).writeInbound(utf8("1x2"));
  assertEquals([probe.messages, probe.events.slice(3)], [[1, 2], ["read", "error", "read", "readComplete"]]);
  assertInstanceOf(probe.errors[0].cause, SyntaxError);
  assertEquals((probe.errors[0] as net.DecoderError).isFatal, false);
});

test("the message codecs release their input, and pass on what they do not accept", async (t) => {
  const bufs = ["a b", "", "c d", "", "!"].map((text) => t.alloc.buffer().writeString(text));
  const words = (buf: net.ByteBuf, out: string[]) => void out.push(...`${buf}`.match(/\S+/g)!);
  const channel = new net.EmbeddedChannel(
    new class extends net.MessageToMessageDecoder<net.ByteBuf, string> {
      override acceptInboundMessage = (message: unknown) => message !== 1;
      decode = (_ctx: Ctx, buf: net.ByteBuf, out: string[]) => words(buf, out);
    }(),
    new class extends net.MessageToMessageEncoder<net.ByteBuf, string> {
      override acceptOutboundMessage = (message: unknown) => message !== 1;
      encode = (_ctx: Ctx, buf: net.ByteBuf, out: string[]) => buf.isReadable && words(buf, out);
    }(),
  );
  channel.config.allocator = t.alloc;
  assertThrows(() => channel.writeInbound(bufs[0], bufs[1], 1), net.DecoderError);
  assertThrows(() => channel.writeOutbound(bufs[2], bufs[3], 1), net.EncoderError, "it gave no message");
  assertEquals([1, 2, 3].flatMap(() => [channel.readInbound(), channel.readOutbound()]), ["a", "c", "b", "d", 1, 1]);
  channel.pipeline.addLast(
    new class extends net.MessageToByteEncoder<net.ByteBuf> {
      encode = (_ctx: Ctx, buf: net.ByteBuf, out: net.ByteBuf) => out.writeByte(1).writeInt(buf.readInt());
    }(),
  );
  await assertRejects(() => channel.write(bufs[4]), net.EncoderError, "only 1 is readable");
  assert(!channel.finish());
});
