/** A seeded generator (xorshift32), so that a failing case can be run again. */
export class Random {
  #state: number;

  constructor(seed: number) {
    this.#state = Math.imul(seed + 1, 0x9e3779b1) | 1;
    for (let i = 0; i < 4; i++) this.below(1);
  }

  below(limit: number): number {
    let x = this.#state;
    x ^= x << 13;
    x ^= x >>> 17;
    this.#state = x ^= x << 5;
    return Math.floor((x >>> 0) / 2 ** 32 * limit);
  }

  chance(percent: number): boolean {
    return this.below(100) < percent;
  }

  pick<T>(items: readonly T[]): T {
    return items[this.below(items.length)];
  }

  bytes(length: number): Uint8Array<ArrayBuffer> {
    const bytes = new Uint8Array(length);
    for (let i = 0; i < length; i++) bytes[i] = this.below(256);
    return bytes;
  }

  /** Cuts bytes into pieces of 1 to `longest`. */
  split(bytes: Uint8Array, longest: number): Uint8Array[] {
    const pieces = [];
    for (let at = 0; at < bytes.length;) pieces.push(bytes.slice(at, at += 1 + this.below(longest)));
    return pieces;
  }
}

export function forSeeds(count: number, check: (random: Random) => void): void {
  for (let seed = 0; seed < count; seed++) {
    try {
      check(new Random(seed));
    } catch (cause) {
      throw new Error(`Seed ${seed} failed`, { cause });
    }
  }
}
