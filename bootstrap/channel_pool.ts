import type { Channel } from "../channel/channel.ts";
import { coreOf } from "../channel/core/_core.ts";
import { log } from "../channel/logger.ts";
import { LONGEST_TIMEOUT } from "../channel/loop/_loop.ts";
import { abortable, type AbortOptions } from "../internal/abort.ts";
import { type AsyncScope, currentScope, runInScope } from "../internal/async_scope.ts";
import { checkInteger, checkMillis, checkOptions } from "../internal/checks.ts";
import { type Clock, Deadline } from "../internal/deadline.ts";
import { LinkedList } from "../internal/linked_list.ts";
import type { Bootstrap } from "./bootstrap.ts";

/** A pool could not give a channel: the time ran out, too many callers wait, or it is closed. */
export class ChannelPoolError extends Error {
  /** The class name. */
  override name = "ChannelPoolError";
  /** Which of those it was. */
  readonly reason: "timeout" | "full" | "closed";

  /** Makes an error. */
  constructor(message: string, reason: "timeout" | "full" | "closed") {
    super(message);
    this.reason = reason;
  }
}

/** What a {@linkcode ChannelPool} takes. */
export interface ChannelPoolOptions {
  /** The most channels, leased or idle: 10. */
  maxConnections?: number;
  /** The most callers that may wait for one: 1,024. */
  maxPendingAcquires?: number;
  /** How long an acquire may take, with its health checks and its connect: 30,000. 0 is off. */
  acquireTimeoutMillis?: number;
  /** Decides whether an idle channel that is still active may be leased again. One that fails, or throws, is closed. */
  healthCheck?(channel: Channel): boolean | Promise<boolean>;
}

/** The sole use of a pooled channel. To keep the channel from being used again, close it before the release. */
export interface ChannelLease extends AsyncDisposable {
  /** The channel. */
  readonly channel: Channel;
  /** Gives the channel back. Only the first call counts. */
  release(): void;
}

const SYSTEM_CLOCK: Clock = {
  now: () => performance.now(),
  schedule(task, delay) {
    const timer = setTimeout(task, Math.min(Math.ceil(delay), LONGEST_TIMEOUT));
    return { cancel: () => clearTimeout(timer) };
  },
};

/** A channel with a backlog of unread messages has stopped reading, so it would not even notice a close. */
function isUsable(channel: Channel): boolean {
  const { input, inputState, pipeline: { flow } } = coreOf(channel);
  const isReading = inputState === "open" && !input.hasEnded && !flow?.isStoppedByInput;
  return channel.isActive && !channel.isOutputShutdown && isReading;
}

/**
 * A bounded pool of client channels to one address. Callers are served in order.
 *
 * @example
 * ```ts
 * import { type Bootstrap, ChannelPool } from "@sluice/net";
 *
 * async function ping(bootstrap: Bootstrap): Promise<void> {
 *   await using pool = new ChannelPool(bootstrap.remoteAddress("localhost", 6379), { maxConnections: 4 });
 *   await using lease = await pool.acquire();
 *   await lease.channel.writeAndFlush("PING\r\n");
 * }
 * ```
 */
export class ChannelPool implements AsyncDisposable {
  readonly #bootstrap: Bootstrap;
  readonly #options: Required<ChannelPoolOptions>;
  readonly #idle = new Set<Channel>();
  /** Each leased channel, and what ends its lease. */
  readonly #leased = new Map<Channel, () => void>();
  readonly #waiters = new LinkedList<() => void>();
  /** A channel outlives the caller that it was made for, and must not carry that caller's stores. */
  readonly #scope: AsyncScope = currentScope();
  readonly #acquires = new Map<AbortController, Promise<unknown>>();
  /** Leases, and acquires that are checking or connecting a channel. */
  #slotsTaken = 0;
  #isClosed = false;

