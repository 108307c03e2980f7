import type { ChannelPromise } from "../channel/loop/future.ts";
import type { ChannelHandler } from "../channel/pipeline/handler.ts";
import type { ChannelHandlerContext } from "../channel/pipeline/pipeline.ts";
import { checkMillis } from "../internal/checks.ts";
import { Queue } from "../internal/queue.ts";
import { IdleStateHandler } from "./idle_state_handler.ts";

/** Nothing was read for the time that a {@linkcode ReadTimeoutHandler} allows. */
export class ReadTimeoutError extends Error {
  /** The class name. */
  override name = "ReadTimeoutError";
}

/** A write made no progress for the time that a {@linkcode WriteTimeoutHandler} allows. */
export class WriteTimeoutError extends Error {
  /** The class name. */
  override name = "WriteTimeoutError";
}

/**
 * Fires a {@linkcode ReadTimeoutError} and closes the channel when no message arrives for a time. Time in which this
 * end keeps the peer waiting, or in which the peer is taking a download, does not count.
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
    const error = new ReadTimeoutError(`Cannot read from ${peer}: nothing came for ${this.#timeout} ms`);
    ctx.fireExceptionCaught(error);
    ctx.channel.closeWithError(error);
  }
}

/** Fires a {@linkcode WriteTimeoutError} and aborts the channel when a write has waited for a time with no output moving. */
export class WriteTimeoutHandler implements ChannelHandler {
  readonly #timeout: number;
  readonly #writes = new Queue<{ promise: ChannelPromise; madeAt: number }>();
  #watching: Disposable | undefined;

  /** Makes a handler for one channel. 0 is off. */
  constructor(timeoutMillis: number) {
    this.#timeout = checkMillis("a write timeout", timeoutMillis);
  }

  /** Notes when the write was made. One timer serves all writes. */
  write(ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    if (this.#timeout > 0 && ctx.channel.isOpen) {
      this.#forgetFinished();
      this.#writes.push({ promise, madeAt: ctx.eventLoop.now() });
      this.#watching ??= this.#watch(ctx);
    }
    ctx.write(message, promise);
  }

  /** Stops watching. */
  handlerRemoved(_ctx: ChannelHandlerContext): void {
    this.#watching?.[Symbol.dispose]();
    this.#writes.takeAll();
  }

  #forgetFinished(): void {
    while (this.#writes.peek()?.promise.isDone) this.#writes.shift();
  }

  #watch(ctx: ChannelHandlerContext): Disposable {
    const { eventLoop, progress } = ctx;
    const elapsed = (): number => {
      this.#forgetFinished();
      const oldest = this.#writes.peek();
      if (oldest) return Math.min(eventLoop.now() - oldest.madeAt, progress.outputIdleMillis(this.#timeout));
      this.#watching![Symbol.dispose]();
      this.#watching = undefined;
      return 0;
    };
    return progress.watch(this.#timeout, elapsed, () => this.#expire(ctx));
  }

  #expire(ctx: ChannelHandlerContext): void {
    const peer = ctx.channel.remoteAddress ?? ctx.channel;
    const error = new WriteTimeoutError(`Cannot write to ${peer}: a write was not done after ${this.#timeout} ms`);
    ctx.fireExceptionCaught(error);
    ctx.channel.abort(error);
  }
}
