import { ByteBuf } from "../buffer/byte_buf.ts";
import { FileRegion } from "../channel/message/file_region.ts";
import type { ChannelHandlerContext } from "../channel/pipeline/pipeline.ts";
import { checkOptions } from "../internal/checks.ts";
import { describeType, messageOf } from "../internal/errors.ts";
import { DelimiterScanner, LINE_ENDS } from "./_delimiter_scanner.ts";
import { ByteToMessageDecoder, cutOffError, SELF_LIMITED } from "./byte_to_message_decoder.ts";
import { CorruptedFrameError, DecoderError } from "./errors.ts";
import { MessageToByteEncoder } from "./message_codecs.ts";

/** It drops a byte-order mark at the start of any line, as files that were joined together have. */
const utf8 = new TextDecoder("utf-8", { fatal: true });

/**
 * Decodes one JSON value from each line of UTF-8, and skips blank lines. A bad line is a `DecoderError` that gives its
 * number, and decoding goes on.
 *
 * @example
 * ```ts
 * import { EmbeddedChannel, JsonLinesDecoder, Unpooled } from "@sluice/net";
 *
 * const channel = new EmbeddedChannel(new JsonLinesDecoder());
 * channel.writeInbound(Unpooled.copiedBuffer('{"id":1}\n'));
 * console.log(channel.readInbound()); // { id: 1 }
 * ```
 */
export class JsonLinesDecoder extends ByteToMessageDecoder {
  readonly #scanner: DelimiterScanner;
  #lines = 0;

  /** Makes a decoder for one channel, for lines of up to `maxFrameLength` bytes (1 MiB). */
  constructor(options: { maxFrameLength?: number } = {}) {
    super(SELF_LIMITED);
    const { maxFrameLength = 1 << 20 } = checkOptions("JsonLinesDecoder", options, "maxFrameLength");
    this.#scanner = new DelimiterScanner(LINE_ENDS, maxFrameLength);
  }

  /** Decodes one line. */
  protected decode(_ctx: ChannelHandlerContext, input: ByteBuf, out: unknown[]): void {
    let line;
    try {
      line = this.#scanner.next(input, false);
    } catch (tooLong) {
      this.#lines++;
      throw tooLong;
    }
    if (line) this.#parse(line, out);
  }

  /** Accepts a last line without a line break, if it is a whole value. */
  protected override decodeLast(_ctx: ChannelHandlerContext, input: ByteBuf, out: unknown[]): void {
    this.#scanner.finish(input);
    const length = input.readableBytes;
    try {
      this.#parse(input.readSlice(length), out);
    } catch (cause) {
      throw cause instanceof CorruptedFrameError ? cause : Object.assign(cutOffError(length), { cause });
    }
  }

  #parse(line: ByteBuf, out: unknown[]): void {
    const bytes = line.unsafeView();
    const isUtf16 = (bytes[0] === 0xff && bytes[1] === 0xfe) || (bytes[0] === 0xfe && bytes[1] === 0xff);
    if (++this.#lines === 1 && isUtf16) {
      throw new CorruptedFrameError("Cannot decode JSON Lines: the input is UTF-16, and must be UTF-8");
    }
    let text;
    try {
      text = utf8.decode(bytes);
      if (text.trim() !== "") out.push(JSON.parse(text));
    } catch (cause) {
      const reason = text === undefined ? "it is not valid UTF-8" : messageOf(cause);
      throw new DecoderError(`Cannot decode line ${this.#lines} as JSON: ${reason}`, { cause });
    }
  }
}

/** Writes each value as one line of JSON. Bytes and file regions pass unchanged. */
export class JsonLinesEncoder extends MessageToByteEncoder {
  /** It keeps no state. */
  readonly sharable: boolean = true;

  /** Whether a message is something other than bytes. */
  override acceptOutboundMessage(message: unknown): boolean {
    return !(message instanceof ByteBuf || message instanceof Uint8Array || message instanceof FileRegion);
  }

  /** Writes one line. */
  protected encode(_ctx: ChannelHandlerContext, message: unknown, out: ByteBuf): void {
    const json = JSON.stringify(message);
    if (json === undefined) throw new TypeError(`${describeType(message)} has no JSON form`);
    out.writeString(json).writeByte(10);
  }
}
