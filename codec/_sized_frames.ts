import { ByteBuf } from "../buffer/byte_buf.ts";
import { retain } from "../buffer/reference_counted.ts";
import { FileRegion } from "../channel/message/file_region.ts";
import type { ChannelHandlerContext } from "../channel/pipeline/pipeline.ts";
import { checkFrameLimit } from "./byte_to_message_decoder.ts";
import { TooLongFrameError } from "./errors.ts";

/** A shorter body is copied behind its header, which costs less than a second write. */
const COPY_BELOW = 2048;

export type Body = ByteBuf | Uint8Array | FileRegion;

export function isBody(message: unknown): message is Body {
  return message instanceof ByteBuf || message instanceof Uint8Array || message instanceof FileRegion;
}

/** Pushes a header, which `writeHeader` makes from the body's length, and the body. */
export function prependHeader(
  ctx: ChannelHandlerContext,
  body: Body,
  out: unknown[],
  writeHeader: (header: ByteBuf, length: number) => void,
): void {
  const isFile = body instanceof FileRegion;
  const length = isFile ? body.count : body instanceof ByteBuf ? body.readableBytes : body.length;
  const isCopied = !isFile && length < COPY_BELOW;
  const header = ctx.alloc.buffer(isCopied ? 8 + length : 8);
  out.push(header);
  writeHeader(header, length);
  if (isCopied) header.writeBytes(body instanceof ByteBuf ? body.slice() : body);
  else out.push(retain(body));
}

/** Enforces a limit on frames whose length is known from their header, and drops those over it as they arrive. */
export class FrameLimit {
  readonly #limit: number;
  #toSkip = 0;

  constructor(maxFrameLength = 1 << 20) {
    this.#limit = checkFrameLimit(maxFrameLength);
  }

  /** Drops what belongs to a frame that was too long, and returns whether there was any. */
  skip(input: ByteBuf): boolean {
    if (this.#toSkip === 0) return false;
    const length = Math.min(this.#toSkip, input.readableBytes);
    this.#toSkip -= length;
    input.skipBytes(length);
    return true;
  }

  /** Throws if `size` is over the limit, and arranges to drop the `extent` bytes of that frame. */
  check(input: ByteBuf, size: number, extent: number = size): void {
    if (size <= this.#limit) return;
    this.#toSkip = extent;
    this.skip(input);
    throw new TooLongFrameError(size, this.#limit);
  }
}
