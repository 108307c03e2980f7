// Registering, opening and closing a channel, at the wrong moment too.
import { AsyncLocalStorage } from "node:async_hooks";
import { assert, assertEquals, assertInstanceOf, assertMatch, assertRejects, assertStrictEquals } from "@std/assert";
import { spy } from "@std/testing/mock";
import * as net from "@sluice/net";
import { utf8 } from "../../support/bytes.ts";
import { Probe } from "../../support/probe.ts";
import { test, turns } from "../../support/scope.ts";
import { Puppet } from "../../support/scripted.ts";

const ADDRESS = new net.InetSocketAddress("127.0.0.1", 1);
const TRANSPORT: net.Transport = { name: "Puppet", kind: "stream", supports: () => true };

/** A registered channel on a virtual clock. Its bind or connect gets the socket when the test calls `arrive`. */
async function unopened(transport: Partial<net.Transport> = {}) {
  const clock = new net.EmbeddedChannel();
  const probe = new Probe();
  const socket = new Puppet();
  const { promise, resolve } = Promise.withResolvers<Puppet>();
  const open = spy((_address: net.SocketAddress, _request: net.OpenRequest) => promise);
  const channel = new net.Channel({ ...TRANSPORT, bind: open, connect: open, ...transport });
  channel.pipeline.addLast(probe);
  await clock.eventLoop.register(channel);
  return { clock, probe, socket, channel, open, arrive: () => resolve(socket) };
}

test("a registration fails for a foreign loop, a closed channel, a shutdown and an initializer's error", async (t) => {
  const loop = t.group.next();
  const channel = new net.Channel(TRANSPORT);
  const promise = channel.newPromise();
  channel.unsafe.register({} as net.EventLoop, promise);
  await assertRejects(() => promise, TypeError);
  await channel.close();
  await assertRejects(() => loop.register(channel), net.ClosedChannelError);
  await assertRejects(() => Puppet.open(loop, new Probe(), () => assert(false, "broken")), Error, "broken");
  await loop.shutdownGracefully();
  await assertRejects(() => Puppet.open(loop), net.ClosedChannelError, "shutting down");
});

test("a deregistered channel sends nothing and holds up no shutdown, until it is closed", async () => {
  for (const isClosed of [false, true]) {
    const group = new net.EventLoopGroup();
    const probe = new Probe();
    const { socket, channel } = await Puppet.open(group.next(), probe);
    await Promise.all([channel.deregister(), channel.deregister()]);
    assertEquals([probe.events.slice(3), group.metrics.openChannels], [["unregistered"], 0]);
    const write = spy(() => false);
    socket.write = write;
    channel.writeAndFlush(utf8("x"));
    if (isClosed) channel.close();
    await group.shutdownGracefully({ timeout: 1 });
    assertEquals([socket.isClosed, write.calls.length], isClosed ? [true, 1] : [false, 0]);
    await channel.close();
    assertEquals(probe.events.filter((event) => event === "unregistered").length, 1);
  }
});

test("a closing channel stays registered, and closeFuture is done for whoever asks in its last events", async (t) => {
  const seen = Promise.withResolvers<boolean[]>();
  const { channel } = await Puppet.open(t.group.next(), {
    channelInactive: () => seen.resolve([channel.isRegistered, channel.closeFuture.isDone]),
  });
  channel.deregister();
  channel.unsafe.closeForcibly();
  assertEquals(await seen.promise, [true, true]);
});

test("a bind or a connect is refused for a bad address, during another, and after a close", async () => {
  for (const method of ["bind", "connect"] as const) {
    const { socket, channel, arrive } = await unopened();
    await assertRejects(() => channel[method]("localhost" as never), TypeError, "expected a SocketAddress");
    const opening = channel[method](ADDRESS);
    await assertRejects(() => channel[method](ADDRESS), Error, "already has an address");
    channel.abort();
    await assertRejects(() => channel[method](ADDRESS), net.ClosedChannelError);
    arrive();
    await assertRejects(() => opening, net.ClosedChannelError);
    assert(socket.isClosed);
  }
  const { channel } = await unopened({ connect: undefined });
  await assertRejects(() => channel.connect(ADDRESS), net.ConnectError, "Puppet cannot connect");
});

test("a connect times out unless it succeeds first or the timeout is 0", async () => {
  for (const [timeout, isInTime, timesOut] of [[100, false, true], [100, true, false], [0, false, false]] as const) {
    const { clock, socket, channel, open, arrive } = await unopened();
    channel.config.connectTimeoutMillis = timeout;
    const connect = channel.connect(ADDRESS);
    clock.advanceTimeBy(99);
    assert(channel.isOpen);
    if (isInTime) await Promise.all([arrive(), connect]);
    clock.advanceTimeBy(1);
    if (!isInTime) assertEquals(open.calls[0].args[1].signal.aborted, timesOut);
    arrive();
    if (timesOut) assertEquals((await assertRejects(() => connect, net.ConnectTimeoutError)).code, "ETIMEDOUT");
    else await connect;
    assertEquals([socket.isClosed, channel.isActive], [timesOut, !timesOut]);
    assertStrictEquals(channel.connectAddress, ADDRESS);
  }
});

