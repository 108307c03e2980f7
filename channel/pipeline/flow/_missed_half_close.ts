import type { Context } from "../_context.ts";
import { USER_EVENT } from "../_events.ts";
import type { Pipeline } from "../_pipeline.ts";
import { ChannelInputShutdownEvent } from "../handler.ts";

/** A half-close that no handler took while an initializer was still running. The handlers that it adds are told too. */
export class MissedHalfClose {
  readonly #pipeline: Pipeline;
  /** The contexts that have had the event. */
  readonly #told = new WeakSet<Context>();

  constructor(pipeline: Pipeline) {
    this.#pipeline = pipeline;
    this.#markAfter(pipeline.head);
  }

  /** Fires the event from the last handler that has had it, so that none has it twice. */
  repeat(): void {
    const { head, tail } = this.#pipeline;
    let from = tail.prev;
    while (from !== head && !(this.#told.has(from) && from.takes(USER_EVENT))) from = from.prev;
    this.#markAfter(from);
    from.fireUserEventTriggered(ChannelInputShutdownEvent.INSTANCE);
  }

  #markAfter(start: Context): void {
    for (let ctx = start.next; ctx !== undefined; ctx = ctx.next) this.#told.add(ctx);
  }
}
