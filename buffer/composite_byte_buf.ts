import { type BlockSource, MAX_CAPACITY, Memory, NO_BYTES } from "./_memory.ts";
import { ByteBuf, checkBytes, internals } from "./byte_buf.ts";

interface Part {
  readonly memory: Memory;
  /** Where the part starts in its own memory. */
  readonly start: number;
  /** Where the part starts in the composite. */
  readonly offset: number;
  length: number;
}

class CompositeMemory extends Memory {
  readonly parts: Part[] = [];

  constructor(source: BlockSource | undefined) {
    super(NO_BYTES, 0, source);
    this.clean = MAX_CAPACITY;
  }

  append(memory: Memory, start: number, length: number): void {
    this.parts.push({ memory, start, offset: this.capacity, length });
    this.capacity += length;
  }

  truncate(capacity: number): void {
    for (let last; (last = this.parts.at(-1)) && last.offset + last.length > capacity;) {
      if (last.offset < capacity) last.length = capacity - last.offset;
      else this.parts.pop()!.memory.drop();
    }
    this.capacity = capacity;
  }

  override get isContiguous(): boolean {
    return false;
  }

  override forEachPiece(at: number, length: number, visit: (memory: Memory, at: number, size: number) => void): void {
    this.#each(at, length, (part, start, size) => part.memory.forEachPiece(start, size, visit));
  }

  override load(at: number, size: number, littleEndian: boolean): number {
    this.copyTo(at, word.bytes, 0, size);
    return word.load(0, size, littleEndian);
  }

  override store(at: number, size: number, littleEndian: boolean, value: number): void {
    word.store(0, size, littleEndian, value);
    this.copyFrom(at, word.bytes, 0, size);
  }

  override view(at: number, length: number): Uint8Array {
    const bytes = new Uint8Array(length);
    this.copyTo(at, bytes, 0, length);
    return bytes;
  }

  override copyTo(at: number, target: Uint8Array, targetAt: number, length: number): void {
    this.#each(at, length, (part, start, size, done) => part.memory.copyTo(start, target, targetAt + done, size));
  }

  override copyFrom(at: number, source: Uint8Array, sourceAt: number, length: number): void {
    this.#each(at, length, (part, start, size, done) => part.memory.copyFrom(start, source, sourceAt + done, size));
  }

  override indexOf(value: number, from: number, to: number): number {
    let index = -1;
    this.#each(from, to - from, (part, start, size, done) => {
      const found = part.memory.indexOf(value, start, start + size);
      if (found >= 0) index = from + done + found - start;
      return found >= 0;
    });
    return index;
  }

  override grow(capacity: number): void {
    const size = capacity - this.capacity;
    const memory = new Memory(this.source?.take(size) ?? new Uint8Array(size), size, this.source);
    memory.expose(size);
    this.append(memory, 0, size);
  }

  override free(): void {
    for (const { memory } of this.parts.splice(0)) memory.drop();
  }

  /** Visits the parts that a range touches, until the visitor returns true. */
  #each(at: number, length: number, visit: (part: Part, start: number, size: number, done: number) => unknown): void {
    if (at + length > this.capacity) throw new RangeError(`Cannot access index ${at + length - 1}: it was cut off`);
    let low = 0;
    for (let high = this.parts.length - 1; low < high;) {
      const middle = low + high + 1 >> 1;
      if (this.parts[middle].offset <= at) low = middle;
      else high = middle - 1;
    }
    for (let done = 0; done < length; low++) {
      const part = this.parts[low];
      const skipped = at + done - part.offset;
      const size = Math.min(part.length - skipped, length - done);
      part.memory.check("use a component of");
      if (visit(part, part.start + skipped, size, done) === true) return;
      done += size;
    }
  }
}

/** Holds a number that may straddle two parts. */
const word = new Memory(new Uint8Array(4), 4);

/**
 * Several buffers seen as one, without copying them. Releasing it releases them.
 *
 * @example
 * ```ts
 * import { Unpooled } from "@sluice/net";
 *
 * using message = Unpooled.compositeBuffer().addComponents(Unpooled.copiedBuffer("head "), Unpooled.copiedBuffer("body"));
 * console.log(message.toString()); // head body
 * ```
 */
export class CompositeByteBuf extends ByteBuf {
  /** Composite buffers come from an allocator. @internal */
  constructor(source?: BlockSource) {
    super(new CompositeMemory(source), 0, 0, MAX_CAPACITY, 0);
  }

  /** The number of pieces that the bytes lie in. */
  get numComponents(): number {
    return (this.memory as CompositeMemory).parts.length;
  }

  /** Appends the readable bytes of each buffer at the writer index, which moves past them, and takes it over. */
  addComponents(...components: (ByteBuf | Uint8Array)[]): this {
    const whole = this.memory as CompositeMemory;
    whole.check("add to");
    for (const component of components) {
      const isBuf = component instanceof ByteBuf;
      const memory = isBuf ? internals.memory(component) : new Memory(checkBytes(component), component.length);
      const length = isBuf ? component.readableBytes : component.length;
      memory.check("add");
      if (memory === whole) throw new RangeError("Cannot add a composite buffer to itself");
      if (this.writerIndex + length > MAX_CAPACITY) {
        throw new RangeError(`Cannot add ${length} bytes: ${this.writerIndex} of at most ${MAX_CAPACITY} are used`);
      }
      whole.truncate(this.writerIndex);
      whole.append(memory, isBuf ? internals.start(component) : 0, length);
      internals.cover(this);
    }
    return this;
  }
}
