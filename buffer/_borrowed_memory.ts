import { MAX_CAPACITY, Memory, NO_BYTES } from "./_memory.ts";

/** A range of another memory that is copied before its first change, so that many owners can each treat it as theirs. */
export class BorrowedMemory extends Memory {
  /** Kept to the end, even after the copy, since a write in progress may still be reading from it. */
  readonly #lender: Memory;
  #isCopied = false;

  constructor(lender: Memory, start: number, length: number) {
    super(lender.retain().view(start, length), length, lender.source);
    this.clean = MAX_CAPACITY;
    this.#lender = lender;
  }

  override get footprint(): number {
    return this.#lender.footprint + (this.#isCopied ? super.footprint : 0);
  }

  override get owner(): Memory {
    return this.#isCopied ? this : this.#lender.owner;
  }

  override unshare(): void {
    if (this.#isCopied) return;
    this.#isCopied = true;
    const borrowed = this.bytes;
    this.bytes = this.source?.take(this.capacity) ?? new Uint8Array(this.capacity);
    this.bytes.set(borrowed);
    this.clean = this.capacity;
  }

  override store(at: number, size: number, littleEndian: boolean, value: number): void {
    this.unshare();
    super.store(at, size, littleEndian, value);
  }

  override copyFrom(at: number, source: Uint8Array, sourceAt: number, length: number): void {
    this.unshare();
    super.copyFrom(at, source, sourceAt, length);
  }

  override grow(capacity: number): void {
    this.unshare();
    super.grow(capacity);
  }

  override free(): void {
    if (this.#isCopied) super.free();
    this.bytes = NO_BYTES;
    this.#lender.release();
  }
}
