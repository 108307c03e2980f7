import { checkMillis } from "../internal/checks.ts";
import { Queue } from "../internal/queue.ts";
import type { ScheduledTask } from "../channel/loop/event_loop.ts";
import type { ChannelPromise } from "../channel/loop/future.ts";
import { coreOf } from "../channel/pipeline/_ends.ts";
import type { ChannelHandler } from "../channel/pipeline/handler.ts";
import type { ChannelHandlerContext } from "../channel/pipeline/pipeline.ts";
import { IdleStateHandler } from "./idle_state_handler.ts";

/** Nothing was read for the time that a {@linkcode ReadTimeoutHandler} allows. */
export class ReadTimeoutError extends Error {
  /** The class name. */
  override name = "ReadTimeoutError";
}

/** A write did not finish in the time that a {@linkcode WriteTimeoutHandler} allows. */
export class WriteTimeoutError extends Error {
  /** The class name. */
  override name = "WriteTimeoutError";
}

/**
 * Fires a {@linkcode ReadTimeoutError} and closes the channel when no message arrives for a time.
 *
 * @example
 * ```ts
 * import { EmbeddedChannel, ReadTimeoutHandler } from "@sluice/net";
 *
 * const channel = new EmbeddedChannel(new ReadTimeoutHandler(30_000), { exceptionCaught() {} });
 * channel.advanceTimeBy(30_000);
 * console.log(channel.isOpen); // false
 * ```
 */
export class ReadTimeoutHandler extends IdleStateHandler {
  readonly #timeout: number;

  /** Makes a handler for one channel. 0 is off. */
  constructor(timeoutMillis: number) {
    super({ readerIdleMillis: checkMillis("a read timeout", timeoutMillis) });
    this.#timeout = timeoutMillis;
  }

  /** Reports and closes. */
  protected override channelIdle(ctx: ChannelHandlerContext): void {
    const peer = ctx.channel.remoteAddress ?? ctx.channel;
    ctx.fireExceptionCaught(new ReadTimeoutError(`Cannot read from ${peer}: nothing came for ${this.#timeout} ms`));
    ctx.channel.close();
  }
}

/** Fires a {@linkcode WriteTimeoutError} and aborts the channel when a write is not done a time after it was made. */
export class WriteTimeoutHandler implements ChannelHandler {
  readonly #timeout: number;
  readonly #writes = new Queue<{ promise: ChannelPromise; deadline: number }>();
  #timer: ScheduledTask | undefined;

  /** Makes a handler for one channel. 0 is off. */
  constructor(timeoutMillis: number) {
    this.#timeout = checkMillis("a write timeout", timeoutMillis);
  }

  /** Notes the write's deadline. One timer serves all writes. */
  write(ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    if (this.#timeout > 0 && ctx.channel.isOpen) {
      this.#forgetFinished();
      this.#writes.push({ promise, deadline: ctx.eventLoop.now() + this.#timeout });
      this.#timer ??= ctx.eventLoop.schedule(() => this.#check(ctx), this.#timeout);
    }
    ctx.write(message, promise);
  }

  /** Stops watching. */
  handlerRemoved(_ctx: ChannelHandlerContext): void {
    this.#timer?.cancel();
    this.#writes.takeAll();
  }

  #forgetFinished(): void {
    while (this.#writes.peek()?.promise.isDone) this.#writes.shift();
  }

  #check(ctx: ChannelHandlerContext): void {
    this.#timer = undefined;
    this.#forgetFinished();
    const oldest = this.#writes.peek();
    if (!oldest) return;
    const left = oldest.deadline - ctx.eventLoop.now();
    const peer = ctx.channel.remoteAddress ?? ctx.channel;
    if (left > 0) return void (this.#timer = ctx.eventLoop.schedule(() => this.#check(ctx), left));
    const error = new WriteTimeoutError(`Cannot write to ${peer}: a write was not done after ${this.#timeout} ms`);
    ctx.fireExceptionCaught(error);
    coreOf(ctx).closeForcibly(error);
  }
}
