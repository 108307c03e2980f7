// When a channel reads, how much, and what it does when reading or writing fails.
import { assert, assertEquals, assertInstanceOf, assertMatch } from "@std/assert";
import { spy } from "@std/testing/mock";
import * as net from "@sluice/net";
import { utf8 } from "../../support/bytes.ts";
import { Probe } from "../../support/probe.ts";
import { type Options, test, turns } from "../../support/scope.ts";
import { lines, Puppet } from "../../support/scripted.ts";

const { ChannelOption: O } = net;
const readsOf = (size: number): Options[0] => [O.RCVBUF_ALLOCATOR, new net.FixedRecvByteBufAllocator(size)];

/** A channel on a virtual clock, with a probe last. */
async function open(kind: net.TransportKind, options: Options = [], ...handlers: net.HandlerOrInitializer[]) {
  const clock = new net.EmbeddedChannel();
  const probe = new Probe();
  const socket = new Puppet();
  const channel = new net.Channel({ name: "Puppet", kind, supports: () => false }, { socket });
  channel.config.setOptions(options);
  channel.pipeline.addLast(...handlers, probe);
  await clock.eventLoop.register(channel);
  return { clock, probe, socket, channel };
}

function failAWrite({ channel, socket }: { channel: net.Channel; socket: Puppet }) {
  channel.writeAndFlush(utf8("x"));
  socket.failWrite();
}

test("a batch ends after MAX_MESSAGES_PER_READ reads, or one that leaves room in its buffer", async () => {
  const { probe, socket } = await open("stream", [readsOf(64), [O.MAX_MESSAGES_PER_READ, 3]]);
  const full = "x".repeat(64);
  socket.receive(full, full, full, full, "short", "short");
  await probe.received(4 * 64 + 10);
  assertEquals(probe.events.slice(3).join(" ").replaceAll("readComplete", "|"), "read read read | read read | read |");
});

test("a receive allocator gets one handle, which hears of each read, and a bad guess fails the channel", async () => {
  const guesses = [64, 64, 0];
  const recorded: number[] = [];
  const newHandle = spy(() => ({ guess: () => guesses.shift()!, record: (bytes: number) => recorded.push(bytes) }));
  const { probe, socket, channel } = await open("stream", [[O.RCVBUF_ALLOCATOR, { newHandle }]]);
  socket.receive("a", "bc", "def");
  assertInstanceOf((await probe.failed()).cause, RangeError);
  assertEquals([recorded, newHandle.calls.length, channel.isOpen], [[1, 2], 1, false]);
});

test("a read() outlasts other options but not a change of AUTO_READ, which asks the handlers once", async () => {
  const read = spy((ctx: net.ChannelHandlerContext) => ctx.channel.config.autoRead || ctx.read());
  const { socket, channel } = await open("stream", [[O.AUTO_READ, false]], { read });
  channel.read();
  channel.config.allowHalfClosure = true;
  assertEquals([socket.isReading, read.calls.length], [true, 1]);
  channel.config.autoRead = true;
  channel.config.allowHalfClosure = false;
  channel.config.autoRead = false;
  assertEquals([socket.isReading, read.calls.length], [false, 2]);
});

test("a socket is not read after its end, while deregistered, or once a shutdown has begun", async () => {
  const busy = { channelRead: () => new Promise(() => {}) };
  const stops: ((it: Awaited<ReturnType<typeof open>>) => unknown)[] = [
    ({ socket }) => socket.receive(null),
    ({ channel }) => channel.deregister(),
    ({ clock }) => clock.eventLoop.shutdownGracefully(),
  ];
  for (const stop of stops) {
    const it = await open("stream", [[O.ALLOW_HALF_CLOSURE, true]], busy);
    it.socket.receive("request");
    assert(it.socket.isReading);
    stop(it);
    it.clock.runPendingTasks();
    assertEquals([it.socket.isReading, it.channel.isOpen], [false, true]);
  }
});

