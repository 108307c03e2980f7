import type { Context } from "./_context.ts";

/** Flow control for a handler that can make many messages from one read, so that each obeys `AUTO_READ` and pauses. */
export class Pacer {
  #isRequested = false;

  /** A message was asked for: by a `read()`, or by whoever caused input to arrive while `AUTO_READ` is off. */
  request(ctx: Context): void {
    this.#isRequested = !ctx.pipeline.core.settings.autoRead;
  }

  /** Takes a `read()`, and passes it on unless the handler may be able to answer it. */
  read(ctx: Context, isDelivering: boolean): void {
    this.request(ctx);
    if (ctx.isStalled) ctx.pipeline.queueResume();
    else if (!isDelivering) ctx.read();
  }

  /** A closed channel has nothing to pace, and what it received must not be lost. */
  mayDeliver(ctx: Context): boolean {
    const core = ctx.pipeline.core;
    return !core.isOpen || ((core.settings.autoRead || this.#isRequested) && !ctx.isCongested);
  }

  deliver(ctx: Context, message: unknown): void {
    this.#isRequested = false;
    ctx.fireChannelRead(message);
  }

  /** Asks for more input if a request is still unanswered. */
  readIfStarved(ctx: Context): void {
    if (this.#isRequested && !ctx.isStalled) ctx.read();
  }
}
