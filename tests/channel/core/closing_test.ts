import { assert, assertEquals, assertInstanceOf, assertRejects, assertStrictEquals } from "@std/assert";
import * as net from "@sluice/net";
import { readAll, utf8 } from "../../support/bytes.ts";
import { Probe } from "../../support/probe.ts";
import { Child, script } from "../../support/process.ts";
import {
  clientTls,
  EPOLL,
  eventually,
  serverTls,
  test,
  testEachTransport,
  TRANSPORTS,
  turns,
} from "../../support/scope.ts";
import { inbound, lines, outbound, Puppet } from "../../support/scripted.ts";

type Ctx = net.ChannelHandlerContext;
const { EmbeddedChannel, ChannelOption: O } = net;
const reset = () => new Deno.errors.ConnectionReset("Connection reset");
const slowWriter: net.ChannelHandler = {
  write: (ctx, message, promise) => turns(1).then(() => void ctx.write(message, promise)),
};

const splitter: net.ChannelHandler<net.ByteBuf> = {
  channelRead(ctx, bytes) {
    for (const line of new TextDecoder().decode(bytes as never).trim().split("\n")) ctx.fireChannelRead(line);
  },
};

const CONSUMERS: Record<string, (handle: (channel: net.Channel, line: string) => unknown) => net.HandlerOrInitializer> =
  {
    "a handler": (handle) => ({ channelRead: (ctx, line: string) => handle(ctx.channel, line) }),
    "an async handler": (handle) => ({
      channelRead: (ctx, line: string) => turns(1).then(() => handle(ctx.channel, line)),
    }),
    "an async handler that has removed itself": (handle) => (channel) => {
      const once: net.ChannelHandler<string> = {
        async channelRead(ctx, line) {
          await turns(1);
          ctx.pipeline.replace(once, { channelRead: (_ctx, line: string) => handle(channel, line) });
          handle(channel, line);
        },
      };
      channel.pipeline.addLast(once);
    },
    "a loop": (handle) => async (channel) => {
      for await (const line of net.messages<string>(channel)) handle(channel, line);
    },
    "a stream": (handle) => async (channel) => {
      for await (const line of net.streams<string>(channel).readable) handle(channel, line);
    },
  };

for (const [name, consumer] of Object.entries(CONSUMERS)) {
  test(`nothing behind a close() or an abort() reaches ${name}`, async () => {
    for (const ending of ["close", "abort"] as const) {
      for (const front of [lines(), [splitter], [slowWriter, ...lines()]]) {
        const handled: unknown[] = [];
        const channel = new EmbeddedChannel(
          ...front,
          consumer((channel, line) => {
            channel.writeAndFlush("denied");
            channel[ending]();
            handled.push(line, channel.isOpen);
            channel.writeAndFlush("late");
          }),
        );
        await channel.settle();
        channel.writeInbound(utf8("LOGIN\nDELETE\nGET\n"));
        await channel.closeFuture;
        await turns(3);
        const isLost = ending === "abort" && front[0] === slowWriter;
        assertEquals([handled, outbound(channel)], [["LOGIN", false], isLost ? [] : ["denied"]]);
      }
    }
  });
}

test("close() releases the input that waits at a handler, in a decoder and in a reader", async (t) => {
  const bufs = (...texts: string[]) => texts.map((text) => t.alloc.buffer().writeString(text));
  const held = new EmbeddedChannel({ channelRead: (_ctx, buf) => net.release(buf) && new Promise(() => {}) });
  const decoding = new EmbeddedChannel(new net.LineBasedFrameDecoder(), new net.MessageReader({ readAhead: 1 }));
  for (const channel of [held, decoding]) channel.writeInbound(...bufs("a\nb\n", "c\n", "d"));
  assert(t.alloc.metrics.activeBuffers > 0);
  held.close();
  decoding.close();
  assertEquals([t.alloc.metrics.activeBuffers, await net.messages(decoding).receive()], [0, undefined]);
});

