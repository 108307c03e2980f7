// Corners of the kernel and of Deno's sockets.
import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import * as net from "@sluice/net";
import { assertSameBytes, payload, readAll, utf8 } from "../support/bytes.ts";
import { isolated, testIsolated } from "../support/namespace.ts";
import { Probe } from "../support/probe.ts";
import { Child, script } from "../support/process.ts";
import {
  classes,
  echo,
  ECHO_MODULE,
  EPOLL,
  eventually,
  noEpoll,
  notLinux,
  serverTls,
  test,
  testEachTransport,
  testEpoll,
  turns,
} from "../support/scope.ts";

const O = net.ChannelOption;

testIsolated("a client never connects to itself, and leaves the port free for its server", async (t) => {
  const source = `await using group = new net.EventLoopGroup();
    for (const { client } of transports) {
      for (const host of ["127.0.0.1", "::1", "0.0.0.0"]) {
        const connecting = new net.Bootstrap().group(group).channel(client).handler({}).connect(host, 40000);
        console.log(await connecting.then(String, (error) => error.code + /itself/.test(error.message)));
        Deno.listen({ hostname: host, port: 40000 }).close();
      }
    }`;
  const setUp = "echo 40000 40000 > /proc/sys/net/ipv4/ip_local_port_range";
  assertEquals(await isolated(t, source, { setUp }), Array(6).fill("ECONNREFUSEDtrue"));
});

testEpoll("two ends may have the same port on different addresses", async (t) => {
  const { localAddress } = await t.server(echo).bind("127.0.0.2", 0), probe = new Probe();
  const client = await t.client(probe).connect(localAddress, new net.InetSocketAddress("127.0.0.3", localAddress.port));
  client.writeAndFlush(utf8("hi"));
  assertEquals((await probe.received(2)).text, "hi");
});

testIsolated("both ends report the addresses that were used, also high ones and those behind a wildcard", async (t) => {
  const source = `await using group = new net.EventLoopGroup();
    for (const { client, server } of transports) {
      for (const host of ["192.168.7.1", "0.0.0.0", "::"]) {
        const accepted = Promise.withResolvers();
        const listener = await new net.ServerBootstrap().group(group).channel(server).childHandler(accepted.resolve)
          .bind(host, 0);
        const near = await new net.Bootstrap().group(group).channel(client).handler({}).connect(listener.localAddress);
        const ends = [near, await accepted.promise].flatMap((end) => [end.localAddress.ip, end.remoteAddress.ip]);
        console.log([...new Set(ends)].join());
      }
    }`;
  const expected = ["192.168.7.1", "127.0.0.1", "::1"];
  assertEquals(await isolated(t, source, { setUp: "ip addr add 192.168.7.1/32 dev lo" }), [...expected, ...expected]);
});

testEpoll("a linger ends once all is acknowledged, and is not passed on with the descriptor", async (t) => {
  const deaf: net.Channel[] = [], address = await t.listen((channel) => deaf.push(channel), [[O.AUTO_READ, false]]);
  const lingering = await t.client({}, [[O.SO_LINGER, 3600]]).connect(address);
  await eventually(() => deaf.length === 1);
  await lingering.abort();
  const plain = await t.client().connect(address);
  plain.writeAndFlush(payload(16 << 20)).addListener(() => {});
  await plain.abort();
  assertEquals([lingering.isOpen, plain.isOpen], [false, false]);
  await eventually(() => deaf.length === 2);
  for (const channel of deaf) channel.abort();
});

testIsolated("UDP hears and answers a link-local peer", async (t) => {
  const source = `await using group = new net.EventLoopGroup();
    const udp = (handler) => new net.Bootstrap().group(group).channel(net.DenoDatagramChannel).handler(handler);
    const server = await udp({
      channelRead: (ctx, { content, sender }) => ctx.writeAndFlush(new net.DatagramPacket(content, console.log(sender.ip) ?? sender)),
    }).bind("fe80::1%lo", 0);
    const client = await udp(new net.MessageReader()).connect("fe80::1%lo", server.localAddress.port);
    client.writeAndFlush(new Uint8Array(1));
    console.log((await net.messages(client).receive()).sender.equals(client.remoteAddress));`;
  assertEquals(await isolated(t, source, { setUp: "ip addr add fe80::1/64 dev lo" }), ["fe80::1%lo", "true"]);
});

testEachTransport("a Unix listener leaves its successor's socket, which goes on serving", async (t) => {
  const address = new net.DomainSocketAddress(t.tempPath("socket")), probe = new Probe();
  const names = () => [...Deno.readDirSync(t.tempPath(""))].map(({ name }) => name);
  const old = await t.server(echo).bind(address);
  Deno.removeSync(address.path);
  const successor = await t.server(probe).bind(address);
  await old.close();
  assertEquals(names(), ["socket"]);
  await t.client().connect(address);
  await probe.saw("active");
  await successor.close();
  assertEquals(names(), []);
}, notLinux);

