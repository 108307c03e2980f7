// No error vanishes, and a channel remembers the one that closed it.
import { assert, assertEquals, assertMatch, assertRejects, assertStrictEquals, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { utf8 } from "../support/bytes.ts";
import { Probe } from "../support/probe.ts";
import { clientTls, closedPort, eventually, serverTls, test, turns } from "../support/scope.ts";
import { lines, outbound, Puppet } from "../support/scripted.ts";

const { EmbeddedChannel } = net;
const boom = () => {
  throw new RangeError("boom");
};

test("a bug in a for-await server is reported, and is the channel's cause", async () => {
  const channel = new EmbeddedChannel(async (channel) => {
    for await (const _ of net.messages(channel)) boom();
  });
  channel.writeInbound("a", "b");
  const error = await assertRejects(() => channel.settle(), RangeError, "boom");
  assertEquals([channel.isOpen, channel.closeCause, (channel.write("x").cause as Error).cause], [false, error, error]);
});

test("an error that a for-await server does not catch is logged once", async (t) => {
  const address = await t.listen(async (channel) => {
    channel.pipeline.addLast(serverTls.newHandler());
    for await (const _ of net.messages(channel));
  });
  await (await t.dial(address)).write(utf8("GET / HTTP/1.1\r\n"));
  await eventually(() => t.logs.length > 0);
  await turns();
  assertMatch(t.takeLogs(), /^No handler took an error.*plaintext, not TLS[^\n]*$/);
});

test("an initializer's ClosedChannelError is reported only if it is about another channel", async () => {
  const closed = await new EmbeddedChannel().close();
  const other = new EmbeddedChannel(async () => await closed.write("x"));
  await assertRejects(() => other.settle(), net.ClosedChannelError);
  const own = new EmbeddedChannel(async (channel) => await (await channel.close()).write("x"));
  await own.settle();
});

test("errors that nobody takes from a reader are logged, and can still be received", async (t) => {
  const channel = new EmbeddedChannel(new net.JsonLinesDecoder());
  const reader = net.messages(channel);
  channel.writeInbound(utf8("1\n?\n!\n"));
  for await (const _ of reader) break;
  await turns();
  assertEquals(t.logs, []);
  channel.finish();
  await turns();
  assertMatch(t.takeLogs(), /^Nobody received 2 errors.*line 2[^\n]*$/);
  await assertRejects(() => reader.receive(), net.DecoderError, "line 2");
});

test("a write that fails after the loop has closed its channel is reported", async (t) => {
  const { socket } = await Puppet.open(t.group.next(), ...lines(), async (channel) => {
    channel.write(await net.messages(channel).receive());
    channel.close();
  });
  socket.receive("no encoder\n");
  await eventually(() => t.logs.length > 0);
  assertMatch(t.takeLogs(), /StringEncoder/);
});

test("a close() method that fails is reported, and the channel still closes", async () => {
  const failures = [
    boom,
    () => turns(1).then(boom),
    (_ctx: unknown, it: net.ChannelPromise) => it.setFailure(new RangeError()),
  ];
  for (const close of failures) {
    for (const ending of ["shutdownInput", "close"] as const) {
      const probe = new Probe();
      const channel = new EmbeddedChannel({ close }, {
        exceptionCaught: (ctx, error) => probe.exceptionCaught(ctx, error),
      });
      channel.write("kept");
      channel[ending]();
      const seen = await channel.closeFuture.then(() => channel.settle()).then(() => probe.errors, (error) => [error]);
      assertEquals([seen.map(({ name }) => name), outbound(channel)], [["RangeError"], ["kept"]]);
    }
  }
});

test("a write whose only waiter gave up reports its failure", async () => {
  const giveUps = [
    (future: net.ChannelFuture) => future.sync({ signal: AbortSignal.timeout(1) }).catch(() => {}),
    (future: net.ChannelFuture) => future.sync({ signal: AbortSignal.abort() }).catch(() => {}),
    (future: net.ChannelFuture) => void future.addListener(boom).removeListener(boom),
  ];
  for (const giveUp of giveUps) {
    let held!: net.ChannelPromise;
    const channel = new EmbeddedChannel({ write: (_ctx, _message, promise) => void (held = promise) });
    await giveUp(channel.write("x"));
    held.setFailure(new RangeError("late"));
    await assertRejects(() => channel.settle(), RangeError, "late");
  }
});

test("a failed connect or bind that nobody observes is logged, unless its signal stopped it", async (t) => {
  await t.client().connect("127.0.0.1", closedPort()).channel.closeFuture;
  await turns();
  assertMatch(t.takeLogs(), /^No handler took an error.*ConnectError[^\n]*$/);
  t.server({}).bind(await t.listen({}));
  await eventually(() => t.logs.length > 0);
  assertMatch(t.takeLogs(), /BindError/);
  await t.client().connect("127.0.0.1", closedPort(), { signal: AbortSignal.abort() }).channel.closeFuture;
  await turns();
});

test("a task or a timer that fails on an EmbeddedChannel fails the test", async () => {
  const channel = new EmbeddedChannel();
  channel.eventLoop.execute(boom);
  assertThrows(() => channel.runPendingTasks(), RangeError);
  channel.eventLoop.schedule(boom, 5);
  assertThrows(() => channel.advanceTimeBy(5), RangeError);
  channel.eventLoop.execute(() => Promise.resolve().then(boom));
  await assertRejects(() => channel.settle(), RangeError);
});

test("abort(cause) and closeWithError(cause) keep the cause, and report it once", async () => {
  for (const method of ["abort", "closeWithError"] as const) {
    const [probe, error] = [new Probe(), new RangeError("why")];
    const channel = new EmbeddedChannel(probe);
    const written = channel.write("x").addListener(() => {});
    await channel[method](error);
    assertEquals([probe.errors, channel.closeCause, written.isSuccess], [[error], error, method !== "abort"]);
    assertEquals(probe.events.slice(3, 5), ["error", "inactive"]);

    const seen: unknown[] = [];
    const handling = new EmbeddedChannel({ exceptionCaught: (ctx, it) => seen.push(it) && ctx.channel[method](it) });
    handling.pipeline.fireExceptionCaught(error);
    await handling.settle();
    assertEquals(seen, [error]);
  }
});

test("a channel that is closed because of an error keeps it as the cause", async () => {
  const error = new RangeError();
  const closers: ((channel: net.EmbeddedChannel) => unknown)[] = [
    (channel) => channel.pipeline.addLast({ exceptionCaught: (ctx) => ctx.close() }).fireExceptionCaught(error),
    (channel) => channel.pipeline.addLast({ exceptionCaught: (ctx) => ctx.channel.abort() }).fireExceptionCaught(error),
    (channel) => channel.newPromise().setFailure(error).addListener(net.ChannelFutureListener.CLOSE_ON_FAILURE),
  ];
  for (const close of closers) {
    const channel = new EmbeddedChannel();
    close(channel);
    await channel.closeFuture;
    assertStrictEquals(channel.closeCause, error);
  }
  const timed = new EmbeddedChannel(new net.ReadTimeoutHandler(1));
  assertStrictEquals(assertThrows(() => timed.advanceTimeBy(1), net.ReadTimeoutError), timed.closeCause);
  const corrupt = new EmbeddedChannel(new net.ProtobufVarint32FrameDecoder());
  assertStrictEquals(assertThrows(() => corrupt.writeInbound(new Uint8Array(6).fill(128)), Error), corrupt.closeCause);

  const unrelated = new EmbeddedChannel({ exceptionCaught() {} });
  unrelated.pipeline.fireExceptionCaught(error);
  assertStrictEquals((await unrelated.close()).closeCause, undefined);
});

test("any error that says it is fatal closes the channel if no handler takes it", () => {
  const channel = new EmbeddedChannel();
  channel.pipeline.fireExceptionCaught(Object.assign(new RangeError(), { isFatal: true }));
  assertThrows(() => channel.runPendingTasks(), RangeError);
  assert(!channel.isOpen);
});

test("an EmbeddedChannel drives a for-await server one message at a time", async () => {
  const channel = new EmbeddedChannel(async (channel) => {
    for await (const line of net.messages<string>(channel)) {
      await turns(3);
      await channel.writeAndFlush(line.toUpperCase());
    }
    channel.write("bye");
  });
  for (const line of ["a", "b"]) {
    channel.writeInbound(line);
    await channel.settle();
    assertEquals(outbound(channel), [line.toUpperCase()]);
  }
  channel.shutdownInput();
  await channel.settle();
  assertEquals([outbound(channel), channel.isOpen], [["bye"], false]);
});

test("a write with another channel's promise releases its message, and one from a task is flushed", () => {
  const buf = net.Unpooled.copiedBuffer("x");
  assertThrows(() => new EmbeddedChannel().write(buf, new EmbeddedChannel().newPromise()), TypeError);
  assertEquals(buf.refCnt, 0);
  const deferring = new EmbeddedChannel({
    write: (ctx, it, promise) => ctx.eventLoop.execute(() => ctx.write(it, promise)),
  });
  assert(deferring.writeOutbound("x"));
});

test("a bug in a loop that nobody awaits is logged while the peer is still there", async (t) => {
  const { socket } = await Puppet.open(t.group.next(), ...lines(), new net.MessageReader(), (channel) => {
    channel.pipeline.addFirst({
      async channelActive(ctx) {
        for await (const _ of net.messages(ctx.channel)) boom();
      },
    });
  });
  socket.receive("a\n");
  await eventually(() => t.logs.length > 0);
  assertMatch(t.takeLogs(), /^Nobody received an error.*boom$/);
});

test("an error is not fired again because a handler passed it on wrapped", async (t) => {
  const seen: unknown[] = [];
  const wrapper: net.ChannelHandler = {
    exceptionCaught: (ctx, cause) => seen.push(cause) && ctx.fireExceptionCaught(new Error("in session", { cause })),
  };
  new EmbeddedChannel(new net.ReadTimeoutHandler(100), wrapper, new Probe()).advanceTimeBy(150);
  assertEquals(seen.splice(0).length, 1);
  const probe = new Probe();
  const { socket, channel } = await Puppet.open(t.group.next(), wrapper, probe);
  for (let i = 0; i < 100; i++) channel.writeAndFlush(utf8("x"));
  socket.failWrite();
  await probe.saw("removed");
  await turns();
  assertEquals(seen, [channel.closeCause]);
});

test("the same error is reported each time that it fails another write", async () => {
  const error = new RangeError("no");
  const probe = new Probe();
  const channel = new EmbeddedChannel({ write: (_ctx, _message, promise) => promise.setFailure(error) }, probe);
  for (let i = 0; i < 3; i++) {
    channel.write(i);
    await turns();
    channel.runPendingTasks();
  }
  assertEquals(probe.errors, [error, error, error]);
});

test("a failed write of the TLS handshake is reported", async (t) => {
  const probe = new Probe();
  const { socket, channel } = await Puppet.open(t.group.next(), clientTls.newHandler("localhost"), probe);
  await eventually(() => channel.pendingWriteBytes > 0);
  socket.failWrite();
  await probe.saw("removed");
  await turns();
  assertEquals([probe.errors, channel.closeCause instanceof net.SocketError], [[channel.closeCause], true]);
});

test("a reset during a close is reported if it loses output", async (t) => {
  for (const isSent of [false, true]) {
    const probe = new Probe();
    const { socket, channel } = await Puppet.open(t.group.next(), probe);
    channel.write(utf8("x"));
    channel.close();
    if (isSent) socket.take();
    socket.receive(new Deno.errors.ConnectionReset("reset"));
    await probe.saw("removed");
    assertEquals(probe.errors.map(({ name }) => name), isSent ? [] : ["SocketError"]);
  }
});

test("an overflow reaches exceptionCaught before the handlers are removed", async (t) => {
  const probe = new Probe();
  const { channel } = await Puppet.open(t.group.next(), probe);
  channel.config.setOption(net.ChannelOption.MAX_PENDING_WRITE_BYTES, 1 << 20);
  for (let i = 0; i < 3; i++) channel.writeAndFlush(new Uint8Array(1 << 20));
  await probe.saw("removed");
  assertEquals([probe.errors.map(({ name }) => name), probe.events.slice(-4)], [
    ["WriteOverflowError"],
    ["error", "inactive", "unregistered", "removed"],
  ]);
});

test("a shutdownOutput() that finds the peer gone leaves the report to the reading", async (t) => {
  const probe = new Probe();
  const { socket, channel } = await Puppet.open(t.group.next(), probe);
  const gone = Object.assign(new Deno.errors.NotConnected("gone"), { code: "ENOTCONN" });
  Object.assign(socket, { shutdownOutput: () => Promise.reject(gone) });
  channel.shutdownOutput();
  await turns();
  socket.receive("reply", new Deno.errors.ConnectionReset("reset"));
  await probe.saw("removed");
  assertEquals([probe.text, probe.errors], ["reply", [channel.closeCause]]);
});

test("an initializer's failure is reported although it has closed its own channel", async () => {
  const backend = new EmbeddedChannel();
  backend.close();
  const channel = new EmbeddedChannel(async (channel) => {
    await turns(1);
    channel.close();
    await backend.writeAndFlush("x");
  });
  await assertRejects(() => channel.settle(), net.ClosedChannelError, backend.id);
});

test("a close timeout that fails an initializer's write is reported", async () => {
  let queue: net.PendingWriteQueue;
  const channel = new EmbeddedChannel({
    handlerAdded: (ctx) => queue = new net.PendingWriteQueue(ctx),
    write: (_ctx, message, promise) => queue.add(message, promise),
  }, async (channel) => {
    const write = channel.write("x");
    channel.close();
    await write;
  });
  await turns(1);
  channel.advanceTimeBy(30_000);
  await turns(1);
  await assertRejects(() => channel.settle(), net.ClosedChannelError, "Cannot finish closing");
});

test("an error behind the last chunk that a stream's consumer took is logged", async (t) => {
  const channel = new EmbeddedChannel();
  const { readable } = net.streams(channel);
  channel.writeInbound("a");
  channel.pipeline.fireExceptionCaught(new RangeError("boom"));
  for await (const _ of readable) break;
  await turns();
  assertMatch(t.takeLogs(), /^Nobody received an error.*boom$/);
});

test("no async callback's failure becomes an unhandled rejection", async () => {
  const fail = () => Promise.reject(new RangeError("boom"));
  class Idle extends net.IdleStateHandler {
    override channelIdle = fail;
  }
  const handlers: net.ChannelHandler[] = [
    new Idle({ allIdleMillis: 100 }),
    { handlerAdded: (ctx) => ctx.progress.watch(100, () => 100, fail) },
    { handlerAdded: (ctx) => ctx.progress.watch(100, () => 100, boom) },
    { handlerAdded: (ctx) => ctx.attach({ closeBegan: fail }), close() {} },
    { handlerAdded: fail },
  ];
  for (const handler of handlers) {
    const probe = new Probe();
    const channel = new EmbeddedChannel(handler, probe);
    channel.advanceTimeBy(150);
    if (handler.close) channel.close();
    await turns(1);
    assertEquals([`${probe.errors}`, channel.closeCause !== undefined], [
      "RangeError: boom",
      handler.handlerAdded === fail,
    ]);
    await channel.abort();
  }
});

test("a logger that fails, at once or later, falls back to the console", async () => {
  const { error } = console;
  const lines: unknown[] = [];
  console.error = (_prefix, message) => lines.push(message);
  for (const warn of [boom, () => Promise.reject(new Error("later"))]) {
    net.setLogger({ ...console, warn });
    net.log("warn", "line");
  }
  await turns(1);
  console.error = error;
  assertEquals(lines, ["line", "line"]);
});
