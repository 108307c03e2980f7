import { allowedEnv } from "../../../internal/runtime.ts";
import { Ledger } from "../../threads/_ledger.ts";
import { addressOf, libc, orErrno, SYSCALLS } from "../_libc.ts";
import { MSG_NOSIGNAL } from "../_send.ts";

export const MOST_CALLS = 32;

/** `struct iocb` in 32-bit words. */
const [INDEX, FLAGS, OPCODE, FD, ADDRESS, LENGTH, WORDS] = [0, 3, 4, 5, 6, 8, 16];
const OPCODES = { receive: 0, send: 1 };
/** The kernel's ring of results in 32-bit words: its header, and each `struct io_event`. */
const [RING_SIZE, RING_HEAD, RING_MAGIC, RING_FEATURES, RING_EVENTS] = [1, 2, 4, 6, 8];
const [EVENT_RESULT, EVENT_WORDS] = [4, 8];
const MAGIC = 0xa10a10a1 | 0;
/** A process that has a ring takes 50 ms longer to exit, so only a thread that has been this busy gets one. */
const BUSY_AFTER_CALLS = 2000;
/** Linux 6.18 and later take this flag. Earlier ones refuse the call, and send nothing. */
const RWF_NOSIGNAL = 0x100;
const SIGPIPE = 13;
const SIG_IGN = 1n;

/** A `struct sigaction`, which starts with its handler. */
const action = new BigUint64Array(32);
let callsMade = 0;
let ring: { context: bigint; words: Int32Array } | undefined;

/**
 * A list of receives or of sends on non-blocking sockets. A busy thread makes a whole list in one system call, with
 * `io_submit`: on sockets that is not asynchronous at all, and unlike io_uring, containers allow it.
 */
export class Calls {
  readonly #direction: "receive" | "send";
  /** The calls, and behind them the list of their addresses. */
  readonly #longs = new BigUint64Array((WORDS / 2 + 1) * MOST_CALLS);
  readonly #words = new Int32Array(this.#longs.buffer);
  readonly #results = new Int32Array(MOST_CALLS);
  readonly #list: bigint;
  #maySignal = false;

  constructor(direction: "receive" | "send") {
    const base = addressOf(this.#longs);
    this.#direction = direction;
    this.#list = base + BigInt(4 * WORDS * MOST_CALLS);
    for (let i = 0; i < MOST_CALLS; i++) {
      this.#words[WORDS * i + INDEX] = i;
      this.#words[WORDS * i + FLAGS] = direction === "send" ? RWF_NOSIGNAL : 0;
      this.#words[WORDS * i + OPCODE] = OPCODES[direction];
      this.#longs[WORDS / 2 * MOST_CALLS + i] = base + BigInt(4 * WORDS * i);
    }
  }

  set(index: number, fd: number, address: bigint, length: number): void {
    this.#words[WORDS * index + FD] = fd;
    this.#longs[(WORDS * index + ADDRESS) >> 1] = address;
    this.#words[WORDS * index + LENGTH] = length;
  }

  lengthOf(index: number): number {
    return this.#words[WORDS * index + LENGTH];
  }

  /** A count, or a negated `errno`. */
  resultOf(index: number): number {
    return this.#results[index];
  }

  make(from: number, to: number): void {
    const mayShare = ring !== undefined && to - from > 1 && (!this.#maySignal || ignoresBrokenPipes());
    if (mayShare) from += this.#submit(from, to);
    if (from < to) this.#makeEach(from, to);
  }

  /** Returns how many of the calls the kernel took. */
  #submit(from: number, to: number): number {
    const { context, words } = ring!;
    const list = BigInt.asUintN(64, this.#list + BigInt(8 * from));
    const count = Math.max(0, libc.submit(SYSCALLS.io_submit, context, to - from, list));
    if (count === 0 && this.#direction === "send") this.#dropFlags();
    let head = words[RING_HEAD];
    for (let left = count; left > 0; left--) {
      const event = RING_EVENTS + EVENT_WORDS * head;
      this.#results[words[event]] = words[event + EVENT_RESULT];
      head = head + 1 === words[RING_SIZE] ? 0 : head + 1;
    }
    words[RING_HEAD] = head;
    return count;
  }

  #dropFlags(): void {
    this.#maySignal = true;
    for (let i = 0; i < MOST_CALLS; i++) this.#words[WORDS * i + FLAGS] = 0;
  }

  #makeEach(from: number, to: number): void {
    const words = this.#words;
    const call = this.#direction === "send" ? libc.sendAt : libc.recvAt;
    const flags = this.#direction === "send" ? MSG_NOSIGNAL : 0;
    for (let i = from; i < to; i++) {
      const address = this.#longs[(WORDS * i + ADDRESS) >> 1];
      this.#results[i] = orErrno(call(words[WORDS * i + FD], address, words[WORDS * i + LENGTH], flags));
    }
    if (callsMade >= BUSY_AFTER_CALLS) return;
    callsMade += to - from;
    if (callsMade >= BUSY_AFTER_CALLS) ring = openRing();
  }
}

function openRing(): typeof ring {
  if (allowedEnv("SLUICE_IO_SUBMIT") === "off") return undefined;
  const made = new BigUint64Array(1);
  if (libc.setUpRing(SYSCALLS.io_setup, MOST_CALLS, made) < 0) return undefined;
  const [context] = made;
  const view = (words: number): Int32Array =>
    new Int32Array(Deno.UnsafePointerView.getArrayBuffer(Deno.UnsafePointer.create(context)!, 4 * words));
  const header = view(RING_EVENTS);
  Ledger.current.ring = context;
  // Sandboxes that only imitate Linux have no such ring, and may well be asynchronous.
  if (header[RING_MAGIC] !== MAGIC || header[RING_FEATURES] !== 0) return undefined;
  return { context, words: view(RING_EVENTS + EVENT_WORDS * header[RING_SIZE]) };
}

/** Deno ignores SIGPIPE, until a program first listens for it. */
function ignoresBrokenPipes(): boolean {
  return libc.sigaction(SIGPIPE, null, action) === 0 && action[0] === SIG_IGN;
}
