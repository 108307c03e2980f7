// What LoggingHandler writes, and where.
import { assertEquals, assertMatch, assertStrictEquals, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { utf8 } from "../support/bytes.ts";
import { test } from "../support/scope.ts";
import { Puppet } from "../support/scripted.ts";

const { EmbeddedChannel, LoggingHandler } = net;

test("LoggingHandler describes each kind of message, and passes it on as it is", async (t) => {
  const channel = new EmbeddedChannel(new LoggingHandler());
  const address = new net.InetSocketAddress("127.0.0.1", 7);
  const region = await net.FileRegion.of(new URL(import.meta.url));
  const released = t.alloc.buffer().writeString("gone");
  const dump = net.hexDump(utf8("hi"));
  released.release();
  const cases: [unknown, string][] = [
    ["a\tb\u2028\u2029", "a\\tb\\u2028\\u2029"],
    [{ list: [1, 2], text: "x".repeat(90) }, `{ list: [ 1, 2 ], text: "${"x".repeat(90)}" }`],
    [undefined, "undefined"],
    [new RangeError("no stack"), "RangeError: no stack"],
    [address, "127.0.0.1:7"],
    [channel, `[${channel.id} embedded <-> embedded]`],
    [region, `${region}`],
    [new Uint8Array(), "0 bytes"],
    [utf8("hi"), `2 bytes\n${dump}`],
    [net.Unpooled.copiedBuffer("ohi").skipBytes(1), `2 bytes\n${dump}`],
    [released, `${released.readableBytes} bytes (released)`],
    [new net.DatagramPacket(utf8("hi"), address), `DatagramPacket(here -> 127.0.0.1:7, 2 bytes)\n${dump}`],
  ];
  t.takeLogs();
  for (const [message, expected] of cases) {
    channel.pipeline.fireChannelRead(message);
    assertEquals(t.takeLogs(), `${channel} READ: ${expected}`);
    assertStrictEquals(channel.readInbound(), message);
  }
});

test("LoggingHandler dumps 65,536 bytes of a message, or as many as it is told", (t) => {
  const cases = [[{}, /\|\n… 1 more$/], [{ maxDumpBytes: 0 }, /READ: 65537 bytes$/]] as const;
  for (const [options, expected] of cases) {
    new EmbeddedChannel(new LoggingHandler("info", options)).pipeline.fireChannelRead(new Uint8Array(65_537));
    assertMatch(t.takeLogs(), expected);
  }
  assertThrows(() => new LoggingHandler("info", { maxDumpBytes: -1 }), RangeError);
  assertThrows(() => new LoggingHandler("info", { maxBytes: 1 } as never), TypeError);
});

test("LoggingHandler logs at its level, which is debug by default", () => {
  const levels: string[] = [];
  const note = (level: string) => () => levels.push(level);
  const channel = new EmbeddedChannel();
  const logger = { debug: note("debug"), info: note("info"), warn: note("warn"), error: note("error") };
  const previous = net.setLogger(logger);
  for (const level of [undefined, "info", "warn", "error"] as const) {
    channel.pipeline.addFirst(new LoggingHandler(level));
  }
  channel.flush();
  assertStrictEquals(net.setLogger(previous), logger);
  assertEquals(levels, ["debug", "info", "warn", "error"]);
});

test("LoggingHandler passes a connect and a disconnect on with their addresses and promises", async (t) => {
  const [remote, local] = [1, 2].map((port) => new net.InetSocketAddress("127.0.0.1", port));
  const channel = new net.Channel({ name: "Puppet", kind: "datagram", supports: () => false }, {
    socket: new Puppet(),
  });
  const seen: unknown[] = [];
  await t.group.next().register(channel);
  channel.pipeline.addLast({
    connect: (_ctx, to, from, promise) => seen.push(to, from, promise.trySuccess()),
    disconnect: (_ctx, promise) => seen.push(promise.trySuccess()),
  }, new LoggingHandler());
  await channel.connect(remote, local);
  await channel.disconnect();
  channel.pipeline.remove(LoggingHandler);
  assertEquals(seen, [remote, local, true, true]);
  assertEquals(t.logs.splice(0), [`${channel} CONNECT: 127.0.0.1:1`, `${channel} DISCONNECT`]);
});
