import { ByteBuf } from "../buffer/byte_buf.ts";
import { hexDump } from "../buffer/hex_dump.ts";
import { SocketAddress } from "../channel/address/address.ts";
import { Channel } from "../channel/channel.ts";
import { log, type LogLevel } from "../channel/logger.ts";
import type { ChannelPromise } from "../channel/loop/future.ts";
import { DatagramPacket } from "../channel/message/datagram_packet.ts";
import { FileRegion } from "../channel/message/file_region.ts";
import type { ChannelHandler } from "../channel/pipeline/handler.ts";
import type { ChannelHandlerContext } from "../channel/pipeline/pipeline.ts";
import { checkInteger, checkOptions } from "../internal/checks.ts";
import { escapeControls } from "../internal/text.ts";

/**
 * Logs every event and operation that passes it, with hex dumps of bytes, through the logger given to `setLogger`.
 *
 * @example
 * ```ts
 * import { EmbeddedChannel, LoggingHandler, Unpooled } from "@sluice/net";
 *
 * new EmbeddedChannel(new LoggingHandler("info")).writeInbound(Unpooled.copiedBuffer("hello"));
 * ```
 */
export class LoggingHandler implements ChannelHandler {
  /** It keeps no state. */
  readonly sharable: boolean = true;
  readonly #level: LogLevel;
  readonly #maxDumpBytes: number;

  /** Logs at `level`, and dumps up to `maxDumpBytes` (65,536) of each message. */
  constructor(level: LogLevel = "debug", options: { maxDumpBytes?: number } = {}) {
    if (!["debug", "info", "warn", "error"].includes(level)) {
      throw new RangeError(`Cannot log at the level ${Deno.inspect(level)}: expected debug, info, warn or error`);
    }
    const { maxDumpBytes = 65536 } = checkOptions("LoggingHandler", options, "maxDumpBytes");
    this.#level = level;
    this.#maxDumpBytes = checkInteger("maxDumpBytes", maxDumpBytes, 0);
  }

  /** Logs and passes on. */
  channelRegistered(ctx: ChannelHandlerContext): void {
    this.#log(ctx, "REGISTERED").fireChannelRegistered();
  }

  /** Logs and passes on. */
  channelUnregistered(ctx: ChannelHandlerContext): void {
    this.#log(ctx, "UNREGISTERED").fireChannelUnregistered();
  }

  /** Logs and passes on. */
  channelActive(ctx: ChannelHandlerContext): void {
    this.#log(ctx, "ACTIVE").fireChannelActive();
  }

  /** Logs and passes on. */
  channelInactive(ctx: ChannelHandlerContext): void {
    this.#log(ctx, "INACTIVE").fireChannelInactive();
  }

  /** Logs and passes on. */
  channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    this.#log(ctx, "READ", message).fireChannelRead(message);
  }

  /** Logs and passes on. */
  channelReadComplete(ctx: ChannelHandlerContext): void {
    this.#log(ctx, "READ COMPLETE").fireChannelReadComplete();
  }

  /** Logs and passes on. */
  channelWritabilityChanged(ctx: ChannelHandlerContext): void {
    this.#log(ctx, "WRITABILITY CHANGED", ctx.channel.isWritable).fireChannelWritabilityChanged();
  }

  /** Logs and passes on. */
  userEventTriggered(ctx: ChannelHandlerContext, event: unknown): void {
    this.#log(ctx, "USER EVENT", event).fireUserEventTriggered(event);
  }

  /** Logs and passes on. */
  exceptionCaught(ctx: ChannelHandlerContext, error: unknown): void {
    this.#log(ctx, "EXCEPTION", error).fireExceptionCaught(error);
  }

  /** Logs and passes on. */
  bind(ctx: ChannelHandlerContext, localAddress: SocketAddress, promise: ChannelPromise): void {
    this.#log(ctx, "BIND", localAddress).bind(localAddress, promise);
  }

  /** Logs and passes on. */
  connect(
    ctx: ChannelHandlerContext,
    remoteAddress: SocketAddress,
    localAddress: SocketAddress | undefined,
    promise: ChannelPromise,
  ): void {
    this.#log(ctx, "CONNECT", remoteAddress).connect(remoteAddress, localAddress, promise);
  }

  /** Logs and passes on. */
  disconnect(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    this.#log(ctx, "DISCONNECT").disconnect(promise);
  }

  /** Logs and passes on. */
  close(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    this.#log(ctx, "CLOSE").close(promise);
  }

  /** Logs and passes on. */
  shutdownOutput(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    this.#log(ctx, "SHUTDOWN OUTPUT").shutdownOutput(promise);
  }

  /** Logs and passes on. */
  deregister(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    this.#log(ctx, "DEREGISTER").deregister(promise);
  }

  /** Logs and passes on. */
  read(ctx: ChannelHandlerContext): void {
    this.#log(ctx, "READ REQUEST").read();
  }

  /** Logs and passes on. */
  write(ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    this.#log(ctx, "WRITE", message).write(message, promise);
  }

  /** Logs and passes on. */
  flush(ctx: ChannelHandlerContext): void {
    this.#log(ctx, "FLUSH").flush();
  }

  #log(ctx: ChannelHandlerContext, event: string, ...subject: unknown[]): ChannelHandlerContext {
    log(
      this.#level,
      `${escapeControls(`${ctx.channel}`)} ${event}${subject.length ? `: ${this.#describe(subject[0])}` : ""}`,
    );
    return ctx;
  }

  #describe(subject: unknown): string {
    if (subject instanceof DatagramPacket) return `${escapeControls(`${subject}`)}${this.#dump(subject.content)}`;
    if (subject instanceof ByteBuf) return `${subject.readableBytes} bytes${this.#dump(subject)}`;
    if (subject instanceof Uint8Array) return `${subject.length} bytes${this.#dump(subject)}`;
    const isPrintable = typeof subject === "string" || subject instanceof Error || subject instanceof SocketAddress ||
      subject instanceof Channel || subject instanceof FileRegion;
    return escapeControls(isPrintable ? `${subject}` : Deno.inspect(subject, { breakLength: Infinity, compact: true }));
  }

  #dump(content: ByteBuf | Uint8Array): string {
    if (content instanceof ByteBuf && content.refCnt === 0) return " (released)";
    const bytes = content instanceof ByteBuf ? content.unsafeView() : content;
    const shown = bytes.subarray(0, this.#maxDumpBytes);
    const hidden = bytes.length - shown.length;
    return shown.length === 0 ? "" : `\n${hexDump(shown)}${hidden > 0 ? `\n… ${hidden} more` : ""}`;
  }
}
