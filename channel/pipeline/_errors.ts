import { ClosedChannelError } from "../errors.ts";
import { log } from "../logger.ts";
import { type ChannelFuture, type ChannelPromise, futures } from "../loop/future.ts";
import type { Context } from "./_context.ts";
import { BIND, CLOSE, EXCEPTION } from "./_events.ts";
import type { Pipeline } from "./_pipeline.ts";
import { closePast } from "./flow/_ending.ts";

/** Sees to it that every error of a channel reaches a handler or the logger, and only once. */
export class ErrorRouter {
  readonly #pipeline: Pipeline;
  #last: unknown;
  /** Whether the last error ended at a stage, such as a reader, which only keeps it for someone else. */
  #isLastKept = false;
  #inHand: unknown;
  #isReporting = false;

  constructor(pipeline: Pipeline) {
    this.#pipeline = pipeline;
  }

  /** The error that `exceptionCaught` is being called with. A close made meanwhile has it as its cause. */
  get inHand(): unknown {
    return this.#inHand;
  }

  hasFired(error: unknown): boolean {
    return error !== undefined && error === this.#last;
  }

  /** Whether an error has reached a handler that dealt with it, or is on its way to one. */
  wasHandled(error: unknown): boolean {
    return this.hasFired(error) && !this.#isLastKept;
  }

  noteFired(error: unknown): void {
    this.#last = error;
    this.#isLastKept = false;
  }

  /** Calls a handler's `exceptionCaught`. What fails there can only be logged. */
  handle(ctx: Context, error: unknown): void {
    const outer = this.#inHand;
    const failed = (failure: unknown): void =>
      log("warn", `exceptionCaught of ${ctx.name} on ${ctx.channel} failed`, failure, "while handling", error);
    this.#inHand = error;
    this.#last = error;
    this.#isLastKept = ctx.stage !== undefined;
    try {
      const result = ctx.handler.exceptionCaught!(ctx, error);
      if (result instanceof Promise) result.catch(failed);
    } catch (failure) {
      failed(failure);
    }
    this.#inHand = outer;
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
    result.catch((error) => {
      if (event >= BIND) {
        this.report(ctx, error);
        this.operationThrew(ctx, error, event, promise);
      } else if (this.#hasOutlastedPipeline(ctx)) this.handle(ctx, error);
      else ctx.deliver(EXCEPTION, error);
    });
  }

  operationThrew(ctx: Context, error: unknown, event: number, promise: ChannelPromise | undefined): void {
    if (!promise?.tryFailure(error)) this.report(ctx, error);
    if (event === CLOSE) closePast(ctx);
  }

  /** Reports an error from an outbound call, later, and once however many writes it failed. */
  report(ctx: Context, error: unknown): void {
    if (this.hasFired(error)) return;
    this.noteFired(error);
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
    const { cause } = future;
    if (cause instanceof ClosedChannelError) return;
    const isNested = this.#isReporting;
    const report = (): void => {
      if (futures.isObserved(future) || this.hasFired(cause)) return;
      this.noteFired(cause);
      if (isNested) pipeline.unhandled.error(cause, pipeline);
      else core.runInScope(() => this.#deliver(pipeline.head, cause));
    };
    // The error that ends a channel comes after the peer's last input, since its handler is likely to close.
    if (core.phase === "failing") core.closer.afterLastInput(() => core.loop.enqueueAfterMicrotasks(report));
    else core.loop.enqueueAfterMicrotasks(report);
  }
}
