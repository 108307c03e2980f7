import { assert, assertEquals, assertMatch, assertRejects, assertStrictEquals, assertThrows } from "@std/assert";
import {
  AdaptiveRecvByteBufAllocator,
  AttributeKey,
  Bootstrap,
  ChannelOption as O,
  ClosedChannelError,
  DatagramPacket,
  DenoSocketChannel,
  DomainSocketAddress,
  EmbeddedChannel,
  FileRegion,
  InetSocketAddress,
  PooledByteBufAllocator,
  SocketError,
  Unpooled,
} from "@sluice/net";
import { payload } from "../support/bytes.ts";
import { Child, script } from "../support/process.ts";
import { DENO, echo, type Scope, test, testEachTransport, turns } from "../support/scope.ts";

test("options have the documented defaults", async (t) => {
  const { client, server } = await t.pair();
  const values = Object.fromEntries([...client.config.getOptions()].map(([option, value]) => [`${option}`, value]));
  const { ALLOCATOR: _a, RCVBUF_ALLOCATOR: _r, MESSAGE_SIZE_ESTIMATOR: _m, ...plain } = values;
  assertEquals(plain, {
    CONNECT_TIMEOUT_MILLIS: 30_000,
    CLOSE_TIMEOUT_MILLIS: 30_000,
    AUTO_READ: true,
    AUTO_CLOSE: true,
    ALLOW_HALF_CLOSURE: false,
    WRITE_SPIN_COUNT: 16,
    MAX_MESSAGES_PER_READ: 16,
    PAUSE_READS_AT_PENDING_BYTES: 0,
    MAX_PENDING_WRITE_BYTES: 256 << 20,
    WRITE_BUFFER_WATER_MARK: { low: 32768, high: 65536 },
    WRITE_BUFFER_HIGH_WATER_MARK: 65536,
    WRITE_BUFFER_LOW_WATER_MARK: 32768,
    TCP_NODELAY: true,
    SO_KEEPALIVE: false,
  });
  assertEquals(server.config.getOption(O.PAUSE_READS_AT_PENDING_BYTES), 4 << 20);
  assertStrictEquals(new DenoSocketChannel().alloc, PooledByteBufAllocator.DEFAULT);
  const estimate = client.config.getOption(O.MESSAGE_SIZE_ESTIMATOR)!,
    region = await FileRegion.of(new URL(import.meta.url));
  assertEquals([Unpooled.copiedBuffer("abc"), new DatagramPacket(new Uint8Array(5)), region, "text"].map(estimate), [
    3,
    5,
    0,
    8,
  ]);
});

test("a bad value throws at once and names the option", () => {
  const bad: [O<unknown>, unknown][] = [
    [O.WRITE_SPIN_COUNT, 0],
    [O.AUTO_READ, 1],
    [O.SO_BACKLOG, -1],
    [O.CONNECT_TIMEOUT_MILLIS, NaN],
    [O.IP_TOS, 256],
    [O.MAX_MESSAGES_PER_READ, "4"],
    [O.WRITE_BUFFER_WATER_MARK, { low: 2, high: 1 }],
    [O.ALLOCATOR, {}],
    [O.TCP_NODELAY, undefined],
  ];
  for (const [option, value] of bad) assertThrows(() => new Bootstrap().option(option, value), Error, option.name);
  assertThrows(() => new Bootstrap().option("AUTO_READ" as never, true), TypeError, "ChannelOption");
  assertThrows(
    () => new EmbeddedChannel().config.setOption(O.WRITE_BUFFER_HIGH_WATER_MARK, 1),
    RangeError,
    "32768 or more",
  );
});

