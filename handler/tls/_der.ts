export type Der = number[];

/** One DER item, of less than 64 KiB. */
export function der(tag: number, ...parts: Iterable<number>[]): Der {
  const body = parts.flatMap((part) => [...part]);
  const { length } = body;
  const size = length < 0x80 ? [length] : length < 0x100 ? [0x81, length] : [0x82, length >> 8, length & 0xff];
  return [tag, ...size, ...body];
}

/** The content of the item at the start of some bytes. */
export function contentOf(item: Uint8Array): Uint8Array {
  const lengthBytes = item[1] < 0x80 ? 0 : item[1] - 0x80;
  const start = 2 + lengthBytes;
  const length = lengthBytes === 0 ? item[1] : item.subarray(2, start).reduce((sum, byte) => sum * 256 + byte, 0);
  return item.subarray(start, start + length);
}

/** The items in a sequence. */
export function itemsOf(sequence: Uint8Array): Uint8Array[] {
  const items = [];
  for (let rest = contentOf(sequence); rest.length > 1;) {
    const content = contentOf(rest);
    const end = content.byteOffset + content.length - rest.byteOffset;
    items.push(rest.subarray(0, end));
    rest = rest.subarray(end);
  }
  return items;
}
