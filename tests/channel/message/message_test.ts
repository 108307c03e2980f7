// Datagrams, file regions and counted messages, and the checks of what a caller passes.
import { getEventListeners } from "node:events";
import { pathToFileURL } from "node:url";
import { assert, assertEquals, assertInstanceOf, assertRejects, assertStrictEquals, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { assertSameBytes, payload, utf8 } from "../../support/bytes.ts";
import { onWindows, type Scope, test } from "../../support/scope.ts";
import { Puppet } from "../../support/scripted.ts";

const { DatagramPacket, EmbeddedChannel, FileRegion, Unpooled } = net;
const MIB = 1 << 20;

function fileOf(t: Scope, bytes: Uint8Array): string {
  const path = t.tempPath();
  Deno.writeFileSync(path, bytes);
  return path;
}

test("a datagram shares the count of its content", (t) => {
  using packet = new DatagramPacket(t.alloc.buffer());
  assertStrictEquals(net.retain(packet), packet);
  assertEquals([packet.refCnt, packet.content.refCnt], [2, 2]);
  packet.retain()[Symbol.dispose]();
  assertEquals([packet.release(), net.release(packet), packet.refCnt], [false, true, 0]);
});

test("a datagram takes only Internet addresses, and shows them from sender to recipient", () => {
  const [to, from] = [1, 2].map((port) => new net.InetSocketAddress("127.0.0.1", port));
  const unix = new net.DomainSocketAddress("/a");
  assertEquals(`${new DatagramPacket(utf8("ab"), to, from)}`, "DatagramPacket(127.0.0.1:2 -> 127.0.0.1:1, 2 bytes)");
  assertEquals(`${new DatagramPacket(utf8("ab"))}`, "DatagramPacket(here -> peer, 2 bytes)");
  assertThrows(() => new DatagramPacket(utf8(""), unix), TypeError, "with a DomainSocketAddress");
  assertThrows(() => new DatagramPacket(utf8(""), to, unix), TypeError, "with a DomainSocketAddress");
});

test("a file region has the real path, and by default the rest of the file", async (t) => {
  const path = fileOf(t, payload(10)), link = onWindows ? path : t.tempPath();
  if (!onWindows) Deno.symlinkSync(path, link); // There it takes a privilege.
  for (const [options, position, count] of [[{}, 0, 10], [{ position: 4 }, 4, 6], [{ position: 10 }, 10, 0]] as const) {
    assertEquals({ ...await FileRegion.of(link, options) }, { path, position, count });
  }
  for (const position of [-1, 0.5, 11]) {
    await assertRejects(() => FileRegion.of(path, { position, count: 0 }), RangeError, "the position");
  }
  await assertRejects(() => FileRegion.of(path, { count: -1 }), RangeError, "count");
  await assertRejects(() => FileRegion.of(path, { offset: 1 } as never), TypeError, "offset");
});

test("a file region is read only as the peer takes it, up to its end, and can be written again", async (t) => {
  const bytes = payload(100_000);
  const region = await FileRegion.of(fileOf(t, bytes), { position: 7, count: 70_000 });
  const { socket, channel } = await Puppet.open(t.group.next());
  channel.config.allocator = t.alloc;
  for (let round = 0; round < 2; round++) {
    const write = channel.writeAndFlush(region);
    assertEquals(t.alloc.metrics.activeBytes, 65536);
    socket.take();
    socket.take();
    await write;
    assertSameBytes(Uint8Array.from(socket.sent.splice(0)), bytes.subarray(7, 70_007));
  }
  await channel.abort();
});

test("a file region that is given up half way closes its file", async (t) => {
  const { channel } = await Puppet.open(t.group.next());
  const write = channel.writeAndFlush(await FileRegion.of(fileOf(t, payload(100_000))));
  channel.abort();
  await assertRejects(() => write, net.ClosedChannelError);
});

test("a waiting write is copied if it would keep far more memory alive than it sends", async (t) => {
  const large = (length: number) => t.alloc.buffer(MIB).writeZero(length);
  const broadcast = (buf: net.ByteBuf) => {
    const member = new EmbeddedChannel();
    new net.ChannelGroup().add(member).writeAndFlush(buf);
    return member.readOutbound<net.ByteBuf>()!;
  };
  const deep = (buf: net.ByteBuf) => {
    for (let i = 0; i < 70; i++) buf = Unpooled.compositeBuffer().addComponents(buf);
    return buf;
  };
  const cases: [() => net.ByteBuf, boolean][] = [
    [() => Unpooled.wrappedBuffer(new Uint8Array(MIB).subarray(0, 1)), true],
    [() => Unpooled.wrappedBuffer(new Uint8Array(MIB)), false],
    [() => broadcast(large(1)), true],
    [() => broadcast(large(MIB)), false],
    [() => broadcast(large(MIB)).setByte(0, 1), true],
    [() => deep(large(1)), true],
    [() => Unpooled.wrappedBuffer(...Array(100).fill(utf8("-")), deep(large(1))), true],
  ];
  for (const [make, isCopied] of cases) {
    const { channel } = await Puppet.open(t.group.next());
    const buf = make();
    channel.write(utf8("first"));
    channel.write(buf);
    assertEquals(buf.refCnt, isCopied ? 0 : 1, `${make}`);
    await channel.abort();
  }
});

test("an object is reference counted only if it has both a count and a release method", () => {
  const lock = { release: () => assert(false), retain: () => assert(false) };
  for (const message of [lock, null, undefined]) {
    assertEquals([net.release(message), net.retain(message)], [false, message]);
  }
});

test("a write that fails after its sender has released the buffer still fails with its own cause", async (t) => {
  const { channel } = await Puppet.open(t.group.next());
  const [first, second] = [t.alloc.buffer().writeByte(1), t.alloc.buffer().writeByte(2)];
  const writes = [channel.write(first), channel.write(second)];
  first.release();
  channel.abort();
  for (const write of writes) await assertRejects(() => write, net.ClosedChannelError);
});

test("only an Error that says it is fatal closes the channel when no handler takes it", () => {
  for (const [error, isOpen] of [[new Error(), false], [{}, true]] as const) {
    const channel = new EmbeddedChannel();
    channel.pipeline.fireExceptionCaught(Object.assign(error, { isFatal: true }));
    assertEquals(channel.isOpen, isOpen);
  }
});

test("a wait whose signal has already aborted fails with its reason", async () => {
  const signal = AbortSignal.abort(new RangeError());
  await assertRejects(() => new EmbeddedChannel().whenWritable({ signal }), RangeError);
});

test("a wait that has ended leaves no listener on its signal", async () => {
  const { signal } = new AbortController();
  await new EmbeddedChannel().whenWritable({ signal });
  assertEquals(getEventListeners(signal, "abort"), []);
});

test("a setting of the wrong type is a TypeError, and a number out of range a RangeError", () => {
  const integer = (readAhead: unknown) => new net.MessageReader({ readAhead } as never);
  const millis = (value: unknown) => new net.WriteTimeoutHandler(value as never);
  for (const make of [integer, millis]) {
    for (const value of ["1", true, 1n]) assertThrows(() => make(value), TypeError, "Cannot set");
    for (const value of [-1, NaN]) assertThrows(() => make(value), RangeError, "Cannot set");
  }
  assertThrows(() => new net.MessageReader(null as never), TypeError, "expected an object with { readAhead }");
});

test("a message that is not bytes fails with the name of its type", async (t) => {
  const { channel } = await Puppet.open(t.group.next());
  const cases: [unknown, string][] = [
    [null, "null"],
    [undefined, "undefined"],
    [1, "a number"],
    [[], "an Array"],
    [Object.create(null), "an Object"],
    [Object.create(Object.create(null)), "an Object"],
    [new class extends Map {}(), "a Map"],
  ];
  for (const [message, name] of cases) {
    const { cause } = channel.write(message).addListener(() => {});
    assertInstanceOf(cause, TypeError);
    assertEquals(cause.message.split(":")[0], `Cannot write ${name}`);
  }
  await channel.abort();
});

test("a file region takes the URL of a file whose name needs escapes", async (t) => {
  const path = t.tempPath("ä file #1.txt");
  Deno.writeTextFileSync(path, "abc");
  const region = await FileRegion.of(pathToFileURL(path));
  assertEquals([region.path, region.count], [Deno.realPathSync(path), 3]);
});
