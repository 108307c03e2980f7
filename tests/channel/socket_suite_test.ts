// One suite for every stream transport: each alone and one on each end, plain, over TLS and over Unix sockets.
import { assert, assertEquals, assertInstanceOf, assertMatch, assertRejects, assertStrictEquals } from "@std/assert";
import {
  BindError,
  type ByteBuf,
  type Channel,
  ChannelFutureListener,
  ChannelOption as O,
  ClosedChannelError,
  ConnectError,
  ConnectTimeoutError,
  EventLoopGroup,
  FileRegion,
  FixedRecvByteBufAllocator,
  InetSocketAddress,
  SocketError,
  Unpooled,
  WriteOverflowError,
} from "@sluice/net";
import { assertSameBytes, payload, utf8 } from "../support/bytes.ts";
import { Probe } from "../support/probe.ts";
import { Random } from "../support/random.ts";
import {
  closedPort,
  echo,
  EPOLL,
  eventually,
  notLinux,
  onWindows,
  type Scope,
  type Stack,
  test,
  tlsStacks,
  TRANSPORTS,
  turns,
} from "../support/scope.ts";

const STACKS: Stack[] = [
  ...TRANSPORTS.flatMap((a) =>
    TRANSPORTS.map((b) => ({ name: `${b.name} to ${a.name}`, server: a.server, client: b.client }))
  ),
  ...tlsStacks().map((it) => ({ ...it, tls: true })),
  ...TRANSPORTS.map((it) => ({ ...it, name: `${it.name} Unix`, unix: true })),
];

function each(name: string, run: (scope: Scope) => Promise<void>, applies = (_stack: Stack) => true) {
  for (const stack of STACKS.filter(applies)) test(`${stack.name}: ${name}`, run, stack, onWindows && stack.unix);
}

const MIB = 1 << 20;
/** More than the kernel's buffers on both ends hold for a peer that does not read. */
const BIG = payload(12 * MIB);
const lifeCycle = (probe: Probe) => probe.events.filter((event) => !event.startsWith("Ssl"));

each("echoes writes of every size and kind", async (t) => {
  const probe = new Probe(), client = await t.client(probe).connect(await t.listen(echo)), bytes = payload(MIB);
  for (const [i, piece] of new Random(1).split(bytes, 40_000).entries()) {
    client.writeAndFlush(i % 2 ? piece : client.alloc.buffer().writeBytes(piece));
  }
  assertSameBytes((await probe.received(MIB)).bytes, bytes);
});

each("gathers small, large, empty and composite writes in one flush", async (t) => {
  const { client, atServer } = await t.pair(), bytes = payload(2 * MIB), random = new Random(2), order: number[] = [];
  let count = 0;
  for (let at = 0; at < bytes.length; count++) {
    const piece = bytes.subarray(at, at += random.pick([0, 1, 7, 100, 100, 3000, 3000, random.below(90_000)])),
      index = count;
    const parts = [piece.subarray(0, 5), client.alloc.buffer().writeBytes(piece.subarray(5))];
    client.write(client.alloc.compositeBuffer().addComponents(...parts)).addListener(() => order.push(index));
  }
  await turns();
  assertEquals(atServer.length, 0);
  await client.writeAndFlush(new Uint8Array(0));
  assertEquals(order, Array.from({ length: count }, (_, i) => i));
  assertSameBytes((await atServer.received(bytes.length)).bytes, bytes);
});

each("fires life-cycle events once and in order", async (t) => {
  const { client, server, atClient, atServer } = await t.pair();
  await server.writeAndFlush(utf8("a"));
  await client.writeAndFlush(utf8("b"));
  await Promise.all([atClient.saw("readComplete"), atServer.saw("readComplete")]);
  await client.close();
  await atServer.saw("removed");
  const expected = ["added", "registered", "active", "read", "readComplete", "inactive", "unregistered", "removed"];
  assertEquals([lifeCycle(atClient), lifeCycle(atServer)], [expected, expected]);
  assertEquals([client.isOpen, client.isActive, client.isRegistered, client.isWritable], [false, false, false, false]);
  assert(client.remoteAddress!.equals(server.localAddress) && server.parent!.localAddress!.equals(server.localAddress));
  assert(client.localAddress!.equals(server.remoteAddress));
});

each("delivers nothing while AUTO_READ is off, and one message for each read()", async (t) => {
  const { client, server, atServer } = await t.pair(), bytes = payload(30_000);
  server.config.autoRead = false;
  await client.writeAndFlush(bytes.subarray(0, 100));
  await turns();
  await client.writeAndFlush(bytes.subarray(100));
  assertEquals(atServer.length, 0);
  server.read();
  await atServer.received(1);
  await turns();
  assertEquals(atServer.messages.length, 1);
  server.config.autoRead = true;
  assertSameBytes((await atServer.received(bytes.length)).bytes, bytes);
});

