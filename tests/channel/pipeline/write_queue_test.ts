// What a PendingWriteQueue counts, what it gives back, and how it keeps a close waiting.
import { assert, assertEquals, assertInstanceOf, assertStrictEquals, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { utf8 } from "../../support/bytes.ts";
import { PoisonedPool } from "../../support/poisoned_pool.ts";
import { Probe } from "../../support/probe.ts";
import { type Scope, test } from "../../support/scope.ts";
import { outbound, queueing } from "../../support/scripted.ts";

const { ChannelOption: O } = net;
const error = new RangeError("boom");
const ignore = () => {};

/** Takes bytes as text, and completes their promise. */
function take(queue: net.PendingWriteQueue, maxBytes: number, maxWrites?: number): string {
  const { bytes, promise } = queue.removeBytes(maxBytes, maxWrites);
  using taken = bytes;
  promise.setSuccess();
  return taken.toString();
}

function fileOf(t: Scope, text: string) {
  const path = t.tempPath();
  Deno.writeTextFileSync(path, text);
  return net.FileRegion.of(path);
}

test("an empty queue has nothing to fail or to give, and refuses bad arguments", () => {
  const { queue } = queueing();
  queue.removeAndFail(error);
  assertEquals(take(queue, 1, 5), "");
  assertThrows(() => queue.add("a", undefined as never), TypeError, "promise");
  for (const maxBytes of [0, 1.5]) assertThrows(() => queue.removeBytes(maxBytes), RangeError, "maxBytes");
  assertEquals([queue.size, queue.bytes], [0, 0]);
});

test("a buffer counts for its readable bytes plus 96, and less as they are taken", () => {
  const { channel, queue } = queueing();
  channel.write(net.Unpooled.copiedBuffer("abcdef").skipBytes(2));
  channel.write(net.Unpooled.copiedBuffer("read").skipBytes(4));
  assertEquals(queue.bytes, 4 + 96 + 96);
  assertEquals([take(queue, 3), queue.bytes, channel.pendingWriteBytes], ["cde", 1 + 96 + 96, 1 + 96 + 96]);
  assertEquals([take(queue, Number.MAX_SAFE_INTEGER), queue.bytes, queue.size], ["f", 0, 0]);
});

test("bytes are taken into a buffer of the channel's allocator, whatever the estimator makes of them", (t) => {
  const { channel, queue } = queueing();
  channel.config.setOptions([[O.ALLOCATOR, t.alloc], [O.MESSAGE_SIZE_ESTIMATOR, () => 0.25]]);
  for (const text of ["a".repeat(500), "b"]) channel.write(utf8(text));
  using bytes = queue.removeBytes(1000).bytes;
  assertEquals([bytes.readableBytes, t.alloc.metrics.activeBuffers, channel.pendingWriteBytes], [501, 1, 0]);
});

test("a write that moves from the queue to the channel is not refused, and does not make it writable", () => {
  const probe = new Probe();
  const { channel, queue } = queueing({}, probe);
  channel.config.setOption(O.MAX_PENDING_WRITE_BYTES, 1000);
  const write = channel.write(new Uint8Array(70_000));
  assertStrictEquals(queue.removeAndWrite(), write);
  channel.runPendingTasks();
  assertEquals([write.isDone, channel.pendingWriteBytes, probe.events.slice(3)], [false, 70_096, ["writable false"]]);
});

test("a falsy message is queued like any other", () => {
  const { channel, queue } = queueing();
  for (const message of [0, "", undefined]) {
    channel.write(message);
    assertEquals([queue.size, queue.current], [1, message]);
    queue.removeAndWrite();
  }
});

test("a message that pins far more memory than it holds counts for that, unless it is alone", () => {
  const { channel, queue } = queueing();
  const pinning = () => ({ content: net.Unpooled.buffer(1 << 20).writeByte(1) });
  channel.write(pinning());
  assert(queue.bytes < 1000);
  channel.write(pinning());
  assert(queue.bytes > 1 << 20);
});

test("a short queue gives back the very buffers that it was given, however often it has been used", (t) => {
  const { channel, queue } = queueing();
  for (let round = 0; round < 10; round++) {
    const bufs = [t.alloc.buffer(1 << 20).writeByte(1), t.alloc.buffer(1 << 16).writeByte(2)];
    for (const buf of bufs) channel.write(buf);
    queue.removeAndWriteAll();
    channel.flush();
    for (const buf of bufs) assertStrictEquals(channel.readOutbound(), buf);
    bufs.forEach(net.release);
  }
});

test("the arrays that leave a long queue stay intact when its memory is used again", () => {
  const { channel, queue } = queueing();
  const pool = new PoisonedPool();
  const arrays = Array.from({ length: 2000 }, (_, i) => Uint8Array.of(i));
  channel.config.allocator = pool;
  for (const array of arrays) channel.write(array);
  queue.removeAndWriteAll();
  pool.poison();
  assertEquals([outbound(channel.flush()), pool.unreleased], [arrays, 0]);
});

test("the rest of a write that was cut keeps its type, and can be cut again", (t) => {
  for (const message of [utf8("abcdef"), t.alloc.buffer().writeString("abcdef")]) {
    const { channel, queue } = queueing();
    const write = channel.write(message);
    assertEquals(take(queue, 2), "ab");
    const rest = queue.current;
    assertInstanceOf<unknown>(rest, message instanceof Uint8Array ? Uint8Array : net.ByteBuf);
    assertStrictEquals(queue.current, rest);
    assertEquals([take(queue, 2), write.isDone, take(queue, 2), write.isSuccess], ["cd", false, "ef", true]);
  }
});

test("a file region is passed on as it came, or as what is left of it", async (t) => {
  const { channel, queue } = queueing();
  const region = await fileOf(t, "abcd");
  channel.write(region);
  channel.write(region);
  queue.removeAndWrite();
  assertStrictEquals(channel.flush().readOutbound(), region);
  assertEquals(take(queue, 1), "a");
  channel.pipeline.remove(channel.pipeline.names[0]);
  const { path, position, count } = channel.readOutbound<net.FileRegion>()!;
  assertEquals([path, position, count, channel.pendingWriteBytes], [region.path, 1, 3, 0]);
});

test("a write that cannot be read fails alone, and the next one can still be taken", (t) => {
  const { channel, queue } = queueing();
  channel.config.allocator = t.alloc;
  const released = t.alloc.buffer().writeString("gone");
  const writes = ["text", released, utf8("ok")].map((message) => channel.write(message).addListener(ignore));
  released.release();
  const errors = [TypeError, net.IllegalReferenceCountError].map((type) => assertThrows(() => take(queue, 9, 1), type));
  assertEquals([take(queue, 9), writes.map(({ cause }) => cause)], ["ok", [...errors, undefined]]);
});

test("failing the promise of taken bytes fails the writes that they finish, and no others", () => {
  const { channel, queue } = queueing();
  const writes = ["ab", "cd"].map((text) => channel.write(utf8(text)).addListener(ignore));
  const { bytes, promise } = queue.removeBytes(3);
  bytes.release();
  promise.setFailure(error);
  assertEquals([writes[0].cause, writes[1].isDone, take(queue, 9)], [error, false, "d"]);
});

test("removeAndFailAll leaves the write that a listener makes in answer", () => {
  const { channel, queue } = queueing();
  channel.write("a").addListener(() => channel.write("retry"));
  queue.removeAndFailAll(error);
  assertEquals([queue.size, queue.current], [1, "retry"]);
});

test("taken bytes that were written on are the next handler's affair, at a close and at an abort", () => {
  for (const end of ["close", "abort"] as const) {
    const { channel, queue } = queueing({}, { write: (_ctx, bytes) => net.release(bytes) });
    channel.write(utf8(end === "close" ? "a" : "ab"));
    const { bytes, promise } = queue.removeBytes(1);
    queue.writeInstead(bytes, promise);
    channel[end]();
    channel.runPendingTasks();
    assertEquals([channel.closeFuture.isDone, promise.isDone], [true, false]);
  }
});

test("a close goes on as soon as the last queued write has been failed", () => {
  const { channel, queue } = queueing();
  channel.write("a").addListener(ignore);
  channel.close();
  channel.runPendingTasks();
  queue.removeAndFail(error);
  channel.runPendingTasks();
  assertEquals([channel.closeFuture.isDone, outbound(channel)], [true, []]);
});

test("a close outlives its timeout while a file is being taken piece by piece", async (t) => {
  const { channel, queue } = queueing();
  const write = channel.write(await fileOf(t, "abc"));
  channel.close();
  const pieces = [1, 2, 3].map(() => {
    channel.advanceTimeBy(20_000);
    return queue.removeBytes(1);
  });
  for (const { bytes, promise } of pieces) queue.writeInstead(bytes, promise);
  channel.runPendingTasks();
  assertEquals([outbound(channel), write.isSuccess, channel.closeCause], [["a", "b", "c"], true, undefined]);
});
