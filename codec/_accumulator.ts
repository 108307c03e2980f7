import type { ByteBufAllocator } from "../buffer/allocator.ts";
import type { ByteBuf } from "../buffer/byte_buf.ts";
import { discard } from "../internal/counted.ts";

const MAX_CAPACITY = 0x7fffffff;
const LARGE = 16 << 20;
/** The largest default read. */
const ONE_READ = 64 << 10;

/**
 * The undecoded bytes of a stream. A read is used as it is until a second one must join it. Bytes never move within a
 * buffer, since frames may still be slices of it. That is also why the input is always a duplicate: compacting one of
 * those writes to no memory that has another owner.
 */
export class Accumulator {
  #input: ByteBuf | undefined;
  /** The size of the buffer, if it was allocated here and so may be appended to. */
  #ownCapacity = 0;

  get input(): ByteBuf | undefined {
    return this.#input;
  }

  add(bytes: ByteBuf, alloc: ByteBufAllocator): void {
    this.dropIfEmpty();
    if (this.#input === undefined) {
      this.#input = bytes.duplicate();
      this.#ownCapacity = 0;
      return;
    }
    try {
      if (this.#ownCapacity === 0 || this.#input.writableBytes < bytes.readableBytes) {
        // Room for as much again as is kept makes the time linear. The system backs only the touched pages of a large
        // block, so there a bigger step saves copies for nothing.
        const kept = this.#input.readableBytes;
        this.#moveTo(alloc, bytes.readableBytes + kept * (kept > LARGE ? 4 : 2));
      }
      this.#input.writeBytes(bytes);
    } finally {
      discard(bytes);
    }
  }

  /** Lets go of the buffer that a large frame needed, so that neither the rest nor the small frames in it pin that. */
  shrink(alloc: ByteBufAllocator): void {
    if (this.#ownCapacity <= 2 * ONE_READ || this.#input === undefined) return;
    const rest = this.#input.readableBytes;
    if (rest > 0 && rest <= ONE_READ) this.#moveTo(alloc, rest);
  }

  /** Hands over the bytes, if there are any. */
  take(): ByteBuf | undefined {
    this.dropIfEmpty();
    const input = this.#input;
    this.#input = undefined;
    return input;
  }

  dropIfEmpty(): void {
    if (this.#input === undefined || this.#input.isReadable) return;
    discard(this.#input);
    this.#input = undefined;
  }

  #moveTo(alloc: ByteBufAllocator, size: number): void {
    const old = this.#input!;
    this.#ownCapacity = Math.min(Math.max(size, 256), MAX_CAPACITY);
    this.#input = alloc.buffer(this.#ownCapacity).writeBytes(old).duplicate();
    discard(old);
  }
}
