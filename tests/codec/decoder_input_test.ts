// What a decoder may do to its input, and what that input costs.
import { assert, assertEquals, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { utf8 } from "../support/bytes.ts";
import { inbound, lines } from "../support/scripted.ts";

type Ctx = net.ChannelHandlerContext;
type Step = (input: net.ByteBuf, out: unknown[], ctx: Ctx) => unknown;
const { EmbeddedChannel } = net;

function decoderOf(decode: Step, decodeLast?: Step) {
  return new class extends net.ByteToMessageDecoder {
    decode(ctx: Ctx, input: net.ByteBuf, out: unknown[]) {
      decode(input, out, ctx);
    }

    override decodeLast(ctx: Ctx, input: net.ByteBuf, out: unknown[]) {
      if (decodeLast) decodeLast(input, out, ctx);
      else super.decodeLast(ctx, input, out);
    }
  }();
}

Deno.test("a decoder may compact or clear its input, which harms neither its frames nor the sender's bytes", () => {
  const pairs: Step = (input, out) => {
    if (input.readableBytes >= 2) out.push(input.readRetainedSlice(2));
    input.discardReadBytes();
  };
  const texts: Step = (input, out) => out.push(input.readString(1)) && input.discardReadBytes();
  const all: Step = (input, out) => out.push(input.retainedSlice()) && input.clear();
  const cases: [Step, string[]][] = [[pairs, ["ab", "cd", "ef", "gh"]], [texts, [..."abcdefgh"]], [all, [
    "abcde",
    "f",
    "gh",
  ]]];
  for (const [step, expected] of cases) {
    const channel = new EmbeddedChannel(decoderOf(step));
    const first = utf8("abcde");
    channel.writeInbound(first, utf8("f"), net.Unpooled.wrappedBuffer(utf8("g"), utf8("h")));
    assertEquals([inbound(channel), first], [expected, utf8("abcde")]);
  }
});

Deno.test("a frame that arrives in many pieces is copied a few times, and searched once", () => {
  const channel = new EmbeddedChannel(new net.LineBasedFrameDecoder());
  const alloc = new net.PooledByteBufAllocator();
  const { indexOf } = net.ByteBuf.prototype;
  let searched = 0;
  channel.config.allocator = alloc;
  net.ByteBuf.prototype.indexOf = function (needle, from = 0, to = undefined) {
    searched += this.writerIndex - from;
    return indexOf.call(this, needle, from, to);
  };
  try {
    for (let i = 0; i < 6000; i++) channel.writeInbound(utf8("0123456789"));
  } finally {
    net.ByteBuf.prototype.indexOf = indexOf;
  }
  assertEquals(searched, 60_000);
  assert(alloc.metrics.allocations <= 10, `${alloc.metrics.allocations} allocations`);
});

Deno.test("neither a small frame nor a leftover pins the memory of a large frame before it", () => {
  const channel = new EmbeddedChannel(new net.LengthFieldBasedFrameDecoder());
  const alloc = new net.PooledByteBufAllocator();
  const stream = net.Unpooled.buffer().writeInt(900_000).writeZero(900_000).writeInt(1).writeByte(7).writeByte(0);
  channel.config.allocator = alloc;
  while (stream.isReadable) channel.writeInbound(stream.readBytes(Math.min(stream.readableBytes, 65536)));
  net.release(channel.readInbound());
  assertEquals([channel.readInbound<net.ByteBuf>()!.getByte(4), alloc.metrics.activeBytes], [7, 256]);
});

Deno.test("a decoder that replaces itself in decodeLast hands the rest on", () => {
  const sniffer = decoderOf(
    () => {},
    (_input, _out, ctx) => ctx.pipeline.replace(ctx.name, new net.JsonLinesDecoder()),
  );
  const channel = new EmbeddedChannel(sniffer);
  channel.writeInbound(utf8("1\n2"));
  channel.finish();
  assertEquals(inbound(channel), [1, 2]);
});

Deno.test("decoders that replace each other at the end of input come to an end", () => {
  const eating = (): net.ChannelHandler =>
    decoderOf(() => {}, (input, _out, ctx) => {
      eaten += input.readableBytes && input.skipBytes(1) && 1;
      ctx.pipeline.replace(ctx.name, eating());
    });
  let eaten = 0;
  const channel = new EmbeddedChannel(eating());
  channel.writeInbound(new Uint8Array(20_000));
  channel.shutdownInput();
  assertEquals([eaten, channel.isOpen], [20_000, false]);

  const stubborn = (): net.ChannelHandler =>
    decoderOf(() => {}, (_in, _out, ctx) => ctx.pipeline.replace(ctx.name, stubborn()));
  const stuck = new EmbeddedChannel(stubborn());
  stuck.writeInbound(utf8("x"));
  assertThrows(() => stuck.finish(), net.CorruptedFrameError, "1 bytes into it");

  const ending = () => decoderOf(() => {}, (_input, out) => out.push("end"));
  const swapping = new EmbeddedChannel();
  swapping.pipeline.addLast("frames", ending()).addLast({
    channelRead: (ctx, message) => ctx.pipeline.replace("frames", "frames", ending()) && ctx.fireChannelRead(message),
  });
  swapping.finish();
  assertEquals(inbound(swapping), ["end"]);
});

Deno.test("the base decodeLast calls decode once more, also for an event that a test fires", () => {
  for (const end of ["finish", "fire"]) {
    let calls = 0;
    const channel = new EmbeddedChannel(decoderOf((input, out) => calls++ > 0 && out.push(input.readString(1))));
    channel.writeInbound(utf8("a"));
    if (end === "fire") channel.pipeline.fireChannelInactive();
    else channel.finish();
    assertEquals(inbound(channel), ["a"]);
  }
});

Deno.test("a StringDecoder follows its frame decoder's removal", () => {
  const channel = new EmbeddedChannel(...lines());
  channel.writeInbound(utf8("a\n"));
  channel.pipeline.remove(net.LineBasedFrameDecoder);
  channel.writeInbound(Uint8Array.of(0xc3), Uint8Array.of(0xa9, 0xc3));
  channel.shutdownInput();
  assertEquals(inbound(channel), ["a", "é", "\uFFFD"]);
});

Deno.test("an anonymous decoder is named by its base class", () => {
  const channel = new EmbeddedChannel(decoderOf((input) => input.readLong()));
  assertThrows(() => channel.writeInbound(utf8("x")), net.DecoderError, "Cannot decode with ByteToMessageDecoder:");
});
