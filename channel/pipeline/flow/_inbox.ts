import { type AsyncScope, currentScope } from "../../../internal/async_scope.ts";
import { discard } from "../../../internal/counted.ts";
import type { Context } from "../_context.ts";
import { EXCEPTION, MESSAGE, READ_COMPLETE, USER_EVENT, WRITABILITY } from "../_events.ts";

/** How many errors and user events may wait before they stop the reading. The busy handler may need more input. */
const FEW_NOTICES = 16;
/** How many may wait at all. Only a source that ignores backpressure gets there. */
const MOST_NOTICES = 65536;

interface Held {
  readonly event: number;
  readonly argument: unknown;
  readonly scope: AsyncScope;
  next: Held | undefined;
}

function isNotice(event: number): boolean {
  return event === EXCEPTION || event === USER_EVENT;
}

/**
 * The inbound events that wait at one context. It exists only while there is a reason to wait, which is of two kinds.
 *
 * - A hold, such as a pending async `channelRead`, makes every event wait.
 * - A pause, or a stage that still has input, makes messages wait, and whatever comes behind them. Writability and the
 *   end of a batch overtake those, since a flush or a change of writability may be what ends the pause.
 */
export class Inbox {
  readonly #ctx: Context;
  #first: Held | undefined;
  #last: Held | undefined;
  #messages = 0;
  #notices = 0;
  /** Writability is a state, so one event stands for any number of changes. */
  #hasWritability = false;
  #isBackedUp = false;
  #holds = 0;
  #asyncReads = 0;
  #pauses = 0;
  #isReplaying = false;
  #upgrader: Context | undefined;
  /** Once the end of a batch has overtaken messages, each replay must end its own batch. */
  #batch: "theirs" | "ours" | "owed" = "theirs";

  constructor(ctx: Context) {
    this.#ctx = ctx;
  }

  get isEmpty(): boolean {
    return this.#first === undefined;
  }

  /** Whether enough waits here to stop the socket and the stages before. */
  get isBackedUp(): boolean {
    return this.#isBackedUp;
  }

  /** Whether the handler's async `channelRead` is pending. */
  get isAwaiting(): boolean {
    return this.#asyncReads > 0;
  }

