import { decodeLatin1 } from "../internal/text.ts";
import type { Memory } from "./_memory.ts";

const decoders = new Map<string, TextDecoder>();
/** Up to this length a loop is faster than a call into the runtime. */
const SHORT = 32;
/** One array of each short length, to spread into `String.fromCharCode` without allocating. */
const codes: number[][] = [];

/** Decodes a range. Unlike `TextDecoder`, keeps a byte-order mark, and maps `latin1` bytes to equal code points. */
export function decodeText(memory: Memory, at: number, length: number, encoding: string): string {
  const isLatin1 = encoding === "latin1";
  if (length <= SHORT && (isLatin1 || encoding === "utf-8") && memory.isContiguous) {
    const bytes = memory.bytes;
    const units = codes[length] ??= Array.from({ length }, () => 0);
    let bits = 0;
    for (let i = 0; i < length; i++) {
      const byte = bytes[at + i];
      units[i] = byte;
      bits |= byte;
    }
    if (isLatin1 || bits < 0x80) return String.fromCharCode(...units);
  }
  const bytes = memory.view(at, length);
  if (isLatin1) return decodeLatin1(bytes);
  let decoder = decoders.get(encoding);
  if (!decoder) {
    decoder = new TextDecoder(encoding, { ignoreBOM: true });
    decoders.set(encoding, decoder);
  }
  return decoder.decode(bytes);
}

/** Stores short ASCII text, which is the same in every 8-bit encoding, or returns false part of the way. */
export function storeAscii(text: string, bytes: Uint8Array, at: number): boolean {
  if (text.length > 2 * SHORT) return false;
  for (let i = 0; i < text.length; i++) {
    const code = text.charCodeAt(i);
    if (code > 0x7f) return false;
    bytes[at + i] = code;
  }
  return true;
}
