import type { ByteBuf } from "../buffer/byte_buf.ts";
import type { FileRegion } from "../channel/message/file_region.ts";
import type { ChannelHandlerContext } from "../channel/pipeline/pipeline.ts";
import { checkBoolean, checkInteger, checkOptions } from "../internal/checks.ts";
import { FrameLimit, isBody, prependHeader } from "./_sized_frames.ts";
import { ByteToMessageDecoder, SELF_LIMITED } from "./byte_to_message_decoder.ts";
import { CorruptedFrameError } from "./errors.ts";
import { MessageToMessageEncoder } from "./message_codecs.ts";

/** The form of a length field. */
export interface LengthFieldOptions {
  /** Its size in bytes: 4. It is unsigned, except at 8 bytes. */
  lengthFieldLength?: 1 | 2 | 3 | 4 | 8;
  /** Added to the field when decoding, and to the body's length when encoding: 0. */
  lengthAdjustment?: number;
  /** Whether the lowest byte comes first: false. */
  littleEndian?: boolean;
}

/** What a {@linkcode LengthFieldBasedFrameDecoder} takes. */
export interface LengthFieldDecoderOptions extends LengthFieldOptions {
  /** The longest frame, header included: 1 MiB. */
  maxFrameLength?: number;
  /** The bytes before the field: 0. */
  lengthFieldOffset?: number;
  /** The bytes to drop from the start of each frame: 0. */
  initialBytesToStrip?: number;
}

/** What a {@linkcode LengthFieldPrepender} takes. */
export interface LengthFieldPrependerOptions extends LengthFieldOptions {
  /** Whether the field counts its own bytes: false. */
  lengthIncludesLengthFieldLength?: boolean;
}

const FIELD_KEYS = ["lengthFieldLength", "lengthAdjustment", "littleEndian"] as const;

class LengthField {
  readonly size: number;
  readonly adjustment: number;
  readonly #littleEndian: boolean;

  constructor({ lengthFieldLength = 4, lengthAdjustment = 0, littleEndian = false }: LengthFieldOptions) {
    if (![1, 2, 3, 4, 8].includes(lengthFieldLength)) {
      throw new RangeError(`Cannot set lengthFieldLength to ${lengthFieldLength}: expected 1, 2, 3, 4 or 8`);
    }
    this.size = lengthFieldLength;
    this.adjustment = checkInteger("lengthAdjustment", lengthAdjustment, -(2 ** 31), 2 ** 31);
    this.#littleEndian = checkBoolean("littleEndian", littleEndian);
  }

