// What differs between the transports, or needs a process of its own.
import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import {
  BindError,
  type Channel,
  ChannelOption as O,
  ConnectError,
  DomainSocketAddress,
  EventLoopGroup,
  InetSocketAddress,
  ServerBootstrap,
  type SocketError,
} from "@sluice/net";
import { Epoll } from "@sluice/net/epoll";
import { assertSameBytes, payload, readAll, utf8, writeAll } from "../support/bytes.ts";
import { Probe } from "../support/probe.ts";
import { Child, deno, lacks, script, withDescriptors } from "../support/process.ts";
import {
  classes,
  closedPort,
  echo,
  EPOLL,
  notLinux,
  onWindows,
  type Options,
  test,
  testEachTransport,
  testEpoll,
  TRANSPORTS,
  turns,
} from "../support/scope.ts";

const descriptors = () => [...Deno.readDirSync("/proc/self/fd")].map(({ name }) => name);

testEpoll("sets every socket option, and reads it back from the kernel", async (t) => {
  const options: Options = [
    [O.TCP_NODELAY, false],
    [O.SO_KEEPALIVE, true],
    [O.SO_REUSEADDR, true],
    [O.SO_REUSEPORT, true],
    [O.SO_BROADCAST, true],
    [O.SO_LINGER, 3],
    [O.IP_TOS, 0x10],
    [O.TCP_KEEPIDLE, 7],
    [O.TCP_KEEPINTVL, 8],
    [O.TCP_KEEPCNT, 9],
    [O.TCP_USER_TIMEOUT, 5000],
  ];
  const all: Options = [...options, [O.SO_RCVBUF, 20_000], [O.SO_SNDBUF, 30_000]];
  const plain = await t.pair(), { client, server } = await t.pair({ client: all, server: all });
  for (const { config } of [client, server]) {
    assertEquals(options.map(([option]) => [option, config.getOption(option)]), options);
    assertEquals([config.getOption(O.SO_RCVBUF), config.getOption(O.SO_SNDBUF)], [40_000, 60_000]);
  }
  for (const { config } of [plain.client, plain.server]) {
    assertEquals([config.getOption(O.TCP_NODELAY), config.getOption(O.SO_LINGER)], [true, -1]);
  }
  const { config } = server.parent!, largest = Number(Deno.readTextFileSync("/proc/sys/net/core/somaxconn"));
  assertEquals([config.getOption(O.SO_BACKLOG), config.setOption(O.SO_BACKLOG, 7), config.getOption(O.SO_BACKLOG)], [
    largest,
    true,
    7,
  ]);
  const six = await t.server(echo).option(O.IP_TOS, 0x20).bind("::1", 0);
  assertEquals(six.config.getOption(O.IP_TOS), 0x20);
});

testEpoll("resets the connection on close when SO_LINGER is 0", async (t) => {
  const { client, atServer } = await t.pair({ client: [[O.SO_LINGER, 0]] });
  await client.close();
  assertEquals((await atServer.failed() as SocketError).code, "ECONNRESET");
});

testEpoll("connects from a local address, given to connect or bound first", async (t) => {
  const address = await t.listen(echo), local = new InetSocketAddress("127.0.0.2", closedPort());
  assert((await t.client().connect(address, local)).localAddress!.equals(local));
  const bound = await t.client().bind("127.0.0.3", 0), { port } = bound.localAddress;
  assert(!bound.isActive);
  await bound.connect(address);
  assertEquals([bound.isActive, `${bound.localAddress}`], [true, `127.0.0.3:${port}`]);
  await assertRejects(() => t.client().localAddress("::1", 0).connect(address), ConnectError, "another family");
});

test("deno: refuses a local address, and names the transport that takes one", async (t) => {
  const address = await t.listen(echo);
  await assertRejects(
    () => t.client().connect(address, new InetSocketAddress("127.0.0.1", 0)),
    ConnectError,
    "EpollSocketChannel",
  );
  await assertRejects(() => t.client().bind("127.0.0.1", 0), BindError, "local address");
});

testEpoll("opens every descriptor close-on-exec, and closes them all", async (t) => {
  const before = descriptors(), { client, server } = await t.pair();
  for (const fd of descriptors().filter((fd) => !before.includes(fd))) {
    const info = await Deno.readTextFile(`/proc/self/fdinfo/${fd}`).catch(() => "flags: 02000000"); // The listing's own.
    assert(parseInt(/flags:\s*(\d+)/.exec(info)![1], 8) & 0o2000000);
  }
  await Promise.all([client.close(), server.closeFuture, server.parent!.close()]);
  assertEquals(descriptors().length, before.length);
});

