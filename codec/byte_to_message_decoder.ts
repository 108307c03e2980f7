import { ByteBuf } from "../buffer/byte_buf.ts";
import { discard } from "../buffer/reference_counted.ts";
import { Unpooled } from "../buffer/unpooled.ts";
import { checkInteger, checkOptions } from "../internal/checks.ts";
import { fatalErrors } from "../channel/errors.ts";
import type { Context } from "../channel/pipeline/_context.ts";
import { Pacer } from "../channel/pipeline/_pacer.ts";
import type { ChannelHandler } from "../channel/pipeline/handler.ts";
import type { ChannelHandlerContext } from "../channel/pipeline/pipeline.ts";
import { Accumulator } from "./_accumulator.ts";
import { checkSynchronous, CorruptedFrameError, DecoderError, toDecoderError, TooLongFrameError } from "./errors.ts";

const OPEN = 0;
const ENDING = 1;
const ENDED = 2;

/**
 * A base for decoders of a byte stream. It joins reads, releases them, and calls `decode` until no more is decoded.
 * It stops between messages while reading is paused, and when it is removed it passes its leftover bytes on.
 * A subclass that overrides a handler method must call `super`.
 *
 * @example
 * ```ts
 * import { type ByteBuf, ByteToMessageDecoder, type ChannelHandlerContext } from "@sluice/net";
 *
 * class IntDecoder extends ByteToMessageDecoder<number> {
 *   protected decode(_ctx: ChannelHandlerContext, input: ByteBuf, out: number[]): void {
 *     if (input.readableBytes >= 4) out.push(input.readInt());
 *   }
 * }
 * ```
 */
export abstract class ByteToMessageDecoder<O = unknown> implements ChannelHandler {
  readonly #limit: number;
  readonly #bytes = new Accumulator();
  readonly #pacer = new Pacer();
  /** What the last `decode` gave, the index of the first not yet passed on, and the error that follows them. */
  #out: O[] = [];
  #next = 0;
  #error: DecoderError | undefined;
  #state = OPEN;
  #isRunning = false;
  #isBroken = false;
  #hasDelivered = false;

  /** Fails with `TooLongFrameError` when `decode` leaves more than `maxBufferedBytes` (16 MiB) unread. */
  constructor(options: { maxBufferedBytes?: number } = {}) {
    const { maxBufferedBytes = 16 << 20 } = checkOptions("a decoder", options, "maxBufferedBytes");
    this.#limit = checkInteger("maxBufferedBytes", maxBufferedBytes, 1);
  }

  /**
   * Reads one message from `input` and pushes it to `out`, or returns to wait for more bytes. Push a retained slice or a
   * copy, never `input` itself. After a throw, decoding goes on if bytes were read and it is no `CorruptedFrameError`.
   */
  protected abstract decode(ctx: ChannelHandlerContext, input: ByteBuf, out: O[]): void;

  /** Called once at the end of input, with what `decode` left, which may be nothing. Unread bytes are an error. */
  protected decodeLast(_ctx: ChannelHandlerContext, _input: ByteBuf, _out: O[]): void {}

  /** Joins the pipeline's flow control. */
  handlerAdded(ctx: ChannelHandlerContext): void {
    const context = ctx as Context;
    context.attach({
      isFraming: true,
      inputEnded: () => this.#end(context),
      resume: () => this.#run(context, true),
      takeBuffered: () => this.#takeAll(),
    });
  }

  /** Adds bytes and decodes. Other messages pass. */
  channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    const context = ctx as Context;
    if (message instanceof Uint8Array) message = Unpooled.wrappedBuffer(message);
    if (!(message instanceof ByteBuf)) return void ctx.fireChannelRead(message);
    if (context.stage === undefined) ByteToMessageDecoder.prototype.handlerAdded.call(this, ctx);
    if (this.#isBroken) return discard(message);
    this.#bytes.add(message, ctx.alloc);
    this.#pacer.request(context);
    this.#run(context, false);
  }

  /** Asks for more bytes if a `read()` has not had its message. */
  channelReadComplete(ctx: ChannelHandlerContext): void {
    this.#hasDelivered = false;
    ctx.fireChannelReadComplete();
    this.#pacer.readIfStarved(ctx as Context);
  }

  /** Decodes what is left. */
  channelInactive(ctx: ChannelHandlerContext): void {
    this.#end(ctx as Context);
    ctx.fireChannelInactive();
  }

  /** Answers from the bytes at hand before asking the socket. */
  read(ctx: ChannelHandlerContext): void {
    this.#pacer.read(ctx as Context, this.#isRunning);
  }

