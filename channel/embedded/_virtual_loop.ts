import { type AsyncScope, currentScope, runInScope } from "../../internal/async_scope.ts";
import { attempt } from "../../internal/errors.ts";
import { Loop, type Timer } from "../loop/_loop.ts";

/** A timer, and its turn among those with the same deadline. */
interface Slot {
  readonly timer: Timer;
  readonly deadline: number;
  readonly serial: number;
  readonly scope: AsyncScope;
}

function isBefore(a: Slot, b: Slot): boolean {
  return a.deadline < b.deadline || (a.deadline === b.deadline && a.serial < b.serial);
}

/** A loop whose clock moves only when told to. */
export class VirtualLoop extends Loop {
  override readonly isVirtual = true;
  readonly #onError: (error: unknown) => void;
  /** A binary heap. A cancelled timer stays in it until it is due, or until most of the heap is like that. */
  #heap: Slot[] = [];
  #serials = 0;
  #now = 0;

  /** `onError` gets what a task or a timer throws or rejects with. */
  constructor(onError: (error: unknown) => void) {
    super();
    this.#onError = onError;
  }

  override now(): number {
    return this.#now;
  }

  override arm(timer: Timer): Timer {
    this.timers.add(timer);
    if (this.#heap.length > 2 * this.timers.size + 16) this.#dropCancelled();
    this.#push({ timer, deadline: timer.deadline, serial: this.#serials++, scope: currentScope() });
    return timer;
  }

  override yieldThen(task: () => void): void {
    this.enqueue(task);
  }

  override afterRound(task: () => void): void {
    this.enqueue(task);
  }

  override runTask(_what: string, task: () => unknown): void {
    attempt(task, this.#onError);
  }

  /** Runs the tasks, and each timer that falls due in the next `millis`, at its own time. */
  advance(millis: number): void {
    const end = this.#now + millis;
    this.runAllTasks();
    while (this.#heap.length > 0 && this.#heap[0].deadline <= end) {
      const { timer, deadline, scope } = this.#pop();
      if (timer.isCancelled) continue;
      this.#now = Math.max(this.#now, deadline);
      runInScope(scope, () => timer.run(), undefined);
      this.runAllTasks();
    }
    this.#now = Math.max(this.#now, end);
  }

  /** A sorted array is a heap. */
  #dropCancelled(): void {
    this.#heap = this.#heap.filter(({ timer }) => !timer.isCancelled).sort((a, b) => isBefore(a, b) ? -1 : 1);
  }

  #push(slot: Slot): void {
    const heap = this.#heap;
    let at = heap.length;
    while (at > 0 && isBefore(slot, heap[(at - 1) >> 1])) {
      heap[at] = heap[(at - 1) >> 1];
      at = (at - 1) >> 1;
    }
    heap[at] = slot;
  }

  #pop(): Slot {
    const heap = this.#heap;
    const first = heap[0];
    const last = heap.pop()!;
    if (heap.length === 0) return first;
    let at = 0;
    for (let child = 1; child < heap.length; child = 2 * at + 1) {
      if (child + 1 < heap.length && isBefore(heap[child + 1], heap[child])) child++;
      if (!isBefore(heap[child], last)) break;
      heap[at] = heap[child];
      at = child;
    }
    heap[at] = last;
    return first;
  }
}
