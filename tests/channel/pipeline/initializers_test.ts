// What waits for an initializer, for how long, and what becomes of its failure.
import { assert, assertEquals, assertRejects } from "@std/assert";
import * as net from "@sluice/net";
import { Probe } from "../../support/probe.ts";
import { closedPort, eventually, test, turns } from "../../support/scope.ts";
import { inbound, lines, Puppet } from "../../support/scripted.ts";

const { EmbeddedChannel } = net;
const error = new RangeError("boom");

/** A channel whose initializer has read one message, and goes on running with no reader until `finish`. */
async function greeted(loop: net.EventLoop) {
  const [greeting, gate] = [Promise.withResolvers<void>(), Promise.withResolvers<void>()];
  const { socket, channel } = await Puppet.open(loop, async (channel) => {
    net.release(await net.messages(channel).receive());
    channel.pipeline.remove(net.MessageReader);
    greeting.resolve();
    await gate.promise;
  });
  socket.receive("hello");
  await greeting.promise;
  return { socket, pipeline: channel.pipeline, finish: gate.resolve };
}

test("one ChannelInitializer serves many channels, and may replace itself", () => {
  class Upper extends net.ChannelInitializer {
    initChannel({ pipeline }: net.Channel) {
      pipeline.replace(this, "upper", { channelRead: (ctx, it: string) => ctx.fireChannelRead(it.toUpperCase()) });
      pipeline.addFirst("first", {});
    }
  }
  const initializer = new Upper();
  for (const channel of [new EmbeddedChannel(initializer), new EmbeddedChannel(initializer)]) {
    channel.writeInbound("a");
    assertEquals([channel.pipeline.names, inbound(channel)], [["first", "upper"], ["A"]]);
  }
});

test("what an initializer adds comes before the handlers given after it, and gets the very next event", () => {
  const probe = new Probe();
  const { pipeline } = new EmbeddedChannel();
  pipeline.addLast(() => pipeline.addLast(probe), {}).fireChannelRead("a");
  assertEquals([pipeline.names, probe.messages], [["Probe#0", "handler#0"], ["a"]]);
});

test("the events that an initializer held fire after its call for input, not inside it", async () => {
  const probe = new Probe();
  const channel = new EmbeddedChannel(probe, async (channel) => {
    await turns(1);
    net.messages(channel).receive();
    probe.events.push("asked");
  });
  await channel.settle();
  assertEquals(probe.events, ["added", "asked", "registered", "active"]);
});

test("an initializer that awaits an operation holds the events, unless a handshake needs them", async () => {
  for (const activity of ["idle", "handshaking"] as const) {
    for (const operate of [(it: net.Channel) => it.write("x"), (it: net.Channel) => it.shutdownOutput()]) {
      const probe = new Probe();
      const holding: net.ChannelHandler = {
        handlerAdded: (ctx) => ctx.attach({}).activity = activity,
        write() {},
        shutdownOutput() {},
      };
      new EmbeddedChannel(holding, probe, async (channel) => await operate(channel));
      await turns(1);
      assertEquals(probe.events.includes("active"), activity === "handshaking");
    }
  }
});

test("a connect waits for the last of several initializers", async (t) => {
  const [first, second] = [Promise.withResolvers<void>(), Promise.withResolvers<void>()];
  const accepted = Promise.withResolvers<void>();
  const address = await t.listen(() => accepted.resolve());
  const connect = t.client(({ pipeline }) => pipeline.addLast(() => first.promise, () => second.promise)).connect(
    address,
  );
  await accepted.promise;
  await turns();
  first.resolve();
  await turns();
  assert(!connect.isDone);
  second.resolve();
  await connect;
});

test("a change of writability waits for the handler that an initializer has yet to add", async () => {
  const probe = new Probe();
  const channel = new EmbeddedChannel(({ pipeline }) => turns(1).then(() => pipeline.addLast(probe)));
  channel.write(new Uint8Array(70_000));
  await channel.settle();
  assert(probe.events.includes("writable false"));
});

test("messages that no handler takes wait, unseen and in order, for one that a running initializer adds", async (t) => {
  const probe = new Probe();
  const { pipeline, finish } = await greeted(t.group.next());
  pipeline.fireChannelRead("a").fireChannelRead("b");
  assertEquals(pipeline.names, []);
  pipeline.addLast({});
  await turns(1);
  pipeline.fireChannelRead("c").addLast(probe);
  await turns(1);
  assertEquals([probe.messages, pipeline.hasDroppedMessages], [["a", "b", "c"], false]);
  finish();
});

test("a message that no handler has taken is released when the initializer ends", async (t) => {
  const { pipeline, finish } = await greeted(t.group.next());
  const buf = t.alloc.buffer();
  pipeline.fireChannelRead(buf);
  assertEquals(buf.refCnt, 1);
  finish();
  await turns(1);
  assertEquals([buf.refCnt, pipeline.hasDroppedMessages], [0, true]);
});

test("no message waits for an initializer that has outlasted its channel", async (t) => {
  const { socket, pipeline, finish } = await greeted(t.group.next());
  const buf = t.alloc.buffer();
  socket.receive(new Deno.errors.ConnectionReset("reset"));
  await pipeline.addLast({ exceptionCaught() {} }).channel.closeFuture;
  pipeline.fireChannelRead(buf);
  assertEquals(buf.refCnt, 0);
  finish();
});

