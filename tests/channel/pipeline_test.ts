import { assert, assertEquals, assertMatch, assertRejects, assertStrictEquals, assertThrows } from "@std/assert";
import {
  type ByteBuf,
  type Channel,
  type ChannelHandler,
  type ChannelHandlerContext,
  ChannelInboundHandlerAdapter,
  ChannelInitializer,
  ChannelOutboundHandlerAdapter,
  ClosedChannelError,
  DenoSocketChannel,
  EmbeddedChannel,
  InetSocketAddress,
  SimpleChannelInboundHandler,
  Unpooled,
} from "@sluice/net";
import { Probe } from "../support/probe.ts";
import { test, turns } from "../support/scope.ts";

const tag = (mark: string): ChannelHandler<string, string> => ({
  channelRead: (ctx, text) => void ctx.fireChannelRead(text + mark),
  write: (ctx, text, promise) => ctx.write(text + mark, promise),
});

class Stateful {
  channelRead() {}
}

test("inbound runs head to tail and outbound back, skipping handlers without the method", () => {
  const channel = new EmbeddedChannel(), { pipeline } = channel;
  pipeline.addLast("c", tag("c")).addFirst(tag("a"), {}).addBefore("c", "b", tag("b")).addAfter(
    "c",
    tag("d"),
    tag("e"),
  );
  assertEquals(pipeline.names, ["handler#0", "handler#1", "b", "c", "handler#2", "handler#3"]);
  pipeline.replace("c", "c", tag("C"));
  pipeline.remove(pipeline.get("handler#3")!);
  channel.writeInbound("");
  channel.writeOutbound("");
  pipeline.context("c")!.writeAndFlush("");
  assertEquals([channel.readInbound(), channel.readOutbound(), channel.readOutbound()], ["abCd", "dCba", "ba"]);
  assertEquals([...pipeline].map(([name]) => name), pipeline.names);
});

test("mistakes in editing throw and change nothing", () => {
  const stateful = new Stateful(), { pipeline } = new EmbeddedChannel(stateful);
  assertStrictEquals(pipeline.get(Stateful), stateful);
  assertThrows(() => pipeline.addLast("Stateful#0", {}), Error, "already has a handler of that name");
  assertThrows(() => pipeline.remove("nope"), Error, `Cannot find "nope" in the pipeline, which has: Stateful#0`);
  assertThrows(() => new EmbeddedChannel(stateful), TypeError, "Cannot share one Stateful");
  assertThrows(() => pipeline.addLast(Stateful as never), TypeError, "pass an instance");
  assertThrows(() => pipeline.addLast([{}] as never), TypeError, "spread");
  assertThrows(() => pipeline.addLast(undefined as never), TypeError, "undefined");
  assertThrows(() => pipeline.channel.write("x", new EmbeddedChannel().newPromise()), TypeError, "newPromise");
  assertEquals(pipeline.names, ["Stateful#0"]);
});

test("a handler can change the pipeline during an event", () => {
  const channel = new EmbeddedChannel({
    channelRead(ctx, message) {
      ctx.pipeline.replace(ctx.name, tag("!"));
      assert(ctx.isRemoved);
      ctx.fireChannelRead(message);
    },
  });
  channel.writeInbound("a", "b");
  assertEquals([channel.readInbound(), channel.readInbound()], ["a!", "b!"]);
});

test("handlerAdded waits for registration, and an initializer removes itself", async (t) => {
  const channel = new DenoSocketChannel(), probe = new Probe(), registered = channel.newPromise();
  channel.pipeline.addLast(
    new class extends ChannelInitializer {
      initChannel = ({ pipeline }: Channel) => pipeline.addLast("probe", probe);
    }(),
  );
  assertThrows(() => channel.eventLoop, Error, "never registered");
  await assertRejects(() => channel.connect(new InetSocketAddress("127.0.0.1", 1)), Error, "not registered");
  channel.unsafe.register(t.group.next(), registered);
  await registered.addListener(() => probe.events.push("future"));
  assertEquals([channel.pipeline.names, probe.events], [["probe"], ["added", "future", "registered"]]);
});

test("the tail releases messages and logs errors", async (t) => {
  const channel = await t.client().register(), buf = Unpooled.copiedBuffer("x");
  channel.pipeline.fireChannelRead(buf).fireExceptionCaught(new Error("unheard"));
  assertEquals([buf.refCnt, channel.isOpen], [0, true]);
  assertMatch(t.takeLogs(), /No handler took an error on \[\w+-\w+\] Error: unheard/);
});

