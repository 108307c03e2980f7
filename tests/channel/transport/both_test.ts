// What each transport asks of the kernel: options, addresses, descriptors and permissions.
import { assert, assertEquals, assertInstanceOf, assertMatch, assertRejects } from "@std/assert";
import * as net from "@sluice/net";
import { Epoll } from "@sluice/net/epoll";
import { assertSameBytes, join, payload, readAll, utf8 } from "../../support/bytes.ts";
import { Child, script } from "../../support/process.ts";
import { DENO, echo, EPOLL, eventually, notLinux, test, testEachTransport } from "../../support/scope.ts";

const O = net.ChannelOption;
const noLibc = !Epoll.isAvailable;
const descriptors = () => [...Deno.readDirSync("/proc/self/fd")].map(({ name }) => Number(name));

/** The level and the number of each option in Linux's headers, and the word of the answer that holds its value. */
const LINUX = {
  SO_REUSEADDR: [1, 2],
  SO_BROADCAST: [1, 6],
  SO_SNDBUF: [1, 7],
  SO_RCVBUF: [1, 8],
  SO_KEEPALIVE: [1, 9],
  SO_LINGER: [1, 13, 1],
  SO_REUSEPORT: [1, 15],
  IP_TOS: [0, 1],
  IP_MULTICAST_TTL: [0, 33],
  IP_MULTICAST_LOOP: [0, 34],
  IPV6_TCLASS: [41, 67],
  TCP_NODELAY: [6, 1],
  TCP_KEEPIDLE: [6, 4],
  TCP_KEEPINTVL: [6, 5],
  TCP_KEEPCNT: [6, 6],
  TCP_USER_TIMEOUT: [6, 18],
  SO_BACKLOG: [6, 11, 7],
};

/** Asks the kernel, rather than the channel, for options of the channel's socket. */
function inKernel(channel: net.Channel, ...names: (keyof typeof LINUX)[]): number[] {
  const libc = Deno.dlopen("libc.so.6", {
    getsockname: { parameters: ["i32", "buffer", "buffer"], result: "i32" },
    getpeername: { parameters: ["i32", "buffer", "buffer"], result: "i32" },
    getsockopt: { parameters: ["i32", "i32", "i32", "buffer", "buffer"], result: "i32" },
  });
  const port = (ask: typeof libc.symbols.getsockname, fd: number) => {
    const address = new Uint8Array(128);
    return ask(fd, address, Int32Array.of(128)) < 0 ? undefined : address[2] << 8 | address[3];
  };
  const fd = descriptors().filter((fd) => port(libc.symbols.getsockname, fd) === channel.localAddress!.port)
    .find((fd) => port(libc.symbols.getpeername, fd) === channel.remoteAddress?.port)!;
  const values = names.map((name) => {
    const [level, number, word = 0] = LINUX[name], words = new Int32Array(8);
    return libc.symbols.getsockopt(fd, level, number, words, Int32Array.of(32)) < 0 ? NaN : words[word];
  });
  libc.close();
  return values;
}

testEachTransport("a connection starts with TCP_NODELAY and without SO_KEEPALIVE, and each can change", async (t) => {
  const { client, server } = await t.pair();
  for (const channel of [client, server]) {
    const flags = () => inKernel(channel, "TCP_NODELAY", "SO_KEEPALIVE");
    assertEquals(flags(), [1, 0]);
    await channel.writeAndFlush(utf8("hi"));
    assertEquals([channel.config.setOption(O.SO_KEEPALIVE, true), flags()], [true, [1, 1]]);
    assertEquals([channel.config.setOption(O.TCP_NODELAY, false), flags()], [true, [0, 1]]);
    assertEquals([channel.config.setOption(O.SO_KEEPALIVE, false), flags()], [true, [0, 0]]);
  }
}, noLibc);

testEachTransport("options that are set during a write or a shutdown are in force after it", async (t) => {
  const { client } = await t.pair({ server: [[O.ALLOW_HALF_CLOSURE, true]] });
  const flags = () => inKernel(client, "TCP_NODELAY", "SO_KEEPALIVE");
  const written = client.writeAndFlush(payload(40_000));
  assert(client.config.setOptions([[O.TCP_NODELAY, false], [O.SO_KEEPALIVE, true]]));
  await written;
  assertEquals(flags(), [0, 1]);

  client.config.setOption(O.TCP_NODELAY, true);
  await client.writeAndFlush(utf8("hi"));
  assertEquals(flags(), [1, 1]);

  const shut = client.shutdownOutput();
  client.config.setOption(O.SO_KEEPALIVE, false);
  await shut;
  assertEquals(flags(), [1, 0]);
}, noLibc);

