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
  takeInput?(): unknown[];
  /**
   * No more input will come. It is called once, after `passOn` has returned false, and may `deliver()` last messages.
   * The end goes on to the later handlers after those, and after a returned promise has settled.
   */
  inputEnded?(end: InputEnd): void | PromiseLike<unknown>;
}

/**
 * What a stage is doing.
 *
 * - `idle`: nothing that the pipeline needs to know.
 * - `waiting`: someone awaits its next message. An async initializer stops holding back the channel's events.
 * - `working`: it is dealing with input that it has taken, so the peer's silence does not count towards a timeout.
 * - `handshaking`: it needs input to finish writes, and gets it even while reading is paused or the channel is closing.
 */
export type StageActivity = "idle" | "waiting" | "working" | "handshaking";

/** The pipeline, as a {@linkcode ChannelStage} sees it. */
export interface StageControl {
  /** What the stage is doing: `idle` at first. Setting it also counts as progress for `CLOSE_TIMEOUT_MILLIS`. */
  activity: StageActivity;
  /** While true, earlier stages keep their next message, even after the channel has failed. */
  isFull: boolean;
  /** Whether the channel was closed from this end, so that no more input may be handled. */
  readonly isInputDropped: boolean;
  /** Says that the stage has input. `passOn` is called now or later, as often as messages are wanted. */
  deliver(): void;
  /**
   * Ends the input after the messages at hand, as the peer's half-close does. A failure follows them to `exceptionCaught`,
   * unless it has just been there, and closes the channel.
   */
  endInput(failure?: unknown): void;
  /** Takes the input that later handlers keep or that waits for them, oldest first, because it predates an upgrade. */
  takeLaterInput(): unknown[];
}

/** The times that timeouts should be judged by, so that they blame only the peer. They count from the first look. */
export interface ChannelProgress {
  /**
   * How long the channel has waited for the peer in all. It stands still while reading is paused, while an async
   * `channelRead` or the body of a `for await` loop is running, and while the output is blocked.
   */
  readonly waitedMillis: number;
  /** Whether flushed writes wait for the socket to take them. */
  readonly isOutputBlocked: boolean;
  /**
   * How long no output has moved, for comparing with `timeout`. The Deno transport sees a blocked write move only in
   * steps of up to 1.4 MiB, so there this leaves out up to three times `timeout`, and at most 22 s.
   */
  outputIdleMillis(timeout: number): number;
}
