import { log } from "../logger.ts";
import { check, CLOEXEC, closeFd, libc, own } from "./_libc.ts";

export const IN = 0x1, OUT = 0x4, BROKEN = 0x8 | 0x10;
const ADD = 1, DELETE = 2, MODIFY = 3;
/** `struct epoll_event` in 32-bit words: packed on x86-64, padded elsewhere. Its data is a descriptor and a serial. */
const STRIDE = Deno.build.arch === "x86_64" ? 3 : 4, FD = STRIDE - 2, SERIAL = STRIDE - 1;
const BATCH = 256;
/** How long to keep polling after the last event. It is about what parking and waking would cost. */
const SPIN_MILLIS = 0.1;
/** How long one turn may keep Deno's own loop waiting. */
const TURN_MILLIS = 1;
/** Ends a park that nothing else would, as in a worker that was terminated. */
const PARK_MILLIS = 60_000;

export interface Watcher {
  readonly fd: number;
  /** Tells this use of the descriptor from earlier ones. */
  readonly serial: number;
  ready(events: number): void;
}

/**
 * One level-triggered epoll instance for the thread, which exists while it has sockets. Under load it polls without
 * blocking, once for each turn of Deno's loop. When idle it waits on another thread, and uses no CPU.
 */
export class Poller {
  static #current: Poller | undefined;
  readonly #fd: number;
  /** A pipe whose closing ends a park. */
  readonly #waker = new Int32Array(2);
  readonly #watchers: (Watcher | undefined)[] = [];
  readonly #events = new Int32Array(BATCH * STRIDE);
  readonly #change = new Int32Array(STRIDE);
  #size = 0;
  #next = 0;
  #count = 0;
  #busyAt = performance.now();
  #parked: Promise<void> | undefined;

  private constructor() {
    this.#fd = own(libc.epoll_create1(CLOEXEC));
    try {
      check(libc.pipe2(this.#waker, CLOEXEC));
    } catch (error) {
      closeFd(this.#fd);
      throw error;
    }
    this.#waker.forEach(own);
    setImmediate(this.#turn);
  }

  static add(watcher: Watcher): Poller {
    const poller = Poller.#current ??= new Poller();
    while (poller.#watchers.length <= watcher.fd) poller.#watchers.push(undefined);
    poller.#watchers[watcher.fd] = watcher;
    poller.#size++;
    return poller;
  }

  /** Changes the events that a socket waits for. With none it leaves the set, where a hang-up would always fire. */
  change(watcher: Watcher, from: number, to: number): void {
    const change = this.#change;
    change[0] = to;
    change[FD] = watcher.fd;
    change[SERIAL] = watcher.serial;
    check(libc.epoll_ctl(this.#fd, from === 0 ? ADD : to === 0 ? DELETE : MODIFY, watcher.fd, change));
  }

  /** Forgets a socket. After the last one the poller closes, and the result says when it has. */
  remove(watcher: Watcher): Promise<void> | undefined {
    this.#watchers[watcher.fd] = undefined;
    if (--this.#size > 0) return undefined;
    Poller.#current = undefined;
    const free = (): void => [this.#fd, this.#waker[0]].forEach(closeFd);
    closeFd(this.#waker[1]);
    return this.#parked ? this.#parked.then(free) : void free();
  }

  readonly #turn = (): void => {
    this.#parked = undefined;
    if (this.#size === 0) return;
    if (this.#next >= this.#count) {
      this.#next = 0;
      this.#count = libc.epoll_wait(this.#fd, this.#events, BATCH, 0); // An interrupted call counts as an empty one.
    }
    if (this.#count > 0) this.#dispatch();
    else if (performance.now() - this.#busyAt > SPIN_MILLIS) return this.#park();
    setImmediate(this.#turn);
  };

  #dispatch(): void {
    const events = this.#events, deadline = this.#count > 1 ? performance.now() + TURN_MILLIS : Infinity;
    // Reading the clock costs as much as a small handler, so it is read after 2, 4, 8, 16 and then every 16 events.
    for (let done = 1; this.#next < this.#count; done++) {
      const at = this.#next++ * STRIDE, watcher = this.#watchers[events[at + FD]];
      try {
        if (watcher?.serial === events[at + SERIAL]) watcher.ready(events[at]);
      } catch (error) {
        log("error", "An epoll socket failed outside its channel", error);
      }
      if (done > 1 && (done & (done - 1) & 15) === 0 && performance.now() > deadline) break;
    }
    this.#busyAt = performance.now();
  }

  /** Waits with `poll`, which takes no event out of the set. */
  #park(): void {
    const waiting = new Int32Array([this.#fd, IN, this.#waker[0], IN]);
    this.#parked = libc.poll(waiting, 2n, PARK_MILLIS).then(this.#turn);
  }
}
