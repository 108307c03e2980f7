// The write queue: what it counts, when it is writable, what a transport sees of it, and how it fails.
import { assert, assertEquals, assertInstanceOf, assertRejects, assertStrictEquals, assertThrows } from "@std/assert";
import { assertSpyCalls, spy } from "@std/testing/mock";
import * as net from "@sluice/net";
import { utf8 } from "../../support/bytes.ts";
import { Probe } from "../../support/probe.ts";
import { type Options, test, turns } from "../../support/scope.ts";
import { Puppet } from "../../support/scripted.ts";

const { ChannelOption: O } = net;
const OVERHEAD = 96;

/** A write that counts for so many pending bytes. */
const weighing = (weight: number) => new Uint8Array(weight - OVERHEAD);

/** A channel on a virtual clock, with a probe last. */
async function open(options: Options = [], ...handlers: net.HandlerOrInitializer[]) {
  const clock = new net.EmbeddedChannel();
  const probe = new Probe();
  const { socket, channel } = await Puppet.open(clock.eventLoop, ...handlers, probe);
  channel.config.setOptions(options);
  return { clock, probe, socket, channel };
}

test("a channel is unwritable only over the high mark, and writable again only below the low mark", async () => {
  const { clock, probe, socket, channel } = await open();
  const steps: [() => unknown, number, boolean][] = [
    [() => channel.writeAndFlush(weighing(65_536)), 65_536, true],
    [() => socket.take(OVERHEAD), 65_440, true],
    [() => channel.writeAndFlush(new Uint8Array(1)), 65_537, false],
    [() => socket.take(32_769), 32_768, false],
    [() => socket.take(1), 32_767, true],
  ];
  for (const [step, pending, isWritable] of steps) {
    step();
    clock.runPendingTasks();
    assertEquals([channel.pendingWriteBytes, channel.isWritable], [pending, isWritable]);
  }
  assertEquals(probe.events.slice(3), ["writable false", "writable true"]);
});

test("whenWritable flushes, waits for the low mark, and rejects as soon as the output ends", async () => {
  for (const handlers of [[], [{ close() {}, shutdownOutput() {} }]]) {
    for (const end of ["close", "shutdownOutput", "abort"] as const) {
      const { socket, channel } = await open([[O.WRITE_BUFFER_WATER_MARK, { low: 200, high: 300 }]], ...handlers);
      channel.write(weighing(400));
      const waiting = channel.whenWritable();
      socket.take(201);
      await waiting;
      channel.write(weighing(400));
      const refused = channel.whenWritable();
      await turns(1);
      channel[end]();
      await assertRejects(() => refused, net.ClosedChannelError);
    }
  }
});

test("a low mark of 0 is met by an empty queue, and a waiter waits on if a handler refills that first", async () => {
  const refills = [weighing(70_000)];
  const { socket, channel } = await open([[O.WRITE_BUFFER_LOW_WATER_MARK, 0]], {
    channelWritabilityChanged: (ctx) => ctx.channel.isWritable && refills.length > 0 && ctx.write(refills.pop()),
  });
  channel.write(weighing(70_000));
  await turns(1);
  const pending = channel.whenWritable().then(() => channel.pendingWriteBytes);
  socket.take();
  await turns(1);
  socket.take();
  assertEquals(await pending, 0);
});

test("a handler that holds a close can wait for room for its trailer", async () => {
  const { socket, channel } = await open([], {
    async close(ctx, promise) {
      await ctx.channel.whenWritable();
      ctx.write(utf8("bye"));
      ctx.close(promise);
    },
  });
  channel.write(weighing(70_000));
  channel.close();
  socket.take();
  await turns(1);
  assertEquals(channel.pendingWriteBytes, 3 + OVERHEAD);
});

test("reading stops only while more than PAUSE_READS_AT_PENDING_BYTES wait", async () => {
  const { socket, channel } = await open([[O.PAUSE_READS_AT_PENDING_BYTES, 1000]]);
  channel.writeAndFlush(weighing(1001));
  assert(!socket.isReading);
  socket.take(1);
  assert(socket.isReading);
});

test("a write fails only while more than MAX_PENDING_WRITE_BYTES wait, and 0 is no limit", async () => {
  for (const [limit, waiting, fails] of [[1000, 1000, false], [1000, 1001, true], [0, 1001, false]] as const) {
    const { channel } = await open([[O.MAX_PENDING_WRITE_BYTES, limit]]);
    channel.write(weighing(waiting));
    const { cause } = channel.write(utf8("x"));
    assertEquals([cause instanceof net.WriteOverflowError, channel.isOpen], [fails, !fails]);
  }
});

test("an overflow does not close a datagram channel", async (t) => {
  const channel = new net.Channel({ name: "UDP", kind: "datagram", supports: () => false }, { socket: new Puppet() });
  await t.group.next().register(channel);
  channel.config.setOption(O.MAX_PENDING_WRITE_BYTES, 1000);
  channel.write(weighing(1001));
  await assertRejects(() => channel.write(utf8("x")), net.WriteOverflowError);
  assert(channel.isOpen);
  channel.abort();
});

test("a write counts for its estimate and 96 bytes, and a bad estimate fails only that write", async () => {
  const estimates = [-1, NaN, 10];
  const { socket, channel } = await open([[O.MESSAGE_SIZE_ESTIMATOR, () => estimates.shift()]]);
  await assertRejects(() => channel.write(utf8("x")), RangeError, "returned -1");
  await assertRejects(() => channel.write(utf8("x")), RangeError, "returned NaN");
  channel.writeAndFlush(new Uint8Array(1000));
  assertEquals(channel.pendingWriteBytes, 10 + OVERHEAD);
  socket.take(999);
  assertEquals(channel.pendingWriteBytes, OVERHEAD);
});

