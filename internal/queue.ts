/** A queue that has held more than this gives its array up when it empties. */
const KEPT_SLOTS = 1024;

/** A first-in, first-out queue whose `shift` takes constant time however long it gets. */
export class Queue<T> {
  #items: (T | undefined)[] = [];
  #head = 0;
  #tail = 0;

  get length(): number {
    return this.#tail - this.#head;
  }

  push(item: T): void {
    // An empty array would grow by 17 slots, and most of a connection's queues never hold more than one item.
    if (this.#items.length === 0) this.#items = [item];
    else this.#items[this.#tail] = item;
    this.#tail++;
  }

  peek(): T | undefined {
    return this.length > 0 ? this.#items[this.#head] : undefined;
  }

  shift(): T | undefined {
    if (this.length === 0) return undefined;
    const item = this.#items[this.#head];
    this.#items[this.#head++] = undefined;
    if (this.#head >= KEPT_SLOTS && this.#head >= this.length) this.#restart(this.#waiting());
    else if (this.length === 0) this.#restart(this.#items);
    return item;
  }

  /** Empties the queue into an array. */
  takeAll(): T[] {
    const items = this.#waiting();
    this.#head = this.#tail;
    this.#restart([]);
    return items;
  }

  *[Symbol.iterator](): Iterator<T> {
    for (let i = this.#head; i < this.#tail; i++) yield this.#items[i] as T;
  }

  #waiting(): T[] {
    return this.#items.slice(this.#head, this.#tail) as T[];
  }

  /** Goes on with an array that has the waiting items at its start. */
  #restart(items: (T | undefined)[]): void {
    this.#tail = this.length;
    this.#head = 0;
    this.#items = items;
  }
}
