import { LONGEST_RECORD, RECORD_HEADER } from "../_client_hello.ts";

const BAD_CERTIFICATE = 42;
/** The alerts that OpenSSL sends for these refusals. */
const ALERTS: [code: RegExp, alert: number][] = [
  [/^INVALID_PURPOSE|^UNSUPPORTED_(CERT|SIG)/, 43],
  [/^CERT_HAS_EXPIRED/, 45],
  [/VIOLATION|^UNHANDLED_|^UNSUPPORTED_CONSTRAINT/, 46],
  [/SELF_SIGNED|^UNABLE_TO_|^INVALID_CA|^PATH_LENGTH/, 48],
  [/^CERT_SIGNATURE/, 51],
];

/** A fatal alert, not encrypted. */
export function alertFor(code = ""): Uint8Array {
  return Uint8Array.of(21, 3, 3, 0, 2, 2, ALERTS.find(([pattern]) => pattern.test(code))?.[1] ?? BAD_CERTIFICATE);
}

/**
 * Cuts ciphertext into pieces. Deno drops all the plaintext of a piece in which one record fails, as an alert does, so each
 * record begins a new one. A full record does not, because that would make bulk transfers a third dearer.
 */
export class RecordCutter {
  #headerBytes = 0;
  /** How much of the record's body is still to come. While its header is read, the last two bytes of that. */
  #left = 0;

  /** Moves on to the end of the piece that begins at an index, and returns that index. */
  endOfPiece(bytes: Uint8Array, at: number): number {
    do at = this.#endOfRecord(bytes, at); while (
      at + RECORD_HEADER <= bytes.length && (bytes[at + 3] << 8 | bytes[at + 4]) > LONGEST_RECORD
    );
    return at;
  }

  #endOfRecord(bytes: Uint8Array, at: number): number {
    for (; this.#headerBytes < RECORD_HEADER; this.#headerBytes++) {
      if (at === bytes.length) return at;
      this.#left = (this.#left << 8 | bytes[at++]) & 0xffff;
    }
    const taken = Math.min(this.#left, bytes.length - at);
    this.#left -= taken;
    if (this.#left === 0) this.#headerBytes = 0;
    return at + taken;
  }
}
