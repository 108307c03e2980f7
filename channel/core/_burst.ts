import { afterPoll } from "../loop/_yield.ts";
import type { Core } from "./_core.ts";

/** How far all of a thread's bursts together may go past `MAX_PENDING_WRITE_BYTES`. */
const MOST_EXCESS = 16 << 20;

const bursts = new Map<Core, Burst>();
/** How much a channel had sent when its socket was found to be full. */
const fullAt = new WeakMap<Core, number>();
let allExcess = 0;

/**
 * Flushed writes that pile up before their socket could be tried. A transport reports a write only after the running
 * code has returned, so one read of many short messages could overflow a peer that takes everything at once.
 *
 * While there is a burst, the decoder that causes it stops until the sockets have had their turn. Code that cannot be
 * stopped may go past the channel's limit meanwhile, as the kernel would have taken its bytes. A burst ends when the queue
 * is short again, or when the socket proves to be full, and then the limit holds.
 */
export class Burst {
  /** Changes whenever a burst grows. */
  static growth = 0;
  readonly #core: Core;
  #sent: number;
  #excess = 0;

  private constructor(core: Core) {
    this.#core = core;
    this.#sent = core.output.sent;
    core.loop.afterRound(() => this.#review());
  }

  static get isAnyUnderWay(): boolean {
    return bursts.size > 0;
  }

  /** Follows a flush that finds the socket busy with an earlier one, or that a handler such as TLS may hold up. */
  static flushed(core: Core): void {
    if (!isLong(core) || core.transport.kind !== "stream" || core.loop.isVirtual) return;
    if (fullAt.get(core) === core.output.sent) return;
    if (!bursts.has(core)) bursts.set(core, new Burst(core));
    Burst.growth = (Burst.growth + 1) & 0x3fffffff;
  }

  /** Whether a channel that is past its limit may take another write. A limit below the water mark is meant strictly. */
  static spares(core: Core): boolean {
    const burst = bursts.get(core);
    if (burst === undefined || core.settings.maxPending < core.settings.waterMark.high) return false;
    burst.#account(excessOf(core));
    return allExcess <= MOST_EXCESS;
  }

  #account(excess: number): void {
    allExcess += excess - this.#excess;
    this.#excess = excess;
  }

  #review(isSecondLook = false): void {
    const core = this.#core;
    const { sent, hasUnsent } = core.output;
    const hasMoved = sent !== this.#sent;
    this.#sent = sent;
    this.#account(Math.min(this.#excess, excessOf(core)));
    if (hasMoved && hasUnsent && isLong(core)) return core.loop.afterRound(() => this.#review());
    // Deno learns only from a poll that a socket has room, even a new one.
    if (!hasMoved && hasUnsent && !isSecondLook) return afterPoll(() => this.#review(true));
    const isOver = this.#excess > 0;
    if (!hasMoved) fullAt.set(core, sent);
    this.#account(0);
    bursts.delete(core);
    if (isOver) core.output.overflow();
  }
}

function excessOf({ output, settings }: Core): number {
  return settings.maxPending > 0 ? Math.max(0, output.pending - settings.maxPending) : 0;
}

/** Whether a queue is halfway to where its channel becomes unwritable, or overflows. */
function isLong({ output, settings, pipeline }: Core): boolean {
  const limit = settings.maxPending || Infinity;
  const asyncBytes = pipeline.heldWrites?.asyncBytes ?? 0;
  return 2 * output.pending > Math.min(settings.waterMark.high, limit) || 2 * asyncBytes > limit;
}
