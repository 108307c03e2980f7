import { assert, assertEquals, assertInstanceOf, assertMatch, assertRejects, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { payload, utf8 } from "../support/bytes.ts";
import { Probe } from "../support/probe.ts";
import { echo, test, testEachTransport } from "../support/scope.ts";

test("LoggingHandler logs every event, dumps bytes and escapes control characters", async (t) => {
  const logging = new net.LoggingHandler("info", { maxDumpBytes: 4 });
  const server = await t.server(echo).handler(logging).bind("127.0.0.1", 0), probe = new Probe();
  const client = await t.client((channel) => channel.pipeline.addLast(logging, probe)).connect(server.localAddress);
  await client.writeAndFlush(utf8("hi\x1b[2J"));
  await probe.received(6);
  client.pipeline.fireChannelRead("a\nb\x1b\u202e").fireUserEventTriggered({ x: "\x9b" }).fireExceptionCaught(
    new Error("c\r"),
  );
  client.pipeline.fireChannelWritabilityChanged().fireChannelRead(
    new net.DatagramPacket(utf8("u"), server.localAddress),
  );
  await client.shutdownOutput();
  await probe.saw("removed");
  await server.deregister();
  await server.close();
  await t.group.shutdownGracefully();
  const log = t.takeLogs();
  assertEquals(
    new Set(log.match(/(?<=\] )[A-Z ]+/g)),
    new Set([
      "REGISTERED",
      "BIND",
      "ACTIVE",
      "READ REQUEST",
      "CONNECT",
      "READ",
      "READ COMPLETE",
      "WRITE",
      "FLUSH",
      "USER EVENT",
      "EXCEPTION",
      "WRITABILITY CHANGED",
      "SHUTDOWN OUTPUT",
      "CLOSE",
      "INACTIVE",
      "UNREGISTERED",
      "DEREGISTER",
    ]),
  );
  assertMatch(log, /WRITE: 6 bytes\n00000000 {2}68 69 1b 5b +\|hi\.\[\|\n… 2 more/);
  assert(
    log.includes("READ: a\\nb\\u001b\\u202e") && log.includes("EXCEPTION: Error: c\\r") && !/[^\P{Cc}\n]/u.test(log),
  );
  assertThrows(() => new net.LoggingHandler("INFO" as never), RangeError, "expected debug");
});

test("IdleStateHandler fires each state at its time, and marks the first", () => {
  const events: string[] = [];
  const channel = new net.EmbeddedChannel(
    new net.IdleStateHandler({ readerIdleMillis: 100, writerIdleMillis: 150, allIdleMillis: 120 }),
    {
      userEventTriggered: (ctx, { state, isFirst }: net.IdleStateEvent) =>
        events.push(`${ctx.eventLoop.now()} ${state}${isFirst ? " first" : ""}`),
    },
  );
  channel.advanceTimeBy(50);
  channel.writeInbound(1);
  channel.advanceTimeBy(10);
  channel.writeOutbound(1);
  channel.advanceTimeBy(200);
  channel.writeInbound(1);
  channel.advanceTimeBy(100);
  channel.pipeline.remove(net.IdleStateHandler);
  channel.advanceTimeBy(1000);
  assertEquals(events.sort(), [
    "150 readerIdle first",
    "180 allIdle first",
    "210 writerIdle first",
    "250 readerIdle",
    "360 readerIdle first",
    "360 writerIdle",
  ]);
  assertThrows(() => new net.IdleStateHandler({ readerIdleMillis: -1 }), RangeError, "readerIdleMillis");
});

test("no timer is made for each message", () => {
  const channel = new net.EmbeddedChannel(
    new net.IdleStateHandler({ allIdleMillis: 100 }),
    new net.WriteTimeoutHandler(100),
  );
  const loop = channel.eventLoop, schedule = loop.schedule.bind(loop);
  let timers = 0;
  loop.schedule = (task, delay) => (timers++, schedule(task, delay));
  for (let i = 0; i < 1000; i++) channel.writeInbound(i) && channel.writeOutbound(i);
  assertEquals(timers, 1);
});

testEachTransport("progress on one slow write counts as activity, and its end as idleness", async (t) => {
  const big = payload(24 << 20), idle = new net.IdleStateHandler({ writerIdleMillis: 400 });
  const conn = await t.dial(
    await t.listen((channel) => {
      channel.pipeline.addLast(idle, { userEventTriggered: () => channel.abort() });
      channel.writeAndFlush(big);
    }),
  );
  let length = 0;
  for (let n, bytes = new Uint8Array(128 << 10); (n = await conn.read(bytes)); length += n) {
    await new Promise((resolve) => setTimeout(resolve, 3));
  }
  assertEquals(length, big.length);
});

test("a read timeout reports and closes", () => {
  const channel = new net.EmbeddedChannel(new net.ReadTimeoutHandler(100));
  channel.advanceTimeBy(99);
  channel.writeInbound(1);
  channel.advanceTimeBy(99);
  assertThrows(() => channel.advanceTimeBy(1), net.ReadTimeoutError, "nothing came for 100 ms");
  assert(!channel.isOpen);
});

test("a write timeout counts from each write, and aborts", async () => {
  const probe = new Probe(), channel = new net.EmbeddedChannel(new net.WriteTimeoutHandler(100), probe);
  channel.writeOutbound("done at once");
  channel.advanceTimeBy(60);
  const stuck = channel.write("never flushed");
  channel.advanceTimeBy(99);
  assert(channel.isOpen);
  channel.advanceTimeBy(1);
  assertEquals(probe.errors.length, 1);
  assertInstanceOf(probe.errors[0], net.WriteTimeoutError);
  await assertRejects(() => stuck, net.ClosedChannelError, "not done after 100 ms");
});