testEachTransport("a listener reuses its address, keeps its port to itself and has the largest backlog", async (t) => {
  const largest = Number(Deno.readTextFileSync("/proc/sys/net/core/somaxconn"));
  const plain = await t.server(echo).bind("127.0.0.1", 0);
  const short = await t.server(echo).option(O.SO_BACKLOG, 7).bind("127.0.0.1", 0);
  assertEquals(inKernel(plain, "SO_REUSEADDR", "SO_REUSEPORT", "SO_BACKLOG"), [1, 0, largest]);
  assertEquals(inKernel(short, "SO_BACKLOG"), [7]);
  assertEquals([plain.config.getOption(O.SO_REUSEADDR), short.config.getOption(O.SO_BACKLOG)], [true, 7]);
  assertEquals(plain.config.getOption(O.TCP_NODELAY), undefined);
}, noLibc);

testEachTransport("listeners with SO_REUSEPORT share a port", async (t) => {
  const sharing = () => t.server(echo).option(O.SO_REUSEADDR, true).option(O.SO_REUSEPORT, true);
  const first = await sharing().bind("127.0.0.1", 0), second = await sharing().bind(first.localAddress);
  assertEquals(second.localAddress, first.localAddress);
}, notLinux || !("listenDatagram" in Deno));

test(
  "epoll: each option sets the kernel's option of that name",
  async (t) => {
    const { client } = await t.pair();
    const cases = [
      ["SO_REUSEADDR", true, 1],
      ["SO_REUSEPORT", true, 1],
      ["SO_BROADCAST", true, 1],
      ["SO_SNDBUF", 30_000, 60_000],
      ["SO_RCVBUF", 20_000, 40_000],
      ["SO_LINGER", 3, 3],
      ["IP_TOS", 0x10, 0x10],
      ["TCP_KEEPIDLE", 7, 7],
      ["TCP_KEEPINTVL", 8, 8],
      ["TCP_KEEPCNT", 11, 11],
      ["TCP_USER_TIMEOUT", 5000, 5000],
    ] as const;
    for (const [name, value, expected] of cases) {
      client.config.setOption<unknown>(O[name], value);
      assertEquals(inKernel(client, name), [expected], name);
    }
    const six = await t.server(echo).option(O.IP_TOS, 0x20).option(O.SO_RCVBUF, 20_000).bind("::1", 0);
    assertEquals(inKernel(six, "IP_TOS", "IPV6_TCLASS", "SO_RCVBUF"), [0x20, 0x20, 40_000]);
  },
  EPOLL,
  noLibc,
);

test(
  "UDP sets the multicast loop when it binds, and the TTL when a join gives one",
  async (t) => {
    const udp = () => new net.Bootstrap().group(t.group).channel(net.DenoDatagramChannel).handler({});
    const plain = await udp().bind("127.0.0.1", 0), networkInterface = "127.0.0.1";
    const quiet = await udp().option(O.IP_MULTICAST_LOOP_DISABLED, true).bind("127.0.0.1", 0);
    assertEquals([...inKernel(plain, "IP_MULTICAST_LOOP"), ...inKernel(quiet, "IP_MULTICAST_LOOP")], [1, 0]);
    for (const [i, [ttl, expected]] of [[undefined, 1], [0, 0], [255, 255], [undefined, 255]].entries()) {
      await plain.joinGroup(`239.255.1.${i}`, { networkInterface, ttl });
      assertEquals(inKernel(plain, "IP_MULTICAST_TTL"), [expected]);
    }
  },
  DENO,
  noLibc || !("listenDatagram" in Deno),
);