test("a close() after a reset drops what a reader still has", async (t) => {
  const reader = new net.MessageReader();
  const { socket, channel } = await Puppet.open(t.group.next(), ...lines(), reader, new Probe());
  socket.receive("LOGIN\nDELETE\n", null);
  await channel.closeFuture;
  assertEquals(await reader.receive(), "LOGIN");
  channel.close();
  assertEquals([reader.pendingCount, await reader.receive()], [0, undefined]);
});

test("a decoder may close the channel and go on reading its input", () => {
  class Closing extends net.ByteToMessageDecoder {
    decode(ctx: Ctx, input: net.ByteBuf, out: unknown[]) {
      ctx.close();
      out.push(input.readString(1));
    }
  }
  const channel = new EmbeddedChannel(new Closing());
  assertEquals(channel.writeInbound(utf8("abc")), false);
});

test("a handler sends a trailer at once or later, while other writes are refused", async () => {
  const trailers: ((ctx: Ctx, passOn: () => void) => unknown)[] = [
    (ctx, passOn) => (ctx.write("bye"), passOn()),
    (ctx, passOn) => (ctx.channel.write("bye"), passOn()),
    (ctx, passOn) => turns(1).then(() => (ctx.write("bye"), passOn())),
  ];
  for (const ending of ["close", "shutdownOutput"] as const) {
    for (const trailer of trailers) {
      const handler = { [ending]: (ctx: Ctx, promise: net.ChannelPromise) => trailer(ctx, () => ctx[ending](promise)) };
      const channel = new EmbeddedChannel(slowWriter, handler, {});
      channel.write("first");
      const ended = channel[ending]();
      assertEquals([channel.isOutputShutdown, channel.isWritable], [true, false]);
      assertInstanceOf(channel.write("late").cause, net.ClosedChannelError);
      assertInstanceOf(
        channel.pipeline.context(channel.pipeline.names[2])!.write("late").cause,
        net.ClosedChannelError,
      );
      await ended;
      assertEquals(outbound(channel), ["first", "bye"]);
      channel.finish();
    }
  }
});

test("a second close() sends no second trailer", async () => {
  const channel = new EmbeddedChannel(slowWriter, { close: (ctx, promise) => (ctx.write("bye"), ctx.close(promise)) });
  await Promise.all([channel.close(), channel.close()]);
  assertEquals(outbound(channel), ["bye"]);
});

test("a close waits for an async write behind its caller, and for that of a removed handler", async () => {
  const channel = new EmbeddedChannel({}, slowWriter);
  channel.write("behind");
  await channel.pipeline.context("handler#0")!.close();
  const other = new EmbeddedChannel(slowWriter);
  other.write("removed");
  other.pipeline.remove(slowWriter);
  await other.close();
  assertEquals([outbound(channel), outbound(other)], [["behind"], ["removed"]]);
});

test("an async write may await writability and its own close", async () => {
  const channel = new EmbeddedChannel({
    async write(ctx, message, promise) {
      await turns(1);
      await ctx.channel.whenWritable();
      ctx.write(message, promise);
      if (message === "quit") await ctx.close();
    },
  });
  channel.write("a");
  await channel.close();
  assertEquals(outbound(channel), ["a"]);
  const quitting = new EmbeddedChannel({
    write: async (ctx, it, promise) => void await (ctx.write(it, promise), ctx.close()),
  });
  await quitting.write("quit").channel.closeFuture;
  assertEquals(outbound(quitting), ["quit"]);
});

test("a handler can refuse a shutdownOutput(), but not a close()", async () => {
  const refuse = (_ctx: Ctx, promise: net.ChannelPromise) => promise.setFailure(new RangeError("no"));
  const channel = new EmbeddedChannel({ shutdownOutput: refuse, close: refuse });
  await assertRejects(() => channel.shutdownOutput(), RangeError);
  channel.write("still open");
  await assertRejects(() => channel.close(), RangeError);
  await channel.closeFuture;
  assertEquals(outbound(channel), ["still open"]);

  const keeping = new EmbeddedChannel({ close() {}, shutdownOutput() {} });
  const [shut, closed] = [keeping.shutdownOutput(), keeping.close()];
  keeping.advanceTimeBy(29_999);
  assert(!closed.isDone);
  keeping.advanceTimeBy(1);
  assertEquals([closed.isSuccess, shut.cause instanceof net.ClosedChannelError], [true, true]);
});