testEachTransport("after a chdir, a Unix listener removes its own file and not one of the same name", async (t) => {
  Deno.mkdirSync(t.tempPath("other"));
  Deno.writeTextFileSync(t.tempPath("other/socket"), "precious");
  const source = `Deno.chdir("${t.tempPath("")}");
    const server = await new net.ServerBootstrap().group(new net.EventLoopGroup())
      .channel(${classes(t.on.name)}ServerSocketChannel)
      .childHandler({}).bind(new net.DomainSocketAddress("socket"));
    Deno.chdir("other");
    await server.close();`;
  assertEquals(await new Child(script(source, "-A")).finish(), { code: 0, text: "" });
  assertEquals(Deno.readTextFileSync(t.tempPath("other/socket")), "precious");
  await assertRejects(() => Deno.lstat(t.tempPath("socket")), Deno.errors.NotFound);
}, notLinux);

test(
  "without permission for the folder, the loss of a successor's socket is a warning",
  async (t) => {
    const path = t.tempPath();
    const source = `const server = await new net.ServerBootstrap().group(new net.EventLoopGroup())
      .channel(net.DenoServerSocketChannel).childHandler({}).bind(new net.DomainSocketAddress("${path}"));
    Deno.removeSync("${path}");
    Deno.writeTextFileSync("${path}", "");
    await server.close();`;
    const { text } = await new Child(script(source, "--allow-net", `-R=${path}`, `-W=${path}`)).finish();
    assertMatch(text, /^Cannot keep Deno from removing .*its whole folder/);
  },
  undefined,
  notLinux,
);

test(
  "a Unix listener closes quietly after its program has given up the permission to write",
  async (t) => {
    const source = `const server = await new net.ServerBootstrap().group(new net.EventLoopGroup())
      .channel(net.DenoServerSocketChannel).childHandler({}).bind(new net.DomainSocketAddress("${t.tempPath()}"));
    Deno.permissions.revokeSync({ name: "write" });
    await server.close();`;
    assertEquals(await new Child(script(source, "-A")).finish(), { code: 0, text: "" });
  },
  undefined,
  notLinux,
);

for (const ending of ["server.close(); Deno.exit();", "throw new Error();"]) {
  testEachTransport(`a process that ends with ${ending} leaves the socket file of its successor`, async (t) => {
    const [kept, taken] = [t.tempPath("kept"), t.tempPath("taken")];
    const source = `const bootstrap = new net.ServerBootstrap().group(new net.EventLoopGroup()).childHandler({})
        .channel(${classes(t.on.name)}ServerSocketChannel);
      await bootstrap.bind(new net.DomainSocketAddress("${kept}"));
      const server = await bootstrap.bind(new net.DomainSocketAddress("${taken}"));
      Deno.writeTextFileSync("${taken}.new", "");
      Deno.renameSync("${taken}.new", "${taken}");
      ${ending}`;
    await new Child(script(source, "-A")).finish();
    assertEquals([...Deno.readDirSync(t.tempPath(""))].map(({ name }) => name).sort(), [
      ...ending.includes("throw") ? ["kept"] : [],
      "taken",
    ]);
  }, notLinux);
}

testEachTransport("a Unix path can be bound again while its listener closes, also the longest", async (t) => {
  for (const path of [t.tempPath("s"), t.tempPath("s").padEnd(107, "s")]) {
    const address = new net.DomainSocketAddress(path), accepted = Promise.withResolvers<net.Channel>();
    const old = await t.server(echo).bind(address);
    await turns(1);
    await Promise.all([old.close(), t.server(accepted.resolve).bind(address)]);
    const client = await t.client().connect(address);
    assertEquals([client.remoteAddress, (await accepted.promise).localAddress], [address, address]);
  }
}, notLinux);

testEachTransport("a reset while a loop is writing is no warning", async (t) => {
  const lines = t.captureLogs();
  const accepted = Promise.withResolvers<net.Channel>();
  const address = await t.listen(async (channel) => {
    for await (const message of net.messages(channel)) {
      accepted.resolve(channel);
      await channel.closeFuture;
      await channel.writeAndFlush(message);
    }
  });
  const client = await new net.Bootstrap().group(t.group).channel(EPOLL.client).option(O.SO_LINGER, 0).handler({})
    .connect(address);
  client.writeAndFlush(utf8("hi"));
  const server = await accepted.promise;
  client.abort();
  await server.closeFuture;
  await turns();
  assertEquals([...new Set(lines.map(([level]) => level))], ["debug"]);
}, noEpoll);

