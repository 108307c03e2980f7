import type { SocketAddress } from "../address/address.ts";
import type { Core } from "../core/_core.ts";
import { yieldThen } from "../loop/_yield.ts";
import type { SocketEvents, TransportSocket } from "../transport.ts";

const IDLE = 0;
const BUSY = 1;
const DONE = 2;
const FAILED = 3;

/**
 * Presents Deno's reads as readiness. A pending read cannot be withdrawn, so its result waits here until the channel
 * asks for it.
 */
export abstract class CompletionSocket<T> implements TransportSocket {
  abstract readonly localAddress: SocketAddress | undefined;
  abstract readonly remoteAddress: SocketAddress | undefined;
  protected events!: SocketEvents;
  protected isClosed = false;
  /** Reads in a row that may have completed without a turn of Deno's loop. */
  protected streak = 0;
  #isReading = false;
  #state = IDLE;
  #result: unknown;
  #reading: Promise<void> | undefined;
  // A bound method takes less memory than an arrow function.
  readonly #succeeded = this.#onResult.bind(this);
  readonly #failed = this.#onError.bind(this);

  /** Starts one read, now or later. It then calls `follow`, unless `isStillWanted` says no. */
  protected abstract begin(): void;
  /** Turns the result of a read into a message. */
  protected abstract finish(result: T): unknown;
  /** Frees what a read holds, when it failed or nobody will take its result. */
  protected abstract abandon(result: T | undefined): void;
  /** Closes the resource, which interrupts its operations, and returns the pending write. */
  protected abstract free(): Promise<void> | undefined;

  /** Whether a read that failed should just be made again. */
  protected isHarmless(_error: unknown): boolean {
    return false;
  }

  start(events: SocketEvents): void {
    this.events = events;
  }

  setReading(isOn: boolean): void {
    this.#isReading = isOn;
    if (isOn && this.#state >= DONE) queueMicrotask(this.#notify.bind(this));
    else this.#next();
  }

  read(): unknown {
    const state = this.#state;
    const result = this.#result;
    if (state < DONE) return undefined;
    this.#state = IDLE;
    this.#result = undefined;
    if (state === FAILED) throw result;
    return this.finish(result as T);
  }

  close(): Promise<void> {
    this.isClosed = true;
    if (this.#state === DONE) this.abandon(this.#result as T);
    this.#state = IDLE;
    // The descriptor, and a listener's port, are free only once the interrupted operations have ended.
    return Promise.all([this.free(), this.#reading]).then(() => {});
  }

  #next(): void {
    if (!this.#isReading || this.#state !== IDLE || this.isClosed) return;
    this.#state = BUSY;
    if (this.streak++ >= (this.events as Core).settings.maxMessagesPerRead) return yieldThen(this.#resume.bind(this));
    this.begin();
  }

  /** Whether a read that has had to wait should start. If not, it is given up. */
  protected isStillWanted(): boolean {
    if (this.#isReading && !this.isClosed) return true;
    this.#state = IDLE;
    return false;
  }

  protected follow(reading: Promise<T>): void {
    this.#reading = reading.then(this.#succeeded, this.#failed);
  }

  #resume(): void {
    this.streak = 0;
    this.#state = IDLE;
    this.#next();
  }

  #onResult(result: T): void {
    if (this.isClosed) return this.abandon(result);
    this.#state = DONE;
    this.#result = result;
    this.#notify();
  }

  #onError(error: unknown): void {
    this.abandon(undefined);
    if (this.isClosed) return;
    this.#state = this.isHarmless(error) ? IDLE : FAILED;
    this.#result = this.#state === FAILED ? error : undefined;
    this.#notify();
  }

  #notify(): void {
    if (this.#isReading && this.#state >= DONE) this.events.readable();
    this.#next();
  }
}