test("a new close timeout applies to a close that is under way", () => {
  const channel = new EmbeddedChannel({ close() {} });
  const closed = channel.close();
  channel.config.setOption(O.CLOSE_TIMEOUT_MILLIS, 100);
  channel.advanceTimeBy(100);
  assert(closed.isDone);
});

testEachTransport("a connect that succeeded gives channelActive and channelInactive", async (t) => {
  const address = await t.listen({ exceptionCaught() {} });
  for (const ending of ["close", "abort"] as const) {
    const probe = new Probe();
    t.client(probe).connect(address).addListener(({ channel }) => channel[ending]());
    assertEquals((await probe.saw("removed")).events.slice(2, 4), ["active", "inactive"]);
  }
});

test("what came before a failed write is delivered, at the handlers' pace, and then the error", async (t) => {
  const probe = new Probe();
  const slow: net.ChannelHandler = { channelRead: (ctx, line) => turns(1).then(() => ctx.fireChannelRead(line)) };
  const { socket, channel } = await Puppet.open(t.group.next(), ...lines(), slow, probe);
  channel.config.autoRead = false;
  channel.writeAndFlush(utf8("upload"));
  socket.receive("ERR\ntoo\n", "big\ncut", null);
  socket.failWrite();
  assert(!channel.isOpen);
  await probe.saw("removed");
  assertEquals(probe.messages, ["ERR", "too", "big"]);
  assertEquals(probe.events.filter((it) => it !== "readComplete").slice(6, 8), ["error", "inactive"]);
  assertEquals(probe.errors, [channel.closeCause]);
});

test("after a failed write, a silent socket closes by itself, and close() ends the wait", async (t) => {
  for (const isClosed of [false, true]) {
    const { socket, channel } = await Puppet.open(t.group.next(), new Probe());
    channel.writeAndFlush(utf8("x"));
    socket.failWrite();
    if (isClosed) channel.close();
    assertEquals(socket.isClosed, isClosed);
    await channel.closeFuture;
  }
});

testEachTransport("the reason for refusing an upload arrives although the upload fails", async (t) => {
  t.on = { ...t.on, server: EPOLL.server };
  const probe = new Probe();
  const address = await t.listen({
    channelRead(ctx, upload) {
      net.release(upload);
      ctx.writeAndFlush(utf8("too big")).addListener(() => ctx.channel.abort());
    },
  }, [[O.SO_LINGER, 0]]);
  const client = await t.client(probe, [[O.AUTO_READ, false]]).connect(address);
  await assertRejects(async () => {
    while (true) await client.writeAndFlush(new Uint8Array(1 << 16));
  }, net.SocketError);
  assertEquals((await probe.saw("removed")).text, "too big");
}, !TRANSPORTS.includes(EPOLL));

test("after a reset, a frame that was cut off does not pass for the last one", async (t) => {
  for (const [end, expected] of [[null, [1, 23]], [reset(), [1]]] as const) {
    const probe = new Probe();
    const { socket } = await Puppet.open(t.group.next(), new net.JsonLinesDecoder(), probe);
    socket.receive("1\n23", end);
    assertEquals((await probe.saw("removed")).messages, [...expected]);
  }
});

test("without AUTO_CLOSE, the end that follows a failed write is not taken for a whole one", async (t) => {
  const probe = new Probe();
  const { socket, channel } = await Puppet.open(t.group.next(), new net.JsonLinesDecoder(), probe);
  channel.config.autoClose = false;
  channel.writeAndFlush(utf8("x"));
  socket.failWrite();
  socket.receive("1\n23", null);
  assertEquals((await probe.saw("removed")).messages, [1]);
});