testEpoll("a member that is aborted in a batch still gets its bytes, when the poller has just closed", async (t) => {
  const room = new net.ChannelGroup(), conns = [];
  const server: net.Channel = await t.server((channel) => {
    if (room.add(channel).size < 2) return;
    channel.pipeline.addLast({
      write(ctx, message, promise) {
        ctx.write(message, promise);
        server.close();
        [...room][0].abort();
      },
    });
  }, [[O.AUTO_READ, false]]).bind("127.0.0.1", 0);
  while (conns.length < 2) conns.push(await t.dial(server.localAddress));
  await eventually(() => room.size === 2);
  room.writeAndFlush(utf8("hi"));
  assertEquals(await readAll(conns[0]), utf8("hi"));
  conns[1].close();
});

testEachTransport("a new receive allocator sizes the reads of a channel that has read", async (t) => {
  const { client, server, atServer } = await t.pair({ server: [[O.AUTO_READ, false]] });
  server.read();
  client.writeAndFlush(payload(1));
  await atServer.received(1);
  server.config.setOption(O.RCVBUF_ALLOCATOR, new net.FixedRecvByteBufAllocator(10));
  server.config.autoRead = true;
  client.writeAndFlush(payload(30));
  assertEquals((await atServer.received(31)).messages.map((it) => (it as Uint8Array).length), [1, 10, 10, 10]);
});

const SERVERS: Record<string, net.HandlerOrInitializer> = {
  "no handler": {},
  "a loop": async (channel) => {
    for await (const message of net.messages(channel)) net.release(message);
  },
  "TLS": ({ pipeline }) => pipeline.addLast(serverTls.newHandler()),
};

for (const [name, handler] of Object.entries(SERVERS)) {
  testEachTransport(`a reset that nobody takes is at most one debug line, with ${name}`, async (t) => {
    const lines = t.captureLogs(), accepted = Promise.withResolvers<net.Channel>();
    const address = await t.listen((channel) => (accepted.resolve(channel), channel.pipeline.addLast(handler)));
    const client = await new net.Bootstrap().group(t.group).channel(EPOLL.client).option(O.SO_LINGER, 0).handler({})
      .connect(address);
    const server = await accepted.promise;
    client.abort();
    await server.closeFuture;
    await turns();
    assertEquals(
      lines.map((line) => [line[0], line.length]),
      name === "TLS" && lines.length === 0 ? [] : [["debug", 2]],
    );
    for (const [, line] of lines) assertMatch(`${line}`, /^No handler took an error on \[.*\]: .*reset.*$/);
  }, noEpoll);
}

testEpoll("the reset of another channel is still a warning", async (t) => {
  const [upstream, downstream] = [await t.pair({ client: [[O.SO_LINGER, 0]] }), await t.pair()];
  upstream.client.abort();
  const error = await upstream.atServer.failed(), lines = t.captureLogs();
  downstream.server.pipeline.remove(downstream.atServer);
  downstream.server.pipeline.fireExceptionCaught(error);
  assertEquals(lines.map(([level]) => level), ["warn"]);
});

test("errors that have Windows' words and no code get the same classes and codes", async (t) => {
  const { connect } = Deno;
  const failWith = (error: Error) => {
    Object.assign(Deno, { connect: () => Promise.reject(error) });
    return t.client().resolver(net.NoopAddressResolverGroup.INSTANCE).connect("db.test", 1);
  };
  t.stack.defer(() => void Object.assign(Deno, { connect }));
  await assertRejects(() => failWith(new Error("Der Host ist unbekannt. (os error 11001)")), net.UnknownHostError);
  const refusal = new Deno.errors.ConnectionRefused("No connection could be made (os error 10061)");
  assertEquals((await assertRejects(() => failWith(refusal), net.ConnectError)).code, "ECONNREFUSED");
});

testEpoll("connections that were accepted together wait out a pause, or close with their listener", async (t) => {
  for (const ending of ["resume", "close"]) {
    const served: net.Channel[] = [], probes = Array.from({ length: 5 }, () => new Probe());
    const server = await t.server((channel) => served.push(channel) === 1 && (channel.parent!.config.autoRead = false))
      .option(O.AUTO_READ, false).bind("127.0.0.1", 0);
    for (const probe of probes) await t.client(probe).connect(server.localAddress);
    server.config.autoRead = true;
    await eventually(() => served.length > 0);
    await turns();
    assertEquals(served.length, 1);
    if (ending === "resume") {
      server.config.autoRead = true;
      await eventually(() => served.length === 5);
      assertEquals(new Set(served.map(({ remoteAddress }) => remoteAddress!.port)).size, 5);
    } else {
      await server.close();
      await Promise.all(probes.slice(1).map((probe) => probe.saw("inactive")));
    }
  }
});

