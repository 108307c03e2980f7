// Nothing that is held, and no recursion, grows with the input. The counts are such that n² would take minutes.
import { assert, assertEquals, assertMatch } from "@std/assert";
import * as net from "@sluice/net";
import { assertSameBytes, payload, utf8 } from "../support/bytes.ts";
import { Probe } from "../support/probe.ts";
import { DENO, echo, eventually, test, turns } from "../support/scope.ts";
import { outbound, Puppet } from "../support/scripted.ts";

type Ctx = net.ChannelHandlerContext;
const { EmbeddedChannel } = net;

test("errors and user events behind a busy handler stop the decoder and the socket", async (t) => {
  for (const fire of ["fireExceptionCaught", "fireUserEventTriggered"] as const) {
    const busy = Promise.withResolvers<void>();
    let [fired, seen] = [0, 0];
    const { socket } = await Puppet.open(t.group.next(), new net.LineBasedFrameDecoder(), {
      channelRead: (
        ctx,
        frame,
      ) => (net.release(frame), fired++ === 0 ? ctx.fireChannelRead(1) : ctx[fire](new Error())),
    }, { channelRead: () => busy.promise, exceptionCaught: () => seen++, userEventTriggered: () => seen++ });
    socket.receive("\n".repeat(500));
    await turns();
    assertEquals([fired, socket.isReading], [18, false]);
    busy.resolve();
    await eventually(() => seen === 499);
    assert(socket.isReading);
  }
});

