import { shutdownTimeout, sumMetrics } from "../../channel/loop/_loop.ts";
import type { GroupMetrics, ShutdownOptions } from "../../channel/loop/event_loop.ts";
import { checkInteger } from "../../internal/checks.ts";
import { WorkerPool } from "./_pool.ts";

export let poolOf: (group: WorkerEventLoopGroup) => WorkerPool;

/**
 * Runs a server's connections on real threads, each with its own event loop and its own copy of the handler's module.
 * The threads start with the first bind, and end when no server or connection is left. One that dies is replaced.
 *
 * @example
 * ```ts
 * import { EventLoopGroup, ServerBootstrap, WorkerEventLoopGroup } from "@sluice/net";
 * import { EpollServerSocketChannel } from "@sluice/net/epoll";
 *
 * await using boss = new EventLoopGroup();
 * await using workers = new WorkerEventLoopGroup();
 * const server = await new ServerBootstrap()
 *   .group(boss, workers)
 *   .channel(EpollServerSocketChannel)
 *   .childHandler(new URL("./pipeline.ts", import.meta.url))
 *   .bind(8007);
 * await server.closeFuture;
 * ```
 */
export class WorkerEventLoopGroup implements AsyncDisposable {
  /** The number of threads. */
  readonly size: number;
  readonly #pool: WorkerPool;

  /** Makes a group of `size` threads, by default one for each core. */
  constructor(size: number = navigator.hardwareConcurrency) {
    this.size = checkInteger("a group's size", size, 1, 1024);
    this.#pool = new WorkerPool(size);
  }

  static {
    poolOf = (group) => group.#pool;
  }

  /** The accepted connections that are open on each worker. */
  get connectionCounts(): number[] {
    return this.#pool.workers.map((worker) => worker ? Atomics.load(worker.connections, 0) : 0);
  }

  /** The current counts over all workers. */
  get metrics(): GroupMetrics {
    return sumMetrics([this.#pool.pastCounters, ...this.#pool.living.map((worker) => worker.counters)]);
  }

  /** Whether a shutdown has begun. */
  get isShuttingDown(): boolean {
    return this.#pool.isShuttingDown;
  }

  /** Whether the shutdown has finished. */
  get isTerminated(): boolean {
    return this.#pool.isTerminated;
  }

  /** Resolves when the shutdown has finished. */
  get terminationFuture(): Promise<void> {
    return this.#pool.termination.promise;
  }

  /**
   * Gives a clone of a message to the `onMessage` export of the handler's module on every running worker, and returns
   * how many that was. A worker that starts later does not get it.
   */
  broadcast(message: unknown): number {
    const workers = this.#pool.living;
    for (const worker of workers) worker.tell({ type: "message", message });
    return workers.length;
  }

  /** Closes the group's servers, drains every worker as an `EventLoopGroup` does, and ends the threads. */
  async shutdownGracefully(options: ShutdownOptions = {}): Promise<void> {
    await this.#pool.shutDown(shutdownTimeout(options), options.signal);
  }

  /** Shuts down gracefully. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.shutdownGracefully();
  }
}