test("a reader gets all that came before a reset, however much, and then the error", async (t) => {
  const probe = new Probe();
  const reader = new net.MessageReader({ readAhead: 2 });
  const watcher = { channelInactive: () => probe.channelInactive() };
  const { socket, channel } = await Puppet.open(t.group.next(), ...lines(), watcher, reader);
  channel.writeAndFlush(utf8("x")).addListener(() => {});
  socket.receive("x\n".repeat(70_000), reset());
  socket.failWrite();
  await channel.closeFuture;
  await turns();
  assertEquals([reader.pendingCount, probe.events], [65536, []]);
  let count = 0;
  await assertRejects(async () => {
    for await (const _ of reader) count++;
  }, net.SocketError);
  assertEquals([count, probe.events], [70_000, ["inactive"]]);
});

test("a socket that lingers keeps its place among MAX_CONNECTIONS", async (t) => {
  const closed: net.Channel[] = [];
  const server = await t.server((channel) => {
    channel.writeAndFlush(utf8("bye"));
    channel.close().addListener(() => closed.push(channel));
  }).option(O.MAX_CONNECTIONS, 1).bind("127.0.0.1", 0);
  const first = await t.dial(server.localAddress);
  const second = await t.dial(server.localAddress);
  await eventually(() => closed.length > 0);
  await turns(10);
  assertEquals(t.group.metrics.bytesWritten, 3);
  first.close();
  assertEquals(await readAll(second), utf8("bye"));
});

testEachTransport("a close() during the TLS handshake sends its writes, and handles no input", async (t) => {
  const [atServer, atClient] = [new Probe(), new Probe()];
  const address = await t.listen((channel) => {
    channel.pipeline.addLast(serverTls.newHandler(), atServer);
    channel.writeAndFlush(utf8("unwanted"));
  });
  const client = await t.client((channel) => channel.pipeline.addLast(clientTls.newHandler("localhost"), atClient))
    .connect(address);
  client.write(utf8("last words"));
  client.close();
  assert(!client.isOpen);
  await Promise.all([atServer.saw("removed"), atClient.saw("removed")]);
  assertEquals([atServer.text, atClient.text], ["last words", ""]);
});

test("a shutdown starts no request that it could not answer, and leaves a reader what it has", async () => {
  const group = new net.EventLoopGroup();
  const probe = new Probe();
  const reader = new net.MessageReader({ readAhead: 2 });
  const pausing: net.ChannelHandler = { channelRead: (ctx, line) => ctx.pauseReading() && ctx.fireChannelRead(line) };
  const paused = await Puppet.open(group.next(), ...lines(), pausing, probe);
  const unread = await Puppet.open(group.next(), ...lines(), reader);
  for (const { socket } of [paused, unread]) socket.receive("a\nb\nc\n");
  await group.shutdownGracefully({ timeout: 60_000 });
  assertEquals([probe.messages, probe.events.at(-1), await Array.fromAsync(reader)], [["a"], "removed", ["a", "b"]]);
});

test("a handler may still pass on what it kept when the peer's end closes the channel", () => {
  const channel = new EmbeddedChannel({ channelInactive: (ctx) => ctx.fireChannelRead("rest").fireChannelInactive() });
  channel.shutdownInput();
  assertEquals(inbound(channel), ["rest"]);
  assertStrictEquals(channel.closeCause, undefined);
});

test("a reader that is added after the end of input ends at once", async () => {
  const channel = new EmbeddedChannel();
  channel.config.allowHalfClosure = true;
  channel.shutdownInput();
  assertEquals([await net.messages(channel).receive(), channel.isOpen], [undefined, true]);
  const failed = new EmbeddedChannel({ exceptionCaught() {} });
  await failed.abort(new RangeError());
  await assertRejects(() => net.messages(failed).receive(), RangeError);
});

test("a close() or an abort() that only answers the channel's end leaves a reader its last input", async (t) => {
  const answers: ((end: (channel: net.Channel) => unknown) => net.HandlerOrInitializer)[] = [
    (end) => ({ channelInactive: (ctx) => end(ctx.channel) }),
    (end) => ({ exceptionCaught: (ctx) => end(ctx.channel) }),
    (end) => (channel) => void channel.closeFuture.addListener(() => end(channel)),
  ];
  for (const answer of answers) {
    for (const end of [(channel: net.Channel) => channel.close(), (channel: net.Channel) => channel.abort()]) {
      const reader = new net.MessageReader();
      const { socket, channel } = await Puppet.open(t.group.next(), ...lines(), answer(end), reader);
      socket.receive("a\nb\n", reset());
      await channel.closeFuture;
      assertEquals([await reader.receive(), await reader.receive()], ["a", "b"]);
      await assertRejects(() => reader.receive(), net.SocketError);
    }
  }
});

