import { encodeText, type TextEncoding } from "../internal/text.ts";
import { BorrowedMemory } from "./_borrowed_memory.ts";
import { MAX_CAPACITY, Memory } from "./_memory.ts";
import { NumberAccessors } from "./_number_accessors.ts";
import { decodeText, storeAscii } from "./_text.ts";
import type { ReferenceCounted } from "./reference_counted.ts";

/** The library's own access to a buffer's storage, for I/O without copies. */
export interface BufferInternals {
  memory(buf: ByteBuf): Memory;
  /** The place of the reader index in the memory. */
  start(buf: ByteBuf): number;
  /** Moves the writer index over bytes that were put straight into the memory. */
  filled(buf: ByteBuf, length: number): void;
  /** Adopts the memory's capacity, all of it written. */
  cover(buf: ByteBuf): void;
  /** A view with its own count, which holds one of the buffer's and copies the bytes before it changes any. */
  borrow(buf: ByteBuf): ByteBuf;
}

export const internals = {} as BufferInternals;

function isCount(value: number): boolean {
  return (value | 0) === value && value >= 0;
}

function countBytes(count: number): string {
  return count === 1 ? "1 byte" : `${count} bytes`;
}

/**
 * A growable run of bytes with separate reader and writer indexes: `0 ≤ readerIndex ≤ writerIndex ≤ capacity`.
 * Get one from `channel.alloc` or `Unpooled`. An access out of range throws a `RangeError` and changes nothing.
 *
 * @example
 * ```ts
 * import { Unpooled } from "@sluice/net";
 *
 * using buf = Unpooled.buffer().writeShort(5).writeString("hello");
 * console.log(buf.readString(buf.readUnsignedShort())); // hello
 * ```
 */
export class ByteBuf extends NumberAccessors implements ReferenceCounted, Disposable {
  #offset = 0;
  #maxCapacity = 0;
  /** The capacity as last seen, for the hot path of writing. Another view may have grown the memory since. */
  #room = 0;
  #reader = 0;
  #writer = 0;
  #mark = 0;
  /** On a duplicate, how far `discardReadBytes` has moved the view along the memory. */
  #slid: number | undefined;

  /** Buffers come from an allocator. @internal */
  constructor(memory: Memory, offset: number, maxCapacity: number, writerIndex: number) {
    super(memory);
    this.#offset = offset;
    this.#maxCapacity = maxCapacity;
    this.#room = Math.min(maxCapacity, memory.capacity - offset);
    this.#writer = writerIndex;
  }

