// The handlers that random pipelines are made of. Each passes everything on, in its own awkward way.
import * as net from "@sluice/net";
import type { Random } from "../support/random.ts";

type Ctx = net.ChannelHandlerContext;

/** What the handlers need of their conversation. */
export interface Stagehand {
  readonly random: Random;
  /** Settles when the script says. */
  gate(): Promise<void>;
  /** Sometimes throws an error that must then turn up somewhere. */
  misbehave(): void;
  expect(holds: unknown, problem: string): void;
  pauses: number;
  /** Whether writes can have overtaken each other, as they may once an async writer has been removed. */
  mayReorder: boolean;
  /** Whether the trailer delayed a close that the library began, which leaves the channel open for more writes. */
  mayFollowTrailer: boolean;
}

export type Framing = "lines" | "lengths" | "json";
export const LONGEST_FRAME = 200;

export function frame(framing: Framing, text: string): net.ByteBuf {
  if (framing === "lengths") return net.Unpooled.buffer().writeShort(text.length).writeString(text);
  return net.Unpooled.copiedBuffer(`${framing === "json" ? JSON.stringify(text) : text}\n`);
}

/** Splits at the end of a line, and compacts its input while the frames are still in use. */
class CompactingLines extends net.LineBasedFrameDecoder {
  override decode(ctx: Ctx, input: net.ByteBuf, out: net.ByteBuf[]) {
    super.decode(ctx, input, out);
    input.discardReadBytes();
  }
}

export function newFramer(framing: Framing, random: Random): net.ChannelHandler {
  const maxFrameLength = LONGEST_FRAME;
  if (framing === "json") return new net.JsonLinesDecoder({ maxFrameLength });
  if (framing === "lengths") {
    return new net.LengthFieldBasedFrameDecoder({ maxFrameLength, lengthFieldLength: 2, initialBytesToStrip: 2 });
  }
  return new (random.chance(30) ? CompactingLines : net.LineBasedFrameDecoder)({ maxFrameLength });
}

export class Words extends net.MessageToMessageDecoder<string, string> {
  decode(_ctx: Ctx, text: string, out: string[]) {
    out.push(...text.split(" "));
  }
}

class Pauser implements net.ChannelHandler {
  #isPaused = false;

  constructor(readonly hand: Stagehand) {}

  channelRead(ctx: Ctx, message: unknown) {
    this.hand.expect(!this.#isPaused || !ctx.channel.isOpen, "a paused handler got a message");
    if (!this.#isPaused && this.hand.random.chance(40)) {
      const pause = ctx.pauseReading();
      this.#setPaused(true);
      this.hand.gate().then(() => {
        this.#setPaused(false);
        pause[Symbol.dispose]();
      });
    }
    ctx.fireChannelRead(message);
  }

  handlerRemoved() {
    this.#setPaused(false);
  }

  #setPaused(isPaused: boolean) {
    this.hand.pauses += Number(isPaused) - Number(this.#isPaused);
    this.#isPaused = isPaused;
  }
}

/** A user's own stage, which keeps each message until the next one, or the end of input. */
class OneBehind implements net.ChannelHandler {
  readonly #kept: unknown[] = [];
  #keeps = 1;
  #control!: net.StageControl;

  constructor(readonly hand: Stagehand) {}

  handlerAdded(ctx: Ctx) {
    this.#control = ctx.attach({
      passOn: () => {
        if (this.#kept.length > this.#keeps) ctx.fireChannelRead(this.#kept.shift());
        return this.#kept.length > this.#keeps;
      },
      takeInput: () => this.#kept.splice(0),
      inputEnded: () => {
        this.#keeps = 0;
        this.#control.deliver();
        return this.hand.random.chance(30) ? this.hand.gate() : undefined;
      },
    });
  }

  channelRead(_ctx: Ctx, message: unknown) {
    this.#kept.push(message);
    this.#control.deliver();
  }
}

class Limiter implements net.ChannelHandler {
  #queue!: net.PendingWriteQueue;

  constructor(readonly hand: Stagehand) {}

  handlerAdded(ctx: Ctx) {
    this.#queue = new net.PendingWriteQueue(ctx);
  }

  write(ctx: Ctx, message: unknown, promise: net.ChannelPromise) {
    this.#queue.add(message, promise);
    this.hand.expect(ctx.channel.pendingWriteBytes >= 96 * this.#queue.size, "a queued write does not count");
    this.hand.gate().then(() => this.#queue.removeAndWrite() && ctx.flush());
  }
}

class AsyncWriter implements net.ChannelHandler {
  #previous: Promise<unknown> = Promise.resolve();

  constructor(readonly hand: Stagehand) {}

  write(ctx: Ctx, message: unknown, promise: net.ChannelPromise) {
    this.#previous = Promise.all([this.#previous, this.hand.gate()]).then(() => {
      ctx.write(message, promise);
    });
    return this.#previous;
  }

  handlerRemoved(ctx: Ctx) {
    this.hand.mayReorder ||= !ctx.channel.closeFuture.isDone;
  }
}

export function newHandler(hand: Stagehand): net.ChannelHandler {
  const { random } = hand;
  const passThenFail = (ctx: Ctx, message: unknown) => {
    ctx.fireChannelRead(message);
    hand.misbehave();
  };
  return random.pick<() => net.ChannelHandler>([
    () => ({ channelRead: passThenFail }),
    () => ({ channelRead: (ctx, message) => hand.gate().then(() => passThenFail(ctx, message)) }),
    () => ({ channelReadComplete: (ctx) => ctx.fireChannelReadComplete() && hand.gate().then(() => hand.misbehave()) }),
    () => ({ close: (ctx, promise) => hand.gate().then(() => void ctx.close(promise)) }),
    () => ({ close: (ctx, promise) => hand.misbehave() ?? ctx.close(promise) }),
    () => new Pauser(hand),
    () => new OneBehind(hand),
    () => new Limiter(hand),
    () => new AsyncWriter(hand),
  ])();
}

/** Sends a last line when the channel closes, now or after a while. */
export function newTrailer(hand: Stagehand, onSent: (sent: net.ChannelFuture) => void): net.ChannelHandler {
  let hasSent = false;
  const send = (ctx: Ctx, promise: net.ChannelPromise) => {
    if (!hasSent) onSent(ctx.write(net.Unpooled.copiedBuffer("BYE\n")));
    hasSent = true;
    ctx.close(promise);
  };
  const sendLater = (ctx: Ctx, promise: net.ChannelPromise) => {
    hand.mayFollowTrailer ||= ctx.channel.isOpen;
    return hand.gate().then(() => send(ctx, promise));
  };
  return { close: hand.random.chance(50) ? send : sendLater };
}
