import { check, CLOEXEC, closeFd, libc, own } from "../_libc.ts";

const POLLIN = 0x1;
/** Ends a wait that nothing else would, as in a worker that was terminated. */
const LONGEST_MILLIS = 60_000;
/** How often the poller looks for events itself, until the wait is known to have a thread. */
const LOOK_MILLIS = 2;

export interface ParkEvents {
  /** An event is likely. */
  wake(): void;
  /** An event is possible. */
  look(): void;
  /** Nothing has happened for some milliseconds. A close waits for the result. */
  idle(): Promise<unknown> | undefined;
}

/**
 * Waits for an idle poller's next event on another thread, with `poll`, which takes no event out of the set.
 *
 * That thread is one of the 32 that Deno shares among look-ups, file operations and FFI calls, and all may be busy for
 * seconds. So a timer stands in until the wait has certainly begun. The threads take calls in order, so it has once a
 * later call has returned.
 */
export class Park {
  readonly #events: ParkEvents;
  /** The epoll instance, and a pipe whose closing ends the wait, each as a `struct pollfd`. */
  readonly #watched: Int32Array<ArrayBuffer>;
  readonly #pipe = new Int32Array(2);
  #waiting: Promise<void> | undefined;
  #waits = 0;
  #waitsAtLook = 0;
  #laterCall: Promise<void> | undefined;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(epoll: number, events: ParkEvents) {
    check(libc.pipe2(this.#pipe, CLOEXEC));
    this.#pipe.forEach(own);
    this.#watched = Int32Array.of(epoll, POLLIN, this.#pipe[0], POLLIN);
    this.#events = events;
  }

  begin(): void {
    if (this.#waiting) return;
    this.#waits++;
    this.#waiting = libc.poll(this.#watched, 2n, LONGEST_MILLIS).then(this.#ended);
    this.#timer ??= setTimeout(this.#standIn, LOOK_MILLIS);
  }

  /** Ends the wait, and closes the epoll instance once no other thread uses it. */
  close(): Promise<void> | undefined {
    const free = (): void => [this.#watched[0], this.#pipe[0]].forEach(closeFd);
    this.#stopTimer();
    closeFd(this.#pipe[1]);
    if (this.#waiting || this.#laterCall) return Promise.all([this.#waiting, this.#laterCall]).then(free);
    free();
  }

  readonly #ended = (): void => {
    this.#waiting = undefined;
    this.#events.wake();
  };

  readonly #standIn = (): void => {
    this.#timer = undefined;
    if (!this.#waiting) return;
    this.#timer = setTimeout(this.#standIn, LOOK_MILLIS);
    // While waits keep ending, the threads are evidently free.
    if (this.#waits === this.#waitsAtLook) this.#laterCall ??= this.#confirm(this.#waits);
    this.#waitsAtLook = this.#waits;
    this.#events.look();
  };

  async #confirm(wait: number): Promise<void> {
    await libc.poll(null, 0n, 0);
    if (wait === this.#waits && this.#waiting) await this.#events.idle();
    this.#laterCall = undefined;
    if (wait === this.#waits) this.#stopTimer();
  }

  #stopTimer(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }
}
