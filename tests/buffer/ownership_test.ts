// Buffers and messages stay their owner's.
import { assert, assertEquals, assertStrictEquals, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { utf8 } from "../support/bytes.ts";
import { PoisonedPool } from "../support/poisoned_pool.ts";
import { forSeeds } from "../support/random.ts";
import { outbound } from "../support/scripted.ts";

const { Unpooled } = net;

Deno.test("bytes that nobody wrote are zero, however they come into view", () => {
  const alloc = new PoisonedPool();
  const views: (() => net.ByteBuf)[] = [
    () => alloc.buffer(256),
    () => alloc.buffer(1).writeByte(0).ensureWritable(600),
    () => alloc.compositeBuffer().ensureWritable(256),
    () => alloc.compositeBuffer().addComponents(Uint8Array.of(0)).ensureWritable(600),
    () => alloc.buffer().writeZero(1).copy().ensureWritable(250),
  ];
  const looks: ((buf: net.ByteBuf) => Uint8Array)[] = [
    (buf) => Object.assign(buf, { writerIndex: 200 }).unsafeView(),
    (buf) =>
      Uint8Array.from(Object.assign(buf, { writerIndex: 200 }).readString(200, "latin1"), (it) => it.charCodeAt(0)),
    (buf) => Unpooled.buffer().writeBytes(Object.assign(buf, { writerIndex: 200 })).toUint8Array(),
    (buf) => buf.copy(0, 200).toUint8Array(),
  ];
  for (const view of views) {
    for (const look of looks) {
      [256, 256, 256, 512, 1024, 1024].map((size) => alloc.buffer(size)).forEach(net.release);
      alloc.poison();
      assertEquals(look(view()), new Uint8Array(200));
    }
  }
});

Deno.test("growth recycles the old block only if nobody else may be reading it", () => {
  const alloc = new PoisonedPool();
  const buf = alloc.buffer().writeString("being written");
  const beingWritten = buf.retain().unsafeView();
  buf.writeZero(1000);
  alloc.poison();
  assertEquals([beingWritten, alloc.metrics.pooledBytes], [utf8("being written"), 0]);
  buf.release();
  buf.writeZero(5000);
  assert(alloc.metrics.pooledBytes > 0);
});

Deno.test("compacting a composite releases what was read, and writes to no component", () => {
  const [head, crlf] = [Unpooled.copiedBuffer("one"), Unpooled.copiedBuffer("\r\n")];
  const whole = Unpooled.wrappedBuffer(head, crlf.retain(), utf8("two"), crlf.retain()) as net.CompositeByteBuf;
  for (const view of [whole.slice(), whole.duplicate()]) {
    assertEquals(`${view.skipBytes(6).discardReadBytes()}`, "wo\r\n");
  }
  whole.skipBytes(6).discardReadBytes().writeString("!");
  assertEquals([`${whole}`, whole.readerIndex, `${crlf}`, crlf.refCnt, head.refCnt], ["wo\r\n!", 0, "\r\n", 2, 0]);
  assertEquals(whole.numComponents, 3);
});

Deno.test("a compacted composite keeps its capacity, and what was freed is zero", () => {
  const uses: [(buf: net.CompositeByteBuf) => net.ByteBuf, string][] = [
    [(buf) => buf.setByte(7, 33).slice(0, 8), "gh\0\0\0\0\0!"],
    [(buf) => buf.writeString("0123456789"), "gh0123456789"],
    [(buf) => buf.addComponents(utf8("!")), "gh!"],
    [(buf) => Object.assign(buf, { writerIndex: 4 }).addComponents(utf8("!")), "gh\0\0!"],
    [(buf) => Object.assign(buf, { writerIndex: 4 }).skipBytes(3).discardReadBytes().writeString("!"), "\0!"],
  ];
  for (const [use, expected] of uses) {
    using buf = new PoisonedPool().compositeBuffer().addComponents(utf8("abcd"), utf8("efgh"));
    assertEquals(buf.skipBytes(6).discardReadBytes().capacity, 8);
    assertEquals(`${use(buf)}`, expected);
  }
});

Deno.test("the mark moves with discardReadBytes", () => {
  const buf = Unpooled.copiedBuffer("abcdef").skipBytes(2).markReaderIndex();
  assertEquals(`${buf.discardReadBytes().skipBytes(1).resetReaderIndex()}`, "cdef");
});

Deno.test("compacting a duplicate moves no byte while its memory has another owner", () => {
  const original = Unpooled.buffer(8).writeString("abcdef");
  const twin = original.retainedDuplicate().skipBytes(2).discardReadBytes().writeString("ghijk");
  assertEquals([`${original}`, `${twin}`, original.capacity], ["abcdef", "cdefghijk", twin.capacity + 2]);
  original.release();
  const { capacity } = twin;
  assertEquals([`${twin.skipBytes(1).discardReadBytes()}`, twin.capacity], ["defghijk", capacity + 2]);
});

Deno.test("composites nest to any depth, at either end, in linear time", () => {
  const alloc = new net.PooledByteBufAllocator();
  const wraps: ((inner: net.ByteBuf, byte: net.ByteBuf) => net.ByteBuf[])[] = [
    (inner, byte) => [inner, byte],
    (inner, byte) => [byte, inner],
    (inner, byte) => byte.release() ? [inner] : [],
  ];
  for (const [index, wrap] of wraps.entries()) {
    let whole: net.ByteBuf = alloc.buffer().writeByte(0);
    for (let i = 1; i < 60_000; i++) {
      whole = Unpooled.compositeBuffer().addComponents(...wrap(whole, alloc.buffer().writeByte(i)));
    }
    const expected = Uint8Array.from({ length: index === 2 ? 1 : 60_000 }, (_, i) => i);
    assert(whole.equals(index === 1 ? expected.reverse() : expected));
    whole.release();
    assertEquals(alloc.metrics.activeBuffers, 0);
  }
});

Deno.test("any nesting, slicing and compacting of composites acts like an array", () => {
  const alloc = new net.PooledByteBufAllocator();
  forSeeds(200, (random) => {
    const build = (depth: number): [net.ByteBuf, number[]] => {
      if (depth === 0) {
        const bytes = random.bytes(random.below(4));
        return [alloc.buffer().writeBytes(bytes), [...bytes]];
      }
      const count = depth === 1 ? random.pick([0, 2, 300]) : 1 + random.below(3);
      const parts = Array.from({ length: count }, () => build(depth === 1 ? 0 : random.below(depth)));
      const whole = alloc.compositeBuffer().addComponents(...parts.map(([buf]) => buf));
      const start = random.below(Math.min(whole.readableBytes, 5) + 1);
      const length = Math.max(0, whole.readableBytes - start - random.below(5));
      whole.skipBytes(start);
      if (random.chance(50)) whole.discardReadBytes();
      return [whole.readSlice(length), parts.flatMap(([, bytes]) => bytes).slice(start, start + length)];
    };
    const [whole, bytes] = build(4);
    assertEquals([...whole.toUint8Array()], bytes);
    whole.release();
    assertEquals(alloc.metrics.activeBuffers, 0);
  });
});

Deno.test("a small composite lives on inside another, and counts as one component", () => {
  const inner = Unpooled.wrappedBuffer(utf8("a"), utf8("b"));
  const outer = Unpooled.compositeBuffer().addComponents(inner, utf8("c"));
  inner.setString(0, "A");
  assertEquals([`${outer}`, outer.numComponents, outer.release(), inner.refCnt], ["Abc", 2, true, 0]);
});

Deno.test("what one member's handler does to a broadcast buffer reaches no other member", () => {
  const changes: ((buf: net.ByteBuf) => unknown)[] = [
    (buf) => buf.writeString("!"),
    (buf) => buf.writeZero(600),
    (buf) => buf.setByte(0, 33),
    (buf) => buf.setString(0, "!"),
    (buf) => buf.slice().clear().writeString("!"),
    (buf) => buf.slice().clear().writeZero(1),
    (buf) => buf.slice().clear().writeBytes(utf8("!")),
    (buf) => buf.unsafeView().fill(33),
    (buf) => buf.skipBytes(2).discardReadBytes(),
  ];
  const alloc = new net.PooledByteBufAllocator();
  const news = () => alloc.buffer().writeString("xnews").skipBytes(1);
  const contentOf = (message: unknown) =>
    message instanceof net.DatagramPacket ? message.content : message as net.ByteBuf;
  for (const message of [news, () => Unpooled.wrappedBuffer(news(), utf8("")), () => new net.DatagramPacket(news())]) {
    for (const change of changes) {
      const changing = new net.EmbeddedChannel({
        write(ctx, it, promise) {
          change(contentOf(it).discardReadBytes());
          ctx.write(contentOf(it), promise);
        },
      });
      const plain = new net.EmbeddedChannel({ write: (ctx, it, promise) => ctx.write(contentOf(it), promise) });
      new net.ChannelGroup().add(changing).add(plain).writeAndFlush(message());
      assert(outbound(changing)[0] !== "news");
      assertEquals([outbound(plain), alloc.metrics.activeBuffers], [["news"], 0]);
    }
  }
});

Deno.test("each kind of change to a member's view copies it first", () => {
  const changes: ((buf: net.ByteBuf) => unknown)[] = [
    (buf) => buf.setByte(0, 33),
    (buf) => buf.setString(0, "!"),
    (buf) => buf.clear().writeString("!"),
    (buf) => buf.clear().writeZero(1),
    (buf) => buf.clear().writeBytes(utf8("!")),
    (buf) => buf.unsafeView().fill(33),
    (buf) => Object.assign(buf.ensureWritable(100), { writerIndex: 100 }),
  ];
  for (const change of changes) {
    const member = new net.EmbeddedChannel();
    const original = Unpooled.buffer().writeString("news, secret").slice(0, 4).duplicate();
    const growable = Unpooled.buffer().writeString("news, secret");
    growable.writerIndex = 4;
    new net.ChannelGroup().add(member).writeAndFlush(growable.retain());
    const view = member.readOutbound<net.ByteBuf>()!;
    change(view);
    assertEquals([growable.equals(original), `${view}`.includes("secret")], [true, false]);
  }
});

Deno.test("a peer's JSON is never taken for a buffer", () => {
  const value = JSON.parse('{"refCnt":1,"release":1,"constructor":{"name":"forged"}}');
  assertEquals([net.release(value), net.retain(value)], [false, value]);
  const channel = new net.EmbeddedChannel(new net.JsonLinesEncoder());
  channel.writeOutbound(value);
  assertStrictEquals(outbound(channel)[0], `${JSON.stringify(value)}\n`);
  assertThrows(() => new net.ChannelGroup().add(value), TypeError, "Cannot add an Object to");
});
