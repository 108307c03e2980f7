import { IllegalReferenceCountError } from "./reference_counted.ts";

/** The largest capacity of a buffer, so that every index is a 32-bit integer. */
export const MAX_CAPACITY = 0x7fffffff;
export const NO_BYTES: Uint8Array = new Uint8Array(0);

/** Up to this length a loop is faster than making a view for `set` or `indexOf`. */
const SHORT = 48;

/** Where a buffer's blocks come from and go back to. */
export interface BlockSource {
  /** Whether a block may still hold an earlier owner's bytes. */
  readonly recycles: boolean;
  take(size: number): Uint8Array;
  give(block: Uint8Array, mayReuse: boolean): void;
}

function copyBytes(from: Uint8Array, start: number, to: Uint8Array, at: number, length: number): void {
  if (from === to) to.copyWithin(at, start, start + length);
  else if (length > SHORT) to.set(length === from.length ? from : from.subarray(start, start + length), at);
  else for (let i = 0; i < length; i++) to[at + i] = from[start + i];
}

/**
 * The bytes and the reference count that a buffer shares with its slices. Callers check the bounds.
 * Only the block is recycled, never this object, so a stale buffer always sees a count of zero.
 *
 * @internal
 */
export class Memory {
  // With `declare` there is no field initializer, a call that each new buffer would pay for.
  declare refCnt: number;
  declare bytes: Uint8Array;
  declare capacity: number;
  /** Bytes from here on may be another buffer's, and are zeroed before anyone sees them. */
  declare clean: number;
  declare readonly source: BlockSource | undefined;

  constructor(bytes: Uint8Array, capacity: number, source?: BlockSource) {
    this.refCnt = 1;
    this.bytes = bytes;
    this.capacity = capacity;
    this.clean = source?.recycles ? 0 : MAX_CAPACITY;
    this.source = source;
  }

  check(action: string): void {
    if (this.refCnt === 0) throw new IllegalReferenceCountError(`Cannot ${action} a buffer that was released`);
  }

  /** About how much memory an owner keeps alive. */
  get footprint(): number {
    return this.source ? this.bytes.length : this.bytes.buffer.byteLength;
  }

  /** The memory whose block this one keeps alive. */
  get owner(): Memory {
    return this;
  }

  retain(): this {
    this.check("retain");
    this.refCnt++;
    return this;
  }

  /** Removes an owner, if there still is one. */
  release(): void {
    if (this.refCnt > 0 && --this.refCnt === 0) this.free();
  }

  /** Must come before any change that goes to `bytes` directly. */
  unshare(): void {}

  /** Makes the bytes below `end` safe to show. */
  expose(end: number): void {
    if (end <= this.clean) return;
    this.bytes.fill(0, this.clean, end);
    this.clean = end;
  }

  /** Reads 1 to 4 bytes into the low bits of a 32-bit integer. */
  load(at: number, size: number, littleEndian: boolean): number {
    const bytes = this.bytes;
    if (size === 1) return bytes[at];
    let value = 0;
    if (littleEndian) {
      for (let i = size - 1; i >= 0; i--) value = value << 8 | bytes[at + i];
    } else {
      for (let i = 0; i < size; i++) value = value << 8 | bytes[at + i];
    }
    return value;
  }

  store(at: number, size: number, littleEndian: boolean, value: number): void {
    const bytes = this.bytes;
    for (let i = 0; i < size; i++) bytes[littleEndian ? at + i : at + size - 1 - i] = value >> 8 * i;
  }

  /** The bytes themselves where they are contiguous, otherwise a copy. */
  view(at: number, length: number): Uint8Array {
    return this.bytes.subarray(at, at + length);
  }

  copyTo(at: number, target: Uint8Array, targetAt: number, length: number): void {
    copyBytes(this.bytes, at, target, targetAt, length);
  }

  copyFrom(at: number, source: Uint8Array, sourceAt: number, length: number): void {
    copyBytes(source, sourceAt, this.bytes, at, length);
  }

  indexOf(value: number, from: number, to: number): number {
    const bytes = this.bytes;
    const near = Math.min(to, from + SHORT);
    for (let i = from; i < near; i++) if (bytes[i] === value) return i;
    const found = near < to ? bytes.subarray(near, to).indexOf(value) : -1;
    return found < 0 ? -1 : near + found;
  }

  /** Whether `bytes` holds everything, so that it may be used directly. */
  get isContiguous(): boolean {
    return true;
  }

  /** Visits the contiguous pieces of a range in order. */
  forEachPiece(at: number, length: number, visit: (memory: Memory, at: number, length: number) => void): void {
    visit(this, at, length);
  }

  grow(capacity: number): void {
    if (capacity > this.bytes.length) {
      const old = this.bytes;
      this.bytes = this.source?.take(capacity) ?? new Uint8Array(capacity);
      copyBytes(old, 0, this.bytes, 0, Math.min(this.clean, this.capacity));
      // Another owner may be a write that the kernel is still reading the old block for.
      this.source?.give(old, this.refCnt === 1);
    }
    this.capacity = capacity;
  }

  free(): void {
    this.source?.give(this.bytes, true);
    this.bytes = NO_BYTES;
  }
}
