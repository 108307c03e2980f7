import type { Memory } from "../../buffer/_memory.ts";
import type { ByteBufAllocator } from "../../buffer/allocator.ts";
import { ByteBuf, internals } from "../../buffer/byte_buf.ts";
import type { Entry } from "./_write_queue.ts";

/** How much more memory than they count for the writes of one queue may keep alive. */
const ALLOWANCE = 256 << 10;
/** About what a buffer's own objects take. */
const BUFFER_OVERHEAD = 200;
const BLOCK_BYTES = 16 << 10;

/**
 * Keeps a long queue of writes about as small as it counts for. A few bytes can pin a 256-byte block, or a whole read if
 * they are a slice. That is not worth a copy while the queue is short. Past an allowance, such writes are copied
 * together into blocks. A packer lasts until its queue is empty.
 */
export class Packer {
  #waste = 0;
  #lastMemory: Memory | undefined;
  #block: ByteBuf | undefined;

  /** Moves an entry's bytes and releases its message, if that saves enough. */
  pack(entry: Entry, alloc: ByteBufAllocator): void {
    const { memory, length } = entry;
    if (memory === undefined || this.#excess(memory, length) <= length) return;
    if (this.#block === undefined || this.#block.writableBytes < length) {
      const block = alloc.buffer(Math.max(length, BLOCK_BYTES));
      this.release();
      this.#block = block;
    }
    const target = internals.memory(this.#block);
    const at = this.#block.writerIndex;
    memory.copyTo(entry.start, target.bytes, at, length);
    internals.filled(this.#block, length);
    entry.release();
    entry.message = target.retain();
    entry.memory = target;
    entry.start = at;
  }

  /** What to count on top for a message that cannot be packed, such as a datagram. */
  surcharge(message: unknown): number {
    const content = message instanceof ByteBuf ? message : (message as { content?: unknown } | undefined)?.content;
    return content instanceof ByteBuf ? this.#excess(internals.memory(content), content.readableBytes) : 0;
  }

  release(): void {
    this.#block?.release();
    this.#block = undefined;
  }

  /** The memory that a write would pin beyond its length, or 0 while the allowance lasts. */
  #excess(memory: Memory, length: number): number {
    const unused = memory.owner === this.#lastMemory ? 0 : Math.max(0, memory.footprint - length);
    const waste = BUFFER_OVERHEAD + unused;
    const isAllowed = this.#waste + waste <= ALLOWANCE;
    if (isAllowed) this.#waste += waste;
    // The next slice of the same memory pins nothing more, provided that this one stays as it is.
    if (isAllowed || waste <= length) this.#lastMemory = memory.owner;
    return isAllowed ? 0 : waste;
  }
}