testEpoll("drops the pending event of a channel that closes within the same batch", async (t) => {
  const accepted: Channel[] = [], reads: Channel[] = [], all = Promise.withResolvers<void>();
  const address = await t.listen({
    channelActive: (ctx) => accepted.push(ctx.channel) === 2 && all.resolve(),
    channelRead(ctx, message) {
      reads.push(ctx.channel);
      for (const channel of accepted.slice(0, 2)) if (channel !== ctx.channel) channel.abort();
      ctx.writeAndFlush(message);
    },
  });
  const clients = [await t.client(new Probe()).connect(address), await t.client(new Probe()).connect(address)];
  await all.promise;
  for (const client of clients) client.writeAndFlush(utf8("x"));
  await t.dial(address); // Its accept follows in the batch, and takes over the freed descriptor.
  await Promise.race(clients.map((client) => client.closeFuture));
  await turns();
  assertEquals([reads.length, accepted.map(({ isOpen }) => isOpen).sort()], [1, [false, true, true]]);
});

testEpoll("lets timers, fetch and Deno channels run under endless load", async (t) => {
  const address = await t.listen(echo);
  for (let i = 0; i < 8; i++) (await t.client(echo).connect(address)).writeAndFlush(payload(200_000));
  await using http = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, () => new Response("served"));
  assertEquals(await (await fetch(`http://127.0.0.1:${http.addr.port}`)).text(), "served");
  const conn = await t.dial(address);
  await conn.write(utf8("hi"));
  assertEquals(await readAll(conn, 2), utf8("hi"));
  await turns();
});

testEpoll("says why it is unavailable without --allow-ffi", async () => {
  const source = `console.log(epoll.Epoll.isAvailable, epoll.Epoll.unavailabilityCause.message);
    await new net.ServerBootstrap().group(new net.EventLoopGroup()).channel(epoll.EpollServerSocketChannel)
      .childHandler({}).bind("127.0.0.1", 0).catch((error) => console.log(error.message));`;
  assertMatch(
    (await new Child(script(source, "--allow-net")).finish()).text,
    /^false (Cannot use.*--allow-ffi.*DenoServerSocketChannel.*\n)\1$/,
  );
  assertEquals(Epoll.unavailabilityCause, undefined);
});

testEachTransport("obeys --allow-net lists and --deny-net, and exits by itself", async (t) => {
  const port = closedPort(), path = t.tempPath();
  const source = `const group = new net.EventLoopGroup(), say = (future) => future.then(
      (channel) => (console.log("ok"), channel), (error) => console.log(error.cause.name));
    const bind = (...at) => say(new net.ServerBootstrap().group(group).channel(${
    classes(t.on.name)
  }ServerSocketChannel).childHandler({}).bind(...at));
    const connect = (...to) => say(new net.Bootstrap().group(group).channel(${
    classes(t.on.name)
  }SocketChannel).handler({}).connect(...to));
    const channels = [await bind("localhost", ${port}), await connect("localhost", ${port}), await connect("127.0.0.1", ${port}),
      await connect("::ffff:127.0.0.1", ${port}), await bind("127.0.0.2", 0), await bind(new net.DomainSocketAddress(${
    JSON.stringify(path)
  }))];
    for (const channel of channels) channel?.close();`;
  const no = "NotCapable";
  const cases: [string[], string[]][] = [
    [[`--allow-net=localhost:${port}`], ["ok", "ok", no, no, no, no]],
    [[`--allow-net=127.0.0.1:${port}`, "-RW"], ["ok", "ok", "ok", "ok", no, no]],
    [["--allow-net", "--deny-net=127.0.0.2", "-RW"], ["ok", "ok", "ok", "ok", no, "ok"]],
    [["--allow-net", "--deny-net=localhost"], [no, no, "ConnectionRefused", "ConnectionRefused", "ok", no]],
    [["--allow-net=localhost", "--deny-net=127.0.0.1,[::1]"], [no, no, no, no, no, no]],
    [[], [no, no, no, no, no, no]],
  ];
  for (const [flags, expected] of cases) {
    const { code, text } = await new Child(script(source, "--allow-ffi", ...flags)).finish();
    assertEquals([code, text.trim().split("\n")], [0, expected], `${flags}`);
  }
}, notLinux);

