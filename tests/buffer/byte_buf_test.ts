import { assert, assertEquals, assertMatch, assertThrows } from "@std/assert";
import {
  type ByteBuf,
  hexDump,
  IllegalReferenceCountError,
  PooledByteBufAllocator,
  release,
  retain,
  Unpooled,
  UnpooledByteBufAllocator,
} from "@sluice/net";
import { utf8 } from "../support/bytes.ts";
import { forSeeds, type Random } from "../support/random.ts";

const INTEGERS = [["Byte", 1], ["Short", 2], ["Medium", 3], ["Int", 4], ["Long", 8]] as const;
const call = (buf: ByteBuf, method: string, ...args: unknown[]) => Reflect.get(buf, method).apply(buf, args);

/** The model: a plain array of bytes, and two indexes. */
function checkAgainstModel(random: Random, buf: ByteBuf, start: number[]) {
  let bytes = [...start], reader = 0;
  const range = () => {
    const index = random.below(bytes.length + 1);
    return [index, random.below(bytes.length - index + 1)];
  };
  const integer =
    (steps: (name: string, order: string, size: number, toValue: (b: number[], s: boolean) => unknown) => void) =>
    () => {
      const [name, size] = random.pick(INTEGERS), order = size > 1 && random.chance(50) ? "LE" : "";
      steps(name, order, size, (raw, isSigned) => {
        const whole = (order ? raw.toReversed() : raw).reduce((sum, byte) => sum << 8n | BigInt(byte), 0n);
        const value = isSigned ? BigInt.asIntN(8 * size, whole) : whole;
        return size === 8 ? value : Number(value);
      });
    };
  const steps = [
    integer((name, order, size, toValue) => {
      const raw = [...random.bytes(size)];
      call(buf, `write${name}${order}`, toValue(raw, random.chance(50)));
      bytes.push(...raw);
    }),
    integer((name, order, size, toValue) => {
      const isSigned = random.chance(50), read = () => call(buf, `read${isSigned ? "" : "Unsigned"}${name}${order}`);
      if (reader + size > bytes.length) assertThrows(read, RangeError, `only ${bytes.length - reader} `);
      else assertEquals(read(), toValue(bytes.slice(reader, reader += size), isSigned));
    }),
    integer((name, order, size, toValue) => {
      if (bytes.length < size) return;
      const at = random.below(bytes.length - size + 1), raw = [...random.bytes(size)], isSigned = random.chance(50);
      assertEquals(
        call(buf, `get${isSigned ? "" : "Unsigned"}${name}${order}`, at),
        toValue(bytes.slice(at, at + size), isSigned),
      );
      call(buf, `set${name}${order}`, at, toValue(raw, isSigned));
      bytes.splice(at, size, ...raw);
    }),
    () => {
      const raw = random.bytes(random.below(300));
      buf.writeBytes(
        random.pick([raw, Unpooled.copiedBuffer(raw), Unpooled.wrappedBuffer(raw.subarray(0, 2), raw.subarray(2))]),
      );
      bytes.push(...raw);
    },
    () => {
      const [index, length] = range();
      buf.writeBytes(buf.slice(index, Math.min(length, 200)));
      bytes.push(...bytes.slice(index, index + Math.min(length, 200)));
    },
    () => {
      const [index, length] = range(), to = random.below(bytes.length - length + 1);
      buf.setBytes(to, buf.slice(index, length));
      bytes.splice(to, length, ...bytes.slice(index, index + length));
    },
    () => {
      const length = random.below(bytes.length - reader + 1);
      using read = random.chance(50) ? buf.readBytes(length) : buf.readRetainedSlice(length);
      assertEquals([...read.toUint8Array()], bytes.slice(reader, reader += length));
    },
    () => {
      const [index, length] = range(), needle = bytes.slice(index, index + Math.min(length, 3));
      const expected = bytes.findIndex((_, i) => i >= reader && needle.every((byte, k) => bytes[i + k] === byte));
      if (needle.length > 0) {
        assertEquals(buf.indexOf(needle.length > 1 ? Uint8Array.from(needle) : needle[0]), expected);
      }
    },
    () => {
      const text = random.pick(["", "plain", "żółć €", "😀".repeat(40), "x".repeat(100)]);
      buf.writeString(text);
      assertEquals(buf.getString(bytes.length, utf8(text).length), text);
      bytes.push(...utf8(text));
    },
    () => {
      const length = random.below(40);
      buf.writeZero(length);
      bytes.push(...new Uint8Array(length));
    },
    () => {
      buf.discardReadBytes();
      [bytes, reader] = [bytes.slice(reader), 0];
    },
    () => buf.readerIndex = reader = random.below(bytes.length + 1),
  ];
  for (let i = 0; i < 60; i++) {
    random.pick(steps)();
    assertEquals([buf.readerIndex, buf.writerIndex, buf.toUint8Array()], [
      reader,
      bytes.length,
      Uint8Array.from(bytes.slice(reader)),
    ]);
  }
  assert(buf.release());
}

