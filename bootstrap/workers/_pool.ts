import type { Channel } from "../../channel/channel.ts";
import { log } from "../../channel/logger.ts";
import { BYTES_READ, BYTES_WRITTEN, COUNTERS, LONGEST_TIMEOUT } from "../../channel/loop/_loop.ts";
import type { Slots } from "../_slots.ts";
import { type WorkerEvents, WorkerHandle } from "./_handle.ts";
import type { ListenSpec, ServerSpec } from "./_protocol.ts";

/** A worker that dies younger than this is replaced after a growing delay, so that a crash loop does not spin. */
const HEALTHY_MILLIS = 1000;
const LONGEST_DELAY = 5000;

/** A server whose connections run on the workers. */
export interface PooledServer {
  readonly channel: Channel;
  readonly spec: ServerSpec;
  readonly slots: Slots;
  /** Set where the workers listen themselves. */
  listen?: ListenSpec;
  isAccepting?: boolean;
}

/** Keeps a group's threads running while it has servers or connections, and replaces those that die. */
export class WorkerPool implements WorkerEvents {
  readonly workers: (WorkerHandle | undefined)[];
  /** The traffic of workers that have ended. */
  readonly pastCounters: Float64Array = new Float64Array(COUNTERS);
  readonly termination: PromiseWithResolvers<void> = Promise.withResolvers();
  isShuttingDown = false;
  isTerminated = false;
  /** Set once its handler has loaded everywhere; until then a death fails the bind instead. */
  readonly #servers = new Map<PooledServer, { isStarted: boolean }>();
  readonly #restarts: { delay: number; timer?: ReturnType<typeof setTimeout> }[];
  readonly #stopping = new Set<Promise<void>>();
  #turn = 0;

  constructor(size: number) {
    this.workers = Array.from({ length: size }, () => undefined);
    this.#restarts = Array.from({ length: size }, () => ({ delay: 0 }));
  }

  get living(): WorkerHandle[] {
    return this.workers.filter((worker) => worker !== undefined);
  }

  /** Starts the threads if need be, and loads a server's handler on each. */
  async add(server: PooledServer): Promise<void> {
    if (this.isShuttingDown) throw new Error("Cannot serve: the worker group is shutting down");
    const isFirst = this.living.length === 0;
    for (let index = 0; index < this.workers.length; index++) if (!this.workers[index]) this.#spawn(index);
    const state = { isStarted: false };
    this.#servers.set(server, state);
    try {
      await Promise.all(this.living.map((worker) => this.#load(worker, server)));
      state.isStarted = true;
    } catch (error) {
      if (isFirst && this.#servers.size === 1) this.living.forEach((worker) => this.#retire(worker));
      await Promise.all(this.#stopping);
      throw error;
    }
  }

  /** Stops giving connections to a server's handler. Those that it has go on. */
  async remove(server: PooledServer): Promise<void> {
    if (!this.#servers.delete(server)) return;
    if (this.#servers.size === 0) {
      for (const { timer } of this.#restarts) clearTimeout(timer);
    }
    const { id } = server.spec;
    await Promise.allSettled(this.living.map((worker) => {
      worker.serving.delete(id);
      return worker.ask({ type: "unserve", id });
    }));
  }

  /** The next worker in turn that can take a server's connection. */
  next(server: PooledServer): WorkerHandle | undefined {
    for (let tries = this.workers.length; tries > 0; tries--) {
      const worker = this.workers[this.#turn++ % this.workers.length];
      if (worker?.serving.has(server.spec.id)) return worker;
    }
  }

  async shutDown(timeout: number, signal: AbortSignal | undefined): Promise<void> {
    const stop = (): void => this.living.forEach((worker) => this.#retire(worker));
    const timer = setTimeout(stop, signal?.aborted ? 0 : Math.min(timeout, LONGEST_TIMEOUT));
    signal?.addEventListener("abort", stop);
    this.isShuttingDown = true;
    for (const { timer } of this.#restarts) clearTimeout(timer);
    const closing = [...this.#servers.keys()].map((server) => server.channel.close());
    await Promise.allSettled(closing);
    await Promise.allSettled(this.living.map((worker) => worker.ask({ type: "shutDown", timeout })));
    stop();
    await Promise.all(this.#stopping);
    clearTimeout(timer);
    signal?.removeEventListener("abort", stop);
    this.isTerminated = true;
    this.termination.resolve();
  }

  idle(worker: WorkerHandle): void {
    if (this.#servers.size === 0) this.#retire(worker);
  }

  died(worker: WorkerHandle, cause: Error): void {
    const { index } = worker;
    const restart = this.#restarts[index];
    const lost = Atomics.load(worker.connections, 0);
    if (this.workers[index] !== worker) return;
    this.#retire(worker);
    if (this.isShuttingDown || ![...this.#servers.values()].some(({ isStarted }) => isStarted)) {
      return lost > 0 ? log("error", `Worker ${index} died with ${lost} connections`, cause) : undefined;
    }
    if (performance.now() - worker.startedAt > HEALTHY_MILLIS) restart.delay = 0;
    log("error", `Worker ${index} died with ${lost} connections, and is replaced in ${restart.delay} ms`, cause);
    restart.timer = setTimeout(() => this.#spawn(index), restart.delay);
    restart.delay = Math.min(restart.delay * 2 || 50, LONGEST_DELAY);
  }

  #spawn(index: number): void {
    clearTimeout(this.#restarts[index].timer);
    const worker = new WorkerHandle(index, this);
    this.workers[index] = worker;
    for (const server of this.#servers.keys()) this.#load(worker, server).catch((error) => this.died(worker, error));
  }

  async #load(worker: WorkerHandle, server: PooledServer): Promise<void> {
    const { spec, listen, isAccepting = false } = server;
    const { id } = spec;
    // Asked together, so that no later command for this server can come between them.
    const loading = worker.ask({ type: "serve", spec });
    const listening = listen && worker.ask({ type: "listen", id, listen });
    if (listen) worker.tell({ type: "accepting", id, isOn: isAccepting });
    const [closerModule] = await Promise.all([loading, listening]);
    if (closerModule) await import(closerModule as string);
    if (this.#servers.has(server)) worker.serving.add(id);
  }

  #retire(worker: WorkerHandle): void {
    if (this.workers[worker.index] !== worker) return;
    const stopping: Promise<void> = worker.stop().then(() => {
      this.#stopping.delete(stopping);
    });
    this.#stopping.add(stopping);
    this.workers[worker.index] = undefined;
    for (const slot of [BYTES_READ, BYTES_WRITTEN]) this.pastCounters[slot] += worker.counters[slot];
    for (const { slots } of this.#servers.keys()) slots.freeAll(worker.index);
  }
}
