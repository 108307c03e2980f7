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

  /** Fires the event again, from the first handler that has not had it. */
  repeat(): void {
    let first = this.#pipeline.head.next;
    while (first !== undefined && (this.#told.has(first) || !first.takes(USER_EVENT))) first = first.next;
    if (first === undefined) return;
    this.#markAfter(first.prev);
    first.deliver(USER_EVENT, ChannelInputShutdownEvent.INSTANCE);
  }

  #markAfter(start: Context): void {
    for (let ctx = start.next; ctx !== undefined; ctx = ctx.next) this.#told.add(ctx);
  }
}
