/** Linux's largest send buffer. It takes more only once a third of it is free. */
export const SEND_BUFFER = 4 << 20;
/** With this much in the kernel's queue, the peer is busy with a download. */
export const DOWNLOAD_BYTES = 128 << 10;
/** The slowest download, in bytes a millisecond. A peer that cannot be watched is taken to read so fast. */
export const SLOWEST_RATE = 64;
/** Less output than this says nothing of a rate, so that heartbeats do not keep a download alive. */
export const RATE_STEP = 16 << 10;

/** Tells a download by its rate: that of the peer's acknowledgements if they are seen, or else of the writes. */
export class DownloadEstimate {
  /** When output last came faster than the slowest peer reads, and what that peer has to read from then on. */
  fastAt = -Infinity;
  bytesFromThen = 0;
  #left = 0;
  /** Like `#left`, but it soon forgets, so that a slow feed does not live off an earlier download. */
  #lead = 0;
  #countedAt: number;
  #counted: number;

  constructor(now: number, sent: number) {
    this.#countedAt = now;
    this.#counted = sent;
  }

  /** Takes the total of bytes so far. */
  update(now: number, sent: number): void {
    const bytes = sent - this.#counted;
    if (bytes < RATE_STEP) return;
    const read = (now - this.#countedAt) * SLOWEST_RATE;
    this.#left = Math.min(Math.max(0, this.#left - read) + bytes, SEND_BUFFER);
    this.#lead = Math.min(Math.max(0, this.#lead - read) + bytes, 2 * DOWNLOAD_BYTES);
    this.#countedAt = now;
    this.#counted = sent;
    if (this.#lead >= DOWNLOAD_BYTES) this.fastAt = now;
    if (this.#left >= DOWNLOAD_BYTES) this.bytesFromThen = this.#left + (now - this.fastAt) * SLOWEST_RATE;
  }
}
