import { checkInteger, checkOptions } from "../../internal/checks.ts";
import { Loop, sumMetrics } from "./_loop.ts";
import type { EventLoop, GroupMetrics, ShutdownOptions } from "./event_loop.ts";

/** Picks the loop for the next channel. */
export type EventLoopChooser = (loops: readonly EventLoop[]) => EventLoop;

/**
 * Event loops on the calling thread. An idle group keeps no process alive. For more cores, see `WorkerEventLoopGroup`.
 *
 * @example
 * ```ts
 * import { EventLoopGroup } from "@sluice/net";
 *
 * await using group = new EventLoopGroup();
 * group.next().execute(() => console.log("on the loop"));
 * ```
 */
export class EventLoopGroup implements AsyncDisposable {
  /** The group's loops. */
  readonly loops: readonly EventLoop[];
  /** Resolves when every loop has terminated. */
  readonly terminationFuture: Promise<void>;
  readonly #chooser: EventLoopChooser;

  /** Makes `size` loops, which are handed out in turn unless a `chooser` is given. */
  constructor(size = 1, options: { chooser?: EventLoopChooser } = {}) {
    const warned = new Set<string>();
    let turn = 0;
    this.loops = Object.freeze(Array.from({ length: checkInteger("a group's size", size, 1) }, () => new Loop(warned)));
    this.#chooser = checkOptions("a group", options, "chooser").chooser ?? ((loops) => loops[turn++ % loops.length]);
    this.terminationFuture = Promise.all(this.loops.map((loop) => loop.terminationFuture)).then(() => {});
  }

  /** Whether every loop has begun to shut down. */
  get isShuttingDown(): boolean {
    return this.loops.every((loop) => loop.isShuttingDown);
  }

  /** Whether every loop has terminated. */
  get isTerminated(): boolean {
    return this.loops.every((loop) => loop.isTerminated);
  }

  /** The current counts over all loops. */
  get metrics(): GroupMetrics {
    return sumMetrics(this.loops.map((loop) => (loop as Loop).counters));
  }

  /** The loop for the next channel. */
  next(): EventLoop {
    const loop = this.#chooser(this.loops);
    if (!this.loops.includes(loop)) throw new TypeError("Cannot pick a loop: the chooser returned none of the group's");
    return loop;
  }

  /** Stops accepting, lets async handlers finish, closes every channel without loss, and terminates. */
  async shutdownGracefully(options?: ShutdownOptions): Promise<void> {
    await Promise.all(this.loops.map((loop) => loop.shutdownGracefully(options)));
    await this.terminationFuture;
  }

  /** Shuts down gracefully. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.shutdownGracefully();
  }
}
