import { type AsyncScope, currentScope, runInScope } from "../../internal/async_scope.ts";
import { checkMillis, checkOptions } from "../../internal/checks.ts";
import { nextMicrotask, nextTurn } from "../../internal/immediate.ts";
import { Queue } from "../../internal/queue.ts";
import type { Channel } from "../channel.ts";
import { runLogged } from "../logger.ts";
import { type Resident, Residents } from "./_residents.ts";
import { afterRound } from "./_turns.ts";
import { yieldThen } from "./_yield.ts";
import type { EventLoop, GroupMetrics, ScheduledTask, ShutdownOptions } from "./event_loop.ts";
import type { ChannelFuture } from "./future.ts";

type Task = () => unknown;

const BUDGET_MILLIS = 1;
const TASKS_PER_CHECK = 64;
/** `setTimeout` fires at once for anything longer. */
export const LONGEST_TIMEOUT = 0x7fffffff;
const AFTER_MICROTASKS: Task = () => {};

/** The slots of a loop's counters. They are a typed array so that a worker's can lie in shared memory. */
export const OPEN_CHANNELS = 0;
export const BYTES_READ = 1;
export const BYTES_WRITTEN = 2;
export const PENDING_BYTES = 3;
export const COUNTERS = 4;

export function sumMetrics(all: Float64Array[]): GroupMetrics {
  const sum = (slot: number): number => all.reduce((total, counters) => total + counters[slot], 0);
  return {
    openChannels: sum(OPEN_CHANNELS),
    bytesRead: sum(BYTES_READ),
    bytesWritten: sum(BYTES_WRITTEN),
    pendingWriteBytes: sum(PENDING_BYTES),
  };
}

export function shutdownTimeout(options: ShutdownOptions): number {
  return checkMillis("timeout", checkOptions("a shutdown", options, "timeout", "signal").timeout ?? 15_000);
}

/** Runs tasks in an async scope of its own. */
export interface TaskHost {
  runInScope(run: (task: Task) => void, task: Task): void;
}

export class Timer implements ScheduledTask {
  isCancelled = false;
  deadline: number;
  handle: NodeJS.Timeout | number | undefined;
  readonly #loop: Loop;
  #task: Task | undefined;
  readonly #period: number;

  constructor(loop: Loop, task: Task, delay: number, period: number) {
    this.#loop = loop;
    this.#task = task;
    this.#period = period;
    this.deadline = loop.now() + delay;
  }