test("pending bytes move with a channel to another group's metrics", async (t) => {
  await using other = new net.EventLoopGroup();
  const pending = () => [t.group, other].map(({ metrics }) => metrics.pendingWriteBytes);
  const { socket, channel } = await Puppet.open(t.group.next());
  channel.writeAndFlush(weighing(1000));
  assertEquals(pending(), [1000, 0]);
  await channel.deregister();
  await other.next().register(channel);
  assertEquals(pending(), [0, 1000]);
  socket.take(100);
  channel.abort();
  assertEquals([pending(), other.metrics.bytesWritten], [[0, 0], 100]);
});

test("a socket gets WRITE_SPIN_COUNT writes in each turn, and none for an empty buffer", async () => {
  const { clock, socket, channel } = await open([[O.WRITE_SPIN_COUNT, 3]]);
  const write = spy((queue: net.OutboundQueue) => queue.advance(1) ?? true);
  socket.write = write;
  assert(channel.writeAndFlush(new Uint8Array(0)).isSuccess);
  channel.writeAndFlush(new Uint8Array(2));
  channel.writeAndFlush(new Uint8Array(10));
  assertSpyCalls(write, 2 + 3);
  clock.runPendingTasks();
  assertSpyCalls(write, 12);
});

test("a transport can gather into a range, and cannot see a buffer that was released while it waited", async (t) => {
  const { socket, channel } = await open();
  const write = spy((_queue: net.OutboundQueue) => false);
  socket.write = write;
  const buf = t.alloc.buffer().writeBytes(Uint8Array.of(1, 2));
  channel.write(buf);
  channel.writeAndFlush(Uint8Array.of(3, 4));
  const [queue] = write.calls[0].args;
  const target = new Uint8Array(5);
  assertEquals([queue.gather(target, 1, 4), [...target]], [3, [0, 1, 2, 3, 0]]);
  buf.release();
  assertThrows(() => queue.gather(target), net.IllegalReferenceCountError);
  assertThrows(() => queue.first!.bytes(), net.IllegalReferenceCountError);
});

test("a refused write carries the cause that the channel has by then", async () => {
  const { channel } = await open([], { close() {} });
  const cause = new RangeError();
  const refusal = () => assertRejects(() => channel.write(utf8("x")), net.ClosedChannelError);
  channel.shutdownOutput();
  assert((await refusal()).message.endsWith("its output is shut down"));
  channel.close();
  assert((await refusal()).message.endsWith("it is closed"));
  channel.abort(cause);
  assertStrictEquals((await refusal()).cause, cause);
});

test("a shutdownOutput() fails if the socket refuses it, or if the channel is aborted first", async () => {
  const { socket, channel } = await open();
  Object.assign(socket, { shutdownOutput: () => assert(false, "refused") });
  await assertRejects(() => channel.shutdownOutput(), net.SocketError, "refused");

  const { channel: blocked } = await open();
  blocked.write(utf8("x"));
  const shutdown = blocked.shutdownOutput();
  blocked.abort();
  await assertRejects(() => shutdown, net.ClosedChannelError);
});

test("without AUTO_CLOSE, a failed write ends the output, and closes only a channel with no input left", async () => {
  for (const state of ["open", "half-closed", "closing"]) {
    const { socket, channel } = await open([[O.AUTO_CLOSE, false], [O.ALLOW_HALF_CLOSURE, true]]);
    const shutdownOutput = spy(() => {});
    Object.assign(socket, { shutdownOutput });
    const write = channel.writeAndFlush(utf8("x"));
    if (state === "half-closed") socket.receive(null);
    if (state === "closing") channel.close();
    socket.failWrite();
    assertInstanceOf(write.cause, net.SocketError);
    assertEquals([socket.isClosed, shutdownOutput.calls.length], state === "open" ? [false, 1] : [true, 0], state);
    if (state === "open") assertStrictEquals(channel.shutdownOutput().cause, write.cause);
  }
});

test("a write that fails on its file closes at once, but after one that fails on the socket it reads on", async () => {
  const { UnexpectedEof, BrokenPipe, ConnectionReset, TimedOut } = Deno.errors;
  const file = await net.FileRegion.of(new URL(import.meta.url));
  for (const Failure of [UnexpectedEof, BrokenPipe, ConnectionReset, TimedOut]) {
    const { socket, channel } = await open();
    const fail = () => {
      throw new Failure();
    };
    Object.assign(socket, { write: fail, writeFile: fail });
    const write = channel.writeAndFlush(Failure === TimedOut ? utf8("x") : file);
    assertInstanceOf((await assertRejects(() => write, net.SocketError)).cause, Failure);
    assertEquals(socket.isClosed, Failure === UnexpectedEof);
  }
});

test("a transport gets the pieces of a composite buffer as they are, and each is released once", async (t) => {
  const { socket, channel } = await open();
  const lengths: number[] = [];
  socket.write = (queue) => {
    lengths.push(queue.first!.bytes()!.length);
    queue.remove();
    return true;
  };
  using kept = t.alloc.buffer().writeString("head");
  await channel.writeAndFlush(t.alloc.compositeBuffer().addComponents(kept.retain(), t.alloc.buffer().writeByte(1)));
  assertEquals([lengths, kept.toString(), t.alloc.metrics.activeBuffers], [[4, 1], "head", 1]);
});

test("an abort leaves no file open and no buffer behind", async (t) => {
  const path = t.tempPath();
  Deno.writeFileSync(path, new Uint8Array(200_000));
  const { channel } = await open([[O.ALLOCATOR, t.alloc]]);
  channel.writeAndFlush(await net.FileRegion.of(path));
  for (let i = 0; i < 10; i++) channel.write(t.alloc.buffer(65_536).writeByte(i));
  await channel.abort();
});
