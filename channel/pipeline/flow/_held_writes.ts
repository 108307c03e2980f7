import { estimateHeldSize } from "../../config/size_estimator.ts";
import { Burst } from "../../core/_burst.ts";
import type { Core } from "../../core/_core.ts";
import { overflowError } from "../../core/_output.ts";
import { Packer } from "../../core/_packer.ts";
import type { ChannelFuture, ChannelPromise } from "../../loop/future.ts";
import type { Context } from "../_context.ts";
import type { Errand } from "./_errand.ts";

/** About what the promises and the stack frame of a pending async call take. */
const CALL_OVERHEAD = 1024;

const releases = new WeakMap<Errand, () => void>();

/** What the pipeline needs of a `PendingWriteQueue`. */
export interface HandlerQueue {
  readonly ctx: Context;
  /** Whether it has writes, or has given out bytes that have not been written on. */
  isBusy(): boolean;
  writeAll(): void;
  failAll(cause: unknown): void;
}

/** The writes that handlers hold: in a pending async `write`, or in a queue. It exists once there has been one. */
export class HeldWrites {
  readonly #core: Core;
  /** How many async writes are pending at each handler that has any. */
  #asyncWrites: Map<Context, number> | undefined;
  #removedWriters = 0;
  #asyncBytes = 0;
  /** Counts what the async writes pin, for as long as there are any. */
  #packer: Packer | undefined;
  #flushes = 0;
  #queues: HandlerQueue[] = [];
  #isForwarding = false;

  constructor(core: Core) {
    this.#core = core;
  }

  get isEmpty(): boolean {
    return !this.hasAsyncWrites && !this.#queues.some((queue) => queue.isBusy());
  }

  get hasAsyncWrites(): boolean {
    return this.#asyncWrites !== undefined && this.#asyncWrites.size > 0;
  }

  /** Whether a removed handler still has writes. Such handlers are unlinked, so that no event has to walk past them. */
  get isRemovedHandlerBusy(): boolean {
    return this.#removedWriters > 0 || this.#queues.some((queue) => queue.ctx.isRemoved && queue.isBusy());
  }

  /**
   * What the async writes count for in the two limits. They are left out of the water marks, because such a handler may
   * itself be waiting for the channel to be writable.
   */
  get asyncBytes(): number {
    return this.#asyncBytes;
  }

  /** Whether a queue is passing on what was admitted before, so that nothing may refuse it. */
  get isForwarding(): boolean {
    return this.#isForwarding;
  }

  /** A handler holds more or fewer writes than before. */
  changed(hasMoved: boolean): void {
    const core = this.#core;
    core.watchedProgress?.update();
    if (!hasMoved) return;
    core.madeProgress();
    core.pipeline.ending?.retry();
  }

  // Async writes

  asyncWritesAt(ctx: Context): number {
    return this.#asyncWrites?.get(ctx) ?? 0;
  }

  /** Counts an async `write` while its call runs, since a close that it makes before its first await must wait too. */
  beginCall(ctx: Context): Disposable {
    this.#addAsync(ctx, 1, 0);
    return { [Symbol.dispose]: () => this.#addAsync(ctx, -1, 0) };
  }

  /** A flush that overtakes an async `write` is repeated after it. */
  awaitWrite(ctx: Context, result: Promise<unknown>, message: unknown, errand: Errand | undefined): void {
    const core = this.#core;
    const { maxPending, estimator } = core.settings;
    const isOver = maxPending > 0 && this.#asyncBytes > maxPending && !this.#isForwarding;
    this.#packer ??= new Packer();
    // Overcounting would fail the channel, and a large instance within a message is more often shared than not.
    const weight = CALL_OVERHEAD + estimateHeldSize(message, estimator, false) + this.#packer.surcharge(message);
    const flushes = this.#flushes;
    let isCounted = true;
    const release = (): void => {
      if (isCounted) this.#addAsync(ctx, -1, -weight);
      isCounted = false;
    };
    const settled = (): void => {
      if (this.#flushes !== flushes) ctx.flush();
      errand?.end();
      release();
    };
    if (errand) releases.set(errand, release);
    result.then(settled, settled);
    this.#addAsync(ctx, 1, weight);
    // The handler has the write already, so only the channel is left to fail.
    if (isOver) core.fail(overflowError(core.channel, this.#asyncBytes, maxPending));
  }

  /** An async write awaits a close or a shutdown, which must not wait for it in turn. */
  stopWaitingFor(errand: Errand): void {
    releases.get(errand)?.();
  }

  noteFlush(): void {
    this.#flushes = (this.#flushes + 1) & 0x3fffffff;
    Burst.flushed(this.#core);
  }

  #addAsync(ctx: Context, change: 1 | -1, bytes: number): void {
    const before = this.asyncWritesAt(ctx);
    const after = before + change;
    this.#asyncWrites ??= new Map();
    if (after === 0) this.#asyncWrites.delete(ctx);
    else this.#asyncWrites.set(ctx, after);
    if (ctx.isRemoved && (before === 0 || after === 0)) this.#removedWriters += change;
    if (!this.hasAsyncWrites) this.#packer = undefined;
    this.#asyncBytes = this.hasAsyncWrites ? this.#asyncBytes + bytes : 0;
    this.#core.output.addPending(0);
    this.changed(change < 0);
  }

  // Queues

  addQueue(queue: HandlerQueue): void {
    this.#queues = this.#queues.concat(queue); // A push would reserve room for 17.
  }

  hasQueueAt(ctx: Context): boolean {
    return this.#queues.some((queue) => queue.ctx === ctx);
  }

  isQueueingAt(ctx: Context): boolean {
    return this.#queues.some((queue) => queue.ctx === ctx && queue.isBusy());
  }

  forward(ctx: Context, message: unknown, promise: ChannelPromise | undefined): ChannelFuture {
    const outer = this.#isForwarding;
    this.#isForwarding = true;
    try {
      return ctx.write(message, promise);
    } finally {
      this.#isForwarding = outer;
    }
  }

  failAll(error: Error | undefined): void {
    for (const queue of this.#queues) {
      if (queue.isBusy()) queue.failAll(error ?? this.#core.closedError("write to"));
    }
  }

  // Removal

  /** Must be called as a context becomes removed, before any handler runs. */
  handlerLeaving(ctx: Context): void {
    if (this.#asyncWrites?.has(ctx)) this.#removedWriters++;
  }

  /** Writes on what a handler has left in its queues. */
  handlerRemoved(ctx: Context): void {
    const left = this.#queues.filter((queue) => queue.ctx === ctx && queue.isBusy());
    for (const queue of left) queue.writeAll();
    this.#queues = this.#queues.filter((queue) => !queue.ctx.isRemoved || queue.isBusy());
    if (left.length > 0) ctx.flush();
    this.changed(true);
  }
}
