// The exact limits of the codecs, and what they do when a stream or a handler comes to an end.
import { assert, assertEquals, assertStrictEquals, assertThrows } from "@std/assert";
import { assertSpyCalls, spy } from "@std/testing/mock";
import * as net from "@sluice/net";
import { Epoll } from "@sluice/net/epoll";
import { assertSameBytes, join, payload, utf8 } from "../support/bytes.ts";
import { Probe } from "../support/probe.ts";
import { EPOLL, test, testEachTransport } from "../support/scope.ts";
import { inbound } from "../support/scripted.ts";

type Ctx = net.ChannelHandlerContext;
type Step = (input: net.ByteBuf, out: unknown[], ctx: Ctx) => unknown;
const { EmbeddedChannel, LengthFieldBasedFrameDecoder: LengthDecoder, LengthFieldPrepender } = net;

const byteDecoder = (decode: Step, decodeLast: Step = () => {}) =>
  new class extends net.ByteToMessageDecoder {
    decode = (ctx: Ctx, input: net.ByteBuf, out: unknown[]) => decode(input, out, ctx);
    override decodeLast = (ctx: Ctx, input: net.ByteBuf, out: unknown[]) => decodeLast(input, out, ctx);
  }();

const messageDecoder = (decode: Step) =>
  new class extends net.MessageToMessageDecoder<net.ByteBuf> {
    override acceptInboundMessage = (message: unknown) => message instanceof net.ByteBuf;
    decode = (ctx: Ctx, input: net.ByteBuf, out: unknown[]) => decode(input, out, ctx);
  }();

/** Gives all the words at once, and throws at a "!". */
const words: Step = (input, out) => {
  for (const word of input.readString(input.readableBytes).match(/\S+/g) ?? []) {
    if (word === "!") throw new Error("bad word");
    out.push(word);
  }
};

/** A channel that has each error among its inbound messages, by name. */
const channelOf = (...handlers: net.ChannelHandler[]) =>
  new EmbeddedChannel(...handlers, { exceptionCaught: (ctx, error) => ctx.fireChannelRead((error as Error).name) });

/** Buffers with one byte for each character. */
const reads = (...texts: string[]) => texts.map((text) => net.Unpooled.buffer().writeString(text, "latin1"));

/** A channel that gives one message for each read(). */
function paced(decoder: net.ChannelHandler) {
  const channel = channelOf(decoder);
  channel.config.autoRead = false;
  return channel;
}

function decode(decoder: net.ChannelHandler, ...texts: string[]): unknown[] {
  const channel = channelOf(decoder);
  channel.writeInbound(...reads(...texts));
  channel.finish();
  return inbound(channel);
}

test("each constructor refuses unknown keys, and values just out of range", () => {
  const cases: [new (options: never) => unknown, object, ErrorConstructor, string][] = [
    [net.DelimiterBasedFrameDecoder, { delimiters: [] }, TypeError, "expected delimiters"],
    [net.DelimiterBasedFrameDecoder, { delimiters: ";" }, TypeError, "expected delimiters"],
    [net.DelimiterBasedFrameDecoder, { delimiters: [[10]] }, TypeError, "expected delimiters"],
    [net.LineBasedFrameDecoder, { maxFrameLength: 0 }, RangeError, "from 1 to 1073741824"],
    [net.StringDecoder, { fatal: 1 }, TypeError, "fatal"],
    [net.StringDecoder, { framed: 1 }, TypeError, "framed"],
  ];
  for (const [Codec, options, type, text] of cases) assertThrows(() => new Codec(options as never), type, text);
  const others = [LengthDecoder, LengthFieldPrepender, net.JsonLinesDecoder, net.ProtobufVarint32FrameDecoder];
  for (const Codec of [...cases.map(([Codec]) => Codec), ...others]) {
    assertThrows(() => new Codec({ typo: 1 } as never), TypeError, `"typo"`);
  }
});

