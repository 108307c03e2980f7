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

class AdaptiveHandle implements RecvHandle {
  readonly #sizes: readonly number[];
  #step: number;
  #wasSmall = false;

  constructor(sizes: readonly number[], step: number) {
    this.#sizes = sizes;
    this.#step = step;
  }

  guess(): number {
    return this.#sizes[this.#step];
  }

  record(bytes: number): void {
    const sizes = this.#sizes;
    const step = this.#step;
    if (bytes >= sizes[step]) this.#step = Math.min(step + 4, sizes.length - 1);
    const isSmall = step > 0 && bytes <= sizes[Math.max(0, step - 2)];
    if (isSmall && this.#wasSmall) this.#step = step - 1;
    this.#wasSmall = isSmall && !this.#wasSmall;
  }
}

/**
 * Follows the traffic. Sizes go from 16 to 496 by 16 and then double from 512: up 4 steps after a full read, and down
 * 1 after two reads in a row that would fit 2 steps lower.
 */
export class AdaptiveRecvByteBufAllocator implements RecvByteBufAllocator {
  readonly #sizes: readonly number[];
  readonly #first: number;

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
    this.#sizes = [...sizes].sort((a, b) => a - b);
    this.#first = this.#sizes.indexOf(initial);
  }

  /** Makes the state for one channel. */
  newHandle(): RecvHandle {
    return new AdaptiveHandle(this.#sizes, this.#first);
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
