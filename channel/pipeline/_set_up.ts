import { ClosedChannelError } from "../errors.ts";
import type { Context } from "./_context.ts";
import { MESSAGE } from "./_events.ts";
import type { Pipeline } from "./_pipeline.ts";

/** The initializers that are running on one pipeline. It exists only while there are any. */
export class SetUp {
  readonly #pipeline: Pipeline;
  #running = 0;
  /** Ends the hold of each initializer that still keeps the events at the head. */
  readonly #releases: (() => void)[] = [];
  #onReleased: (() => void) | undefined;
  /** An unseen last context, where messages wait for the handlers that an initializer has yet to add. */
  #parking: Context | undefined;

  constructor(pipeline: Pipeline) {
    this.#pipeline = pipeline;
  }

  /** Runs an initializer and removes it. */
  run(ctx: Context, initialize: () => unknown): void {
    const pipeline = this.#pipeline;
    const { core } = pipeline;
    let isSynchronous = false;
    let result: unknown;
    const release = (): void => {
      if (!this.#releases.includes(release)) return;
      this.#releases.splice(this.#releases.indexOf(release), 1);
      if (isSynchronous) this.#unhold();
      else core.loop.enqueue(() => this.#unhold());
    };
    const settled = (): void => {
      release();
      this.unpark();
      if (--this.#running === 0) pipeline.setUp = undefined;
    };
    this.#running++;
    this.#releases.push(release);
    pipeline.head.hold();
    pipeline.addBacklog(1);
    try {
      result = initialize();
    } catch (error) {
      this.#failed(error, true);
    }
    ctx.retire();
    isSynchronous = !(result instanceof Promise);
    if (!(result instanceof Promise)) return settled();
    pipeline.running++;
    result.catch((error) => this.#failed(error, this.#releases.includes(release))).then(() => {
      settled();
      core.loop.enqueue(() => pipeline.handlerSettled());
    });
  }

  /** Calls back once no initializer holds the events. */
  whenReleased(callback: () => void): void {
    if (this.#releases.length > 0) this.#onReleased = callback;
    else callback();
  }

  /** Someone waits for input, which could never come while the events are held. */
  inputAwaited(): void {
    for (const release of this.#releases.slice()) release();
  }

  park(message: unknown): void {
    if (!this.#parking) {
      this.#parking = this.#pipeline.link(this.#pipeline.tail.prev, "", {});
      this.#parking.hold();
      this.#parking.retire();
    }
    this.#parking.deliver(MESSAGE, message);
  }

  unpark(): void {
    const parking = this.#parking;
    this.#parking = undefined;
    if (parking) this.#pipeline.core.loop.enqueue(() => parking.unhold());
  }

  #unhold(): void {
    const onReleased = this.#releases.length === 0 ? this.#onReleased : undefined;
    if (onReleased) this.#onReleased = undefined;
    onReleased?.();
    this.#pipeline.head.unhold();
    this.#pipeline.addBacklog(-1);
  }

  #failed(error: unknown, isHolding: boolean): void {
    const { core, head, channel } = this.#pipeline;
    // A conversation held in an initializer ends this way whenever the peer leaves first.
    if (!(error instanceof ClosedChannelError) && error !== core.closeCause) head.fireExceptionCaught(error);
    if (isHolding) core.closeCause ??= error;
    channel.close();
  }
}
