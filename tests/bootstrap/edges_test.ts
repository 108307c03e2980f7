// What a bootstrap refuses, how far a connect's signal reaches, and the children of a full server.
import { getEventListeners } from "node:events";
import { assert, assertEquals, assertMatch, assertRejects, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { Epoll } from "@sluice/net/epoll";
import { readAll, utf8 } from "../support/bytes.ts";
import { Probe } from "../support/probe.ts";
import { echo, EPOLL, eventually, type Scope, test, testEachTransport, turns } from "../support/scope.ts";

const O = net.ChannelOption;
const at = (host: string, port: number) => new net.InetSocketAddress(host, port);

/** A client that opens no socket: each connect fails with the addresses that it was given. */
const offline = (t: Scope) =>
  t.client({ connect: (_ctx, remote, local, promise) => promise.setFailure(`${remote} from ${local}`) });

test("a bootstrap refuses arguments of the wrong kind", async (t) => {
  const bare = () => new net.Bootstrap().group(t.group).handler({});
  assertThrows(() => bare().channel("tcp" as never), TypeError, "Cannot make channels");
  for (const bad of [[{}], [80, 80]]) assertThrows(() => bare().localAddress(...bad as [0]), TypeError, "an address");
  assertThrows(() => offline(t).connect(80 as never), TypeError, "port alone");
  assertThrows(() => new net.ServerBootstrap().group(t.group, {} as never), TypeError, "EventLoopGroup");
  await assertRejects(() => bare().channelFactory(() => ({}) as never).register(), TypeError, "as a channel");
  const module = new URL("data:text/javascript,export default new class Stateful { channelRead() {} }");
  await assertRejects(() => t.server(echo).childHandler(module).bind("127.0.0.1", 0), Error, "Cannot share");
});

test("a connect's own addresses win over the bootstrap's, where a port alone means every IPv4 interface", async (t) => {
  const client = offline(t).remoteAddress("127.0.0.1", 1).localAddress(2);
  const futures = [client.connect(), client.connect("127.0.0.3", 3), client.connect(at("::1", 4), at("::1", 5), {})];
  assertEquals(await Promise.all(futures.map((future) => future.catch(String))), [
    "127.0.0.1:1 from 0.0.0.0:2",
    "127.0.0.3:3 from 0.0.0.0:2",
    "[::1]:4 from [::1]:5",
  ]);
});

test("a resolver is asked only for an unresolved address that is still wanted, and must give one", async (t) => {
  const asked: string[] = [];
  const resolver: net.AddressResolver = {
    isSupported: () => true,
    isResolved: ({ ip }) => ip !== undefined,
    resolve: (address) => Promise.resolve(address),
    resolveAll: (address) => Promise.resolve(asked.push(`${address}`)).then(() => []),
    close() {},
  };
  const client = offline(t).resolver(new net.AddressResolverGroup(() => resolver));
  await client.connect("127.0.0.1", 1).catch(String);
  await client.connect("aborted.test", 1, { signal: AbortSignal.abort() }).catch(String);
  await assertRejects(() => client.connect("empty.test", 1), net.UnknownHostError, "no address");
  assertEquals(asked, ["empty.test:1"]);
});

testEachTransport("a connect's signal has no effect once it has connected", async (t) => {
  const stop = new AbortController();
  const probe = new Probe();
  const client = await t.client(probe).connect(await t.listen(echo), { signal: stop.signal });
  assertEquals(getEventListeners(stop.signal, "abort"), []);
  stop.abort();
  await client.writeAndFlush(utf8("hi"));
  assertEquals([(await probe.received(2)).text, client.isActive], ["hi", true]);
});

test("a handler that a listener's async initializer adds comes before the acceptor", async (t) => {
  const server = await t.server(echo).handler(async ({ pipeline }) => {
    await turns(2);
    pipeline.addLast("doorman", {});
  }).bind("127.0.0.1", 0);
  assertEquals(server.pipeline.names, ["doorman", "Acceptor#0"]);
});

test("a child that cannot be set up is closed, with a warning", async (t) => {
  const accepted = new net.Channel({ name: "Child", kind: "stream", supports: () => assert(false, "broken") as never });
  const server = await t.server(echo, [[O.TCP_NODELAY, true]]).bind("127.0.0.1", 0);
  server.pipeline.fireChannelRead(accepted);
  assertMatch(t.takeLogs(), /^Cannot set up the accepted channel .*broken/);
  assert(!accepted.isOpen);
});

testEachTransport("children that come at once to a full server wait their turn, and close with it", async (t) => {
  const held: net.Channel[] = [];
  const doorman: net.ChannelHandler<net.Channel> = {
    channelRead: (ctx, child) => held.push(child) === 4 && held.forEach((it) => ctx.fireChannelRead(it)),
  };
  const server = await t.server({ channelActive: (ctx) => ctx.writeAndFlush(utf8("hi")) })
    .handler(doorman).option(O.MAX_CONNECTIONS, 1).bind("127.0.0.1", 0);
  const conns = [];
  for (let i = 0; i < 4; i++) conns.push(await t.dial(server.localAddress));
  await readAll(conns[0], 2);
  assertEquals(held.map((child) => child.isRegistered), [true, false, false, false]);
  await held[1].abort();
  conns[0].close();
  assertEquals(await readAll(conns[2], 2), utf8("hi"));
  await server.close();
  assertEquals([await readAll(conns[3]), held[2].isActive], [utf8(""), true]);
});

testEachTransport("a server accepts nobody while it is full, each time that it is", async (t) => {
  let accepted = 0;
  const server = await t.server({ channelActive: (ctx) => ctx.writeAndFlush(utf8("hi")) })
    .handler({ channelRead: (ctx, child) => ++accepted && ctx.fireChannelRead(child) })
    .option(O.MAX_CONNECTIONS, 1).bind("127.0.0.1", 0);
  const conns = [];
  for (let i = 0; i < 3; i++) conns.push(await t.dial(server.localAddress));
  for (const [i, conn] of conns.entries()) {
    await readAll(conn, 2);
    await turns();
    assertEquals(accepted, i + 1);
    conn.close();
  }
});

test(
  "a worker that dies frees its own share of MAX_CONNECTIONS, and no more",
  async (t) => {
    const workers = t.stack.use(new net.WorkerEventLoopGroup(2));
    const server = await new net.ServerBootstrap().group(t.group, workers).channel(t.on.server)
      .childHandler(new URL("./fixtures/commands.ts", import.meta.url)).option(O.MAX_CONNECTIONS, 3).bind(
        "127.0.0.1",
        0,
      );
    const ask = async (probe: Probe) =>
      await (await t.client(probe).connect(server.localAddress)).writeAndFlush(utf8("who\n"));
    const served = async (probe = new Probe()) => (await Promise.all([ask(probe), probe.received(1)]))[0];
    for (const early of [await served(), await served()]) await early.close();
    await eventually(() => `${workers.connectionCounts}` === "0,0");
    const [first, doomed] = [await served(), await served(), await served()];
    doomed.writeAndFlush(utf8("crash\n"));
    await served();
    const probe = new Probe();
    await ask(probe);
    await turns(20);
    assertEquals([probe.length, workers.connectionCounts.reduce((a, b) => a + b)], [0, 3]);
    await first.close();
    await probe.received(1);
    assertMatch(t.takeLogs(), /^Worker \d died with 1 connection/);
  },
  EPOLL,
  !Epoll.isAvailable,
);

testEachTransport("connections that wait for a slot are closed when the acceptor is removed", async (t) => {
  const held: net.Channel[] = [];
  const server = await t.server({}).option(O.MAX_CONNECTIONS, 1).handler({
    channelRead(ctx, child: net.Channel) {
      if (held.push(child) === 3) held.forEach((it) => ctx.fireChannelRead(it));
    },
  }).bind(t.freeAddress());
  for (let i = 0; i < 3; i++) await t.dial(server.localAddress);
  await eventually(() => held[0]?.isRegistered);
  server.pipeline.remove(server.pipeline.names.at(-1)!);
  assertEquals(held.map(({ isOpen }) => isOpen), [true, false, false]);
});
