import { MAX_CAPACITY } from "../buffer/_memory.ts";
import type { ByteBufAllocator } from "../buffer/allocator.ts";
import type { ByteBuf } from "../buffer/byte_buf.ts";
import { discard } from "../buffer/reference_counted.ts";

const LARGE = 16 << 20;

/**
 * The undecoded bytes of a stream. A read is used as it is until a second one must join it. Bytes never move within a
 * buffer, since frames may still be slices of it; a full one is swapped for one at least twice the size, which keeps time linear.
 */
export class Accumulator {
  input: ByteBuf | undefined;
  #isOwn = false;

  add(bytes: ByteBuf, alloc: ByteBufAllocator): void {
    if (this.input === undefined) {
      this.input = bytes;
      this.#isOwn = false;
      return;
    }
    try {
      if (!this.#isOwn || this.input.writableBytes < bytes.readableBytes) {
        // The system backs only the touched pages of a large block, so there a bigger step saves copies for nothing.
        const needed = this.input.readableBytes + bytes.readableBytes;
        const size = Math.min(needed * (needed > LARGE ? 4 : 2), MAX_CAPACITY);
        const larger = alloc.buffer(size).writeBytes(this.input);
        discard(this.input);
        this.input = larger;
        this.#isOwn = true;
      }
      this.input.writeBytes(bytes);
    } finally {
      discard(bytes);
    }
  }

  /** Hands over the bytes, if there are any. */
  take(): ByteBuf | undefined {
    this.dropIfEmpty();
    const input = this.input;
    this.input = undefined;
    return input;
  }

  dropIfEmpty(): void {
    if (this.input === undefined || this.input.isReadable) return;
    discard(this.input);
    this.input = undefined;
  }
}
