import { Loop, type Timer } from "../loop/_loop.ts";

/** A loop whose clock moves only when told to. */
export class VirtualLoop extends Loop {
  #now = 0;

  override now(): number {
    return this.#now;
  }

  override arm(timer: Timer): Timer {
    this.timers.add(timer);
    return timer;
  }

  override yieldThen(task: () => void): void {
    this.enqueue(task);
  }

  /** Runs the tasks, and each timer that falls due in the next `millis`, at its own time. */
  advance(millis: number): void {
    const end = this.#now + millis;
    for (;;) {
      this.runAllTasks();
      let next: Timer | undefined;
      for (const timer of this.timers) {
        if (timer.deadline <= end && !(next && next.deadline <= timer.deadline)) next = timer;
      }
      if (!next) break;
      this.#now = Math.max(this.#now, next.deadline);
      next.run();
    }
    this.#now = Math.max(this.#now, end);
  }
}