test("frames are cut where the options say, up to exactly the limit", () => {
  const TOO_LONG = "TooLongFrameError";
  const CORRUPTED = "CorruptedFrameError";
  const sized = (options: net.LengthFieldDecoderOptions) => new LengthDecoder({ lengthFieldLength: 1, ...options });
  const varint = () => new net.ProtobufVarint32FrameDecoder({ maxFrameLength: 2 });
  const cases: [net.ChannelHandler, string[], string[]][] = [
    [sized({ maxFrameLength: 3 }), ["\x02ab\x03a", "b", "c\x01d"], ["\x02ab", TOO_LONG, "\x01d"]],
    [sized({ lengthFieldOffset: 2, lengthAdjustment: 1, initialBytesToStrip: 3 }), ["HH\x02abcHH\0d"], ["abc", "d"]],
    [sized({ initialBytesToStrip: 3 }), ["\x02ab\x01a\x02ab"], ["", CORRUPTED]],
    [sized({ lengthFieldLength: 8, lengthAdjustment: 1 }), ["\xff".repeat(8)], [CORRUPTED]],
    [varint(), ["\x02ab\x03a", "b", "c\x01d"], ["ab", TOO_LONG, "d"]],
    [varint(), ["\xff\xff\xff\xff\x07"], [TOO_LONG]],
    [varint(), ["\x80\x80\x80\x80\x08"], [CORRUPTED]],
    [new net.DelimiterBasedFrameDecoder({ delimiters: ["b", "aab", "ab"] }), ["1aab2ab3b"], ["1", "2", "3"]],
    [new net.LineBasedFrameDecoder({ maxFrameLength: 2 }), ["ab\r", "\nabc\r"], ["ab", TOO_LONG]],
  ];
  for (const [decoder, texts, expected] of cases) assertEquals(decode(decoder, ...texts), expected);
});

test("a decoder never writes to the spare room of a read", () => {
  const channel = channelOf(new net.DelimiterBasedFrameDecoder({ delimiters: [";"] }));
  const memory = utf8("e-------");
  channel.writeInbound(...reads("ab", "cd;"));
  channel.writeInbound(net.Unpooled.wrappedBuffer(memory).clear().writeString("e"), utf8("f;"));
  assertEquals([inbound(channel), memory], [["abcd", "ef"], utf8("e-------")]);
});

test("decode may leave 16 MiB unread and no more", () => {
  const waiting = new EmbeddedChannel(byteDecoder(() => {}));
  waiting.writeInbound(new Uint8Array(16 << 20));
  assertEquals(assertThrows(() => waiting.writeInbound(utf8("x")), net.TooLongFrameError).limit, 16 << 20);
});

testEachTransport("a retained body that is written twice through a prepender gives two whole frames", async (t) => {
  const headers: [net.ChannelHandler, number, number[]][] = [
    [new LengthFieldPrepender(), 5, [0, 0, 0, 5]],
    [new LengthFieldPrepender(), 65536, [0, 1, 0, 0]],
    [new net.ProtobufVarint32LengthFieldPrepender(), 5, [5]],
    [new net.ProtobufVarint32LengthFieldPrepender(), 65536, [0x80, 0x80, 4]],
  ];
  for (const [prepender, length, header] of headers) {
    const { server, atClient } = await t.pair({ handlers: [prepender] });
    const body = t.alloc.buffer().writeByte(0).writeBytes(payload(length)).skipBytes(1);
    const frame = join([Uint8Array.from(header), payload(length)]);
    await server.writeAndFlush(body.retain());
    await server.writeAndFlush(body);
    server.close();
    assertSameBytes((await atClient.saw("inactive")).bytes, join([frame, frame]));
  }
});

test("a length that a header cannot hold fails the write, and leaks nothing", async (t) => {
  const path = t.tempPath();
  await Deno.writeTextFile(path, "");
  await Deno.truncate(path, 2 ** 31);
  const region = (count: number) => net.FileRegion.of(path, { count });
  const cases: [net.ChannelHandler, fits: unknown, fails: unknown][] = [
    [new LengthFieldPrepender({ lengthAdjustment: -2 }), utf8("ab"), utf8("a")],
    [new net.ProtobufVarint32LengthFieldPrepender(), await region(2 ** 31 - 1), await region(2 ** 31)],
  ];
  for (const [prepender, fits, fails] of cases) {
    const channel = new EmbeddedChannel(prepender);
    channel.config.allocator = t.alloc;
    assertThrows(() => channel.writeOutbound(fails), net.EncoderError, "does not fit");
    assert(channel.writeOutbound(fits) && channel.finishAndReleaseAll());
  }
});

