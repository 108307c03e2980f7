import type { Memory } from "./_memory.ts";

const scratch = new DataView(new ArrayBuffer(8));

/**
 * Implements the number accessors, which are documented with `ByteBuf`.
 *
 * @internal
 */
export abstract class NumberAccessors {
  /** The storage, shared with slices. With `declare`, a new buffer pays for no field initializer here. */
  declare protected readonly memory: Memory;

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

  getBoolean(index: number): boolean {
    return this.#get(index, 1, false) !== 0;
  }

  readBoolean(): boolean {
    return this.#read(1, false) !== 0;
  }

  setBoolean(index: number, value: boolean): this {
    return this.#set(index, 1, false, value ? 1 : 0);
  }

  writeBoolean(value: boolean): this {
    return this.#write(1, false, value ? 1 : 0);
  }

  getByte(index: number): number {
    return this.#get(index, 1, false) << 24 >> 24;
  }

  getUnsignedByte(index: number): number {
    return this.#get(index, 1, false);
  }

  readByte(): number {
    return this.#read(1, false) << 24 >> 24;
  }

  readUnsignedByte(): number {
    return this.#read(1, false);
  }

  setByte(index: number, value: number): this {
    return this.#set(index, 1, false, value);
  }

  writeByte(value: number): this {
    return this.#write(1, false, value);
  }

  getShort(index: number): number {
    return this.#get(index, 2, false) << 16 >> 16;
  }

  getUnsignedShort(index: number): number {
    return this.#get(index, 2, false);
  }

  readShort(): number {
    return this.#read(2, false) << 16 >> 16;
  }

  readUnsignedShort(): number {
    return this.#read(2, false);
  }

  setShort(index: number, value: number): this {
    return this.#set(index, 2, false, value);
  }

  writeShort(value: number): this {
    return this.#write(2, false, value);
  }

  getShortLE(index: number): number {
    return this.#get(index, 2, true) << 16 >> 16;
  }

  getUnsignedShortLE(index: number): number {
    return this.#get(index, 2, true);
  }

  readShortLE(): number {
    return this.#read(2, true) << 16 >> 16;
  }

  readUnsignedShortLE(): number {
    return this.#read(2, true);
  }

  setShortLE(index: number, value: number): this {
    return this.#set(index, 2, true, value);
  }

  writeShortLE(value: number): this {
    return this.#write(2, true, value);
  }

  getMedium(index: number): number {
    return this.#get(index, 3, false) << 8 >> 8;
  }

  getUnsignedMedium(index: number): number {
    return this.#get(index, 3, false);
  }

  readMedium(): number {
    return this.#read(3, false) << 8 >> 8;
  }

  readUnsignedMedium(): number {
    return this.#read(3, false);
  }

  setMedium(index: number, value: number): this {
    return this.#set(index, 3, false, value);
  }

  writeMedium(value: number): this {
    return this.#write(3, false, value);
  }

  getMediumLE(index: number): number {
    return this.#get(index, 3, true) << 8 >> 8;
  }

  getUnsignedMediumLE(index: number): number {
    return this.#get(index, 3, true);
  }

  readMediumLE(): number {
    return this.#read(3, true) << 8 >> 8;
  }

  readUnsignedMediumLE(): number {
    return this.#read(3, true);
  }

  setMediumLE(index: number, value: number): this {
    return this.#set(index, 3, true, value);
  }

  writeMediumLE(value: number): this {
    return this.#write(3, true, value);
  }

  getInt(index: number): number {
    return this.#get(index, 4, false);
  }

  getUnsignedInt(index: number): number {
    return this.#get(index, 4, false) >>> 0;
  }

  readInt(): number {
    return this.#read(4, false);
  }

  readUnsignedInt(): number {
    return this.#read(4, false) >>> 0;
  }

  setInt(index: number, value: number): this {
    return this.#set(index, 4, false, value);
  }

  writeInt(value: number): this {
    return this.#write(4, false, value);
  }

  getIntLE(index: number): number {
    return this.#get(index, 4, true);
  }

  getUnsignedIntLE(index: number): number {
    return this.#get(index, 4, true) >>> 0;
  }

