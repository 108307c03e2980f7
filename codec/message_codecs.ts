import type { ByteBuf } from "../buffer/byte_buf.ts";
import type { ChannelPromise } from "../channel/loop/future.ts";
import type { ChannelHandler } from "../channel/pipeline/handler.ts";
import type { ChannelHandlerContext } from "../channel/pipeline/pipeline.ts";
import { discard } from "../internal/counted.ts";
import { Outputs } from "./_outputs.ts";
import { checkSynchronous, type DecoderError, toDecoderError, toEncoderError } from "./errors.ts";

/**
 * A base for encoders from messages to bytes. It allocates the buffer and releases the message.
 *
 * @example
 * ```ts
 * import { type ByteBuf, type ChannelHandlerContext, MessageToByteEncoder } from "@sluice/net";
 *
 * class IntEncoder extends MessageToByteEncoder<number> {
 *   protected encode(_ctx: ChannelHandlerContext, message: number, out: ByteBuf): void {
 *     out.writeInt(message);
 *   }
 * }
 * ```
 */
export abstract class MessageToByteEncoder<I = unknown> implements ChannelHandler {
  /** Writes one message's bytes to `out`. A throw fails that write, and none of its bytes are sent. */
  protected abstract encode(ctx: ChannelHandlerContext, message: I, out: ByteBuf): void;

  /** Whether a write is for this encoder: by default, all are. The others pass. */
  acceptOutboundMessage(_message: unknown): boolean {
    return true;
  }

  /** Encodes and writes. */
  write(ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    if (!this.acceptOutboundMessage(message)) {
      ctx.write(message, promise);
      return;
    }
    const out = ctx.alloc.buffer();
    try {
      checkSynchronous(this.encode(ctx, message as I, out));
    } catch (cause) {
      discard(out);
      throw toEncoderError(this, cause);
    } finally {
      discard(message);
    }
    ctx.write(out, promise);
  }
}

/** A base for encoders from one kind of message to another. It releases the message, so retain one that you pass on. */
export abstract class MessageToMessageEncoder<I = unknown, O = unknown> implements ChannelHandler {
  /** Pushes at least one message to `out`. The write succeeds when all of them have. */
  protected abstract encode(ctx: ChannelHandlerContext, message: I, out: O[]): void;

  /** Whether a write is for this encoder: by default, all are. The others pass. */
  acceptOutboundMessage(_message: unknown): boolean {
    return true;
  }

  /** Encodes and writes. */
  write(ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    if (!this.acceptOutboundMessage(message)) {
      ctx.write(message, promise);
      return;
    }
    const out: O[] = [];
    try {
      checkSynchronous(this.encode(ctx, message as I, out));
      if (out.length === 0) throw new Error("it gave no message");
    } catch (cause) {
      out.forEach(discard);
      throw toEncoderError(this, cause);
    } finally {
      discard(message);
    }
    const last = out.pop();
    for (const part of out) {
      ctx.write(part).addListener(({ isSuccess, cause }) => {
        if (isSuccess) return;
        // The last part can overtake this one at an async handler.
        if (promise.isSuccess) ctx.fireExceptionCaught(cause);
        else promise.tryFailure(cause);
      });
    }
    ctx.write(last, promise);
  }
}

/**
 * A base for decoders from one kind of message to another. It releases the message, so retain one that you pass on.
 *
 * @example
 * ```ts
 * import { type ByteBuf, type ChannelHandlerContext, MessageToMessageDecoder } from "@sluice/net";
 *
 * class JsonFrames extends MessageToMessageDecoder<ByteBuf> {
 *   protected decode(_ctx: ChannelHandlerContext, frame: ByteBuf, out: unknown[]): void {
 *     out.push(JSON.parse(frame.toString()));
 *   }
 * }
 * ```
 */
export abstract class MessageToMessageDecoder<I = unknown, O = unknown> implements ChannelHandler {
  /** Pushes any number of messages to `out`. A throw costs only this message. */
  protected abstract decode(ctx: ChannelHandlerContext, message: I, out: O[]): void;

  /** Whether a message is for this decoder: by default, all are. The others pass. */
  acceptInboundMessage(_message: unknown): boolean {
    return true;
  }

  /** Decodes and passes on. Several messages from one go on singly, as they are wanted. */
  channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    if (!this.acceptInboundMessage(message)) return this.#passOn(ctx, [message], undefined);
    const out: O[] = [];
    let error: DecoderError | undefined;
    try {
      checkSynchronous(this.decode(ctx, message as I, out));
    } catch (cause) {
      error = toDecoderError(this, cause);
    }
    discard(message);
    this.#passOn(ctx, out, error);
  }

  #passOn(ctx: ChannelHandlerContext, out: unknown[], error: DecoderError | undefined): void {
    if (out.length > 1 && !ctx.isRemoved) return Outputs.of(ctx).add(out, error);
    for (const decoded of out) ctx.fireChannelRead(decoded);
    if (out.length === 0 && !ctx.channel.config.autoRead) ctx.read();
    if (error) throw error;
  }
}
