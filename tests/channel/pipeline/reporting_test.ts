// Where the failure of each handler method goes, and that it gets there once.
import { assert, assertEquals, assertMatch, assertRejects, assertStrictEquals } from "@std/assert";
import * as net from "@sluice/net";
import { readAll, utf8 } from "../../support/bytes.ts";
import { Probe } from "../../support/probe.ts";
import { echo, test, turns } from "../../support/scope.ts";
import { Puppet } from "../../support/scripted.ts";

const { EmbeddedChannel } = net;
const ADDRESS = new net.InetSocketAddress("127.0.0.1", 1);
const error = new RangeError("boom");
const rejecting = () => Promise.reject(error);
const throwing = () => {
  throw error;
};

/** Starts each operation that has a promise, and that leaves the channel open if a handler fails it. */
const OPERATIONS: Record<string, (channel: net.Channel) => net.ChannelFuture> = {
  bind: (channel) => channel.bind(ADDRESS),
  connect: (channel) => channel.connect(ADDRESS),
  shutdownOutput: (channel) => channel.shutdownOutput(),
  deregister: (channel) => channel.deregister(),
  write: (channel) => channel.write("x"),
};

test("a failing outbound method fails its operation, which is reported if nobody observes it", async () => {
  for (const [method, operate] of Object.entries(OPERATIONS)) {
    for (const fail of [throwing, rejecting]) {
      const probe = new Probe();
      const channel = new EmbeddedChannel({ [method]: fail }, probe);
      const future = operate(channel);
      await channel.settle();
      assertEquals([future.cause, probe.errors], [error, [error]], method);
    }
  }
});

test("a failing read or flush is reported to its own handler later, never inside the call", async () => {
  for (const method of ["read", "flush"] as const) {
    for (const fail of [throwing, rejecting]) {
      const [before, own] = [new Probe(), new Probe()];
      const channel = new EmbeddedChannel(before);
      channel.pipeline.addLast(Object.assign(own, { [method]: fail }));
      channel[method]();
      assertEquals(own.errors, []);
      await channel.settle();
      assertEquals([before.errors, own.errors], [[], [error]]);
    }
  }
});

test("a method that throws after it has completed its promise is reported, and holds up no close", async () => {
  const probe = new Probe();
  const channel = new EmbeddedChannel({
    close(_ctx, promise) {
      promise.setSuccess();
      throw error;
    },
  }, probe);
  channel.close();
  await channel.settle();
  assertEquals([probe.errors, channel.closeFuture.isDone], [[error], true]);
});

test("a handler that holds a close keeps it when its write method throws", async () => {
  const probe = new Probe();
  const channel = new EmbeddedChannel({ write: throwing, close: (ctx) => ctx.channel.write("BYE") }, probe);
  channel.close();
  await channel.settle();
  assertEquals([probe.errors, channel.closeFuture.isDone], [[error], false]);
});

test("errors that fail many calls in one turn are reported once each", async () => {
  const [probe, other] = [new Probe(), new TypeError()];
  const channel = new EmbeddedChannel(probe);
  channel.pipeline.addFirst({ flush: rejecting, read: () => Promise.reject(other) });
  for (let i = 0; i < 3; i++) channel.flush().read();
  await channel.settle();
  assertEquals(probe.errors, [error, other]);
});

test("a flush that fails while its last failure is being handled is only logged", async (t) => {
  const seen: unknown[] = [];
  const { channel } = await Puppet.open(t.group.next(), {
    flush() {
      if (seen.length < 3) throw new Error(`failure ${seen.length}`);
    },
    exceptionCaught: (ctx, it) => seen.push(`${it}`) && ctx.channel.flush(),
  });
  channel.flush();
  await turns(1);
  assertEquals(seen, ["Error: failure 0"]);
  assertMatch(t.takeLogs(), /^No handler took an error.*failure 1$/);
});

test("ENOTCONN is reported for a write, and for a channel that is not connected", async (t) => {
  const gone = Object.assign(new Error("gone"), { code: "ENOTCONN" });
  const channels = { write: new EmbeddedChannel(), shutdownOutput: await t.client().register() };
  for (const [method, channel] of Object.entries(channels)) {
    const probe = new Probe();
    channel.pipeline.addLast({ [method]: (...given: net.ChannelPromise[]) => given.at(-1)!.setFailure(gone) }, probe);
    OPERATIONS[method](channel);
    await turns(1);
    assertEquals(probe.errors, [gone]);
  }
});

test("abort(error) does not repeat an error that is still on its way to a handler", async () => {
  const senders: ((channel: net.Channel) => unknown)[] = [
    (channel) => channel.pipeline.fireExceptionCaught(error),
    (channel) => channel.pipeline.context("handler#0")!.fireExceptionCaught(error),
    (channel) => channel.closeWithError(error),
  ];
  for (const send of senders) {
    const probe = new Probe();
    const channel = new EmbeddedChannel({}, { channelRead: () => turns(1) }, probe);
    channel.writeInbound("keeps the handler busy");
    send(channel);
    channel.abort(error);
    await channel.settle();
    assertEquals(probe.errors, [error]);
  }
});

