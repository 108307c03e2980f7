import type { ChannelProgress } from "../pipeline/stage.ts";
import type { Core } from "./_core.ts";

/** Linux's largest send buffer. It takes more only once a third of it is free. */
const SEND_BUFFER = 4 << 20;
/** A peer that reads at least this many bytes in a millisecond counts as moving, where that cannot be seen. */
const SLOWEST_RATE = 64;
/** But no timeout grows by more than this many times its own length. */
const MOST_EXTRA_PERIODS = 3;

/** Keeps the times that timeouts are judged by. */
export class Progress implements ChannelProgress {
  readonly #core: Core;
  #waited = 0;
  #waitingSince: number | undefined;
  #movedAt: number;
  #wasBlocked = false;
  /** How much the peer had acknowledged at the last look, where the transport can tell. */
  #acknowledged: number | undefined;

  constructor(core: Core) {
    this.#core = core;
    this.#movedAt = core.loop.now();
    this.#lookAtKernel();
    this.update();
  }

  get waitedMillis(): number {
    return this.#waited + (this.#waitingSince === undefined ? 0 : this.#core.loop.now() - this.#waitingSince);
  }

  get isOutputBlocked(): boolean {
    return this.#core.output.isBlocked;
  }

  outputIdleMillis(timeout: number): number {
    const { loop, socket, output } = this.#core;
    this.#lookAtKernel();
    const idle = loop.now() - this.#movedAt;
    if (!output.isBlocked || socket?.unsentBytes) return idle;
    const step = Math.min(output.sent, SEND_BUFFER) / 3;
    return Math.max(0, idle - Math.min(step / SLOWEST_RATE, MOST_EXTRA_PERIODS * timeout));
  }

  /** The socket has taken bytes. */
  sent(): void {
    this.#movedAt = this.#core.loop.now();
  }

  /** Must follow every change to what the channel is waiting for. */
  update(): void {
    const { loop, output } = this.#core;
    const isWaiting = !output.isBlocked && !this.#isOccupied;
    const hasBlocked = output.isBlocked && !this.#wasBlocked;
    this.#wasBlocked = output.isBlocked;
    if (!hasBlocked && isWaiting === (this.#waitingSince !== undefined)) return;
    const now = loop.now();
    if (hasBlocked) this.#movedAt = now;
    this.#waited += now - (this.#waitingSince ?? now);
    this.#waitingSince = isWaiting ? now : undefined;
  }

  /** Whether it is this end that keeps the conversation waiting. */
  get #isOccupied(): boolean {
    const core = this.#core;
    const { flow } = core.pipeline;
    if (flow?.isHandshaking) return flow.hasBacklog;
    if (flow?.isOccupied || core.output.pausesReads || !core.isRegistered) return true;
    return core.inputState === "open" && !core.input.isAskedFor;
  }

  /** Output also moves while the kernel's queue drains, long before the socket takes more. */
  #lookAtKernel(): void {
    const { socket, output, loop, isReady } = this.#core;
    const unsent = isReady ? socket?.unsentBytes?.() : undefined;
    if (unsent === undefined) return;
    const acknowledged = output.sent - unsent;
    if (unsent > 0 && acknowledged > (this.#acknowledged ?? 0)) this.#movedAt = loop.now();
    this.#acknowledged = acknowledged;
  }
}
