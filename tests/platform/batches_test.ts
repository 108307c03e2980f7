// Writes that are joined, and system calls that several sockets share.
import { assertEquals } from "@std/assert";
import * as net from "@sluice/net";
import { Epoll } from "@sluice/net/epoll";
import { readAll, utf8 } from "../support/bytes.ts";
import { Probe } from "../support/probe.ts";
import { EPOLL, eventually, test, testEachTransport } from "../support/scope.ts";

const O = net.ChannelOption;

testEachTransport("small writes on both sides of a file region keep their bytes and their order", async (t) => {
  const path = t.tempPath(), { client, atServer } = await t.pair();
  Deno.writeTextFileSync(path, "FILE");
  for (const message of [utf8("a"), utf8("b"), await net.FileRegion.of(path), utf8("y"), utf8("z")]) {
    client.write(message);
  }
  client.flush();
  assertEquals((await atServer.received(8)).text, "abFILEyz");
});

testEachTransport("buffers that are partly read and sent together send only their rest", async (t) => {
  const address = await t.listen({ channelRead: (ctx, buf: net.ByteBuf) => ctx.writeAndFlush(buf.skipBytes(4)) });
  const probes = Array.from({ length: 4 }, () => new Probe()), clients = [];
  for (const probe of probes) clients.push(await t.client(probe).connect(address));
  for (const round of [1, 2]) {
    clients.forEach((client, i) => client.writeAndFlush(utf8(`HEADbody${i}`)));
    for (const [i, probe] of probes.entries()) {
      assertEquals((await probe.received(5 * round)).text, `body${i}`.repeat(round));
    }
  }
});

testEachTransport("a listener that a broadcast calls can broadcast to other members", async (t) => {
  const room = new net.ChannelGroup(), address = await t.listen((channel) => room.add(channel)), received = [];
  for (let i = 1; i <= 8; i++) {
    received.push(readAll(await t.dial(address)));
    await eventually(() => room.size === i);
  }
  const members = [...room], isLate = (member: net.Channel) => members.indexOf(member) >= 4;
  const second = Promise.withResolvers<net.ChannelFuture[]>();
  members[0].write(utf8("a")).addListener(() => second.resolve(room.writeAndFlush(utf8("bbb"), isLate)));
  await Promise.all(room.writeAndFlush(utf8("c"), (member) => !isLate(member)));
  await Promise.all(await second.promise);
  await room.close();
  assertEquals(await Promise.all(received), ["ac", "c", "c", "c", "bbb", "bbb", "bbb", "bbb"].map(utf8));
});

test(
  "epoll: a listener takes no descriptor for a connection beyond its limit",
  async (t) => {
    const descriptors = () => [...Deno.readDirSync("/proc/self/fd")].length, accepted = Promise.withResolvers();
    const server = await t.server(accepted.resolve).option(O.MAX_CONNECTIONS, 1).option(O.AUTO_READ, false)
      .bind("127.0.0.1", 0);
    for (let i = 0; i < 10; i++) await t.client({ exceptionCaught() {} }).connect(server.localAddress);
    const before = descriptors();
    server.config.autoRead = true;
    await accepted.promise;
    assertEquals(descriptors() - before, 1);
  },
  EPOLL,
  !Epoll.isAvailable,
);
