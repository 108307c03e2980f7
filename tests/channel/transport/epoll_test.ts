// The epoll transport: sockets that are ready together, the poller's turns, and what it does in place of Deno.
import { createHook } from "node:async_hooks";
import { assert, assertEquals, assertInstanceOf, assertMatch, assertRejects } from "@std/assert";
import * as net from "@sluice/net";
import { assertSameBytes, join, payload, utf8 } from "../../support/bytes.ts";
import { Probe } from "../../support/probe.ts";
import { Child, script, withDescriptors } from "../../support/process.ts";
import { block, echo, EPOLL, eventually, type Options, type Scope, testEpoll, turns } from "../../support/scope.ts";

const O = net.ChannelOption;

/** Connected pairs. What their clients send in one go, the poller finds in one go. */
async function crowd(t: Scope, count: number, handler: net.ChannelHandler, server: Options = []) {
  const pairs = [];
  while (count-- > 0) pairs.push(await t.pair({ handlers: [{ ...handler }], server }));
  return pairs;
}

function reset(channel: net.Channel) {
  channel.config.setOption(O.SO_LINGER, 0);
  channel.abort();
}

testEpoll("many sockets that are ready together each get their own bytes", async (t) => {
  const pairs = await crowd(t, 40, {
    channelRead(ctx, buf: net.ByteBuf) {
      ctx.write(buf.retain());
      ctx.writeAndFlush(buf);
    },
  }, [[O.RCVBUF_ALLOCATOR, new net.FixedRecvByteBufAllocator(4096)]]);
  for (const size of [1, 100, 2048, 4096]) {
    const bytesOf = (i: number) => payload(size + i).subarray(i);
    pairs.forEach(({ client }, i) => client.writeAndFlush(bytesOf(i)));
    for (const [i, { atClient }] of pairs.entries()) {
      assertSameBytes((await atClient.received(2 * size)).bytes, join([bytesOf(i), bytesOf(i)]));
      atClient.length = atClient.messages.length = 0;
    }
  }
});

testEpoll("sockets with large read buffers that are ready together lose nothing", async (t) => {
  const pairs = await crowd(t, 6, {}, [[O.RCVBUF_ALLOCATOR, new net.FixedRecvByteBufAllocator(65536)]]);
  for (const { client } of pairs) client.writeAndFlush(payload(20_000));
  for (const { atServer } of pairs) assertSameBytes((await atServer.received(20_000)).bytes, payload(20_000));
});

testEpoll("a handler may write to more sockets than were ready", async (t) => {
  const everyone = new net.ChannelGroup();
  const pairs = await crowd(t, 40, {
    channelActive: (ctx) => everyone.add(ctx.channel),
    channelRead: (_ctx, message) => everyone.writeAndFlush(message),
  });
  for (const { client } of pairs.slice(0, 2)) client.writeAndFlush(utf8("news "));
  for (const { atClient } of pairs) assertEquals((await atClient.received(10)).text, "news news ");
});

testEpoll("a reply that an abort follows is sent once, and so are the replies of the other sockets", async (t) => {
  const pairs = await crowd(t, 4, {
    channelRead(ctx, buf: net.ByteBuf) {
      const isLast = `${buf}` === "bye";
      ctx.writeAndFlush(buf).addListener(() => {});
      if (isLast) ctx.channel.abort();
    },
  });
  const words = ["hi", "bye", "ho", "bye"];
  pairs.forEach(({ client }, i) => client.writeAndFlush(utf8(words[i])));
  await Promise.all(pairs.map(({ atClient }) => atClient.received(2)));
  for (const { server } of pairs) server.close();
  for (const [i, { atClient }] of pairs.entries()) assertEquals((await atClient.saw("inactive")).text, words[i]);
});

