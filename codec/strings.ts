import { ByteBuf } from "../buffer/byte_buf.ts";
import type { ChannelHandlerContext } from "../channel/pipeline/pipeline.ts";
import { checkBoolean, checkOptions } from "../internal/checks.ts";
import { decodeLatin1, encodeText, type TextEncoding } from "../internal/text.ts";
import { Outputs } from "./_outputs.ts";
import { ByteToMessageDecoder } from "./byte_to_message_decoder.ts";
import { toDecoderError } from "./errors.ts";
import { MessageToByteEncoder, MessageToMessageDecoder } from "./message_codecs.ts";

/** What a {@linkcode StringDecoder} takes. */
export interface StringDecoderOptions {
  /** `latin1` (one code point a byte), or any encoding that `TextDecoder` knows: `utf-8`. */
  encoding?: string;
  /** Whether invalid bytes are a `DecoderError`, rather than U+FFFD: false. */
  fatal?: boolean;
  /** Whether each buffer is a whole text. By default it is if a `ByteToMessageDecoder` comes earlier in the pipeline. */
  framed?: boolean;
}

/**
 * Turns buffers into strings. After a frame decoder each frame gives one string. On a bare stream, a character that is
 * split across reads stays whole. A byte-order mark at the very start is dropped.
 *
 * @example
 * ```ts
 * import { EmbeddedChannel, StringDecoder } from "@sluice/net";
 *
 * const channel = new EmbeddedChannel(new StringDecoder());
 * channel.writeInbound(Uint8Array.of(0xc3), Uint8Array.of(0xa9));
 * console.log(channel.readInbound()); // é
 * channel.finish();
 * ```
 */
export class StringDecoder extends MessageToMessageDecoder<ByteBuf | Uint8Array, string> {
  /** Undefined for `latin1`, which `TextDecoder` would take for windows-1252. */
  readonly #decoder: TextDecoder | undefined;
  /** Whether a buffer's own `toString`, which is much faster for short text, gives the same. */
  readonly #isPlainUtf8: boolean;
  readonly #framed: boolean | undefined;
  /** The frame decoder before this one, once it has been found. */
  #framer: ChannelHandlerContext | undefined;
  #isFirst = true;
  #isMidStream = false;

  /** Makes a decoder for one channel. */
  constructor(options: StringDecoderOptions = {}) {
    super();
    const { encoding = "utf-8", fatal = false, framed } = checkOptions(
      "StringDecoder",
      options,
      "encoding",
      "fatal",
      "framed",
    );
    checkBoolean("fatal", fatal);
    this.#decoder = encoding === "latin1" ? undefined : new TextDecoder(encoding, { fatal, ignoreBOM: true });
    this.#isPlainUtf8 = this.#decoder?.encoding === "utf-8" && !fatal;
    this.#framed = framed === undefined ? framed : checkBoolean("framed", framed);
  }

  /** Whether a message is bytes. */
  override acceptInboundMessage(message: unknown): boolean {
    return message instanceof ByteBuf || message instanceof Uint8Array;
  }

  /** On a bare stream, listens for the end of input. */
  handlerAdded(ctx: ChannelHandlerContext): void {
    if (!this.#isFramed(ctx)) this.#watchEnd(ctx);
  }

  /** Reports a character that was cut off. */
  channelInactive(ctx: ChannelHandlerContext): void {
    this.#finish(ctx);
    ctx.fireChannelInactive();
  }

  /** Reports a character that was cut off. */
  handlerRemoved(ctx: ChannelHandlerContext): void {
    this.#finish(ctx);
  }

  /** Decodes one buffer. */
  protected decode(ctx: ChannelHandlerContext, message: ByteBuf | Uint8Array, out: string[]): void {
    const stream = !this.#isFramed(ctx);
    if (stream && !this.#isMidStream) this.#watchEnd(ctx);
    const isWhole = !stream && !this.#isMidStream;
    this.#isMidStream = stream;
    let text = isWhole && this.#isPlainUtf8 && message instanceof ByteBuf
      ? message.toString()
      : this.#toText(message, stream);
    if (this.#isFirst && (text !== "" || !stream)) {
      this.#isFirst = false;
      if (text[0] === "\uFEFF") text = text.slice(1);
    }
    if (text !== "" || !stream) out.push(text);
  }

  #toText(message: ByteBuf | Uint8Array, stream: boolean): string {
    const bytes = message instanceof ByteBuf ? message.unsafeView() : message;
    return this.#decoder?.decode(bytes, { stream }) ?? decodeLatin1(bytes);
  }

  #isFramed(ctx: ChannelHandlerContext): boolean {
    if (this.#framed !== undefined) return this.#framed;
    if (this.#framer === undefined || this.#framer.isRemoved) this.#framer = framerBefore(ctx);
    return this.#framer !== undefined;
  }

  #watchEnd(ctx: ChannelHandlerContext): void {
    Outputs.of(ctx).onEnd = () => this.#finish(ctx);
  }

  #finish(ctx: ChannelHandlerContext): void {
    if (!this.#isMidStream) return;
    this.#isMidStream = false;
    try {
      const rest = this.#decoder?.decode();
      if (rest) ctx.fireChannelRead(rest).fireChannelReadComplete();
    } catch (cause) {
      ctx.fireExceptionCaught(toDecoderError(this, cause));
    }
  }
}

function framerBefore(ctx: ChannelHandlerContext): ChannelHandlerContext | undefined {
  for (const [name, handler] of ctx.pipeline) {
    if (name === ctx.name) break;
    if (handler instanceof ByteToMessageDecoder) return ctx.pipeline.context(name);
  }
}

/** Turns written strings into bytes. Other messages pass. A character that the encoding lacks fails the write. */
export class StringEncoder extends MessageToByteEncoder<string> {
  /** It keeps no state. */
  readonly sharable: boolean = true;
  readonly #encoding: TextEncoding;

  /** Makes an encoder for `encoding`, UTF-8 by default. */
  constructor(options: { encoding?: TextEncoding } = {}) {
    super();
    this.#encoding = checkOptions("StringEncoder", options, "encoding").encoding ?? "utf-8";
    if (this.#encoding !== "utf-8") encodeText("", this.#encoding);
  }

  /** Whether a message is a string. */
  override acceptOutboundMessage(message: unknown): boolean {
    return typeof message === "string";
  }

  /** Writes the text. */
  protected encode(_ctx: ChannelHandlerContext, message: string, out: ByteBuf): void {
    out.writeString(message, this.#encoding);
  }
}