test("the built-in encoders can be shared, and pass on what is not for them", async () => {
  const bytes = [utf8("a"), ...reads("a"), await net.FileRegion.of(new URL(import.meta.url))];
  const cases: [net.ChannelHandler, unknown[]][] = [
    [new net.JsonLinesEncoder(), bytes],
    [new net.StringEncoder(), bytes],
    [new LengthFieldPrepender(), ["text"]],
    [new net.ProtobufVarint32LengthFieldPrepender(), ["text"]],
  ];
  for (const [encoder, messages] of cases) {
    for (const channel of [new EmbeddedChannel(encoder), new EmbeddedChannel(encoder)]) {
      channel.writeOutbound(...messages);
      for (const message of messages) assertStrictEquals(channel.readOutbound(), message);
    }
  }
});

test("a write fails if any of the parts that its encoder gave does", () => {
  const channel = new EmbeddedChannel(
    { write: (ctx, part, promise) => part === "bad" ? promise.setFailure(new RangeError()) : ctx.write(part, promise) },
    new class extends net.MessageToMessageEncoder<string> {
      encode = (_ctx: Ctx, text: string, out: string[]) => out.push(...text.split(" "));
    }(),
  );
  assertThrows(() => channel.writeOutbound("good bad good"), RangeError);
});

for (const [base, decoderOf] of Object.entries({ byte: byteDecoder, message: messageDecoder })) {
  test(`a ${base} decoder's messages and errors keep their order`, () => {
    const results = decode(decoderOf(words), "a b c", "d e !", "!", "f", "g h");
    assertEquals(results, ["a", "b", "c", "d", "e", "DecoderError", "DecoderError", "f", "g", "h"]);
  });

  test(`a ${base} decoder gives one message for each read(), and the rest and its error when it is removed`, () => {
    const decoder = decoderOf(words);
    const channel = paced(decoder);
    channel.writeInbound(...reads("a b c d !"));
    assertEquals(inbound(channel), ["a"]);
    channel.read();
    channel.runPendingTasks();
    assertEquals(inbound(channel), ["b"]);
    channel.pipeline.remove(decoder);
    assertEquals(inbound(channel), ["c", "d", "DecoderError"]);
  });

  test(`a close drops the messages and the error that a ${base} decoder has yet to give`, (t) => {
    const channel = paced(decoderOf((input, out, ctx) => out.push("a", t.alloc.buffer()) && words(input, out, ctx)));
    channel.writeInbound(...reads("!"));
    channel.close();
    assertEquals(inbound(channel), ["a"]);
  });

  test(`a ${base} decoder asks for more input only when a read() has had no message`, () => {
    const read = spy(() => {});
    const channel = paced(decoderOf(words));
    channel.pipeline.addFirst({ read });
    channel.writeInbound(...reads("a"));
    channel.writeInbound(...reads(" "));
    assertSpyCalls(read, 1);
  });
}

test("decode never gets an empty input, and an async one that rejects is only an error", () => {
  assertEquals(decode(byteDecoder((input, out) => out.push(input.readByte())), "", "\x01", ""), [1]);
  assertEquals(decode(byteDecoder(() => Promise.reject(new Error())), "a"), ["DecoderError"]);
});

test("after a CorruptedFrameError, even one that read bytes, all input is dropped and decodeLast is not called", () => {
  const strict: Step = (input, out) => {
    if (input.readString(1) === "!") throw new net.CorruptedFrameError("bad byte");
    out.push("ok");
  };
  const decoder = byteDecoder(strict, (_input, out) => out.push("last"));
  assertEquals(decode(decoder, "a!b", "c"), ["ok", "CorruptedFrameError"]);
});

testEachTransport("decodeLast is called once at the peer's end, and not after a reset or a close", async (t) => {
  for (const [end, expected] of Object.entries({ peer: ["cut"], reset: [], close: [] })) {
    const rests: string[] = [];
    const probe = new Probe();
    const arrived = Promise.withResolvers<net.Channel>();
    const decoder = byteDecoder(
      (_input, _out, ctx) => arrived.resolve(ctx.channel),
      (input) => rests.push(input.readString(input.readableBytes)),
    );
    const address = await t.listen(({ pipeline }) => pipeline.addLast(decoder, probe));
    const client = await new net.Bootstrap().group(t.group).channel(EPOLL.client).handler({}).connect(address);
    client.writeAndFlush(utf8("cut"));
    const server = await arrived.promise;
    if (end === "close") server.close();
    if (end === "reset") client.config.setOption(net.ChannelOption.SO_LINGER, 0);
    client.abort();
    await probe.saw("removed");
    const codes = probe.errors.map((error) => (error as net.SocketError).code);
    assertEquals([rests, codes], [expected, end === "reset" ? ["ECONNRESET"] : []]);
  }
}, !Epoll.isAvailable);