  /** Passes the leftover bytes on. */
  handlerRemoved(ctx: ChannelHandlerContext): void {
    if (!this.#isRunning) this.#run(ctx as Context, true);
  }

  #end(ctx: Context): void {
    if (this.#state === OPEN) this.#state = ENDING;
    this.#run(ctx, true);
  }

  /** `isAlone` says that no `channelReadComplete` will follow from the socket. */
  #run(ctx: Context, isAlone: boolean): void {
    if (this.#isRunning) return;
    // Holding makes events that the next handlers cause wait, so this is never entered twice, and order is kept.
    ctx.hold();
    this.#isRunning = true;
    try {
      const isDry = this.#pump(ctx);
      const isEnding = isDry && this.#state === ENDING;
      if (isEnding) this.#finish(ctx);
      if (ctx.isRemoved) this.#handOver(ctx);
      this.#bytes.dropIfEmpty();
      ctx.isStalled = !isDry && !ctx.isRemoved;
      this.#isRunning = false;
      if (isAlone && this.#hasDelivered) ByteToMessageDecoder.prototype.channelReadComplete.call(this, ctx);
      else if (isAlone && !ctx.isRemoved) this.#pacer.readIfStarved(ctx);
      if (this.#state === ENDING && (isEnding || ctx.isRemoved)) {
        this.#state = ENDED;
        ctx.fireInputEnded();
      }
    } finally {
      this.#isRunning = false;
      ctx.unhold();
    }
  }

  /** Decodes and delivers. Returns true when it needs more bytes, and false when it had to stop. */
  #pump(ctx: Context): boolean {
    const core = ctx.pipeline.core;
    for (let hasProgressed = true;;) {
      if (core.dropsInput) this.#takeAll().forEach(discard);
      const input = this.#bytes.input;
      const hasOutput = this.#next < this.#out.length;
      if (!hasOutput && this.#error !== undefined) this.#raise(ctx);
      else if (!hasOutput && (!hasProgressed || input === undefined || !input.isReadable)) return true;
      else if (ctx.isRemoved || !this.#pacer.mayDeliver(ctx)) return false;
      else if (hasOutput) this.#deliverNext(ctx);
      else hasProgressed = this.#decodeOnce(ctx, input!);
    }
  }

  #decodeOnce(ctx: Context, input: ByteBuf): boolean {
    const before = input.readerIndex;
    try {
      checkSynchronous(this.decode(ctx, input, this.#out));
      if (input.readerIndex > before || ctx.isRemoved) return true;
      if (this.#out.length > 0) {
        this.#out.splice(0).forEach(discard);
        throw new DecoderError(`Cannot decode with ${this.constructor.name}: it gave a message but read no bytes`);
      }
      if (input.readableBytes > this.#limit) throw new TooLongFrameError(input.readableBytes, this.#limit);
      return false;
    } catch (cause) {
      this.#error = toDecoderError(this, cause);
      if (input.readerIndex > before && !(cause instanceof CorruptedFrameError) && input.refCnt > 0) return true;
      this.#isBroken = true;
      fatalErrors.add(this.#error);
      discard(this.#bytes.take());
      return false;
    }
  }

  #deliverNext(ctx: Context): void {
    const message = this.#out[this.#next++];
    if (this.#next === this.#out.length) {
      this.#out = [];
      this.#next = 0;
    }
    this.#hasDelivered = true;
    this.#pacer.deliver(ctx, message);
  }

  #raise(ctx: Context): void {
    const error = this.#error;
    this.#error = undefined;
    ctx.raise(error);
  }

  #finish(ctx: Context): void {
    const core = ctx.pipeline.core;
    // After a reset or a local close the rest is not the peer's last word, and must not pass for a whole message.
    if (this.#isBroken || core.dropsInput || core.closeCause !== undefined) return discard(this.#bytes.take());
    const input = this.#bytes.take() ?? Unpooled.wrappedBuffer(new Uint8Array(0));
    try {
      checkSynchronous(this.decodeLast(ctx, input, this.#out));
      if (input.isReadable) throw cutOffError(input.readableBytes);
    } catch (cause) {
      this.#error = toDecoderError(this, cause);
    }
    discard(input);
    while (this.#next < this.#out.length) this.#deliverNext(ctx);
    if (this.#error) this.#raise(ctx);
  }

  #handOver(ctx: Context): void {
    for (const message of this.#takeAll()) {
      this.#hasDelivered = true;
      if (ctx.pipeline.core.dropsInput) discard(message);
      else ctx.fireChannelRead(message);
    }
  }

  #takeAll(): unknown[] {
    const messages: unknown[] = this.#out.slice(this.#next);
    const rest = this.#bytes.take();
    this.#out = [];
    this.#next = 0;
    return rest ? [...messages, rest] : messages;
  }
}

export function cutOffError(bytes: number): CorruptedFrameError {
  return new CorruptedFrameError(`Cannot decode the last frame: the input ended ${bytes} bytes into it`);
}

/** The options for a subclass that enforces its own limit. */
export const SELF_LIMITED = { maxBufferedBytes: Number.MAX_SAFE_INTEGER };

export function checkFrameLimit(maxFrameLength: number): number {
  return checkInteger("maxFrameLength", maxFrameLength, 1, 1 << 30);
}