test("a message that is on its way to a loop is not handled after close()", async () => {
  const seen: unknown[] = [];
  const gatekeeper: net.ChannelHandler = {
    channelRead: (ctx, line) => line === "BAD" ? ctx.close() : ctx.fireChannelRead(line),
  };
  const channel = new net.EmbeddedChannel(gatekeeper, async (channel) => {
    for await (const line of net.messages(channel)) seen.push(line);
  });
  await channel.settle();
  channel.writeInbound("one", "BAD");
  await channel.settle();
  assertEquals(seen, []);
});

test("input that nobody takes from a closed channel holds channelInactive up only for the close timeout", async () => {
  const clock = new net.EmbeddedChannel();
  const probe = new Probe();
  const watcher = { channelInactive: () => probe.channelInactive() };
  const full: net.ChannelHandler = { handlerAdded: (ctx) => ctx.attach({}).isFull = true };
  const { socket, channel } = await Puppet.open(clock.eventLoop, ...lines(), watcher, full);
  channel.writeAndFlush(utf8("x")).addListener(() => {});
  socket.receive("a\nb\n", reset());
  socket.failWrite();
  await channel.closeFuture;
  clock.advanceTimeBy(29_999);
  assertEquals(probe.events, []);
  clock.advanceTimeBy(1);
  assertEquals(probe.events, ["inactive"]);
});

test("a socket that lingers idly lets the process exit", async (t) => {
  const listener = t.stack.use(Deno.listen({ hostname: "127.0.0.1", port: 0 }));
  await using child = new Child(script(
    `const bootstrap = new net.Bootstrap().group(new net.EventLoopGroup()).channel(net.DenoSocketChannel).handler({});
    const channel = await bootstrap.option(net.ChannelOption.CLOSE_TIMEOUT_MILLIS, 600_000)
      .connect("127.0.0.1", ${listener.addr.port});
    channel.write(new Uint8Array(1));
    await channel.close();`,
    "--allow-net",
  ));
  using _silent = await listener.accept();
  assertEquals(await child.finish(), { code: 0, text: "" });
});

test("a flush method that writes does not spin while the reading is paused", async (t) => {
  let flushes = 0;
  const { channel } = await Puppet.open(t.group.next(), {
    flush(ctx) {
      flushes++;
      ctx.write(new Uint8Array(4));
      ctx.flush();
    },
  });
  channel.write(new Uint8Array(5 << 20));
  await turns();
  assertEquals(flushes, 1);
  channel.abort();
});

test("a server that awaits its replies and closes on an error handles all that a peer sent before it left", async (t) => {
  const handled: unknown[] = [];
  const { socket, channel } = await Puppet.open(t.group.next(), ...lines(), {
    async channelRead(ctx, line) {
      handled.push(line);
      await ctx.writeAndFlush(utf8("ok"));
    },
    exceptionCaught: (ctx) => ctx.close(),
  });
  socket.receive("a\nb\nc\nd\ne\n", reset());
  socket.failWrite();
  await channel.closeFuture;
  await turns();
  assertEquals(handled.join(""), "abcde");
});

test("a listener that flushes when its write has failed causes no second write", async (t) => {
  const probe = new Probe();
  const { socket, channel } = await Puppet.open(t.group.next(), probe);
  for (const text of ["a", "b"]) channel.writeAndFlush(utf8(text)).addListener(() => channel.flush());
  socket.write = () => {
    throw new Deno.errors.BrokenPipe("again");
  };
  socket.failWrite();
  socket.receive("413", reset());
  assertEquals((await probe.saw("removed")).text, "413");
});

