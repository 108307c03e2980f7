import { ByteBuf } from "../../../buffer/byte_buf.ts";
import { estimateHeldSize } from "../../config/size_estimator.ts";
import type { Core } from "../../core/_core.ts";
import { overflowError } from "../../core/_output.ts";
import { ENTRY_OVERHEAD } from "../../core/_write_queue.ts";
import type { ChannelFuture, ChannelPromise } from "../../loop/future.ts";
import type { Context } from "../_context.ts";
import { FLUSH } from "../_events.ts";
import { whileFinishing } from "./_ending.ts";

/** What the pipeline needs of a `PendingWriteQueue`. */
export interface HandlerQueue {
  readonly isEmpty: boolean;
  removeAndWriteAll(): void;
  removeAndFailAll(cause: unknown): void;
}

/** The writes that handlers hold: in a pending async `write`, or in a queue. It exists once there has been one. */
export class HeldWrites {
  readonly #core: Core;
  /** How many async writes are pending at each handler that has any. */
  readonly #asyncWrites = new Map<Context, number>();
  /** How many of those handlers have been removed. They stay unlinked, so that no event has to walk past them. */
  #removedWriters = 0;
  #asyncBytes = 0;
  #flushes = 0;
  #queues: [Context, HandlerQueue][] = [];
  #isForwarding = false;
  #waiting: (() => void)[] = [];

  constructor(core: Core) {
    this.#core = core;
  }

  get hasAsyncWrites(): boolean {
    return this.#asyncWrites.size > 0;
  }

  /**
   * What the async writes count for in the two limits. They are left out of the water marks, because such a handler may
   * itself be waiting for the channel to be writable.
   */
  get asyncBytes(): number {
    return this.#asyncBytes;
  }

  /** Whether a queue is passing on what was admitted before, so that no limit may refuse it. */
  get isForwarding(): boolean {
    return this.#isForwarding;
  }

  // Async writes

  /** A flush that overtakes an async `write` is repeated after it. */
  awaitWrite(ctx: Context, result: Promise<unknown>, message: unknown): void {
    const weight = this.#weigh(message);
    const flushes = this.#flushes;
    const settled = (): void => {
      if (this.#flushes !== flushes) ctx.flush();
      this.#addAsync(ctx, -1, -weight);
      this.#core.madeProgress();
      this.#release();
    };
    result.then(settled, settled);
    this.#checkLimit();
    this.#addAsync(ctx, 1, weight);
  }

  noteFlush(): void {
    this.#flushes = (this.#flushes + 1) & 0x3fffffff;
  }

  #weigh(message: unknown): number {
    // The handler has already run, and may have read the buffer.
    return ENTRY_OVERHEAD + (message instanceof ByteBuf ? message.writerIndex : estimateHeldSize(message));
  }

  #checkLimit(): void {
    const core = this.#core;
    const { maxPending } = core.settings;
    if (maxPending === 0 || this.#asyncBytes <= maxPending || this.#isForwarding || core.phase === "closed") return;
    core.fail(overflowError(core.channel, this.#asyncBytes, maxPending));
  }

  #addAsync(ctx: Context, change: 1 | -1, bytes: number): void {
    const before = this.#asyncWrites.get(ctx) ?? 0;
    const after = before + change;
    if (after === 0) this.#asyncWrites.delete(ctx);
    else this.#asyncWrites.set(ctx, after);
    if (ctx.isRemoved && (before === 0 || after === 0)) this.#removedWriters += change;
    this.#asyncBytes += bytes;
    this.#core.output.addPending(0);
  }

  // Queues

  addQueue(ctx: Context, queue: HandlerQueue): void {
    this.#queues.push([ctx, queue]);
  }

  forward(ctx: Context, message: unknown, promise: ChannelPromise | undefined): ChannelFuture {
    const outer = this.#isForwarding;
    this.#isForwarding = true;
    try {
      return whileFinishing(ctx.pipeline, () => ctx.write(message, promise));
    } finally {
      this.#isForwarding = outer;
    }
  }

  /** A later task goes on with the close, so that the handler can first finish with what it took out. */
  queueEmptied(): void {
    if (this.#waiting.length > 0) this.#core.execute(() => this.#release());
  }

  failAll(error: Error | undefined): void {
    for (const [, queue] of this.#queues) {
      if (!queue.isEmpty) queue.removeAndFailAll(error ?? this.#core.closedError("write to"));
    }
    this.queueEmptied();
  }

  /** Writes on what a handler has left in its queues. */
  handlerRemoved(ctx: Context): void {
    const left = this.#queuesAt(ctx);
    this.#queues = this.#queues.filter(([owner]) => owner !== ctx);
    for (const queue of left) queue.removeAndWriteAll();
    if (left.length > 0) ctx.flush();
  }

  /** Must be called as a context becomes removed, before any handler runs. */
  handlerLeaving(ctx: Context): void {
    if (this.#asyncWrites.has(ctx)) this.#removedWriters++;
  }

  #queuesAt(ctx: Context): HandlerQueue[] {
    return this.#queues.filter(([owner, queue]) => owner === ctx && !queue.isEmpty).map(([, queue]) => queue);
  }

  // The end of output

  holdsAt(ctx: Context): boolean {
    return this.#asyncWrites.has(ctx);
  }

  /**
   * Whether a close on its way from one context to another must wait, for writes that have yet to pass the latter. It
   * does not wait for async writes of the handler that made it, which may be awaiting it. It flushes the queues.
   */
  delays(from: Context, target: Context): boolean {
    const isOwnRemoved = from.isRemoved && this.#asyncWrites.has(from);
    let mustWait = this.#removedWriters > (isOwnRemoved ? 1 : 0);
    for (let ctx = target; ctx !== undefined; ctx = ctx.next) {
      if (ctx !== from && !ctx.isRemoved && this.#asyncWrites.has(ctx)) mustWait = true;
      if (ctx === target || this.#queuesAt(ctx).length === 0) continue;
      if (ctx.takes(FLUSH)) ctx.callFlush();
      if (this.#queuesAt(ctx).length > 0) mustWait = true;
    }
    return mustWait;
  }

  /** Calls back once some of the writes have gone on, or the channel has closed. */
  whenFewer(callback: () => void): void {
    this.#waiting.push(callback);
  }

  #release(): void {
    const waiting = this.#waiting;
    if (waiting.length === 0) return;
    this.#waiting = [];
    this.#core.runInScope(() => waiting.forEach((callback) => callback()));
  }
}
