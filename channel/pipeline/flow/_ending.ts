import { cascade, type ChannelPromise, futures } from "../../loop/future.ts";
import type { Context } from "../_context.ts";
import { CLOSE, FLUSH, SHUTDOWN_OUTPUT } from "../_events.ts";
import type { Pipeline } from "../_pipeline.ts";
import { Errand } from "./_errand.ts";

/** A close or a shutdown of the output that waits for writes. Later ones from the same place join it. */
interface Request {
  readonly from: Context;
  readonly event: number;
  readonly promise: ChannelPromise;
}

export function requestEnding(from: Context, event: number, promise: ChannelPromise): void {
  const { pipeline } = from;
  const { closer } = pipeline.core;
  const isPassedOn = pipeline.ending?.release(from, event) ?? false;
  if (event === CLOSE && !isPassedOn && !closer.takeOwnCall()) closer.closeCalled();
  const isDirect = from.previous(event) === pipeline.head && !pipeline.heldWrites && !pipeline.ending;
  if (isDirect) pipeline.head.invoke(event, promise);
  else pipeline.beginEnding().request({ from, event, promise });
}

/**
 * The way of `close()` and `shutdownOutput()` through the handlers. It exists once a handler may hold one up.
 *
 * A request takes effect at the call, so new writes are refused from then on. But it waits for the writes that handlers
 * still hold, and a handler that it has not yet left may send a trailer.
 */
export class Ending {
  readonly #pipeline: Pipeline;
  /** The requests that each handler was given and has not passed on. */
  readonly #held = new Map<Context, number>();
  /** The contexts that a request has left, and that can start no more writes. */
  readonly #behind = new WeakSet<Context>();
  #waiting: Request[] = [];
  #isRetryQueued = false;
  /** Whether a write that was let through is under way, so that what it turns into is let through too. */
  #isPassingWrite = false;

  constructor(pipeline: Pipeline) {
    this.#pipeline = pipeline;
  }

  /** Whether a handler has a request in hand. */
  get isHeld(): boolean {
    return this.#held.size > 0;
  }