  readIntLE(): number {
    return this.#read(4, true);
  }

  readUnsignedIntLE(): number {
    return this.#read(4, true) >>> 0;
  }

  setIntLE(index: number, value: number): this {
    return this.#set(index, 4, true, value);
  }

  writeIntLE(value: number): this {
    return this.#write(4, true, value);
  }

  getLong(index: number): bigint {
    return this.#fetch(this.locate(index, 8), 8).getBigInt64(0);
  }

  readLong(): bigint {
    return this.#fetch(this.consume(8), 8).getBigInt64(0);
  }

  getUnsignedLong(index: number): bigint {
    return this.#fetch(this.locate(index, 8), 8).getBigUint64(0);
  }

  readUnsignedLong(): bigint {
    return this.#fetch(this.consume(8), 8).getBigUint64(0);
  }

  setLong(index: number, value: bigint): this {
    scratch.setBigInt64(0, value);
    return this.#commit(this.locate(index, 8), 8);
  }

  writeLong(value: bigint): this {
    scratch.setBigInt64(0, value);
    return this.#commit(this.reserve(8), 8);
  }

  getLongLE(index: number): bigint {
    return this.#fetch(this.locate(index, 8), 8).getBigInt64(0, true);
  }

  readLongLE(): bigint {
    return this.#fetch(this.consume(8), 8).getBigInt64(0, true);
  }

  getUnsignedLongLE(index: number): bigint {
    return this.#fetch(this.locate(index, 8), 8).getBigUint64(0, true);
  }

  readUnsignedLongLE(): bigint {
    return this.#fetch(this.consume(8), 8).getBigUint64(0, true);
  }

  setLongLE(index: number, value: bigint): this {
    scratch.setBigInt64(0, value, true);
    return this.#commit(this.locate(index, 8), 8);
  }

  writeLongLE(value: bigint): this {
    scratch.setBigInt64(0, value, true);
    return this.#commit(this.reserve(8), 8);
  }

  getFloat(index: number): number {
    return this.#fetch(this.locate(index, 4), 4).getFloat32(0);
  }

  readFloat(): number {
    return this.#fetch(this.consume(4), 4).getFloat32(0);
  }

  setFloat(index: number, value: number): this {
    scratch.setFloat32(0, value);
    return this.#commit(this.locate(index, 4), 4);
  }

  writeFloat(value: number): this {
    scratch.setFloat32(0, value);
    return this.#commit(this.reserve(4), 4);
  }

  getFloatLE(index: number): number {
    return this.#fetch(this.locate(index, 4), 4).getFloat32(0, true);
  }

  readFloatLE(): number {
    return this.#fetch(this.consume(4), 4).getFloat32(0, true);
  }

  setFloatLE(index: number, value: number): this {
    scratch.setFloat32(0, value, true);
    return this.#commit(this.locate(index, 4), 4);
  }

  writeFloatLE(value: number): this {
    scratch.setFloat32(0, value, true);
    return this.#commit(this.reserve(4), 4);
  }

  getDouble(index: number): number {
    return this.#fetch(this.locate(index, 8), 8).getFloat64(0);
  }

  readDouble(): number {
    return this.#fetch(this.consume(8), 8).getFloat64(0);
  }

  setDouble(index: number, value: number): this {
    scratch.setFloat64(0, value);
    return this.#commit(this.locate(index, 8), 8);
  }

  writeDouble(value: number): this {
    scratch.setFloat64(0, value);
    return this.#commit(this.reserve(8), 8);
  }

  getDoubleLE(index: number): number {
    return this.#fetch(this.locate(index, 8), 8).getFloat64(0, true);
  }

  readDoubleLE(): number {
    return this.#fetch(this.consume(8), 8).getFloat64(0, true);
  }

  setDoubleLE(index: number, value: number): this {
    scratch.setFloat64(0, value, true);
    return this.#commit(this.locate(index, 8), 8);
  }

  writeDoubleLE(value: number): this {
    scratch.setFloat64(0, value, true);
    return this.#commit(this.reserve(8), 8);
  }
}
