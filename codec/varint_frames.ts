import type { ByteBuf } from "../buffer/byte_buf.ts";
import type { FileRegion } from "../channel/message/file_region.ts";
import type { ChannelHandlerContext } from "../channel/pipeline/pipeline.ts";
import { checkOptions } from "../internal/checks.ts";
import { FrameLimit, isBody, prependHeader } from "./_sized_frames.ts";
import { ByteToMessageDecoder, SELF_LIMITED } from "./byte_to_message_decoder.ts";
import { CorruptedFrameError } from "./errors.ts";
import { MessageToMessageEncoder } from "./message_codecs.ts";

const LONGEST_PREFIX = 5;
const LARGEST = 0x7fffffff;

/** Cuts a stream into frames that each follow their length as a base-128 varint, as Protocol Buffers delimits them. */
export class ProtobufVarint32FrameDecoder extends ByteToMessageDecoder<ByteBuf> {
  readonly #limit: FrameLimit;

  /** Makes a decoder for one channel, for frames of up to `maxFrameLength` bytes (1 MiB) after the prefix. */
  constructor(options: { maxFrameLength?: number } = {}) {
    super(SELF_LIMITED);
    this.#limit = new FrameLimit(checkOptions(new.target.name, options, "maxFrameLength").maxFrameLength);
  }

  /** Cuts one frame, without its prefix. */
  protected decode(_ctx: ChannelHandlerContext, input: ByteBuf, out: ByteBuf[]): void {
    if (this.#limit.skip(input)) return;
    let length = 0;
    let prefix = 0;
    for (let byte = 0x80; byte >= 0x80; prefix++) {
      if (prefix === LONGEST_PREFIX) {
        throw new CorruptedFrameError("Cannot decode a length prefix of more than 5 bytes");
      }
      if (prefix === input.readableBytes) return;
      byte = input.getUnsignedByte(input.readerIndex + prefix);
      length += (byte & 0x7f) * 128 ** prefix;
    }
    if (length > LARGEST) throw new CorruptedFrameError(`Cannot decode the length ${length}: it is no positive int32`);
    this.#limit.check(input, length, prefix + length);
    if (input.readableBytes >= prefix + length) out.push(input.skipBytes(prefix).readRetainedSlice(length));
  }
}

/** Puts its length as a base-128 varint before each write of bytes or of a file region. */
export class ProtobufVarint32LengthFieldPrepender extends MessageToMessageEncoder<ByteBuf | Uint8Array | FileRegion> {
  /** It keeps no state. */
  readonly sharable: boolean = true;

  /** Whether a message is bytes or a file region. */
  override acceptOutboundMessage(message: unknown): boolean {
    return isBody(message);
  }

  /** Writes the prefix and the body. */
  protected encode(ctx: ChannelHandlerContext, body: ByteBuf | Uint8Array | FileRegion, out: unknown[]): void {
    prependHeader(ctx, body, out, writeVarint);
  }
}

function writeVarint(header: ByteBuf, length: number): void {
  if (length > LARGEST) throw new RangeError(`the length ${length} does not fit in an int32`);
  for (; length >= 0x80; length >>>= 7) header.writeByte(length | 0x80);
  header.writeByte(length);
}
