import { release } from "../../buffer/reference_counted.ts";
import { checkOptions } from "../../internal/checks.ts";
import type { SocketAddress } from "../address/address.ts";
import type { ChannelPromise } from "../loop/future.ts";
import { forwarders } from "./_events.ts";
import type { ChannelHandler } from "./handler.ts";
import type { ChannelHandlerContext } from "./pipeline.ts";

/** A base class whose inbound methods pass their event on, for overrides that call `super`. */
export class ChannelInboundHandlerAdapter<I = unknown> implements ChannelHandler<I> {
  /** Passes the event on. */
  channelRegistered(ctx: ChannelHandlerContext): void | PromiseLike<unknown> {
    ctx.fireChannelRegistered();
  }

  /** Passes the event on. */
  channelUnregistered(ctx: ChannelHandlerContext): void | PromiseLike<unknown> {
    ctx.fireChannelUnregistered();
  }

  /** Passes the event on. */
  channelActive(ctx: ChannelHandlerContext): void | PromiseLike<unknown> {
    ctx.fireChannelActive();
  }

  /** Passes the event on. */
  channelInactive(ctx: ChannelHandlerContext): void | PromiseLike<unknown> {
    ctx.fireChannelInactive();
  }

  /** Passes the event on. */
  channelRead(ctx: ChannelHandlerContext, message: I): void | PromiseLike<unknown> {
    ctx.fireChannelRead(message);
  }

  /** Passes the event on. */
  channelReadComplete(ctx: ChannelHandlerContext): void | PromiseLike<unknown> {
    ctx.fireChannelReadComplete();
  }

  /** Passes the event on. */
  channelWritabilityChanged(ctx: ChannelHandlerContext): void | PromiseLike<unknown> {
    ctx.fireChannelWritabilityChanged();
  }

  /** Passes the event on. */
  userEventTriggered(ctx: ChannelHandlerContext, event: unknown): void | PromiseLike<unknown> {
    ctx.fireUserEventTriggered(event);
  }

  /** Passes the event on. */
  exceptionCaught(ctx: ChannelHandlerContext, error: unknown): void | PromiseLike<unknown> {
    ctx.fireExceptionCaught(error);
  }
}

/** A base class whose outbound methods pass their operation on, for overrides that call `super`. */
export class ChannelOutboundHandlerAdapter<O = unknown> implements ChannelHandler<unknown, O> {
  /** Passes the operation on. */
  bind(ctx: ChannelHandlerContext, localAddress: SocketAddress, promise: ChannelPromise): void | PromiseLike<unknown> {
    ctx.bind(localAddress, promise);
  }

  /** Passes the operation on. */
  connect(
    ctx: ChannelHandlerContext,
    remoteAddress: SocketAddress,
    localAddress: SocketAddress | undefined,
    promise: ChannelPromise,
  ): void | PromiseLike<unknown> {
    ctx.connect(remoteAddress, localAddress, promise);
  }

  /** Passes the operation on. */
  disconnect(ctx: ChannelHandlerContext, promise: ChannelPromise): void | PromiseLike<unknown> {
    ctx.disconnect(promise);
  }

  /** Passes the operation on. */
  close(ctx: ChannelHandlerContext, promise: ChannelPromise): void | PromiseLike<unknown> {
    ctx.close(promise);
  }

  /** Passes the operation on. */
  shutdownOutput(ctx: ChannelHandlerContext, promise: ChannelPromise): void | PromiseLike<unknown> {
    ctx.shutdownOutput(promise);
  }

  /** Passes the operation on. */
  deregister(ctx: ChannelHandlerContext, promise: ChannelPromise): void | PromiseLike<unknown> {
    ctx.deregister(promise);
  }

  /** Passes the operation on. */
  read(ctx: ChannelHandlerContext): void | PromiseLike<unknown> {
    ctx.read();
  }

  /** Passes the operation on. */
  write(ctx: ChannelHandlerContext, message: O, promise: ChannelPromise): void | PromiseLike<unknown> {
    ctx.write(message, promise);
  }

  /** Passes the operation on. */
  flush(ctx: ChannelHandlerContext): void | PromiseLike<unknown> {
    ctx.flush();
  }
}

for (const { prototype } of [ChannelInboundHandlerAdapter, ChannelOutboundHandlerAdapter]) {
  for (const { value } of Object.values(Object.getOwnPropertyDescriptors(prototype))) forwarders.add(value);
}

/**
 * Takes the messages that it accepts, releases each once `channelRead0` has finished, and passes the others on.
 *
 * @example
 * ```ts
 * import { type ByteBuf, type ChannelHandlerContext, SimpleChannelInboundHandler } from "@sluice/net";
 *
 * class Printer extends SimpleChannelInboundHandler<ByteBuf> {
 *   channelRead0(_ctx: ChannelHandlerContext, frame: ByteBuf): void {
 *     console.log(frame.toString());
 *   }
 * }
 * ```
 */
export abstract class SimpleChannelInboundHandler<I = unknown> extends ChannelInboundHandlerAdapter {
  readonly #autoRelease: boolean;

  /** With `autoRelease: false`, the subclass owns its messages. */
  constructor(options: { autoRelease?: boolean } = {}) {
    super();
    this.#autoRelease = checkOptions("a handler", options, "autoRelease").autoRelease ?? true;
  }

  /** Handles one message. Retain it to keep it or to write it. It may be `async`, like `channelRead`. */
  abstract channelRead0(ctx: ChannelHandlerContext, message: I): unknown;

  /** Whether a message is for this handler: by default, all are. */
  acceptInboundMessage(_message: unknown): boolean {
    return true;
  }

  /** Calls {@linkcode SimpleChannelInboundHandler.channelRead0}. */
  override channelRead(ctx: ChannelHandlerContext, message: unknown): void | Promise<unknown> {
    if (!this.acceptInboundMessage(message)) {
      ctx.fireChannelRead(message);
      return;
    }
    let result;
    try {
      result = this.channelRead0(ctx, message as I);
    } finally {
      if (this.#autoRelease && !(result instanceof Promise)) release(message);
    }
    if (result instanceof Promise) return this.#autoRelease ? result.finally(() => release(message)) : result;
  }
}