  static {
    internals.memory = (buf) => buf.memory;
    internals.start = (buf) => buf.#offset + buf.#reader;
    internals.filled = (buf, length) => buf.reserve(length);
    internals.cover = (buf) => {
      buf.#writer = buf.capacity;
      buf.#room = buf.capacity;
    };
    internals.borrow = (buf) => {
      const memory = new BorrowedMemory(buf.memory, buf.#offset, buf.#writer);
      const view = new ByteBuf(memory, 0, buf.#maxCapacity, buf.#writer);
      view.#reader = buf.#reader;
      return view;
    };
  }

  /** The bytes that fit before the buffer must grow. */
  get capacity(): number {
    return Math.min(this.#maxCapacity, this.memory.capacity - this.#offset);
  }

  /** The capacity past which writes throw. */
  get maxCapacity(): number {
    return this.#maxCapacity;
  }

  /** Where the next read starts. */
  get readerIndex(): number {
    return this.#reader;
  }

  set readerIndex(index: number) {
    if (!isCount(index) || index > this.#writer) {
      throw new RangeError(`Cannot set readerIndex to ${index}: it must be from 0 to writerIndex (${this.#writer})`);
    }
    this.#reader = index;
  }

  /** Where the next write starts. */
  get writerIndex(): number {
    return this.#writer;
  }

  set writerIndex(index: number) {
    if (!isCount(index) || index < this.#reader || index > this.capacity) {
      const range = `readerIndex (${this.#reader}) to capacity (${this.capacity})`;
      throw new RangeError(`Cannot set writerIndex to ${index}: it must be from ${range}`);
    }
    this.locate(0, index);
    this.#writer = index;
  }

  /** The bytes between the two indexes. */
  get readableBytes(): number {
    return this.#writer - this.#reader;
  }

  /** The bytes that can be written without growing. */
  get writableBytes(): number {
    return this.capacity - this.#writer;
  }

  /** Whether any byte is readable. */
  get isReadable(): boolean {
    return this.#writer > this.#reader;
  }

  /** The number of owners, shared with slices; 0 once released. */
  get refCnt(): number {
    return this.memory.refCnt;
  }

  /** Adds an owner. */
  retain(): this {
    this.memory.check("retain");
    this.memory.refCnt++;
    return this;
  }

  /** Removes an owner. The last one returns the memory to its pool, and gets true. */
  release(): boolean {
    const memory = this.memory;
    memory.check("release");
    if (--memory.refCnt > 0) return false;
    memory.free();
    return true;
  }

  /** Releases the buffer, unless it is already freed. */
  [Symbol.dispose](): void {
    if (this.refCnt > 0) this.release();
  }

  /** Sets both indexes to 0. The bytes stay. */
  clear(): this {
    this.#reader = 0;
    this.#writer = 0;
    this.#mark = 0;
    return this;
  }

  /** Remembers the reader index. */
  markReaderIndex(): this {
    this.#mark = this.#reader;
    return this;
  }

  /** Returns to the remembered reader index, or to 0. */
  resetReaderIndex(): this {
    this.readerIndex = this.#mark;
    return this;
  }

  /**
   * Drops the bytes that were read, so that the readable ones start at index 0. They move within the memory, and slices
   * see the move. A composite releases its read components instead. A duplicate whose memory has another owner moves
   * nothing, and loses capacity.
   */
  discardReadBytes(): this {
    this.memory.check("use");
    const dropped = this.#reader;
    this.dropFront(dropped);
    this.#room = this.capacity;
    this.#writer -= dropped;
    this.#mark = Math.max(0, this.#mark - dropped);
    this.#reader = 0;
    return this;
  }

  /** Grows the buffer, at least doubling it, until `length` more bytes fit. */
  ensureWritable(length: number): this {
    this.memory.check("write to");
    const needed = this.#writer + length;
    if (!isCount(length) || needed > this.#maxCapacity) {
      const room = `${this.#writer} of at most ${this.#maxCapacity} are used`;
      throw new RangeError(`Cannot write ${countBytes(length)}: ${room}`);
    }
    if (needed > this.capacity) {
      this.memory.grow(this.#offset + Math.min(this.#maxCapacity, Math.max(needed, this.capacity * 2, 64)));
    }
    this.#room = this.capacity;
    return this;
  }

  /** Moves the reader index forward. */
  skipBytes(length: number): this {
    this.consume(length);
    return this;
  }

  /** Fills `target` with the bytes from `index` on. */
  getBytes(index: number, target: Uint8Array): this {
    this.memory.copyTo(this.locate(index, target.length), target, 0, target.length);
    return this;
  }

  /** Reads bytes into a new buffer with its own memory. */
  readBytes(length: number): ByteBuf;
  /** Reads until `target` is full. */
  readBytes(target: Uint8Array): this;
  readBytes(target: number | Uint8Array): ByteBuf {
    if (typeof target === "number") return this.copy(this.consume(target) - this.#offset, target);
    this.memory.copyTo(this.consume(target.length), target, 0, target.length);
    return this;
  }

  /** Overwrites the bytes from `index` on with an array, or with a buffer's readable bytes. No index moves. */
  setBytes(index: number, source: Uint8Array | ByteBuf): this {
    const bytes = source instanceof ByteBuf ? source.unsafeView() : checkBytes(source);
    const at = this.locate(index, bytes.length);
    this.memory.unshare();
    // The source may overlap the target, which only one `set` copies correctly.
    if (this.memory.isContiguous) this.memory.bytes.set(bytes, at);
    else this.memory.copyFrom(at, new Uint8Array(bytes), 0, bytes.length);
    return this;
  }

  /** Appends an array or a buffer, or its first `length` bytes. A buffer's reader index moves past them. */
  writeBytes(source: Uint8Array | ByteBuf, length?: number): this {
    if (source instanceof ByteBuf) {
      length ??= source.readableBytes;
      source.#checkReadable(length);
      const from = source.memory;
      const start = source.#offset + source.#reader;
      if (from.isContiguous) {
        const at = this.reserve(length); // Growing may move the source too, when it is a slice of this buffer.
        this.memory.copyFrom(at, from.bytes, start, length);
      } else this.writeBytes(from.view(start, length));
      source.#reader += length;
      return this;
    }
    const available = checkBytes(source).length;
    length ??= available;
    if (length > available) throw new RangeError(`Cannot write ${countBytes(length)} from an array of ${available}`);
    this.memory.copyFrom(this.reserve(length), source, 0, length);
    return this;
  }

  /** Appends zero bytes. */
  writeZero(length: number): this {
    const at = this.reserve(length);
    this.memory.forEachPiece(at, length, (memory, at, length) => {
      memory.unshare();
      memory.bytes.fill(0, at, at + length);
    });
    return this;
  }

  /** Decodes a range as UTF-8, `latin1` (one code point a byte), or any encoding that `TextDecoder` knows. */
  getString(index: number, length: number, encoding = "utf-8"): string {
    return decodeText(this.memory, this.locate(index, length), length, encoding);
  }

  /** Reads `length` bytes as text, in the encodings of {@linkcode ByteBuf.getString}. */
  readString(length: number, encoding = "utf-8"): string {
    this.#checkReadable(length);
    const text = decodeText(this.memory, this.#offset + this.#reader, length, encoding);
    this.#reader += length;
    return text;
  }

  /** Overwrites the bytes from `index` on with text, and returns how many it took. */
  setString(index: number, text: string, encoding: TextEncoding = "utf-8"): number {
    const bytes = encodeText(text, encoding);
    this.setBytes(index, bytes);
    return bytes.length;
  }

  /** Appends text. A character that the encoding lacks throws a `RangeError`. */
  writeString(text: string, encoding: TextEncoding = "utf-8"): this {
    const memory = this.memory;
    const at = this.#offset + this.#writer;
    const isDirect = (encoding === "utf-8" || encoding === "latin1") && typeof text === "string" &&
      text.length <= this.#room - this.#writer && memory.refCnt > 0 && memory.isContiguous &&
      (at >= memory.clean || alwaysFits(text, encoding, this.#maxCapacity - this.#writer));
    if (isDirect) memory.unshare();
    if (isDirect && storeAscii(text, memory.bytes, at)) this.reserve(text.length);
    else this.writeBytes(encodeText(text, encoding));
    return this;
  }

  /** The first index of a byte or a sequence within `from` to `to` (by default the readable bytes), or -1. */
  indexOf(needle: number | Uint8Array | string, from: number = this.#reader, to: number = this.#writer): number {
    const start = this.locate(from, to - from);
    const end = start + to - from;
    const memory = this.memory;
    if (typeof needle === "number") {
      const found = memory.indexOf(needle & 0xff, start, end);
      return found < 0 ? -1 : found - this.#offset;
    }
    const bytes = typeof needle === "string" ? encodeText(needle, "utf-8") : needle;
    if (bytes.length === 0) return from;
    const limit = end - bytes.length + 1;
    for (let at = memory.indexOf(bytes[0], start, limit); at >= 0; at = memory.indexOf(bytes[0], at + 1, limit)) {
      let matched = 1;
      while (matched < bytes.length && memory.load(at + matched, 1, false) === bytes[matched]) matched++;
      if (matched === bytes.length) return at - this.#offset;
    }
    return -1;
  }

  /** The number of readable bytes before a byte or a sequence, or -1. */
  bytesBefore(needle: number | Uint8Array | string): number {
    const index = this.indexOf(needle);
    return index < 0 ? -1 : index - this.#reader;
  }

  /** A fixed-size view of a range (by default the readable bytes) that shares this buffer's memory and count. */
  slice(index: number = this.#reader, length: number = this.#writer - index): ByteBuf {
    return new ByteBuf(this.memory, this.locate(index, length), length, length);
  }

  /** Like {@linkcode ByteBuf.slice}, with one more owner for the slice. */
  retainedSlice(index?: number, length?: number): ByteBuf {
    return this.slice(index, length).retain();
  }

  /** Reads bytes as a slice, valid only while this buffer is. */
  readSlice(length: number): ByteBuf {
    return new ByteBuf(this.memory, this.consume(length), length, length);
  }

  /** Reads bytes as a slice that its receiver owns. */
  readRetainedSlice(length: number): ByteBuf {
    return this.readSlice(length).retain();
  }

  /** A view of the whole buffer with its own indexes, sharing the memory and count. */
  duplicate(): ByteBuf {
    this.memory.check("duplicate");
    const twin = new ByteBuf(this.memory, this.#offset, this.#maxCapacity, this.#writer);
    twin.#reader = this.#reader;
    twin.#slid = 0;
    return twin;
  }

  /** Like {@linkcode ByteBuf.duplicate}, with one more owner for the view. */
  retainedDuplicate(): ByteBuf {
    return this.duplicate().retain();
  }

  /** A new buffer from the same allocator with a copy of a range, by default the readable bytes. */
  copy(index: number = this.#reader, length: number = this.#writer - index): ByteBuf {
    const at = this.locate(index, length);
    const source = this.memory.source;
    const memory = new Memory(source?.take(length) ?? new Uint8Array(length), length, source);
    const copy = new ByteBuf(memory, 0, MAX_CAPACITY, 0);
    this.memory.copyTo(at, memory.bytes, copy.reserve(length), length);
    return copy;
  }

  /** Whether the readable bytes are the same as another buffer's or an array's. */
  equals(other: ByteBuf | Uint8Array): boolean {
    const mine = this.unsafeView();
    const theirs = other instanceof ByteBuf ? other.unsafeView() : other;
    return mine.length === theirs.length && mine.every((byte, i) => byte === theirs[i]);
  }

  /** A copy of the readable bytes. */
  toUint8Array(): Uint8Array<ArrayBuffer> {
    const bytes = new Uint8Array(this.readableBytes);
    this.getBytes(this.#reader, bytes);
    return bytes;
  }

  /**
   * The readable bytes without a copy (a composite buffer may copy). Use the view at once: after the buffer grows or is
   * released, it shows memory that belongs to someone else.
   */
  unsafeView(): Uint8Array {
    const at = this.locate(this.#reader, this.readableBytes);
    this.memory.unshare();
    return this.memory.view(at, this.readableBytes);
  }

  /** The readable bytes as text, in the encodings of {@linkcode ByteBuf.getString}. */
  override toString(encoding = "utf-8"): string {
    return this.getString(this.#reader, this.readableBytes, encoding);
  }

  /** Shows the indexes, and never the pooled memory around the content. @internal */
  [Symbol.for("Deno.customInspect")](): string {
    if (this.refCnt === 0) return "ByteBuf(released)";
    return `ByteBuf(readerIndex: ${this.#reader}, writerIndex: ${this.#writer}, capacity: ${this.capacity})`;
  }

  /** Makes index `length` the new index 0. @internal */
  protected dropFront(length: number): void {
    const memory = this.memory;
    const isOthers = memory.refCnt > 1 || memory.source === undefined;
    if (!memory.isContiguous || (this.#slid !== undefined && isOthers)) return this.#slide(length);
    const readable = this.slice();
    this.#slide(-(this.#slid ?? 0));
    this.setBytes(0, readable);
  }

  #slide(distance: number): void {
    this.#offset += distance;
    this.#maxCapacity -= distance;
    if (this.#slid !== undefined) this.#slid += distance;
  }

  /** Checks a range. @internal */
  protected override locate(index: number, length: number): number {
    const memory = this.memory;
    const isWritten = isCount(index) && isCount(length) && index + length <= this.#writer;
    if (!isWritten || memory.refCnt === 0) this.#checkRange(index, length);
    return this.#offset + index;
  }

  /** Moves the reader index. @internal */
  protected override consume(length: number): number {
    this.#checkReadable(length);
    const at = this.#offset + this.#reader;
    this.#reader += length;
    return at;
  }

  /** Moves the writer index. @internal */
  protected override reserve(length: number): number {
    const memory = this.memory;
    if (!isCount(length) || length > this.#room - this.#writer || memory.refCnt === 0) this.ensureWritable(length);
    const at = this.#offset + this.#writer;
    this.#writer += length;
    if (at + length > memory.clean) memory.clean = at + length;
    return at;
  }

  /** Past the writer index the memory may hold an earlier owner's bytes, which are zeroed first. */
  #checkRange(index: number, length: number): void {
    this.memory.check("use");
    if (!isCount(index) || !isCount(length) || index + length > this.capacity) {
      throw new RangeError(`Cannot access ${countBytes(length)} at index ${index}: the capacity is ${this.capacity}`);
    }
    this.memory.expose(this.#offset + index + length);
  }

  #checkReadable(length: number): void {
    if (!isCount(length) || length > this.#writer - this.#reader || this.memory.refCnt === 0) this.#cannotRead(length);
  }

  #cannotRead(length: number): never {
    this.memory.check("read");
    const readable = this.#writer - this.#reader;
    throw new RangeError(
      `Cannot read ${countBytes(length)}: only ${readable} ${readable === 1 ? "is" : "are"} readable`,
    );
  }
}

/**
 * The number accessors. `get` and `set` take an index and move nothing; `read` and `write` move the reader or writer
 * index. Names ending in `LE` are little-endian. Integers are stored modulo their width, so one setter serves signed and
 * unsigned values.
 */
// `deno doc` leaves out what a class inherits, so the accessors are declared again here.
export interface ByteBuf {
  /** Gets a byte as a boolean: true unless 0. */
  getBoolean(index: number): boolean;
  /** Reads a byte as a boolean: true unless 0. */
  readBoolean(): boolean;
  /** Sets a byte to 1 or 0. */
  setBoolean(index: number, value: boolean): this;
  /** Writes a byte of 1 or 0. */
  writeBoolean(value: boolean): this;
  /** Gets a signed 8-bit integer. */
  getByte(index: number): number;
  /** Gets an unsigned 8-bit integer. */
  getUnsignedByte(index: number): number;
  /** Reads a signed 8-bit integer. */
  readByte(): number;
  /** Reads an unsigned 8-bit integer. */
  readUnsignedByte(): number;
  /** Sets an 8-bit integer. */
  setByte(index: number, value: number): this;
  /** Writes an 8-bit integer. */
  writeByte(value: number): this;
  /** Gets a signed 16-bit integer. */
  getShort(index: number): number;
  /** Gets an unsigned 16-bit integer. */
  getUnsignedShort(index: number): number;
  /** Reads a signed 16-bit integer. */
  readShort(): number;
  /** Reads an unsigned 16-bit integer. */
  readUnsignedShort(): number;
  /** Sets a 16-bit integer. */
  setShort(index: number, value: number): this;
  /** Writes a 16-bit integer. */
  writeShort(value: number): this;
  /** Gets a signed 16-bit integer, little-endian. */
  getShortLE(index: number): number;
  /** Gets an unsigned 16-bit integer, little-endian. */
  getUnsignedShortLE(index: number): number;
  /** Reads a signed 16-bit integer, little-endian. */
  readShortLE(): number;
  /** Reads an unsigned 16-bit integer, little-endian. */
  readUnsignedShortLE(): number;
  /** Sets a 16-bit integer, little-endian. */
  setShortLE(index: number, value: number): this;
  /** Writes a 16-bit integer, little-endian. */
  writeShortLE(value: number): this;
  /** Gets a signed 24-bit integer. */
  getMedium(index: number): number;
  /** Gets an unsigned 24-bit integer. */
  getUnsignedMedium(index: number): number;
  /** Reads a signed 24-bit integer. */
  readMedium(): number;
  /** Reads an unsigned 24-bit integer. */
  readUnsignedMedium(): number;
  /** Sets a 24-bit integer. */
  setMedium(index: number, value: number): this;
  /** Writes a 24-bit integer. */
  writeMedium(value: number): this;
  /** Gets a signed 24-bit integer, little-endian. */
  getMediumLE(index: number): number;
  /** Gets an unsigned 24-bit integer, little-endian. */
  getUnsignedMediumLE(index: number): number;
  /** Reads a signed 24-bit integer, little-endian. */
  readMediumLE(): number;
  /** Reads an unsigned 24-bit integer, little-endian. */
  readUnsignedMediumLE(): number;
  /** Sets a 24-bit integer, little-endian. */
  setMediumLE(index: number, value: number): this;
  /** Writes a 24-bit integer, little-endian. */
  writeMediumLE(value: number): this;
  /** Gets a signed 32-bit integer. */
  getInt(index: number): number;
  /** Gets an unsigned 32-bit integer. */
  getUnsignedInt(index: number): number;
  /** Reads a signed 32-bit integer. */
  readInt(): number;
  /** Reads an unsigned 32-bit integer. */
  readUnsignedInt(): number;
  /** Sets a 32-bit integer. */
  setInt(index: number, value: number): this;
  /** Writes a 32-bit integer. */
  writeInt(value: number): this;
  /** Gets a signed 32-bit integer, little-endian. */
  getIntLE(index: number): number;
  /** Gets an unsigned 32-bit integer, little-endian. */
  getUnsignedIntLE(index: number): number;
  /** Reads a signed 32-bit integer, little-endian. */
  readIntLE(): number;
  /** Reads an unsigned 32-bit integer, little-endian. */
  readUnsignedIntLE(): number;
  /** Sets a 32-bit integer, little-endian. */
  setIntLE(index: number, value: number): this;
  /** Writes a 32-bit integer, little-endian. */
  writeIntLE(value: number): this;
  /** Gets a signed 64-bit integer. */
  getLong(index: number): bigint;
  /** Reads a signed 64-bit integer. */
  readLong(): bigint;
  /** Gets an unsigned 64-bit integer. */
  getUnsignedLong(index: number): bigint;
  /** Reads an unsigned 64-bit integer. */
  readUnsignedLong(): bigint;
  /** Sets a 64-bit integer. */
  setLong(index: number, value: bigint): this;
  /** Writes a 64-bit integer. */
  writeLong(value: bigint): this;
  /** Gets a signed 64-bit integer, little-endian. */
  getLongLE(index: number): bigint;
  /** Reads a signed 64-bit integer, little-endian. */
  readLongLE(): bigint;
  /** Gets an unsigned 64-bit integer, little-endian. */
  getUnsignedLongLE(index: number): bigint;
  /** Reads an unsigned 64-bit integer, little-endian. */
  readUnsignedLongLE(): bigint;
  /** Sets a 64-bit integer, little-endian. */
  setLongLE(index: number, value: bigint): this;
  /** Writes a 64-bit integer, little-endian. */
  writeLongLE(value: bigint): this;
  /** Gets a 32-bit float. */
  getFloat(index: number): number;
  /** Reads a 32-bit float. */
  readFloat(): number;
  /** Sets a 32-bit float. */
  setFloat(index: number, value: number): this;
  /** Writes a 32-bit float. */
  writeFloat(value: number): this;
  /** Gets a 32-bit float, little-endian. */
  getFloatLE(index: number): number;
  /** Reads a 32-bit float, little-endian. */
  readFloatLE(): number;
  /** Sets a 32-bit float, little-endian. */
  setFloatLE(index: number, value: number): this;
  /** Writes a 32-bit float, little-endian. */
  writeFloatLE(value: number): this;
  /** Gets a 64-bit float. */
  getDouble(index: number): number;
  /** Reads a 64-bit float. */
  readDouble(): number;
  /** Sets a 64-bit float. */
  setDouble(index: number, value: number): this;
  /** Writes a 64-bit float. */
  writeDouble(value: number): this;
  /** Gets a 64-bit float, little-endian. */
  getDoubleLE(index: number): number;
  /** Reads a 64-bit float, little-endian. */
  readDoubleLE(): number;
  /** Sets a 64-bit float, little-endian. */
  setDoubleLE(index: number, value: number): this;
  /** Writes a 64-bit float, little-endian. */
  writeDoubleLE(value: number): this;
}

export function checkBytes(bytes: Uint8Array): Uint8Array {
  if (bytes instanceof Uint8Array) return bytes;
  throw new TypeError(`Cannot take bytes from a ${typeof bytes}: expected a Uint8Array or a ByteBuf`);
}

/**
 * Whether text can be written a byte at a time over bytes that someone may have seen, because a character that is not
 * ASCII could not make it fail halfway.
 */
function alwaysFits(text: string, encoding: "utf-8" | "latin1", room: number): boolean {
  return encoding === "utf-8" ? 3 * text.length <= room : !/[\u0100-\uffff]/.test(text);
}