test("a closing channel reads and drops its input, and the peer's end repeats a close that is held", async (t) => {
  for (const allowsHalfClosure of [false, true]) {
    const close = spy(() => {});
    const options: Options = [[O.AUTO_READ, false], [O.ALLOCATOR, t.alloc], [O.ALLOW_HALF_CLOSURE, allowsHalfClosure]];
    const { probe, socket, channel } = await open("stream", options, { close });
    channel.close();
    assert(socket.isReading);
    socket.receive("late", null);
    await turns(1);
    assertEquals([probe.events.slice(3), close.calls.length], [[], allowsHalfClosure ? 1 : 2]);
  }
});

test("a socket that cannot start or stop reading fails its channel", async () => {
  for (const atEnd of [false, true]) {
    const { probe, socket, channel } = await open("stream", [[O.ALLOW_HALF_CLOSURE, true]]);
    socket.setReading = () => assert(false, "refused");
    if (atEnd) socket.receive(null);
    else channel.config.autoRead = false;
    assertInstanceOf(await probe.failed(), net.SocketError);
    assert(socket.isClosed);
  }
});

test("a listener or a datagram socket that fails tries again every 100 ms, and reports it every 10 s", async () => {
  for (const [kind, message] of [["listener", /^Cannot accept/], ["datagram", /^Cannot receive/]] as const) {
    const { clock, probe, socket, channel } = await open(kind);
    const reports: number[] = [];
    clock.advanceTimeBy(500);
    for (let time = 0; time <= 20_000; time += 100) {
      assert(socket.isReading);
      socket.receive(new Error("Too many open files"));
      if (probe.errors.length > reports.length) reports.push(time);
      clock.advanceTimeBy(99);
      assert(!socket.isReading);
      clock.advanceTimeBy(1);
    }
    assertEquals([reports, channel.isOpen], [[0, 10_000, 20_000], true]);
    assertInstanceOf(probe.errors[0], net.SocketError);
    assertMatch(probe.errors[0].message, message);
  }
});

test("after a failed write, a peer is heard until it is silent for 50 ms, and for about 5 s at most", async () => {
  for (const [talksFor, closesAt] of [[0, 50], [200, 250], [Infinity, 5050]]) {
    const it = await open("stream");
    failAWrite(it);
    let time = 0;
    for (; !it.socket.isClosed && time < 10_000; time += 10) {
      if (time < talksFor) it.socket.receive("x");
      it.clock.advanceTimeBy(10);
    }
    assertEquals([time, it.probe.length], [closesAt, Math.min(talksFor, closesAt) / 10]);
  }
});

test("after a failed write, no more input is taken than fills 32 MiB of buffers", async (t) => {
  const it = await open("stream", [readsOf(1 << 20), [O.ALLOCATOR, t.alloc]]);
  failAWrite(it);
  it.socket.receive(..."x".repeat(100));
  await it.probe.saw("removed");
  assertEquals([it.probe.length, it.probe.errors], [33, [it.channel.closeCause]]);
});

test("a channel that closes leaves no timer behind, whatever it was waiting for", async () => {
  const loop = new net.EventLoopGroup().next(); // It is never shut down, so the sanitizers see its timers.
  for (const state of ["draining", "lingering", "failing"]) {
    const { socket, channel } = await Puppet.open(loop, new Probe());
    channel.writeAndFlush(utf8("x"));
    if (state === "failing") socket.failWrite();
    else channel.close();
    if (state === "lingering") socket.take();
    await channel.abort();
  }
});

test("datagrams count as bytes read", async (t) => {
  const socket = new Puppet();
  const packets = [new net.DatagramPacket(net.Unpooled.copiedBuffer("hello"))];
  await t.group.next().register(new net.Channel({ name: "UDP", kind: "datagram", supports: () => false }, { socket }));
  Object.assign(socket, { read: () => packets.pop() }).receive("ready");
  assertEquals(t.group.metrics.bytesRead, 5);
});

test("a close() from exceptionCaught drops the input, unless that error has closed the channel", async () => {
  for (const autoClose of [true, false]) {
    const reader = new net.MessageReader();
    const closing: net.ChannelHandler = { exceptionCaught: (ctx) => ctx.close() };
    const it = await open("stream", [[O.AUTO_CLOSE, autoClose]], ...lines(), closing, reader);
    it.socket.receive("a\n");
    failAWrite(it);
    it.channel.pipeline.fireExceptionCaught(autoClose ? new Error("unrelated") : it.channel.closeCause);
    assertEquals(reader.pendingCount, 0);
  }
});