  /** Whether the running code belongs to a handler that is finishing, and so still sees a channel that takes writes. */
  get isFinishingCode(): boolean {
    const ctx = Errand.current?.ctx;
    if (ctx?.pipeline !== this.#pipeline) return false;
    return this.#hasAsyncWrites(ctx) || (this.#held.has(ctx) && !this.#behind.has(ctx));
  }

  request(request: Request): void {
    const { event, promise } = request;
    const { core } = this.#pipeline;
    const shutsDown = event === SHUTDOWN_OUTPUT && core.transport.kind === "stream" && core.enterOutput("ending");
    if (shutsDown) core.output.wakeWaiters();
    // The library's own close may have passed some handlers while the channel was still open.
    for (const ctx of this.#held.keys()) {
      if (core.outputState === "ending" && this.#holds(ctx, CLOSE)) this.#leave(ctx, true);
    }
    const errand = Errand.current;
    if (errand?.ctx?.pipeline === this.#pipeline) {
      core.loop.enqueueAfterMicrotasks(() => {
        if (futures.isObserved(promise)) this.#pipeline.heldWrites?.stopWaitingFor(errand);
      });
    }
    this.#proceed(request);
    if (shutsDown && core.outputState === "ending") this.#superviseShutdown(promise);
    if (event !== CLOSE || !(core.isOpen || core.phase === "closing")) return;
    core.closer.watch();
    cascade(core.closeFuture, promise);
  }

  /** Returns whether a handler was holding a request, which it now no longer is. */
  release(ctx: Context, event: number): boolean {
    const held = this.#held.get(ctx) ?? 0;
    if ((held & event) === 0) return false;
    if (held === event) this.#held.delete(ctx);
    else this.#held.set(ctx, held & ~event);
    this.retry();
    return true;
  }

  /** A handler has failed the close. The channel cannot open again, so the close goes on without that handler. */
  closePast(ctx: Context): void {
    if (this.#holds(ctx, CLOSE) && this.#pipeline.core.phase !== "closed") ctx.close();
  }

  /** Something that a request may be waiting for has gone on. It is a later task, so the handler can finish first. */
  retry(): void {
    if (this.#waiting.length === 0 || this.#isRetryQueued) return;
    this.#isRetryQueued = true;
    this.#pipeline.core.execute(() => {
      this.#isRetryQueued = false;
      for (const request of this.#waiting.splice(0)) this.#proceed(request);
    });
  }

  /** Refuses a write, unless it finishes an earlier one or comes from a handler that the request has not yet left. */
  write(from: Context, message: unknown, promise: ChannelPromise, isNew: boolean): void {
    const { core, heldWrites } = this.#pipeline;
    const isFinishing = !isNew || this.#isPassingWrite || !this.#behind.has(from) || heldWrites?.isForwarding;
    if (!isFinishing && !this.#hasAsyncWrites(from) && !this.isFinishingCode) {
      return core.output.refuse(message, promise);
    }
    const outer = this.#isPassingWrite;
    this.#isPassingWrite = true;
    from.passWrite(message, promise);
    this.#isPassingWrite = outer;
    this.retry();
  }

  #proceed(request: Request): void {
    const { from, event, promise } = request;
    const { core, head, heldWrites } = this.#pipeline;
    const target = from.previous(event);
    const hasQueue = heldWrites?.hasQueueAt(target) ?? false;
    const mustWait = core.phase !== "closed" && this.#mustWait(event, target);
    // The library's own close leaves the channel open for a handler that delays it, but not for writes that it waits for.
    if (event === CLOSE && (mustWait || hasQueue)) core.closer.beginClosing();
    if (core.outputState === "ending") this.#leave(target, mustWait);
    if (mustWait) return this.#wait(request);
    if (target === head) return head.invoke(event, promise);
    this.#held.set(target, (this.#held.get(target) ?? 0) | event);
    const errand = new Errand(target);
    errand.run(() => target.invoke(event, promise));
    if (!this.#holds(target, event)) return errand.end();
    futures.whenDone(promise, () => {
      errand.end();
      if (event === SHUTDOWN_OUTPUT) this.release(target, event);
      else if (!promise.isSuccess) this.closePast(target);
    });
  }

  /** Whether anything has yet to pass the target: held writes, or the trailer of a shutdown. It flushes the queues. */
  #mustWait(event: number, target: Context): boolean {
    const { heldWrites } = this.#pipeline;
    let mustWait = heldWrites?.isRemovedHandlerBusy ?? false;
    for (let ctx = target; ctx !== undefined; ctx = ctx.next) {
      if (this.#hasAsyncWrites(ctx)) mustWait = true;
      if (ctx === target) continue;
      if (event === CLOSE && this.#holds(ctx, SHUTDOWN_OUTPUT)) mustWait = true;
      if (heldWrites?.isQueueingAt(ctx) && ctx.takes(FLUSH)) ctx.callFlush();
      if (heldWrites?.isQueueingAt(ctx)) mustWait = true;
    }
    return mustWait;
  }

  /** Marks the contexts after the target. While the request waits, it has not left those that have a queue. */
  #leave(target: Context, isWaiting: boolean): void {
    const { heldWrites } = this.#pipeline;
    for (let ctx = target.next; ctx !== undefined; ctx = ctx.next) {
      const isFinishing = heldWrites?.hasQueueAt(ctx) || this.#held.has(ctx);
      if (!isWaiting || !isFinishing) this.#behind.add(ctx);
    }
  }

  #wait(request: Request): void {
    const twin = this.#waiting.find(({ from, event }) => from === request.from && event === request.event);
    if (twin) cascade(twin.promise, request.promise);
    else this.#waiting.push(request);
  }

  #holds(ctx: Context, event: number): boolean {
    return ((this.#held.get(ctx) ?? 0) & event) !== 0;
  }

  #hasAsyncWrites(ctx: Context): boolean {
    return (this.#pipeline.heldWrites?.asyncWritesAt(ctx) ?? 0) > 0;
  }

  /** A shutdown of the output is held up. A handler may still refuse it, or the channel may close first. */
  #superviseShutdown(promise: ChannelPromise): void {
    const { core, head } = this.#pipeline;
    futures.whenDone(core.closeFuture, () => promise.isDone || promise.tryFailure(core.closedError("shut down")));
    futures.whenDone(promise, () => {
      if (promise.isSuccess || !core.enterOutput("open")) return;
      for (let ctx = head; ctx !== undefined; ctx = ctx.next) this.#behind.delete(ctx);
    });
  }
}
