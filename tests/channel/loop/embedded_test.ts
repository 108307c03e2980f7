// EmbeddedChannel and its clock, and the small parts of a channel that need no socket.
import { assert, assertEquals, assertMatch, assertRejects, assertStrictEquals, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { utf8 } from "../../support/bytes.ts";
import { Random } from "../../support/random.ts";
import { test } from "../../support/scope.ts";
import { inbound, lines, outbound } from "../../support/scripted.ts";

const { EmbeddedChannel, ChannelGroup } = net;

test("virtual timers run by their times, and then in the order that they were made, however many are cancelled", () => {
  const random = new Random(7);
  const channel = new EmbeddedChannel();
  const runs: number[][] = [];
  const kept: number[][] = [];
  for (let i = 0; i < 1000; i++) {
    const delay = random.below(50);
    const timer = channel.eventLoop.schedule(() => runs.push([channel.eventLoop.now(), i]), delay);
    if (i % 5 === 0) kept.push([delay, i]);
    else timer.cancel();
  }
  channel.advanceTimeBy(49);
  assertEquals(runs, kept.sort(([a], [b]) => a - b));
});

test("the virtual clock never goes back, even if a timer advances it", () => {
  const channel = new EmbeddedChannel();
  channel.eventLoop.schedule(() => channel.advanceTimeBy(100), 5);
  channel.advanceTimeBy(10);
  assertThrows(() => channel.advanceTimeBy(-1), RangeError);
  assertEquals(channel.eventLoop.now(), 105);
});

test("the first error that no handler took is thrown, and each other one is logged once", (t) => {
  const channel = new EmbeddedChannel();
  const [first, second] = [new RangeError("first"), new TypeError("second")];
  for (const error of [first, second, first, second]) channel.pipeline.fireExceptionCaught(error);
  assertThrows(() => channel.runPendingTasks(), RangeError);
  channel.runPendingTasks();
  assertMatch(t.takeLogs(), /^No handler took a further error.* TypeError: second$/);
});

test("writeOutbound flushes once, and a closed channel releases what it is given", (t) => {
  let flushes = 0;
  const channel = new EmbeddedChannel({ flush: (ctx) => ++flushes && ctx.flush() });
  assertEquals([channel.writeOutbound(1, 2), flushes, channel.finishAndReleaseAll()], [true, 1, true]);
  assertThrows(() => channel.writeInbound(t.alloc.buffer()), net.ClosedChannelError);
  assertThrows(() => channel.writeOutbound(t.alloc.buffer()), net.ClosedChannelError);
});

test("finishAndReleaseAll releases what is left in both directions, even if it throws", (t) => {
  const channel = new EmbeddedChannel({ channelInactive: () => assert(false, "inactive") });
  channel.writeInbound(t.alloc.buffer());
  channel.writeOutbound(t.alloc.buffer());
  assertThrows(() => channel.finishAndReleaseAll(), Error, "inactive");
  assertEquals(t.alloc.metrics.activeBuffers, 0);
});

test("an embedded channel goes on decoding however much waits to be written", () => {
  const channel = new EmbeddedChannel(...lines());
  channel.write(new Uint8Array(5 << 20));
  channel.writeInbound(utf8("a\n"));
  assertEquals([inbound(channel), channel.readOutbound()], [["a"], undefined]);
});

test("finish closes a channel that allows half-closure, and leaves its timers to be run", () => {
  const channel = new EmbeddedChannel();
  const timer = channel.eventLoop.schedule(() => assert(false, "timer"), 10);
  channel.config.allowHalfClosure = true;
  assertEquals([channel.finish(), channel.isOpen, timer.isCancelled], [false, false, false]);
  assertThrows(() => channel.advanceTimeBy(10), Error, "timer");
});

test("disposing of a channel sends its writes and waits for the close", async () => {
  const channel = new EmbeddedChannel();
  channel.write("last");
  assert(!channel.isInputShutdown);
  await channel[Symbol.asyncDispose]();
  assertEquals([outbound(channel), channel.closeFuture.isDone, channel.isInputShutdown], [["last"], true, true]);
});

test("a close with no error reports none, and gives its ClosedChannelError no cause", async () => {
  const channel = new EmbeddedChannel();
  await channel.closeWithError(undefined);
  channel.runPendingTasks();
  assert(!("cause" in await assertRejects(() => channel.write("late"), net.ClosedChannelError, "it is closed")));
});

test("a transport's refusal of an address is not wrapped", async (t) => {
  const bind = () => Promise.reject(new net.UnsupportedAddressTypeError("refused"));
  const channel = new net.Channel({ name: "Choosy", kind: "listener", supports: () => false, bind });
  await t.group.next().register(channel);
  await assertRejects(() => channel.bind(t.freeAddress()), net.UnsupportedAddressTypeError);
});

test("an attribute key needs a name", () => {
  for (const name of ["", 1, undefined]) assertThrows(() => net.AttributeKey.valueOf(name as string), TypeError);
});

test("a group's writes wait for its flush, which a deleted member does not get", () => {
  const [kept, deleted] = [new EmbeddedChannel(), new EmbeddedChannel()];
  const group = new ChannelGroup().add(kept).add(deleted);
  group.write("news");
  assertEquals([outbound(kept), group.delete(deleted)], [[], true]);
  group.flush();
  assertEquals([outbound(kept), outbound(deleted)], [["news"], []]);
  assertThrows(() => group.add({} as never), TypeError, "channel group");
});

test("each member gets a datagram packet of its own, unless the packet is of a subclass", (t) => {
  class Tagged extends net.DatagramPacket {}
  const [to, from] = [1, 2].map((port) => new net.InetSocketAddress("127.0.0.1", port));
  const members = [new EmbeddedChannel(), new EmbeddedChannel()];
  const group = new ChannelGroup().add(members[0]).add(members[1]);
  const tagged = new Tagged(t.alloc.buffer());
  group.writeAndFlush(new net.DatagramPacket(t.alloc.buffer().writeString("hi"), to, from));
  group.writeAndFlush(tagged);
  for (const member of members) {
    using packet = member.readOutbound<net.DatagramPacket>()!;
    using shared = member.readOutbound<Tagged>();
    assertEquals([packet.content.readString(2), packet.recipient, packet.sender], ["hi", to, from]);
    assertStrictEquals(shared, tagged);
  }
});
