// The boundaries of a buffer: its indexes, its growth, its text, and composites however deep.
import { assert, assertEquals, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { payload, utf8 } from "../support/bytes.ts";
import { forSeeds } from "../support/random.ts";

type Use = (buf: net.ByteBuf) => unknown;
const { Unpooled } = net;
const MAX_CAPACITY = 2 ** 31 - 1;

/** A buffer inside `depth` composites. */
function nested(buf: net.ByteBuf, depth: number): net.ByteBuf {
  while (depth-- > 0) buf = Unpooled.compositeBuffer().addComponents(buf);
  return buf;
}

Deno.test("the writer index may be anywhere from the reader index to the capacity", () => {
  const buf = Unpooled.buffer(8).writeString("abcd").skipBytes(2);
  for (const index of [1, 2.5, 9]) assertThrows(() => buf.writerIndex = index, RangeError, "Cannot set writerIndex");
  buf.writerIndex = 8;
  assertEquals([buf.readableBytes, buf.writableBytes, buf.isReadable], [6, 0, true]);
  buf.writerIndex = 2;
  assertEquals([buf.readableBytes, buf.writableBytes, buf.isReadable], [0, 6, false]);
});

Deno.test("a length that is negative, fractional or too great is refused, and moves no index", () => {
  const other = Unpooled.buffer();
  const uses: ((buf: net.ByteBuf, length: number) => unknown)[] = [
    (buf, length) => buf.readBytes(length),
    (buf, length) => buf.readSlice(length),
    (buf, length) => buf.readString(length),
    (buf, length) => buf.getString(1, length),
    (buf, length) => buf.slice(1, length),
    (buf, length) => buf.copy(1, length),
    (buf, length) => buf.indexOf(0, 1, 1 + length),
    (buf, length) => buf.ensureWritable(length),
    (buf, length) => buf.writeZero(length),
    (buf, length) => buf.writeBytes(new Uint8Array(9), length),
    (buf, length) => other.writeBytes(buf, length),
  ];
  for (const use of uses) {
    for (const length of [-1, 0.5, NaN, 8]) {
      const buf = Unpooled.buffer(8, 8).writeString("abcd").skipBytes(1);
      assertThrows(() => use(buf, length), RangeError);
      assertEquals([buf.readerIndex, buf.writerIndex, other.writerIndex], [1, 4, 0], `${use}`);
    }
  }
});

Deno.test("a slice reaches no byte of its parent outside its range", () => {
  const uses: Use[] = [
    (slice) => slice.getByte(-1),
    (slice) => slice.getShort(1),
    (slice) => slice.setBytes(1, utf8("XY")),
    (slice) => slice.writeString("X"),
    (slice) => slice.clear().writeString("XYZ"),
    (slice) => slice.duplicate().writeByte(0),
    (slice) => slice.writerIndex = 3,
  ];
  const parent = Unpooled.buffer().writeString("abcdef");
  for (const use of uses) {
    assertThrows(() => use(parent.slice(2, 2)), RangeError);
    assertThrows(() => use(parent.duplicate().skipBytes(2).readSlice(2)), RangeError);
  }
  assertEquals([`${parent}`, parent.slice(2, 2).capacity], ["abcdef", 2]);
});

Deno.test("the indexes of a slice count from its own start", () => {
  const slice = () => Unpooled.copiedBuffer("cd-abcdef-").slice(3, 6).skipBytes(1);
  assertEquals([slice().indexOf("cd"), slice().indexOf(0x63), slice().bytesBefore("cd")], [2, 2, 1]);
  assertEquals([slice().indexOf("f-"), slice().indexOf(0x2d), slice().bytesBefore(0x61)], [-1, -1, -1]);
  assertEquals([slice().readBytes(2), slice().copy(), slice().copy(4), slice().slice(4)].map(String), [
    "bc",
    "bcdef",
    "ef",
    "ef",
  ]);
});

Deno.test("a search finds a byte or a sequence at any distance, and only within its range", () => {
  for (let at = 0; at < 100; at++) {
    const bytes = new Uint8Array(110).fill(0xff, at, at + 2);
    const pair = Uint8Array.of(0xff, 0xff);
    for (const buf of [Unpooled.wrappedBuffer(bytes), Unpooled.wrappedBuffer(bytes.slice(0, 9), bytes.slice(9))]) {
      assertEquals([buf.bytesBefore(-1), buf.indexOf(0xff, 0, at + 1), buf.indexOf(pair, at, at + 2)], [at, at, at]);
      assertEquals([buf.indexOf(0xff, 0, at), buf.indexOf(pair, 0, at + 1), buf.indexOf(pair, at + 1)], [-1, -1, -1]);
    }
  }
});

Deno.test("a buffer grows only when it must, at least doubling, and no further than its maximum", () => {
  const buf = Unpooled.buffer(100, 1500);
  assertEquals(buf.ensureWritable(100).capacity, 100);
  assert(buf.ensureWritable(101).capacity >= 200);
  assert(buf.ensureWritable(1000).capacity >= 1000);
  assertEquals(buf.writeZero(1500).capacity, 1500);
  assertThrows(() => buf.writeByte(0), RangeError, "Cannot write 1 byte: 1500 of at most 1500 are used");
});

Deno.test("a duplicate that has discarded bytes stays within the maximum of its original", () => {
  const original = Unpooled.buffer(8, 8).writeString("abcdef");
  const twin = original.retainedDuplicate().skipBytes(2).discardReadBytes();
  assertThrows(() => twin.writeString("ghi"), RangeError);
  assertEquals([`${twin.writeString("gh")}`, twin.maxCapacity], ["cdefgh", 6]);
});

Deno.test("a duplicate of a compacted duplicate grows when it reaches the end of the memory", () => {
  const twin = Unpooled.buffer(8).writeString("abcdef").retainedDuplicate().skipBytes(2).discardReadBytes();
  assertEquals(`${twin.duplicate().writeString("ghi")}`, "cdefghi");
});

Deno.test("discarding moves the bytes under a retained slice, and frees room to write", () => {
  const buf = Unpooled.buffer(4, 4).writeString("abcd");
  const slice = buf.retainedSlice(0, 2);
  buf.skipBytes(2).discardReadBytes().writeString("ef");
  assertEquals([`${buf}`, `${slice}`], ["cdef", "cd"]);
});

Deno.test("the mark stays on its byte, or returns to 0 when that is discarded or cleared", () => {
  const marked = () => Unpooled.copiedBuffer("abcdef").skipBytes(3).markReaderIndex();
  assertEquals(`${Object.assign(marked(), { readerIndex: 1 }).discardReadBytes().resetReaderIndex()}`, "def");
  assertEquals(`${marked().skipBytes(1).discardReadBytes().resetReaderIndex()}`, "ef");
  assertEquals(`${marked().clear().writeString("vwxyz").resetReaderIndex()}`, "vwxyz");
});

Deno.test("clear resets both indexes and keeps the bytes", () => {
  const buf = Unpooled.copiedBuffer("abc").skipBytes(1).clear();
  assertEquals([buf.readerIndex, buf.writerIndex, buf.getString(0, 3)], [0, 0, "abc"]);
});

Deno.test("writeBytes moves the reader index of its source, and the other copies do not", () => {
  for (const source of [Unpooled.copiedBuffer("abcde"), Unpooled.wrappedBuffer(utf8("ab"), utf8("cde"))]) {
    const buf = Unpooled.buffer().writeBytes(source.skipBytes(1), 2).writeBytes(utf8("xyz"), 1);
    assertEquals([`${buf}`, `${source}`], ["bcx", "de"]);
    assertEquals([`${buf.setBytes(1, source)}`, `${source}`], ["bde", "de"]);
    assertEquals([`${Unpooled.copiedBuffer(source, utf8("!"))}`, `${source}`, source.refCnt], ["de!", "de", 1]);
    assertEquals([`${buf.writeBytes(source)}`, source.isReadable], ["bdede", false]);
  }
});

Deno.test("buffers are equal only if all their readable bytes are", () => {
  const buf = Unpooled.copiedBuffer("-abc").skipBytes(1);
  for (const text of ["abc", "abd", "xbc", "ab", "abcd", ""]) {
    assertEquals([buf.equals(utf8(text)), buf.equals(Unpooled.copiedBuffer(text))], [text === "abc", text === "abc"]);
  }
});

Deno.test("a wrapped array and an unsafe view are shared, and copies are not", () => {
  const bytes = utf8("abc");
  const buf = Unpooled.wrappedBuffer(bytes);
  const copies = [Unpooled.copiedBuffer(bytes), Unpooled.wrappedBuffer(buf.toUint8Array()), buf.slice().readBytes(3)];
  buf.unsafeView().fill(0x21);
  assertEquals([bytes, copies.map(String), buf.maxCapacity], [utf8("!!!"), ["abc", "abc", "abc"], 3]);
});

Deno.test("wrapping one buffer takes it over, as a view of its readable bytes", () => {
  const buf = Unpooled.copiedBuffer("-abc").skipBytes(1);
  const wrapped = Unpooled.wrappedBuffer(buf);
  assertEquals([wrapped.getString(0, 3), wrapped.release(), buf.refCnt], ["abc", true, 0]);
});

Deno.test("a composite may be overwritten with one of its own components", () => {
  const bytes = utf8("abc");
  assertEquals(`${Unpooled.wrappedBuffer(bytes, utf8("d")).setBytes(1, bytes)}`, "aabc");
});

Deno.test("a boolean is stored as 1 or 0, and any byte but 0 is true", () => {
  const buf = Unpooled.buffer().writeBoolean(true).writeBoolean(false).writeByte(9).writeByte(9).writeByte(0x80);
  assertEquals([...buf.setBoolean(2, true).setBoolean(3, false).toUint8Array()], [1, 0, 1, 0, 0x80]);
  assertEquals([buf.getBoolean(3), buf.getBoolean(4), buf.skipBytes(4).readBoolean()], [false, true, true]);
});

Deno.test("a released buffer refuses every use, but may be disposed of again", () => {
  const uses: Use[] = [
    (buf) => buf.getByte(0),
    (buf) => buf.readString(0),
    (buf) => buf.writeString(""),
    (buf) => buf.writeInt(0),
    (buf) => buf.slice(),
    (buf) => buf.duplicate(),
    (buf) => buf.discardReadBytes(),
    (buf) => Unpooled.buffer().writeBytes(buf),
    (buf) => Unpooled.compositeBuffer().addComponents(buf),
  ];
  using plain = Unpooled.buffer().writeString("ab");
  using composite = Unpooled.compositeBuffer().addComponents(utf8("ab")).ensureWritable(8);
  for (const buf of [plain, composite]) {
    buf.release();
    for (const use of uses) assertThrows(() => use(buf), net.IllegalReferenceCountError);
    assertEquals([buf.readerIndex, buf.writerIndex], [0, 2]);
  }
  const error = assertThrows(() => composite.addComponents(utf8("c")), net.IllegalReferenceCountError);
  assertEquals(error.name, "IllegalReferenceCountError");
});

Deno.test("each encoding writes its own bytes, for text of any length", () => {
  const cases: [net.TextEncoding, string, number[]][] = [
    ["ascii", "\x7f", [0x7f]],
    ["latin1", "\x80", [0x80]],
    ["latin1", "ÿ", [0xff]],
    ["utf-8", "\x80", [0xc2, 0x80]],
    ["utf-8", "€", [0xe2, 0x82, 0xac]],
    ["utf-16le", "a", [0x61, 0]],
    ["utf-16be", "a", [0, 0x61]],
  ];
  for (const [encoding, character, bytes] of cases) {
    for (const count of [1, 33, 4096, 4097, 6145, 12_289]) {
      const text = character.repeat(count);
      const buf = Unpooled.buffer().writeString(text, encoding);
      assert(buf.equals(Uint8Array.from(Array(count).fill(bytes).flat())), `${count} in ${encoding}`);
      assertEquals(buf.setString(0, text, encoding), count * bytes.length);
      assertEquals([buf.readString(buf.readableBytes, encoding), buf.isReadable], [text, false]);
    }
  }
});

Deno.test("what cannot be written or read as text is refused, and moves no index", () => {
  const buf = Unpooled.buffer().writeString("a");
  assertThrows(() => buf.writeString("\x80", "ascii"), RangeError, "U+0080 at index 0");
  assertThrows(() => buf.writeString("\u0100", "latin1"), RangeError, "U+0100 at index 0");
  assertThrows(() => buf.writeString("a😀", "latin1"), RangeError, "U+1F600 at index 1");
  assertThrows(() => buf.readString(1, "klingon"), RangeError);
  for (const value of [5, ["a"], null]) {
    assertThrows(() => buf.writeString(value as never), TypeError, "expected a string");
  }
  assertEquals([buf.readerIndex, buf.writerIndex], [0, 1]);
});

Deno.test("very long text is read whole", () => {
  const text = "0123456789".repeat(50_000);
  for (const encoding of ["utf-8", "latin1"]) assert(Unpooled.copiedBuffer(text).toString(encoding) === text);
});

Deno.test("a byte that is not UTF-8 reads as the replacement character", () => {
  assertEquals(`${Unpooled.wrappedBuffer(Uint8Array.of(0x80))}`, "\ufffd");
});

Deno.test("a hex dump has rows of 16, and shows only printable ASCII as text", () => {
  assertEquals(net.hexDump(Uint8Array.of(...utf8("0123456789abcdef"), 0x1f, 0x20, 0x7e, 0x7f, 0xff)).split("\n"), [
    "00000000  30 31 32 33 34 35 36 37 38 39 61 62 63 64 65 66  |0123456789abcdef|",
    "00000010  1f 20 7e 7f ff                                   |. ~..|",
  ]);
});

Deno.test("a wrapped array may have up to 2 GiB - 1", () => {
  const untouched = new Uint8Array(MAX_CAPACITY + 1);
  assertThrows(() => Unpooled.wrappedBuffer(untouched), RangeError, "Cannot wrap");
  assertEquals(Unpooled.wrappedBuffer(untouched.subarray(1)).readableBytes, MAX_CAPACITY);
});

Deno.test("a composite holds up to 2 GiB - 1", () => {
  const mib = new Uint8Array(1 << 20);
  const whole = Unpooled.compositeBuffer().addComponents(...Array(2047).fill(mib));
  assertThrows(() => whole.addComponents(mib), RangeError, "Cannot add 1048576 bytes");
  assertEquals(whole.addComponents(mib.subarray(1)).readableBytes, MAX_CAPACITY);
});

Deno.test("a composite releases a component as soon as it is wholly discarded or overwritten", () => {
  const parts = ["ab", "cd", "ef", "gh"].map((text) => Unpooled.copiedBuffer(text));
  const whole = Unpooled.compositeBuffer().addComponents(...parts).skipBytes(2).discardReadBytes();
  assertEquals([parts.map((it) => it.refCnt), whole.numComponents], [[0, 1, 1, 1], 3]);
  whole.writerIndex = 2;
  whole.addComponents(utf8("!"));
  assertEquals([parts.map((it) => it.refCnt), whole.numComponents, `${whole}`], [[0, 1, 0, 0], 2, "cd!"]);
});

Deno.test("writes and added components may alternate", () => {
  const whole = Unpooled.compositeBuffer().writeString("a").addComponents(utf8("b")).writeString("c");
  assertEquals(`${whole}`, "abc");
});

Deno.test("the room that a composite has freed is zeros, and using it adds no capacity", () => {
  const compacted = () => Unpooled.compositeBuffer().addComponents(utf8("abcd")).skipBytes(3).discardReadBytes();
  const tail = Unpooled.copiedBuffer("secret!").skipBytes(6);
  assertEquals(`${Object.assign(compacted(), { writerIndex: 3 }).addComponents(tail)}`, "d\0\0!");
  assertEquals(compacted().writeByte(0).capacity, 4);
});

Deno.test("a slice of what a composite has cut off throws", () => {
  const whole = Unpooled.compositeBuffer().addComponents(utf8("ab"), utf8("cd"));
  const slice = whole.slice(1, 3);
  whole.clear().addComponents(utf8("xyz"));
  assertThrows(() => `${slice}`, RangeError, "cut off");
});

Deno.test("a composite never shows a component that was released behind its back", () => {
  const alloc = new net.PooledByteBufAllocator();
  const part = alloc.buffer().writeString("cd");
  const whole = alloc.compositeBuffer().addComponents(utf8("ab"), part);
  part.release();
  assertThrows(() => `${whole}`, net.IllegalReferenceCountError);
  assertThrows(() => Unpooled.compositeBuffer().addComponents(whole.retain()), net.IllegalReferenceCountError);
  while (whole.refCnt > 0) whole.release();
  assertEquals([part.refCnt, alloc.metrics.activeBuffers], [0, 0]);
});

Deno.test("a composite that is nested 64 deep is used up when it is added to another, unless it is retained", () => {
  for (const [depth, owners, left] of [[63, 1, 1], [64, 1, 0], [64, 2, 1]]) {
    for (const headers of [0, 100]) {
      const deep = nested(Unpooled.wrappedBuffer(utf8("a"), utf8("b")), depth - 1);
      const inner = Unpooled.compositeBuffer().addComponents(deep, Unpooled.wrappedBuffer(utf8("c"), utf8("d")));
      if (owners === 2) inner.retain();
      const outer = Unpooled.compositeBuffer().addComponents(...Array(headers).fill(utf8("-")), inner);
      assertEquals([`${outer}`, inner.refCnt], [`${"-".repeat(headers)}abcd`, left]);
      if (left > 0) assertEquals(`${inner}`, "abcd");
    }
  }
});

Deno.test("deep composites act like an array when they are trimmed, compacted and wrapped again", () => {
  const alloc = new net.PooledByteBufAllocator();
  forSeeds(40, (random) => {
    const piece = () => alloc.buffer().writeBytes(random.bytes(random.below(12)));
    let whole = nested(alloc.buffer().writeBytes(payload(20)), 64) as net.CompositeByteBuf;
    for (let round = 0; round < 20; round++) {
      whole.skipBytes(random.below(Math.min(whole.readableBytes, 8) + 1));
      whole.writerIndex -= random.below(Math.min(whole.readableBytes, 8) + 1);
      if (random.chance(30)) whole.discardReadBytes();
      const parts = [...Array.from({ length: random.below(4) }, piece), whole];
      const expected = parts.flatMap((part) => [...part.toUint8Array()]);
      const compacted = alloc.compositeBuffer().addComponents(payload(3)).skipBytes(3).discardReadBytes();
      whole = compacted.addComponents(...parts).writeByte(round);
      assertEquals([...whole.toUint8Array()], [...expected, round]);
    }
    whole.writeZero(whole.writableBytes).skipBytes(whole.readableBytes).discardReadBytes();
    assertEquals([whole.numComponents, alloc.metrics.activeBuffers], [0, 0]);
  });
});

Deno.test("an empty view of a deep composite adds nothing", () => {
  const empty = nested(Unpooled.wrappedBuffer(utf8("a"), utf8("b")), 64).skipBytes(2);
  assertEquals(`${Unpooled.wrappedBuffer(utf8("<"), empty, utf8(">"))}`, "<>");
});

Deno.test("a very long chain of composites, each added while it was empty, is released whole", () => {
  const chain = Array.from({ length: 20_000 }, () => Unpooled.compositeBuffer());
  for (let i = 1; i < chain.length; i++) chain[i - 1].addComponents(chain[i]);
  chain[0].release();
  assertEquals(chain.at(-1)!.refCnt, 0);
});

Deno.test("text that cannot be written changes no byte", () => {
  const whole = net.Unpooled.copiedBuffer("abcd");
  assertThrows(() => whole.slice(0, 2).clear().writeString("Xé"), RangeError);
  assertThrows(() => whole.duplicate().clear().writeString("X€", "latin1"), RangeError);
  assertEquals(`${whole}`, "abcd");
});

Deno.test("text that passes the maximum only by its three-byte characters changes no byte", () => {
  for (const alloc of [new net.PooledByteBufAllocator(), net.UnpooledByteBufAllocator.DEFAULT]) {
    using buf = alloc.buffer(8, 8).writeString("12345678").clear();
    assertThrows(() => buf.writeString("a€€€"), RangeError);
    assertEquals(buf.getString(0, 8), "12345678");
  }
});
