// The Deno transport: reads that cannot be withdrawn, options that are fixed when a socket opens, and UDP.
import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import * as net from "@sluice/net";
import { payload, readAll, utf8 } from "../../support/bytes.ts";
import { Probe } from "../../support/probe.ts";
import { Child, script } from "../../support/process.ts";
import { DENO, echo, eventually, notLinux, type Scope, test, turns } from "../../support/scope.ts";

const O = net.ChannelOption;
const testUnstable = (name: string, run: (t: Scope) => unknown) =>
  test(name, run, DENO, notLinux || !("listenDatagram" in Deno));
const udp = (t: Scope, handler: net.ChannelHandler = {}) =>
  new net.Bootstrap().group(t.group).channel(net.DenoDatagramChannel).option(O.ALLOCATOR, t.alloc).handler(handler);

async function nextPacket(probe: Probe): Promise<string> {
  await probe.until(() => probe.messages.length > 0);
  using packet = probe.messages.shift() as net.DatagramPacket;
  return `${packet.content} from ${packet.sender}`;
}

test("a connection with endless input lets the event loop turn every MAX_MESSAGES_PER_READ reads", async (t) => {
  const { client, server, atServer } = await t.pair({ server: [[O.AUTO_READ, false]] });
  server.config.setOption(O.MAX_MESSAGES_PER_READ, 4);
  server.config.setOption(O.RCVBUF_ALLOCATOR, new net.FixedRecvByteBufAllocator(10));
  await client.writeAndFlush(payload(1000));
  server.config.autoRead = true;
  while (atServer.length < 1000) {
    const before = atServer.messages.length;
    await new Promise((resolve) => setImmediate(resolve));
    assert(atServer.messages.length - before <= 8); // A turn here may span the ends of two of the channel's.
  }
});

test("the code that awaits a connect runs before the first message arrives", async (t) => {
  const address = await t.listen((channel) => channel.writeAndFlush(utf8("hello")));
  const connect = Deno.connect, probe = new Probe();
  t.stack.defer(() => void Object.assign(Deno, { connect }));
  Object.assign(Deno, {
    /** Finishes only when the greeting is waiting in the kernel. */
    async connect(options: Deno.ConnectOptions) {
      const conn = await connect(options);
      await turns();
      return conn;
    },
  });
  await t.client(probe).connect(address);
  for (let i = 0; i < 100; i++) await Promise.resolve();
  assertEquals(probe.text, "");
  assertEquals((await probe.received(5)).text, "hello");
});

test("a listener that closes while paused also closes the connection that it had already accepted", async (t) => {
  const probe = new Probe(), server = await t.server(probe).bind("127.0.0.1", 0);
  await turns();
  server.config.autoRead = false;
  const conn = await t.dial(server.localAddress);
  await turns();
  await server.close();
  assertEquals([await readAll(conn).catch(() => utf8("")), probe.events], [utf8(""), []]);
});

test("a channel that is not asked to read holds no buffer", async (t) => {
  const { client, server } = await t.pair({ server: [[O.AUTO_READ, false]], client: [[O.AUTO_READ, false]] });
  server.read();
  await client.writeAndFlush(utf8("hi"));
  await eventually(() => t.group.metrics.bytesRead === 2);
  await turns();
  assertEquals(t.alloc.metrics.activeBuffers, 0);
});

test("a channel frees a read that finished just as another's handler aborted it", async (t) => {
  const everyone: net.Channel[] = [], conns = [];
  const address = await t.listen({
    channelActive: (ctx) => everyone.push(ctx.channel),
    channelRead(_ctx, buf: net.ByteBuf) {
      buf.release();
      for (const channel of everyone) channel.abort();
    },
  });
  while (conns.length < 3) conns.push(await t.dial(address));
  await eventually(() => everyone.length === 3);
  await turns();
  await Promise.all(conns.map((conn) => conn.write(utf8("hi"))));
  await Promise.all(everyone.map(({ closeFuture }) => closeFuture));
  assertEquals(t.alloc.metrics.activeBuffers, 0);
});

testUnstable("a listener refuses to change the options that Deno fixes", async (t) => {
  const { config } = await t.server(echo).option(O.SO_BACKLOG, 7).bind("127.0.0.1", 0);
  assert(config.setOptions([[O.SO_BACKLOG, 7], [O.SO_REUSEADDR, true], [O.SO_REUSEPORT, false]]));
  const cases: [net.ChannelOption<unknown>, unknown, RegExp][] = [
    [O.SO_BACKLOG, 8, /before the socket opens/],
    [O.SO_REUSEPORT, true, /before the socket opens/],
    [O.SO_REUSEADDR, false, /the epoll transport/],
    [O.SO_RCVBUF, 4096, /the epoll transport/],
  ];
  for (const [option, value, advice] of cases) {
    assertEquals(config.setOption(option, value), false);
    assertMatch(t.takeLogs(), advice);
  }
  assertEquals([config.getOption(O.SO_BACKLOG), config.getOption(O.SO_REUSEPORT)], [7, false]);
});

testUnstable("workers cannot share a Unix socket", async (t) => {
  const server = new net.ServerBootstrap().group(t.group, t.stack.use(new net.WorkerEventLoopGroup(1)))
    .channel(DENO.server).childHandler(new URL("data:text/javascript,export default {}"));
  await assertRejects(() => server.bind(new net.DomainSocketAddress(t.tempPath())), net.BindError, "cannot share");
});