test("an initializer's failure is the channel's cause only if it is what closes the channel", async () => {
  const homeMade = new net.ClosedChannelError("not from this channel");
  const cases: [(channel: net.Channel) => Promise<unknown>, Error[], unknown][] = [
    [() => Promise.reject(homeMade), [homeMade], homeMade],
    [(channel) => Promise.all([channel.close(), Promise.reject(error)]), [error], undefined],
    [(channel) => channel.shutdownOutput().then(() => channel.write("x")), [], undefined],
  ];
  for (const [initializer, errors, cause] of cases) {
    const probe = new Probe();
    const channel = new EmbeddedChannel(
      { close: (ctx, promise) => turns(1).then(() => void ctx.close(promise)) },
      probe,
    );
    channel.pipeline.addLast(initializer);
    await channel.closeFuture;
    assertEquals([probe.errors, channel.closeCause], [errors, cause]);
  }
});

test("an initializer that rethrows what a handler has dealt with does not report it again", async () => {
  const probe = new Probe();
  const channel = new EmbeddedChannel(probe);
  channel.pipeline.fireExceptionCaught(error).addLast(() => Promise.reject(error));
  await channel.settle();
  assertEquals([probe.errors, channel.closeCause], [[error], error]);
});

test("an initializer's own failure is reported after a close has timed out", async () => {
  const gate = Promise.withResolvers<void>();
  const channel = new EmbeddedChannel({ close() {} }, () => gate.promise);
  channel.close();
  channel.advanceTimeBy(30_000);
  gate.reject(error);
  await assertRejects(() => channel.settle(), RangeError, "boom");
});

test("an initializer's own failure is reported after the connect has failed", async (t) => {
  const probe = new Probe();
  const connect = t.client(async (channel) => {
    channel.pipeline.addLast(probe);
    await channel.closeFuture;
    throw error;
  }).connect("127.0.0.1", closedPort());
  await assertRejects(() => connect, net.ConnectError);
  await probe.saw("removed");
  assertEquals(probe.errors, [error]);
});

test("a half-close that nobody took reaches what the initializer adds, once and after the messages", async (t) => {
  const edits: ((pipeline: net.ChannelPipeline, relay: net.ChannelHandler) => unknown)[] = [
    (pipeline, relay) => pipeline.addLast(relay).remove(net.MessageReader),
    (pipeline, relay) => [pipeline.remove(net.MessageReader), pipeline.addLast({}).addLast(relay)],
    (pipeline, relay) => pipeline.replace(net.MessageReader, relay),
  ];
  for (const edit of edits) {
    const seen: string[] = [];
    const witness = (name: string): net.ChannelHandler => ({
      userEventTriggered: (ctx, event) => seen.push(`${name} end`) && ctx.fireUserEventTriggered(event),
    });
    const { socket, channel } = await Puppet.open(t.group.next(), async (channel) => {
      channel.config.setOption(net.ChannelOption.ALLOW_HALF_CLOSURE, true);
      channel.pipeline.addLast(...lines(), witness("early"));
      await net.messages(channel).receive();
      await eventually(() => seen.length > 0);
      edit(channel.pipeline, { ...witness("relay"), channelRead: (_ctx, line) => seen.push(line as string) });
    });
    socket.receive("header\npayload\n", null);
    await eventually(() => seen.includes("relay end"));
    channel.pipeline.addLast(witness("too late"));
    await turns();
    assertEquals(seen, ["early end", "payload", "relay end"]);
    channel.abort();
  }
});

test("a half-close is repeated for a handler that is added before one that has had it", async (t) => {
  const [relay, last] = [new Probe(), new Probe()];
  const { socket, channel } = await Puppet.open(t.group.next(), async (channel) => {
    channel.config.setOption(net.ChannelOption.ALLOW_HALF_CLOSURE, true);
    channel.pipeline.addLast(new net.MessageReader(), {
      userEventTriggered: (ctx, event) => last.userEvents.push(event) && ctx.fireUserEventTriggered(event),
    });
    await net.messages(channel).receive();
    await eventually(() => last.userEvents.length > 0);
    channel.pipeline.replace(net.MessageReader, relay);
  });
  socket.receive(null);
  await eventually(() => relay.userEvents.length > 0);
  await turns();
  assertEquals(relay.userEvents, [net.ChannelInputShutdownEvent.INSTANCE]);
  channel.abort();
});

test("a repeated half-close that a handler takes is not repeated again", async (t) => {
  const seen: string[] = [];
  const { socket, channel } = await Puppet.open(t.group.next(), async (channel) => {
    channel.config.setOption(net.ChannelOption.ALLOW_HALF_CLOSURE, true);
    await net.messages(channel).receive();
    await eventually(() => channel.isInputShutdown);
    channel.pipeline.addLast({ userEventTriggered: () => seen.push("end") }).addLast({}).addLast({});
  });
  socket.receive(null);
  await eventually(() => seen.length > 0);
  await turns();
  assertEquals(seen, ["end"]);
  channel.abort();
});

test("an async initializer gets its input after an initializer inside it has ended", async (t) => {
  const greeting = Promise.withResolvers<unknown>();
  const address = await t.listen(async (channel) => {
    channel.pipeline.addLast(({ pipeline }) => pipeline.addLast(new net.StringDecoder()));
    greeting.resolve(await net.messages(channel).receive());
  });
  await (await t.dial(address)).write(Uint8Array.of(65));
  assertEquals(await greeting.promise, "A");
});
