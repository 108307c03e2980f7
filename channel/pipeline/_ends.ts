import { discard } from "../../internal/counted.ts";
import { isFatal, messageOf } from "../../internal/errors.ts";
import type { Channel } from "../channel.ts";
import type { Core } from "../core/_core.ts";
import { isResetOf, ShutdownTimeoutError } from "../errors.ts";
import { log } from "../logger.ts";
import type { Context } from "./_context.ts";
import { eventsOf } from "./_events.ts";
import type { Pipeline } from "./_pipeline.ts";
import { type ChannelHandler, ChannelInputShutdownEvent } from "./handler.ts";
import type { ChannelHandlerContext } from "./pipeline.ts";

function core(ctx: ChannelHandlerContext): Core {
  return (ctx as Context).pipeline.core;
}

/** Turns outbound operations into calls on the channel's `Unsafe`. */
export const HEAD: ChannelHandler = {
  bind: (ctx, address, promise) => core(ctx).bind(address, promise),
  connect: (ctx, remote, local, promise) => core(ctx).connect(remote, local, promise),
  disconnect: (ctx, promise) => core(ctx).disconnect(promise),
  close: (ctx, promise) => core(ctx).close(promise),
  shutdownOutput: (ctx, promise) => core(ctx).shutdownOutput(promise),
  deregister: (ctx, promise) => core(ctx).deregister(promise),
  read: (ctx) => core(ctx).beginRead(),
  write: (ctx, message, promise) => core(ctx).write(message, promise),
  flush: (ctx) => core(ctx).flush(),
};

export const HEAD_EVENTS: number = eventsOf(HEAD);

function ignore(): void {}

/** Ends every inbound event. */
export const TAIL: ChannelHandler = {
  channelReadComplete: ignore,
  channelWritabilityChanged: ignore,
  userEventTriggered(ctx, event) {
    if (event === ChannelInputShutdownEvent.INSTANCE) core(ctx).closer.halfCloseIgnored();
    else discard(event);
  },
  channelRead(ctx, message) {
    const { pipeline, transport } = core(ctx);
    if (transport.kind === "listener") pipeline.drop(message);
    else pipeline.unhandled.message(message, pipeline);
  },
  exceptionCaught(ctx, error) {
    const { pipeline } = core(ctx);
    pipeline.unhandled.error(error, pipeline);
    if (isFatal(error)) core(ctx).closer.closeGently(error);
  },
};

/** What becomes of messages and errors that reach the tail. */
export interface Unhandled {
  message(message: unknown, pipeline: Pipeline): void;
  error(error: unknown, pipeline: Pipeline): void;
}

/** One reset can fail a read, a write and a handshake. */
const knownAsReset = new WeakSet<Channel>();

export const DROP_AND_LOG: Unhandled = {
  message(message, pipeline) {
    if (pipeline.setUp && !pipeline.core.isOver) return pipeline.setUp.park(message);
    pipeline.hasDroppedMessages = true;
    discard(message);
  },
  error(error, { channel }) {
    if (error instanceof ShutdownTimeoutError) return;
    const line = `No handler took an error on ${channel}`;
    // Peers reset all day, as a load balancer's health checks do, and the stack would show nothing of use.
    if (!isResetOf(channel, error)) return log("warn", line, error);
    if (!knownAsReset.has(channel)) log("debug", `${line}: ${messageOf(error)}`);
    knownAsReset.add(channel);
  },
};
