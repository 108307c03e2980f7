import type { Channel } from "../channel.ts";
import type { Context } from "./_context.ts";
import { SetUp } from "./_set_up.ts";
import type { ChannelHandler, ChannelInitializerFunction } from "./handler.ts";
import type { ChannelHandlerContext } from "./pipeline.ts";

/**
 * The class form of an initializer function: it sets up a channel and removes itself.
 *
 * @example
 * ```ts
 * import { type Channel, ChannelInitializer, LineBasedFrameDecoder, StringDecoder } from "@sluice/net";
 *
 * class Lines extends ChannelInitializer {
 *   initChannel(channel: Channel): void {
 *     channel.pipeline.addLast(new LineBasedFrameDecoder(), new StringDecoder());
 *   }
 * }
 * ```
 */
export abstract class ChannelInitializer implements ChannelHandler {
  /** One initializer serves many channels. */
  readonly sharable: boolean = true;

  /** Sets up a channel. An async one holds the channel's events until it settles or starts to wait for input. */
  abstract initChannel(channel: Channel): unknown;

  /** Runs {@linkcode ChannelInitializer.initChannel}. */
  handlerAdded(ctx: ChannelHandlerContext): void {
    const context = ctx as Context;
    const { pipeline } = context;
    pipeline.setUp ??= new SetUp(pipeline);
    pipeline.setUp.run(context, this);
  }
}

export class FunctionInitializer extends ChannelInitializer {
  readonly initChannel: ChannelInitializerFunction;

  constructor(initialize: ChannelInitializerFunction) {
    super();
    this.initChannel = initialize;
  }
}