test("properties and options are the same settings, and take effect on a live channel", () => {
  const channel = new EmbeddedChannel(), { config } = channel;
  const settings = {
    autoRead: false,
    autoClose: false,
    allowHalfClosure: true,
    connectTimeoutMillis: 5,
    allocator: new PooledByteBufAllocator(),
  };
  Object.assign(config, settings);
  for (const [name, value] of Object.entries(settings)) assertStrictEquals(Reflect.get(config, name), value);
  channel.write(new Uint8Array(1000));
  assertEquals([channel.isWritable, channel.pendingWriteBytes, config.getOption(O.AUTO_CLOSE)], [true, 1096, false]);
  assert(config.setOptions([[O.WRITE_BUFFER_LOW_WATER_MARK, 0], [O.WRITE_BUFFER_HIGH_WATER_MARK, 100]]));
  assertEquals([channel.isWritable, config.writeBufferWaterMark], [false, { low: 0, high: 100 }]);
  assert(channel.flush().isWritable);
});

test("an option that cannot be honoured warns once, and says what can", async (t) => {
  const own = O.newInstance<number>("OWN", { validate: Math.abs });
  const server = await t.server(echo, [[O.SO_LINGER, 1]]).option(O.TCP_NODELAY, false).bind(t.freeAddress());
  for (let i = 0; i < 2; i++) {
    const { config } = await t.client({}, [[O.SO_RCVBUF, 4096]]).connect(server.localAddress!);
    assertEquals([config.setOption(own, -1), config.getOption(O.SO_RCVBUF)], [false, undefined]);
  }
  assertEquals(server.config.setOption(O.SO_BACKLOG, 5), false);
  assertEquals(t.takeLogs().split("\n"), [
    "DenoServerSocketChannel cannot honour TCP_NODELAY = false: set it with childOption()",
    "DenoSocketChannel cannot honour SO_LINGER = 1: the epoll transport (@sluice/net/epoll) can",
    "DenoSocketChannel cannot honour SO_RCVBUF = 4096: the epoll transport (@sluice/net/epoll) can",
    "DenoSocketChannel cannot honour OWN = 1: only a transport written for that option can",
    "DenoServerSocketChannel cannot honour SO_BACKLOG = 5: set it before the socket opens",
  ]);
  assert(O.valueOf("OWN") === own && O.exists("AUTO_READ") && !O.exists("NEW") && O.valueOf("NEW").name === "NEW");
  assertThrows(() => O.newInstance("OWN"), Error, "taken");
});

testEachTransport("socket options can change while a write is pending", async (t) => {
  const { client, server, atServer } = await t.pair({ server: [[O.AUTO_READ, false]] }), big = payload(12 << 20);
  client.writeAndFlush(big);
  await turns();
  assert(client.config.setOptions([[O.TCP_NODELAY, false], [O.SO_KEEPALIVE, true]]));
  server.config.autoRead = true;
  await atServer.received(big.length);
  assertEquals([client.config.getOption(O.TCP_NODELAY), client.config.getOption(O.SO_KEEPALIVE)], [false, true]);
});

testEachTransport("without AUTO_CLOSE a failed write shuts only the output", (t) => failWithoutAutoClose(t));
test("the same holds through TLS", failWithoutAutoClose, { ...DENO, tls: true });

async function failWithoutAutoClose(t: Scope) {
  const { client, server } = await t.pair({
    server: [[O.AUTO_READ, false]],
    client: [[O.AUTO_READ, false], [O.AUTO_CLOSE, false]],
  });
  const written = client.writeAndFlush(payload(12 << 20)),
    failing = assertRejects(() => written, SocketError, "Cannot write to");
  await turns();
  await server.abort();
  await failing;
  assertEquals([client.isOpen, client.isOutputShutdown], [true, true]);
  await assertRejects(() => client.whenWritable(), ClosedChannelError);
  await client.close();
}

test("the adaptive allocator goes up 4 steps at once, and down 1 after two small reads", () => {
  const handle = new AdaptiveRecvByteBufAllocator().newHandle();
  const after = (...reads: number[]) => reads.map((bytes) => (handle.record(bytes), handle.guess()));
  assertEquals([handle.guess(), ...after(1024, 16384, 65536)], [1024, 16384, 65536, 65536]);
  assertEquals(after(16384, 16385, 16384, 16384, 1, 1), [65536, 65536, 65536, 32768, 32768, 16384]);
  assertEquals(after(...Array(100).fill(1)).slice(8, 14), [1024, 512, 512, 496, 496, 480]);
  assertEquals([handle.guess(), ...after(64)], [64, 128]);
  assertThrows(() => new AdaptiveRecvByteBufAllocator({ minimum: 100, maximum: 10 }), RangeError);
});