  run(): void {
    this.#loop.timers.delete(this);
    if (this.#period > 0) {
      const missed = Math.max(0, Math.floor((this.#loop.now() - this.deadline) / this.#period));
      this.deadline += (missed + 1) * this.#period;
      this.#loop.arm(this);
    }
    this.#loop.runTask("A scheduled task", this.#task!);
  }

  cancel(): boolean {
    if (!this.#loop.timers.delete(this)) return false;
    clearTimeout(this.handle);
    this.isCancelled = true;
    // The outgrown tables of a set keep its old members until a full collection, and a task may hold a whole channel.
    this.#task = undefined;
    return true;
  }

  /** Lets the process exit while this timer is pending. */
  unref(): void {
    // A newer Deno gives Node's timer object, whose number `Deno.unrefTimer` does not know.
    if (typeof this.handle === "number") Deno.unrefTimer(this.handle);
    else this.handle?.unref();
  }

  [Symbol.dispose](): void {
    this.cancel();
  }
}

/** Runs on Deno's own loop: tasks drain in a microtask, and step aside for I/O when they use up their budget. */
export class Loop implements EventLoop {
  counters: Float64Array = new Float64Array(COUNTERS);
  readonly timers: Set<Timer> = new Set();
  /** The warnings already logged, shared within a group. */
  readonly warned: Set<string>;
  /** Called whenever the last resident has left. */
  onEmpty: (() => void) | undefined;
  /** Whether a test drives it, so that nothing may wait for a turn of Deno's loop. */
  readonly isVirtual: boolean = false;
  isShuttingDown = false;
  isTerminated = false;
  readonly #residents = new Residents();
  readonly #tasks = new Queue<Task>();
  /** For each task, its host, or else the async scope of whoever queued it. */
  readonly #hosts = new Queue<TaskHost | undefined>();
  readonly #scopes = new Queue<AsyncScope>();
  readonly #termination = Promise.withResolvers<void>();
  readonly #terminationHooks: Task[] = [];
  #isDraining = false;
  #tasksRun = 0;
  /** When the budget began, or 0 once Deno's loop has had a turn since. */
  #budgetStart = 0;

  constructor(warned: Set<string> = new Set()) {
    this.warned = warned;
  }

  get terminationFuture(): Promise<void> {
    return this.#termination.promise;
  }

  get isEmpty(): boolean {
    return this.#residents.isEmpty;
  }

  now(): number {
    return performance.now();
  }

  register(channel: Channel): ChannelFuture {
    const promise = channel.newPromise();
    channel.unsafe.register(this, promise);
    return promise;
  }

  execute(task: Task): void {
    this.#check(task);
    this.enqueue(task);
  }

  schedule(task: Task, delay: number): Timer {
    this.#check(task);
    return this.arm(new Timer(this, task, checkMillis("a delay", delay), 0));
  }

  scheduleAtFixedRate(task: Task, initialDelay: number, period: number): Timer {
    this.#check(task);
    if (checkMillis("a period", period) === 0) throw new RangeError("Cannot repeat a task every 0 ms");
    return this.arm(new Timer(this, task, checkMillis("a delay", initialDelay), period));
  }

  /** Like `execute`, but works after termination too, so that a closed channel's futures still settle. */
  enqueue(task: Task, host?: TaskHost): void {
    this.#tasks.push(task);
    this.#hosts.push(host);
    if (host === undefined) this.#scopes.push(currentScope());
    if (this.#isDraining) return;
    this.#isDraining = true;
    nextMicrotask(this.#drain);
  }

  /** Keeps its place among the tasks, but runs after the microtasks queued by then, such as a pending `await`. */
  enqueueAfterMicrotasks(task: Task): void {
    this.enqueue(AFTER_MICROTASKS);
    this.enqueue(task);
  }

  /** Runs a task after other channels' I/O has had a turn. */
  yieldThen(task: () => void): void {
    yieldThen(task);
  }

  /** Runs a task after every socket that waits for its turn has had it. */
  afterRound(task: () => void): void {
    afterRound(task);
  }

  arm(timer: Timer): Timer {
    this.timers.add(timer);
    const delay = Math.max(0, Math.ceil(timer.deadline - this.now()));
    const fire = (): unknown => timer.deadline > this.now() ? this.arm(timer) : timer.run();
    timer.handle = setTimeout(fire, Math.min(delay, LONGEST_TIMEOUT));
    return timer;
  }

  join(resident: Resident): void {
    this.#residents.add(resident);
  }

  leave(resident: Resident): void {
    this.#residents.delete(resident);
    if (this.isEmpty) this.onEmpty?.();
    this.#terminateIfEmpty();
  }

  onTermination(hook: Task): void {
    if (this.isTerminated) this.enqueue(hook);
    else this.#terminationHooks.push(hook);
  }

  async shutdownGracefully(options: ShutdownOptions = {}): Promise<void> {
    const timeout = shutdownTimeout(options);
    const { signal } = options;
    if (this.isTerminated) return;
    if (!this.isShuttingDown) {
      this.isShuttingDown = true;
      this.enqueue(() => {
        for (const resident of this.#residents.toArray()) resident.shutDown();
        this.#terminateIfEmpty();
      });
    }
    const abort = (): void => this.abortAll();
    this.schedule(abort, signal?.aborted ? 0 : timeout);
    signal?.addEventListener("abort", abort);
    await this.terminationFuture;
    signal?.removeEventListener("abort", abort);
  }

  abortAll(): void {
    for (const resident of this.#residents.toArray()) resident.giveUp();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.shutdownGracefully();
  }

  /** Runs a task, whose failure has nobody to go to but the logger. */
  runTask(what: string, task: Task): void {
    runLogged(what, task, undefined);
  }

  /** Runs every queued task now, with no budget. */
  protected runAllTasks(): void {
    while (this.#tasks.length > 0) this.#runNext();
  }

  #runNext(): void {
    const task = this.#tasks.shift()!;
    const host = this.#hosts.shift();
    if (host === undefined) runInScope(this.#scopes.shift(), this.#runQueued, task);
    else host.runInScope(this.#runQueued, task);
  }

  readonly #runQueued = (task: Task): void => this.runTask("An event loop task", task);

  #check(task: Task): void {
    if (typeof task !== "function") throw new TypeError(`Cannot run ${Deno.inspect(task)}: expected a function`);
    if (this.isTerminated) throw new Error("Cannot run a task: the event loop has terminated");
  }

  #terminateIfEmpty(): void {
    if (this.isShuttingDown && this.isEmpty) this.#terminate();
  }

  #terminate(): void {
    this.enqueue(() => {
      if (this.isTerminated) return;
      this.isTerminated = true;
      for (const timer of this.timers) timer.cancel();
      for (const hook of this.#terminationHooks.splice(0)) this.enqueue(hook);
      this.enqueue(this.#termination.resolve);
    });
  }

  readonly #drain = (): void => {
    while (this.#tasks.length > 0) {
      const yields = this.#tasks.peek() === AFTER_MICROTASKS;
      this.#runNext();
      if (yields) return queueMicrotask(this.#drain);
      // The count carries over between drains, so a chain of tasks and promises is caught too.
      if (++this.#tasksRun === TASKS_PER_CHECK && this.#isOverBudget()) return;
    }
    this.#isDraining = false;
  };

  #isOverBudget(): boolean {
    this.#tasksRun = 0;
    if (this.#budgetStart === 0) {
      this.#budgetStart = performance.now();
      nextTurn(() => this.#budgetStart = 0);
    } else if (performance.now() - this.#budgetStart > BUDGET_MILLIS) {
      // In this very turn, or the run would seem to have ended, and would never rest for Deno to poll its sockets.
      yieldThen(this.#drain);
      return true;
    }
    return false;
  }
}
