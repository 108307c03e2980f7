import type { OutboundQueue } from "../transport.ts";
import { addressOf, libc, orErrno } from "./_libc.ts";
import { MSG_NOSIGNAL } from "./_send.ts";

/** The most calls in a batch, and the most bytes in one of them. Larger transfers gain nothing. */
export const BATCH_CALLS = 32;
export const BATCH_BYTES = 4096;

const [FD, OFFSET, LENGTH, RESULT, WORDS] = [0, 1, 2, 3, 4];
const [SYS_SENDTO, SYS_RECVFROM] = Deno.build.arch === "x86_64" ? [44, 45] : [206, 207];

/** A socket in a batch. Its methods get a count or a negated `errno`, and do not throw. */
export interface BatchMember {
  readonly fd: number;
  received(result: number, bytes: Uint8Array, at: number): void;
  sent(result: number, offered: number): void;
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
  /** For each call: its descriptor, its offset, its length and its result. One array is one page to find again. */
  readonly #calls = new Int32Array(WORDS * BATCH_CALLS);
  readonly #members: (BatchMember | undefined)[] = Array.from({ length: BATCH_CALLS }, () => undefined);
  #size = 0;
  #used = 0;
  #made = 0;

  get isFull(): boolean {
    return this.#size === BATCH_CALLS;
  }

  /** Adds a send of the bytes at the front of a queue. */
  addSend(member: BatchMember, queue: OutboundQueue): void {
    this.add(member, queue.gather(this.#bytes, this.#used, this.#used + BATCH_BYTES));
  }

  add(member: BatchMember, length: number): void {
    const index = this.#size++;
    this.#members[index] = member;
    this.#calls[WORDS * index + FD] = member.fd;
    this.#calls[WORDS * index + OFFSET] = this.#used;
    this.#calls[WORDS * index + LENGTH] = length;
    this.#used += length;
  }

  receive(): void {
    const size = this.#reset();
    this.#call(SYS_RECVFROM, 0, size, 0);
    for (let i = 0; i < size; i++) {
      this.#take(i).received(this.#calls[WORDS * i + RESULT], this.#bytes, this.#calls[WORDS * i + OFFSET]);
    }
  }

  /** Makes the sends that are still waiting, without telling their sockets yet. */
  send(): void {
    this.#call(SYS_SENDTO, this.#made, this.#size, MSG_NOSIGNAL);
    this.#made = this.#size;
  }

  /** Nothing may be added while this runs. */
  finishSends(): void {
    if (this.#size === 0) return;
    this.send();
    const size = this.#reset();
    for (let i = 0; i < size; i++) this.#take(i).sent(this.#calls[WORDS * i + RESULT], this.#calls[WORDS * i + LENGTH]);
  }

  #call(call: number, from: number, to: number, flags: number): void {
    const calls = this.#calls;
    const base = this.#base;
    const { transfer } = libc;
    for (let at = WORDS * from; at < WORDS * to; at += WORDS) {
      const address = BigInt.asUintN(64, base + BigInt(calls[at + OFFSET]));
      calls[at + RESULT] = orErrno(transfer(call, calls[at + FD], address, calls[at + LENGTH], flags, 0n, 0n));
    }
  }

  #take(index: number): BatchMember {
    const member = this.#members[index]!;
    this.#members[index] = undefined;
    return member;
  }

  #reset(): number {
    const size = this.#size;
    this.#size = 0;
    this.#used = 0;
    this.#made = 0;
    return size;
  }
}