test("a source that ignores backpressure closes the channel at the limit", async (t) => {
  const { channel } = await Puppet.open(t.group.next(), { channelRead: () => new Promise(() => {}) });
  channel.pipeline.fireChannelRead(1);
  for (let i = 0; i < 65_536; i++) channel.pipeline.fireUserEventTriggered(i);
  assert(channel.isOpen);
  channel.pipeline.fireUserEventTriggered(0).fireUserEventTriggered(0);
  assertMatch(t.takeLogs(), /^[^\n]*more than 65536 events for the busy handler#0[^\n]*$/);
  assert(!channel.isOpen);
});

test("small writes that wait pin about the memory that they count for, and arrive intact", async (t) => {
  const bytes = payload(5000);
  const inBigBlock = (i: number) => t.alloc.buffer(65536).writeByte(bytes[i]);
  const makers = [
    (i: number) => t.alloc.buffer().writeByte(bytes[i]),
    inBigBlock,
    (i: number) => t.alloc.compositeBuffer().addComponents(inBigBlock(i)),
    (i: number) =>
      t.alloc.compositeBuffer().addComponents(inBigBlock(i), t.alloc.buffer(65536).writeZero(60_000)).slice(0, 1),
  ];
  for (const make of makers) {
    const { socket, channel } = await Puppet.open(t.group.next());
    channel.config.allocator = t.alloc;
    for (let i = 0; i < bytes.length; i++) channel.writeAndFlush(make(i));
    assert(t.alloc.metrics.activeBytes < channel.pendingWriteBytes, `${t.alloc.metrics.activeBytes} bytes are pinned`);
    socket.take();
    assertSameBytes(Uint8Array.from(socket.sent), bytes);
    assertEquals(t.alloc.metrics.activeBuffers, 0);
    await channel.abort();
  }
});

test("slices of one read, and large writes, are not copied", async (t) => {
  const { channel } = await Puppet.open(t.group.next());
  channel.config.allocator = t.alloc;
  using read = t.alloc.buffer(65536).writeZero(65536);
  for (let i = 0; i < 500; i++) channel.write(read.readRetainedSlice(100));
  for (let i = 0; i < 100; i++) channel.write(t.alloc.buffer(65536).writeZero(40_000));
  assertEquals(t.alloc.metrics.allocations, 101);
  await channel.abort();
});

test("a datagram that waits counts for the block that it pins", async (t) => {
  const socket = new Puppet();
  const channel = new net.Channel({ name: "Puppet", kind: "datagram", sendsMessages: true, supports: () => false }, {
    socket,
  });
  await t.group.next().register(channel);
  for (let i = 0; i < 100; i++) channel.write(new net.DatagramPacket(t.alloc.buffer(65536).writeByte(1)));
  assert(channel.pendingWriteBytes > 0.9 * t.alloc.metrics.activeBytes);
  await channel.abort();
});

test("a long chain of promises settles, and harms no other future", async () => {
  const channel = new EmbeddedChannel();
  const promises = Array.from({ length: 50_000 }, () => channel.newPromise());
  promises.forEach((promise, i) => promise.addListener(() => promises[i + 1]?.trySuccess()));
  promises[0].trySuccess();
  await promises.at(-1);
  let isCalled = false;
  channel.newPromise().setSuccess().addListener(() => isCalled = true);
  assert(isCalled);
});

test("a decoder can be replaced for each of many messages in one read", () => {
  /** A decoder that keeps its own bytes, and passes them on when it is removed. */
  class Homemade implements net.ChannelHandler<net.ByteBuf> {
    #rest: net.ByteBuf | undefined;

    channelRead(ctx: Ctx, bytes: net.ByteBuf) {
      this.#rest = bytes;
      ctx.fireChannelRead(bytes.readByte());
    }

    handlerRemoved(ctx: Ctx) {
      if (this.#rest?.isReadable) ctx.fireChannelRead(this.#rest);
    }
  }
  for (const make of [() => new net.FixedLengthFrameDecoder({ frameLength: 1 }), () => new Homemade()]) {
    const bytes = payload(60_000);
    const seen: number[] = [];
    const channel = new EmbeddedChannel();
    channel.pipeline.addLast("frames", make()).addLast({
      channelRead(ctx, frame) {
        seen.push(frame instanceof net.ByteBuf ? frame.readByte() : frame as number);
        ctx.pipeline.replace("frames", "frames", make());
      },
    });
    channel.writeInbound(net.Unpooled.copiedBuffer(bytes));
    assertSameBytes(Uint8Array.from(seen), bytes);
    assertEquals(channel.finish(), false);
  }
});

test("an async handler can replace itself for each of many waiting messages", async () => {
  const seen: number[] = [];
  const next = (): net.ChannelHandler<number> => ({
    async channelRead(ctx, n) {
      seen.push(await n);
      ctx.pipeline.replace(ctx.name, next());
    },
  });
  const channel = new EmbeddedChannel(next());
  for (let n = 0; n < 100_000; n++) channel.pipeline.fireChannelRead(n);
  await channel.settle();
  assert(seen.length === 100_000 && seen.every((n, i) => n === i));
});

test("a handler can be replaced again and again while its writes are pending", async () => {
  const gate = Promise.withResolvers<void>();
  const next = (): net.ChannelHandler => ({
    write: (ctx, message, promise) => gate.promise.then(() => void ctx.write(message, promise)),
  });
  for (const edit of ["replace", "addBefore"] as const) {
    const channel = new EmbeddedChannel(next());
    for (let n = 0; n < 50_000; n++) {
      const [name] = channel.pipeline.names;
      channel.write(n);
      channel.pipeline[edit](name, next());
      if (edit === "addBefore") channel.pipeline.remove(name);
    }
    channel.pipeline.remove(channel.pipeline.names[0]);
    const closed = channel.close();
    gate.resolve();
    await closed;
    assertEquals(outbound(channel).length, 50_000);
  }
});

test("very many receivers can wait, and give up", async () => {
  const channel = new EmbeddedChannel();
  const reader = net.messages(channel);
  const stop = new AbortController();
  const replies = Array.from({ length: 200_000 }, (_, i) => reader.receive(i === 5 ? stop : {}).catch(() => "gone"));
  stop.abort();
  for (let i = 1; i < replies.length; i++) channel.pipeline.fireChannelRead(i);
  assertEquals([await replies[4], await replies[5], await replies[6], await replies.at(-1)], [5, "gone", 6, 199_999]);
});

test("very many virtual timers run in the order of their times, and then of their making", () => {
  const channel = new EmbeddedChannel();
  const runs: number[][] = [];
  for (let i = 0; i < 150_000; i++) {
    const timer = channel.eventLoop.schedule(() => runs.push([channel.eventLoop.now(), i]), i * 7919 % 1000);
    if (i % 3 > 0) timer.cancel();
  }
  channel.advanceTimeBy(1000);
  assertEquals(runs.length, 50_000);
  assert(runs.every(([at, i], n) => at === i * 7919 % 1000 && (n === 0 || runs[n - 1][0] < at || runs[n - 1][1] < i)));
});

test("a pool does not lease a channel whose unread input has stopped its reading", async (t) => {
  const handlers = [
    () => new net.MessageReader({ readAhead: 1 }),
    () => ({ channelRead: (_ctx: Ctx, buf: unknown) => net.release(buf) && new Promise(() => {}) }),
  ];
  for (const handler of handlers) {
    const client = t.client((channel) => channel.pipeline.addLast(handler())).remoteAddress(await t.listen(echo));
    const pool = t.stack.use(new net.ChannelPool(client));
    const first = await pool.acquire();
    for (const text of ["a", "b"]) await first.channel.writeAndFlush(utf8(text)).then(() => turns(10));
    first.release();
    assertEquals([pool.idleCount, first.channel.isOpen], [0, false]);
  }
});

test("a busy handler is not disturbed by a few events while it awaits a reply", async (t) => {
  const reply = Promise.withResolvers<void>();
  const probe = new Probe();
  const { socket, channel } = await Puppet.open(
    t.group.next(),
    new net.LineBasedFrameDecoder(),
    new net.StringDecoder(),
    {
      channelRead: (ctx, line) => line === "reply" ? reply.resolve() : ctx.fireChannelRead(line),
    },
    { channelRead: (ctx, line) => reply.promise.then(() => ctx.fireChannelRead(line)) },
    probe,
  );
  socket.receive("request\n");
  channel.pipeline.fireUserEventTriggered(new Date());
  socket.receive("reply\n");
  assertEquals((await probe.received(1)).messages, ["request"]);
});

test("async calls that hold no events pause the input when very many are pending", async (t) => {
  for (const method of ["exceptionCaught", "userEventTriggered"]) {
    const gate = Promise.withResolvers<void>();
    const pending: unknown[] = [];
    const { socket } = await Puppet.open(t.group.next(), new net.JsonLinesDecoder(), {
      channelRead: (ctx, value) => ctx.fireUserEventTriggered(value),
    }, { [method]: (_ctx: unknown, event: unknown) => pending.push(event) && gate.promise });
    socket.receive((method === "exceptionCaught" ? "x\n" : "1\n").repeat(1500));
    assertEquals([pending.length, socket.isReading], [1024, false]);
    gate.resolve();
    await turns();
    assertEquals([pending.length, socket.isReading], [1500, true]);
  }
});

test("a pool keeps a channel that is only paused, as it is just after a TLS handshake", async (t) => {
  await using pool = new net.ChannelPool(t.client().remoteAddress(await t.listen({})));
  const lease = await pool.acquire();
  await lease.channel.pipeline.get(net.SslHandler)!.handshakeFuture;
  lease.release();
  assertEquals(pool.idleCount, 1);
}, { ...DENO, tls: true });