testEpoll("replies to several peers that have reset each fail", async (t) => {
  const replies: net.ChannelFuture[] = [];
  const pairs = await crowd(t, 3, {
    channelRead: (ctx, message) => replies.push(ctx.writeAndFlush(message).addListener(() => {})),
  });
  for (const { client } of pairs) reset(client.writeAndFlush(utf8("hi")).channel);
  await Promise.all(pairs.map(({ server }) => server.closeFuture));
  assertEquals(replies.length, 3);
  for (const reply of replies) await assertRejects(() => reply, net.SocketError, "Cannot write to");
});

testEpoll("a socket that is paused by another's handler gets its input when it resumes", async (t) => {
  const pairs = await crowd(t, 3, {
    channelRead(ctx, message) {
      for (const { server } of pairs) server.config.autoRead = false;
      ctx.fireChannelRead(message);
    },
  });
  const served = () => pairs.filter(({ atServer }) => atServer.text === "hi").length;
  for (const { client } of pairs) client.writeAndFlush(utf8("hi"));
  for (const count of [1, 2, 3]) {
    await eventually(() => served() >= count);
    await turns(2);
    assertEquals(served(), count);
    for (const { server } of pairs) server.config.autoRead = true;
  }
});

testEpoll("slow handlers of sockets that are ready together let the event loop turn between them", async (t) => {
  const order: string[] = [];
  const pairs = await crowd(t, 8, {
    channelRead(ctx, message) {
      if (order.push("read") === 1) setImmediate(() => order.push("turn"));
      block(3);
      ctx.fireChannelRead(message);
    },
  });
  for (const { client } of pairs) client.writeAndFlush(utf8("hi"));
  for (const { atServer } of pairs) assertEquals((await atServer.received(2)).text, "hi");
  assertEquals([order.includes("turn"), order.at(-1)], [true, "read"]);
});

testEpoll("a connect does not take the last event of the socket whose descriptor it reuses", async (t) => {
  const port = await t.stalledPort(), impatient = t.client({}, [[O.CONNECT_TIMEOUT_MILLIS, 30]]);
  const connects = Promise.withResolvers<PromiseSettledResult<unknown>[]>();
  const pairs = await crowd(t, 4, {
    exceptionCaught() {
      if (!pairs.some(({ server }) => server.isOpen)) return;
      for (const { server } of pairs) server.abort();
      connects.resolve(Promise.allSettled(Array.from({ length: 8 }, () => impatient.connect("127.0.0.1", port))));
    },
    channelRead(ctx, message) {
      block(3); // This ends the poller's turn, with events left over.
      ctx.fireChannelRead(message);
      ctx.pipeline.fireExceptionCaught(new Error("enough"));
    },
  });
  for (const { client } of pairs) reset(client.writeAndFlush(utf8("hi")).channel);
  assertEquals((await connects.promise).map(({ status }) => status), Array(8).fill("rejected"));
});

testEpoll("the poller sleeps while its sockets are idle, paused, blocked or hung up", async (t) => {
  const [idle, paused, hungUp] = await crowd(t, 3, {});
  for (const { server } of [paused, hungUp]) server.config.autoRead = false;
  for (const { client } of [idle, paused]) client.config.setOption(O.SO_SNDBUF, 65536);
  await idle.client.writeAndFlush(payload(1 << 20));
  paused.client.writeAndFlush(payload(1 << 20)).addListener(() => {});
  reset(hungUp.client);

  let polls = 0;
  const hook = createHook({ init: (_id, type) => void (type === "Immediate" && polls++) }).enable();
  t.stack.defer(() => void hook.disable());
  await idle.client.writeAndFlush(payload(1));
  await eventually(() => polls > 0);
  await eventually(async () => {
    polls = 0;
    await turns();
    return polls === 0;
  });
  paused.client.abort();
});

