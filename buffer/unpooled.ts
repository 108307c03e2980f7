import { encodeText, type TextEncoding } from "../internal/text.ts";
import { MAX_CAPACITY, Memory } from "./_memory.ts";
import { UnpooledByteBufAllocator } from "./allocator.ts";
import { ByteBuf, checkBytes } from "./byte_buf.ts";
import { CompositeByteBuf } from "./composite_byte_buf.ts";

/**
 * Makes buffers outside any pool: for constants, tests and bytes that you already have.
 *
 * @example
 * ```ts
 * import { Unpooled } from "@sluice/net";
 *
 * console.log(Unpooled.wrappedBuffer(new Uint8Array([1, 0])).readShort()); // 256
 * console.log(Unpooled.copiedBuffer("héllo").readableBytes); // 6
 * ```
 */
export class Unpooled {
  private constructor() {}

  /** An empty buffer that starts at `initialCapacity` (256) and grows up to `maxCapacity` (2 GiB - 1). */
  static buffer(initialCapacity?: number, maxCapacity?: number): ByteBuf {
    return UnpooledByteBufAllocator.DEFAULT.buffer(initialCapacity, maxCapacity);
  }

  /** An empty composite buffer. */
  static compositeBuffer(): CompositeByteBuf {
    return UnpooledByteBufAllocator.DEFAULT.compositeBuffer();
  }

  /** A buffer over the given bytes, without a copy. It takes over any buffers among them. */
  static wrappedBuffer(...parts: (Uint8Array | ByteBuf)[]): ByteBuf {
    if (parts.length !== 1) return new CompositeByteBuf().addComponents(...parts);
    const [only] = parts;
    if (only instanceof ByteBuf) return only.slice();
    const { length } = checkBytes(only);
    if (length > MAX_CAPACITY) throw new RangeError(`Cannot wrap ${length} bytes: the limit is ${MAX_CAPACITY}`);
    return new ByteBuf(new Memory(only, length), 0, length, length);
  }

  /** A growable buffer with the given text, UTF-8 by default. */
  static copiedBuffer(text: string, encoding?: TextEncoding): ByteBuf;
  /** A growable buffer with a copy of the given bytes. */
  static copiedBuffer(...parts: (Uint8Array | ByteBuf)[]): ByteBuf;
  static copiedBuffer(...parts: (Uint8Array | ByteBuf | string | undefined)[]): ByteBuf {
    const arrays = typeof parts[0] === "string"
      ? [encodeText(parts[0], parts[1] as TextEncoding | undefined ?? "utf-8")]
      : parts.map((part) => part instanceof ByteBuf ? part.unsafeView() : checkBytes(part as Uint8Array));
    const buf = Unpooled.buffer(arrays.reduce((sum, bytes) => sum + bytes.length, 0));
    for (const bytes of arrays) buf.writeBytes(bytes);
    return buf;
  }
}
