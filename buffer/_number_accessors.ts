import type { Memory } from "./_memory.ts";

const scratch = new DataView(new ArrayBuffer(8));

/**
 * The number accessors of a `ByteBuf`. `get` and `set` take an index and move nothing; `read` and `write` move the
 * reader or writer index. Names ending in `LE` are little-endian. Integers are stored modulo their width, so one setter
 * serves signed and unsigned values.
 *
 * @internal
 */
export abstract class NumberAccessors {
  /** The storage, shared with slices. */
  protected readonly memory: Memory;

  constructor(memory: Memory) {
    this.memory = memory;
  }

  /** Checks a range, and returns its place in the memory. */
  protected abstract locate(index: number, length: number): number;
  /** Moves the reader index over some bytes, and returns their place in the memory. */
  protected abstract consume(length: number): number;
  /** Moves the writer index over some bytes that the caller must fill, and returns their place in the memory. */
  protected abstract reserve(length: number): number;

  #get(index: number, size: number, littleEndian: boolean): number {
    return this.memory.load(this.locate(index, size), size, littleEndian);
  }

  #read(size: number, littleEndian: boolean): number {
    return this.memory.load(this.consume(size), size, littleEndian);
  }

  #set(index: number, size: number, littleEndian: boolean, value: number): this {
    this.memory.store(this.locate(index, size), size, littleEndian, value);
    return this;
  }

  #write(size: number, littleEndian: boolean, value: number): this {
    const bits = value | 0; // A wrong type throws here, before the writer index moves.
    this.memory.store(this.reserve(size), size, littleEndian, bits);
    return this;
  }

  /** Loads 4 or 8 bytes into the scratch view, in the order that they are stored. */
  #fetch(at: number, size: number): DataView {
    for (let i = 0; i < size; i += 4) scratch.setInt32(i, this.memory.load(at + i, 4, false));
    return scratch;
  }

  #commit(at: number, size: number): this {
    for (let i = 0; i < size; i += 4) this.memory.store(at + i, 4, false, scratch.getInt32(i));
    return this;
  }

  /** Gets a byte as a boolean: true unless 0. */
  getBoolean(index: number): boolean {
    return this.#get(index, 1, false) !== 0;
  }

  /** Reads a byte as a boolean: true unless 0. */
  readBoolean(): boolean {
    return this.#read(1, false) !== 0;
  }

  /** Sets a byte to 1 or 0. */
  setBoolean(index: number, value: boolean): this {
    return this.#set(index, 1, false, value ? 1 : 0);
  }

  /** Writes a byte of 1 or 0. */
  writeBoolean(value: boolean): this {
    return this.#write(1, false, value ? 1 : 0);
  }

  /** Gets a signed 8-bit integer. */
  getByte(index: number): number {
    return this.#get(index, 1, false) << 24 >> 24;
  }

  /** Gets an unsigned 8-bit integer. */
  getUnsignedByte(index: number): number {
    return this.#get(index, 1, false);
  }

  /** Reads a signed 8-bit integer. */
  readByte(): number {
    return this.#read(1, false) << 24 >> 24;
  }

  /** Reads an unsigned 8-bit integer. */
  readUnsignedByte(): number {
    return this.#read(1, false);
  }

  /** Sets an 8-bit integer. */
  setByte(index: number, value: number): this {
    return this.#set(index, 1, false, value);
  }

  /** Writes an 8-bit integer. */
  writeByte(value: number): this {
    return this.#write(1, false, value);
  }

  /** Gets a signed 16-bit integer. */
  getShort(index: number): number {
    return this.#get(index, 2, false) << 16 >> 16;
  }

  /** Gets an unsigned 16-bit integer. */
  getUnsignedShort(index: number): number {
    return this.#get(index, 2, false);
  }

  /** Reads a signed 16-bit integer. */
  readShort(): number {
    return this.#read(2, false) << 16 >> 16;
  }

  /** Reads an unsigned 16-bit integer. */
  readUnsignedShort(): number {
    return this.#read(2, false);
  }

  /** Sets a 16-bit integer. */
  setShort(index: number, value: number): this {
    return this.#set(index, 2, false, value);
  }

  /** Writes a 16-bit integer. */
  writeShort(value: number): this {
    return this.#write(2, false, value);
  }

  /** Gets a signed 16-bit integer, little-endian. */
  getShortLE(index: number): number {
    return this.#get(index, 2, true) << 16 >> 16;
  }

  /** Gets an unsigned 16-bit integer, little-endian. */
  getUnsignedShortLE(index: number): number {
    return this.#get(index, 2, true);
  }

  /** Reads a signed 16-bit integer, little-endian. */
  readShortLE(): number {
    return this.#read(2, true) << 16 >> 16;
  }

  /** Reads an unsigned 16-bit integer, little-endian. */
  readUnsignedShortLE(): number {
    return this.#read(2, true);
  }

  /** Sets a 16-bit integer, little-endian. */
  setShortLE(index: number, value: number): this {
    return this.#set(index, 2, true, value);
  }

  /** Writes a 16-bit integer, little-endian. */
  writeShortLE(value: number): this {
    return this.#write(2, true, value);
  }

  /** Gets a signed 24-bit integer. */
  getMedium(index: number): number {
    return this.#get(index, 3, false) << 8 >> 8;
  }

  /** Gets an unsigned 24-bit integer. */
  getUnsignedMedium(index: number): number {
    return this.#get(index, 3, false);
  }

  /** Reads a signed 24-bit integer. */
  readMedium(): number {
    return this.#read(3, false) << 8 >> 8;
  }

  /** Reads an unsigned 24-bit integer. */
  readUnsignedMedium(): number {
    return this.#read(3, false);
  }

  /** Sets a 24-bit integer. */
  setMedium(index: number, value: number): this {
    return this.#set(index, 3, false, value);
  }

  /** Writes a 24-bit integer. */
  writeMedium(value: number): this {
    return this.#write(3, false, value);
  }

  /** Gets a signed 24-bit integer, little-endian. */
  getMediumLE(index: number): number {
    return this.#get(index, 3, true) << 8 >> 8;
  }

  /** Gets an unsigned 24-bit integer, little-endian. */
  getUnsignedMediumLE(index: number): number {
    return this.#get(index, 3, true);
  }

  /** Reads a signed 24-bit integer, little-endian. */
  readMediumLE(): number {
    return this.#read(3, true) << 8 >> 8;
  }

  /** Reads an unsigned 24-bit integer, little-endian. */
  readUnsignedMediumLE(): number {
    return this.#read(3, true);
  }

  /** Sets a 24-bit integer, little-endian. */
  setMediumLE(index: number, value: number): this {
    return this.#set(index, 3, true, value);
  }

  /** Writes a 24-bit integer, little-endian. */
  writeMediumLE(value: number): this {
    return this.#write(3, true, value);
  }

  /** Gets a signed 32-bit integer. */
  getInt(index: number): number {
    return this.#get(index, 4, false);
  }

  /** Gets an unsigned 32-bit integer. */
  getUnsignedInt(index: number): number {
    return this.#get(index, 4, false) >>> 0;
  }

  /** Reads a signed 32-bit integer. */
  readInt(): number {
    return this.#read(4, false);
  }

  /** Reads an unsigned 32-bit integer. */
  readUnsignedInt(): number {
    return this.#read(4, false) >>> 0;
  }

  /** Sets a 32-bit integer. */
  setInt(index: number, value: number): this {
    return this.#set(index, 4, false, value);
  }

  /** Writes a 32-bit integer. */
  writeInt(value: number): this {
    return this.#write(4, false, value);
  }

  /** Gets a signed 32-bit integer, little-endian. */
  getIntLE(index: number): number {
    return this.#get(index, 4, true);
  }

  /** Gets an unsigned 32-bit integer, little-endian. */
  getUnsignedIntLE(index: number): number {
    return this.#get(index, 4, true) >>> 0;
  }

  /** Reads a signed 32-bit integer, little-endian. */
  readIntLE(): number {
    return this.#read(4, true);
  }

  /** Reads an unsigned 32-bit integer, little-endian. */
  readUnsignedIntLE(): number {
    return this.#read(4, true) >>> 0;
  }

  /** Sets a 32-bit integer, little-endian. */
  setIntLE(index: number, value: number): this {
    return this.#set(index, 4, true, value);
  }

  /** Writes a 32-bit integer, little-endian. */
  writeIntLE(value: number): this {
    return this.#write(4, true, value);
  }

  /** Gets a signed 64-bit integer. */
  getLong(index: number): bigint {
    return this.#fetch(this.locate(index, 8), 8).getBigInt64(0);
  }

  /** Reads a signed 64-bit integer. */
  readLong(): bigint {
    return this.#fetch(this.consume(8), 8).getBigInt64(0);
  }

  /** Gets an unsigned 64-bit integer. */
  getUnsignedLong(index: number): bigint {
    return this.#fetch(this.locate(index, 8), 8).getBigUint64(0);
  }

  /** Reads an unsigned 64-bit integer. */
  readUnsignedLong(): bigint {
    return this.#fetch(this.consume(8), 8).getBigUint64(0);
  }

  /** Sets a 64-bit integer. */
  setLong(index: number, value: bigint): this {
    scratch.setBigInt64(0, value);
    return this.#commit(this.locate(index, 8), 8);
  }

  /** Writes a 64-bit integer. */
  writeLong(value: bigint): this {
    scratch.setBigInt64(0, value);
    return this.#commit(this.reserve(8), 8);
  }

  /** Gets a signed 64-bit integer, little-endian. */
  getLongLE(index: number): bigint {
    return this.#fetch(this.locate(index, 8), 8).getBigInt64(0, true);
  }

  /** Reads a signed 64-bit integer, little-endian. */
  readLongLE(): bigint {
    return this.#fetch(this.consume(8), 8).getBigInt64(0, true);
  }

  /** Gets an unsigned 64-bit integer, little-endian. */
  getUnsignedLongLE(index: number): bigint {
    return this.#fetch(this.locate(index, 8), 8).getBigUint64(0, true);
  }

  /** Reads an unsigned 64-bit integer, little-endian. */
  readUnsignedLongLE(): bigint {
    return this.#fetch(this.consume(8), 8).getBigUint64(0, true);
  }

  /** Sets a 64-bit integer, little-endian. */
  setLongLE(index: number, value: bigint): this {
    scratch.setBigInt64(0, value, true);
    return this.#commit(this.locate(index, 8), 8);
  }

  /** Writes a 64-bit integer, little-endian. */
  writeLongLE(value: bigint): this {
    scratch.setBigInt64(0, value, true);
    return this.#commit(this.reserve(8), 8);
  }

  /** Gets a 32-bit float. */
  getFloat(index: number): number {
    return this.#fetch(this.locate(index, 4), 4).getFloat32(0);
  }

  /** Reads a 32-bit float. */
  readFloat(): number {
    return this.#fetch(this.consume(4), 4).getFloat32(0);
  }

  /** Sets a 32-bit float. */
  setFloat(index: number, value: number): this {
    scratch.setFloat32(0, value);
    return this.#commit(this.locate(index, 4), 4);
  }

  /** Writes a 32-bit float. */
  writeFloat(value: number): this {
    scratch.setFloat32(0, value);
    return this.#commit(this.reserve(4), 4);
  }

  /** Gets a 32-bit float, little-endian. */
  getFloatLE(index: number): number {
    return this.#fetch(this.locate(index, 4), 4).getFloat32(0, true);
  }

  /** Reads a 32-bit float, little-endian. */
  readFloatLE(): number {
    return this.#fetch(this.consume(4), 4).getFloat32(0, true);
  }

  /** Sets a 32-bit float, little-endian. */
  setFloatLE(index: number, value: number): this {
    scratch.setFloat32(0, value, true);
    return this.#commit(this.locate(index, 4), 4);
  }

  /** Writes a 32-bit float, little-endian. */
  writeFloatLE(value: number): this {
    scratch.setFloat32(0, value, true);
    return this.#commit(this.reserve(4), 4);
  }

  /** Gets a 64-bit float. */
  getDouble(index: number): number {
    return this.#fetch(this.locate(index, 8), 8).getFloat64(0);
  }

  /** Reads a 64-bit float. */
  readDouble(): number {
    return this.#fetch(this.consume(8), 8).getFloat64(0);
  }

  /** Sets a 64-bit float. */
  setDouble(index: number, value: number): this {
    scratch.setFloat64(0, value);
    return this.#commit(this.locate(index, 8), 8);
  }

  /** Writes a 64-bit float. */
  writeDouble(value: number): this {
    scratch.setFloat64(0, value);
    return this.#commit(this.reserve(8), 8);
  }

  /** Gets a 64-bit float, little-endian. */
  getDoubleLE(index: number): number {
    return this.#fetch(this.locate(index, 8), 8).getFloat64(0, true);
  }

  /** Reads a 64-bit float, little-endian. */
  readDoubleLE(): number {
    return this.#fetch(this.consume(8), 8).getFloat64(0, true);
  }

  /** Sets a 64-bit float, little-endian. */
  setDoubleLE(index: number, value: number): this {
    scratch.setFloat64(0, value, true);
    return this.#commit(this.locate(index, 8), 8);
  }

  /** Writes a 64-bit float, little-endian. */
  writeDoubleLE(value: number): this {
    scratch.setFloat64(0, value, true);
    return this.#commit(this.reserve(8), 8);
  }
}
