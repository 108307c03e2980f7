// What the allocators hand out, keep and count.
import { assertEquals, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { utf8 } from "../support/bytes.ts";
import { PoisonedPool } from "../support/poisoned_pool.ts";

const MIB = 1 << 20;
const makers = () => [new net.PooledByteBufAllocator(), new net.UnpooledByteBufAllocator(), net.Unpooled];

Deno.test("a buffer starts at 256 bytes and may grow to 2 GiB - 1, unless other sizes are given", () => {
  for (const alloc of makers()) {
    const sizes = [alloc.buffer(), alloc.buffer(0, 0), alloc.buffer(3, 5)].map((it) => [it.capacity, it.maxCapacity]);
    assertEquals(sizes, [[256, 2 ** 31 - 1], [0, 0], [3, 5]]);
  }
});

Deno.test("sizes must be whole, in order and under 2 GiB", () => {
  for (const alloc of makers()) {
    for (const [initial, max] of [[-1, 8], [1.5, 8], [NaN, 8], [9, 8], [1, 8.5], [1, 2 ** 31], [1, Infinity]]) {
      assertThrows(() => alloc.buffer(initial, max), RangeError, "Cannot allocate");
    }
  }
});

Deno.test("the pool reuses blocks of up to 1 MiB, and neither rounds nor keeps a larger one", () => {
  for (const [size, block] of [[0, 256], [256, 256], [257, 512], [MIB, MIB], [MIB + 1, MIB + 1]]) {
    const alloc = new net.PooledByteBufAllocator();
    const poolHits = size <= MIB ? 1 : 0;
    alloc.buffer(size).release();
    assertEquals(alloc.metrics.pooledBytes, poolHits * block);
    alloc.buffer(block);
    assertEquals(alloc.metrics, { allocations: 2, poolHits, activeBuffers: 1, activeBytes: block, pooledBytes: 0 });
  }
});

Deno.test("the pool keeps at most 16 MiB by default", () => {
  const alloc = new net.PooledByteBufAllocator();
  Array.from({ length: 17 }, () => alloc.buffer(MIB)).forEach(net.release);
  assertEquals(alloc.metrics.pooledBytes, 16 * MIB);
});

Deno.test("an allocator that keeps nothing takes exactly the memory that is asked for", () => {
  for (const alloc of [new net.UnpooledByteBufAllocator(), new net.PooledByteBufAllocator({ maxPooledBytes: 0 })]) {
    const before = alloc.metrics;
    alloc.buffer(10).release();
    alloc.buffer(10);
    assertEquals(alloc.metrics, { allocations: 2, poolHits: 0, activeBuffers: 1, activeBytes: 10, pooledBytes: 0 });
    assertEquals(before.allocations, 0);
  }
  assertThrows(() => new net.PooledByteBufAllocator({ maxPooledBytes: NaN }), RangeError);
});

Deno.test("a buffer takes a new block only when it outgrows its own", () => {
  const alloc = new net.PooledByteBufAllocator();
  const buf = alloc.buffer(1).writeZero(256);
  assertEquals(alloc.metrics.allocations, 1);
  buf.writeByte(0);
  assertEquals(alloc.metrics, { allocations: 2, poolHits: 0, activeBuffers: 1, activeBytes: 512, pooledBytes: 256 });
});

Deno.test("a buffer that grows takes no memory beyond its maximum", () => {
  const alloc = new net.UnpooledByteBufAllocator();
  alloc.buffer(100, 150).writeZero(101);
  assertEquals(alloc.metrics.activeBytes, 150);
});

Deno.test("copies, and the room that a composite adds, come from the same allocator", () => {
  for (const alloc of [new net.PooledByteBufAllocator(), new net.UnpooledByteBufAllocator()]) {
    const composite = alloc.compositeBuffer().writeString("abc");
    const buffers = [composite, composite.copy(), composite.readBytes(2).writeString("d")];
    assertEquals([buffers.map(String), alloc.metrics.activeBuffers], [["c", "abc", "abd"], 3]);
    buffers.forEach(net.release);
    assertEquals(alloc.metrics.activeBytes, 0);
  }
});

Deno.test("bytes that were set past the writer index stay, also when the buffer grows", () => {
  const buf = new net.PooledByteBufAllocator().buffer().setByte(9, 1).setByte(5, 2).writeByte(3).ensureWritable(1000);
  assertEquals([...buf.slice(0, 11).toUint8Array()], [3, 0, 0, 0, 0, 2, 0, 0, 0, 1, 0]);
});

Deno.test("a member that changes a broadcast buffer keeps its bytes, and sees none of an earlier owner's", () => {
  const changes: ((buf: net.ByteBuf) => net.ByteBuf)[] = [
    (buf) => buf.setByte(0, 0x6e).ensureWritable(4),
    (buf) => buf.ensureWritable(4),
    (buf) => buf.ensureWritable(1000),
  ];
  for (const change of changes) {
    const alloc = new PoisonedPool();
    const member = new net.EmbeddedChannel();
    new net.ChannelGroup().add(member).writeAndFlush(alloc.buffer(256, 2000).writeString("news"));
    [256, 1024].map((size) => alloc.buffer(size)).forEach(net.release);
    alloc.poison();
    const view = change(member.readOutbound<net.ByteBuf>()!);
    assertEquals([view.slice(0, 8).toUint8Array(), view.maxCapacity], [utf8("news\0\0\0\0"), 2000]);
    view.release();
    assertEquals(alloc.unreleased, 0);
  }
});

Deno.test("a released buffer cannot be broadcast, and a member's released view takes no new block", () => {
  const alloc = new net.PooledByteBufAllocator();
  const member = new net.EmbeddedChannel();
  const group = new net.ChannelGroup().add(member);
  const news = alloc.buffer().writeString("news");
  group.writeAndFlush(news);
  const view = member.readOutbound<net.ByteBuf>()!;
  view.release();
  assertThrows(() => view.clear().writeString("!"), net.IllegalReferenceCountError);
  assertThrows(() => group.writeAndFlush(news), net.IllegalReferenceCountError);
  assertEquals([member.readOutbound(), alloc.metrics.activeBuffers], [undefined, 0]);
});
