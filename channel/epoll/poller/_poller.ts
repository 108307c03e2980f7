import { Queue } from "../../../internal/queue.ts";
import { log } from "../../logger.ts";
import { setSendBatcher } from "../../loop/_send_batches.ts";
import { yieldThen } from "../../loop/_yield.ts";
import { check, CLOEXEC, closeFd, libc, now, own } from "../_libc.ts";
import { Batch } from "./_batch.ts";
import { MOST_CALLS } from "./_calls.ts";
import { Park, type ParkEvents } from "./_park.ts";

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
const CROWD = 1000;
/** How long to poll without a break. A short lull is over sooner than going to sleep would be. */
const LULL_MILLIS = 0.005;
/** How long to sleep on this thread before parking, which costs ten times as much, as a `struct timespec`: 0.1 ms. */
const NAP = BigInt64Array.of(0n, 100_000n);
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
  /** Enters the set, after `admit`. */
  join(): void;
}

/**
 * One level-triggered epoll instance for the thread, which exists while it has sockets. Under load it polls without
 * blocking, and gives Deno's loop a turn every 2 ms. When idle it waits on another thread, and uses no CPU.
 */
export class Poller implements ParkEvents {
  static #current: Poller | undefined;
  readonly sends: Batch;
  readonly #fd: number;
  readonly #park: Park;
  readonly #watchers: (Watcher | undefined)[] = [];
  readonly #events = new Int32Array(MOST_EVENTS * STRIDE);
  readonly #change = new Int32Array(STRIDE);
  readonly #receives: Batch;
  readonly #joining = new Queue<Watcher>();
  readonly #closing = new Queue<number>();
  #isBatching = false;
  #size = 0;
  #sizeAtTrim = 0;
  #next = 0;
  #count = 0;
  /** The epoll instance as a `struct pollfd`. */
  readonly #self: Int32Array<ArrayBuffer>;
  #isParked = false;

  private constructor() {
    batches ??= [new Batch("send"), new Batch("receive")];
    [this.sends, this.#receives] = batches;
    this.#fd = own(libc.epoll_create1(CLOEXEC));
    this.#self = Int32Array.of(this.#fd, IN);
    try {
      this.#park = new Park(this.#fd, this);
    } catch (error) {
      closeFd(this.#fd);
      throw error;
    }
    yieldThen(this.#turn);
  }

  static get current(): Poller | undefined {
    return Poller.#current;
  }

  /** Makes the sends that wait in a batch, which may outlast its poller. */
  static sendNow(): void {
    batches![0].send();
  }

  /** Takes a socket on, unless it has been. */
  static add(watcher: Watcher): Poller {
    Poller.#current ??= new Poller();
    const poller = Poller.#current;
    while (poller.#watchers.length <= watcher.fd) poller.#watchers.push(undefined);
    if (poller.#watchers[watcher.fd] !== watcher) poller.#size++;
    poller.#watchers[watcher.fd] = watcher;
    return poller;
  }

  /** Has a socket join the set at the start of the next turn, if one is coming. */
  admit(watcher: Watcher): boolean {
    if (this.#isParked) return false;
    Poller.add(watcher).#joining.push(watcher);
    return true;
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
    if (this.#watchers[watcher.fd] !== watcher) return undefined;
    this.#watchers[watcher.fd] = undefined;
    if (--this.#size > 0) return undefined;
    Poller.#current = undefined;
    return this.#park.close();
  }

  wake(): void {
    if (this.#isParked) this.#turn();
  }

  look(): void {
    if (this.#isParked && this.#size > 0 && this.#fetchNow()) this.#turn();
  }

  /** A crowd of new connections makes V8 compile and collect, and libc keeps the 10 MiB or more that this has freed. */
  idle(): Promise<unknown> | undefined {
    if (this.#size < this.#sizeAtTrim + CROWD) return undefined;
    this.#sizeAtTrim = this.#size;
    return libc.malloc_trim(0);
  }

  readonly #turn = (): void => {
    if (this.#size === 0) return;
    while (this.#joining.length > 0) this.#joining.shift()!.join();
    this.#isParked = this.#next >= this.#count && !this.#fetchSoon() && !this.#fetchAfterNap();
    if (this.#isParked) return this.#park.begin();
    // A turn of Deno's loop costs about as much as a message, so a busy poller polls several times in each.
    const deadline = now() + TURN_MILLIS;
    do this.#dispatch(deadline); while (this.#size > 0 && now() < deadline && this.#hasMore());
    if (this.#size > 0) yieldThen(this.#turn);
  };

  /** After a lone event Deno's loop comes first, as that peer may be waiting for an async handler. */
  #hasMore(): boolean {
    if (this.#next < this.#count) return true;
    return this.#count === 1 ? this.#fetchNow() : this.#fetchSoon();
  }

  #fetchSoon(): boolean {
    if (this.#fetchNow()) return true;
    const until = now() + LULL_MILLIS;
    while (now() < until) if (this.#fetchNow()) return true;
    return false;
  }

  #fetchAfterNap(): boolean {
    return libc.ppoll(this.#self, 1, NAP, null) > 0 && this.#fetchNow();
  }

  #fetchNow(): boolean {
    this.#next = 0;
    this.#count = libc.epoll_wait(this.#fd, this.#events, MOST_EVENTS, 0); // EINTR counts as no event.
    return this.#count > 0;
  }

  /** Handles the next group of events, or as many as there is time for. */
  #dispatch(deadline: number): void {
    let end = Math.min(this.#count, this.#next + MOST_CALLS);
    this.#isBatching = end - this.#next > 1;
    if (this.#isBatching) {
      for (let i = this.#next; i < end; i++) {
        this.#watcherAt(i)?.prepare(this.#events[i * STRIDE], this.#receives);
        if (this.#receives.isFull) end = i + 1;
      }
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
      if (done > 1 && (done & done - 1) === 0 && now() > deadline) break;
    }
    this.#endBatch();
  }

  /** Runs code that writes to many sockets. A listener that a batch's sends call cannot begin another. */
  static batchSends(write: () => void): void {
    const poller = Poller.#current;
    if (poller === undefined || poller.sends.isFinishing) return write();
    const wasBatching = poller.#isBatching;
    poller.#isBatching = true;
    try {
      write();
    } finally {
      poller.#endBatch();
      poller.#isBatching = wasBatching;
    }
  }

  #endBatch(): void {
    this.#isBatching = false;
    while (this.#closing.length > 0) closeFd(this.#closing.shift()!);
    this.sends.finishSends();
  }

  #watcherAt(index: number): Watcher | undefined {
    const watcher = this.#watchers[this.#events[index * STRIDE + FD]];
    return watcher?.serial === this.#events[index * STRIDE + SERIAL] ? watcher : undefined;
  }

  /** Whether several sockets are being handled together. */
  get isBatching(): boolean {
    return this.#isBatching;
  }

  /** Closes a descriptor, with the others of its batch if there is one. */
  closeSoon(fd: number): void {
    if (this.#isBatching) this.#closing.push(fd);
    else closeFd(fd);
  }
}

setSendBatcher({ size: MOST_CALLS, run: Poller.batchSends });
