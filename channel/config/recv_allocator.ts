import { checkInteger, checkOptions } from "../../internal/checks.ts";

/** Sizes the reads of one channel. */
export interface RecvHandle {
  /** The capacity for the next read. */
  guess(): number;
  /** Reports how many bytes a read got. */
  record(bytes: number): void;
}

/** Decides how large a buffer each read gets. */
export interface RecvByteBufAllocator {
  /** Makes the state for one channel. */
  newHandle(): RecvHandle;
}

const LARGEST = 1 << 30;
const SIZES: number[] = [];
for (let size = 16; size <= LARGEST; size = size < 512 ? size + 16 : size * 2) SIZES.push(size);

/** Where an adaptive allocator stands for one channel. Channels share these, so that none needs an object of its own. */
export class AdaptiveStep {
  readonly size: number;
  /** A read of at most this would fit two steps lower. */
  #smallUpTo = -1;
  #afterFull: AdaptiveStep = this;
  #afterSmall: AdaptiveStep = this;
  #afterOther: AdaptiveStep = this;

  private constructor(size: number) {
    this.size = size;
  }

  /** Links two steps for each size: one for when the last read was small, and one for when it was not. */
  static ladder(sizes: readonly number[]): AdaptiveStep[] {
    const plain = sizes.map((size) => new AdaptiveStep(size));
    for (const [i, step] of plain.entries()) {
      const wasSmall = new AdaptiveStep(step.size);
      for (const twin of [step, wasSmall]) {
        twin.#smallUpTo = i > 0 ? sizes[Math.max(0, i - 2)] : -1;
        twin.#afterFull = plain[Math.min(i + 4, sizes.length - 1)];
        twin.#afterOther = step;
      }
      step.#afterSmall = wasSmall;
      wasSmall.#afterSmall = plain[Math.max(0, i - 1)];
    }
    return plain;
  }

  after(bytes: number): AdaptiveStep {
    if (bytes >= this.size) return this.#afterFull;
    return bytes <= this.#smallUpTo ? this.#afterSmall : this.#afterOther;
  }
}

/** How a channel starts to size its reads. */
export let firstSizing: (allocator: RecvByteBufAllocator) => AdaptiveStep | RecvHandle;

/**
 * Follows the traffic. Sizes go from 16 to 496 by 16 and then double from 512: up 4 steps after a full read, and down
 * 1 after two reads in a row that would fit 2 steps lower.
 */
export class AdaptiveRecvByteBufAllocator implements RecvByteBufAllocator {
  readonly #first: AdaptiveStep;

  /** Keeps reads from `minimum` (64) to `maximum` (65,536) bytes, starting at `initial` (1,024). */
  constructor(options: { minimum?: number; initial?: number; maximum?: number } = {}) {
    const { minimum = 64, maximum = 65536, initial = Math.min(Math.max(1024, minimum), maximum) } = checkOptions(
      "AdaptiveRecvByteBufAllocator",
      options,
      "minimum",
      "initial",
      "maximum",
    );
    checkInteger("maximum", maximum, checkInteger("minimum", minimum, 1, LARGEST), LARGEST);
    checkInteger("initial", initial, minimum, maximum);
    const sizes = new Set([minimum, initial, maximum, ...SIZES.filter((size) => size > minimum && size < maximum)]);
    this.#first = AdaptiveStep.ladder([...sizes].sort((a, b) => a - b)).find(({ size }) => size === initial)!;
  }

  static {
    const { newHandle } = this.prototype;
    firstSizing = (it) => #first in it && it.newHandle === newHandle ? it.#first : it.newHandle();
  }

  /** Makes the state for one channel. */
  newHandle(): RecvHandle {
    let step = this.#first;
    return {
      guess: () => step.size,
      record(bytes) {
        step = step.after(bytes);
      },
    };
  }
}

/** Gives every read the same size. */
export class FixedRecvByteBufAllocator implements RecvByteBufAllocator {
  readonly #handle: RecvHandle;

  /** Reads up to `size` bytes at a time. */
  constructor(size: number) {
    checkInteger("a read's size", size, 1, LARGEST);
    this.#handle = { guess: () => size, record() {} };
  }

  /** The state for one channel. */
  newHandle(): RecvHandle {
    return this.#handle;
  }
}
