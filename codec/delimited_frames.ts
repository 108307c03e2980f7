import type { ByteBuf } from "../buffer/byte_buf.ts";
import type { ChannelHandlerContext } from "../channel/pipeline/pipeline.ts";
import { checkBoolean, checkOptions } from "../internal/checks.ts";
import { DelimiterScanner, LINE_ENDS } from "./_delimiter_scanner.ts";
import { ByteToMessageDecoder, SELF_LIMITED } from "./byte_to_message_decoder.ts";

/** What a {@linkcode LineBasedFrameDecoder} takes. */
export interface LineDecoderOptions {
  /** The longest frame, without its delimiter: 65,536. */
  maxFrameLength?: number;
  /** Whether to leave the delimiter out of the frame: true. */
  stripDelimiter?: boolean;
}

/** What a {@linkcode DelimiterBasedFrameDecoder} takes. */
export interface DelimiterDecoderOptions extends LineDecoderOptions {
  /** What ends a frame. The one that ends first wins, and of those the longest. */
  delimiters: readonly (string | Uint8Array)[];
}

/**
 * Cuts a stream into frames at delimiters.
 *
 * @example
 * ```ts
 * import { DelimiterBasedFrameDecoder } from "@sluice/net";
 *
 * new DelimiterBasedFrameDecoder({ delimiters: ["\0"], maxFrameLength: 4096 });
 * ```
 */
export class DelimiterBasedFrameDecoder extends ByteToMessageDecoder<ByteBuf> {
  readonly #scanner: DelimiterScanner;
  readonly #keepsDelimiter: boolean;

  /** Makes a decoder for one channel. */
  constructor(options: DelimiterDecoderOptions) {
    super(SELF_LIMITED);
    checkOptions(new.target.name, options, "delimiters", "maxFrameLength", "stripDelimiter");
    this.#scanner = new DelimiterScanner(options.delimiters, options.maxFrameLength ?? 65536);
    this.#keepsDelimiter = !checkBoolean("stripDelimiter", options.stripDelimiter ?? true);
  }

  /** Cuts one frame. */
  protected decode(_ctx: ChannelHandlerContext, input: ByteBuf, out: ByteBuf[]): void {
    const frame = this.#scanner.next(input, this.#keepsDelimiter);
    if (frame) out.push(frame.retain());
  }

  /** Leaves a last frame without a delimiter unread, which reports it as cut off. */
  protected override decodeLast(_ctx: ChannelHandlerContext, input: ByteBuf, _out: ByteBuf[]): void {
    this.#scanner.finish(input);
  }
}

/**
 * Cuts a stream into lines that end in LF or CRLF.
 *
 * @example
 * ```ts
 * import { EmbeddedChannel, LineBasedFrameDecoder, Unpooled } from "@sluice/net";
 *
 * const channel = new EmbeddedChannel(new LineBasedFrameDecoder({ maxFrameLength: 512 }));
 * channel.writeInbound(Unpooled.copiedBuffer("HELO example\r\n"));
 * console.log(`${channel.readInbound()}`); // HELO example
 * ```
 */
export class LineBasedFrameDecoder extends DelimiterBasedFrameDecoder {
  /** Makes a decoder for one channel. */
  constructor(options: LineDecoderOptions = {}) {
    super({ ...checkOptions(new.target.name, options, "maxFrameLength", "stripDelimiter"), delimiters: LINE_ENDS });
  }
}