Deno.test("pooled, unpooled and composite buffers act like an array", () => {
  const alloc = new PooledByteBufAllocator();
  forSeeds(300, (random) => {
    const start = random.bytes(random.below(50));
    const buf = random.pick([
      () => alloc.buffer(random.below(64)).writeBytes(start),
      () => Unpooled.copiedBuffer(start),
      () =>
        alloc.compositeBuffer().addComponents(...random.split(start, 5).map((part) => alloc.buffer().writeBytes(part))),
    ])();
    checkAgainstModel(random, buf, [...start]);
  });
  assertEquals([alloc.metrics.activeBuffers, alloc.metrics.activeBytes], [0, 0]);
});

Deno.test("floats and booleans have DataView's layout", () => {
  for (const [name, size] of [["Float", 4], ["Double", 8]] as const) {
    for (const order of ["", "LE"]) {
      const expected = new DataView(new ArrayBuffer(size)), buf = Unpooled.buffer(0);
      expected[size === 4 ? "setFloat32" : "setFloat64"](0, -1.5, order === "LE");
      assertEquals(call(buf, `write${name}${order}`, -1.5).toUint8Array(), new Uint8Array(expected.buffer));
      assertEquals(call(buf, `get${name}${order}`, 0), -1.5);
      assertEquals(call(call(buf, `set${name}${order}`, 0, Infinity), `read${name}${order}`), Infinity);
    }
  }
  const flags = Unpooled.buffer().writeBoolean(true).writeBoolean(true).setBoolean(1, false);
  assertEquals([flags.getBoolean(0), flags.readBoolean(), flags.readBoolean()], [true, true, false]);
});

Deno.test("an access out of range gives the numbers and changes nothing", () => {
  const buf = Unpooled.buffer(2, 6).writeShort(1);
  assertThrows(() => buf.readInt(), RangeError, "Cannot read 4 bytes: only 2 are readable");
  assertThrows(() => buf.writeLong(1n), RangeError, "Cannot write 8 bytes: 2 of at most 6 are used");
  assertThrows(() => buf.getInt(0), RangeError, "the capacity is 2");
  assertThrows(() => buf.writeBytes(new Uint8Array(1), 2), RangeError, "from an array of 1");
  assertThrows(() => buf.writeByte(1n as never), TypeError);
  assertThrows(() => buf.writeBytes("ab" as never), TypeError, "expected a Uint8Array");
  assertThrows(() => buf.slice().writeByte(1), RangeError);
  for (const bad of [-1, 0.5, NaN, 3]) {
    const uses = [
      () => buf.skipBytes(bad),
      () => buf.getByte(bad),
      () => buf.readerIndex = bad,
      () => buf.writerIndex = bad,
    ];
    for (const use of uses) assertThrows(use, RangeError);
  }
  assertThrows(() => Unpooled.buffer(8, 4), RangeError, "maximum of 4");
  assertEquals([buf.readerIndex, buf.writerIndex, buf.writeInt(1).capacity, buf.maxCapacity], [0, 2, 6, 6]);
});

Deno.test("slices share memory and count, also after growth, and copies do not", () => {
  const buf = new PooledByteBufAllocator().buffer(4).writeString("abcd");
  const slice = buf.retainedSlice(1, 2), copy = buf.copy(), twin = buf.retainedDuplicate();
  buf.writeZero(5000).setString(1, "XY");
  assertEquals([`${slice}`, `${copy}`, `${twin}`, slice.refCnt, copy.refCnt], ["XY", "abcd", "aXYd", 3, 1]);
  assertEquals([buf.release(), release(retain(twin)), twin.release(), slice.release(), release("x")], [
    false,
    false,
    false,
    true,
    false,
  ]);
  const uses = [
    () => slice.readByte(),
    () => buf.writeByte(1),
    () => buf.writeString("a"),
    () => `${twin}`,
    () => buf.retain(),
    () => buf.release(),
  ];
  for (const use of uses) assertThrows(use, IllegalReferenceCountError, "released");
  assertEquals(Deno.inspect(buf), "ByteBuf(released)");
});

