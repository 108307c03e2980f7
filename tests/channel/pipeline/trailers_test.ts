// The way of close() and shutdownOutput() through handlers that hold writes, send trailers or shake hands.
import { assert, assertEquals, assertInstanceOf, assertRejects, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { utf8 } from "../../support/bytes.ts";
import { importFromManual } from "../../support/manual.ts";
import { Probe } from "../../support/probe.ts";
import { eventually, test, testEachTransport, turns } from "../../support/scope.ts";
import { lines, outbound, Puppet } from "../../support/scripted.ts";

type Ctx = net.ChannelHandlerContext;
const { EmbeddedChannel } = net;

/** A handler that queues every write, and empties the queue as the test says when it is flushed. */
function queueing(drain: (queue: net.PendingWriteQueue, ctx: Ctx) => unknown): net.ChannelHandler {
  let queue: net.PendingWriteQueue;
  return {
    handlerAdded: (ctx) => queue = new net.PendingWriteQueue(ctx),
    write: (_ctx, message, promise) => queue.add(message, promise),
    flush: (ctx) => queue.isEmpty ? ctx.flush() : drain(queue, ctx),
  };
}

test("a queue that a close flushes may write more than it was given", () => {
  const channel = new EmbeddedChannel(queueing((queue, ctx) => {
    ctx.write(`*${queue.size}`);
    queue.removeAndWriteAll();
  }));
  channel.write("a");
  channel.write("b");
  channel.close();
  channel.runPendingTasks();
  assertEquals([outbound(channel), channel.closeFuture.isDone], [["*2", "a", "b"], true]);
});

test("a close waits for bytes that were taken from a queue, and a failure fails them", async () => {
  for (const isAborted of [false, true]) {
    const gate = Promise.withResolvers<void>();
    const channel = new EmbeddedChannel(queueing(async (queue) => {
      const { bytes, promise } = queue.removeBytes(100);
      await gate.promise;
      queue.writeInstead(bytes, promise);
    }));
    const write = channel.writeAndFlush(utf8("body"));
    channel.close();
    await turns();
    assert(!channel.closeFuture.isDone && !write.isDone);
    if (isAborted) assertEquals([channel.abort().isDone, write.isDone], [false, true]);
    gate.resolve();
    await channel.closeFuture;
    assertEquals([outbound(channel), write.isSuccess], isAborted ? [[], false] : [["body"], true]);
  }
});

test("a handler that closes from channelRead loses none of its own async writes", async () => {
  for (const close of [(ctx: Ctx) => ctx.close(), (ctx: Ctx) => ctx.channel.close()]) {
    const channel = new EmbeddedChannel({
      write: (ctx, message, promise) => turns(1).then(() => void ctx.write(message, promise)),
      channelRead: (ctx, line) => line === "BAD" ? close(ctx).addListener(() => {}) : ctx.fireChannelRead(line),
    }, { channelRead: (ctx, line) => ctx.writeAndFlush(`re:${line}`) });
    channel.writeInbound("a", "b", "BAD");
    await channel.closeFuture;
    assertEquals(outbound(channel), ["re:a", "re:b"]);
  }
});

test("an async write may await its own close, past a handler with a close method", async () => {
  const channel = new EmbeddedChannel({ close: (ctx, promise) => ctx.close(promise) }, {
    async write(ctx, message, promise) {
      await ctx.writeAndFlush(message, promise);
      await ctx.close();
    },
  });
  channel.write("bye");
  await channel.closeFuture;
  assertEquals([outbound(channel), channel.closeCause], [["bye"], undefined]);
});

test("the trailer of a shutdownOutput() is not overtaken by a close", async () => {
  const closes = [(channel: net.EmbeddedChannel) => channel.close(), (it: net.EmbeddedChannel) => it.shutdownInput()];
  for (const close of closes) {
    const channel = new EmbeddedChannel({
      async shutdownOutput(ctx, promise) {
        await turns(1);
        ctx.write("END");
        ctx.shutdownOutput(promise);
      },
    });
    channel.write("body");
    const shutdown = channel.shutdownOutput();
    close(channel);
    await Promise.all([shutdown, channel.closeFuture]);
    assertEquals(outbound(channel), ["body", "END"]);
  }
});

test("a close method sees a channel that it can still write to, and no other code does", async () => {
  const seen: unknown[] = [];
  const channel = new EmbeddedChannel({ write: (ctx, message, promise) => ctx.write(`<${message}>`, promise) }, {
    async close(ctx, promise) {
      await turns(1);
      seen.push(channel.isOpen, channel.isActive, channel.isWritable);
      await channel.whenWritable();
      await channel.writeAndFlush("BYE");
      ctx.close(promise);
      seen.push(channel.isActive, channel.isWritable);
    },
  });
  channel.close();
  assertEquals([channel.isActive, channel.isWritable], [false, false]);
  await assertRejects(() => channel.whenWritable(), net.ClosedChannelError);
  assertInstanceOf(channel.write("late").cause, net.ClosedChannelError);
  await channel.closeFuture;
  assertEquals([seen, outbound(channel)], [[false, true, true, false, false], ["<BYE>"]]);
});

test("a handler that delays the library's own close may go on using the channel", async () => {
  let pass!: () => unknown;
  const channel = new EmbeddedChannel({ close: (ctx, promise) => pass = () => ctx.close(promise) });
  channel.shutdownInput();
  assert(channel.isOpen);
  channel.writeAndFlush("last");
  pass();
  await channel.closeFuture;
  assertEquals(outbound(channel), ["last"]);
});

test("a close method that keeps the request is asked again when the peer ends its input", async (t) => {
  let calls = 0;
  const { socket, channel } = await Puppet.open(t.group.next(), {
    close: (ctx, promise) => ++calls > 1 && ctx.close(promise),
  });
  const closed = channel.close();
  socket.receive(null);
  await closed;
  assertEquals([calls, channel.closeCause], [2, undefined]);
});

test("a closing handshake gets the input that was already there, and what comes later", () => {
  const heard: unknown[] = [];
  let control: net.StageControl;
  let pass: (() => unknown) | undefined;
  const probe = new Probe();
  const channel = new EmbeddedChannel(...lines(), {
    handlerAdded: (ctx) => control = ctx.attach({ closeBegan: () => control.activity = "handshaking" }),
    channelRead(ctx, line) {
      heard.push(line);
      if (line === "QUIT") channel.close();
      else if (line === "ACK") pass!();
      else ctx.fireChannelRead(line);
    },
    close: (ctx, promise) => pass = () => ctx.close(promise),
  }, probe);
  channel.writeInbound(utf8("QUIT\nda"));
  channel.writeInbound(utf8("ta\nACK\nmore\n"));
  assertEquals([heard.slice(0, 3), probe.messages, channel.closeFuture.isDone], [["QUIT", "data", "ACK"], [], true]);
});

test("a handshake cannot begin once the close has dropped input", () => {
  let control!: net.StageControl;
  const channel = new EmbeddedChannel({ handlerAdded: (ctx) => control = ctx.attach({}), close() {} });
  channel.close();
  assertThrows(() => control.activity = "handshaking", Error, "closeBegan");
  channel.abort();
  control.activity = "handshaking";
  assertEquals(control.activity, "idle");
});

for (const how of ["close", "shutdown"]) {
  testEachTransport(`the manual's credit handler sends all that it has queued at a ${how}`, async (t) => {
    const { Credit } = await importFromManual("buffering-handlers.md", "class Credit");
    const [atServer, atClient] = [new Probe(), new Probe()];
    const peers = t.stack.use(new net.EventLoopGroup());
    const accepted = Promise.withResolvers<net.Channel>();
    const address = await t.listen((channel) => {
      channel.pipeline.addLast(...lines(), new net.StringEncoder(), new Credit(), new net.MessageReader());
      channel.pipeline.addLast(atServer);
      accepted.resolve(channel);
    });
    const client = await new net.Bootstrap().group(peers).channel(t.on.client).handler(({ pipeline }) =>
      pipeline.addLast(...lines(), {
        channelRead: (ctx, line) => ctx.fireChannelRead(line).writeAndFlush(utf8("DIT\nnoise\nCRE")),
      }, atClient)
    ).connect(address);
    const server = await accepted.promise;
    await client.writeAndFlush(utf8(`CREDIT\n${"request\n".repeat(16)}CRE`));
    await eventually(() => net.messages(server).pendingCount === 16);
    for (let i = 0; i < 10; i++) server.write(`${i}\n`);
    await (how === "close" ? server.close() : t.group.shutdownGracefully());
    await atClient.saw("inactive");
    assertEquals([atClient.messages.join(""), server.closeCause, atServer.errors], ["0123456789", undefined, []]);
  });
}

test("closeBegan is called once and from the tail, and what it throws is reported", () => {
  const calls: string[] = [];
  const probe = new Probe();
  const stage = (name: string): net.ChannelHandler => ({
    handlerAdded: (ctx) =>
      ctx.attach({
        closeBegan() {
          calls.push(name);
          if (name === "a") throw new RangeError("boom");
        },
      }),
  });
  const closed = new EmbeddedChannel({ close() {} }, stage("a"), stage("b"), probe);
  closed.close();
  closed.close();
  closed.runPendingTasks();
  new EmbeddedChannel(stage("ended")).finish();
  new EmbeddedChannel(stage("aborted")).abort();
  assertEquals([calls, `${probe.errors}`], [["b", "a"], "RangeError: boom"]);
});

test("a shutdown that runs out of time reports the writes that it loses", async (t) => {
  const probes = [new Probe(), new Probe()];
  const stuck = await Puppet.open(t.group.next(), probes[0]);
  const idle = await Puppet.open(t.group.next(), { close() {} }, probes[1]);
  stuck.channel.write(utf8("a"));
  stuck.channel.write(utf8("b"));
  await t.group.shutdownGracefully({ timeout: 1 });
  await turns();
  assertInstanceOf(stuck.channel.closeCause, net.ClosedChannelError);
  assertEquals([probes[0].errors, probes[1].errors, idle.channel.closeCause], [
    [stuck.channel.closeCause],
    [],
    undefined,
  ]);
});

test("very many closes behind very many async writes all complete", async () => {
  const gate = Promise.withResolvers<void>();
  const channel = new EmbeddedChannel({
    write: (ctx, message, promise) => gate.promise.then(() => void ctx.write(message, promise)),
  });
  for (let i = 0; i < 30_000; i++) channel.write(i);
  const closes = Array.from({ length: 30_000 }, () => channel.close());
  gate.resolve();
  await channel.closeFuture;
  assertEquals([outbound(channel).length, closes.every(({ isSuccess }) => isSuccess)], [30_000, true]);
});

test("after a refused shutdownOutput(), a close method can still send a late trailer", async () => {
  const channel = new EmbeddedChannel({
    shutdownOutput: (_ctx, promise) => turns(1).then(() => void promise.setFailure(new RangeError("refused"))),
  }, {
    close(ctx, promise) {
      finish = () => [ctx.write("BYE"), ctx.close(promise)];
    },
  });
  let finish!: () => unknown;
  await assertRejects(() => channel.shutdownOutput().sync(), RangeError);
  channel.close();
  finish();
  assertEquals(outbound(channel), ["BYE"]);
});

test("a close timeout that loses writes is reported once, unless each was observed", () => {
  for (const isObserved of [false, true]) {
    const probe = new Probe();
    const channel = new EmbeddedChannel(queueing(() => {}), probe);
    for (const write of [channel.write("a"), channel.write("b")]) if (isObserved) write.addListener(() => {});
    channel.close();
    channel.advanceTimeBy(30_000);
    assertInstanceOf(channel.closeCause, net.ClosedChannelError);
    assertEquals(probe.errors, isObserved ? [] : [channel.closeCause]);
  }
});

test("a write that reaches an async handler during a close may still become several", async () => {
  const signer: net.ChannelHandler = {
    async write(ctx, message, promise) {
      await turns(1);
      ctx.write("head");
      ctx.write(message, promise);
    },
  };
  const delay: net.ChannelHandler = { write: (ctx, it, promise) => turns(1).then(() => void ctx.write(it, promise)) };
  const channel = new EmbeddedChannel(signer, delay);
  channel.write("body");
  await channel.close();
  assertEquals(outbound(channel), ["head", "body"]);
});

test("a close that is awaited elsewhere waits for its handler's async write", async () => {
  const channel = new EmbeddedChannel({
    write: (ctx, message, promise) => turns(2).then(() => void ctx.write(message, promise)),
    async userEventTriggered(ctx) {
      channel.write("goodbye");
      await ctx.close();
    },
  });
  channel.pipeline.fireUserEventTriggered("idle");
  await channel.closeFuture;
  assertEquals(outbound(channel), ["goodbye"]);
});

test("a close from an async write waits for it, unless it awaits that close", async () => {
  for (const awaitsClose of [false, true]) {
    const channel = new EmbeddedChannel({
      async write(ctx, message, promise) {
        if (awaitsClose) ctx.write(message, promise);
        const closed = channel.close();
        await (awaitsClose ? closed : turns(2));
        if (!awaitsClose) ctx.write(message, promise);
      },
    });
    channel.write("bye");
    await channel.closeFuture;
    assertEquals([outbound(channel), channel.closeCause], [["bye"], undefined]);
  }
});

test("a producer learns of a close, although an async write is pending", async () => {
  const gate = Promise.withResolvers<void>();
  const channel = new EmbeddedChannel({
    write: (ctx, it, promise) => gate.promise.then(() => void ctx.write(it, promise)),
  });
  channel.write(1);
  channel.close();
  await assertRejects(() => channel.whenWritable(), net.ClosedChannelError);
  gate.resolve();
  await channel.closeFuture;
});

test("a handler with a queue sees an active channel in its close method too", () => {
  const channel = new EmbeddedChannel({
    ...queueing((queue) => queue.removeAndWriteAll()),
    close(ctx, promise) {
      if (channel.isActive) channel.write("BYE");
      ctx.close(promise);
    },
  });
  channel.close();
  assertEquals(outbound(channel), ["BYE"]);
});

test("a close() behind the library's own sends no second trailer", () => {
  const goodbye: net.ChannelHandler = {
    close(ctx, promise) {
      ctx.writeAndFlush("BYE");
      ctx.close(promise);
    },
  };
  const channel = new EmbeddedChannel({ close() {} }, goodbye);
  channel.shutdownInput();
  channel.close();
  assertEquals(outbound(channel), ["BYE"]);
});

test("a close waits for the bytes that a removed handler took from its queue", () => {
  let finish!: () => unknown;
  const handler = queueing((queue) => {
    const { bytes, promise } = queue.removeBytes(9);
    finish = () => queue.writeInstead(bytes, promise);
  });
  const channel = new EmbeddedChannel(handler);
  channel.writeAndFlush(utf8("body"));
  channel.pipeline.remove(handler);
  channel.close();
  channel.runPendingTasks();
  finish();
  channel.runPendingTasks();
  assertEquals([outbound(channel), channel.closeFuture.isDone], [["body"], true]);
});

test("a stage that never finishes its input holds the last events up only for the close timeout", () => {
  const ends = [
    (it: net.EmbeddedChannel) => it.shutdownInput(),
    (it: net.EmbeddedChannel) => it.unsafe.closeForcibly(),
  ];
  for (const end of ends) {
    const probe = new Probe();
    const stuck = { inputEnded: () => new Promise(() => {}) };
    const channel = new EmbeddedChannel({ handlerAdded: (ctx) => ctx.attach(stuck) }, probe);
    end(channel);
    channel.advanceTimeBy(30_000);
    assertEquals(probe.events.slice(-3), ["inactive", "unregistered", "removed"]);
  }
});

testEachTransport("the manual's credit handler gets its credit however long its queue is", async (t) => {
  const { Credit } = await importFromManual("buffering-handlers.md", "class Credit");
  const probe = new Probe();
  const address = await t.listen((channel) => {
    channel.pipeline.addLast(...lines(), new net.StringEncoder(), new Credit());
    for (let i = 0; i < 100; i++) channel.write(`${"x".repeat(50_000)}\n`);
    channel.flush();
  });
  const client = await t.client(({ pipeline }) =>
    pipeline.addLast(...lines(), {
      channelRead: (ctx, line) => ctx.fireChannelRead(line).writeAndFlush(utf8("CREDIT\n")),
    }, probe)
  ).connect(address);
  await client.writeAndFlush(utf8("CREDIT\n"));
  await eventually(() => probe.messages.length === 100);
  assertEquals(probe.errors, []);
});

test("the manual's credit handler spends what it has at the peer's end, and then fails writes at once", async () => {
  const { Credit } = await importFromManual("buffering-handlers.md", "class Credit");
  const channel = new EmbeddedChannel(new Credit());
  channel.config.setOption(net.ChannelOption.ALLOW_HALF_CLOSURE, true);
  channel.writeInbound("CREDIT");
  channel.write("a");
  channel.shutdownInput();
  assertEquals(outbound(channel), ["a"]);
  await assertRejects(() => channel.writeAndFlush("b").sync(), Error, "No more credit");
});

test("a close method that awaits the work of inputEnded holds a later shutdown up", async (t) => {
  const [began, gate] = [Promise.withResolvers<void>(), Promise.withResolvers<void>()];
  const { socket } = await Puppet.open(t.group.next(), {
    handlerAdded: (ctx) => ctx.attach({ inputEnded: () => (began.resolve(), gate.promise) }),
    async close(ctx, promise) {
      await gate.promise;
      ctx.close(promise);
    },
  });
  socket.receive(null);
  await began.promise;
  const shutdown = t.group.shutdownGracefully();
  await turns();
  assert(!socket.isClosed);
  gate.resolve();
  await shutdown;
  assert(socket.isClosed);
});

test("close calls that await the same work send one trailer, whenever the peer ends", async () => {
  const gate = Promise.withResolvers<void>();
  let farewell: Promise<unknown> | undefined;
  const channel = new EmbeddedChannel({
    async close(ctx, promise) {
      await (farewell ??= gate.promise.then(() => ctx.writeAndFlush("BYE")));
      ctx.close(promise);
    },
  });
  channel.close();
  channel.shutdownInput();
  channel.close();
  await turns();
  gate.resolve();
  await turns();
  channel.runPendingTasks();
  assertEquals([outbound(channel), channel.closeFuture.isDone], [["BYE"], true]);
});
