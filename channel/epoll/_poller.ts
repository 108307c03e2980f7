import { log } from "../logger.ts";
import { yieldThen } from "../loop/_yield.ts";
import { Batch, BATCH_CALLS } from "./_batch.ts";
import { check, CLOEXEC, closeFd, libc, own } from "./_libc.ts";
import { Park } from "./_park.ts";

export const IN = 0x1;
export const OUT = 0x4;
export const BROKEN = 0x8 | 0x10;
const ADD = 1;
const DELETE = 2;
const MODIFY = 3;
/** `struct epoll_event` in 32-bit words: packed on x86-64, padded elsewhere. Its data is a descriptor and a serial. */
const STRIDE = Deno.build.arch === "x86_64" ? 3 : 4;
const FD = STRIDE - 2;
const SERIAL = STRIDE - 1;
const MOST_EVENTS = 256;
/** How long to keep polling after the last event. It is about what parking and waking would cost. */
const SPIN_MILLIS = 0.1;
/** How long to poll without a break before giving Deno's loop a turn. */
const LULL_MILLIS = 0.02;
/** How long one turn may keep Deno's own loop waiting. */
const TURN_MILLIS = 2;

/** Made once for the thread. */
let batches: [Batch, Batch] | undefined;

export interface Watcher {
  readonly fd: number;
  /** Tells this use of the descriptor from earlier ones. */
  readonly serial: number;
  /** May add a receive to the batch that runs before `ready`. */
  prepare(events: number, receives: Batch): void;
  ready(events: number): void;
}

/**
 * One level-triggered epoll instance for the thread, which exists while it has sockets. Under load it polls without
 * blocking, and gives Deno's loop a turn every 2 ms. When idle it waits on another thread, and uses no CPU.
 */
export class Poller {
  static #current: Poller | undefined;
  readonly sends: Batch;
  readonly #fd: number;
  readonly #park: Park;
  readonly #watchers: (Watcher | undefined)[] = [];
  readonly #events = new Int32Array(MOST_EVENTS * STRIDE);
  readonly #change = new Int32Array(STRIDE);
  readonly #receives: Batch;
  #isBatching = false;
  #size = 0;
  #next = 0;
  #count = 0;
  #busyAt = performance.now();
  #isParked = false;

  private constructor() {
    batches ??= [new Batch(), new Batch()];
    [this.sends, this.#receives] = batches;
    this.#fd = own(libc.epoll_create1(CLOEXEC));
    try {
      this.#park = new Park(this.#fd, this.#wake, this.#look);
    } catch (error) {
      closeFd(this.#fd);
      throw error;
    }
    yieldThen(this.#turn);
  }

  static add(watcher: Watcher): Poller {
    Poller.#current ??= new Poller();
    const poller = Poller.#current;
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
    return this.#park.close();
  }

  readonly #wake = (): void => {
    if (this.#isParked) this.#turn();
  };

  readonly #look = (): void => {
    if (this.#isParked && this.#size > 0 && this.#fetchNow()) this.#turn();
  };

  readonly #turn = (): void => {
    let now = performance.now();
    // A turn of Deno's loop costs about as much as a message, so a busy poller polls several times in each.
    for (const deadline = now + TURN_MILLIS; now < deadline && this.#size > 0 && this.#fetch();) {
      this.#dispatch(deadline);
      now = performance.now();
      this.#busyAt = now;
    }
    if (this.#size === 0) return;
    this.#isParked = now - this.#busyAt > SPIN_MILLIS;
    if (this.#isParked) this.#park.begin();
    else yieldThen(this.#turn);
  };

  /** Takes new events once the last are done, and returns whether any event waits. */
  #fetch(): boolean {
    if (this.#next < this.#count) return true;
    // A lull is often over sooner than a turn of Deno's loop would be. But after a lone event the turn comes first, as
    // that peer may be waiting for an async handler.
    const until = this.#count === 1 ? 0 : performance.now() + LULL_MILLIS;
    while (!this.#fetchNow()) if (until === 0 || performance.now() >= until) return false;
    return true;
  }

  #fetchNow(): boolean {
    this.#next = 0;
    this.#count = libc.epoll_wait(this.#fd, this.#events, MOST_EVENTS, 0); // EINTR counts as no event.
    return this.#count > 0;
  }

  /** Handles the next group of events, or as many as there is time for. */
  #dispatch(deadline: number): void {
    const end = Math.min(this.#count, this.#next + BATCH_CALLS);
    this.#isBatching = end - this.#next > 1;
    if (this.#isBatching) {
      for (let i = this.#next; i < end; i++) this.#watcherAt(i)?.prepare(this.#events[i * STRIDE], this.#receives);
      this.#receives.receive();
    }
    for (let done = 1; this.#next < end; done++) {
      const index = this.#next++;
      try {
        this.#watcherAt(index)?.ready(this.#events[index * STRIDE]);
      } catch (error) {
        log("error", "An epoll socket failed outside its channel", error);
      }
      // Reading the clock costs as much as a small handler, so it is read after 2, 4, 8 and 16 events.
      if (done > 1 && (done & done - 1) === 0 && performance.now() > deadline) break;
    }
    this.#isBatching = false;
    this.sends.finishSends();
  }

  #watcherAt(index: number): Watcher | undefined {
    const watcher = this.#watchers[this.#events[index * STRIDE + FD]];
    return watcher?.serial === this.#events[index * STRIDE + SERIAL] ? watcher : undefined;
  }

  /** Whether a small send can join the batch of the sockets being handled. */
  get isBatching(): boolean {
    return this.#isBatching && !this.sends.isFull;
  }
}
