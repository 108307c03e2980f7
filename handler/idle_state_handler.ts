import type { ChannelHandler } from "../channel/pipeline/handler.ts";
import type { ChannelHandlerContext } from "../channel/pipeline/pipeline.ts";
import { checkMillis, checkOptions } from "../internal/checks.ts";
import { Deadline } from "../internal/deadline.ts";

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
  #deadlines: Deadline[] | undefined;
  #isReading = false;
  #lastRead: Mark | undefined;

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
    // The clock is read at the start and the end of a batch, and not for each message.
    if (!this.#isReading) this.#lastRead = markOf(ctx);
    this.#isReading = true;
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
    for (const deadline of this.#deadlines ?? []) deadline.cancel();
  }

  /** Called when the channel is idle. It fires the event. */
  protected channelIdle(ctx: ChannelHandlerContext, event: IdleStateEvent): void {
    ctx.fireUserEventTriggered(event);
  }

  #endBatch(ctx: ChannelHandlerContext): void {
    if (this.#isReading) this.#lastRead = markOf(ctx);
    this.#isReading = false;
  }

  #start(ctx: ChannelHandlerContext): void {
    if (!ctx.channel.isOpen) return;
    this.#deadlines ??= this.#periods.map(([state, period]) => this.#watch(ctx, state, period));
  }

  #watch(ctx: ChannelHandlerContext, state: IdleState, period: number): Deadline {
    let start = markOf(ctx);
    let readBefore = this.#lastRead;
    let hasFired = false;
    const elapsed = (): number => {
      this.#endBatch(ctx); // An earlier handler may keep `channelReadComplete` to itself.
      const lastRead = this.#lastRead === readBefore ? start : this.#lastRead!;
      const input = state === "writerIdle" ? Infinity : silenceSince(ctx, lastRead, period);
      const output = state === "readerIdle" ? Infinity : ctx.progress.outputIdleMillis(period);
      return Math.min(input, output, ctx.eventLoop.now() - start.at);
    };
    const expire = (): void => {
      if (!ctx.channel.isOpen) return;
      const hasRead = state !== "writerIdle" && this.#lastRead !== readBefore;
      const sinceLastEvent = ctx.eventLoop.now() - start.at;
      const hasWritten = state !== "readerIdle" && ctx.progress.outputIdleMillis(0) < sinceLastEvent + period / 2;
      const event = new IdleStateEvent(state, !hasFired || hasRead || hasWritten);
      start = markOf(ctx);
      readBefore = this.#lastRead;
      hasFired = true;
      deadline.start();
      try {
        this.channelIdle(ctx, event);
      } catch (error) {
        ctx.fireExceptionCaught(error);
      }
    };
    const deadline = new Deadline(ctx.eventLoop, period, elapsed, expire);
    return deadline.start();
  }
}

/** A moment, by the loop's clock and by the time that the channel has waited for its peer. */
interface Mark {
  readonly at: number;
  readonly waited: number;
}

function markOf(ctx: ChannelHandlerContext): Mark {
  return { at: ctx.eventLoop.now(), waited: ctx.progress.waitedMillis };
}

/** How long the peer has sent nothing although it could have. One whose download has stopped is silent too. */
function silenceSince(ctx: ChannelHandlerContext, mark: Mark, period: number): number {
  const { progress } = ctx;
  const waited = progress.waitedMillis - mark.waited;
  if (!progress.isOutputBlocked) return waited;
  return Math.max(waited, Math.min(ctx.eventLoop.now() - mark.at, progress.outputIdleMillis(period)));
}
