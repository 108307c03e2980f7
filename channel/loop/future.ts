import type { AbortOptions } from "../../internal/abort.ts";
import { type AsyncScope, currentScope, runInScope } from "../../internal/async_scope.ts";
import type { Channel } from "../channel.ts";
import type { Core } from "../core/_core.ts";
import { runLogged } from "../logger.ts";
import type { Context } from "../pipeline/_context.ts";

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
  CLOSE_ON_FAILURE({ isSuccess, channel, cause }) {
    // A channel that has closed by itself is left to deliver the peer's last input, which a close would drop.
    if (isSuccess || !channel.isOpen) return;
    (channel.unsafe as Core).blame(cause);
    channel.close();
  },
  FIRE_EXCEPTION_ON_FAILURE: ({ isSuccess, channel, cause }) =>
    isSuccess || (channel.unsafe as Core).execute(() => channel.pipeline.fireExceptionCaught(cause)),
};

/** The library's own access to a future's state. */
export interface FutureInternals {
  settle(future: ChannelFuture, isSuccess: boolean, cause: unknown): boolean;
  /** Like `addListener`, but the failure does not count as observed. */
  whenDone(future: ChannelFuture, listener: ChannelFutureListener): void;
  /** Notes the handler that made the promise. */
  markOrigin(future: ChannelFuture, origin: Context): void;
  /** Has a failure reported if nobody observes it. */
  markOperation(future: ChannelFuture): void;
  /** Likewise for a write that begins at a context. Returns false if it began earlier. */
  markWrite(future: ChannelFuture, origin: Context): boolean;
  markFlushed(future: ChannelFuture): void;
  isWrite(future: ChannelFuture): boolean;
  /** Whether it has, or had, a listener that gets its outcome. */
  isObserved(future: ChannelFuture): boolean;
}

export const futures = {} as FutureInternals;

interface Registration {
  listener: ChannelFutureListener;
  /** The stores of whoever added it. Whoever completes the future may be another connection. */
  readonly scope: AsyncScope;
  observes: boolean;
}

/** Stands for a waiter that gave up. Taking each out of a long list at once would cost n². */
const GONE: ChannelFutureListener = () => {};
const goneCounts = new WeakMap<Registration[], number>();

/** Listeners that each complete another future would recurse without end, so past this depth they become loop tasks. */
const DEEPEST = 8;
let depth = 0;

function notify({ listener, scope }: Registration, future: ChannelFuture): void {
  depth++;
  try {
    runInScope(scope, (done) => runLogged("A future's listener", listener, done), future);
  } finally {
    depth--;
  }
}

const DONE = 1;
const SUCCESS = 2;
const OBSERVED = 4;
const OPERATION = 8;
const WRITE = 16;
const UNFLUSHED = 32;

/**
 * The outcome of a channel operation. Await it for the channel, or read its state and add listeners, which costs no
 * native promise. A failure that nobody observes goes to `exceptionCaught`, and is never an unhandled rejection.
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
  #listeners: Registration[] | undefined;
  #origin: Context | undefined;

  /** Futures come from a channel. @internal */
  constructor(channel: C) {
    this.channel = channel;
  }

  static {
    futures.settle = (future, isSuccess, cause) => {
      if (future.#flags & DONE) return false;
      future.#flags |= isSuccess ? DONE | SUCCESS : DONE;
      future.#cause = cause;
      if (future.#listeners !== undefined) future.#notifyAll();
      else if (!isSuccess) future.#reportIfUnobserved();
      return true;
    };
    futures.whenDone = (future, listener) => future.#register(listener, false);
    futures.markOrigin = (future, origin) => {
      future.#origin = origin;
    };
    futures.markOperation = (future) => {
      future.#flags |= OPERATION;
    };
    futures.markWrite = (future, origin) => {
      if (future.#flags & WRITE) return false;
      future.#origin = origin;
      future.#flags |= OPERATION | WRITE | UNFLUSHED;
      return true;
    };
    futures.markFlushed = (future) => {
      future.#flags &= ~UNFLUSHED;
    };
    futures.isWrite = (future) => (future.#flags & WRITE) !== 0;
    futures.isObserved = (future) =>
      (future.#flags & OBSERVED) !== 0 || (future.#listeners?.some(({ observes }) => observes) ?? false);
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

  /**
   * Calls a listener when the future is done: at once if it already is, unless deep inside other listeners. A listener
   * that throws is logged.
   */
  addListener(listener: ChannelFutureListener<C>): this {
    if (typeof listener !== "function") throw new TypeError("Cannot add a listener that is not a function");
    this.#register(listener as ChannelFutureListener, true);
    return this;
  }

  /** Removes a listener that has not been called. */
  removeListener(listener: ChannelFutureListener<C>): this {
    const index = this.#listeners?.findIndex((registration) => registration.listener === listener) ?? -1;
    if (index >= 0) this.#listeners!.splice(index, 1);
    return this;
  }

  /** A native promise for the channel. It flushes a write that nobody flushed. A signal ends only the wait. */
  sync({ signal }: AbortOptions = {}): Promise<C> {
    const { promise, resolve, reject } = Promise.withResolvers<C>();
    const settle = (): void => this.isSuccess ? resolve(this.channel) : reject(this.#cause);
    const listener = (): void => {
      signal?.removeEventListener("abort", abort);
      // A writer resumes in a loop task, so that a loop of instant writes cannot starve I/O.
      if (this.#flags & WRITE) this.#core.loop.enqueue(settle);
      else settle();
    };
    const abort = (): void => {
      this.#withdraw(registration);
      reject(signal!.reason);
    };
    const registration = { listener, scope: currentScope(), observes: true };
    if (signal?.aborted) reject(signal.reason);
    else {
      signal?.addEventListener("abort", abort, { once: true });
      this.#add(registration);
    }
    // Nothing that the waiter would do next may be needed to finish the operation.
    if ((this.#flags & (DONE | UNFLUSHED)) === UNFLUSHED) this.#origin!.flush();
    this.#origin?.pipeline.outputAwaited();
    return promise;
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

  get #core(): Core {
    return this.channel.unsafe as Core;
  }

  #register(listener: ChannelFutureListener, observes: boolean): void {
    this.#add({ listener, scope: currentScope(), observes });
  }

  #add(registration: Registration): void {
    if (this.#listeners !== undefined) {
      this.#listeners.push(registration);
      return;
    }
    this.#listeners = [registration]; // A push would reserve room for 17.
    if (this.isDone) this.#notifyAll();
  }

  #withdraw(registration: Registration): void {
    const listeners = this.#listeners;
    if (listeners === undefined) return;
    registration.listener = GONE;
    registration.observes = false;
    const gone = (goneCounts.get(listeners) ?? 0) + 1;
    if (2 * gone < listeners.length) goneCounts.set(listeners, gone);
    else this.#listeners = listeners.filter(({ listener }) => listener !== GONE);
  }

  #notifyAll(): void {
    const listeners = this.#listeners!;
    if (depth >= DEEPEST) return this.#core.loop.enqueue(() => this.#notifyAll());
    this.#listeners = undefined;
    if (listeners.some(({ observes }) => observes)) this.#flags |= OBSERVED;
    if (!this.isSuccess) this.#reportIfUnobserved();
    for (const registration of listeners) notify(registration, this);
  }

  #reportIfUnobserved(): void {
    if ((this.#flags & (OPERATION | OBSERVED)) === OPERATION) this.#core.pipeline.errors.operationFailed(this);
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
  futures.whenDone(future, () => futures.settle(promise, future.isSuccess, future.cause));
}
