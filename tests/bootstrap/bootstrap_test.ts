import {
  assert,
  assertEquals,
  assertInstanceOf,
  assertMatch,
  assertRejects,
  assertStrictEquals,
  assertThrows,
} from "@std/assert";
import * as net from "@sluice/net";
import { readAll, utf8 } from "../support/bytes.ts";
import { IPV6_LOOPBACK, startDns } from "../support/dns.ts";
import { Probe } from "../support/probe.ts";
import { Child, script } from "../support/process.ts";
import { closedPort, echo, eventually, notLinux, test, testEachTransport, turns, unixWords } from "../support/scope.ts";

const O = net.ChannelOption, KEY = net.AttributeKey.valueOf<string>("greeting");
const boom = () => {
  throw new RangeError("boom");
};

test("a bootstrap names what is missing, doubled or wrong", (t) => {
  assertThrows(() => new net.Bootstrap().validate(), Error, "call group(), channel(), handler() first");
  assertThrows(() => new net.ServerBootstrap().group(t.group).bind(0), Error, "call channel(), childHandler() first");
  assertThrows(() => t.client().group(t.group), Error, "group twice");
  assertThrows(() => t.server(echo).channelFactory(boom), Error, "factory twice");
  assertThrows(() => t.client().connect(), Error, "remoteAddress()");
  assertThrows(() => t.server(echo).bind(), Error, "localAddress()");
  assertThrows(() => t.client().connect("localhost", "80" as never), RangeError, "port");
  assertThrows(() => t.client().connect({ hostname: "localhost" } as never), TypeError, `"hostname"`);
  assertThrows(() => t.client().resolver({} as never), TypeError, "AddressResolverGroup");
  assertThrows(() => t.server(echo).childHandler(new Probe()), TypeError, "Cannot share one Probe");
  assertThrows(() => t.server(echo, [[O.WRITE_BUFFER_HIGH_WATER_MARK, 1]]).bind(0), RangeError, "HIGH_WATER_MARK");
  assertThrows(
    () => new net.Bootstrap().group(new net.WorkerEventLoopGroup(1) as never),
    TypeError,
    "only a server's children",
  );
});

test("config is a snapshot, null removes, and a clone is independent", async (t) => {
  const original = t.client().option(O.AUTO_READ, false).attr(KEY, "hi").remoteAddress("localhost", 1),
    before = original.config;
  const clone = original.clone().option(O.AUTO_READ, null).attr(KEY, null).resolver(null);
  assertStrictEquals(original.config, before);
  assert(Object.isFrozen(before) && before.options.has(O.AUTO_READ) && !clone.config.options.has(O.AUTO_READ));
  const [a, b] = [await original.register(), await clone.register()];
  assertEquals([a.attr(KEY).get(), a.config.autoRead, b.hasAttr(KEY), b.config.autoRead], ["hi", false, false, true]);
  assertEquals([a.isRegistered, a.isActive], [true, false]);
});

testEachTransport("a server starts in order, with its acceptor last, and configures its children", async (t) => {
  const events: string[] = [], child = Promise.withResolvers<net.Channel>();
  await using children = new net.EventLoopGroup();
  const watcher: net.ChannelHandler = {
    handlerAdded: (ctx) => events.push(`added ${ctx.channel.attr(KEY).get()}`),
    channelRegistered: () => events.push("registered"),
    bind: (ctx, address, promise) => events.push("bind") && ctx.bind(address, promise),
    channelActive: () => events.push("active"),
    read: (ctx) => events.push("read") && ctx.read(),
    channelRead: (ctx, message) => events.push("accepted") && ctx.fireChannelRead(message),
  };
  const server = await new net.ServerBootstrap().group(t.group, children).channel(t.on.server).attr(KEY, "parent")
    .handler((channel) => channel.pipeline.addLast(watcher)).childOption(O.AUTO_READ, false).childAttr(KEY, "child")
    .childHandler(child.resolve).localAddress("localhost", 0).clone().bind().addListener(() => events.push("bound"));
  await t.client().connect(server.localAddress!);
  const accepted = await child.promise;
  assertEquals(events, ["added parent", "registered", "bind", "bound", "active", "read", "accepted"]);
  assertEquals(server.pipeline.names, ["handler#0", "Acceptor#0"]);
  assertEquals([accepted.attr(KEY).get(), accepted.config.autoRead], ["child", false]);
  assert(accepted.parent === server && accepted.eventLoop === children.next());
  await assertRejects(() => server.write(utf8("x")), TypeError, "listener");
});

