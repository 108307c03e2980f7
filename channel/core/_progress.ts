import { checkMillis } from "../../internal/checks.ts";
import { Deadline } from "../../internal/deadline.ts";
import { attempt } from "../../internal/errors.ts";
import type { ChannelProgress, ProgressMark } from "../pipeline/stage.ts";
import type { Core } from "./_core.ts";
import { DOWNLOAD_BYTES, DownloadEstimate, RATE_STEP, SEND_BUFFER, SLOWEST_RATE } from "./_download_estimate.ts";

/** While output flows, the kernel's queue is looked at this often, to learn the peer's rate. */
const LOOK_MILLIS = 50;
/** No timeout grows by more than this many times its own length for an estimate. */
const MOST_EXTRA_PERIODS = 3;
/** This end may keep the peer waiting for so many periods, and at least a minute, with no progress. Then it is stuck. */
const PATIENT_PERIODS = 10;
const PATIENT_MILLIS = 60_000;

interface Mark extends ProgressMark {
  readonly waited: number;
}

/** Keeps the times that timeouts are judged by. */
export class Progress implements ChannelProgress {
  readonly #core: Core;
  /** Whom the conversation waits for: the peer to send, the peer to read, or this end. */
  #turn: "send" | "read" | "ours" = "send";
  #turnAt: number;
  /** The time of the earlier turns to send. */
  #waited = 0;
  #workedAt: number;
  #movedAt: number;
  #holdsWrites = false;
  /** What the kernel had yet to send at the last look. */
  #queued = 0;
  #sentAtLook: number;
  #lookedAt: number;
  #estimate: DownloadEstimate | undefined;
  #downloadedAt = -Infinity;
  /** When the peer ended its input, or a shutdown began. The handlers' last work gets a whole period from then. */
  #endedAt: number | undefined;
  #hasTimedOut = false;

  constructor(core: Core) {
    const now = core.loop.now();
    this.#core = core;
    this.#turnAt = now;
    this.#workedAt = now;
    this.#movedAt = now;
    this.#lookedAt = now;
    this.#sentAtLook = core.output.sent;
    this.#queued = this.#unsent ?? 0;
    if (core.output.isBlocked && !core.socket?.unsentBytes) {
      this.#estimate = new DownloadEstimate(now, 0);
      this.#estimate.update(now, core.output.sent);
    }
    this.update();
  }

  /** Whether it was the expiry of a timeout that closed the channel. */
  get hasTimedOut(): boolean {
    return this.#hasTimedOut;
  }

