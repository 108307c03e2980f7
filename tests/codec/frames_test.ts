import { assert, assertEquals, assertMatch, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { join, utf8 } from "../support/bytes.ts";
import { Probe } from "../support/probe.ts";
import { forSeeds, type Random } from "../support/random.ts";

/** Everything that a decoder gives for some pieces and the end of input, with each error as its class name. */
function decode(decoder: net.ChannelHandler, pieces: Uint8Array[]): unknown[] {
  const alloc = new net.PooledByteBufAllocator(), probe = new Probe();
  const channel = new net.EmbeddedChannel(
    decoder,
    { exceptionCaught: (ctx, error) => ctx.fireChannelRead(error) },
    probe,
  );
  channel.config.allocator = alloc;
  for (const piece of pieces) channel.writeInbound(alloc.buffer(piece.length).writeBytes(piece));
  channel.finish();
  assertEquals(alloc.metrics.activeBuffers, 0);
  return probe.messages.map((it) => it instanceof Error ? it.constructor : it);
}

function encode(encoder: net.ChannelHandler, messages: unknown[]): Uint8Array {
  const channel = new net.EmbeddedChannel(encoder), parts = [];
  channel.writeOutbound(...messages);
  for (let part; (part = channel.readOutbound<net.ByteBuf | Uint8Array>());) {
    parts.push(part instanceof Uint8Array ? part : part.toUint8Array());
  }
  return join(parts);
}

const texts = (results: unknown[]) => results.map((it) => it instanceof Uint8Array ? new TextDecoder().decode(it) : it);
const { TooLongFrameError: TooLong, CorruptedFrameError: Corrupted } = net;

function randomField(random: Random) {
  return { lengthFieldLength: random.pick([1, 2, 3, 4, 8] as const), littleEndian: random.chance(50) };
}

/** For each decoder: how to make one with random options, and the bytes that matter to it. */
const DECODERS: Record<string, [(random: Random) => () => net.ChannelHandler, number[]]> = {
  line: [(random) => {
    const options = { maxFrameLength: 1 + random.below(8), stripDelimiter: random.chance(50) };
    return () => new net.LineBasedFrameDecoder(options);
  }, [10, 13, 13, 97, 97, 97]],
  delimiter: [(random) => {
    const word = () => Uint8Array.from({ length: 1 + random.below(3) }, () => random.below(3));
    const options = { delimiters: [word(), word()].slice(random.below(2)), maxFrameLength: 1 + random.below(8) };
    return () => new net.DelimiterBasedFrameDecoder(options);
  }, [0, 1, 2, 3]],
  lengthField: [(random) => {
    const options = {
      ...randomField(random),
      maxFrameLength: 14,
      lengthFieldOffset: random.below(3),
      lengthAdjustment: random.below(4) - 1,
      initialBytesToStrip: random.below(4),
    };
    return () => new net.LengthFieldBasedFrameDecoder(options);
  }, [0, 0, 0, 0, 0, 0, 0, 0, 1, 3, 20]],
  fixed: [(random) => {
    const frameLength = 1 + random.below(9);
    return () => new net.FixedLengthFrameDecoder({ frameLength });
  }, [1, 2]],
  varint: [() => () => new net.ProtobufVarint32FrameDecoder({ maxFrameLength: 6 }), [0, 0, 1, 2, 5, 9, 0x80]],
  jsonLines: [() => () => new net.JsonLinesDecoder({ maxFrameLength: 6 }), [...utf8('11"[]\n\n\r é')]],
};

for (const [name, [configure, alphabet]] of Object.entries(DECODERS)) {
  Deno.test(`${name}: any split of any bytes gives the same messages, or documented errors`, () => {
    let messages = 0;
    forSeeds(600, (random) => {
      const make = configure(random), raw = random.bytes(random.below(120));
      const bytes = random.chance(20) ? raw : raw.map(() => random.pick(alphabet)), whole = decode(make(), [bytes]);
      for (const longest of [1, 4, 30]) assertEquals(decode(make(), random.split(bytes, longest)), whole);
      const documented: unknown[] = [TooLong, Corrupted, ...name === "jsonLines" ? [net.DecoderError] : []];
      assert(whole.every((it) => typeof it !== "function" || documented.includes(it)));
      messages += whole.filter((it) => typeof it !== "function").length;
    });
    assert(messages > 300, `only ${messages} messages`);
  });
}

Deno.test("strings: any split of any bytes gives TextDecoder's text", () => {
  forSeeds(300, (random) => {
    const encoding = random.pick(["utf-8", "utf-16le", "shift_jis", "gb18030"]);
    const bytes = random.chance(50) ? random.bytes(40) : utf8("\uFEFFaé€😀".repeat(3)).subarray(0, random.below(40));
    const pieces = decode(new net.StringDecoder({ encoding }), random.split(bytes, 4));
    assertEquals(pieces.join(""), new TextDecoder(encoding).decode(bytes));
    assert(!pieces.includes(""));
  });
});

Deno.test("what the encoders frame, the decoders give back", () => {
  forSeeds(100, (random) => {
    const field = randomField(random), size = field.lengthFieldLength, inclusive = random.chance(50);
    const frames = Array.from(
      { length: 5 },
      () => random.bytes(random.pick([0, 1, 127, 128, size > 1 ? 17_000 : 250])),
    );
    const pairs = [
      [new net.ProtobufVarint32LengthFieldPrepender(), new net.ProtobufVarint32FrameDecoder()],
      [
        new net.LengthFieldPrepender({ ...field, lengthIncludesLengthFieldLength: inclusive }),
        new net.LengthFieldBasedFrameDecoder({
          ...field,
          lengthAdjustment: inclusive ? -size : 0,
          initialBytesToStrip: size,
        }),
      ],
    ];
    for (const [encoder, decoder] of pairs) {
      const bytes = encode(
        encoder,
        frames.map((frame) => random.chance(50) ? frame : net.Unpooled.copiedBuffer(frame)),
      );
      assertEquals(decode(decoder, random.split(bytes, 3000)), frames);
    }
  });
  const values = [{ a: "line\nbreak" }, null, "é", 0, false];
  assertEquals(decode(new net.JsonLinesDecoder(), [encode(new net.JsonLinesEncoder(), values)]), values);
});

Deno.test("headers have the expected bytes, and a length that does not fit fails the write", async () => {
  const hi = () => [utf8("hi")], varint = new net.ProtobufVarint32LengthFieldPrepender();
  assertEquals([...encode(new net.LengthFieldPrepender(), hi())], [0, 0, 0, 2, 104, 105]);
  assertEquals([
    ...encode(new net.LengthFieldPrepender({ lengthFieldLength: 3, littleEndian: true, lengthAdjustment: 256 }), hi()),
  ], [2, 1, 0, 104, 105]);
  assertEquals([...encode(varint, [new Uint8Array(300)]).subarray(0, 2)], [0xac, 0x02]);
  assertThrows(
    () => encode(new net.LengthFieldPrepender({ lengthFieldLength: 1 }), [new Uint8Array(256)]),
    net.EncoderError,
    "256 does not fit",
  );
  assertThrows(() => encode(new net.JsonLinesEncoder(), [undefined]), net.EncoderError, "no JSON form");
  assertThrows(() => encode(new net.StringEncoder({ encoding: "ascii" }), ["é"]), net.EncoderError, "U+00E9");
  const channel = new net.EmbeddedChannel(varint),
    region = await net.FileRegion.of(new URL(import.meta.url), { count: 5 });
  channel.writeOutbound(region);
  assertEquals([channel.readOutbound<net.ByteBuf>()!.readByte(), channel.readOutbound()], [5, region]);
});

Deno.test("lines end in LF or CRLF, a long one is skipped, and an unfinished one is reported", () => {
  const lines = (input: string, options = {}) =>
    texts(decode(new net.LineBasedFrameDecoder({ maxFrameLength: 4, ...options }), [utf8(input)]));
  assertEquals(lines("a\r\n\nb\rc\nfour\r\nfive!\nok\ncut"), ["a", "", "b\rc", "four", TooLong, "ok", Corrupted]);
  assertEquals(lines("a\r\nb\n", { stripDelimiter: false }), ["a\r\n", "b\n"]);
  assertEquals(texts(decode(new net.DelimiterBasedFrameDecoder({ delimiters: ["--", ";"] }), [utf8("a-b--c;;")])), [
    "a-b",
    "c",
    "",
  ]);
});

Deno.test("a frame over the default limit fails at once, with nothing kept for it", () => {
  const cases: [net.ChannelHandler, Uint8Array, size: number, limit: number][] = [
    [new net.LengthFieldBasedFrameDecoder(), Uint8Array.of(0xff, 0xff, 0xff, 0xff), 2 ** 32 + 3, 1 << 20],
    [new net.ProtobufVarint32FrameDecoder(), Uint8Array.of(0x81, 0x80, 0x40), (1 << 20) + 1, 1 << 20],
    [new net.LineBasedFrameDecoder(), new Uint8Array(65537), 65537, 65536],
    [new net.JsonLinesDecoder(), new Uint8Array((1 << 20) + 1), (1 << 20) + 1, 1 << 20],
  ];
  for (const [decoder, bytes, size, limit] of cases) {
    const channel = new net.EmbeddedChannel(decoder),
      alloc = channel.config.allocator = new net.PooledByteBufAllocator();
    const error = assertThrows(() => channel.writeInbound(bytes), TooLong, `${size} bytes`);
    channel.writeInbound(alloc.buffer().writeZero(200));
    assertEquals([error.size, error.limit, alloc.metrics.allocations, alloc.metrics.activeBuffers, channel.isOpen], [
      size,
      limit,
      1,
      0,
      true,
    ]);
  }
});

Deno.test("an impossible length is corruption, which closes the channel unless a handler takes it", () => {
  const cases: [net.ChannelHandler, number[], string][] = [
    [new net.LengthFieldBasedFrameDecoder({ lengthFieldLength: 8 }), Array(8).fill(0xff), "is -1: it is negative"],
    [
      new net.LengthFieldBasedFrameDecoder({ lengthFieldLength: 1, lengthAdjustment: -2 }),
      [1],
      "fewer than its header",
    ],
    [new net.ProtobufVarint32FrameDecoder(), Array(5).fill(0x80), "more than 5 bytes"],
    [new net.ProtobufVarint32FrameDecoder(), [0xff, 0xff, 0xff, 0xff, 0x0f], "4294967295"],
  ];
  for (const [decoder, bytes, text] of cases) {
    const channel = new net.EmbeddedChannel(decoder);
    assertThrows(() => channel.writeInbound(Uint8Array.from(bytes)), Corrupted, text);
    assert(!channel.isOpen);
  }
});

Deno.test("JSON Lines takes files as people save them, and names a bad line", () => {
  assertEquals(decode(new net.JsonLinesDecoder(), [utf8('\uFEFF{"a":1}\r\n\r\n  \n [2] \r\n3')]), [{ a: 1 }, [2], 3]);
  assertEquals(decode(new net.JsonLinesDecoder(), [utf8('1\n{"a":')]), [1, Corrupted]);
  const probe = new Probe(), channel = new net.EmbeddedChannel(new net.JsonLinesDecoder({ maxFrameLength: 9 }), probe);
  channel.writeInbound(utf8("1\nfar too long\n{oops}\n"), Uint8Array.of(34, 0xe9, 34, 10), utf8("2\n"));
  assertMatch(probe.errors.join("\n"), /^TooLong.*\n.*line 3 as JSON.*\n.*line 4 as JSON: it is not valid UTF-8$/);
  assertEquals(probe.messages, [1, 2]);
  assertThrows(
    () => new net.EmbeddedChannel(new net.JsonLinesDecoder()).writeInbound(Uint8Array.of(0xff, 0xfe, 49, 0, 10)),
    Corrupted,
    "UTF-16",
  );
});

Deno.test("after a frame decoder, each frame is one string and none leaks into the next", () => {
  const probe = new Probe(),
    channel = new net.EmbeddedChannel(new net.LineBasedFrameDecoder(), new net.StringDecoder(), probe);
  channel.writeInbound(utf8("\uFEFFa\n\n"), Uint8Array.of(0xc3, 10, 0xa9, 10), 7);
  assertEquals(probe.messages, ["a", "", "\uFFFD", "\uFFFD", 7]);
  assertEquals(decode(new net.StringDecoder({ fatal: true }), [Uint8Array.of(97, 0xc3)]), ["a", net.DecoderError]);
  assertEquals(decode(new net.StringDecoder({ encoding: "latin1", framed: true }), [Uint8Array.of(0x80), utf8("")]), [
    "\x80",
    "",
  ]);
});

Deno.test("constructors reject options that are wrong or unknown", () => {
  assertThrows(
    () => new net.LineBasedFrameDecoder(1024 as never),
    TypeError,
    "expected an object with { maxFrameLength",
  );
  assertThrows(() => new net.LineBasedFrameDecoder({ maxLength: 1 } as never), TypeError, `"maxLength"`);
  assertThrows(() => new net.DelimiterBasedFrameDecoder({ delimiters: [""] }), TypeError, "non-empty");
  assertThrows(
    () => new net.LengthFieldBasedFrameDecoder({ lengthFieldLength: 5 as never }),
    RangeError,
    "1, 2, 3, 4 or 8",
  );
  assertThrows(
    () => new net.LengthFieldBasedFrameDecoder({ maxFrameLength: 8, lengthFieldOffset: 5 }),
    RangeError,
    "lengthFieldOffset",
  );
  assertThrows(() => new net.FixedLengthFrameDecoder({ frameLength: 0 }), RangeError, "frameLength");
  assertThrows(() => new net.StringDecoder({ encoding: "nope" }), RangeError, "nope");
  assertThrows(() => new net.StringEncoder({ encoding: "nope" as never }), RangeError, "nope");
});
