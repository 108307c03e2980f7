import type { OutboundQueue } from "../transport.ts";
import { addressOf, libc, orErrno } from "./_libc.ts";
import { MSG_NOSIGNAL } from "./_send.ts";

/** The most calls in a batch, and the most bytes in one of them. Larger transfers gain nothing. */
export const BATCH_CALLS = 32;
export const BATCH_BYTES = 4096;

/** A socket in a batch. Its methods get a count or a negated `errno`, and do not throw. */
export interface BatchMember {
  readonly fd: number;
  received(result: number, bytes: Uint8Array, at: number): void;
  sent(result: number): void;
}

/**
 * Small receives or sends of several sockets, made back to back through one block of memory.
 *
 * A system call leaves the processor's caches cold, and a pipeline that runs between two of them can take ten times as
 * long as one that runs straight after another. So a busy poller receives for a group of sockets, runs all their
 * handlers, and then sends for them.
 */
export class Batch {
  readonly #bytes = new Uint8Array(BATCH_CALLS * BATCH_BYTES);
  readonly #base = addressOf(this.#bytes);
  readonly #addresses = new BigUint64Array(BATCH_CALLS);
  /** For each call: its descriptor, its offset, and its length and later its result. */
  readonly #calls = new Int32Array(3 * BATCH_CALLS);
  #members: BatchMember[] = [];
  #used = 0;
  #made = 0;

  get isFull(): boolean {
    return this.#members.length === BATCH_CALLS;
  }

  /** Adds a send of the bytes at the front of a queue, and returns how many that is. */
  addSend(member: BatchMember, queue: OutboundQueue): number {
    const length = queue.gather(this.#bytes, this.#used, this.#used + BATCH_BYTES);
    this.add(member, length);
    return length;
  }

  add(member: BatchMember, length: number): void {
    const index = this.#members.push(member) - 1;
    this.#addresses[index] = this.#base + BigInt(this.#used);
    this.#calls[3 * index] = member.fd;
    this.#calls[3 * index + 1] = this.#used;
    this.#calls[3 * index + 2] = length;
    this.#used += length;
  }

  receive(): void {
    const calls = this.#calls;
    const addresses = this.#addresses;
    const members = this.#reset();
    const { recvAt } = libc;
    for (let i = 0; i < members.length; i++) {
      calls[3 * i + 2] = orErrno(recvAt(calls[3 * i], addresses[i], calls[3 * i + 2], 0));
    }
    for (let i = 0; i < members.length; i++) members[i].received(calls[3 * i + 2], this.#bytes, calls[3 * i + 1]);
  }

  /** Makes the sends that are still waiting, without telling their sockets yet. */
  send(): void {
    const calls = this.#calls;
    const addresses = this.#addresses;
    const size = this.#members.length;
    const { sendAt } = libc;
    for (let i = this.#made; i < size; i++) {
      calls[3 * i + 2] = orErrno(sendAt(calls[3 * i], addresses[i], calls[3 * i + 2], MSG_NOSIGNAL));
    }
    this.#made = size;
  }

  /** Nothing may be added while this runs. */
  finishSends(): void {
    if (this.#members.length === 0) return;
    this.send();
    const members = this.#reset();
    for (let i = 0; i < members.length; i++) members[i].sent(this.#calls[3 * i + 2]);
  }

  #reset(): BatchMember[] {
    const members = this.#members;
    this.#members = [];
    this.#used = 0;
    this.#made = 0;
    return members;
  }
}
