/** How the input ended. */
export interface InputEnd {
  /** Whether the peer ended it in good order, so that what came last is its last word. */
  readonly isWhole: boolean;
  /** The error that cut it off. Undefined if it is whole, or if this end closed or is shutting down. */
  readonly failure: unknown;
}

/**
 * What a handler that keeps input gives to `ctx.attach()`. The pipeline then paces its messages like those of a socket,
 * and keeps them in order with the end of input, a close, an upgrade and the handler's removal.
 *
 * @example
 * ```ts
 * import type { ChannelHandler, ChannelHandlerContext, StageControl } from "@sluice/net";
 *
 * // Passes on the elements of each array, one for each read() and none during a pause.
 * class Flatten implements ChannelHandler<unknown[]> {
 *   #control!: StageControl;
 *   #rest: unknown[] = [];
 *
 *   handlerAdded(ctx: ChannelHandlerContext): void {
 *     this.#control = ctx.attach({
 *       passOn: () => {
 *         ctx.fireChannelRead(this.#rest.pop());
 *         return this.#rest.length > 0;
 *       },
 *       takeInput: () => this.#rest.splice(0).reverse(),
 *     });
 *   }
 *
 *   channelRead(_ctx: ChannelHandlerContext, batch: unknown[]): void {
 *     this.#rest = batch.toReversed();
 *     if (batch.length > 0) this.#control.deliver();
 *   }
 * }
 * ```
 */
export interface ChannelStage {
  /**
   * Passes on at most one message, and returns whether there may be another. It is called after `deliver()`, whenever a
   * message is wanted. Until it has returned false, the socket is not read and the handler gets no `channelRead`. What
   * it throws goes to `exceptionCaught`, and counts as false.
   */
  passOn?(): boolean;
  /**
   * Gives up all the input that the handler keeps, oldest first. At its removal that goes to the next handler, at a
   * close it is released, and at an upgrade it goes to the handler that upgrades.
   */
  takeInput?(reason: "removal" | "close" | "upgrade"): unknown[];
  /**
   * No more input will come. It is called once, after `passOn` has returned false, and may `deliver()` last messages.
   * The end goes on to the later handlers after those, and after a returned promise has settled.
   */
  inputEnded?(end: InputEnd): void | PromiseLike<unknown>;
  /**
   * This end has begun to close, or its event loop to shut down. It is called once, before any input is dropped, and
   * not after `inputEnded`. A stage that needs input to finish sets its activity to `handshaking` here.
   */
  closeBegan?(): void;
}

/**
 * What a stage is doing.
 *
 * - `idle`: nothing that the pipeline needs to know.
 * - `waiting`: someone awaits its next message. An async initializer stops holding back the channel's events.
 * - `working`: it is dealing with input that it has taken, so the peer's silence does not count towards a timeout.
 * - `handshaking`: it needs input to open or to close, and gets it even during a pause or a close. For a close, set
 *   it no later than `closeBegan`.
 */
export type StageActivity = "idle" | "waiting" | "working" | "handshaking";

/** The pipeline, as a {@linkcode ChannelStage} sees it. */
export interface StageControl {
  /** What the stage is doing: `idle` at first. Setting it also counts as progress for `CLOSE_TIMEOUT_MILLIS`. */
  activity: StageActivity;
  /** While true, earlier stages keep their next message, and one for a stage with `passOn` waits and stops the socket. */
  isFull: boolean;
  /** Whether the channel was closed from this end, so that no more input may be handled. */
  readonly isInputDropped: boolean;
  /** Says that the stage has input. `passOn` is called now or later, as often as messages are wanted. */
  deliver(): void;
  /**
   * Ends the input after the messages at hand, as the peer's half-close does. A failure follows them to `exceptionCaught`,
   * unless it has been there, and closes the channel.
   */
  endInput(failure?: unknown): void;
  /** Takes the input that later handlers keep or that waits for them, oldest first, because it predates an upgrade. */
  takeLaterInput(): unknown[];
}

/** A moment, from {@linkcode ChannelProgress.mark}. */
export interface ProgressMark {
  /** The time on the event loop's clock. */
  readonly at: number;
}

/** What timeouts should be judged by, so that they blame only the peer. Times count from its first use. */
export interface ChannelProgress {
  /** The present moment, to measure a silence from. */
  mark(): ProgressMark;
  /**
   * The part of the time since a mark that is the peer's fault, for comparing with `timeout`. It leaves out the time in
   * which this end kept the peer waiting, or in which a download was moving.
   */
  silenceSince(mark: ProgressMark, timeout: number): number;
  /** How long the peer has taken no output, for comparing with `timeout`. */
  outputIdleMillis(timeout: number): number;
  /**
   * Calls `expire` once, when `elapsed()` has reached `timeout`. It looks only a few times in each period, and after a
   * stall of the thread it lets input be read first. Dispose of the result to stop it.
   */
  watch(timeout: number, elapsed: () => number, expire: () => void): Disposable;
}
