import type { ByteBuf } from "../buffer/byte_buf.ts";
import { checkFrameLimit } from "./byte_to_message_decoder.ts";
import { TooLongFrameError } from "./errors.ts";

export const LINE_ENDS: readonly string[] = ["\r\n", "\n"];

/**
 * Cuts frames at delimiters, looking at each byte once. The delimiter that ends first wins, and of those the longest,
 * which is the only choice that does not depend on how the stream was split.
 */
export class DelimiterScanner {
  /** Whether the current frame is too long, and is being dropped. */
  #isSkipping = false;
  readonly #delimiters: Uint8Array[];
  readonly #lastBytes: number[];
  readonly #limit: number;
  #scanned = 0;

  constructor(delimiters: readonly (string | Uint8Array)[], maxFrameLength: number) {
    const isValid = (it: unknown): boolean => (typeof it === "string" || it instanceof Uint8Array) && it.length > 0;
    if (!Array.isArray(delimiters) || delimiters.length === 0 || !delimiters.every(isValid)) {
      throw new TypeError("Cannot cut frames: expected delimiters, an array of non-empty strings or Uint8Arrays");
    }
    this.#limit = checkFrameLimit(maxFrameLength);
    this.#delimiters = delimiters.map((it) =>
      typeof it === "string" ? new TextEncoder().encode(it) : Uint8Array.from(it)
    )
      .sort((a, b) => b.length - a.length);
    this.#lastBytes = [...new Set(this.#delimiters.map((delimiter) => delimiter.at(-1)!))];
  }

  /** Reads the next frame as a slice, or returns undefined to wait. Throws once for each frame that is too long. */
  next(input: ByteBuf, keepsDelimiter: boolean): ByteBuf | undefined {
    const start = input.readerIndex;
    for (let at = this.#nextCandidate(input, start + this.#scanned); at >= 0; at = this.#nextCandidate(input, at + 1)) {
      for (const delimiter of this.#delimiters) {
        if (endsWith(input, at + 1, delimiter, delimiter.length)) {
          return this.#cut(input, at + 1 - start - delimiter.length, delimiter.length, keepsDelimiter);
        }
      }
    }
    this.#scanned = input.readableBytes;
    if (!this.#isSkipping && input.readableBytes <= this.#limit) return undefined;
    const length = input.readableBytes - this.#partialDelimiter(input);
    const wasSkipping = this.#isSkipping;
    if (!wasSkipping && length <= this.#limit) return undefined;
    this.#isSkipping = true;
    this.#scanned -= length;
    input.skipBytes(length);
    if (!wasSkipping) throw new TooLongFrameError(length, this.#limit);
  }

  /** Drops the end of a frame that was already reported as too long, and starts afresh. */
  finish(input: ByteBuf): void {
    if (this.#isSkipping) input.skipBytes(input.readableBytes);
    this.#isSkipping = false;
    this.#scanned = 0;
  }

  #nextCandidate(input: ByteBuf, from: number): number {
    if (this.#lastBytes.length === 1) return input.indexOf(this.#lastBytes[0], from);
    for (let at = from; at < input.writerIndex; at++) {
      if (this.#lastBytes.includes(input.getUnsignedByte(at))) return at;
    }
    return -1;
  }

  #cut(input: ByteBuf, length: number, delimiterLength: number, keepsDelimiter: boolean): ByteBuf | undefined {
    const start = input.readerIndex;
    const wasSkipping = this.#isSkipping;
    input.skipBytes(length + delimiterLength);
    this.#scanned = 0;
    this.#isSkipping = false;
    if (wasSkipping) return undefined;
    if (length > this.#limit) throw new TooLongFrameError(length, this.#limit);
    return input.slice(start, keepsDelimiter ? length + delimiterLength : length);
  }

  /** How many of the last bytes could be the start of a delimiter. */
  #partialDelimiter(input: ByteBuf): number {
    for (let length = this.#delimiters[0].length - 1; length > 0; length--) {
      if (this.#delimiters.some((it) => it.length > length && endsWith(input, input.writerIndex, it, length))) {
        return length;
      }
    }
    return 0;
  }
}

/** Whether the readable bytes before `end` finish with the first `length` bytes of a delimiter. */
function endsWith(input: ByteBuf, end: number, delimiter: Uint8Array, length: number): boolean {
  if (end - length < input.readerIndex) return false;
  for (let i = 0; i < length; i++) if (input.getUnsignedByte(end - length + i) !== delimiter[i]) return false;
  return true;
}