testEachTransport("a failure at any step fails the future and closes the channel", async (t) => {
  const address = await t.listen(echo), bare = () => new net.Bootstrap().group(t.group).handler({});
  const futures = [
    bare().channelFactory(boom).connect(address),
    t.client(boom).connect(address),
    t.client(() => turns(3).then(boom)).connect(address),
    t.client({ handlerAdded: boom }).connect(address),
    t.client({ connect: boom }).connect(address),
    t.client().resolver(new net.AddressResolverGroup(boom)).connect(address),
    t.server(echo).handler({ bind: boom }).bind("127.0.0.1", 0),
  ];
  for (const future of futures) {
    await assertRejects(() => future, RangeError, "boom");
    await future.channel.closeFuture;
  }
  await assertRejects(() => bare().channel(t.on.server).connect(address), TypeError, "use a ServerBootstrap");
  await assertRejects(
    () => new net.ServerBootstrap().group(t.group).channel(t.on.client).childHandler({}).bind(0),
    TypeError,
    "server channel",
  );
  assertMatch(t.takeLogs(), /boom/);
});

testEachTransport("a child whose initializer fails costs only itself", async (t) => {
  let count = 0;
  const address = await t.listen((channel) => count++ === 0 ? boom() : channel.pipeline.addLast(echo));
  assertEquals(await readAll(await t.dial(address)), new Uint8Array(0));
  const conn = await t.dial(address);
  await conn.write(utf8("hi"));
  assertEquals(await readAll(conn, 2), utf8("hi"));
  assertMatch(t.takeLogs(), /boom/);
});

testEachTransport("async initializers lose no input, and the connect waits for its own", async (t) => {
  const probe = new Probe(),
    later = (...handlers: net.ChannelHandler[]) => async (channel: net.Channel) => {
      await turns();
      channel.pipeline.addLast(...handlers);
    };
  const client = await t.client(later(new net.StringEncoder(), probe)).connect(await t.listen(later(echo)));
  await client.writeAndFlush("text");
  assertEquals((await probe.received(4)).text, "text");
});

testEachTransport("the socket is not read while a message waits for an async handler", async (t) => {
  const gate = Promise.withResolvers<void>();
  const slow: net.ChannelHandler = {
    channelRead: (ctx, message) => gate.promise.then(() => ctx.fireChannelRead(message)),
  };
  const { client, atServer } = await t.pair({ handlers: [slow] });
  client.writeAndFlush(new Uint8Array(1 << 20));
  await turns(10);
  assert(t.group.metrics.bytesRead > 0 && t.group.metrics.bytesRead <= 1024 + 16384);
  gate.resolve();
  await atServer.received(1 << 20);
});

testEachTransport("MAX_CONNECTIONS makes further peers wait, and can be raised", async (t) => {
  const server = await t.server(echo).option(O.MAX_CONNECTIONS, 2).bind("127.0.0.1", 0), conns = [];
  for (let i = 0; i < 4; i++) await (conns[i] = await t.dial(server.localAddress)).write(utf8("x"));
  await Promise.all(conns.slice(0, 2).map((conn) => readAll(conn, 1)));
  await turns();
  assertEquals(t.group.metrics.openChannels, 3);
  conns[0].close();
  await readAll(conns[2], 1);
  await turns();
  assertEquals(t.group.metrics.openChannels, 3);
  server.config.setOption(O.MAX_CONNECTIONS, 0);
  await readAll(conns[3], 1);
});

testEachTransport("a name connects through a later address when earlier ones refuse or stall", async (t) => {
  await using dns = await startDns({ "db.test": ["127.0.0.2", "127.0.0.3", "127.0.0.1", IPV6_LOOPBACK] });
  const resolver = new net.DefaultAddressResolverGroup({ nameServer: dns.nameServer }),
    seen: string[] = [],
    probe = new Probe();
  const { port } = await t.listen(echo),
    watcher: net.ChannelHandler = {
      connect: (ctx, remote, local, promise) => seen.push(`${remote}`) && ctx.connect(remote, local, promise),
    };
  await t.stalledPort("127.0.0.2", port);
  const connect = (handler: net.HandlerOrInitializer) =>
    t.client(handler, [[O.CONNECT_TIMEOUT_MILLIS, 1000]]).resolver(resolver).connect("DB.test.", port!);
  const client = await connect((channel) => channel.pipeline.addLast(watcher, probe));
  assertEquals([client.remoteAddress!.ip, seen, probe.events], ["127.0.0.1", [`DB.test./127.0.0.2:${port}`], [
    "added",
    "registered",
    "active",
  ]]);
  await t.server(echo).bind("127.0.0.3", port!);
  await t.server(echo).bind("::1", port!);
  assertEquals((await connect({})).remoteAddress!.ip, "::1"); // The families alternate.
}, notLinux);

