import type { Core } from "./_core.ts";
import { ENTRY_OVERHEAD } from "./_write_queue.ts";

/** The most bookkeeping that all of a thread's bursts may leave out of `MAX_PENDING_WRITE_BYTES`. */
const MOST_EXCUSED = 16 << 20;

const bursts = new Map<Core, Burst>();
/** How much a channel had sent when its socket was found to be full. */
const fullAt = new WeakMap<Core, number>();
let allExcused = 0;

/**
 * Flushed writes that pile up before their socket could be tried. A transport reports a write only after the running
 * code has returned, so one read of many short messages could overflow a peer that takes everything at once.
 *
 * While there is a burst, the decoder that causes it stops until the sockets have had their turn. Code that cannot be
 * stopped is charged only for its bytes. A burst ends when the queue is short again, or the socket proves to be full.
 */
export class Burst {
  /** Changes whenever a burst grows. */
  static growth = 0;
  readonly #core: Core;
  #sent: number;
  #excused = 0;

  private constructor(core: Core) {
    this.#core = core;
    this.#sent = core.output.sent;
    core.loop.afterRound(() => this.#review());
  }

  static get isAnyUnderWay(): boolean {
    return bursts.size > 0;
  }

  /** Follows a flush that finds the socket busy with an earlier one. */
  static flushed(core: Core): void {
    if (!isLong(core) || fullAt.get(core) === core.output.sent) return;
    const burst = bursts.get(core) ?? new Burst(core);
    bursts.set(core, burst);
    Burst.growth = (Burst.growth + 1) & 0x3fffffff;
    if (allExcused < MOST_EXCUSED) burst.#excuse(burst.#excused + ENTRY_OVERHEAD);
  }

  /** The pending bytes that do not count towards a channel's limit. */
  static excusedOf(core: Core): number {
    const burst = bursts.get(core);
    return burst && core.output.pending > core.settings.waterMark.high ? burst.#excused : 0;
  }

  #excuse(bytes: number): void {
    allExcused += bytes - this.#excused;
    this.#excused = bytes;
  }

  #review(): void {
    const core = this.#core;
    const { sent, pending, isBlocked } = core.output;
    const hasMoved = sent !== this.#sent;
    this.#sent = sent;
    if (hasMoved && isBlocked && isLong(core)) {
      this.#excuse(Math.min(this.#excused, pending));
      return core.loop.afterRound(() => this.#review());
    }
    if (!hasMoved) fullAt.set(core, sent);
    this.#excuse(0);
    bursts.delete(core);
  }
}

/** Whether a queue is halfway to where its channel becomes unwritable, or overflows. */
function isLong({ output, settings }: Core): boolean {
  return 2 * output.pending > Math.min(settings.waterMark.high, settings.maxPending || Infinity);
}
