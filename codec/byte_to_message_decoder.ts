import { ByteBuf } from "../buffer/byte_buf.ts";
import { Unpooled } from "../buffer/unpooled.ts";
import type { ChannelHandler } from "../channel/pipeline/handler.ts";
import type { ChannelHandlerContext } from "../channel/pipeline/pipeline.ts";
import type { InputEnd, StageControl } from "../channel/pipeline/stage.ts";
import { checkInteger, checkOptions } from "../internal/checks.ts";
import { discard } from "../internal/counted.ts";
import { classNameOf } from "../internal/errors.ts";
import { Accumulator } from "./_accumulator.ts";
import {
  checkSynchronous,
  CorruptedFrameError,
  DecoderError,
  markFatal,
  toDecoderError,
  TooLongFrameError,
} from "./errors.ts";

/** For an end of input, how many bytes a decoder that was replaced after it left to its successor. */
const leftovers = new WeakMap<InputEnd, number>();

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
  #control: StageControl | undefined;
  /** What the last `decode` gave, the index of the first not yet passed on, and the error that follows them. */
  #out: O[] = [];
  #next = 0;
  #error: DecoderError | undefined;
  #state: "fresh" | "decoding" | "broken" = "fresh";
  /** Whether `decode` has been given bytes since its last message, and so may have progress of its own. */
  #isMidMessage = false;
  #end: InputEnd | undefined;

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

  /**
   * Called once at the peer's end of input, with what `decode` left, which may be nothing. Unread bytes are an error. By
   * default it calls `decode` once more if there are any. An upgrade that takes the input in mid-message calls it too,
   * with no bytes, so forget any progress here.
   */
  protected decodeLast(ctx: ChannelHandlerContext, input: ByteBuf, out: O[]): void {
    if (input.isReadable) checkSynchronous(this.decode(ctx, input, out));
  }

  /** Joins the pipeline's flow control. */
  handlerAdded(ctx: ChannelHandlerContext): void {
    this.#attach(ctx);
  }

  /** Adds bytes and decodes. Other messages pass. */
  channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    const bytes = message instanceof Uint8Array ? Unpooled.wrappedBuffer(message) : message;
    if (!(bytes instanceof ByteBuf)) ctx.fireChannelRead(message);
    else if (this.#state === "broken") discard(bytes);
    else {
      this.#state = "decoding";
      this.#bytes.add(bytes, ctx.alloc);
      this.#attach(ctx).deliver();
    }
  }

  /** Passes the event on. The pipeline then asks for more bytes if a `read()` has not had its message. */
  channelReadComplete(ctx: ChannelHandlerContext): void {
    ctx.fireChannelReadComplete();
  }

  /** Decodes what is left, where a test fires this event by hand. */
  channelInactive(ctx: ChannelHandlerContext): void {
    if (ctx.channel.isOpen) this.#finish(ctx, { isWhole: true, failure: undefined });
    ctx.fireChannelInactive();
  }

  /** Passes the request on. The pipeline answers it from the bytes at hand before it asks the socket. */
  read(ctx: ChannelHandlerContext): void {
    ctx.read();
  }

  /** Reports an error that was waiting for its turn. The pipeline then passes the leftover bytes on. */
  handlerRemoved(ctx: ChannelHandlerContext): void {
    const error = this.#takeError();
    if (!error) return;
    while (this.#out.length > 0) this.#passMessage(ctx);
    ctx.fireExceptionCaught(error);
  }

  /** A subclass may have overridden `handlerAdded` without calling `super`. */
  #attach(ctx: ChannelHandlerContext): StageControl {
    return this.#control ??= ctx.attach({
      passOn: () => this.#step(ctx),
      takeInput: (reason) => reason === "upgrade" ? this.#takeForUpgrade(ctx) : this.#takeAll(),
      inputEnded: (end) => this.#finish(ctx, end),
    });
  }

  /** Passes on a message or an error, or decodes the next. */
  #step(ctx: ChannelHandlerContext): boolean {
    const input = this.#bytes.input;
    if (this.#out.length > 0) this.#passMessage(ctx);
    else if (this.#error === undefined && input?.isReadable && !this.#decodeOnce(ctx, input)) return false;
    if (this.#error !== undefined && this.#out.length === 0) this.#raise();
    this.#bytes.dropIfEmpty();
    return this.#out.length > 0 || this.#bytes.input !== undefined;
  }

  #passMessage(ctx: ChannelHandlerContext): void {
    // Nearly always there is one, and taking it keeps the array for the next.
    if (this.#out.length === 1) {
      ctx.fireChannelRead(this.#out.pop());
      return;
    }
    const message = this.#out[this.#next++];
    if (this.#next === this.#out.length) {
      this.#out = [];
      this.#next = 0;
    }
    ctx.fireChannelRead(message);
  }

  #raise(): never {
    this.#bytes.dropIfEmpty();
    if (this.#bytes.input !== undefined) this.#control!.deliver();
    throw this.#takeError();
  }

  #takeError(): DecoderError | undefined {
    const error = this.#error;
    this.#error = undefined;
    return error;
  }

  /** Returns false if it needs more bytes. */
  #decodeOnce(ctx: ChannelHandlerContext, input: ByteBuf): boolean {
    const { readerIndex, readableBytes } = input;
    this.#isMidMessage = false;
    try {
      checkSynchronous(this.decode(ctx, input, this.#out));
      if (!hasRead(input, readerIndex, readableBytes) && !ctx.isRemoved) return this.#checkWaiting(input);
    } catch (cause) {
      this.#error = toDecoderError(this, cause);
      const canGoOn = hasRead(input, readerIndex, readableBytes) && input.refCnt > 0;
      if (!canGoOn || cause instanceof CorruptedFrameError) this.#break(this.#error);
    } finally {
      this.#isMidMessage = this.#out.length === 0;
    }
    this.#bytes.shrink(ctx.alloc);
    return true;
  }

  /** `decode` has read nothing, which is right only if it waits for more, within the limit. */
  #checkWaiting(input: ByteBuf): false {
    if (this.#out.length > 0) {
      this.#out.splice(0).forEach(discard);
      throw new DecoderError(`Cannot decode with ${classNameOf(this)}: it gave a message but read no bytes`);
    }
    if (input.readableBytes > this.#limit) throw new TooLongFrameError(input.readableBytes, this.#limit);
    return false;
  }

  #break(error: DecoderError): void {
    this.#state = "broken";
    markFatal(error);
    discard(this.#bytes.take());
  }

  #finish(ctx: ChannelHandlerContext, end: InputEnd): void {
    if (this.#end) return;
    this.#end = end;
    const handedOver = leftovers.get(end);
    const input = this.#bytes.take() ?? noBytes();
    // After a reset or a close from this end the rest is not the peer's last word, and must not pass for a message. And a
    // successor that got no bytes has nothing to finish, or decoders that replace each other here would never stop.
    const isIdleSuccessor = handedOver !== undefined && this.#state === "fresh";
    if (!end.isWhole || this.#state === "broken" || isIdleSuccessor) return discard(input);
    try {
      checkSynchronous(this.decodeLast(ctx, input, this.#out));
      const isHandedOver = ctx.isRemoved && input.readableBytes < (handedOver ?? Infinity);
      if (input.isReadable && !isHandedOver) throw cutOffError(input.readableBytes);
      if (input.isReadable) this.#bytes.add(input.retain(), ctx.alloc);
    } catch (cause) {
      this.#error = toDecoderError(this, cause);
    }
    discard(input);
    if (this.#error && ctx.isRemoved) throw this.#takeError();
    if (this.#out.length > 0 || this.#error) this.#attach(ctx).deliver();
  }

  /** The stream starts afresh, so `decodeLast` is asked whether the subclass keeps part of a message in its fields. */
  #takeForUpgrade(ctx: ChannelHandlerContext): unknown[] {
    const taken = this.#takeAll();
    if (!this.#isMidMessage || this.#state === "broken") return taken;
    const parts: O[] = [];
    this.#isMidMessage = false;
    try {
      checkSynchronous(this.decodeLast(ctx, noBytes(), parts));
      return [...parts, ...taken];
    } catch (cause) {
      return [...parts, toDecoderError(this, cause), ...taken];
    }
  }

  #takeAll(): unknown[] {
    const messages: unknown[] = this.#out.slice(this.#next);
    const rest = this.#bytes.take();
    this.#out = [];
    this.#next = 0;
    if (rest) messages.push(rest);
    if (this.#end?.isWhole) leftovers.set(this.#end, rest?.readableBytes ?? 0);
    return messages;
  }
}

function noBytes(): ByteBuf {
  return Unpooled.wrappedBuffer(new Uint8Array(0));
}

/** A decoder may compact or clear its input, so the reader index alone does not tell. */
function hasRead(input: ByteBuf, readerIndex: number, readableBytes: number): boolean {
  return input.readerIndex > readerIndex || input.readableBytes < readableBytes;
}

export function cutOffError(bytes: number): CorruptedFrameError {
  return new CorruptedFrameError(`Cannot decode the last frame: the input ended ${bytes} bytes into it`);
}

/** The options for a subclass that enforces its own limit. */
export const SELF_LIMITED = { maxBufferedBytes: Number.MAX_SAFE_INTEGER };

export function checkFrameLimit(maxFrameLength: number): number {
  return checkInteger("maxFrameLength", maxFrameLength, 1, 1 << 30);
}
