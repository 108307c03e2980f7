import { CloseTimeoutError, isCloseOf } from "../errors.ts";
import type { Context } from "./_context.ts";
import { MESSAGE } from "./_events.ts";
import type { Pipeline } from "./_pipeline.ts";
import type { Flow } from "./flow/_flow.ts";
import type { Inbox } from "./flow/_inbox.ts";
import type { ChannelInitializer } from "./initializer.ts";

/** One run of an initializer. */
interface Run {
  isHolding: boolean;
  /** Set if the hold has outlasted the call, and so keeps the socket from being read. */
  flow: Flow | undefined;
  next: Run | undefined;
}

/** The initializers that are running on one pipeline. It exists only while there are any. */
export class SetUp {
  readonly #pipeline: Pipeline;
  /** The newest of a linked list. Nearly every connection has one run, for which arrays would cost more than the rest. */
  #first: Run | undefined;
  #onReleased: (() => void)[] | undefined;
  /** An unseen last context, where messages wait for the handlers that an initializer has yet to add. */
  #parking: Inbox | undefined;

  constructor(pipeline: Pipeline) {
    this.#pipeline = pipeline;
  }

  /** Runs an initializer and removes it. */
  run(ctx: Context, initializer: ChannelInitializer): void {
    const run: Run = { isHolding: true, flow: undefined, next: this.#first };
    let result: unknown;
    this.#first = run;
    this.#pipeline.head.openInbox().hold();
    try {
      result = initializer.initChannel(ctx.channel);
    } catch (error) {
      this.#failed(error);
    }
    ctx.retire();
    if (result instanceof Promise) this.#follow(run, result);
    else this.#settled(run, true);
  }

  #follow(run: Run, result: Promise<unknown>): void {
    const flow = this.#pipeline.controlFlow();
    flow.initializerBegan();
    if (run.isHolding) this.#stopReading(run, flow);
    result.catch((error) => this.#failed(error)).then(() => {
      this.#settled(run, false);
      this.#pipeline.core.execute(() => flow.initializerSettled());
    });
  }

  #stopReading(run: Run, flow: Flow): void {
    run.flow = flow;
    flow.addBacklog(1);
  }

  get #isHolding(): boolean {
    for (let run = this.#first; run; run = run.next) if (run.isHolding) return true;
    return false;
  }

  /** Calls back once no initializer holds the events. */
  whenReleased(callback: () => void): void {
    if (this.#isHolding) this.#onReleased = [...this.#onReleased ?? [], callback];
    else callback();
  }

  /** Someone waits for input, which could never come while the events are held. */
  inputAwaited(): void {
    for (let run = this.#first; run; run = run.next) this.#release(run, false);
  }

  park(message: unknown): void {
    if (!this.#parking) {
      const ctx = this.#pipeline.link(this.#pipeline.tail.prev, "", {});
      this.#parking = ctx.openInbox();
      this.#parking.hold();
      ctx.retire();
    }
    this.#parking.offer(MESSAGE, message);
  }

  unpark(): void {
    const parking = this.#parking;
    this.#parking = undefined;
    if (parking) this.#pipeline.core.execute(parking.unhold.bind(parking));
  }

  #settled(run: Run, isSynchronous: boolean): void {
    this.#release(run, isSynchronous);
    this.unpark();
    if (this.#first === run) this.#first = run.next;
    for (let other = this.#first; other; other = other.next) if (other.next === run) other.next = run.next;
    if (this.#first === undefined) this.#pipeline.setUp = undefined;
  }

  #release(run: Run, isSynchronous: boolean): void {
    if (!run.isHolding) return;
    run.isHolding = false;
    if (isSynchronous) this.#unhold(run);
    else this.#pipeline.core.execute(this.#unhold.bind(this, run));
  }

  #unhold(run: Run): void {
    if (this.#onReleased && !this.#isHolding) {
      for (const callback of this.#onReleased.splice(0)) callback();
    }
    this.#pipeline.head.inbox!.unhold();
    run.flow?.addBacklog(-1);
  }

  #failed(error: unknown): void {
    const pipeline = this.#pipeline;
    const { core } = pipeline;
    // A conversation that is held in an initializer ends this way whenever the peer leaves first.
    const isOwnClose = isCloseOf(core.channel, error) && core.outputState !== "open";
    // The future of the connect or the bind has that one.
    const isOpenFailure = error === core.cause && !core.isOpen && !core.wasActive;
    if (core.isOpen && !isOwnClose) core.blame(error);
    // The input ends first, so that the initializer's own reader passes the error on instead of keeping it.
    pipeline.dropInput();
    const news = isOwnClose && core.cause instanceof CloseTimeoutError ? core.cause : error;
    const isQuiet = isOwnClose ? news !== core.cause || pipeline.errors.hasFired(news) : isOpenFailure;
    if (!isQuiet && !pipeline.errors.wasHandled(news)) pipeline.head.fireExceptionCaught(news);
    core.channel.close();
  }
}