test("a socket that lingers for a silent peer lets the process exit", async (t) => {
  const { port } = await t.listen(new Probe(), [[O.ALLOW_HALF_CLOSURE, true]]);
  const source = `const client = await new net.Bootstrap().group(new net.EventLoopGroup())
      .channel(net.DenoSocketChannel).option(net.ChannelOption.CLOSE_TIMEOUT_MILLIS, 0).handler({})
      .connect("127.0.0.1", ${port});
    client.write(new Uint8Array(1));
    await client.close();`;
  assertEquals(await t.stack.use(new Child(script(source, "--allow-net"))).finish(), { code: 0, text: "" });
});

testUnstable("UDP connects from loopback to a peer on loopback, or from the address that it is given", async (t) => {
  const cases = [["127.0.0.2", undefined, "127.0.0.1"], ["::1", undefined, "::1"], ["127.0.0.1", "127.0.0.3"]];
  for (const [ip, local, expected = local] of cases) {
    const probe = new Probe(), server = await udp(t, probe).bind(ip!, 0);
    const client = await udp(t).connect(server.localAddress, local ? new net.InetSocketAddress(local, 0) : undefined);
    await client.writeAndFlush(client.alloc.buffer().writeString("ping"));
    assertEquals([client.localAddress!.ip, client.remoteAddress], [expected, server.localAddress]);
    assertEquals(await nextPacket(probe), `ping from ${client.localAddress}`);
  }
});

testUnstable("UDP on the IPv6 wildcard talks with IPv4 peers", async (t) => {
  const atFour = new Probe(), atBoth = new Probe();
  const four = await udp(t, atFour).bind("127.0.0.1", 0), both = await udp(t, atBoth).bind("::", 0);
  const back = new net.InetSocketAddress("127.0.0.1", both.localAddress.port);
  await both.writeAndFlush(new net.DatagramPacket(utf8("ping"), four.localAddress));
  await four.writeAndFlush(new net.DatagramPacket(utf8("pong"), back));
  assertEquals(await nextPacket(atFour), `ping from ${back}`);
  assertEquals(await nextPacket(atBoth), `pong from ${four.localAddress}`);
});

testUnstable("UDP connects only to a resolved Internet address", async (t) => {
  const { port } = (await udp(t).bind("127.0.0.1", 0)).localAddress;
  const connect = async (address: net.SocketAddress) => await (await udp(t).bind("127.0.0.1", 0)).connect(address);
  await assertRejects(() => connect(new net.DomainSocketAddress(t.tempPath())), net.UnsupportedAddressTypeError);
  await assertRejects(() => connect(new net.InetSocketAddress("localhost", port)), net.ConnectError, "IP address");
});

testUnstable("UDP takes its options before it binds, and only the same values after", async (t) => {
  const sharing = () => udp(t).option(O.SO_REUSEADDR, true);
  const { config } = await sharing().bind((await sharing().bind("127.0.0.1", 0)).localAddress);
  assert(config.setOptions([[O.SO_REUSEADDR, true], [O.IP_MULTICAST_LOOP_DISABLED, false], [O.SO_BROADCAST, true]]));
  const cases: [net.ChannelOption<unknown>, unknown, RegExp][] = [
    [O.SO_REUSEADDR, false, /before the socket opens/],
    [O.IP_MULTICAST_LOOP_DISABLED, true, /before the socket opens/],
    [O.TCP_NODELAY, true, /only the stream channels/],
  ];
  for (const [option, value, advice] of cases) {
    assertEquals(config.setOption(option, value), false);
    assertMatch(t.takeLogs(), advice);
  }
  const plain = (await udp(t).bind("127.0.0.1", 0)).config;
  assertEquals([plain.getOption(O.SO_BROADCAST), plain.getOption(O.IP_MULTICAST_LOOP_DISABLED)], [true, false]);
});

testUnstable("UDP keeps each group on each interface apart, over IPv6 too", async (t) => {
  const channel = await udp(t).bind("::1", 0), loopback = { networkInterface: 1 };
  const joined = () => Deno.readTextFileSync("/proc/net/igmp6").match(/(?<=lo +ff120+51c)\d/g)?.sort() ?? [];
  await channel.joinGroup("ff12::51c1", loopback);
  await channel.joinGroup("ff12::51c2", loopback);
  await assertRejects(() => channel.leaveGroup("ff12::51c1"), net.SocketError, "has not joined");
  assertEquals(joined(), ["1", "2"]);
  await channel.leaveGroup("ff12::51c1", loopback);
  assertEquals(joined(), ["2"]);
});

testUnstable("UDP refuses a join that is unbound, misspelt or has a TTL that it cannot set", async (t) => {
  const four = await udp(t).bind("127.0.0.1", 0), six = await udp(t).bind("::1", 0), networkInterface = "127.0.0.1";
  const unbound = await udp(t).register(), group = "239.255.2.1";
  const cases: [net.DenoDatagramChannel, string, object, string][] = [
    [unbound, group, { networkInterface }, "not bound"],
    [four, group, { networkInterface, hops: 1 }, "hops"],
    [four, group, { networkInterface, ttl: -1 }, "ttl"],
    [four, group, { networkInterface, ttl: 256 }, "ttl"],
    [six, "ff12::51d1", { networkInterface: 1, ttl: 1 }, "only for IPv4"],
  ];
  for (const [channel, group, options, reason] of cases) {
    await assertRejects(() => channel.joinGroup(group, options), net.SocketError, reason);
  }
  await assertRejects(() => four.leaveGroup(group, { networkInterface }), net.SocketError, "has not joined");
});
