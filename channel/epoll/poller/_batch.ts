import { Memory } from "../../../buffer/_memory.ts";
import type { Entry } from "../../core/_write_queue.ts";
import type { OutboundQueue } from "../../transport.ts";
import { addressOf } from "../_libc.ts";
import { Calls, MOST_CALLS } from "./_calls.ts";

/** A batch is full with this much, so that its bytes stay in the processor's cache. */
const BATCH_BYTES = 256 << 10;
/** The most that one send joins from several writes. */
const JOIN_BYTES = 4096;
const LONGEST_SEND = 65536;

/** A socket in a batch. Its methods get a count or a negated `errno`, and do not throw. */
export interface BatchMember {
  readonly fd: number;
  received(result: number): void;
  sent(result: number, offered: number): void;
}

/** The addresses of blocks, which never move. Those of a pool are used again and again. */
const addresses = new WeakMap<Uint8Array, bigint>();

function isPooled(memory: Memory): boolean {
  return memory.constructor === Memory && memory.source?.recycles === true;
}

function addressOfBlock(block: Uint8Array): bigint {
  let address = addresses.get(block);
  if (address === undefined) {
    address = addressOf(block);
    addresses.set(block, address);
  }
  return address;
}

/**
 * The receives or the sends of several sockets, made back to back.
 *
 * A system call leaves the processor's caches cold, and a pipeline that runs between two of them can take ten times as
 * long as one that runs straight after another. So a busy poller receives for a group of sockets, runs all their
 * handlers, and then sends for them.
 */
export class Batch {
  readonly #calls: Calls;
  readonly #members: (BatchMember | undefined)[] = Array.from({ length: MOST_CALLS }, () => undefined);
  /** Keeps the memory behind each address from being collected. */
  readonly #blocks: (Uint8Array | undefined)[] = Array.from({ length: MOST_CALLS }, () => undefined);
  #joined: Uint8Array | undefined;
  #joinedBytes = 0;
  #size = 0;
  #bytes = 0;
  #made = 0;
  #isFinishing = false;

  constructor(direction: "receive" | "send") {
    this.#calls = new Calls(direction);
  }

  get isFull(): boolean {
    return this.#size === MOST_CALLS || this.#bytes >= BATCH_BYTES;
  }

  /** Whether the sockets are being told of their sends. Nothing may be added meanwhile. */
  get isFinishing(): boolean {
    return this.#isFinishing;
  }

  addReceive(member: BatchMember, { bytes, capacity }: Memory): void {
    this.#add(member, bytes, 0, Math.min(capacity, bytes.length));
  }

  /** Adds a send of the bytes at the front of a queue, if that is worth it. */
  addSend(member: BatchMember, queue: OutboundQueue): boolean {
    const { memory, start, length, next } = queue.first as Entry;
    if (next === undefined && length <= LONGEST_SEND && isPooled(memory!) && start + length <= memory!.bytes.length) {
      this.#add(member, memory!.bytes, start, length);
      return true;
    }
    if (length > JOIN_BYTES) return false;
    const at = this.#joinedBytes;
    this.#joined ??= new Uint8Array(MOST_CALLS * JOIN_BYTES);
    this.#joinedBytes += queue.gather(this.#joined, at, at + JOIN_BYTES);
    this.#add(member, this.#joined, at, this.#joinedBytes - at);
    return true;
  }

  #add(member: BatchMember, block: Uint8Array, start: number, length: number): void {
    const index = this.#size++;
    this.#members[index] = member;
    this.#blocks[index] = block;
    this.#calls.set(index, member.fd, BigInt.asUintN(64, addressOfBlock(block) + BigInt(start)), length);
    this.#bytes += length;
  }

  receive(): void {
    const size = this.#reset();
    this.#calls.make(0, size);
    for (let i = 0; i < size; i++) this.#take(i).received(this.#calls.resultOf(i));
  }

  /** Makes the sends that are still waiting, without telling their sockets yet. */
  send(): void {
    this.#calls.make(this.#made, this.#size);
    this.#made = this.#size;
  }

  finishSends(): void {
    if (this.#size === 0) return;
    this.send();
    const calls = this.#calls;
    const size = this.#reset();
    this.#isFinishing = true;
    for (let i = 0; i < size; i++) this.#take(i).sent(calls.resultOf(i), calls.lengthOf(i));
    this.#isFinishing = false;
  }

  #take(index: number): BatchMember {
    const member = this.#members[index]!;
    this.#members[index] = undefined;
    this.#blocks[index] = undefined;
    return member;
  }

  #reset(): number {
    const size = this.#size;
    this.#size = 0;
    this.#joinedBytes = 0;
    this.#bytes = 0;
    this.#made = 0;
    return size;
  }
}