testEachTransport("when every address fails, the error lists each", async (t) => {
  const port = closedPort(), error = await assertRejects(() => t.client().connect("localhost", port), net.ConnectError);
  const refused = unixWords("refused");
  assertMatch(
    error.message,
    new RegExp(`^Cannot connect to localhost:${port} at any address \\(127.0.0.1: .*${refused}.*; ::1: .*${refused}`),
  );
  assertInstanceOf(error.cause, AggregateError);
  assertEquals([error.code, error.cause.errors.length], ["ECONNREFUSED", 2]);
});

test("the connect timeout and the signal cover the look-up", async (t) => {
  await using dns = await startDns({});
  const client = t.client().resolver(new net.DefaultAddressResolverGroup({ nameServer: dns.nameServer })),
    stop = new AbortController();
  await assertRejects(() => client.connect("missing.test", 1), net.UnknownHostError, "missing.test");
  dns.isSilent = () => true;
  await assertRejects(
    () => client.clone().option(O.CONNECT_TIMEOUT_MILLIS, 20).connect("slow.test", 1),
    net.ConnectTimeoutError,
    "slow.test:1",
  );
  const pending = client.connect("aborted.test", 1, { signal: stop.signal });
  await eventually(() => dns.queries.includes("A aborted.test"));
  stop.abort(new RangeError());
  await assertRejects(() => pending, RangeError);
  await assertRejects(() => client.connect("127.0.0.1", 1, { signal: stop.signal }), RangeError);
});

testEachTransport("with the no-op resolver a name reaches the handlers and the transport unresolved", async (t) => {
  const address = await t.listen(echo), client = t.client().resolver(net.NoopAddressResolverGroup.INSTANCE);
  const proxied = await client.clone().handler({
    connect: (ctx, remote, local, promise) => remote.ip === undefined && ctx.connect(address, local, promise),
  }).connect("behind-a-proxy.test", 1);
  assert(proxied.remoteAddress!.equals(address));
  assert((await client.connect("localhost", address.port!)).remoteAddress!.equals(address));
  await assertRejects(() => client.connect("not a name", 1), net.UnknownHostError);
});

test("under an allow-list of names, a name goes to the transport without a query", async () => {
  const source = `await using group = new net.EventLoopGroup();
    await new net.Bootstrap().group(group).channel(net.DenoSocketChannel)
      .handler({ connect: (_ctx, remote, _local, promise) => promise.setFailure(remote) })
      .connect("db.test", 5432).catch((remote) => console.log(String(remote), remote.isUnresolved));`;
  assertEquals(await new Child(script(source, "--allow-net=db.test:5432")).finish(), {
    code: 0,
    text: "db.test:5432 true\n",
  });
});

testEachTransport("an abort at any moment of a connect leaks no socket", async (t) => {
  const address = await t.listen(echo), client = t.client(echo);
  // Blocking makes the timer and the connect fall due in the same turn.
  const withTheConnect = (abort: () => void) =>
    setImmediate(() => {
      setTimeout(abort, 1);
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2);
    });
  const delays = [queueMicrotask, setImmediate, withTheConnect];
  for (let round = 0; round < 150; round++) {
    const stop = new AbortController(), futures = [1, 2, 3].map(() => client.connect(address, { signal: stop.signal }));
    for (const future of futures) future.addListener(() => stop.abort()).addListener(net.ChannelFutureListener.CLOSE);
    if (round % 4 < 3) delays[round % 4](() => stop.abort());
    await Promise.all(futures.map(({ channel }) => channel.closeFuture));
  }
  await eventually(() => t.group.metrics.openChannels === 1);
});

testEachTransport(
  "a listener's handler can turn a child away with a last word, and one that throws leaks none",
  async (t) => {
    const gatekeepers = [
      (child: net.Channel) => child.write(utf8("busy")).channel.close(),
      boom,
      () => Promise.resolve().then(boom),
    ];
    const server = await t.server(echo).handler({
      channelRead: (_ctx, child: net.Channel) => gatekeepers.shift()!(child),
      exceptionCaught() {},
    }).bind("127.0.0.1", 0);
    for (const expected of ["busy", "", ""]) {
      assertEquals(await readAll(await t.dial(server.localAddress)), utf8(expected));
    }
  },
);

testEachTransport("a child that its initializer closes never becomes active", async (t) => {
  const probe = new Probe();
  await t.dial(await t.listen((channel) => channel.pipeline.addLast(probe).channel.close()));
  assertEquals((await probe.saw("removed")).events, ["added", "registered", "unregistered", "removed"]);
});