test("SLUICE_ALLOCATOR is read only where env access is already granted", async () => {
  const source = "console.log(new net.EmbeddedChannel().alloc.constructor.name)";
  for (const [flags, expected] of [[["--allow-env=SLUICE_ALLOCATOR"], "Unpooled"], [[], "Pooled"]] as const) {
    const { text } = await new Child(script(source, ...flags), { SLUICE_ALLOCATOR: "unpooled" }).finish();
    assertEquals(text, `${expected}ByteBufAllocator\n`);
  }
});

test("attributes are typed cells that a channel makes on first use", () => {
  const key = AttributeKey.newInstance<number>("count"), channel = new EmbeddedChannel();
  assert(
    AttributeKey.valueOf("count") === key && AttributeKey.exists("count") &&
      AttributeKey.valueOf("other").id !== key.id,
  );
  assertThrows(() => AttributeKey.newInstance(`${key}`), Error, "taken");
  assertThrows(() => channel.attr("count" as never), TypeError, "AttributeKey.valueOf");
  assertEquals([channel.hasAttr(key), channel.attr(key) === channel.attr(key), channel.hasAttr(key)], [
    false,
    true,
    true,
  ]);
  const cell = channel.attr(key);
  assertEquals([cell.setIfAbsent(0), cell.setIfAbsent(2), cell.getAndSet(3)], [undefined, 0, 0]);
  assertEquals([cell.compareAndSet(0, 4), cell.compareAndSet(3, 5), cell.get()], [false, true, 5]);
  assertMatch(`${channel}`, /^\[[\da-f]{8}-[\da-f]+ embedded <-> embedded\]$/);
  assert(channel.id !== new EmbeddedChannel().id);
});

test("addresses are canonical, and making one looks nothing up", () => {
  const cases = {
    "127.0.0.1": "127.0.0.1:80",
    "[2001:DB8:0::1]": "[2001:db8::1]:80",
    "::ffff:127.0.0.1": "127.0.0.1:80",
    "fe80::1%eth0": "[fe80::1%eth0]:80",
    "example.com": "example.com:80",
  };
  for (const [host, text] of Object.entries(cases)) assertEquals(`${new InetSocketAddress(host, 80)}`, text);
  for (const name of ["127.1", "1.2.3.256", "01.2.3.4", ":::", "[1.2.3.4]", "::1%"]) {
    assert(new InetSocketAddress(name, 1).isUnresolved);
  }
  const named = new InetSocketAddress("db", 5, "::1");
  assertEquals([`${named}`, named.family, named.equals(new InetSocketAddress("::1", 5))], ["db/[::1]:5", "IPv6", true]);
  assert(
    InetSocketAddress.createUnresolved("127.0.0.1", 1).isUnresolved && !named.equals(new DomainSocketAddress("/a")),
  );
  for (const port of [-1, 65536, 1.5, "80"]) {
    assertThrows(() => new InetSocketAddress("a", port as number), RangeError, "port");
  }
  assertThrows(() => new InetSocketAddress("", 1), TypeError, "host");
  assertThrows(() => new DomainSocketAddress("/a\0b"), TypeError, "path");
});

test("a file region is checked when it is made", async (t) => {
  const path = t.tempPath();
  await assertRejects(() => FileRegion.of(path), Deno.errors.NotFound);
  await Deno.writeFile(path, new Uint8Array(10));
  await assertRejects(() => FileRegion.of(path, { position: 5, count: 6 }), RangeError, "from 0 to 5");
  await assertRejects(() => FileRegion.of(t.tempPath("")), TypeError, "not a regular file");
});