test("a bound socket is started once, gets the options set meanwhile, and is active only once connected", async () => {
  const { socket, channel, arrive } = await unopened();
  const methods = { start: spy(() => {}), setOption: spy(() => true), connect: spy(() => {}), write: spy(() => false) };
  Object.assign(socket, methods);
  const bind = channel.bind(ADDRESS);
  channel.config.setOption(net.ChannelOption.SO_KEEPALIVE, true);
  arrive();
  await bind;
  channel.writeAndFlush(utf8("x"));
  assertEquals([channel.isActive, methods.write.calls.length], [false, 0]);
  await channel.connect(ADDRESS);
  assert(channel.isActive);
  for (const method of Object.values(methods)) assertEquals(method.calls.length, 1);
  await assertRejects(() => channel.connect(ADDRESS, ADDRESS), net.ConnectError, "already bound");
});

test("a close fails the writes of a channel that has no socket on its way", async () => {
  const { channel } = await unopened();
  const write = channel.write(utf8("x"));
  await channel.close();
  assertInstanceOf(write.cause, net.ClosedChannelError);
});

test("a close during a datagram channel's bind sends its writes, and does not linger", async () => {
  const { socket, channel, arrive } = await unopened({ kind: "datagram" });
  channel.bind(ADDRESS);
  channel.write(Uint8Array.of(7));
  channel.close();
  arrive();
  await turns(1);
  socket.take();
  assertEquals([socket.sent, socket.isClosed], [[7], true]);
});

test("a shutdown does not wait for the initializer of a listener, or of a channel that is not connected", async () => {
  for (const kind of ["listener", "stream"] as const) {
    const { clock, channel, arrive } = await unopened({ kind });
    await Promise.all([arrive(), channel.bind(ADDRESS)]);
    channel.pipeline.addLast(() => new Promise(() => {}));
    clock.eventLoop.shutdownGracefully();
    clock.runPendingTasks();
    assert(!channel.isOpen);
  }
});

test("closeFuture waits for the socket's close, and one that throws is only logged", async (t) => {
  const freeing = Promise.withResolvers<void>();
  const slow = await Puppet.open(t.group.next());
  slow.socket.close = () => freeing.promise;
  const closed = slow.channel.close();
  await turns(1);
  assertEquals([slow.channel.isOpen, closed.isDone], [false, false]);
  freeing.resolve();
  await closed;

  const broken = await Puppet.open(t.group.next());
  broken.socket.close = () => assert(false, "refused");
  await broken.channel.close();
  assertMatch(t.takeLogs(), /^Cannot close the socket .* refused/);
});

test("an error that comes after close() or abort() is reported, but is not the channel's cause", async (t) => {
  const errors = [new RangeError(), new TypeError()];
  const probe = new Probe();
  const closing: net.ChannelHandler = { exceptionCaught: (ctx, error) => ctx.fireExceptionCaught(error).close() };
  const { socket, channel } = await Puppet.open(t.group.next(), closing, probe);
  socket.close = () => turns(1);
  channel.write(utf8("x"));
  channel.close();
  channel.pipeline.fireExceptionCaught(errors[0]);
  channel.abort();
  await channel.abort(errors[1]);
  assertEquals([probe.errors, channel.closeCause], [errors, undefined]);
});

test("the last events wait a moment for a stage's last input, but not for ever", async (t) => {
  for (const isStuck of [false, true]) {
    const probe = new Probe();
    const { socket, channel } = await Puppet.open(t.group.next(), {
      handlerAdded: (ctx) =>
        ctx.attach({
          inputEnded: () => new Promise((done) => isStuck || setImmediate(() => done(ctx.fireChannelRead("last")))),
        }),
    }, probe);
    socket.receive(new Deno.errors.ConnectionReset());
    await channel.closeFuture;
    assertEquals(probe.messages, isStuck ? [] : ["last"]);
  }
});

test("a channel has the store of its connect, and an accepted one that of its listener", async () => {
  const tenant = new AsyncLocalStorage<string>();
  const seen: unknown[] = [];
  const witness = { channelInactive: () => seen.push(tenant.getStore()) };
  const { clock, channel: parent, arrive } = await unopened();
  arrive();
  await tenant.run("opener", () => parent.connect(ADDRESS));
  const child = tenant.run("stranger", () => new net.Channel(TRANSPORT, { socket: new Puppet(), parent }));
  await clock.eventLoop.register(child);
  for (const channel of [parent, child]) await channel.pipeline.addFirst(witness).channel.close();
  assertEquals(seen, ["opener", "opener"]);
});