test("CLOSE_ON_FAILURE leaves a failed channel its last input, and CLOSE does not", async (t) => {
  const { CLOSE, CLOSE_ON_FAILURE } = net.ChannelFutureListener;
  for (const [listener, expected] of [[CLOSE_ON_FAILURE, "refused"], [CLOSE, undefined]] as const) {
    const reader = new net.MessageReader();
    const { socket, channel } = await Puppet.open(t.group.next(), ...lines(), reader);
    channel.writeAndFlush(utf8("upload")).addListener(listener);
    socket.failWrite();
    socket.receive("refused\n", null);
    await channel.closeFuture;
    assertEquals(await reader.receive().catch(() => undefined), expected);
    assertInstanceOf(channel.closeCause, net.SocketError);
  }
});

test("an async exceptionCaught still answers its error after an await", async (t) => {
  const closed = Promise.withResolvers<unknown>();
  const reader = new net.MessageReader();
  const { socket } = await Puppet.open(t.group.next(), ...lines(), {
    async exceptionCaught(ctx) {
      await turns(1);
      closed.resolve(ctx.channel.close());
    },
  }, reader);
  socket.receive("a\n", reset());
  await closed.promise;
  assertEquals(await reader.receive(), "a");
});

test("an async exceptionCaught gives its error as the cause to its own close, and to no other", async () => {
  const error = new RangeError("boom");
  const gate = Promise.withResolvers<void>();
  const later = Promise.withResolvers<unknown>();
  const stranger = new EmbeddedChannel({ exceptionCaught() {} });
  stranger.pipeline.fireExceptionCaught(new Error("its own"));
  const [closing, closedOutside, closedLater] = [
    (ctx: Ctx) => [stranger.close(), ctx.close()],
    () => {},
    (ctx: Ctx) => setImmediate(() => later.resolve(ctx.close())),
  ].map((then) =>
    new EmbeddedChannel({
      async exceptionCaught(ctx) {
        await gate.promise;
        then(ctx);
      },
    })
  );
  for (const channel of [closing, closedOutside, closedLater]) channel.pipeline.fireExceptionCaught(error);
  closedOutside.close();
  gate.resolve();
  await turns();
  closedLater.runPendingTasks();
  await later.promise;
  const causes = [closing, stranger, closedOutside, closedLater].map((channel) => channel.closeCause);
  assertEquals(causes, [error, undefined, undefined, undefined]);
});

test("what channelInactive fires goes on after a timeout or a shutdown, but not after another close", async (t) => {
  const batcher: net.ChannelHandler = {
    channelInactive: (ctx) => ctx.fireChannelRead("batch").fireChannelInactive(),
  };
  const idle = () => new net.IdleStateHandler({ readerIdleMillis: 100 });
  const cases: [net.ChannelHandler[], string[]][] = [
    [[new net.ReadTimeoutHandler(100), { exceptionCaught() {} }], ["batch"]],
    [[idle(), { userEventTriggered: (ctx) => ctx.close().channel.pipeline.fireChannelRead("early") }], ["batch"]],
    [[idle(), { userEventTriggered() {} }], []],
  ];
  for (const [handlers, expected] of cases) {
    const channel = new EmbeddedChannel(batcher, ...handlers);
    channel.advanceTimeBy(150);
    channel.close();
    channel.runPendingTasks();
    assertEquals(inbound(channel), expected);
  }
  const probe = new Probe();
  await Puppet.open(t.group.next(), batcher, probe);
  await t.group.shutdownGracefully();
  assertEquals(probe.messages, ["batch"]);
});

test("abort can itself be a listener, and then has no cause", () => {
  const [bySignal, byFuture] = [new EmbeddedChannel(), new EmbeddedChannel()];
  const controller = new AbortController();
  controller.signal.addEventListener("abort", bySignal.abort.bind(bySignal));
  bySignal.closeFuture.addListener(byFuture.abort.bind(byFuture));
  controller.abort();
  for (const channel of [bySignal, byFuture]) {
    channel.runPendingTasks();
    assertEquals([channel.isOpen, channel.closeCause], [false, undefined]);
  }
});

