export const BOOLEAN = 0x01;
export const INTEGER = 0x02;
export const BIT_STRING = 0x03;
export const OCTET_STRING = 0x04;
export const OBJECT_ID = 0x06;
export const SEQUENCE = 0x30;
export const SET = 0x31;
const CONSTRUCTED = 0x20;
const LONGEST_OBJECT_ID = 600;

export type Der = number[];

/** One DER item, of less than 64 KiB. */
export function der(tag: number, ...parts: Iterable<number>[]): Der {
  const body = parts.flatMap((part) => [...part]);
  const { length } = body;
  const size = length < 0x80 ? [length] : length < 0x100 ? [0x81, length] : [0x82, length >> 8, length & 0xff];
  return [tag, ...size, ...body];
}

/** An item that was read: all of its bytes, and those after its tag and length. */
export interface Item {
  readonly tag: number;
  readonly bytes: Uint8Array;
  readonly content: Uint8Array;
}

/** The item at the start of some bytes. It throws for one that is cut short, or has no definite length. */
function itemAt(bytes: Uint8Array, at: number): Item {
  const isLong = bytes[at + 1] >= 0x80;
  const start = at + 2 + (isLong ? bytes[at + 1] - 0x80 : 0);
  let length = isLong ? 0 : bytes[at + 1];
  for (let i = at + 2; i < start; i++) length = length * 256 + bytes[i];
  const isPlain = (bytes[at] & 0x1f) !== 0x1f && bytes[at + 1] !== 0x80;
  if (!isPlain || !(start + length <= bytes.length)) throw new RangeError("it is not valid DER");
  return { tag: bytes[at], bytes: bytes.subarray(at, start + length), content: bytes.subarray(start, start + length) };
}

/** Reads the items that follow one another in some bytes, and throws where they are not as expected. */
export class DerReader {
  readonly #bytes: Uint8Array;
  #at = 0;

  constructor(bytes: Uint8Array) {
    this.#bytes = bytes;
  }

  /** The inside of the one item that these bytes are. */
  static inside(bytes: Uint8Array, tag: number = SEQUENCE): DerReader {
    return new DerReader(new DerReader(bytes).last(tag).content);
  }

  get isEmpty(): boolean {
    return this.#at === this.#bytes.length;
  }

  read(tag?: number): Item {
    const item = itemAt(this.#bytes, this.#at);
    if (tag !== undefined && item.tag !== tag) throw new RangeError(`it has the tag ${item.tag} in place of ${tag}`);
    this.#at += item.bytes.length;
    return item;
  }

  optional(tag: number): Item | undefined {
    return this.#bytes[this.#at] === tag ? this.read() : undefined;
  }

  enter(tag: number = SEQUENCE): DerReader {
    return new DerReader(this.read(tag).content);
  }

  last(tag?: number): Item {
    const item = this.read(tag);
    this.end();
    return item;
  }

  end(): void {
    if (!this.isEmpty) throw new RangeError("it has bytes left over");
  }

  rest(tag?: number): Item[] {
    const items = [];
    while (!this.isEmpty) items.push(this.read(tag));
    return items;
  }

  /** An object identifier, with dots. */
  objectId(): string {
    const { content } = this.read(OBJECT_ID);
    const isPadded = content.some((byte, i) => byte === 0x80 && !(content[i - 1] >= 0x80));
    if (isPadded || !(content.at(-1)! < 0x80) || content.length > LONGEST_OBJECT_ID) {
      throw new RangeError("it has an invalid identifier");
    }
    const arcs = [];
    let arc = 0n;
    for (const byte of content) {
      arc = arc << 7n | BigInt(byte & 0x7f);
      if (byte >= 0x80) continue;
      arcs.push(arc);
      arc = 0n;
    }
    const first = arcs[0] < 80n ? arcs[0] / 40n : 2n;
    return [first, arcs[0] - 40n * first, ...arcs.slice(1)].join(".");
  }
}

/** The value of an integer that is not negative. */
export function numberOf({ content }: Item): number {
  if (!(content[0] < 0x80)) throw new RangeError("it has a negative number");
  return content.reduce((sum, byte) => sum * 256 + byte, 0);
}

/** Whether an item's length is written in the fewest bytes, and in no more than two. */
export function hasShortestLength({ bytes, content }: Item): boolean {
  const { length } = content;
  return length < 0xffff && bytes.length - length === (length < 0x80 ? 2 : length < 0x100 ? 3 : 4);
}

/** Whether that holds for an item and for all that are nested in it. */
export function isCanonical(bytes: Uint8Array): boolean {
  for (let at = 0; at < bytes.length;) {
    const item = itemAt(bytes, at);
    if (!hasShortestLength(item)) return false;
    at += item.bytes.length - (item.tag & CONSTRUCTED ? item.content.length : 0);
  }
  return true;
}