  mark(): Mark {
    const at = this.#core.loop.now();
    return { at, waited: this.#waited + (this.#turn === "send" ? at - this.#turnAt : 0) };
  }

  silenceSince(mark: ProgressMark, timeout: number): number {
    const { at: now, waited } = this.mark();
    const stuck = this.#turn === "read" ? this.socketIdleMillis(timeout) : this.overdueMillis(timeout);
    const silence = Math.min(waited - (mark as Mark).waited, Math.max(0, now - this.#downloadEnd(timeout)));
    const sinceEnd = now - (this.#endedAt ?? -Infinity);
    return Math.max(Math.min(silence, sinceEnd), Math.min(now - mark.at, stuck));
  }

  outputIdleMillis(timeout: number): number {
    const isOurs = this.#holdsWrites && this.#turn !== "read";
    return Math.min(this.socketIdleMillis(timeout), isOurs ? this.overdueMillis(timeout) : Infinity);
  }

  watch(timeout: number, elapsed: () => number, expire: () => void): Disposable {
    const core = this.#core;
    if (!(checkMillis("a timeout", timeout) > 0)) throw new RangeError("Cannot watch a timeout of 0 ms");
    return new Deadline(core.loop, timeout, elapsed, () => core.runInScope(() => this.#expire(expire))).start();
  }

  #expire(expire: () => unknown): void {
    const wasOpen = this.#core.isOpen;
    attempt(expire, (error) => this.#core.pipeline.fireExceptionCaught(error));
    if (wasOpen && !this.#core.isOpen) this.#hasTimedOut = true;
  }

  /** How long the socket has moved nothing, whatever the handlers hold. */
  socketIdleMillis(timeout: number): number {
    const isSeen = this.#lookAtKernel();
    const idle = this.#core.loop.now() - this.#movedAt;
    if (isSeen || this.#turn !== "read") return idle;
    return Math.max(0, idle - this.#blindMillis(Math.min(this.#core.output.sent, SEND_BUFFER) / 3, timeout));
  }

  /** How far this end is past the time for which it may keep the peer waiting without progress. */
  overdueMillis(timeout: number): number {
    if (this.#turn !== "ours") return 0;
    const patience = Math.max(PATIENT_PERIODS * timeout, PATIENT_MILLIS);
    return Math.max(0, this.#core.loop.now() - Math.max(this.#workedAt, this.#turnAt) - patience);
  }

  /** A handler has got on with its input or its writes. */
  worked(): void {
    this.#workedAt = this.#core.loop.now();
  }

  /** The socket has taken bytes. */
  sent(): void {
    const { loop, socket, output } = this.#core;
    this.#movedAt = loop.now();
    if (!socket?.unsentBytes) return this.#estimateDownload(output.sent);
    const bytes = output.sent - this.#sentAtLook;
    const isDue = bytes >= RATE_STEP && this.#movedAt - this.#lookedAt >= LOOK_MILLIS;
    if (isDue || bytes >= 2 * DOWNLOAD_BYTES) this.#lookAtKernel();
  }

  #estimateDownload(total: number): void {
    this.#estimate ??= new DownloadEstimate(this.#movedAt, this.#sentAtLook - this.#queued);
    this.#estimate.update(this.#movedAt, total);
  }

  /** Must follow every change to what the channel is waiting for. */
  update(): void {
    const { loop, output, inputState, isOpen, pipeline: { heldWrites } } = this.#core;
    if (inputState !== "open" && isOpen) this.#endedAt ??= loop.now();
    const heldWritesBefore = this.#holdsWrites;
    this.#holdsWrites = heldWrites !== undefined && !heldWrites.isEmpty;
    const turn = output.isBlocked ? "read" : this.#isOccupied ? "ours" : "send";
    if (turn === this.#turn && heldWritesBefore === this.#holdsWrites) return;
    const now = loop.now();
    const isOutputNew = turn === "read" ? this.#turn !== "read" : heldWritesBefore && !this.#holdsWrites;
    if (isOutputNew) this.#movedAt = now;
    if (turn === this.#turn) return;
    if (this.#turn === "send") this.#waited += now - this.#turnAt;
    this.#turn = turn;
    this.#turnAt = now;
  }

  get #isOccupied(): boolean {
    const core = this.#core;
    const { flow } = core.pipeline;
    if (flow?.isHandshaking) return flow.hasBacklog;
    if (flow?.isOccupied || this.#holdsWrites || core.output.pausesReads || !core.isRegistered) return true;
    return core.inputState === "open" && !core.input.isAskedFor;
  }

  /** When the peer was last known, or may be taken, to be reading a download out of the kernel's queue. */
  #downloadEnd(timeout: number): number {
    if (this.#core.transport.kind !== "stream") return -Infinity; // Datagrams leave whether anyone reads them or not.
    // A peer that keeps up leaves the kernel's queue short, so only the rate shows its download.
    if (this.#lookAtKernel()) return Math.max(this.#downloadedAt, this.#estimate?.fastAt ?? -Infinity);
    const estimate = this.#estimate;
    return estimate ? estimate.fastAt + this.#blindMillis(estimate.bytesFromThen, timeout) : -Infinity;
  }

  #blindMillis(bytes: number, timeout: number): number {
    return Math.min(bytes / SLOWEST_RATE, MOST_EXTRA_PERIODS * timeout);
  }

  get #unsent(): number | undefined {
    return this.#core.isReady ? this.#core.socket?.unsentBytes?.() : undefined;
  }

  /** Output also moves while the kernel's queue drains. Returns whether the transport can see that. */
  #lookAtKernel(): boolean {
    const { output, loop } = this.#core;
    const unsent = this.#unsent;
    if (unsent === undefined) return false;
    const now = loop.now();
    const taken = this.#queued + output.sent - this.#sentAtLook - unsent;
    const isLong = Math.max(unsent, this.#queued) >= DOWNLOAD_BYTES;
    if (taken > 0 && (unsent > 0 || isLong)) this.#movedAt = now;
    if (taken > 0 && isLong) this.#downloadedAt = now;
    if (taken > 0) this.#estimateDownload(output.sent - unsent);
    this.#lookedAt = now;
    this.#queued = unsent;
    this.#sentAtLook = output.sent;
    return true;
  }
}
