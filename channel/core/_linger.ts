import type { Timer } from "../loop/_loop.ts";
import type { Core } from "./_core.ts";

/** A closed channel is reported once its peer has been silent this long. */
const BRIEF_MILLIS = 50;
/** A lingering socket stops holding up a shutdown, or the process, once its peer has been silent this long. */
const QUIET_MILLIS = 1000;
const SMALL_REPLY = 65536;

/**
 * Keeps a socket open after its FIN.
 *
 * Closing a socket that has unread input, or that receives more later, resets the connection and destroys whatever
 * the kernel had not yet sent. So the socket stays open, dropping input, until the peer closes too or the kernel has
 * nothing left. A peer may take long over that, so the channel is reported closed while its socket still lingers.
 */
export class Linger {
  readonly #core: Core;
  readonly #since: number;
  #progressAt: number;
  #unsent: number | undefined;
  #timer: Timer | undefined;

  constructor(core: Core) {
    this.#core = core;
    this.#since = core.loop.now();
    this.#progressAt = this.#since;
    this.#checkIn(BRIEF_MILLIS);
  }

  check(): void {
    const core = this.#core;
    const { socket, loop } = core;
    if (!socket) return;
    const now = loop.now();
    const age = now - this.#since;
    const silence = now - Math.max(this.#since, core.input.droppedAt);
    const unsent = socket.unsentBytes?.();
    if (unsent !== this.#unsent) this.#progressAt = now;
    this.#unsent = unsent;
    const left = this.#progressAt + (core.settings.closeTimeout || Infinity) - now;
    // Where the transport cannot see the kernel's queue, the only sign that the peer needs nothing is a long silence
    // after a last reply that was small enough to have left at once.
    const isIdle = unsent === undefined && core.output.sentSinceInput <= SMALL_REPLY && silence >= QUIET_MILLIS;
    const isDelivered = unsent === 0 && silence >= BRIEF_MILLIS;
    if (left <= 0 || isDelivered || (isIdle && (loop.isShuttingDown || !socket.unref))) return core.closeForcibly();
    if (!core.isOver && (silence >= BRIEF_MILLIS || age >= QUIET_MILLIS)) core.announceClosed();
    this.#checkIn(Math.min(Math.max(age, BRIEF_MILLIS), isIdle ? QUIET_MILLIS : QUIET_MILLIS / 4, left));
    if (!isIdle) return;
    socket.unref!();
    this.#timer?.unref();
  }

  stop(): void {
    this.#timer?.cancel();
  }

  #checkIn(delay: number): void {
    this.#timer?.cancel();
    this.#timer = this.#core.loop.schedule(() => this.check(), delay);
  }
}
