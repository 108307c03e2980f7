import type { ChannelHandler } from "../channel/pipeline/handler.ts";
import type { ChannelHandlerContext } from "../channel/pipeline/pipeline.ts";
import type { ProgressMark } from "../channel/pipeline/stage.ts";
import { checkMillis, checkOptions } from "../internal/checks.ts";
import { attempt } from "../internal/errors.ts";

/** What has been idle: input, output, or both. */
export type IdleState = "readerIdle" | "writerIdle" | "allIdle";

/** The user event of an {@linkcode IdleStateHandler}. */
export class IdleStateEvent {
  /** What has been idle. */
  readonly state: IdleState;
  /** Whether this is the first such event since the last activity. */
  readonly isFirst: boolean;

  /** Makes an event. */
  constructor(state: IdleState, isFirst: boolean) {
    this.state = state;
    this.isFirst = isFirst;
  }
}

/** The idle times, in milliseconds. One that is missing or 0 is not watched. */
export interface IdleStateOptions {
  /** Since a message reached this handler, not counting time in which this end kept the peer waiting. */
  readerIdleMillis?: number;
  /** Since any output moved, even part of a write. */
  writerIdleMillis?: number;
  /** Since either. */
  allIdleMillis?: number;
}

/**
 * Fires an {@linkcode IdleStateEvent} when a channel has been idle, and again each period while it stays so. It keeps
 * one timer for each watched state, whatever the traffic.
 *
 * @example
 * ```ts
 * import { type Channel, IdleStateEvent, IdleStateHandler } from "@sluice/net";
 *
 * function keepAlive(channel: Channel): void {
 *   channel.pipeline.addLast(new IdleStateHandler({ readerIdleMillis: 60_000, writerIdleMillis: 20_000 }), {
 *     userEventTriggered(ctx, event) {
 *       if (!(event instanceof IdleStateEvent)) ctx.fireUserEventTriggered(event);
 *       else if (event.state === "writerIdle") ctx.writeAndFlush("PING\n");
 *       else ctx.close();
 *     },
 *   });
 * }
 * ```
 */
export class IdleStateHandler implements ChannelHandler {
  readonly #periods: [IdleState, number][];
  #watches: Map<IdleState, Disposable> | undefined;
  #isReading = false;
  #lastRead: ProgressMark | undefined;

  /** Makes a handler for one channel. */
  constructor(options: IdleStateOptions) {
    checkOptions(new.target.name, options, "readerIdleMillis", "writerIdleMillis", "allIdleMillis");
    this.#periods = (["readerIdle", "writerIdle", "allIdle"] as const)
      .map((state): [IdleState, number] => [state, checkMillis(`${state}Millis`, options[`${state}Millis`] ?? 0)])
      .filter(([, period]) => period > 0);
  }

  /** Starts watching, if the channel is already active. */
  handlerAdded(ctx: ChannelHandlerContext): void {
    if (ctx.channel.isActive) this.#start(ctx);
  }

  /** Starts watching. */
  channelActive(ctx: ChannelHandlerContext): void {
    this.#start(ctx);
    ctx.fireChannelActive();
  }

  /** Notes the activity. */
  channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    this.#isReading = true; // The clock is read at the end of the batch, and not for each message.
    ctx.fireChannelRead(message);
  }

  /** Ends a batch. */
  channelReadComplete(ctx: ChannelHandlerContext): void {
    this.#endBatch(ctx);
    ctx.fireChannelReadComplete();
  }

  /** Stops watching. */
  channelInactive(ctx: ChannelHandlerContext): void {
    this.#stop();
    ctx.fireChannelInactive();
  }

  /** Stops watching. */
  handlerRemoved(_ctx: ChannelHandlerContext): void {
    this.#stop();
  }

  #stop(): void {
    for (const watch of this.#watches?.values() ?? []) watch[Symbol.dispose]();
  }

  /** Called when the channel is idle. It fires the event. */
  protected channelIdle(ctx: ChannelHandlerContext, event: IdleStateEvent): void {
    ctx.fireUserEventTriggered(event);
  }

  #endBatch(ctx: ChannelHandlerContext): void {
    if (this.#isReading) this.#lastRead = ctx.progress.mark();
    this.#isReading = false;
  }

  #start(ctx: ChannelHandlerContext): void {
    if (!ctx.channel.isOpen || this.#watches) return;
    this.#watches = new Map();
    for (const [state, period] of this.#periods) this.#watch(ctx, state, period, false);
  }

  /** Watches one period. */
  #watch(ctx: ChannelHandlerContext, state: IdleState, period: number, followsEvent: boolean): void {
    const { progress, eventLoop, channel } = ctx;
    const start = progress.mark();
    const readBefore = this.#lastRead;
    const elapsed = (): number => {
      if (!channel.isOpen) return Infinity;
      this.#endBatch(ctx); // An earlier handler may keep `channelReadComplete` to itself.
      const lastRead = this.#lastRead === readBefore ? start : this.#lastRead!;
      const input = state === "writerIdle" ? Infinity : progress.silenceSince(lastRead, period);
      const output = state === "readerIdle" ? Infinity : progress.outputIdleMillis(period);
      return Math.min(input, output, eventLoop.now() - start.at);
    };
    const expire = (): void => {
      if (!channel.isOpen) return;
      const hasRead = state !== "writerIdle" && this.#lastRead !== readBefore;
      // Without a write since the last event, the output has been idle for a whole period longer than that.
      const hasWritten = state !== "readerIdle" &&
        progress.outputIdleMillis(0) < eventLoop.now() - start.at + period / 2;
      this.#watch(ctx, state, period, true);
      const event = new IdleStateEvent(state, !followsEvent || hasRead || hasWritten);
      attempt(() => this.channelIdle(ctx, event), (error) => ctx.fireExceptionCaught(error));
    };
    this.#watches!.set(state, progress.watch(period, elapsed, expire));
  }
}