  get #isHeld(): boolean {
    return this.#holds > 0 || (this.#ctx.stage?.holdsEvents ?? false);
  }

  /** A stage keeps input by itself, so a pause does not keep messages from it. No pause outlasts the channel. */
  get #keepsMessages(): boolean {
    const { stage, pipeline } = this.#ctx;
    return stage ? stage.keepsMessages : this.#pauses > 0 && pipeline.core.isOpen;
  }

  get #takesNothing(): boolean {
    return this.#isHeld || (!this.isEmpty && this.#keepsMessages);
  }

  /** The handler that has upgraded the channel since the pending `channelRead` began. It gets what that passes on. */
  get upgrader(): Context | undefined {
    return this.#upgrader;
  }

  divertPendingRead(upgrader: Context): void {
    if (this.isAwaiting) this.#upgrader = upgrader;
  }

  // Reasons to wait

  hold(): void {
    this.#holds++;
  }

  unhold(): void {
    this.#holds--;
    this.replay();
  }

  awaitRead(result: Promise<unknown>, message: unknown): void {
    const { pipeline } = this.#ctx;
    const flow = pipeline.controlFlow();
    const finish = (): void => {
      this.#asyncReads--;
      this.#upgrader = undefined;
      this.unhold();
      flow.asyncReadSettled();
    };
    const settled = (): void => pipeline.core.runInScope(finish);
    this.#asyncReads++;
    this.hold();
    flow.asyncReadBegan();
    result.then(settled, (error) => {
      pipeline.readFailed(message);
      pipeline.errors.handlerThrew(this.#ctx, error);
      settled();
    });
  }

  pause(): Disposable {
    const ctx = this.#ctx;
    const flow = ctx.pipeline.controlFlow();
    let isOver = false;
    this.#pauses++;
    flow.addPauses(1);
    return {
      [Symbol.dispose]: () => {
        if (isOver || ctx.isRemoved) return;
        isOver = true;
        this.#pauses--;
        flow.addPauses(-1);
        if (this.isEmpty) this.#closeIfUnused();
      },
    };
  }

  /** Ends the handler's pauses, and holds the events until what it leaves behind has been passed on. */
  handlerRemoved(): void {
    const pauses = this.#pauses;
    this.#pauses = 0;
    this.hold();
    if (pauses > 0) this.#ctx.pipeline.controlFlow().addPauses(-pauses);
  }

  // Events

  offer(event: number, argument: unknown): void {
    if (this.#mayPass(event)) {
      if (event === READ_COMPLETE && !this.isEmpty) this.#batch = "ours";
      return this.#ctx.dispatch(event, argument);
    }
    if (event === READ_COMPLETE && this.#last?.event === READ_COMPLETE) return;
    if (event === WRITABILITY && this.#hasWritability) return;
    if (isNotice(event) && this.#notices >= MOST_NOTICES) return this.#overflow(event, argument);
    this.#push({ event, argument, scope: currentScope(), next: undefined });
    this.#account();
  }

  #mayPass(event: number): boolean {
    if (this.#isReplaying || this.#isHeld) return false;
    if (this.isEmpty) return event !== MESSAGE || !this.#keepsMessages;
    return event === WRITABILITY || event === READ_COMPLETE;
  }

  #overflow(event: number, argument: unknown): void {
    const { pipeline, name, channel } = this.#ctx;
    if (event === EXCEPTION) pipeline.unhandled.error(argument, pipeline);
    else discard(argument);
    if (pipeline.core.phase === "closed") return;
    const error = new RangeError(`Cannot keep more than ${MOST_NOTICES} events for the busy ${name} on ${channel}`);
    pipeline.unhandled.error(error, pipeline);
    pipeline.core.closeForcibly(error);
  }

  /** Gives the handler what it may have now. */
  replay(): void {
    if (this.#isReplaying) return;
    const ctx = this.#ctx;
    this.#isReplaying = true;
    while (!this.#isHeld) {
      const first = this.#first;
      if (first === undefined || (first.event === MESSAGE && this.#keepsMessages)) {
        if (!this.#catchUp()) break;
      } else if (ctx.isRemoved && ctx.next.inbox !== undefined && ctx.next.inbox.#takesNothing) {
        this.#moveTo(ctx.next.inbox);
      } else this.#dispatch(this.#shift());
    }
    this.#isReplaying = false;
    this.#account();
    this.#closeIfUnused();
  }

  #dispatch({ event, argument, scope }: Held): void {
    if (event === MESSAGE && this.#batch === "ours") this.#batch = "owed";
    if (event === READ_COMPLETE && this.#batch === "owed") this.#batch = "ours";
    if (event === WRITABILITY && !this.#hasWritability) return;
    if (event === WRITABILITY) this.#hasWritability = false;
    this.#account();
    this.#ctx.pipeline.core.resumeInScope(scope, () => this.#ctx.dispatch(event, argument));
  }

  /** Fires an event that must not wait for the messages that are left, and returns whether there was one. */
  #catchUp(): boolean {
    const isBatchOpen = this.#batch === "owed" || (this.#batch === "theirs" && !this.isEmpty);
    if (!isBatchOpen && !this.#hasWritability) return false;
    if (isBatchOpen) this.#batch = "ours";
    else this.#hasWritability = false;
    this.#ctx.dispatch(isBatchOpen ? READ_COMPLETE : WRITABILITY, undefined);
    return true;
  }

  /** Hands everything to the next context at once, or a handler that is replaced for each message would cost n². */
  #moveTo(other: Inbox): void {
    if (this.#first!.event === READ_COMPLETE && other.#last?.event === READ_COMPLETE) {
      this.#shift();
      return;
    }
    if (other.#last) other.#last.next = this.#first;
    else other.#first = this.#first;
    other.#last = this.#last;
    other.#messages += this.#messages;
    other.#notices += this.#notices;
    other.#hasWritability ||= this.#hasWritability;
    if (other.#batch === "theirs") other.#batch = this.#batch;
    this.#batch = "theirs";
    this.#clear();
    other.#account();
    if (!other.#isHeld) other.replay();
  }

  /** Takes the messages out, and leaves the other events. */
  takeMessages(): unknown[] {
    const messages: unknown[] = [];
    if (this.#messages === 0) return messages;
    const hadWritability = this.#hasWritability;
    let held = this.#first;
    this.#clear();
    for (; held !== undefined; held = held.next) {
      if (held.event === MESSAGE) messages.push(held.argument);
      else this.#push({ ...held, next: undefined });
    }
    this.#hasWritability = hadWritability;
    this.#account();
    this.#ctx.pipeline.core.execute(() => this.replay());
    return messages;
  }

  #push(held: Held): void {
    if (this.#last) this.#last.next = held;
    else this.#first = held;
    this.#last = held;
    if (held.event === MESSAGE) this.#messages++;
    else if (held.event === WRITABILITY) this.#hasWritability = true;
    else if (isNotice(held.event)) this.#notices++;
  }

  #shift(): Held {
    const held = this.#first!;
    this.#first = held.next;
    if (held.next === undefined) this.#last = undefined;
    if (held.event === MESSAGE) this.#messages--;
    else if (isNotice(held.event)) this.#notices--;
    return held;
  }

  #clear(): void {
    this.#first = undefined;
    this.#last = undefined;
    this.#messages = 0;
    this.#notices = 0;
    this.#hasWritability = false;
  }

  #account(): void {
    const isBackedUp = this.#messages > 0 || this.#notices > FEW_NOTICES;
    if (isBackedUp === this.#isBackedUp) return;
    this.#isBackedUp = isBackedUp;
    this.#ctx.pipeline.controlFlow().addBacklog(isBackedUp ? 1 : -1);
  }

  #closeIfUnused(): void {
    const isUsed = !this.isEmpty || this.#holds > 0 || this.#pauses > 0 || this.#isReplaying;
    if (!isUsed && this.#ctx.inbox === this) this.#ctx.closeInbox();
  }
}