  get(input: ByteBuf, at: number): number {
    if (this.size === 8) return Number(this.#littleEndian ? input.getLongLE(at) : input.getLong(at));
    let value = 0;
    for (let i = 0; i < this.size; i++) {
      value = value * 256 + input.getUnsignedByte(at + (this.#littleEndian ? this.size - 1 - i : i));
    }
    return value;
  }

  write(out: ByteBuf, value: number): void {
    if (value < 0 || value >= 256 ** this.size) {
      throw new RangeError(`the length ${value} does not fit in ${this.size} bytes`);
    }
    for (let i = 0; i < this.size; i++) {
      out.writeByte(Math.floor(value / 256 ** (this.#littleEndian ? i : this.size - 1 - i)));
    }
  }
}

/**
 * Cuts a stream into frames by a length in their header. A frame has `lengthFieldOffset + lengthFieldLength` bytes, and
 * then as many as the field plus `lengthAdjustment`.
 *
 * @example
 * ```ts
 * import { EmbeddedChannel, LengthFieldBasedFrameDecoder } from "@sluice/net";
 *
 * const channel = new EmbeddedChannel(new LengthFieldBasedFrameDecoder({ lengthFieldLength: 2, initialBytesToStrip: 2 }));
 * channel.writeInbound(Uint8Array.of(0, 2, 104, 105));
 * console.log(`${channel.readInbound()}`); // hi
 * ```
 */
export class LengthFieldBasedFrameDecoder extends ByteToMessageDecoder<ByteBuf> {
  readonly #field: LengthField;
  readonly #limit: FrameLimit;
  readonly #offset: number;
  readonly #strip: number;

  /** Makes a decoder for one channel. */
  constructor(options: LengthFieldDecoderOptions = {}) {
    super(SELF_LIMITED);
    checkOptions(new.target.name, options, "maxFrameLength", "lengthFieldOffset", "initialBytesToStrip", ...FIELD_KEYS);
    const { maxFrameLength = 1 << 20, lengthFieldOffset = 0, initialBytesToStrip = 0 } = options;
    this.#field = new LengthField(options);
    this.#limit = new FrameLimit(maxFrameLength);
    this.#offset = checkInteger("lengthFieldOffset", lengthFieldOffset, 0, maxFrameLength - this.#field.size);
    this.#strip = checkInteger("initialBytesToStrip", initialBytesToStrip, 0, maxFrameLength);
  }

  /** Cuts one frame. */
  protected decode(_ctx: ChannelHandlerContext, input: ByteBuf, out: ByteBuf[]): void {
    const field = this.#field;
    const header = this.#offset + field.size;
    if (this.#limit.skip(input) || input.readableBytes < header) return;
    const value = field.get(input, input.readerIndex + this.#offset);
    const length = header + value + field.adjustment;
    if (value < 0 || length < Math.max(header, this.#strip)) {
      const reason = value < 0 ? "it is negative" : `the frame would have ${length} bytes, fewer than its header`;
      throw new CorruptedFrameError(`Cannot decode a frame whose length field is ${value}: ${reason}`);
    }
    this.#limit.check(input, length);
    if (input.readableBytes >= length) out.push(input.skipBytes(this.#strip).readRetainedSlice(length - this.#strip));
  }
}

/** Puts a length field before each write of bytes or of a file region. A length that does not fit fails the write. */
export class LengthFieldPrepender extends MessageToMessageEncoder<ByteBuf | Uint8Array | FileRegion> {
  /** It keeps no state. */
  readonly sharable: boolean = true;
  readonly #writeHeader: (header: ByteBuf, length: number) => void;

  /** Makes an encoder. */
  constructor(options: LengthFieldPrependerOptions = {}) {
    super();
    checkOptions(new.target.name, options, "lengthIncludesLengthFieldLength", ...FIELD_KEYS);
    const field = new LengthField(options);
    const countsItself = checkBoolean(
      "lengthIncludesLengthFieldLength",
      options.lengthIncludesLengthFieldLength ?? false,
    );
    this.#writeHeader = (header, length) =>
      field.write(header, length + field.adjustment + (countsItself ? field.size : 0));
  }

  /** Whether a message is bytes or a file region. */
  override acceptOutboundMessage(message: unknown): boolean {
    return isBody(message);
  }

  /** Writes the field and the body. */
  protected encode(ctx: ChannelHandlerContext, body: ByteBuf | Uint8Array | FileRegion, out: unknown[]): void {
    prependHeader(ctx, body, out, this.#writeHeader);
  }
}

/** Cuts a stream into frames of one length. */
export class FixedLengthFrameDecoder extends ByteToMessageDecoder<ByteBuf> {
  readonly #length: number;

  /** Makes a decoder for one channel, for frames of `frameLength` bytes. */
  constructor(options: { frameLength: number }) {
    super(SELF_LIMITED);
    this.#length = checkInteger(
      "frameLength",
      checkOptions(new.target.name, options, "frameLength").frameLength,
      1,
      1 << 30,
    );
  }

  /** Cuts one frame. */
  protected decode(_ctx: ChannelHandlerContext, input: ByteBuf, out: ByteBuf[]): void {
    if (input.readableBytes >= this.#length) out.push(input.readRetainedSlice(this.#length));
  }
}
