import type { Context } from "../_context.ts";
import { MESSAGE } from "../_events.ts";
import type { Pipeline } from "../_pipeline.ts";
import type { StageActivity } from "../stage.ts";

/** How many async calls that hold no events, such as of `exceptionCaught`, may be pending before they pause the input. */
const MOST_CALLS = 1024;

/** The reasons that a pipeline's handlers have for holding its input up. A plain, synchronous pipeline has no flow. */
export class Flow {
  readonly #pipeline: Pipeline;
  /** Inboxes that are backed up, stages that have input, and initializers that hold the events. */
  #backlog = 0;
  #pauses = 0;
  #asyncReads = 0;
  #asyncCalls = 0;
  #initializers = 0;
  /** Stages that were told of a failure or a shutdown, and whose `inputEnded` is pending. */
  #finishingStages = 0;
  readonly #stages: Record<StageActivity, number> = { idle: 0, waiting: 0, working: 0, handshaking: 0 };
  #isResumeQueued = false;

  constructor(pipeline: Pipeline) {
    this.#pipeline = pipeline;
  }

  /** Whether input waits somewhere, so that the socket must not be read. */
  get hasBacklog(): boolean {
    return this.#backlog > 0;
  }

  /** Whether a message waits somewhere, or is in an async `channelRead`. */
  get hasInputUnderWay(): boolean {
    return this.hasBacklog || this.#asyncReads > 0;
  }

  get isPaused(): boolean {
    return this.#pauses > 0;
  }

  /** Whether it is input that nobody has taken, and not a mere pause, that keeps the socket from being read. */
  get isStoppedByInput(): boolean {
    return this.hasBacklog || (this.isPaused && this.#stages.working > 0);
  }

  get isHandshaking(): boolean {
    return this.#stages.handshaking > 0;
  }

  get isFinishingInput(): boolean {
    return this.#finishingStages > 0;
  }

  /** Whether an async `channelRead`, an initializer or such a stage is pending. */
  get isRunning(): boolean {
    return this.#asyncReads > 0 || this.#initializers > 0 || this.isFinishingInput;
  }

  /** Whether one of them is known to be working on a message. A loop outside an initializer may be abandoned. */
  get isAnswering(): boolean {
    return this.#asyncReads > 0 || (this.#initializers > 0 && this.#stages.working > 0);
  }

  /** Whether what runs cannot go on without input. */
  get awaitsInput(): boolean {
    return this.#asyncReads === 0 && (this.#stages.waiting > 0 || (this.isHandshaking && !this.hasBacklog));
  }

  /** Whether the peer may well be waiting for this end. */
  get isOccupied(): boolean {
    return this.hasBacklog || this.isPaused || this.#asyncReads > 0 || this.#stages.working > 0;
  }

  addBacklog(change: 1 | -1): void {
    this.#backlog += change;
    this.#changed(change);
  }

  addPauses(change: number): void {
    this.#pauses += change;
    this.#changed(change);
  }

  changeActivity(from: StageActivity, to: StageActivity): void {
    this.#stages[from]--;
    this.#stages[to]++;
    this.#pipeline.core.input.update();
    if (from === "handshaking" || to === "handshaking") this.queueResume();
  }

  asyncReadBegan(): void {
    this.#asyncReads++;
    this.#pipeline.core.input.update();
  }

  asyncReadSettled(): void {
    this.#asyncReads--;
    this.#settled();
  }

  countCall(call: Promise<unknown>): void {
    if (++this.#asyncCalls === MOST_CALLS) this.addPauses(1);
    call.then(() => {
      if (this.#asyncCalls-- === MOST_CALLS) this.addPauses(-1);
    });
  }

  initializerBegan(): void {
    this.#initializers++;
  }

  initializerSettled(): void {
    this.#initializers--;
    this.#settled();
  }

  stageFinishing(): void {
    this.#finishingStages++;
  }

  stageFinished(): void {
    this.#finishingStages--;
    this.#settled();
  }

  #settled(): void {
    const { core } = this.#pipeline;
    this.#resume();
    core.input.update();
    core.handlerSettled();
  }

  #changed(change: number): void {
    this.#pipeline.core.input.update();
    if (change < 0) this.queueResume();
  }

  /** Whether a stage should stop between messages, because its next one could only wait. */
  isCongestedAfter(start: Context): boolean {
    const { dropsInput } = this.#pipeline.core;
    let isNearest = true;
    for (let ctx = start.next; ctx !== undefined; ctx = ctx.next) {
      const { inbox, stage } = ctx;
      if (dropsInput && !this.hasHandshakeAfter(ctx.prev)) return false;
      if (inbox !== undefined && (inbox.isBackedUp || (isNearest && inbox.isAwaiting))) return true;
      if (stage !== undefined && stage.isCongested) return true;
      // A busy handler further on may be waiting for a reply that a nearer one takes out of the stream.
      if (ctx.takes(MESSAGE)) isNearest = false;
    }
    return false;
  }

  hasHandshakeAfter(start: Context): boolean {
    if (!this.isHandshaking) return false;
    for (let ctx = start.next; ctx !== undefined; ctx = ctx.next) {
      if (ctx.stage?.activity === "handshaking") return true;
    }
    return false;
  }

  /** Lets waiting input go on in a later task, since no inbound event may fire inside an outbound call. */
  queueResume(): void {
    if (!this.hasBacklog || this.#isResumeQueued) return;
    this.#isResumeQueued = true;
    this.#pipeline.core.execute(() => {
      this.#isResumeQueued = false;
      this.#resume();
    });
  }

  /** Starts with the context nearest the tail, which has the oldest input. */
  #resume(): void {
    const pipeline = this.#pipeline;
    pipeline.core.madeProgress();
    for (let ctx = pipeline.tail; this.hasBacklog && ctx !== undefined; ctx = ctx.prev) {
      ctx.stage?.resume();
      ctx.inbox?.replay();
    }
  }
}