testEachTransport("a peer's address is right when it is first asked for after the close", async (t) => {
  const accepted: net.Channel[] = [], server = await t.server((channel) => accepted.push(channel)).bind("0.0.0.0", 0);
  const hosts = ["127.0.0.1", "127.200.3.254", "127.0.0.1"], ends = [];
  for (const host of hosts) {
    const client = await new net.Bootstrap().group(t.group).channel(EPOLL.client).handler({}).localAddress(host, 0)
      .connect(host, server.localAddress.port);
    ends.push([`${client.localAddress}`, `${client.remoteAddress}`]);
    await eventually(() => accepted.length === ends.length);
    await accepted.at(-1)!.abort();
  }
  assertEquals(accepted.map(({ remoteAddress, localAddress }) => [`${remoteAddress}`, `${localAddress}`]), ends);
}, noEpoll);

testEpoll(
  "a group's sends are done when it returns, also with listeners that write, close and broadcast",
  async (t) => {
    const group = new net.ChannelGroup(), pairs = [];
    while (pairs.length < 70) pairs.push(await t.pair());
    for (const { server } of pairs) group.add(server);
    const [first] = pairs, last = pairs.at(-1)!;
    first.server.write(utf8("a")).addListener(() => group.writeAndFlush(utf8("b"), (member) => member === last.server));
    assert(group.writeAndFlush(net.Unpooled.copiedBuffer("c")).every(({ isSuccess }) => isSuccess));
    const written = group.write(payload(5000));
    group.flush();
    assert(written.every(({ isSuccess }) => isSuccess));
    await group.close();
    for (const [i, { atClient }] of pairs.entries()) {
      const head = i === 0 ? "ac" : i === 69 ? "bc" : "c";
      assertSameBytes((await atClient.saw("inactive")).bytes, Uint8Array.of(...utf8(head), ...payload(5000)));
    }
  },
);

for (const [setting, rings] of [["default", 1], ["off", 0], ["SIGPIPE", 1]] as const) {
  testEpoll(`a busy thread echoes every size, and sees resets, with io_submit's ${setting}`, async (t) => {
    const source = `Deno.stdin.read(new Uint8Array(1)).then(() => {
        ${setting === "SIGPIPE" ? 'Deno.addSignalListener("SIGPIPE", () => console.log("signalled"));' : ""}
        console.log("ready");
      });
      let resets = 0;
      const server = await new net.ServerBootstrap().group(new net.EventLoopGroup()).channel(epoll.EpollServerSocketChannel)
        .childHandler({
          channelRead: (ctx, message) => ctx.writeAndFlush(message),
          exceptionCaught: (ctx, error) => console.log(++resets, error.name),
        }).bind("127.0.0.1", 0);
      console.log("Listening on " + server.localAddress);`;
    const child = t.stack.use(new Child(script(source, "-A"), { SLUICE_IO_SUBMIT: setting })),
      port = await child.port();
    const probes = Array.from({ length: 40 }, () => new Probe()), clients: net.Channel[] = [];
    for (const probe of probes) clients.push(await t.client(probe, [[O.SO_LINGER, 0]]).connect("127.0.0.1", port));
    /** The server finds all of them ready at once. */
    const together = (act: (client: net.Channel, i: number) => unknown) => {
      child.process.kill("SIGSTOP");
      clients.forEach(act);
      child.process.kill("SIGCONT");
    };
    for (const size of [...Array(100).fill(10), 1, 4097, 65536, 300_000, 10]) {
      const bytesOf = (i: number) => payload(size + i).subarray(i);
      together((client, i) => client.writeAndFlush(bytesOf(i)));
      for (const [i, probe] of probes.entries()) {
        assertSameBytes((await probe.received(size)).bytes, bytesOf(i));
        probe.length = probe.messages.length = 0;
      }
    }
    assertEquals(Deno.readTextFileSync(`/proc/${child.process.pid}/maps`).split("[aio]").length - 1, rings);
    await child.send("x");
    await child.match(/ready/);
    together((client, i) => (i % 2 ? client.writeAndFlush(utf8("x")).channel : client).abort());
    await child.match(/^40 SocketError/m);
    assert(!child.text.includes("signalled"));
  });
}

testEpoll("the ring of a worker that has ended is freed", async (t) => {
  const rings = () => Deno.readTextFileSync("/proc/self/maps").split("[aio]").length;
  const workers = t.stack.use(new net.WorkerEventLoopGroup(1)), before = rings(), conns = [];
  const server = await new net.ServerBootstrap().group(t.group, workers).channel(EPOLL.server)
    .childHandler(new URL(ECHO_MODULE)).bind("127.0.0.1", 0);
  while (conns.length < 64) conns.push(await t.dial(server.localAddress));
  const byte = new Uint8Array(1);
  while (rings() === before) await Promise.all(conns.map((conn) => conn.write(byte).then(() => conn.read(byte))));
  await workers.shutdownGracefully();
  assertEquals(rings(), before);
});