each("becomes unwritable past the high water mark, and writable again", async (t) => {
  const { client, server, atClient, atServer } = await t.pair({ server: [[O.AUTO_READ, false]] });
  const written = client.writeAndFlush(BIG);
  assertEquals([client.isWritable, atClient.events.includes("writable false")], [false, false]);
  await atClient.saw("writable false");
  await assertRejects(() => client.whenWritable({ signal: AbortSignal.timeout(1) }), DOMException);
  assert(!written.isDone && client.pendingWriteBytes > 0);
  server.config.autoRead = true;
  await client.whenWritable();
  await Promise.all([written, atClient.saw("writable true"), atServer.received(BIG.length)]);
  assertEquals(client.pendingWriteBytes, 0);
});

each("lets the client half-close and still read", async (t) => {
  const { client, server, atClient, atServer } = await t.pair({ server: [[O.ALLOW_HALF_CLOSURE, true]] });
  client.write(BIG);
  await client.shutdownOutput();
  await assertRejects(() => client.write(utf8("late")), ClosedChannelError, "output is shut down");
  await atServer.saw("ChannelInputShutdownEvent");
  assertEquals([atServer.length, server.isInputShutdown, server.isActive], [BIG.length, true, true]);
  await server.writeAndFlush(utf8("reply"));
  assertEquals((await atClient.received(5)).text, "reply");
  await server.shutdownOutput();
  await Promise.all([client.closeFuture, server.closeFuture]);
  assertEquals(atServer.events.filter((event) => event === "ChannelInputShutdownEvent").length, 1);
});

each("lets the server half-close and still read", async (t) => {
  const { client, server, atClient, atServer } = await t.pair({ client: [[O.ALLOW_HALF_CLOSURE, true]] });
  await server.shutdownOutput();
  await atClient.saw("ChannelInputShutdownEvent");
  client.write(utf8("still here"));
  await client.close();
  assertEquals((await atServer.saw("inactive")).text, "still here");
});

each("sends an async handler's replies after the peer half-closes", async (t) => {
  const slowEcho = {
    channelRead: async (ctx: { write(m: unknown): unknown }, m: unknown) => void (await turns(2), ctx.write(m)),
  };
  const { client, atClient, atServer } = await t.pair({ handlers: [slowEcho] }), bytes = payload(100_000);
  client.write(bytes);
  client.shutdownOutput();
  assertSameBytes((await atClient.saw("inactive")).bytes, bytes);
  assert(!atServer.events.includes("ChannelInputShutdownEvent"));
});

each("sends unflushed writes on close, though the peer's input was never read", async (t) => {
  const paused: [typeof O.AUTO_READ, boolean][] = [[O.AUTO_READ, false]];
  const { client, server, atClient } = await t.pair({ server: paused, client: paused });
  const noise = client.writeAndFlush(BIG), written = server.write(BIG), closed = server.close();
  await assertRejects(() => server.write(utf8("late")), ClosedChannelError);
  await noise;
  client.config.autoRead = true;
  await Promise.all([written, closed]);
  assertSameBytes((await atClient.saw("inactive")).bytes, BIG);
  assertEquals(atClient.errors, []);
});

each("loses nothing when the peer sends more after the close has finished", async (t) => {
  const { client, server, atClient } = await t.pair({ client: [[O.AUTO_READ, false]] });
  const bytes = payload(notLinux ? 4000 : t.on.unix ? 100_000 : 400_000); // It must fit in the kernel's buffers.
  server.write(bytes);
  await server.close();
  await client.writeAndFlush(utf8("heartbeat"));
  await turns();
  client.config.autoRead = true;
  assertSameBytes((await atClient.saw("inactive")).bytes, bytes);
});

each("fails what is left when CLOSE_TIMEOUT_MILLIS passes without progress", async (t) => {
  const { server } = await t.pair({ server: [[O.CLOSE_TIMEOUT_MILLIS, 50]], client: [[O.AUTO_READ, false]] });
  const written = server.write(BIG);
  await server.close();
  await assertRejects(() => written, ClosedChannelError, "CLOSE_TIMEOUT_MILLIS");
});

each("reports a reset, and fails the waiting writes", async (t) => {
  t.on = { ...t.on, client: EPOLL.client }; // Deno's sockets always send FIN before they reset.
  const { client, server, atServer } = await t.pair({ client: [[O.AUTO_READ, false]] });
  await server.writeAndFlush(payload(100_000));
  const waiting = server.write(utf8("never flushed")).addListener(() => {});
  await client.abort();
  const error = await atServer.failed();
  assertInstanceOf(error, SocketError);
  assertInstanceOf(error.cause, Deno.errors.ConnectionReset);
  assertEquals(error.code, "ECONNRESET");
  assert(error.message.startsWith(`Cannot read from ${server.remoteAddress}`));
  await atServer.saw("removed");
  assertStrictEquals((await assertRejects(() => waiting, ClosedChannelError)).cause, error);
}, () => TRANSPORTS.includes(EPOLL));