test("decodeLast is called even if no bytes came, and only once", () => {
  const decoder = () => byteDecoder(() => {}, (_input, out) => out.push("last", "words"));
  const channel = channelOf(decoder());
  channel.pipeline.fireChannelInactive();
  channel.finish();
  assertEquals([inbound(channel), decode(decoder())], [["last", "words"], ["last", "words"]]);
});

test("an upgrade takes a decoder's waiting messages, and calls decodeLast only in mid-message", () => {
  const channel = paced(byteDecoder(words, (_input, out) => out.push("progress")));
  let control: net.StageControl;
  channel.pipeline.addFirst({ handlerAdded: (ctx) => control = ctx.attach({}) });
  const takenAfter = (text: string) => {
    channel.writeInbound(utf8(text));
    return [...control.takeLaterInput(), ...control.takeLaterInput()];
  };
  assertEquals(["a b c", " ", "d e f"].map(takenAfter), [["b", "c"], ["progress"], ["e", "f"]]);
  assertEquals(inbound(channel), ["a", "d"]);
});

test("JSON Lines is taken for UTF-16 only if its first line starts with such a mark", () => {
  const json = (text: string) => decode(new net.JsonLinesDecoder(), text);
  for (const mark of ["\xff\xfe", "\xfe\xff"]) {
    assertEquals(json(`${mark}\n1\n`), ["CorruptedFrameError"]);
    assertEquals(json(`1\n${mark}\n2\n`), [1, "DecoderError", 2]);
  }
  for (const start of ["\xffa", "\xfea", "a\xff", "a\xfe"]) assertEquals(json(`${start}\n1\n`), ["DecoderError", 1]);
});

test("a StringDecoder honours its options for whole texts, and drops only the first byte-order mark", () => {
  const BOM = "\xef\xbb\xbf";
  const strings = (options: net.StringDecoderOptions, ...texts: string[]) =>
    decode(new net.StringDecoder({ framed: true, ...options }), ...texts);
  assertEquals(strings({ fatal: true }, "\xff", "ok"), ["DecoderError", "ok"]);
  assertEquals(strings({ encoding: "utf-16le" }, "h\0i\0"), ["hi"]);
  assertEquals(strings({}, `${BOM}a`, `${BOM}b`), ["a", "\uFEFFb"]);
  const channel = channelOf(new net.StringDecoder({ framed: true }));
  channel.writeInbound(utf8(""), utf8("\uFEFFé"));
  assertEquals(inbound(channel), ["", "\uFEFFé"]);
});

test("a StringDecoder keeps split characters whole unless a frame decoder comes before it", () => {
  const framer = () => new net.FixedLengthFrameDecoder({ frameLength: 1 });
  const channel = channelOf(new net.StringDecoder(), framer());
  channel.writeInbound(...reads("\xc3", "\xa9\xc3"));
  channel.pipeline.addFirst(framer());
  channel.writeInbound(...reads("\xa9\xc3"));
  assertEquals(inbound(channel), ["é", "é", "\uFFFD"]);
});

test("a StringDecoder reports a cut-off character at the end of input, or when it is removed", () => {
  const ends: ((channel: net.EmbeddedChannel) => unknown)[] = [
    (channel) => channel.shutdownInput(),
    (channel) => channel.pipeline.remove(net.StringDecoder),
    (channel) => channel.pipeline.fireChannelInactive(),
  ];
  for (const end of ends) {
    const channel = channelOf(new net.LineBasedFrameDecoder(), new net.StringDecoder());
    channel.config.allowHalfClosure = true;
    channel.pipeline.remove(net.LineBasedFrameDecoder);
    channel.writeInbound(...reads("a\xc3"));
    end(channel);
    assertEquals(inbound(channel), ["a", "\uFFFD"]);
  }
});

test("a part that fails after its write has succeeded is reported", () => {
  class Parts extends net.MessageToMessageEncoder {
    encode = (_ctx: unknown, body: unknown, out: unknown[]) => out.push("head", body);
  }
  let head!: net.ChannelPromise;
  const channel = new net.EmbeddedChannel({
    write: (ctx, part, promise) => part === "head" ? head = promise : ctx.write(part, promise),
  }, new Parts());
  channel.writeOutbound("body");
  head.setFailure(new RangeError("lost"));
  assertThrows(() => channel.runPendingTasks(), RangeError, "lost");
});
