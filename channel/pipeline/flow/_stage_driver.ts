import { type AsyncScope, currentScope } from "../../../internal/async_scope.ts";
import { checkBoolean } from "../../../internal/checks.ts";
import { attempt, describeType } from "../../../internal/errors.ts";
import { Burst } from "../../core/_burst.ts";
import type { Context } from "../_context.ts";
import { CUT_OFF, endOf, INPUT_ENDED, MESSAGE } from "../_events.ts";
import type { ChannelStage, InputEnd, StageActivity, StageControl } from "../stage.ts";

const ACTIVITIES: readonly StageActivity[] = ["idle", "waiting", "working", "handshaking"];
const METHODS = ["passOn", "takeInput", "inputEnded", "closeBegan"] as const;

/**
 * Asks a stage for its messages whenever one is wanted, and passes the end of input on after them. Each run goes through
 * these steps as far as it may, and the next starts again from the top:
 *
 * 1. After a close, the stage's input is dropped.
 * 2. While it has input and a message is wanted, `passOn` is called.
 * 3. If it has none and an end of input waits, the stage is told, once. It may then have input again.
 * 4. Once it has been told and its promise has settled, the ends go on.
 *
 * A run that stops because nothing is wanted leaves the stage stalled, and the flow starts the next one.
 */
export class StageDriver implements StageControl {
  readonly #ctx: Context;
  readonly #stage: ChannelStage;
  #hasInput = false;
  /** The scope of the run that stalled, for the run that goes on. */
  #scope: AsyncScope;
  /** Whether it is counted as the pipeline's backlog. */
  #isStalled = false;
  #isRunning = false;
  /** Whether a message was asked for: by a `read()`, or by whoever caused input to arrive while `AUTO_READ` is off. */
  #isRequested = false;
  /** Whether it has passed messages on since the last `channelReadComplete`. */
  #isBatchOpen = false;
  #isFull = false;
  /** `Burst.growth` before its last message. After it has stepped aside for a burst, it is owed one message. */
  #burst: number | "yielding" | "owed" = "owed";
  /** What the stage knows of a close from this end, and whether that has cost it input. */
  #close: "unknown" | "told" | "dropped" = "unknown";
  #activity: StageActivity = "idle";
  /** The ends of input that wait here. There can be several, as when a reset follows a half-close. */
  #ends: InputEnd[] | undefined;
  /** The end that the stage made itself, until it has gone on. */
  #ownEnd: InputEnd | undefined;
  /** Whether `exceptionCaught` has had the failure of that end, if it has one. */
  #isReported = true;
  /** What the stage knows of the end: `delaying` lasts while the promise from its `inputEnded` is pending. */
  #told: "no" | "delaying" | "yes" = "no";

  constructor(ctx: Context, stage: ChannelStage) {
    if (typeof stage !== "object" || stage === null || METHODS.some((name) => !isOptionalMethod(stage[name]))) {
      throw new TypeError(
        `Cannot attach ${describeType(stage)}: expected an object with some of ${METHODS.join(", ")}`,
      );
    }
    this.#ctx = ctx;
    this.#stage = stage;
    const { core } = ctx.pipeline;
    if (ctx.isReading) this.messageArrived();
    if (core.inputState === "delivered") {
      core.execute(() => ctx.isRemoved || ctx.deliver(INPUT_ENDED, endOf(undefined)));
    }
  }

  // What the stage says

  get activity(): StageActivity {
    return this.#activity;
  }

