/** The encodings that text can be written in. `latin1` is ISO 8859-1: one byte for each code point up to U+00FF. */
export type TextEncoding = "utf-8" | "latin1" | "ascii" | "utf-16le" | "utf-16be";

const encoder = new TextEncoder();
const scratch = new Uint8Array(12288);

export function decodeLatin1(bytes: Uint8Array): string {
  let text = "";
  for (let i = 0; i < bytes.length; i += 8192) {
    text += Reflect.apply(String.fromCharCode, null, bytes.subarray(i, i + 8192));
  }
  return text;
}

/** Encodes text. The result is valid only until the next call. */
export function encodeText(text: string, encoding: TextEncoding): Uint8Array {
  if (typeof text !== "string") throw new TypeError(`Cannot encode a ${typeof text} as text: expected a string`);
  const room = (size: number): Uint8Array => size <= scratch.length ? scratch.subarray(0, size) : new Uint8Array(size);
  switch (encoding) {
    case "utf-8":
      if (text.length * 3 > scratch.length) return encoder.encode(text);
      return scratch.subarray(0, encoder.encodeInto(text, scratch).written);
    case "latin1":
    case "ascii": {
      const bytes = room(text.length);
      const highest = encoding === "ascii" ? 0x7f : 0xff;
      for (let i = 0; i < text.length; i++) {
        const code = text.charCodeAt(i);
        bytes[i] = code;
        if (code <= highest) continue;
        const name = text.codePointAt(i)!.toString(16).toUpperCase().padStart(4, "0");
        throw new RangeError(`Cannot encode U+${name} at index ${i} as ${encoding}`);
      }
      return bytes;
    }
    case "utf-16le":
    case "utf-16be": {
      const bytes = room(text.length * 2);
      const view = new DataView(bytes.buffer);
      for (let i = 0; i < text.length; i++) view.setUint16(2 * i, text.charCodeAt(i), encoding === "utf-16le");
      return bytes;
    }
    default:
      throw new RangeError(`Cannot encode text as "${encoding}": use utf-8, latin1, ascii, utf-16le or utf-16be`);
  }
}

/** Escapes what could forge a log line or drive a terminal: control characters, line separators and bidi marks. */
export function escapeControls(text: string): string {
  return text.replace(/[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu, (char) => {
    const short = { "\n": "\\n", "\r": "\\r", "\t": "\\t" }[char];
    return short ?? `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`;
  });
}