Deno.test("recycled memory never shows its last owner's bytes", () => {
  const alloc = new PooledByteBufAllocator(), zeros = new Uint8Array(200);
  const peeks: ((buf: ByteBuf) => Uint8Array)[] = [
    (buf) => buf.slice(0, 200).toUint8Array(),
    (buf) => Object.assign(buf, { writerIndex: 200 }).toUint8Array(),
    (buf) => Object.assign(buf.duplicate(), { writerIndex: 200 }).toUint8Array(),
    (buf) => Object.assign(buf.setByte(199, 0), { writerIndex: 200 }).toUint8Array(),
    (buf) => buf.ensureWritable(1000).slice(500, 200).toUint8Array(),
    () => {
      using composite = alloc.compositeBuffer().ensureWritable(256);
      return composite.slice(0, 200).toUint8Array();
    },
  ];
  for (const peek of peeks) {
    for (const size of [256, 1024]) alloc.buffer(size).writeString("s".repeat(size)).release();
    using buf = alloc.buffer(256);
    assertEquals(peek(buf), zeros);
    assertMatch(Deno.inspect(buf), /^ByteBuf\(readerIndex: 0, writerIndex: \d+, capacity: \d+\)$/);
  }
  assert(alloc.metrics.poolHits >= peeks.length);
});

Deno.test("the pool has a cap, and the unpooled allocator keeps nothing", () => {
  const pooled = new PooledByteBufAllocator({ maxPooledBytes: 2048 }), unpooled = new UnpooledByteBufAllocator();
  for (const alloc of [pooled, unpooled]) {
    [1000, 1000, 1000, 2 << 20].map((size) => alloc.buffer(size)).forEach(release);
  }
  assertEquals(pooled.metrics, { allocations: 4, poolHits: 0, activeBuffers: 0, activeBytes: 0, pooledBytes: 2048 });
  assertEquals(unpooled.metrics, { ...pooled.metrics, pooledBytes: 0 });
  assertThrows(() => new PooledByteBufAllocator({ maxPooledBytes: -1 }), RangeError);
});

Deno.test("a composite shares and releases its components", () => {
  const head = Unpooled.copiedBuffer("xab").skipBytes(1), tail = utf8("cd");
  const whole = Unpooled.compositeBuffer().addComponents(head).writeString("-").addComponents(tail);
  whole.setByte(0, 65).setByte(4, 68);
  assertEquals([`${whole}`, `${head}`, tail[1], whole.numComponents], ["Ab-cD", "Ab", 68, 3]);
  assertThrows(() => whole.addComponents(whole.slice()), RangeError, "to itself");
  whole.release();
  assertEquals(head.refCnt, 0);
});

Deno.test("text goes in and out in each encoding", () => {
  const allBytes = String.fromCharCode(...Array(256).keys());
  for (
    const [encoding, text] of [["latin1", allBytes], ["ascii", "abc"], ["utf-16le", "é😀"], ["utf-16be", "é😀"], [
      "utf-8",
      `\uFEFF${"é".repeat(9000)}`,
    ]] as const
  ) {
    assertEquals(Unpooled.copiedBuffer(text, encoding).toString(encoding), text);
  }
  assertEquals(Unpooled.wrappedBuffer(Uint8Array.of(0x82, 0xa0)).readString(2, "shift_jis"), "あ");
  assertThrows(() => Unpooled.buffer().writeString("a€", "latin1"), RangeError, "U+20AC at index 1");
  assertThrows(() => Unpooled.buffer().writeString("a", "utf8" as never), RangeError, "use utf-8");
});

Deno.test("marks, searches, comparisons and the hex dump", () => {
  const buf = Unpooled.copiedBuffer("key: value\r\n\x1b[0m rest");
  assertEquals([buf.skipBytes(5).markReaderIndex().bytesBefore("\r\n"), buf.bytesBefore(0), buf.indexOf("")], [
    5,
    -1,
    5,
  ]);
  const target = new Uint8Array(5);
  assert(buf.readBytes(target).resetReaderIndex().slice(5, 5).equals(target) && !buf.equals(target));
  assertEquals(hexDump(buf.skipBytes(5)), `00000000  0d 0a 1b 5b 30 6d 20 72 65 73 74${" ".repeat(15)}  |...[0m rest|`);
  assertEquals([buf.clear().isReadable, hexDump(new Uint8Array(17)).split("\n")[1].slice(0, 12)], [
    false,
    "00000010  00",
  ]);
});
