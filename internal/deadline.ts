/** The part of an event loop that a deadline needs. */
export interface Clock {
  now(): number;
  schedule(task: () => unknown, delay: number): { cancel(): unknown };
}

/** The longest time between the two looks. */
const LONGEST_MARGIN = 250;
/** Sums of fractional times may be off by a rounding error. */
const ROUNDING = 1e-6;
/** A thread that is always late must still time its peers out. */
const MOST_EXTENSIONS = 3;

/**
 * A timeout that does not blame the peer for a stall of this thread.
 *
 * After a stall, timers run before the input that arrived meanwhile has been read. So it takes two looks to expire: one
 * shortly before the time is up and one after, with a stretch between them in which the thread was free to read. A look
 * that comes late gives that much time back. One timer serves any amount of activity.
 */
export class Deadline implements Disposable {
  readonly #clock: Clock;
  readonly #period: number;
  readonly #elapsed: () => number;
  readonly #expire: () => void;
  #timer: { cancel(): unknown } | undefined;
  #dueAt = 0;
  /** The looks in a row that found the time nearly or fully up. */
  #looks = 0;
  #lastElapsed = 0;

  /** Calls `expire` once `elapsed()`, which activity resets, has reached `period`. */
  constructor(clock: Clock, period: number, elapsed: () => number, expire: () => void) {
    this.#clock = clock;
    this.#period = period;
    this.#elapsed = elapsed;
    this.#expire = expire;
  }

  /** Starts a deadline that nothing resets. */
  static after(clock: Clock, period: number, expire: () => void): Deadline {
    const start = clock.now();
    return new Deadline(clock, period, () => clock.now() - start, expire).start();
  }

  get #margin(): number {
    return Math.min(this.#period / 4, LONGEST_MARGIN);
  }

  start(): this {
    this.#lookIn(this.#period - this.#margin);
    return this;
  }

  cancel(): void {
    this.#timer?.cancel();
    this.#timer = undefined;
  }

  [Symbol.dispose](): void {
    this.cancel();
  }

  #lookIn(delay: number): void {
    this.#dueAt = this.#clock.now() + delay;
    this.#timer = this.#clock.schedule(() => this.#look(), delay);
  }

  #look(): void {
    const timer = this.#timer;
    const elapsed = this.#elapsed();
    if (this.#timer === timer) this.#judge(elapsed);
  }

  #judge(elapsed: number): void {
    const margin = this.#margin;
    const left = this.#period - elapsed - ROUNDING;
    const isFrozen = elapsed === this.#lastElapsed && left > 0;
    this.#lastElapsed = elapsed;
    if (left > margin || isFrozen) {
      this.#looks = 0;
      return this.#lookIn(Math.max(this.#period - elapsed - margin, isFrozen ? margin : 0));
    }
    const lateness = this.#clock.now() - this.#dueAt;
    const isInDoubt = this.#looks === 0 || (lateness > Math.max(margin, 2) && this.#looks <= MOST_EXTENSIONS);
    this.#looks++;
    if (isInDoubt && lateness > 0) return this.#lookIn(Math.min(Math.max(margin, lateness), this.#period));
    if (left > 0) return this.#lookIn(this.#period - elapsed);
    this.#timer = undefined;
    this.#expire();
  }
}