testEpoll("SO_LINGER can be turned off again, and a lingering close does not hold the thread", async (t) => {
  const { client, server, atServer } = await t.pair({ server: [[O.AUTO_READ, false]] });
  client.config.setOption(O.SO_SNDBUF, 200_000);
  for (const [seconds, expected] of [[0, 0], [-5, -1], [20, 20]]) {
    client.config.setOption(O.SO_LINGER, seconds);
    assertEquals(client.config.getOption(O.SO_LINGER), expected);
  }
  client.writeAndFlush(payload(1 << 20)).addListener(() => {});
  const closed = client.abort();
  await turns();
  assert(!closed.isDone);
  server.config.autoRead = true;
  await Promise.all([closed, atServer.saw("inactive")]);
  assertEquals(atServer.errors, []);
});

testEpoll("a Unix socket takes buffer sizes and a backlog", async (t) => {
  t.on = { ...EPOLL, unix: true };
  const { client, server } = await t.pair({ client: [[O.SO_SNDBUF, 30_000]] }), { config } = server.parent!;
  assertEquals(client.config.getOption(O.SO_SNDBUF), 60_000);
  assertEquals([config.setOption(O.SO_BACKLOG, 7), config.getOption(O.SO_BACKLOG)], [true, 7]);
  assertEquals(client.config.getOption(O.IP_TOS), undefined);
});

testEpoll("listeners of different families each report their own peers", async (t) => {
  const accepted = Promise.withResolvers<net.Channel>();
  const six = await t.server((channel) => accepted.resolve(channel)).bind("::1", 0);
  await t.server(echo).bind(new net.DomainSocketAddress(t.tempPath()));
  await t.server(echo).bind("127.0.0.1", 0);
  const { port } = (await t.dial(six.localAddress)).localAddr;
  assertEquals((await accepted.promise).remoteAddress, new net.InetSocketAddress("::1", port));
});

testEpoll("a connect that runs out of descriptors at any step says so, and gives back those it took", async (t) => {
  const source = `const client = new net.Bootstrap().group(new net.EventLoopGroup())
      .channel(epoll.EpollSocketChannel).handler({});
    const connect = () => client.connect("127.0.0.1", ${(await t.listen(echo)).port})
      .then((channel) => channel.abort()).then(() => "ok", (error) => error.code);
    const files = [];
    await connect();
    try {
      for (;;) files.push(Deno.openSync("/dev/null"));
    } catch {}
    for (let spare = 0; spare <= 4; spare++) {
      console.log(await connect());
      files.pop().close();
    }`;
  const command = withDescriptors(80, script(source, "-A"));
  assertEquals((await new Child(command).finish()).text, `${"EMFILE\n".repeat(4)}ok\n`);
});

testEpoll("an empty socket path is refused", async (t) => {
  await assertRejects(() => t.client().connect(new net.DomainSocketAddress("")), net.ConnectError, "1 to 107 bytes");
});

testEpoll("a socket that was bound first reaches the listener, or says why not as Deno would", async (t) => {
  const probe = new Probe(), server = await t.server(echo).bind("127.0.0.1", 0), { port } = server.localAddress;
  const client = await t.client(probe).bind("127.0.0.1", 0);
  await client.connect(net.InetSocketAddress.createUnresolved("127.0.0.1", port));
  client.writeAndFlush(utf8("hi"));
  assertEquals([(await probe.received(2)).text, client.remoteAddress], ["hi", server.localAddress]);

  const late = await t.client().bind("127.0.0.1", 0);
  await server.close();
  const { code, cause } = await assertRejects(() => late.connect(server.localAddress), net.ConnectError);
  assertInstanceOf(cause, Deno.errors.ConnectionRefused);
  assertEquals([code, cause.message], ["ECONNREFUSED", "Connection refused (os error 111)"]);
});

testEpoll("an error that Deno has no class for still has its code", async (t) => {
  const server = await t.server(echo).bind("::1", 0), client = await t.client().bind("127.0.0.1", 0);
  const { code } = await assertRejects(() => client.connect(server.localAddress), net.ConnectError);
  assertEquals(code, "EAFNOSUPPORT");
});