test("errors that are no objects are told apart by their value", async () => {
  for (const [cause, expected] of [["a", ["a"]], ["b", ["a", "b"]]]) {
    const probe = new Probe();
    const channel = new EmbeddedChannel(probe);
    channel.pipeline.fireExceptionCaught("a");
    await channel.abort(cause);
    assertEquals<unknown>(probe.errors, expected);
  }
});

test("a removed handler's rejection goes to the next handler, or to itself once the channel has closed", async () => {
  for (const method of ["channelRead", "channelReadComplete"]) {
    for (const isClosed of [false, true]) {
      const [own, next] = [new Probe(), new Probe()];
      const channel = new EmbeddedChannel(Object.assign(own, { [method]: rejecting }), next);
      channel.writeInbound("a");
      channel.pipeline.remove(own);
      if (isClosed) channel.close();
      await channel.settle();
      assertEquals([own.errors, next.errors], isClosed ? [[error], []] : [[], [error]]);
    }
  }
});

test("a rejection waits for the handler's pending channelRead, also during a close", async () => {
  const [probe, gate] = [new Probe(), Promise.withResolvers<void>()];
  Object.assign(probe, { userEventTriggered: rejecting, channelRead: () => gate.promise, close() {} });
  const channel = new EmbeddedChannel(probe);
  channel.pipeline.fireUserEventTriggered("fails").fireChannelRead("waits");
  channel.close();
  await turns(1);
  assertEquals(probe.errors, []);
  gate.resolve();
  assertStrictEquals(await probe.failed(), error);
});

test("the failure of handlerRemoved starts at the next handler, and leaves the channel open", async () => {
  for (const handlerRemoved of [throwing, rejecting]) {
    const [before, own, next] = [new Probe(), new Probe(), new Probe()];
    const channel = new EmbeddedChannel(before, Object.assign(own, { handlerRemoved }), next);
    channel.pipeline.remove(own);
    await channel.settle();
    assertEquals([before.errors, own.errors, next.errors, channel.isOpen], [[], [], [error], true]);
  }
});

test("a handler whose handlerAdded throws is removed at once, and no input goes on without it", async () => {
  const [failing, next] = [new Probe(), new Probe()];
  const channel = new EmbeddedChannel({ channelRead: (ctx, it) => turns(1).then(() => ctx.fireChannelRead(it)) }, next);
  channel.writeInbound("a", "b");
  channel.pipeline.addBefore(next, Object.assign(failing, { handlerAdded: throwing }));
  await channel.settle();
  assertEquals([failing.events, next.messages, next.errors, channel.closeCause], [["removed"], [], [error], error]);
});

test("an async exceptionCaught that rejects is logged with the error that it was handling", async (t) => {
  new EmbeddedChannel({ exceptionCaught: rejecting }).pipeline.fireExceptionCaught(new Error("first"));
  await turns(1);
  assertMatch(t.takeLogs(), /boom while handling Error: first$/);
});

test("a close that only answers the channel's last events leaves a reader its messages", async (t) => {
  for (const method of ["channelInactive", "channelUnregistered", "handlerRemoved"]) {
    const reader = new net.MessageReader();
    const closing = { [method]: (ctx: net.ChannelHandlerContext) => ctx.close() };
    const { socket, channel } = await Puppet.open(t.group.next(), closing, new net.StringDecoder(), reader);
    socket.receive("last", new Deno.errors.ConnectionReset("reset"));
    await channel.closeFuture;
    assertEquals(await reader.receive(), "last", method);
    await assertRejects(() => reader.receive(), net.SocketError);
  }
});

test("pending async writes do not pause the input, however many they are", async (t) => {
  const { socket, channel } = await Puppet.open(t.group.next(), { write: () => new Promise(() => {}) });
  for (let i = 0; i < 1100; i++) channel.write(i);
  assert(socket.isReading);
  await channel.abort();
});

test("the tail releases a user event, and closes a connection that no handler of its listener took", async (t) => {
  const listener = new net.DenoServerSocketChannel();
  await t.group.next().register(listener);
  await listener.bind(t.freeAddress());
  listener.pipeline.fireUserEventTriggered(t.alloc.buffer());
  assertEquals(await (await t.dial(listener.localAddress)).read(new Uint8Array(1)), null);
});

test("a listener's handler that throws after passing a connection on does not cost that connection", async (t) => {
  const seen: unknown[] = [];
  const listener = await t.server(echo).handler({
    channelRead: (ctx, child) => ctx.fireChannelRead(child) && throwing(),
    exceptionCaught: (_ctx, it) => seen.push(it),
  }).bind(t.freeAddress());
  const peer = await t.dial(listener.localAddress);
  await peer.write(utf8("a"));
  assertEquals([await readAll(peer, 1), seen], [utf8("a"), [error]]);
});

test("a rejection reaches its handler although the last events wait there", async () => {
  const [event, read] = [Promise.withResolvers<void>(), Promise.withResolvers<void>()];
  const caught: unknown[] = [];
  const channel = new EmbeddedChannel({
    userEventTriggered: () => event.promise,
    channelRead: () => read.promise,
    exceptionCaught: (_ctx, error) => caught.push(error),
  });
  channel.pipeline.fireUserEventTriggered("event").fireChannelRead("message");
  await channel.close();
  event.reject(error);
  await turns(1);
  read.resolve();
  await channel.settle();
  assertEquals(caught, [error]);
});
