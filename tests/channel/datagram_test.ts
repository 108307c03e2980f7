import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import {
  BindError,
  Bootstrap,
  type ChannelHandler,
  ChannelOption as O,
  DatagramPacket,
  DenoDatagramChannel,
  SocketError,
} from "@sluice/net";
import { assertSameBytes, payload, utf8 } from "../support/bytes.ts";
import { Probe } from "../support/probe.ts";
import { Child, lacks, script } from "../support/process.ts";
import { DENO, notLinux, type Scope, test, turns, unixWords } from "../support/scope.ts";

const testUdp = (name: string, run: (t: Scope) => unknown, ignore = false) =>
  test(`UDP ${name}`, run, DENO, ignore || !("listenDatagram" in Deno));
const udp = (t: Scope, handler: ChannelHandler) =>
  new Bootstrap().group(t.group).channel(DenoDatagramChannel).option(O.ALLOCATOR, t.alloc).handler(handler);
const echo: ChannelHandler<DatagramPacket> = {
  channelRead: (ctx, packet) => ctx.writeAndFlush(new DatagramPacket(packet.content, packet.sender)),
};

async function next(probe: Probe) {
  await probe.until(() => probe.messages.length > 0);
  using packet = probe.messages.shift() as DatagramPacket;
  return {
    bytes: packet.content.toUint8Array(),
    text: `${packet.content}`,
    from: `${packet.sender}`,
    to: `${packet.recipient}`,
  };
}

testUdp("keeps datagrams whole, from empty to the largest, over IPv4 and IPv6", async (t) => {
  const largest = Deno.build.os === "darwin" ? 9216 : 65507; // macOS sends no more than net.inet.udp.maxdgram.
  for (const host of ["127.0.0.1", "::1"]) {
    const probe = new Probe(), server = await udp(t, echo).bind(host, 0), client = await udp(t, probe).bind(host, 0);
    for (const size of [0, 1, 1500, largest]) {
      await client.write(new DatagramPacket(payload(size), server.localAddress));
      const { bytes, from, to } = await next(probe);
      assertSameBytes(bytes, payload(size));
      assertEquals([from, to], [`${server.localAddress}`, `${client.localAddress}`]);
    }
  }
});

testUdp("fails only the send that is wrong", async (t) => {
  const probe = new Probe(), channel = await udp(t, probe).bind("127.0.0.1", 0), self = channel.localAddress;
  const failing = [new DatagramPacket(payload(65508), self), utf8("to nobody"), "text"].map((it) =>
    channel.write(it).catch((error) => `${error}`)
  );
  await channel.writeAndFlush(new DatagramPacket(utf8("fine"), self));
  assertMatch(
    (await Promise.all(failing)).join("\n"),
    /^SocketError: Cannot send 65508 bytes to 127.*\n.*without a recipient.*\n.*a string/,
  );
  assertEquals([(await next(probe)).text, channel.isActive, channel.metadata.defaultMaxMessagesPerRead], [
    "fine",
    true,
    1,
  ]);
  const taken = await assertRejects(() => udp(t, {}).bind(self), BindError, unixWords("in use"));
  assertEquals(taken.code, "EADDRINUSE");
  await assertRejects(() => channel.shutdownOutput(), TypeError, "not a stream");
});

testUdp("hears only its peer while connected, and only on read() while AUTO_READ is off", async (t) => {
  const probe = new Probe(),
    server = await udp(t, echo).bind("127.0.0.1", 0),
    stranger = await udp(t, {}).bind("127.0.0.1", 0);
  const client = await udp(t, probe).option(O.AUTO_READ, false).connect("localhost", server.localAddress.port);
  await stranger.write(new DatagramPacket(utf8("unwanted"), client.localAddress));
  await client.write(utf8("ping"));
  await turns();
  assertEquals(probe.messages, []);
  client.read();
  assertEquals((await next(probe)).text, "ping");
  (await client.disconnect()).config.autoRead = true;
  await stranger.write(new DatagramPacket(utf8("now heard"), client.localAddress));
  assertEquals([(await next(probe)).text, client.remoteAddress], ["now heard", undefined]);
});

testUdp("broadcasts, and joins a multicast group, on loopback", async (t) => {
  const probe = new Probe(), all = await udp(t, probe).option(O.SO_REUSEADDR, true).bind("127.255.255.255", 0);
  const sender = await udp(t, {}).option(O.SO_BROADCAST, true).bind("127.0.0.1", 0);
  await sender.write(new DatagramPacket(utf8("everyone"), all.localAddress));
  assertEquals((await next(probe)).text, "everyone");
  assert(sender.config.getOption(O.SO_BROADCAST) && !sender.config.setOption(O.SO_BROADCAST, false));
  assertMatch(t.takeLogs(), /Deno always allows broadcasts/);

  const group = "239.255.0.7", via = { networkInterface: "127.0.0.1" }, member = await udp(t, {}).bind("127.0.0.1", 0);
  const isJoined = () => Deno.readTextFileSync("/proc/net/igmp").includes("0700FFEF");
  await member.joinGroup(group, { ...via, ttl: 0 });
  assert(isJoined());
  await member.leaveGroup(group, via);
  assert(!isJoined());
  await assertRejects(() => member.leaveGroup(group, via), SocketError, "has not joined");
  await assertRejects(() => member.joinGroup("a-name"), SocketError, "IP address");
}, notLinux);

testUdp("exchanges datagrams with socat", async (t) => {
  const server = await udp(t, echo).bind("127.0.0.1", 0);
  await using socat = new Child(["socat", "-", `UDP:${server.localAddress}`]);
  await socat.send("hello\n");
  assertEquals((await socat.match(/.+\n/))[0], "hello\n");
}, lacks("socat"));

test("without --unstable-net, UDP and SO_REUSEPORT name the flag instead of ending the process", async () => {
  const source = `await using group = new net.EventLoopGroup();
    await new net.Bootstrap().group(group).channel(net.DenoDatagramChannel).handler({}).bind("127.0.0.1", 0).catch((error) => console.log(error.message));
    await new net.ServerBootstrap().group(group).channel(net.DenoServerSocketChannel).option(net.ChannelOption.SO_REUSEPORT, true).childHandler({}).bind("127.0.0.1", 0);`;
  const { code, text } = await new Child(script(source, "--allow-net")).finish();
  assertEquals([code, text.match(/--unstable-net/g)?.length], [0, 2]);
});