testEachTransport("pauses accepting when descriptors run out, and recovers", async (t) => {
  const command = deno("-A", "examples/echo_server.ts", "--port", 0, "--transport", t.on.name);
  await using server = new Child(withDescriptors(80, command));
  const address = new InetSocketAddress("127.0.0.1", await server.port()), conns = [];
  for (let i = 0; i < 120; i++) conns.push(await t.dial(address));
  await server.match(/Cannot accept on 127.0.0.1:\d+: Too many open files/);
  const last = conns.pop()!;
  await last.write(utf8("hi"));
  for (const conn of conns) conn.close();
  assertEquals(await readAll(last, 2), utf8("hi"));
  assertEquals(server.text.match(/Cannot accept/g)!.length, 1);
}, notLinux);

for (const on of Epoll.isAvailable ? TRANSPORTS : []) {
  test(`${on.name}: skips peers that reset while they were queued`, async (t) => {
    const server = await t.server(echo).option(O.AUTO_READ, false).bind("127.0.0.1", 0);
    for (let i = 0; i < 50; i++) await (await t.client({}, [[O.SO_LINGER, 0]]).connect(server.localAddress)).close();
    const conn = await t.dial(server.localAddress);
    await conn.write(utf8("hi"));
    server.config.autoRead = true;
    assertEquals(await readAll(conn, 2), utf8("hi"));
  }, { ...on, client: EPOLL.client });
}

testEachTransport("a close reaches a plain peer that writes first and never closes", async (t) => {
  const bytes = payload(2 << 20), closed = Promise.withResolvers<void>();
  const conn = await t.dial(
    await t.listen((channel) => {
      channel.write(bytes);
      channel.close().addListener(() => closed.resolve());
    }),
  );
  await writeAll(conn, payload(8 << 20));
  assertSameBytes(await readAll(conn), bytes);
  await closed.promise;
});

testEachTransport("a shutdown waits for a silent peer only if a large reply may still be on its way", async (t) => {
  const bytes = payload(1 << 20);
  await using patient = new EventLoopGroup();
  const stalled = await new ServerBootstrap().group(patient).channel(t.on.server).childHandler((channel) =>
    channel.write(bytes)
  ).bind("127.0.0.1", 0);
  const slow = await t.dial(stalled.localAddress), idle = await t.dial(await t.listen(echo));
  await idle.write(utf8("hi"));
  await readAll(idle, 2);
  const draining = patient.shutdownGracefully();
  await t.group.shutdownGracefully({ timeout: 60_000 });
  await turns(300);
  await slow.write(utf8("late"));
  assertSameBytes(await readAll(slow), bytes);
  slow.close();
  await draining;
});

testEachTransport("removes its socket file, replaces a stale one and steals no live one", async (t) => {
  const path = t.tempPath(), address = new DomainSocketAddress(path), bind = () => t.server(echo).bind(address);
  {
    await using other = new Child(
      script(
        `Deno.listen({ transport: "unix", path: ${
          JSON.stringify(path)
        } }).accept().then(() => setInterval(() => {}, 99)); console.log("up")`,
        "-A",
      ),
    );
    await other.match(/up/);
    await assertRejects(bind, BindError, "in use");
  }
  assert(Deno.lstatSync(path).isSocket);
  const server = await bind();
  await t.client(echo, [[O.TCP_NODELAY, true]]).connect(address);
  assertMatch(t.takeLogs(), /TCP_NODELAY = true: it needs a TCP socket/);
  await server.close();
  await assertRejects(() => Deno.lstat(path), Deno.errors.NotFound);
  await Deno.writeTextFile(path, "precious");
  await assertRejects(bind, BindError, "in use");
  assertEquals(await Deno.readTextFile(path), "precious");
  await assertRejects(() => t.server(echo).bind(new DomainSocketAddress(path + "x".repeat(200))), BindError, "path");
}, onWindows);

testEachTransport("serves an abstract Unix socket", async (t) => {
  const address = new DomainSocketAddress(`\0sluice-${Deno.pid}`), probe = new Probe();
  assert((await t.server(echo).bind(address)).localAddress!.equals(address));
  (await t.client(probe).connect(address)).writeAndFlush(utf8("hi"));
  assertEquals((await probe.received(2)).text, "hi");
}, notLinux);

testEachTransport("echoes to socat over a Unix socket", async (t) => {
  const path = t.tempPath();
  await t.server(echo).bind(new DomainSocketAddress(path));
  assertEquals(await new Child(["socat", "-t", 20, "-", `UNIX-CONNECT:${path}`]).finish("hello\n"), {
    code: 0,
    text: "hello\n",
  });
}, onWindows || lacks("socat"));
