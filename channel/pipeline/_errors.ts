import type { AsyncLocalStorage } from "node:async_hooks";
import { isAsyncFunction, newStore } from "../../internal/async_scope.ts";
import { codeOf } from "../../internal/errors.ts";
import { ClosedChannelError, CloseTimeoutError } from "../errors.ts";
import { log } from "../logger.ts";
import { type ChannelFuture, type ChannelPromise, futures } from "../loop/future.ts";
import type { Context } from "./_context.ts";
import { BIND, CLOSE, EXCEPTION } from "./_events.ts";
import type { Pipeline } from "./_pipeline.ts";

/** A call of an `async exceptionCaught`. It has its router until it settles. */
interface AsyncCall {
  router: ErrorRouter | undefined;
  error: unknown;
}

let asyncCalls: AsyncLocalStorage<AsyncCall> | undefined;

/** Sees to it that every error of a channel reaches a handler or the logger, and only once. */
export class ErrorRouter {
  readonly #pipeline: Pipeline;
  /** Every error that was fired, and whether it ended at a stage, such as a reader, which only keeps it for another. */
  readonly #fired = new WeakMap<WeakKey, "handled" | "kept">();
  /** What stands in that map for the last error that was no object. */
  #primitive: { value: unknown } | undefined;
  /** The errors that failed operations have reported in this turn. One error often fails many writes. */
  #recent: Set<unknown> | undefined;
  #inHand: unknown;
  #isReporting = false;
  #dueReports = 0;

  constructor(pipeline: Pipeline) {
    this.#pipeline = pipeline;
  }

  /** The error that the running `exceptionCaught` was called with. A close that it makes has that as its cause. */
  get inHand(): unknown {
    if (this.#inHand !== undefined) return this.#inHand;
    const call = asyncCalls?.getStore();
    return call?.router === this ? call.error : undefined;
  }

  /** Whether a failed operation is about to be reported, unless a listener comes first. */
  get isReportDue(): boolean {
    return this.#dueReports > 0;
  }

  hasFired(error: unknown): boolean {
    return this.#fired.has(this.#keyOf(error));
  }

  /** Whether an error has reached a handler that dealt with it, or is on its way to one. */
  wasHandled(error: unknown): boolean {
    return this.#fired.get(this.#keyOf(error)) === "handled";
  }

  noteFired(error: unknown): void {
    this.#fired.set(this.#keyOf(error), "handled");
  }

  #keyOf(error: unknown): WeakKey {
    if (Object(error) === error) return error as object;
    if (!this.#primitive || this.#primitive.value !== error) this.#primitive = { value: error };
    return this.#primitive;
  }

  /** Whether an outbound error needs reporting, which it then no longer does. */
  #isNews(error: unknown): boolean {
    const { core } = this.#pipeline;
    if (this.#recent?.has(error) || (error === core.cause && this.hasFired(error))) return false;
    if (!this.#recent) {
      this.#recent = new Set();
      core.loop.yieldThen(() => core.loop.enqueueAfterMicrotasks(() => this.#recent = undefined));
    }
    this.#recent.add(error);
    this.noteFired(error);
    return true;
  }

  /** Calls a handler's `exceptionCaught`. What fails there can only be logged. */
  handle(ctx: Context, error: unknown): void {
    const outer = this.#inHand;
    const failed = (failure: unknown): void =>
      log("warn", `exceptionCaught of ${ctx.name} on ${ctx.channel} failed`, failure, "while handling", error);
    this.#inHand = error;
    this.#fired.set(this.#keyOf(error), ctx.stage ? "kept" : "handled");
    try {
      const isAsync = isAsyncFunction(ctx.handler.exceptionCaught);
      const result = isAsync ? this.#follow(ctx, error) : ctx.handler.exceptionCaught!(ctx, error);
      if (result instanceof Promise) this.#pipeline.controlFlow().countCall(result.catch(failed));
    } catch (failure) {
      failed(failure);
    }
    this.#inHand = outer;
  }

  /** Keeps the error in hand through whatever the method awaits. */
  async #follow(ctx: Context, error: unknown): Promise<void> {
    const call: AsyncCall = { router: this, error };
    asyncCalls ??= newStore();
    try {
      await asyncCalls.run(call, () => ctx.handler.exceptionCaught!(ctx, error));
    } finally {
      // A timer that the method set keeps this record, but must not keep the channel.
      call.router = undefined;
      call.error = undefined;
    }
  }

  /** Gives a handler its own error, ahead of any events that wait for it. */
  handlerThrew(ctx: Context, error: unknown): void {
    if (this.#hasOutlastedPipeline(ctx)) this.handle(ctx, error);
    else ctx.dispatch(EXCEPTION, error);
  }

  /** A rejection can come after the handler's removal, as one from `channelInactive` always does. */
  #hasOutlastedPipeline(ctx: Context): boolean {
    return ctx.isRemoved && !ctx.channel.isOpen && ctx.handler.exceptionCaught !== undefined;
  }

  /** Catches the rejection of an async method other than `channelRead`. */
  watch(ctx: Context, result: Promise<unknown>, event: number, promise: ChannelPromise | undefined): void {
    const call = result.catch((error) => {
      if (event >= BIND) {
        this.report(ctx, error);
        this.operationThrew(ctx, error, event, promise);
      } else if (this.#pipeline.core.isOver) this.handlerThrew(ctx, error); // In its turn it would find no handler.
      else ctx.deliver(EXCEPTION, error);
    });
    if (event < BIND) this.#pipeline.controlFlow().countCall(call);
  }

  operationThrew(ctx: Context, error: unknown, event: number, promise: ChannelPromise | undefined): void {
    if (!promise?.tryFailure(error)) this.report(ctx, error);
    if (event === CLOSE) this.#pipeline.ending?.closePast(ctx);
  }

  /** Reports an error from an outbound call, later, and once however many writes it failed. */
  report(ctx: Context, error: unknown): void {
    if (!this.#isNews(error)) return;
    if (this.#isReporting) this.#pipeline.unhandled.error(error, this.#pipeline);
    else this.#pipeline.core.execute(() => this.#deliver(ctx, error));
  }

  /** An outbound failure that this report causes in turn is only logged, or the two would feed each other for ever. */
  #deliver(ctx: Context, error: unknown): void {
    this.#isReporting = true;
    ctx.deliver(EXCEPTION, error);
    this.#isReporting = false;
  }

  /** An operation has failed with no listener. It is reported unless one comes, as with an `await` straight after it. */
  operationFailed(future: ChannelFuture): void {
    const pipeline = this.#pipeline;
    const { core } = pipeline;
    const isClose = future.cause instanceof ClosedChannelError;
    if (isClose && !(core.cause instanceof CloseTimeoutError && futures.isWrite(future))) return;
    // A shutdown has found that the peer has reset. The reading reports that, after the peer's last input.
    if (core.isStarted && !futures.isWrite(future) && codeOf(future.cause) === "ENOTCONN") return;
    const cause = isClose ? core.cause : future.cause;
    const isNested = this.#isReporting;
    const report = (): void => {
      this.#dueReports--;
      if (futures.isObserved(future) || !this.#isNews(cause)) return;
      if (isNested) pipeline.unhandled.error(cause, pipeline);
      else core.runInScope(() => this.#deliver(pipeline.head, cause));
    };
    this.#dueReports++;
    // The error that ends a channel comes after the peer's last input, since its handler is likely to close.
    if (core.phase === "failing") core.closer.afterLastInput(() => core.loop.enqueueAfterMicrotasks(report));
    else core.loop.enqueueAfterMicrotasks(report);
  }
}
