import { discard } from "../../buffer/reference_counted.ts";
import type { Core } from "../core/_core.ts";
import type { Channel } from "../channel.ts";
import { fatalErrors } from "../errors.ts";
import type { Context } from "./_context.ts";
import { ALL_INBOUND, eventsOf } from "./_events.ts";
import type { ChannelHandler } from "./handler.ts";
import type { ChannelHandlerContext } from "./pipeline.ts";

export function coreOf(ctx: ChannelHandlerContext): Core {
  return (ctx as Context).pipeline.core;
}

/** Turns outbound operations into calls on the channel's `Unsafe`. */
export const HEAD: ChannelHandler = {
  bind: (ctx, address, promise) => coreOf(ctx).bind(address, promise),
  connect: (ctx, remote, local, promise) => coreOf(ctx).connect(remote, local, promise),
  disconnect: (ctx, promise) => coreOf(ctx).disconnect(promise),
  close: (ctx, promise) => coreOf(ctx).close(promise),
  shutdownOutput: (ctx, promise) => coreOf(ctx).shutdownOutput(promise),
  deregister: (ctx, promise) => coreOf(ctx).deregister(promise),
  read: (ctx) => coreOf(ctx).beginRead(),
  write: (ctx, message, promise) => coreOf(ctx).write(message, promise),
  flush: (ctx) => coreOf(ctx).flush(),
};

function ignore(): void {}

/** Ends every inbound event. */
export const TAIL: ChannelHandler = {
  channelRegistered: ignore,
  channelUnregistered: ignore,
  channelActive: ignore,
  channelInactive: ignore,
  channelReadComplete: ignore,
  channelWritabilityChanged: ignore,
  userEventTriggered: (_ctx, event) => discard(event),
  channelRead(ctx, message) {
    const { pipeline, transport } = coreOf(ctx);
    if (transport.kind === "listener") (message as Partial<Channel>)?.abort?.();
    else pipeline.unhandled.message(message, pipeline);
  },
  exceptionCaught(ctx, error) {
    const { pipeline } = coreOf(ctx);
    pipeline.unhandled.error(error, pipeline);
    if (fatalErrors.has(error as object)) ctx.close();
  },
};

export const HEAD_EVENTS: number = eventsOf(HEAD);
export const TAIL_EVENTS: number = ALL_INBOUND;
