import type { Core } from "../core/_core.ts";
import type { Channel } from "../channel.ts";
import { runLogged } from "../logger.ts";
import { abortable, type AbortOptions } from "../../internal/abort.ts";

/** Called once, when a future is done. */
export type ChannelFutureListener<C extends Channel = Channel> = (future: ChannelFuture<C>) => unknown;

/** Listeners for common cases. */
export const ChannelFutureListener: {
  /** Closes the channel. */
  readonly CLOSE: ChannelFutureListener;
  /** Closes the channel if the operation failed. */
  readonly CLOSE_ON_FAILURE: ChannelFutureListener;
  /** Sends a failure to `exceptionCaught`. */
  readonly FIRE_EXCEPTION_ON_FAILURE: ChannelFutureListener;
} = {
  CLOSE: (future) => future.channel.close(),
  CLOSE_ON_FAILURE: (future) => future.isSuccess || future.channel.close(),
  FIRE_EXCEPTION_ON_FAILURE: ({ isSuccess, channel, cause }) =>
    isSuccess || channel.eventLoop.execute(() => channel.pipeline.fireExceptionCaught(cause)),
};

/** The place in a pipeline where a write began. */
export interface WriteOrigin {
  /** Someone waits for the write, so nothing that they would do next may be needed to finish it. */
  writeAwaited(isUnflushed: boolean): void;
  /** Resumes a waiter as a loop task, so that a loop of instant writes cannot starve I/O. */
  resumeWriter(resume: () => void): void;
  writeFailed(future: ChannelFuture): void;
}

/** The library's own access to a future's state. */
export interface FutureInternals {
  settle(future: ChannelFuture, isSuccess: boolean, cause: unknown): boolean;
  markWrite(future: ChannelFuture, origin: WriteOrigin): void;
  markFlushed(future: ChannelFuture): void;
  isObserved(future: ChannelFuture): boolean;
}

export const futures = {} as FutureInternals;

/** Listeners that each start an instant write would recurse without end, so past this depth they become loop tasks. */
const DEEPEST = 8;
let depth = 0;

function notify(listener: ChannelFutureListener, future: ChannelFuture): void {
  depth++;
  runLogged("A future's listener", listener, future);
  depth--;
}

const DONE = 1;
const SUCCESS = 2;
const OBSERVED = 4;
const UNFLUSHED = 8;

/**
 * The outcome of a channel operation. Await it for the channel, or read its state and add listeners, which costs no
 * native promise. A failure that nobody observes is never an unhandled rejection.
 *
 * @example
 * ```ts
 * import { ChannelFutureListener, EmbeddedChannel } from "@sluice/net";
 *
 * const channel = new EmbeddedChannel();
 * await channel.writeAndFlush("hello");
 * channel.writeAndFlush("goodbye").addListener(ChannelFutureListener.CLOSE);
 * ```
 */
export class ChannelFuture<C extends Channel = Channel> implements PromiseLike<C> {
  /** The channel that the operation is on. */
  readonly channel: C;
  #flags = 0;
  #cause: unknown;
  #listeners: ChannelFutureListener[] | undefined;
  #origin: WriteOrigin | undefined;

  /** Futures come from a channel. @internal */
  constructor(channel: C) {
    this.channel = channel;
  }

  static {
    futures.settle = (future, isSuccess, cause) => {
      if (future.#flags & DONE) return false;
      future.#flags |= isSuccess ? DONE | SUCCESS : DONE;
      future.#cause = cause;
      const listeners = future.#listeners;
      future.#listeners = undefined;
      if (listeners) { for (const listener of listeners) notify(listener, future); }
      else if (!isSuccess) future.#origin?.writeFailed(future);
      return true;
    };
    futures.markWrite = (future, origin) => {
      if (future.#origin !== undefined) return;
      future.#origin = origin;
      future.#flags |= UNFLUSHED;
    };
    futures.markFlushed = (future) => void (future.#flags &= ~UNFLUSHED);
    futures.isObserved = (future) => (future.#flags & OBSERVED) !== 0;
  }

  /** Whether the operation has succeeded or failed. */
  get isDone(): boolean {
    return (this.#flags & DONE) !== 0;
  }

  /** Whether the operation has succeeded. */
  get isSuccess(): boolean {
    return (this.#flags & SUCCESS) !== 0;
  }

  /** Why the operation failed, if it has. */
  get cause(): unknown {
    return this.#cause;
  }

  /** Calls a listener when the future is done: at once if it already is, unless deep inside other listeners. A listener that throws is logged. */
  addListener(listener: ChannelFutureListener<C>): this {
    if (typeof listener !== "function") throw new TypeError("Cannot add a listener that is not a function");
    this.#flags |= OBSERVED;
    if (this.isDone && depth >= DEEPEST) (this.channel.unsafe as Core).loop.enqueue(() => this.addListener(listener));
    else if (this.isDone) notify(listener as ChannelFutureListener, this);
    else if (this.#listeners) this.#listeners.push(listener as ChannelFutureListener);
    else this.#listeners = [listener as ChannelFutureListener]; // A push would reserve room for 17.
    return this;
  }

  /** Removes a listener that has not been called. */
  removeListener(listener: ChannelFutureListener<C>): this {
    const index = this.#listeners?.indexOf(listener as ChannelFutureListener) ?? -1;
    if (index >= 0) this.#listeners!.splice(index, 1);
    return this;
  }

  /** A native promise for the channel. It flushes a write that nobody flushed. A signal ends only the wait. */
  sync({ signal }: AbortOptions = {}): Promise<C> {
    const { promise, resolve, reject } = Promise.withResolvers<C>();
    const origin = this.#origin;
    const settle = (): void => this.isSuccess ? resolve(this.channel) : reject(this.#cause);
    const listener = origin ? () => origin.resumeWriter(settle) : settle;
    this.addListener(listener);
    origin?.writeAwaited((this.#flags & (DONE | UNFLUSHED)) === UNFLUSHED);
    return abortable(promise, signal, () => this.removeListener(listener));
  }

  /** As on a native promise. */
  then<A = C, B = never>(
    onSuccess?: ((channel: C) => A | PromiseLike<A>) | null,
    onFailure?: ((cause: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    return this.sync().then(onSuccess, onFailure);
  }

  /** As on a native promise. */
  catch<B = never>(onFailure?: ((cause: unknown) => B | PromiseLike<B>) | null): Promise<C | B> {
    return this.sync().catch(onFailure);
  }

  /** As on a native promise. */
  finally(onDone?: (() => void) | null): Promise<C> {
    return this.sync().finally(onDone);
  }
}

/** A future that its holder completes. Outbound handlers receive one, and `channel.newPromise()` makes one. */
export class ChannelPromise<C extends Channel = Channel> extends ChannelFuture<C> {
  /** Succeeds, and returns true, unless the future is already done. */
  trySuccess(): boolean {
    return futures.settle(this, true, undefined);
  }

  /** Fails, and returns true, unless the future is already done. */
  tryFailure(cause: unknown): boolean {
    return futures.settle(this, false, cause);
  }

  /** Succeeds. Throws if the future is already done. */
  setSuccess(): this {
    if (!this.trySuccess()) throw new Error("Cannot complete a future twice");
    return this;
  }

  /** Fails. Throws if the future is already done. */
  setFailure(cause: unknown): this {
    if (!this.tryFailure(cause)) throw new Error("Cannot complete a future twice", { cause });
    return this;
  }
}

/** Gives `promise` the outcome of `future`. */
export function cascade(future: ChannelFuture, promise: ChannelPromise): void {
  future.addListener(() => futures.settle(promise, future.isSuccess, future.cause));
}