test("a throw or a rejection in any inbound method goes to exceptionCaught", async () => {
  for (
    const method of ["channelActive", "channelRead", "channelReadComplete", "userEventTriggered", "channelInactive"]
  ) {
    const error = new Error(method),
      fail = () => {
        throw error;
      };
    for (const failing of [fail, () => Promise.reject(error)]) {
      const seen: unknown[] = [],
        channel = new EmbeddedChannel({ [method]: failing, exceptionCaught: (_, it) => seen.push(it) });
      channel.writeInbound(1);
      channel.pipeline.fireUserEventTriggered(1);
      await channel.settle();
      await channel.close();
      await channel.settle();
      assertEquals(seen, [error]);
    }
  }
});

test("a failure in exceptionCaught, handlerAdded or an outbound method is not lost", async (t) => {
  const boom = () => {
    throw new RangeError("boom");
  };
  new EmbeddedChannel({ exceptionCaught: boom }).pipeline.fireExceptionCaught(new Error("first"));
  assertMatch(t.takeLogs(), /boom while handling Error: first/);
  const channel = new EmbeddedChannel({ write: boom, flush: boom, close: () => Promise.reject(new RangeError("no")) });
  await assertRejects(() => channel.write(1), RangeError, "boom");
  channel.flush();
  assertThrows(() => channel.runPendingTasks(), RangeError, "boom");
  await assertRejects(() => channel.close(), RangeError, "no");
  await assertRejects(() => channel.settle(), RangeError, "no");
  channel.pipeline.addLast({ handlerAdded: boom });
  assertThrows(() => channel.runPendingTasks(), RangeError, "boom");
  assertEquals([channel.isOpen, channel.pipeline.names], [false, []]);
});

test("an async channelRead holds every later inbound event, in order, even once removed", async () => {
  const gates = [Promise.withResolvers<void>(), Promise.withResolvers<void>()], probe = new Probe();
  const slow: ChannelHandler<number> = {
    async channelRead(ctx, n) {
      await gates[n].promise;
      ctx.fireChannelRead(n);
    },
  };
  const channel = new EmbeddedChannel(slow, probe);
  channel.writeInbound(0, 1, 2);
  channel.pipeline.fireUserEventTriggered(new Date());
  gates[0].resolve();
  await probe.received(1);
  channel.pipeline.remove(slow);
  channel.writeInbound(3);
  channel.finish();
  assertEquals([probe.messages, channel.pipeline.names], [[0], ["Probe#0"]]);
  gates[1].resolve();
  await channel.settle();
  assertEquals(probe.messages, [0, 1, 2, 3]);
  assertEquals(probe.events.slice(5), [
    "read",
    "readComplete",
    "Date",
    "read",
    "readComplete",
    "inactive",
    "unregistered",
    "removed",
  ]);
});

test("other async methods, and a returned ChannelFuture, hold nothing", () => {
  const seen: unknown[] = [];
  const channel = new EmbeddedChannel({
    channelActive: () => new Promise(() => {}),
    channelRead: (ctx, message) => seen.push(message) && ctx.write(message),
  });
  channel.writeInbound(1, 2);
  assertEquals([seen, channel.readOutbound()], [[1, 2], undefined]);
});

test("an async initializer holds events until it settles, and closes the channel if it fails", async () => {
  const probe = new Probe();
  const channel = new EmbeddedChannel(async ({ pipeline }) => {
    await turns(1);
    pipeline.addFirst(probe);
  });
  channel.writeInbound("early");
  await channel.settle();
  assertEquals(probe.events, ["added", "registered", "active", "read", "readComplete"]);
  const failed = new EmbeddedChannel(() => Promise.reject(new RangeError("no")));
  await assertRejects(() => failed.settle(), RangeError, "no");
  assertThrows(() => failed.writeInbound(1), ClosedChannelError);
});

test("the adapters pass everything on when an override calls super", async (t) => {
  const seen = new Set<string>();
  const spyOn = <T extends object>(handler: T) => {
    for (const name of Object.getOwnPropertyNames(Object.getPrototypeOf(handler)).slice(1)) {
      const inherited = Reflect.get(handler, name) as (...args: unknown[]) => unknown;
      Reflect.set(handler, name, (...args: unknown[]) => seen.add(name) && inherited.apply(handler, args));
    }
    return handler;
  };
  const handlers = [spyOn(new ChannelInboundHandlerAdapter()), spyOn(new ChannelOutboundHandlerAdapter())];
  const { client, server, atServer, atClient } = await t.pair({ handlers });
  server.pipeline.fireUserEventTriggered(1).fireExceptionCaught(1).fireChannelWritabilityChanged();
  await Promise.all([client, server].map((channel) => channel.writeAndFlush(Uint8Array.of(1))));
  await Promise.all([atServer.received(1), atClient.received(1)]);
  await assertRejects(() => server.bind(t.freeAddress()), Error, "already");
  await assertRejects(() => server.connect(t.freeAddress()), Error, "already");
  await server.shutdownOutput();
  await server.deregister();
  await server.disconnect();
  assertEquals(seen.size, 17); // All but disconnect, which a stream turns into close.
});

