// Writes that handlers hold, and the close() and shutdownOutput() that wait for them.
import { assert, assertEquals, assertInstanceOf, assertRejects, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { Probe } from "../../support/probe.ts";
import { test, turns } from "../../support/scope.ts";
import { outbound } from "../../support/scripted.ts";

type Ctx = net.ChannelHandlerContext;
const { EmbeddedChannel, ChannelOption: O } = net;
const failure = new RangeError("refused");
const stuck = { write: () => new Promise(() => {}) };
const writeSoon = (ctx: Ctx, message: unknown, promise: net.ChannelPromise) =>
  turns(1).then(() => void ctx.write(message, promise));

/** Keeps each close and each shutdown of the output, for the test to pass on or fail. */
class Holder implements net.ChannelHandler {
  readonly closes: net.ChannelPromise[] = [];
  readonly shutdowns: net.ChannelPromise[] = [];
  ctx!: Ctx;

  handlerAdded = (ctx: Ctx) => this.ctx = ctx;
  close = (_ctx: Ctx, promise: net.ChannelPromise) => this.closes.push(promise);
  shutdownOutput = (_ctx: Ctx, promise: net.ChannelPromise) => this.shutdowns.push(promise);
}

/** Queues every write, for the test to pass on. */
class Queuer implements net.ChannelHandler {
  queue!: net.PendingWriteQueue;
  ctx!: Ctx;

  handlerAdded = (ctx: Ctx) => this.queue = new net.PendingWriteQueue(this.ctx = ctx);
  write = (_ctx: Ctx, message: unknown, promise: net.ChannelPromise) => this.queue.add(message, promise);
}

test("an async write that rejects fails its future, and is reported", async () => {
  const probe = new Probe();
  const channel = new EmbeddedChannel({ write: () => Promise.reject(failure) }, probe);
  await assertRejects(() => channel.write(1), RangeError);
  assertEquals(await probe.failed(), failure);
});

test("a flush is repeated after an async write only if it came meanwhile", async () => {
  const channel = new EmbeddedChannel({
    write: (ctx, n, promise) => n === 1 ? ctx.write(n, promise) : writeSoon(ctx, n, promise),
  });
  channel.writeAndFlush(1);
  channel.write(2);
  await turns();
  assertEquals(outbound(channel), [1]);
  await channel.writeAndFlush(3);
  assertEquals(outbound(channel), [2, 3]);
});

test("a close waits for the promise from a write method that closes or removes itself first", async () => {
  for (const messages of [["first", "close"], ["remove"]]) {
    const channel = new EmbeddedChannel({
      write(ctx, message, promise) {
        if (message === "close") ctx.close();
        if (message === "remove") ctx.pipeline.remove(ctx.name);
        return writeSoon(ctx, message, promise);
      },
    });
    for (const message of messages) await turns().then(() => void channel.write(message));
    await channel.close();
    assertEquals(outbound(channel), messages);
  }
});

test("a close that one async write follows still waits for another, which awaits a different channel's", async () => {
  const other = new EmbeddedChannel(new Queuer());
  const channel = new EmbeddedChannel({
    async write(ctx, message, promise) {
      if (message === "quit") return void ctx.write(message, promise).channel.close().addListener(() => {});
      await other.close();
      await turns();
      ctx.write(message, promise);
    },
  });
  channel.write("slow");
  channel.write("quit");
  await channel.closeFuture;
  assertEquals(outbound(channel), ["quit", "slow"]);
});

test("the read timeout waits while an async write is pending, and no longer", async () => {
  const channel = new EmbeddedChannel(new net.ReadTimeoutHandler(1000), { write: writeSoon });
  channel.write(1);
  channel.advanceTimeBy(5000);
  await turns();
  assertThrows(() => channel.advanceTimeBy(1000), net.ReadTimeoutError);
});

test("async writes count for the memory that they pin, unless there is no limit or a queue has admitted them", () => {
  const staysOpen = (limit: number, queuer?: Queuer) => {
    const channel = new EmbeddedChannel(stuck, queuer ?? {}, new Probe());
    channel.config.setOption(O.MAX_PENDING_WRITE_BYTES, limit);
    for (let i = 0; i < 4; i++) channel.write(queuer ? i : net.Unpooled.buffer(1 << 20).writeByte(i));
    queuer?.queue.removeAndWriteAll();
    return channel.isOpen;
  };
  assertEquals([staysOpen(100_000), staysOpen(0), staysOpen(1000, new Queuer())], [false, true, true]);
});

test("the removal of a handler flushes only if its queue had writes", () => {
  const [empty, busy] = [new Queuer(), new Queuer()];
  const channel = new EmbeddedChannel(empty, busy);
  empty.ctx.write(1);
  channel.write(2);
  channel.pipeline.remove(empty);
  assertEquals(outbound(channel), []);
  channel.pipeline.remove(busy);
  assertEquals(outbound(channel), [1, 2]);
});

test("a write that leaves a queue puts the close timeout off, and one that joins it does not", () => {
  const queuer = new Queuer();
  const channel = new EmbeddedChannel(queuer, new Probe());
  for (const n of [1, 2]) channel.write(n);
  channel.close();
  channel.advanceTimeBy(20_000);
  queuer.queue.removeAndFail(failure);
  channel.advanceTimeBy(29_999);
  queuer.queue.add(3, channel.newPromise());
  assert(!channel.closeFuture.isDone);
  channel.advanceTimeBy(1);
  assert(channel.closeFuture.isDone);
});

test("a queue's handler may write while a close waits for it, and later only in place of queued writes", () => {
  const [holder, queuer] = [new Holder(), new Queuer()];
  const channel = new EmbeddedChannel(holder, queuer);
  channel.write("body");
  channel.close();
  queuer.ctx.write("head");
  queuer.queue.removeAndWrite();
  channel.runPendingTasks();
  assertInstanceOf(queuer.ctx.write("late").cause, net.ClosedChannelError);
  queuer.queue.writeInstead("rest");
  holder.ctx.close(holder.closes[0]);
  assertEquals(outbound(channel), ["head", "body", "rest"]);
});

test("a write that was begun before a close may go on during it, and become several", () => {
  let pass!: () => unknown;
  const channel = new EmbeddedChannel(new Holder(), {
    write: (ctx, message, promise) => [ctx.write("head"), ctx.writeAndFlush(message, promise)],
  }, { write: (ctx, message, promise) => pass = () => ctx.write(message, promise) });
  channel.write("body");
  channel.close();
  pass();
  assertEquals(outbound(channel), ["head", "body"]);
});

test("code that a finished write has left behind sees a closing channel as any other does", async () => {
  for (const result of [undefined, Promise.resolve()]) {
    const seen = Promise.withResolvers<boolean>();
    const channel = new EmbeddedChannel({
      write(ctx) {
        setTimeout(() => seen.resolve(ctx.channel.isActive));
        return result;
      },
      close() {},
    });
    channel.write(1);
    channel.close();
    assertEquals(await seen.promise, false);
  }
});

test("the library's own close refuses new writes if handlers hold some, and times out if one keeps it", () => {
  for (const handler of [stuck, Object.assign(new Queuer(), { close() {} }), new Holder()]) {
    const channel = new EmbeddedChannel(handler, new Probe());
    channel.config.setOption(O.ALLOW_HALF_CLOSURE, true);
    channel.write(1);
    channel.finish();
    assertEquals(channel.isOpen, handler instanceof Holder);
    channel.advanceTimeBy(30_000);
    assertInstanceOf(channel.closeCause, net.ClosedChannelError);
  }
});

test("a shutdownOutput() that waits for a queue turns producers away, and completes each of its calls", async () => {
  const queuer = new Queuer();
  const channel = new EmbeddedChannel(queuer);
  channel.write("x".repeat(70_000));
  const writable = channel.whenWritable();
  const shutdowns = [channel.shutdownOutput(), channel.shutdownOutput()];
  await assertRejects(() => writable, net.ClosedChannelError);
  assertInstanceOf(channel.write("late").cause, net.ClosedChannelError);
  queuer.queue.removeAndWriteAll();
  channel.runPendingTasks();
  assertEquals(shutdowns.map(({ isSuccess }) => isSuccess), [true, true]);
});

test("a shutdownOutput() that a handler keeps has no timeout, and fails when the channel closes", () => {
  const channel = new EmbeddedChannel(new Holder());
  const shutdown = channel.shutdownOutput();
  channel.advanceTimeBy(1_000_000);
  assertEquals([channel.isOpen, shutdown.isDone], [true, false]);
  channel.abort();
  channel.runPendingTasks();
  assertInstanceOf(shutdown.cause, net.ClosedChannelError);
});

test("writes stay refused after a shutdownOutput() that a handler completes, or refuses during a close", () => {
  for (const isRefused of [false, true]) {
    const holder = new Holder();
    const channel = new EmbeddedChannel(holder, new Probe());
    channel.shutdownOutput();
    if (isRefused) channel.close();
    if (isRefused) holder.shutdowns[0].setFailure(failure);
    else holder.shutdowns[0].setSuccess();
    assertInstanceOf(channel.write("late").cause, net.ClosedChannelError);
  }
});

test("a close goes on once the shutdownOutput() before it has, also past a handler that had both", () => {
  for (const holdsClose of [false, true]) {
    const holder = new Holder();
    if (!holdsClose) Object.assign(holder, { close: undefined });
    const channel = new EmbeddedChannel(holder, new Probe());
    channel.shutdownOutput();
    channel.close();
    holder.ctx.shutdownOutput(holder.shutdowns[0]);
    holder.closes[0]?.setFailure(failure);
    channel.runPendingTasks();
    assert(channel.closeFuture.isDone);
  }
});
