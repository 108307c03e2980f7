import type { SocketAddress } from "../address/address.ts";
import type { Channel } from "../channel.ts";
import type { ChannelPromise } from "../loop/future.ts";
import type { ChannelHandlerContext } from "./pipeline.ts";

/**
 * A stage of a pipeline, which reads messages of type `I` and takes writes of type `O`. Every method is optional: an
 * event skips handlers that lack its method. Any method may be `async`, and what it throws or rejects with goes to
 * `exceptionCaught`, or fails the promise of an outbound operation.
 *
 * @example
 * ```ts
 * import { type ChannelHandler, EmbeddedChannel } from "@sluice/net";
 *
 * const shout: ChannelHandler<string> = {
 *   channelRead: (ctx, line) => ctx.writeAndFlush(line.toUpperCase()),
 * };
 * const channel = new EmbeddedChannel(shout);
 * channel.writeInbound("hi");
 * console.log(channel.readOutbound()); // HI
 * ```
 */
export interface ChannelHandler<I = unknown, O = unknown> {
  /** Whether one instance may serve many channels. Object literals may unless this is false; instances only if true. */
  readonly sharable?: boolean;
  /** The handler is in the pipeline of a registered channel. */
  handlerAdded?(ctx: ChannelHandlerContext): unknown;
  /** The handler was removed, or its channel has closed. */
  handlerRemoved?(ctx: ChannelHandlerContext): unknown;
  /** The channel has an event loop. */
  channelRegistered?(ctx: ChannelHandlerContext): unknown;
  /** The channel has left its event loop. */
  channelUnregistered?(ctx: ChannelHandlerContext): unknown;
  /** The channel is connected or bound. */
  channelActive?(ctx: ChannelHandlerContext): unknown;
  /** An active channel has closed. */
  channelInactive?(ctx: ChannelHandlerContext): unknown;
  /** A message, which the handler now owns. While a returned `Promise` is pending, later inbound events wait. */
  channelRead?(ctx: ChannelHandlerContext, message: I): unknown;
  /** A batch of messages has ended: the time to flush. */
  channelReadComplete?(ctx: ChannelHandlerContext): unknown;
  /** `channel.isWritable` has changed. */
  channelWritabilityChanged?(ctx: ChannelHandlerContext): unknown;
  /** An event such as idleness, the end of input or a finished handshake. */
  userEventTriggered?(ctx: ChannelHandlerContext, event: unknown): unknown;
  /** Something failed in the socket, in an earlier handler or in this one. */
  exceptionCaught?(ctx: ChannelHandlerContext, error: unknown): unknown;
  /** Intercepts a bind. */
  bind?(ctx: ChannelHandlerContext, localAddress: SocketAddress, promise: ChannelPromise): unknown;
  /** Intercepts a connect. */
  connect?(
    ctx: ChannelHandlerContext,
    remoteAddress: SocketAddress,
    localAddress: SocketAddress | undefined,
    promise: ChannelPromise,
  ): unknown;
  /** Intercepts a disconnect. */
  disconnect?(ctx: ChannelHandlerContext, promise: ChannelPromise): unknown;
  /** Intercepts a close. */
  close?(ctx: ChannelHandlerContext, promise: ChannelPromise): unknown;
  /** Intercepts the end of output. */
  shutdownOutput?(ctx: ChannelHandlerContext, promise: ChannelPromise): unknown;
  /** Intercepts a deregistration. */
  deregister?(ctx: ChannelHandlerContext, promise: ChannelPromise): unknown;
  /** Intercepts a request to read. */
  read?(ctx: ChannelHandlerContext): unknown;
  /** Intercepts a write. The handler owns the message, and must pass the promise on or complete it. */
  write?(ctx: ChannelHandlerContext, message: O, promise: ChannelPromise): unknown;
  /** Intercepts a flush. */
  flush?(ctx: ChannelHandlerContext): unknown;
}

/**
 * Sets up a channel's pipeline. An async one holds the channel's events until it settles or starts to wait for input.
 * If it fails, the channel closes.
 */
export type ChannelInitializerFunction = (channel: Channel) => unknown;

/** What a pipeline or a bootstrap takes as a handler. */
export type HandlerOrInitializer = ChannelHandler | ChannelInitializerFunction;

/** The user event for the peer's end of input, fired once where `ALLOW_HALF_CLOSURE` is on. */
export class ChannelInputShutdownEvent {
  /** The event; `instanceof` works too. */
  static readonly INSTANCE: ChannelInputShutdownEvent = new ChannelInputShutdownEvent();
  /** Tells this event from other objects in type guards. */
  readonly type = "inputShutdown";

  private constructor() {}
}