test("SimpleChannelInboundHandler releases after channelRead0, and passes on what it does not accept", async () => {
  const texts: string[] = [];
  class Reader extends SimpleChannelInboundHandler<ByteBuf> {
    override acceptInboundMessage = (message: unknown) => typeof message === "object";
    channelRead0(_ctx: ChannelHandlerContext, buf: ByteBuf) {
      return buf.readableBytes > 4 ? turns(1).then(() => texts.push(`${buf}`)) : texts.push(`${buf}`);
    }
  }
  const bufs = ["later", "now", "kept"].map((text) => Unpooled.copiedBuffer(text)),
    channel = new EmbeddedChannel(new Reader());
  channel.writeInbound(bufs[0], 7, bufs[1]);
  await channel.settle();
  new EmbeddedChannel(new Reader({ autoRelease: false })).writeInbound(bufs[2]);
  assertEquals([texts, bufs.map((buf) => buf.refCnt), channel.readInbound()], [["later", "now", "kept"], [0, 0, 1], 7]);
});

test("EmbeddedChannel keeps messages, throws failed writes and finishes", () => {
  const probe = new Probe(), channel = new EmbeddedChannel(), buf = Unpooled.copiedBuffer("x");
  assertEquals([channel.writeInbound(), channel.writeOutbound(buf), channel.isActive], [false, true, true]);
  channel.pipeline.addLast(probe);
  assertEquals([channel.finishAndReleaseAll(), buf.refCnt, channel.finish()], [true, 0, false]);
  assertEquals(probe.events, ["added", "inactive", "unregistered", "removed"]);
  assertThrows(() => channel.writeOutbound(1), ClosedChannelError);
});

test("a handler that removes itself in channelRead keeps its place until that is done", async () => {
  const sync = new EmbeddedChannel({
    channelRead(ctx, message) {
      ctx.pipeline.remove(ctx.name);
      ctx.pipeline.addLast(tag("!"));
      ctx.fireChannelRead(message);
    },
  });
  const slow = new EmbeddedChannel({
    async channelRead(ctx, message) {
      ctx.pipeline.replace(ctx.name, tag("!"));
      await turns(1);
      ctx.fireChannelRead(message).writeAndFlush("reply");
    },
  });
  for (const channel of [sync, slow]) {
    channel.writeInbound("a", "b");
    await channel.settle();
    assertEquals([channel.readInbound(), channel.readInbound()], ["a!", "b!"]);
  }
  assertEquals(slow.readOutbound(), "reply!");
});

test("an async write is flushed, and sent before a close or the end of output", async (t) => {
  const slow: ChannelHandler = {
    write: (ctx, message, promise) => turns(2).then(() => void ctx.write(message, promise)),
  };
  for (const ending of ["close", "shutdownOutput"] as const) {
    const { server, atClient } = await t.pair({ handlers: [slow] });
    await server.writeAndFlush(Unpooled.copiedBuffer("a"));
    await server.write(Unpooled.copiedBuffer("b"));
    server.write(Unpooled.copiedBuffer("c"));
    await server[ending]();
    assertEquals((await atClient.saw("inactive")).text, "abc");
  }
  const stuck = new EmbeddedChannel({ write: () => new Promise(() => {}) }), closed = stuck.write(1).channel.close();
  stuck.advanceTimeBy(30_000);
  assert(closed.isSuccess);
});

test("a write that fails inside exceptionCaught does not start a loop", async (t) => {
  let calls = 0;
  const { server } = await t.pair({ handlers: [{ exceptionCaught: (ctx) => ctx.writeAndFlush(`error ${++calls}`) }] });
  server.pipeline.fireExceptionCaught(new Error());
  await turns();
  assertEquals(calls, 2);
  assertMatch(t.takeLogs(), /Cannot write a string/);
});

test("a late failure of an initializer reaches the handlers that it added", async () => {
  const probe = new Probe(), error = new Error();
  await new EmbeddedChannel(async ({ pipeline }) => {
    await turns(1);
    pipeline.addLast(probe);
    throw error;
  }).settle();
  assertEquals(probe.errors, [error]);
});

test("a throw on a message that had waited is reported before the next message", async () => {
  const probe = new Probe();
  const channel = new EmbeddedChannel({
    channelRead: (ctx, text: string) => text === "slow" ? turns(1) : ctx.fireChannelRead(JSON.parse(text)),
  }, probe);
  channel.writeInbound("slow", "?", "1");
  await channel.settle();
  assertEquals(probe.events.slice(3), ["error", "read", "readComplete"]);
});