  set activity(activity: StageActivity) {
    if (!ACTIVITIES.includes(activity)) {
      throw new RangeError(`Cannot set the activity to ${Deno.inspect(activity)}: expected ${ACTIVITIES.join(", ")}`);
    }
    const { pipeline, isRemoved } = this.#ctx;
    if (isRemoved || (activity === "handshaking" && !this.#mayShakeHands())) return;
    pipeline.core.madeProgress();
    this.#setActivity(activity);
    if (activity === "waiting") pipeline.setUp?.inputAwaited();
  }

  #mayShakeHands(): boolean {
    const { pipeline, name } = this.#ctx;
    if (this.#activity === "handshaking") return true;
    if (this.#close !== "dropped") return this.#told === "no";
    if (pipeline.core.phase !== "closing") return false;
    throw new Error(`Cannot begin a handshake in ${name}: the close has dropped input. Begin it in closeBegan`);
  }

  #setActivity(activity: StageActivity): void {
    const previous = this.#activity;
    this.#activity = activity;
    if (activity !== previous) this.#ctx.pipeline.controlFlow().changeActivity(previous, activity);
  }

  get isFull(): boolean {
    return this.#isFull;
  }

  set isFull(isFull: boolean) {
    if (isFull === this.#isFull) return;
    this.#isFull = checkBoolean("isFull", isFull);
    const flow = this.#ctx.pipeline.controlFlow();
    if (!isFull) flow.queueResume();
  }

  get isInputDropped(): boolean {
    return this.#ctx.pipeline.core.inputState === "dropping";
  }

  deliver(): void {
    const ctx = this.#ctx;
    if (this.#isReader) {
      throw new TypeError(`Cannot deliver for ${ctx.name}: its stage has no passOn`);
    }
    if (ctx.isRemoved) return;
    if (ctx.stage !== this) ctx.useStage(this);
    this.#hasInput = true;
    this.#runInScope();
  }

  endInput(failure?: unknown): void {
    const ctx = this.#ctx;
    const end = endOf(failure);
    if (this.#ownEnd && failure === undefined) return;
    this.#ownEnd = end;
    this.#isReported = failure === undefined || ctx.pipeline.errors.hasFired(failure);
    if (ctx.isRemoved) return this.#pass(end);
    this.#told = "yes";
    // A failure goes before the socket's own end, which would pass for a whole one.
    this.#ends = failure === undefined ? [...this.#ends ?? [], end] : [end, ...this.#ends ?? []];
    if (failure !== undefined) {
      const { core, errors } = ctx.pipeline;
      errors.noteFired(failure);
      core.closer.inputEnding(end);
      core.closer.inputEndDelayed(end);
    }
    this.#runInScope();
  }

  takeLaterInput(): unknown[] {
    const own = this.#ctx;
    const taken: unknown[][] = [];
    let isBeforeConsumer = false;
    if (own.isRemoved) return taken;
    for (let ctx = own.pipeline.tail; ctx !== own; ctx = ctx.prev) {
      const { stage, inbox } = ctx;
      if (stage) taken.push(stage.#take("upgrade"));
      if (inbox) taken.push(inbox.takeMessages());
      // The last busy handler has the message that asked for the upgrade. An async one before it may have the next.
      if (isBeforeConsumer) inbox?.divertPendingRead(own);
      isBeforeConsumer ||= ctx.isReading || Boolean(inbox?.isAwaiting) || (stage !== undefined && stage.#isReader);
    }
    return taken.flat();
  }

  // What the pipeline asks

  /** Whether it hands its input to a user's code, and not to the next handler. */
  get #isReader(): boolean {
    return this.#stage.passOn === undefined;
  }

  /** Whether a message for its handler must wait. */
  get keepsMessages(): boolean {
    return this.#hasInput || (this.#isFull && !this.#isReader && !this.#ctx.isRemoved);
  }

  get isRunning(): boolean {
    return this.#isRunning;
  }

  /** Whether the stages before this one should keep their next message. */
  get isCongested(): boolean {
    return this.#hasInput || (this.#isFull && !this.#ctx.isRemoved);
  }

  /** Events wait while it runs, so that it is never entered twice. The channel's last events wait for its last message. */
  get holdsEvents(): boolean {
    return this.#isRunning || (this.#ends !== undefined && this.#isCutOff);
  }

  get #isCutOff(): boolean {
    const ends = this.#ends;
    if (ends === undefined) return false;
    return ends.some((end) => end.failure !== undefined || (!end.isWhole && !this.#ctx.pipeline.core.isOpen));
  }

  delays(event: number): boolean {
    return this.holdsEvents || (event === MESSAGE && this.keepsMessages);
  }

  messageArrived(): void {
    const { pipeline } = this.#ctx;
    // A handshake gets its input unasked.
    if (this.#activity !== "handshaking") this.#isRequested = !pipeline.core.settings.autoRead;
    if (!this.#hasInput && this.#burst !== "yielding") this.#burst = Burst.growth;
    if (this.#isStalled && this.#isRequested) pipeline.flow!.queueResume();
  }

  messagePassed(): void {
    this.#isRequested = false;
    this.#isBatchOpen = true;
  }

  batchEnded(): void {
    this.#isBatchOpen = false;
    this.#readIfStarved();
  }

  /** Takes a `read()`, and returns whether the input at hand may be able to answer it. */
  answersRead(): boolean {
    const { pipeline, isRemoved } = this.#ctx;
    if (this.#isReader || isRemoved) return false;
    this.#isRequested = !pipeline.core.settings.autoRead;
    if (this.#isStalled) pipeline.flow!.queueResume();
    return this.#isStalled || this.#isRunning;
  }

  inputEnded(end: InputEnd): void {
    const ctx = this.#ctx;
    const { core, flow } = ctx.pipeline;
    const feedsHandshake = this.#activity === "handshaking" || flow?.hasHandshakeAfter(ctx);
    // A shutdown lets a handshake finish, so that the writes behind it can.
    if (end === CUT_OFF && core.isOpen && feedsHandshake) return ctx.fireInputEnded(end);
    this.#ends = [...this.#ends ?? [], end];
    this.#run();
  }

  closeBegan(): void {
    if (this.#close !== "unknown" || this.#told !== "no" || this.#ctx.isRemoved) return;
    this.#close = "told";
    attempt(() => this.#stage.closeBegan?.(), (error) => this.#ctx.pipeline.errors.report(this.#ctx, error));
  }

  /** Tells a stage that was added too late for the channel's own end of input. */
  endLate(): void {
    if (this.#told === "no") this.inputEnded({ isWhole: false, failure: this.#ctx.pipeline.core.cause });
  }

  resume(): void {
    if (this.#isStalled) this.#ctx.pipeline.core.resumeInScope(this.#scope, () => this.#run());
  }

  #take(reason: "removal" | "close" | "upgrade"): unknown[] {
    this.#hasInput = false;
    let taken: unknown[] = [];
    try {
      taken = this.#stage.takeInput?.(reason) ?? [];
    } catch (error) {
      this.#ctx.pipeline.errors.report(this.#ctx, error);
    }
    if (this.#isRunning) return taken;
    this.#ctx.pipeline.core.runInScope(() => this.#account());
    if (this.#ends || this.#ctx.inbox) this.#ctx.pipeline.core.execute(() => this.#run());
    return taken;
  }

  /** Drops its input, unless the stage is at work on it. Then it is dropped after that step. */
  dropInput(): void {
    if (this.#isRunning) return;
    this.#drop();
    if (this.#told === "delaying") this.#ctx.pipeline.core.execute(() => this.#run());
  }

  #drop(): void {
    if (this.#activity !== "handshaking") this.#close = "dropped";
    if (this.#isReader && !this.isInputDropped) return;
    for (const message of this.#take("close")) this.#ctx.pipeline.drop(message);
  }

  /** Passes on what the stage of a removed handler still had. */
  handOver(isAlone: boolean): void {
    const ctx = this.#ctx;
    const ends = this.#ends ?? [];
    this.#ends = undefined;
    this.#told = "yes";
    this.#setActivity("idle");
    this.#account();
    const isOver = ctx.pipeline.isTornDown;
    // A channel that has closed by itself leaves a reader its messages.
    const left = this.#isReader && !ctx.channel.isOpen ? [] : this.#take(isOver ? "close" : "removal");
    for (const message of left) {
      if (isOver) ctx.pipeline.drop(message);
      else ctx.fireChannelRead(message);
    }
    if (this.#isBatchOpen && (isAlone || ends.length > 0) && !isOver) ctx.fireChannelReadComplete();
    if (this.#isRequested) ctx.readFromPrevious();
    if (this.#isFull) ctx.pipeline.flow?.queueResume();
    for (const end of ends) this.#pass(end);
  }

  // Running

  #runInScope(): void {
    if (this.#ctx.isReading) this.#run();
    else if (!this.#isRunning) this.#ctx.pipeline.core.runInScope(() => this.#run());
  }

  #run(): void {
    const ctx = this.#ctx;
    if (this.#isRunning || ctx.isRemoved) return;
    const isAlone = !ctx.isReading;
    this.#isRunning = true;
    this.#pump();
    this.#account();
    if (!ctx.isRemoved && this.#isBatchOpen && (isAlone || this.#ends !== undefined)) {
      this.#isBatchOpen = false;
      ctx.fireChannelReadComplete();
    }
    if (this.#ends !== undefined && !ctx.isRemoved && !this.#isStalled) this.#passEnds(this.#ends);
    this.#isRunning = false;
    if (ctx.isRemoved) return ctx.leaveIfIdle(isAlone);
    if (this.#isWaiting !== this.#isStalled) return this.#run(); // The last events have given it input.
    if (isAlone) this.#readIfStarved();
    ctx.inbox?.replay();
  }

  #pump(): void {
    const ctx = this.#ctx;
    const { pipeline } = ctx;
    while (!ctx.isRemoved) {
      if (pipeline.core.dropsInput && pipeline.dropsInputAfter(ctx)) this.#drop();
      if (this.#hasInput) {
        if (!this.#mayPassOn || (this.#burst !== Burst.growth && this.#yieldsToBurst())) return;
        this.#passOn();
      } else if (this.#ends !== undefined && this.#told === "no") this.#tell(this.#ends[0]);
      else return;
    }
  }

  /** A channel that is closed or cut off has nothing to pace but its busy handlers: what it received must not be lost. */
  get #mayPassOn(): boolean {
    const ctx = this.#ctx;
    const { core, flow } = ctx.pipeline;
    if (flow?.isCongestedAfter(ctx)) return false;
    if ((core.settings.autoRead || this.#isRequested) && !core.output.pausesReads && !flow?.isPaused) return true;
    return !core.isOpen || this.#isCutOff || (flow?.hasHandshakeAfter(ctx) ?? false);
  }

  /** Lets the sockets send what its messages have made pile up. Input that is ending is not held up. */
  #yieldsToBurst(): boolean {
    const { pipeline } = this.#ctx;
    const mayYield = pipeline.core.inputState === "open";
    if (this.#burst === "yielding") return mayYield;
    if (this.#burst === "owed" || !mayYield || !Burst.isAnyUnderWay) {
      this.#burst = Burst.growth;
      return false;
    }
    this.#burst = "yielding";
    pipeline.core.loop.afterRound(() => {
      this.#burst = "owed";
      pipeline.flow?.queueResume();
    });
    return true;
  }

  #passOn(): void {
    this.#hasInput = false;
    try {
      if (this.#stage.passOn!() === true) this.#hasInput = true;
    } catch (error) {
      this.#ctx.pipeline.errors.handlerThrew(this.#ctx, error);
    }
  }

  #tell(end: InputEnd): void {
    const ctx = this.#ctx;
    this.#told = "yes";
    const { dropsInput, inputState } = ctx.pipeline.core;
    const isDropped = (dropsInput || inputState === "parting") && this.#activity !== "handshaking";
    const failed = (error: unknown): void => ctx.pipeline.errors.handlerThrew(ctx, error);
    let delay;
    try {
      delay = this.#stage.inputEnded?.(isDropped && end.isWhole ? CUT_OFF : end);
    } catch (error) {
      failed(error);
    }
    if (typeof delay?.then !== "function") return;
    const flow = end.isWhole ? undefined : ctx.pipeline.controlFlow();
    const settled = (): void => {
      this.#told = "yes";
      this.#runInScope();
      flow?.stageFinished();
    };
    flow?.stageFinishing();
    if (this.#ends?.[0] === end) this.#told = "delaying";
    Promise.resolve(delay).catch(failed).then(settled);
  }

  #passEnds(ends: InputEnd[]): void {
    const { core } = this.#ctx.pipeline;
    if (this.#hasInput || this.#told === "no") return;
    const isOutdated = core.dropsInput || (ends[0].isWhole && ends.length > 1 && !core.isOpen);
    if (this.#told === "delaying" && !isOutdated) return;
    this.#told = "yes";
    this.#ends = undefined;
    for (const end of ends) this.#pass(end);
  }

  #pass(end: InputEnd): void {
    const ctx = this.#ctx;
    if (end !== this.#ownEnd) return ctx.fireInputEnded(end);
    const { closer } = ctx.pipeline.core;
    closer.inputEnding(end);
    ctx.fireInputEnded(end);
    closer.inputEndDelayed(end);
    if (!this.#isReported) ctx.fireExceptionCaught(end.failure);
  }

  /** Whether it has input, or the peer's end of input, that is not wanted yet. A socket's own end would not be read. */
  get #isWaiting(): boolean {
    if (this.#hasInput) return true;
    const end = this.#ends?.[0];
    if (end === undefined || !end.isWhole || this.#isReader || this.#isCutOff) return false;
    const { core, flow } = this.#ctx.pipeline;
    const isAskedFor = !this.#ends!.some((it) => it === this.#ownEnd) || core.settings.autoRead || this.#isRequested;
    return core.isOpen && core.inputState !== "stopped" && (!isAskedFor || flow?.isPaused === true);
  }

  #readIfStarved(): void {
    if (this.#isRequested && !this.#hasInput && this.#stage.passOn && this.#told === "no") this.#ctx.readFromPrevious();
  }

  #account(): void {
    if (this.#isStalled === this.#isWaiting) return;
    this.#isStalled = !this.#isStalled;
    this.#scope = currentScope();
    this.#ctx.pipeline.controlFlow().addBacklog(this.#isStalled ? 1 : -1);
  }
}

function isOptionalMethod(method: unknown): boolean {
  return method === undefined || typeof method === "function";
}