testEpoll("a TCP or Unix connection moves to a worker with both its addresses", async (t) => {
  const module = new URL(
    "data:text/javascript,export default (channel) => " +
      "channel.writeAndFlush(new TextEncoder().encode(`${channel.localAddress} ${channel.remoteAddress}`))",
  );
  const accepted: net.Channel[] = [];
  const bootstrap = new net.ServerBootstrap().group(t.group, t.stack.use(new net.WorkerEventLoopGroup(1)))
    .channel(EPOLL.server).childHandler(module)
    .handler(({ pipeline }) =>
      pipeline.addLast({ channelRead: (ctx, child: net.Channel) => accepted.push(child) && ctx.fireChannelRead(child) })
    );
  for (const address of [t.freeAddress(), new net.DomainSocketAddress(t.tempPath())]) {
    const probe = new Probe(), client = await t.client(probe).connect((await bootstrap.bind(address)).localAddress!);
    assertEquals((await probe.received(1)).text, `${client.remoteAddress} ${client.localAddress}`);
  }
  assertEquals(accepted.map(({ isOpen }) => isOpen), [false, false]);
});

testEpoll("a relative socket path is allowed by its full path, and its file goes after a chdir too", async (t) => {
  const path = t.tempPath("socket"), directory = t.tempPath("");
  const source = `Deno.chdir("${directory}");
    const server = await new net.ServerBootstrap().group(new net.EventLoopGroup())
      .channel(epoll.EpollServerSocketChannel).childHandler({}).bind(new net.DomainSocketAddress("socket"));
    Deno.mkdirSync("elsewhere");
    Deno.chdir("elsewhere");
    await server.close();`;
  const flags = ["--allow-ffi", `--allow-net=unix:${path}`, `-R=${directory}`, `-W=${directory}`];
  assertEquals(await new Child(script(source, ...flags)).finish(), { code: 0, text: "" });
  await assertRejects(() => Deno.lstat(path), Deno.errors.NotFound);
});

testEpoll("an abstract socket needs only net permission", async () => {
  const source = `await using group = new net.EventLoopGroup();
    const bind = () => new net.ServerBootstrap().group(group).channel(epoll.EpollServerSocketChannel).childHandler({})
      .bind(new net.DomainSocketAddress("\\0sluice-" + Deno.pid)).then(() => "ok", (error) => error.cause.name);
    console.log(await bind());
    Deno.permissions.revokeSync({ name: "net" });
    console.log(await bind());`;
  assertEquals(
    (await new Child(script(source, "--allow-ffi", "--allow-net")).finish()).text,
    "ok\nNotCapable\n",
  );
});

testEpoll("an allowed name does not lead to a denied address", async (t) => {
  const source =
    `await new net.Bootstrap().group(new net.EventLoopGroup()).channel(epoll.EpollSocketChannel).handler({})
    .connect("localhost", ${(await t.listen(echo)).port})
    .then((channel) => channel.abort(), (error) => console.log(error.cause.message));`;
  const flags = ["--allow-ffi", "--allow-net=localhost", "--deny-net=127.0.0.1"];
  assertMatch(
    (await new Child(script(source, ...flags)).finish()).text,
    /^Requires net access to "127.0.0.1:/,
  );
});

testEpoll("where it is unavailable, it names what is missing, and neither channel can be made", async () => {
  const source = `for (const [os, arch] of [["darwin", "aarch64"], ["linux", "riscv64"], ["linux", "aarch64"]]) {
      Object.defineProperty(Deno, "build", { value: { os, arch }, configurable: true });
      console.log(epoll.Epoll.unavailabilityCause.message);
    }
    for (const Channel of [epoll.EpollSocketChannel, epoll.EpollServerSocketChannel]) {
      await Promise.try(() => new Channel()).catch((error) => console.log(error.message));
    }`;
  const { text } = await new Child(script(source)).finish();
  assertMatch(text, /^.*darwin on aarch64.*\n.*linux on riscv64.*\n(.*without a list of paths.*\n){3}$/);
});