testEachTransport("a Unix socket honours no TCP or IP option", async (t) => {
  t.on = { ...t.on, unix: true };
  const { client, server } = await t.pair(), listener = server.parent!;
  const cases = [[client, O.TCP_NODELAY], [client, O.SO_KEEPALIVE], [listener, O.SO_REUSEPORT]] as const;
  for (const [channel, option] of cases) {
    assertEquals(channel.config.setOption(option, false), false);
    assertMatch(t.takeLogs(), /it needs a TCP socket/);
  }
  assertEquals([client.localAddress!.path, server.remoteAddress!.path], ["", ""]);
  assertEquals([client.remoteAddress, server.localAddress], [listener.localAddress, listener.localAddress]);
}, notLinux);

testEachTransport("a connection to a wildcard listener has the local address that the peer chose", async (t) => {
  for (const [wildcard, ip] of [["0.0.0.0", "127.0.0.2"], ["::", "::1"], ["::", "127.0.0.2"]]) {
    const accepted = Promise.withResolvers<net.Channel>();
    const { port } = (await t.server((channel) => accepted.resolve(channel)).bind(wildcard, 0)).localAddress;
    const client = await t.client().connect(ip, port), server = await accepted.promise;
    assertEquals(server.localAddress, new net.InetSocketAddress(ip, port));
    assertEquals(server.remoteAddress, client.localAddress);
  }
}, notLinux);

testEachTransport("the remote address of a connection to a name is the IP alone", async (t) => {
  const address = await t.listen(echo);
  const client = await t.client().connect(new net.InetSocketAddress("localhost", address.port!, address.ip));
  assertEquals(client.remoteAddress, address);
});

test(
  "an abstract socket has the same name on both transports",
  async (t) => {
    const server = await t.server(echo).bind(new net.DomainSocketAddress(`\0sluice-both-${Deno.pid}`));
    assert((await t.client().connect(server.localAddress!)).isActive);
  },
  { ...DENO, client: EPOLL.client },
  noLibc,
);

testEachTransport("an address of an unknown kind is refused", async (t) => {
  const address = new class extends net.SocketAddress {
    toString = () => "pigeon:7";
  }();
  await assertRejects(() => t.server(echo).bind(address), net.UnsupportedAddressTypeError, "pigeon:7");
});

testEachTransport("a socket path may have 107 bytes, and no more", async (t) => {
  const ofLength = (length: number) => new net.DomainSocketAddress(t.tempPath("s").padEnd(length, "s"));
  const server = await t.server(echo).bind(ofLength(107));
  assertEquals(server.localAddress, ofLength(107));
  await t.client().connect(ofLength(107));
  await assertRejects(() => t.server(echo).bind(ofLength(108)), net.BindError, "path");
}, notLinux);

testEachTransport("a bind or a connect that fails leaves no descriptor behind", async (t) => {
  const taken = await t.listen(echo), port = await t.stalledPort(), before = descriptors();
  await assertRejects(() => t.server(echo).bind(taken), net.BindError);
  await assertRejects(() => t.client().connect(new net.DomainSocketAddress(t.tempPath())), net.ConnectError);
  const impatient = t.client({}, [[O.CONNECT_TIMEOUT_MILLIS, 10]]);
  await assertRejects(() => impatient.connect("127.0.0.1", port), net.ConnectTimeoutError);
  assertEquals(descriptors().filter((fd) => !before.includes(fd)), []);
}, notLinux);

testEachTransport("a reply that is flushed just before an abort is still sent", async (t) => {
  const address = await t.listen({
    channelRead(ctx, message) {
      ctx.writeAndFlush(message).addListener(() => {});
      ctx.channel.abort();
    },
  });
  const conn = await t.dial(address);
  await conn.write(utf8("last words"));
  assertEquals(await readAll(conn), utf8("last words"));
});

testEachTransport("one flush keeps the order of any mix of short and long writes", async (t) => {
  const repeat = (count: number, ...sizes: number[]) => Array<number[]>(count).fill(sizes).flat();
  const mixes = [repeat(100, 2000), repeat(100, 3000), repeat(50, 10, 3000), [3000, ...repeat(50, 10, 3000), 10]];
  for (const sizes of mixes) {
    const { client, atServer } = await t.pair(), bytes = payload(sizes.reduce((a, b) => a + b));
    let at = 0;
    for (const size of sizes) client.write(net.Unpooled.wrappedBuffer(bytes).slice((at += size) - size, size));
    await client.close();
    assertSameBytes((await atServer.saw("inactive")).bytes, bytes);
  }
});