test("a last batch passes decoders and async handlers, until one of them closes", async (t) => {
  for (const end of ["timeout", "shutdown"]) {
    const group = t.stack.use(new net.EventLoopGroup());
    const probe = new Probe();
    await Puppet.open(
      group.next(),
      new net.ReadTimeoutHandler(end === "timeout" ? 10 : 60_000),
      { channelInactive: (ctx) => ctx.fireChannelRead(utf8("a\nb\nBAD\nc\n")).fireChannelInactive() },
      ...lines(),
      {
        async channelRead(ctx, line) {
          await turns(1);
          if (line === "BAD") ctx.close();
          else ctx.fireChannelRead(line);
        },
      },
      probe,
    );
    if (end === "shutdown") await group.shutdownGracefully();
    await probe.saw("inactive");
    assertEquals(probe.messages, ["a", "b"]);
  }
});

test("CLOSE_ON_FAILURE leaves a reader its messages after the peer's orderly close", async (t) => {
  const reader = new net.MessageReader();
  const { socket, channel } = await Puppet.open(t.group.next(), ...lines(), reader);
  socket.receive("a\n", null);
  await channel.closeFuture;
  const ack = channel.writeAndFlush(utf8("ack")).addListener(net.ChannelFutureListener.CLOSE_ON_FAILURE);
  await assertRejects(() => ack.sync(), net.ClosedChannelError);
  assertEquals(await reader.receive(), "a");
});

test("a timeout that expires during a close does not make that close a timeout's", () => {
  const channel = new EmbeddedChannel(
    { channelInactive: (ctx) => ctx.fireChannelRead("batch").fireChannelInactive() },
    {
      handlerAdded: (ctx) => ctx.progress.watch(100, () => ctx.eventLoop.now(), () => ctx.channel.abort()),
      close() {},
    },
  );
  channel.close();
  channel.advanceTimeBy(150);
  assertEquals([channel.closeFuture.isDone, inbound(channel)], [true, []]);
});

test("abort keeps an ErrorEvent as its cause", () => {
  const event = new ErrorEvent("error", { error: new Error("boom") });
  const channel = new EmbeddedChannel();
  channel.abort(event);
  assertStrictEquals(channel.closeCause, event);
});

test("a synchronous close stops the rest of a last batch", () => {
  for (const end of ["timeout", "peer"]) {
    const channel = new EmbeddedChannel(
      new net.ReadTimeoutHandler(100),
      { channelInactive: (ctx) => ["a", "BAD", "b"].forEach((it) => ctx.fireChannelRead(it)), exceptionCaught() {} },
      { channelRead: (ctx, it) => it === "BAD" ? ctx.close() : ctx.fireChannelRead(it) },
    );
    if (end === "peer") channel.shutdownInput();
    channel.advanceTimeBy(150);
    assertEquals(inbound(channel), ["a"]);
  }
});

test("after a timeout's close, input that was under way is not taken for a last batch", async () => {
  const closer: net.ChannelHandler = { userEventTriggered: (ctx) => ctx.close() };
  const gate = Promise.withResolvers<void>();
  const busy = new EmbeddedChannel(new net.IdleStateHandler({ writerIdleMillis: 100 }), closer, {
    async channelRead(ctx) {
      await gate.promise;
      ctx.fireChannelRead("late");
    },
  });
  busy.writeInbound("request");
  busy.advanceTimeBy(150);
  gate.resolve();
  await busy.settle();
  assertEquals([busy.closeFuture.isDone, inbound(busy)], [true, []]);
});

test("what follows the answer to a goodbye is not taken for a last batch", async () => {
  let closing: net.ChannelPromise;
  const channel = new EmbeddedChannel(new net.IdleStateHandler({ readerIdleMillis: 100 }), ...lines(), {
    handlerAdded(ctx) {
      const control: net.StageControl = ctx.attach({ closeBegan: () => control.activity = "handshaking" });
    },
    close: (_ctx, promise) => void (closing = promise),
    userEventTriggered: (ctx) => ctx.channel.close(),
    async channelRead(ctx, line) {
      await turns(1);
      if (line === "ACK") ctx.close(closing);
      else ctx.fireChannelRead(line);
    },
  });
  channel.advanceTimeBy(150);
  channel.writeInbound(utf8("ACK\na\nb\nc\n"));
  await channel.settle();
  assertEquals([channel.closeFuture.isDone, inbound(channel)], [true, []]);
});