  /** Makes a pool that connects with a copy of `bootstrap`, which must have its `remoteAddress`. */
  constructor(bootstrap: Bootstrap, options: ChannelPoolOptions = {}) {
    checkOptions("ChannelPool", options, "maxConnections", "maxPendingAcquires", "acquireTimeoutMillis", "healthCheck");
    this.#bootstrap = bootstrap.clone().validate();
    if (!bootstrap.config.remoteAddress) {
      throw new Error("Cannot make a pool: call remoteAddress() on the bootstrap first");
    }
    this.#options = {
      maxConnections: checkInteger("maxConnections", options.maxConnections ?? 10, 1),
      maxPendingAcquires: checkInteger("maxPendingAcquires", options.maxPendingAcquires ?? 1024, 0),
      acquireTimeoutMillis: checkMillis("acquireTimeoutMillis", options.acquireTimeoutMillis ?? 30_000),
      healthCheck: options.healthCheck ?? (() => true),
    };
  }

  /** The channels that are leased. */
  get leasedCount(): number {
    return this.#leased.size;
  }

  /** The channels that wait to be leased. */
  get idleCount(): number {
    return this.#idle.size;
  }

  /** The callers that wait for a free slot. */
  get pendingCount(): number {
    return this.#waiters.length;
  }

  /** Leases the idle channel that was used last, or connects a new one, or waits for a release. */
  async acquire({ signal }: AbortOptions = {}): Promise<ChannelLease> {
    signal?.throwIfAborted();
    if (this.#isClosed) throw this.#error("closed", "the pool is closed");
    const stop = new AbortController();
    const timeout = this.#options.acquireTimeoutMillis;
    const expire = (): void => stop.abort(this.#error("timeout", `none was ready within ${timeout} ms`));
    const deadline = timeout > 0 ? Deadline.after(SYSTEM_CLOCK, timeout, expire) : undefined;
    const abort = (): void => stop.abort(signal!.reason);
    signal?.addEventListener("abort", abort);
    const acquiring = this.#acquire(stop.signal);
    this.#acquires.set(stop, acquiring);
    try {
      return await acquiring;
    } finally {
      deadline?.cancel();
      signal?.removeEventListener("abort", abort);
      this.#acquires.delete(stop);
    }
  }

  /** Fails the waiting callers and closes the idle channels. A leased channel closes when it is released. */
  async close(): Promise<void> {
    this.#isClosed = true;
    for (const stop of this.#acquires.keys()) stop.abort(this.#error("closed", "the pool is closed"));
    await Promise.allSettled([...this.#acquires.values(), ...[...this.#idle].map((channel) => channel.close())]);
  }

  /** Closes the pool. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #acquire(signal: AbortSignal): Promise<ChannelLease> {
    await this.#takeSlot(signal);
    try {
      return this.#lease(await this.#reuse(signal) ?? await this.#connect(signal));
    } catch (error) {
      this.#freeSlot();
      throw error;
    }
  }

  #takeSlot(signal: AbortSignal): Promise<void> | void {
    if (this.#slotsTaken < this.#options.maxConnections) {
      this.#slotsTaken++;
      return;
    }
    if (this.#waiters.length >= this.#options.maxPendingAcquires) {
      throw this.#error("full", `maxPendingAcquires (${this.#options.maxPendingAcquires}) callers already wait`);
    }
    return new Promise((resolve, reject) => {
      const link = this.#waiters.push(resolve);
      signal.addEventListener("abort", () => {
        if (this.#waiters.delete(link)) reject(signal.reason);
      });
    });
  }

  #freeSlot(): void {
    const next = this.#waiters.shift();
    if (next) next();
    else this.#slotsTaken--;
  }

  async #reuse(signal: AbortSignal): Promise<Channel | undefined> {
    while (true) {
      signal.throwIfAborted();
      const channel = [...this.#idle].pop();
      if (!channel) return undefined;
      this.#idle.delete(channel);
      try {
        const isHealthy = isUsable(channel) &&
          await abortable(Promise.resolve(this.#options.healthCheck(channel)), signal);
        if (isHealthy && isUsable(channel)) return channel;
      } catch (error) {
        if (!signal.aborted) log("warn", `The health check of ${channel} failed`, error);
      }
      await channel.abort();
    }
  }

  async #connect(signal: AbortSignal): Promise<Channel> {
    const connected = Promise.withResolvers<Channel>();
    runInScope(this.#scope, () => connected.resolve(this.#bootstrap.connect({ signal })), undefined);
    const channel = await connected.promise;
    channel.closeFuture.addListener(() => {
      this.#idle.delete(channel);
      this.#leased.get(channel)?.();
    });
    return channel;
  }

  #lease(channel: Channel): ChannelLease {
    const release = (): void => {
      if (this.#leased.get(channel) !== release) return;
      this.#leased.delete(channel);
      if (isUsable(channel) && !this.#isClosed) this.#idle.add(channel);
      else if (channel.isOpen) channel.close();
      this.#freeSlot();
    };
    this.#leased.set(channel, release);
    if (channel.closeFuture.isDone) release();
    const dispose = async (): Promise<void> => {
      release();
      if (!channel.isOpen) await channel.closeFuture;
    };
    return { channel, release, [Symbol.asyncDispose]: dispose };
  }

  #error(reason: ChannelPoolError["reason"], detail: string): ChannelPoolError {
    return new ChannelPoolError(
      `Cannot acquire a channel to ${this.#bootstrap.config.remoteAddress}: ${detail}`,
      reason,
    );
  }
}
