const LIMIT = 0;
const TOTAL = 1;
const FIRST_THREAD = 2;

/** Counts one server's connections against `MAX_CONNECTIONS`, in memory that worker threads can share. */
export class Slots {
  readonly cells: Int32Array;

  constructor(cells: Int32Array) {
    this.cells = cells;
  }

  static create(workers: number): Slots {
    if (workers === 0) return new Slots(new Int32Array(FIRST_THREAD + 1));
    return new Slots(new Int32Array(new SharedArrayBuffer(4 * (FIRST_THREAD + workers))));
  }

  /** Whether other threads free slots, which then nothing announces. */
  get isShared(): boolean {
    return !(this.cells.buffer instanceof ArrayBuffer);
  }

  get isFull(): boolean {
    return this.#isOver(Atomics.load(this.cells, TOTAL) + 1);
  }

  setLimit(limit: number): void {
    Atomics.store(this.cells, LIMIT, limit);
  }

  take(thread: number): boolean {
    const isTaken = !this.#isOver(Atomics.add(this.cells, TOTAL, 1) + 1);
    if (isTaken) Atomics.add(this.cells, FIRST_THREAD + thread, 1);
    else Atomics.sub(this.cells, TOTAL, 1);
    return isTaken;
  }

  free(thread: number): void {
    Atomics.sub(this.cells, FIRST_THREAD + thread, 1);
    Atomics.sub(this.cells, TOTAL, 1);
  }

  /** Frees the slots of a thread that has ended. */
  freeAll(thread: number): void {
    Atomics.sub(this.cells, TOTAL, Atomics.exchange(this.cells, FIRST_THREAD + thread, 0));
  }

  #isOver(count: number): boolean {
    const limit = Atomics.load(this.cells, LIMIT);
    return limit > 0 && count > limit;
  }
}
