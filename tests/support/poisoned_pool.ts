import { PooledByteBufAllocator } from "@sluice/net";

export const POISON = 0xee;

/** A pool whose free blocks can be overwritten, so that any use of one after its release shows. */
export class PoisonedPool extends PooledByteBufAllocator {
  /** Fresh blocks that were taken to find the end of a free list. They are kept, or the pool would only grow. */
  #kept = 0;

  get unreleased(): number {
    return this.metrics.activeBuffers - this.#kept;
  }

  poison(): void {
    const free = [];
    for (let size = 256; this.metrics.pooledBytes > 0;) {
      const { poolHits } = this.metrics;
      const buf = this.buffer(size);
      if (this.metrics.poolHits > poolHits) free.push(buf);
      else {
        this.#kept++;
        size *= 2;
      }
    }
    for (const buf of free) {
      buf.writeZero(buf.capacity).unsafeView().fill(POISON);
      buf.release();
    }
  }
}
