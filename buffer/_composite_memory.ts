import { type BlockSource, MAX_CAPACITY, Memory, NO_BYTES } from "./_memory.ts";

/** About what the objects of one part take. */
const PART_OVERHEAD = 160;
/** A composite that is nested deeper is used up when it is added to another, so that wrapping it again stays linear. */
const DEEPEST = 64;

/** A contiguous range, which holds one count of its memory. */
interface Part {
  readonly memory: Memory;
  /** Where the part starts in its own memory. */
  readonly start: number;
  length: number;
  /** Where the part starts in the composite, counted like `origin`. */
  position: number;
  readonly footprint: number;
  /** 0 for a piece of a composite that was added as a whole. */
  readonly components: 0 | 1;
}

/** Holds a number that may straddle two parts. */
const word = new Memory(new Uint8Array(4), 4);
/** The parts whose release is under way. A part can hold a composite, so a recursion would be as deep as the nesting. */
let releasing: Part[] | undefined;

function releaseParts(parts: Part[]): void {
  if (releasing) {
    for (const part of parts) releasing.push(part);
    return;
  }
  releasing = parts;
  try {
    while (parts.length > 0) parts.pop()!.memory.release();
  } finally {
    releasing = undefined;
  }
}

/** Memory in several parts. The list is flat however deeply composites are nested, and is cheap to change at both ends. */
export class CompositeMemory extends Memory {
  /** The parts are those from `#head` on. The slots before them are free. */
  #parts: Part[] = [];
  #head = 0;
  /** The position of index 0. */
  #origin = 0;
  /** The capacity at the end that compaction has freed. It gets its memory when it is first used. */
  #spare = 0;
  #footprint = 0;
  #components = 0;
  #depth = 0;

  constructor(source: BlockSource | undefined) {
    super(NO_BYTES, 0, source);
    this.clean = MAX_CAPACITY;
  }

  get components(): number {
    return this.#components;
  }

  override get footprint(): number {
    return this.#footprint;
  }

  override get isContiguous(): boolean {
    return false;
  }

  get #size(): number {
    return this.#parts.length - this.#head;
  }

  /** Adds a range of contiguous memory, and takes over one count of it. */
  append(memory: Memory, start: number, length: number, components: 0 | 1 = 1): void {
    const footprint = PART_OVERHEAD + components * memory.footprint;
    const part = { memory, start, length, position: this.#origin + this.capacity, footprint, components };
    this.#parts.push(part);
    this.#count(part, 1);
    this.capacity += length;
  }

  /** Adds a range of another composite, and takes over one count of it. */
  appendComposite(inner: CompositeMemory, start: number, length: number): void {
    const isDeep = inner.#depth >= DEEPEST;
    this.#depth = Math.max(this.#depth, inner.#depth + 1);
    if (isDeep && inner.refCnt === 1 && inner.#size > this.#size) return this.#absorb(inner, start, length);
    inner.forEachPiece(start, length, (memory, at, size) => this.append(memory.retain(), at, size, isDeep ? 1 : 0));
    if (isDeep) inner.release();
    else this.append(inner, 0, 0); // An empty part, so that the inner one lives as long as its bytes are here.
  }

  /** Cuts off the end. */
  truncate(capacity: number): void {
    this.#back(capacity);
    this.#spare = 0;
    const end = this.#origin + capacity;
    while (this.#size > 0) {
      const last = this.#parts.at(-1)!;
      if (last.position + last.length <= end) break;
      if (last.position < end) last.length = end - last.position;
      else this.#release(this.#parts.pop()!);
    }
    this.capacity = capacity;
  }

  /** Cuts off the start, so that index `length` becomes index 0. The capacity stays. */
  dropFront(length: number): void {
    this.#back(length);
    this.#origin += length;
    this.#spare += length;
    while (this.#size > 0) {
      const first = this.#parts[this.#head];
      if (first.position + first.length > this.#origin) break;
      this.#head++;
      this.#release(first);
    }
    if (this.#head <= 2 * this.#size) return;
    this.#parts = this.#parts.slice(this.#head);
    this.#head = 0;
  }

  override forEachPiece(at: number, length: number, visit: (memory: Memory, at: number, size: number) => void): void {
    this.#each(at, length, (part, start, size) => {
      visit(part.memory, start, size);
    });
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
    this.capacity -= this.#spare;
    this.#spare = 0;
    const size = capacity - this.capacity;
    const memory = new Memory(this.source?.take(size) ?? new Uint8Array(size), size, this.source);
    memory.expose(size);
    this.append(memory, 0, size);
  }

  override free(): void {
    releaseParts(this.#takeParts());
  }

  #back(end: number): void {
    if (end > this.capacity - this.#spare) this.grow(this.capacity);
  }

  /** Takes the list of a longer composite that has no other owner, and puts the parts of this one in front of it. */
  #absorb(inner: CompositeMemory, start: number, length: number): void {
    inner.truncate(start + length);
    inner.dropFront(start);
    inner.#alignFirst();
    const own = this.#takeParts();
    const shift = inner.#origin - this.capacity - this.#origin;
    this.#parts = inner.#parts;
    this.#head = inner.#head;
    this.#origin += shift;
    this.#footprint += inner.#footprint;
    this.#components += inner.#components;
    this.capacity += length;
    inner.#parts = [];
    inner.#head = 0;
    inner.release();
    for (const part of own.reverse()) {
      part.position += shift;
      this.#prepend(part);
    }
  }

  /** Makes the first part start at index 0, so that another can go before it. */
  #alignFirst(): void {
    if (this.#size === 0) return;
    const first = this.#parts[this.#head];
    const cut = this.#origin - first.position;
    this.#parts[this.#head] = {
      ...first,
      start: first.start + cut,
      length: first.length - cut,
      position: this.#origin,
    };
  }

  #prepend(part: Part): void {
    if (this.#head === 0) {
      this.#head = this.#parts.length + 1;
      this.#parts = new Array<Part>(this.#head).fill(part).concat(this.#parts);
    }
    this.#parts[--this.#head] = part;
  }

  #takeParts(): Part[] {
    const parts = this.#parts.slice(this.#head);
    this.#parts = [];
    this.#head = 0;
    return parts;
  }

  #release(part: Part): void {
    this.#count(part, -1);
    part.memory.release();
  }

  #count(part: Part, sign: 1 | -1): void {
    this.#footprint += sign * part.footprint;
    this.#components += sign * part.components;
  }

  /** Visits the parts that a range touches, until the visitor returns true. */
  #each(at: number, length: number, visit: (part: Part, start: number, size: number, done: number) => unknown): void {
    if (at + length > this.capacity) throw new RangeError(`Cannot access index ${at + length - 1}: it was cut off`);
    this.#back(at + length);
    const position = this.#origin + at;
    let index = this.#indexAt(position);
    for (let done = 0; done < length; index++) {
      const part = this.#parts[index];
      const skipped = position + done - part.position;
      const size = Math.min(part.length - skipped, length - done);
      if (size === 0) continue;
      part.memory.check("use a component of");
      if (visit(part, part.start + skipped, size, done) === true) return;
      done += size;
    }
  }

  /** The last part that starts at or before a position. */
  #indexAt(position: number): number {
    let low = this.#head;
    let high = this.#parts.length - 1;
    while (low < high) {
      const middle = (low + high + 1) >> 1;
      if (this.#parts[middle].position <= position) low = middle;
      else high = middle - 1;
    }
    return low;
  }
}
