import { checkMillis, checkOptions } from "../internal/checks.ts";
import type { ScheduledTask } from "../channel/loop/event_loop.ts";
import { coreOf } from "../channel/pipeline/_ends.ts";
import type { ChannelHandler } from "../channel/pipeline/handler.ts";
import type { ChannelHandlerContext } from "../channel/pipeline/pipeline.ts";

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
  /** Since a message reached this handler. */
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
  #timers: Map<IdleState, ScheduledTask> | undefined;
  #isReading = false;
  #readAt = -Infinity;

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
    // The clock is read once for each batch.
    if (!this.#isReading) this.#readAt = ctx.eventLoop.now();
    this.#isReading = true;
    ctx.fireChannelRead(message);
  }

  /** Ends a batch. */
  channelReadComplete(ctx: ChannelHandlerContext): void {
    this.#isReading = false;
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
    for (const timer of this.#timers?.values() ?? []) timer.cancel();
  }

  /** Called when the channel is idle. It fires the event. */
  protected channelIdle(ctx: ChannelHandlerContext, event: IdleStateEvent): void {
    ctx.fireUserEventTriggered(event);
  }

  #start(ctx: ChannelHandlerContext): void {
    if (this.#timers) return;
    this.#timers = new Map();
    for (const [state, period] of this.#periods) this.#watch(ctx, state, period);
  }

  #watch(ctx: ChannelHandlerContext, state: IdleState, period: number): void {
    const startedAt = ctx.eventLoop.now();
    let reportedFor: number | undefined;
    const check = (): void => {
      if (!ctx.channel.isOpen) return;
      const now = ctx.eventLoop.now();
      const readAt = state === "writerIdle" ? startedAt : this.#isReading ? now : this.#readAt;
      const activeAt = Math.max(startedAt, readAt, state === "readerIdle" ? 0 : coreOf(ctx).outbound.lastProgress());
      const left = activeAt + period - now;
      if (state !== "writerIdle" && this.#isReading) [this.#isReading, this.#readAt] = [false, now];
      this.#timers!.set(state, ctx.eventLoop.schedule(check, left > 0 ? left : period));
      if (left > 0) return;
      const isFirst = reportedFor !== activeAt;
      reportedFor = activeAt;
      try {
        this.channelIdle(ctx, new IdleStateEvent(state, isFirst));
      } catch (error) {
        ctx.fireExceptionCaught(error);
      }
    };
    check();
  }
}
