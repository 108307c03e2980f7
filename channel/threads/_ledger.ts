/** Frees the raw resources of a thread that has ended. */
interface RawCloser {
  readonly module: string;
  close(fd: number): void;
  sever(fd: number): void;
  destroyRing(context: bigint): void;
}

/** Room for 16 million descriptors. The system backs only the pages that are touched. */
const LEDGER_BYTES = 2 << 20;

/**
 * The raw descriptors that one thread owns, as bits in shared memory. Nothing closes them when a worker ends, so its
 * parent does, nor when `deno run --watch` starts the program again in the same process. Whoever clears a bit closes
 * that descriptor, which therefore closes only once.
 */
export class Ledger {
  /** The ledger of this thread, and those of its living workers. */
  static #current: Ledger | undefined;
  static readonly #workers = new Set<Ledger>();
  static #isExitWatched = false;
  /** Set by the transport that makes raw descriptors, when its module loads. */
  static closer: RawCloser | undefined;
  readonly bits: Int32Array;
  readonly #ring: BigUint64Array;

  constructor(bits: Int32Array = new Int32Array(new SharedArrayBuffer(8 + LEDGER_BYTES), 8)) {
    this.bits = bits;
    this.#ring = new BigUint64Array(bits.buffer, 0, 1);
  }

  /** The thread's `io_submit` context, which has no descriptor. */
  set ring(context: bigint) {
    Atomics.store(this.#ring, 0, context);
  }

  static get current(): Ledger {
    if (Ledger.#current) return Ledger.#current;
    Ledger.#watchExit();
    return Ledger.#current = new Ledger();
  }

  /** Makes a worker keep its accounts in the ledger that its parent has. */
  static adopt(bits: Int32Array): void {
    Ledger.#current = new Ledger(bits);
  }

  static forWorker(): Ledger {
    const ledger = new Ledger();
    Ledger.#watchExit();
    Ledger.#workers.add(ledger);
    return ledger;
  }

  /** This event comes after `unload`, whose listeners may still write. */
  static #watchExit(): void {
    if (Ledger.#isExitWatched) return;
    Ledger.#isExitWatched = true;
    process.on("exit", () => {
      Ledger.#current?.clear("close");
      for (const ledger of Ledger.#workers) ledger.clear("sever");
    });
  }

  add(fd: number): void {
    Atomics.or(this.bits, fd >> 5, 1 << fd);
  }

  remove(fd: number): boolean {
    return (Atomics.and(this.bits, fd >> 5, ~(1 << fd)) & 1 << fd) !== 0;
  }

  /** Closes each descriptor. While its thread may still use the number, it is only disconnected, and stays taken. */
  clear(action: "close" | "sever"): void {
    Ledger.#workers.delete(this);
    const ring = action === "close" ? Atomics.exchange(this.#ring, 0, 0n) : 0n;
    if (ring !== 0n) Ledger.closer?.destroyRing(ring);
    for (let word = 0; word < this.bits.length; word++) {
      if (this.bits[word] === 0) continue;
      for (let fd = word << 5; fd < word + 1 << 5; fd++) if (this.remove(fd)) Ledger.closer?.[action](fd);
    }
  }
}