each("sends an unobserved write failure to exceptionCaught, and closes", async (t) => {
  const { client, server, atServer } = await t.pair({ server: [[O.AUTO_READ, false]], client: [[O.AUTO_READ, false]] });
  server.writeAndFlush(BIG);
  server.writeAndFlush(BIG);
  await turns();
  await client.abort();
  await atServer.saw("removed");
  assertEquals(atServer.errors.length, 1);
  assertInstanceOf(atServer.errors[0], SocketError);
});

each("stops reading from a peer that never reads, and serves others", async (t) => {
  const accepted: Channel[] = [], probe = new Probe(), other = new Probe();
  const address = await t.listen((channel) => accepted.push(channel) && channel.pipeline.addLast(echo));
  const hog = await t.client(probe, [[O.AUTO_READ, false]]).connect(address), rounds = 5;
  for (let i = 0; i < rounds; i++) hog.writeAndFlush(BIG);
  await eventually(() => accepted[0]?.pendingWriteBytes > 4 * MIB);
  await (await t.client(other).connect(address)).writeAndFlush(utf8("hi"));
  await other.received(2);
  await turns(20);
  assert(accepted[0].pendingWriteBytes < 4.5 * MIB);
  hog.config.autoRead = true;
  await probe.received(rounds * BIG.length);
});

each("closes when a write passes MAX_PENDING_WRITE_BYTES, but takes one write of any size", async (t) => {
  const { client, atServer } = await t.pair({ client: [[O.MAX_PENDING_WRITE_BYTES, 1000]] });
  await client.writeAndFlush(payload(MIB));
  await atServer.received(MIB);
  const writes = Array.from({ length: 13 }, () => client.write(Uint8Array.of(1)).addListener(() => {}));
  await assertRejects(() => writes[11], WriteOverflowError, "MAX_PENDING_WRITE_BYTES");
  await client.closeFuture;
  assert(writes.every((write) => write.isDone && !write.isSuccess));
});

each("keeps writes that are made before registration, even with a close behind them", async (t) => {
  const probe = new Probe(), future = t.client().connect(await t.listen(probe));
  const written = future.channel.writeAndFlush(utf8("early"));
  future.channel.close();
  await written;
  assertEquals((await probe.saw("inactive")).text, "early");
});

each("closes from inside channelRead, with the events after it", async (t) => {
  let inside: string[] = [];
  const { client, atClient, atServer } = await t.pair({
    handlers: [{
      channelRead(ctx, message) {
        ctx.writeAndFlush(message).addListener(ChannelFutureListener.CLOSE);
        ctx.close();
        inside = [...atServer.events];
      },
    }],
  });
  client.writeAndFlush(utf8("bye"));
  assertEquals((await atClient.saw("inactive")).text, "bye");
  await atServer.saw("inactive");
  assert(inside.length > 0 && !inside.includes("inactive"));
});

each("fails only the write of a wrong or released message", async (t) => {
  const { client, atServer } = await t.pair(), released = Unpooled.copiedBuffer("gone");
  released.release();
  await assertRejects(() => client.write("text"), TypeError, "StringEncoder");
  await assertRejects(() => client.write(released), Error, "released");
  await client.write(utf8("ok")); // Awaiting flushes.
  assertEquals((await atServer.received(2)).text, "ok");
});

each("writes one buffer twice without moving its indexes", async (t) => {
  const { client, atServer } = await t.pair(), buf: ByteBuf = client.alloc.buffer().writeString("twice ");
  client.write(buf.retain());
  await client.writeAndFlush(buf);
  assertEquals([(await atServer.received(12)).text, buf.refCnt], ["twice twice ", 0]);
});

each("sends file regions in order with other writes", async (t) => {
  const { client, atServer } = await t.pair(), path = t.tempPath();
  await Deno.writeFile(path, BIG);
  const regions = [{ position: 10, count: 0 }, { position: 10, count: 5 * MIB }, { position: 5 * MIB + 20 }];
  const [empty, middle, rest] = await Promise.all(regions.map((range) => FileRegion.of(path, range)));
  for (const message of [BIG.subarray(0, 10), empty, middle, BIG.subarray(5 * MIB + 10, 5 * MIB + 20), rest]) {
    client.write(message);
  }
  await client.close();
  assertSameBytes((await atServer.saw("inactive")).bytes, BIG);
});

each("fails the write, and closes, when a region's file has shrunk", async (t) => {
  const { client } = await t.pair(), path = t.tempPath();
  await Deno.writeFile(path, payload(200_000));
  const region = await FileRegion.of(path);
  await Deno.truncate(path, 100_000);
  await assertRejects(() => client.writeAndFlush(region), Error, "ended early");
  await client.closeFuture;
});

