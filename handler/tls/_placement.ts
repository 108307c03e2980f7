import { log } from "../../channel/logger.ts";
import type { ChannelHandler } from "../../channel/pipeline/handler.ts";
import type { ChannelHandlerContext } from "../../channel/pipeline/pipeline.ts";
import { ByteToMessageDecoder } from "../../codec/byte_to_message_decoder.ts";
import { DelimiterBasedFrameDecoder } from "../../codec/delimited_frames.ts";
import { JsonLinesDecoder } from "../../codec/json_lines.ts";
import { FixedLengthFrameDecoder, LengthFieldBasedFrameDecoder } from "../../codec/length_field_frames.ts";
import { MessageToMessageDecoder } from "../../codec/message_codecs.ts";
import { StringDecoder } from "../../codec/strings.ts";
import { ProtobufVarint32FrameDecoder } from "../../codec/varint_frames.ts";
import { MessageReader } from "../message_reader.ts";

// A misplaced handler gets a warning and not an error, because some protocols do carry TLS inside their frames.

/** These never leave the stream as it is. A user's own decoder may, as one for a proxy's header does. */
const CONSUMERS = [
  DelimiterBasedFrameDecoder,
  FixedLengthFrameDecoder,
  LengthFieldBasedFrameDecoder,
  ProtobufVarint32FrameDecoder,
  JsonLinesDecoder,
  StringDecoder,
  MessageReader,
];

/** The contexts that have had their one warning. */
const warned = new WeakSet<object>();

/** The handlers that input passes first, apart from those of an outer TLS. */
function readersBefore(ctx: ChannelHandlerContext): [name: string, handler: ChannelHandler][] {
  const handlers = [...ctx.pipeline];
  const own = handlers.findIndex(([name]) => name === ctx.name);
  const isReader = ({ channelRead }: ChannelHandler): boolean =>
    channelRead !== undefined && channelRead !== ctx.handler.channelRead;
  return handlers.slice(0, Math.max(own, 0)).filter(([, handler]) => isReader(handler));
}

function warn(ctx: ChannelHandlerContext, context: object, name: string | undefined): void {
  if (name === undefined || warned.has(context)) return;
  warned.add(context);
  const danger = `${name} comes before the SslHandler on ${ctx.channel}, so the peer may be served in plaintext`;
  log("warn", `${danger}: add the SslHandler with addFirst()`);
}

/** Warns of a built-in decoder before a new handler, unless it is about to leave, as at an upgrade. */
export function checkPlacement(ctx: ChannelHandlerContext, context: object): void {
  const consumer = (): string | undefined =>
    readersBefore(ctx).find(([, handler]) => CONSUMERS.some((type) => handler instanceof type))?.[0];
  if (consumer() !== undefined) ctx.execute(() => warn(ctx, context, consumer()));
}

/** A client has sent something, and none of it came through. Warns if a decoder gives it to another handler. */
export function checkStarvation(ctx: ChannelHandlerContext, context: object): void {
  const decoder = readersBefore(ctx).slice(0, -1).find(([, handler]) =>
    handler instanceof ByteToMessageDecoder || handler instanceof MessageToMessageDecoder
  );
  warn(ctx, context, decoder?.[0]);
}

/** The end of an error message about input that the handler did not get, or got decoded. */
export function placementHint(ctx: ChannelHandlerContext): string {
  const names = readersBefore(ctx).map(([name]) => name);
  return names.length === 0 ? "" : `; if ${names.join(" or ")} took its bytes, add the SslHandler with addFirst()`;
}
