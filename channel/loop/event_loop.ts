import type { AbortOptions } from "../../internal/abort.ts";
import type { Channel } from "../channel.ts";
import type { ChannelFuture } from "./future.ts";

/** A timer made by an event loop. */
export interface ScheduledTask extends Disposable {
  /** Stops the timer. Returns false if it had already run, or been cancelled. */
  cancel(): boolean;
  /** Whether the timer was cancelled. */
  readonly isCancelled: boolean;
}

/** How long a shutdown may take. When the time is up or the signal aborts, the remaining channels are aborted. */
export interface ShutdownOptions extends AbortOptions {
  /** Milliseconds; 15,000 by default. */
  timeout?: number;
}

/** What a group's channels have done. */
export interface GroupMetrics {
  /** Registered channels that have not closed, listeners included. */
  readonly openChannels: number;
  /** Bytes received from sockets. */
  readonly bytesRead: number;
  /** Bytes handed to sockets. */
  readonly bytesWritten: number;
  /** Bytes waiting to be written, as the water marks count them. */
  readonly pendingWriteBytes: number;
}

/** Owns channels, runs tasks in order and keeps timers. A task that throws or rejects is logged. */
export interface EventLoop extends AsyncDisposable {
  /** Takes on a channel that is new or was deregistered. A bootstrap does this for the channels that it makes. */
  register(channel: Channel): ChannelFuture;
  /** Runs a task after those already queued, never inside this call. Throws once the loop has terminated. */
  execute(task: () => unknown): void;
  /** Runs a task after `delay` milliseconds, unless the loop terminates first. */
  schedule(task: () => unknown, delay: number): ScheduledTask;
  /** Runs a task after `initialDelay` milliseconds and then every `period`. Beats that were missed are skipped. */
  scheduleAtFixedRate(task: () => unknown, initialDelay: number, period: number): ScheduledTask;
  /** The milliseconds on the loop's monotonic clock, which is virtual in an `EmbeddedChannel`. */
  now(): number;
  /** Stops accepting, lets async handlers finish, closes every channel without loss, and terminates. */
  shutdownGracefully(options?: ShutdownOptions): Promise<void>;
  /** Whether a shutdown has begun. */
  readonly isShuttingDown: boolean;
  /** Whether the shutdown has finished. */
  readonly isTerminated: boolean;
  /** Resolves when the shutdown has finished. */
  readonly terminationFuture: Promise<void>;
}
