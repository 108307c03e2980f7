import { type BlockSource, MAX_CAPACITY, Memory } from "./_memory.ts";
import { ByteBuf } from "./byte_buf.ts";
import { CompositeByteBuf } from "./composite_byte_buf.ts";

/** What an allocator has handed out. A buffer that is collected without a release stays counted as active. */
export interface AllocatorMetrics {
  /** Blocks handed out so far; a buffer takes a new one when it outgrows its own. */
  readonly allocations: number;
  /** The allocations that the pool served. */
  readonly poolHits: number;
  /** Buffers not yet released. */
  readonly activeBuffers: number;
  /** The memory of those buffers. */
  readonly activeBytes: number;
  /** The memory waiting in the pool. */
  readonly pooledBytes: number;
}

/** Makes buffers. */
export interface ByteBufAllocator {
  /** An empty buffer that starts at `initialCapacity` (256) and grows up to `maxCapacity` (2 GiB - 1). */
  buffer(initialCapacity?: number, maxCapacity?: number): ByteBuf;
  /** An empty composite buffer. */
  compositeBuffer(): CompositeByteBuf;
  /** The current counts. */
  readonly metrics: AllocatorMetrics;
}

const SMALLEST_SHIFT = 8;
const LARGEST_POOLED = 1 << 20;

/** Free lists by power of two. Each block is its own `ArrayBuffer`, so a forgotten one pins nothing else. */
class BlockPool implements BlockSource {
  readonly recycles: boolean;
  readonly #limit: number;
  readonly #free: Uint8Array[][] = Array.from({ length: 21 }, () => []);
  readonly counts = { allocations: 0, poolHits: 0, activeBuffers: 0, activeBytes: 0, pooledBytes: 0 };

  constructor(limit: number) {
    this.#limit = limit;
    this.recycles = limit > 0;
  }

  take(size: number): Uint8Array {
    const counts = this.counts;
    let block: Uint8Array | undefined;
    if (this.recycles && size <= LARGEST_POOLED) {
      const shift = size <= 1 << SMALLEST_SHIFT ? SMALLEST_SHIFT : 32 - Math.clz32(size - 1);
      size = 1 << shift;
      block = this.#free[shift].pop();
      if (block) {
        counts.poolHits++;
        counts.pooledBytes -= size;
      }
    }
    block ??= new Uint8Array(size);
    counts.allocations++;
    counts.activeBuffers++;
    counts.activeBytes += size;
    return block;
  }

  give(block: Uint8Array, mayReuse: boolean): void {
    const counts = this.counts;
    const size = block.length;
    counts.activeBuffers--;
    counts.activeBytes -= size;
    if (!mayReuse || size === 0 || size > LARGEST_POOLED || counts.pooledBytes + size > this.#limit) return;
    counts.pooledBytes += size;
    this.#free[31 - Math.clz32(size)].push(block);
  }
}

/**
 * Reuses the memory of released buffers of up to 1 MiB. This is the default allocator of every channel.
 *
 * @example
 * ```ts
 * import { PooledByteBufAllocator } from "@sluice/net";
 *
 * const alloc = new PooledByteBufAllocator({ maxPooledBytes: 1 << 20 });
 * alloc.buffer(1024).release();
 * console.log(alloc.metrics.pooledBytes); // 1024
 * ```
 */
export class PooledByteBufAllocator implements ByteBufAllocator {
  /** The pool that channels on this thread share. */
  static readonly DEFAULT: PooledByteBufAllocator = new PooledByteBufAllocator();
  readonly #pool: BlockPool;

  /** Makes a pool that keeps at most `maxPooledBytes` (16 MiB) of free memory. */
  constructor({ maxPooledBytes = 16 << 20 }: { maxPooledBytes?: number } = {}) {
    if (!(maxPooledBytes >= 0)) throw new RangeError(`Cannot pool ${maxPooledBytes} bytes: expected 0 or more`);
    this.#pool = new BlockPool(maxPooledBytes);
  }

  /** An empty buffer that starts at `initialCapacity` (256) and grows up to `maxCapacity` (2 GiB - 1). */
  buffer(initialCapacity?: number, maxCapacity?: number): ByteBuf {
    return allocate(this.#pool, initialCapacity, maxCapacity);
  }

  /** An empty composite buffer. */
  compositeBuffer(): CompositeByteBuf {
    return new CompositeByteBuf(this.#pool);
  }

  /** The current counts. */
  get metrics(): AllocatorMetrics {
    return { ...this.#pool.counts };
  }
}

/** Gives every buffer fresh memory, and leaves released memory to the garbage collector. */
export class UnpooledByteBufAllocator implements ByteBufAllocator {
  /** The instance behind `Unpooled`. */
  static readonly DEFAULT: UnpooledByteBufAllocator = new UnpooledByteBufAllocator();
  readonly #pool = new BlockPool(0);

  /** An empty buffer that starts at `initialCapacity` (256) and grows up to `maxCapacity` (2 GiB - 1). */
  buffer(initialCapacity?: number, maxCapacity?: number): ByteBuf {
    return allocate(this.#pool, initialCapacity, maxCapacity);
  }

  /** An empty composite buffer. */
  compositeBuffer(): CompositeByteBuf {
    return new CompositeByteBuf(this.#pool);
  }

  /** The current counts. */
  get metrics(): AllocatorMetrics {
    return { ...this.#pool.counts };
  }
}

function allocate(pool: BlockPool, capacity = 256, max = MAX_CAPACITY): ByteBuf {
  if ((capacity | 0) !== capacity || (max | 0) !== max || capacity < 0 || capacity > max) {
    throw capacityError(capacity, max);
  }
  return new ByteBuf(new Memory(pool.take(capacity), capacity, pool), 0, max, 0);
}

function capacityError(capacity: number, max: number): RangeError {
  const rule = `expected whole numbers with 0 ≤ initial ≤ maximum ≤ ${MAX_CAPACITY}`;
  return new RangeError(`Cannot allocate ${capacity} bytes with a maximum of ${max}: ${rule}`);
}