testEachTransport("a buffer that is released while it waits to be sent never reaches the peer", async (t) => {
  for (const count of [1, 2]) {
    const { client, atServer } = await t.pair();
    const buffers = Array.from({ length: count }, () => client.alloc.buffer().writeString("stale"));
    const writes = buffers.map((buf) => client.write(buf).addListener(() => {}));
    buffers[0].release();
    client.flush();
    await assertRejects(() => writes[0], Error, "released");
    assertEquals((await atServer.saw("inactive")).text, "");
  }
});

testEachTransport("an allocator that fails closes the channel, and earlier buffers stay their owner's", async (t) => {
  const failure = new RangeError("no room"), kept: net.ByteBuf[] = [];
  const guess = () => {
    if (kept.length > 0) throw failure;
    return 2;
  };
  const { client, atServer } = await t.pair({
    server: [[O.RCVBUF_ALLOCATOR, { newHandle: () => ({ guess, record() {} }) }]],
    handlers: [{ channelRead: (_ctx, buf: net.ByteBuf) => kept.push(buf) }],
  });
  client.writeAndFlush(utf8("hi"));
  const [error] = (await atServer.saw("inactive")).errors;
  using first = kept[0];
  assertInstanceOf(error, net.SocketError);
  assertEquals([error.cause, first.readString(2)], [failure, "hi"]);
});

testEachTransport("each region sends just its own part of its own file, and keeps the file no longer", async (t) => {
  const { client, atServer } = await t.pair(), bytes = payload(1 << 20), long = t.tempPath(), short = t.tempPath();
  await Promise.all([Deno.writeFile(long, bytes), Deno.writeTextFile(short, "0123456789")]);
  const before = descriptors();
  client.write(await net.FileRegion.of(long, { position: 7, count: 600_000 }));
  await client.writeAndFlush(await net.FileRegion.of(short, { position: 2, count: 3 }));
  assertEquals(descriptors().filter((fd) => !before.includes(fd)), []);
  await client.close();
  assertSameBytes((await atServer.saw("inactive")).bytes, join([bytes.subarray(7, 600_007), utf8("234")]));
}, notLinux);

testEachTransport("an abort closes the file that is being sent", async (t) => {
  const { client } = await t.pair({ server: [[O.AUTO_READ, false]] }), path = t.tempPath();
  const isFileOpen = async () => {
    const targets = descriptors().map((fd) => Deno.readLink(`/proc/self/fd/${fd}`).catch(() => ""));
    return (await Promise.all(targets)).includes(path);
  };
  await Deno.writeTextFile(path, "");
  await Deno.truncate(path, 64 << 20);
  client.writeAndFlush(await net.FileRegion.of(path)).addListener(() => {});
  await eventually(isFileOpen);
  await client.abort();
  assertEquals(await isFileOpen(), false);
}, notLinux);

testEachTransport("a Unix socket needs net, read and write permission, and a region needs read", async (t) => {
  const transport = t.on === DENO ? "net.Deno" : "epoll.Epoll";
  const [all, noNet, noRead, noWrite, file] = Array.from({ length: 5 }, () => t.tempPath());
  await Deno.writeTextFile(file, "secret");
  const source = `const group = new net.EventLoopGroup();
    const say = (future) => future.then(() => console.log("ok"), (error) => console.log(error.cause.name));
    const server = new net.ServerBootstrap().group(group).channel(${transport}ServerSocketChannel).childHandler({});
    for (const path of ["${all}", "${noNet}", "${noRead}", "${noWrite}"]) {
      await say(server.bind(new net.DomainSocketAddress(path)));
    }
    const client = await new net.Bootstrap().group(group).channel(${transport}SocketChannel).handler({})
      .connect(new net.DomainSocketAddress("${all}"));
    const region = await net.FileRegion.of("${file}");
    Deno.permissions.revokeSync({ name: "read", path: "${file}" });
    await say(client.writeAndFlush(region));
    await group.shutdownGracefully();`;
  const flags = [
    `--allow-net=unix:${all},unix:${noRead},unix:${noWrite}`,
    `--allow-read=${all},${noNet},${noWrite},${file}`,
    `--allow-write=${all},${noNet},${noRead}`,
  ];
  const { text } = await new Child(script(source, "--allow-ffi", ...flags)).finish();
  assertEquals(text, `ok\n${"NotCapable\n".repeat(4)}`);
}, notLinux);