each("pauses while deregistered, and resumes with no second channelActive", async (t) => {
  const { client, server, atServer } = await t.pair();
  await server.deregister();
  await client.writeAndFlush(utf8("waiting"));
  await turns();
  assertEquals([server.isRegistered, atServer.length], [false, 0]);
  t.group.next().register(server);
  await assertRejects(() => t.group.next().register(server), Error, "twice");
  await atServer.saw("readComplete");
  assertEquals(lifeCycle(atServer), [
    "added",
    "registered",
    "active",
    "unregistered",
    "registered",
    "read",
    "readComplete",
  ]);
});

each("reads in the size that the receive allocator gives", async (t) => {
  const { client, atServer } = await t.pair({ server: [[O.RCVBUF_ALLOCATOR, new FixedRecvByteBufAllocator(10)]] });
  client.writeAndFlush(payload(1000));
  await atServer.received(1000);
  assertEquals(new Set(atServer.messages.map((bytes) => (bytes as Uint8Array).length)), new Set([10]));
  assertEquals([t.group.metrics.bytesRead, t.group.metrics.bytesWritten, t.group.metrics.openChannels], [
    1000,
    1000,
    3,
  ]);
}, (stack) => !stack.tls);

each("names a taken address, and rebinds straight after a close", async (t) => {
  let server = await t.server(echo).bind(t.freeAddress());
  const address = server.localAddress!;
  const error = await assertRejects(() => t.server(echo).bind(address), BindError, `Cannot bind ${address}`);
  assertInstanceOf(error.cause, Deno.errors.AddrInUse);
  for (let i = 0; i < 5; i++) {
    await turns(1);
    await server.close();
    server = await t.server(echo).bind(address);
  }
});

each("names the address of a failed connect", async (t) => {
  const address = t.on.unix ? t.freeAddress() : new InetSocketAddress("127.0.0.1", closedPort());
  const probe = new Probe(), future = t.client(probe).connect(address), written = future.channel.write(utf8("x"));
  const error = await assertRejects(() => future, ConnectError, `Cannot connect to ${address}`);
  assertInstanceOf(error.cause, t.on.unix ? Deno.errors.NotFound : Deno.errors.ConnectionRefused);
  await assertRejects(() => written, ClosedChannelError);
  assertEquals(lifeCycle(probe), ["added", "registered", "unregistered", "removed"]);
});

each("times a connect out, or aborts it", async (t) => {
  const port = await t.stalledPort(), stop = new AbortController();
  const slow = t.client({}, [[O.CONNECT_TIMEOUT_MILLIS, 30]]).connect("127.0.0.1", port);
  const aborted = t.client().connect("127.0.0.1", port, { signal: stop.signal }),
    closed = t.client().connect("127.0.0.1", port);
  assertMatch((await assertRejects(() => slow, ConnectTimeoutError)).message, new RegExp(`127.0.0.1:${port}.*30 ms`));
  stop.abort(new RangeError("enough"));
  closed.channel.close();
  await assertRejects(() => aborted, RangeError, "enough");
  await assertRejects(() => closed, ClosedChannelError);
}, (stack) => !stack.unix && !notLinux);

each("works over IPv6", async (t) => {
  const probe = new Probe(), server = await t.server(echo).bind("::1", 0);
  const client = await t.client(probe).connect("[0:0::1]", server.localAddress.port);
  client.writeAndFlush(utf8("six"));
  assertEquals([(await probe.received(3)).text, `${client.remoteAddress}`], [
    "six",
    `[::1]:${server.localAddress.port}`,
  ]);
}, (stack) => !stack.unix);

each("finishes a running handler and its writes in a graceful shutdown", async (t) => {
  const started = Promise.withResolvers<void>(), gate = Promise.withResolvers<void>(), probe = new Probe();
  const address = await t.listen({
    async channelRead(ctx, message: ByteBuf) {
      message.release();
      started.resolve();
      await gate.promise;
      ctx.write(BIG);
    },
  });
  await using clients = new EventLoopGroup();
  (await t.client(probe).clone(clients).connect(address)).writeAndFlush(utf8("?"));
  await started.promise;
  const shutdown = t.group.shutdownGracefully();
  await turns();
  await assertRejects(() => t.client().clone(clients).connect(address), ConnectError);
  gate.resolve();
  await shutdown;
  assertSameBytes((await probe.saw("inactive")).bytes, BIG);
});

each("completes a shutdownOutput that a close follows at once", async (t) => {
  const { client, atServer } = await t.pair();
  await Promise.all([client.write(utf8("all")), client.shutdownOutput(), client.close()]);
  assertEquals((await atServer.saw("inactive")).text, "all");
});
