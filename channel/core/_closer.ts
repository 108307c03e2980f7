import type { Core } from "./_core.ts";
import { ChannelOption } from "../config/option.ts";
import { ClosedChannelError, wrapError } from "../errors.ts";
import type { Timer } from "../loop/_loop.ts";
import { cascade, type ChannelPromise } from "../loop/future.ts";

/** A closed channel is reported once its peer has been silent this long. */
const BRIEF_MILLIS = 50;
/** A lingering socket stops holding up a shutdown, or the process, once its peer has been silent this long. */
const QUIET_MILLIS = 1000;
const SMALL_REPLY = 65536;

/**
 * Ends a channel without loss: it lets handlers finish, drains the writes, sends FIN and lingers.
 *
 * Closing a socket that has unread input, or that receives more later, resets the connection and destroys whatever
 * the kernel had not yet sent. So the socket stays open, dropping input, until the peer closes too or the kernel has
 * nothing left. A peer may take long over that, so the channel is reported closed while its socket still lingers.
 */
export class Closer {
  /** Whether the close follows from the end of input, rather than from a call by the user. */
  isAutomatic = false;
  /** False where there is no kernel that could lose anything. */
  lingers = true;
  readonly #core: Core;
  #timer: Timer | undefined;
  #watchdog: Timer | undefined;
  #progressAt = 0;
  #closesWhenIdle = false;
  #fin: ChannelPromise | undefined;
  #linger: { since: number; progressAt: number; unsent: number | undefined } | undefined;

  constructor(core: Core) {
    this.#core = core;
  }

  /** Runs a task later unless the socket is freed first. Only one waits at a time. */
  after(delay: number, task: () => void): void {
    this.#timer?.cancel();
    if (!this.#core.isTerminated) this.#timer = this.#core.loop.schedule(task, delay);
  }

  /** Closes once no async handler is running. */
  closeWhenIdle(): void {
    const core = this.#core;
    if (!core.isOpen) return;
    this.#closesWhenIdle = core.pipeline.running > 0;
    if (this.#closesWhenIdle) return this.watch();
    this.isAutomatic = true;
    core.channel.close();
  }

  madeProgress(): void {
    this.#progressAt = this.#core.loop.now();
  }

  handlerSettled(): void {
    if (this.#closesWhenIdle) this.closeWhenIdle();
  }

  shutDown(): void {
    const core = this.#core;
    if (this.#linger) return this.#checkLinger();
    core.inbound.isStopped = true;
    core.inbound.update();
    core.pipeline.shutDown();
    if (core.isReady && core.transport.kind !== "listener") this.closeWhenIdle();
    else core.channel.close();
  }

  /** Starts the clock of `CLOSE_TIMEOUT_MILLIS`. */
  watch(): void {
    const core = this.#core;
    if (this.#watchdog || core.isTerminated || core.loop.isTerminated) return;
    this.#progressAt = core.loop.now();
    const check = (): void => {
      const timeout = core.settings.closeTimeout;
      const left = Math.max(core.outbound.lastProgress(), this.#progressAt) + timeout - core.loop.now();
      if (timeout === 0) return;
      if (left > 0) return void (this.#watchdog = core.loop.schedule(check, left));
      const reason = `nothing moved for CLOSE_TIMEOUT_MILLIS (${timeout} ms)`;
      core.closeForcibly(new ClosedChannelError(`Cannot finish closing ${core.channel}: ${reason}`));
    };
    check();
  }

  shutdownOutput(promise: ChannelPromise): void {
    const core = this.#core;
    this.#sendFin().addListener(() => core.isInputDelivered && this.closeWhenIdle());
    cascade(this.#fin!, promise);
  }

  outputFailed(error: Error): void {
    (this.#fin ??= this.#core.channel.newPromise()).tryFailure(error);
    if (this.#core.isInputDelivered || !this.#core.isOpen) this.#core.closeForcibly();
    // The write may have failed on its file rather than on the socket, and the peer must not wait for the rest.
    else this.#callShutdownOutput().catch(() => {});
  }

  close(): void {
    const core = this.#core;
    const { outbound, inbound } = core;
    const willBeReady = core.isReady || (core.opener?.isPending && !outbound.isEmpty);
    if (!willBeReady || core.transport.kind === "listener" || core.loop.isTerminated) return core.closeForcibly();
    core.loop.join(core); // A channel that is not registered must hold up a shutdown too.
    const isAbortive = core.config.socketOptions.get(ChannelOption.SO_LINGER) === 0;
    if (core.transport.kind !== "stream" || isAbortive || inbound.hasEnded) {
      if (this.#fin) this.#fin.addListener(() => core.closeForcibly());
      else this.#drain(() => core.closeForcibly());
    } else this.#sendFin().addListener(({ isSuccess }) => isSuccess ? this.#startLinger() : core.closeForcibly());
    if (!this.#linger) this.watch();
  }

  inputEnded(): void {
    if (this.#linger) this.#core.closeForcibly();
  }

  stop(): void {
    this.#timer?.cancel();
    this.#watchdog?.cancel();
    if (this.#fin && !this.#fin.isDone) this.#fin.tryFailure(this.#core.closedError("shut down"));
  }

  #drain(then: () => void): void {
    const { outbound } = this.#core;
    outbound.shut();
    outbound.onDrained = then;
    outbound.flush();
  }

  #sendFin(): ChannelPromise {
    if (this.#fin) return this.#fin;
    const core = this.#core;
    const fin = core.channel.newPromise();
    const failed = (cause: unknown): unknown => fin.tryFailure(wrapError(`shut down ${core.remoteAddress}`, cause));
    const send = (): void => {
      try {
        const sending = core.socket!.shutdownOutput?.();
        if (sending) sending.then(() => fin.trySuccess(), failed);
        else fin.trySuccess();
      } catch (error) {
        failed(error);
      }
    };
    this.#fin = fin;
    this.#drain(send);
    return fin;
  }

  async #callShutdownOutput(): Promise<void> {
    await this.#core.socket?.shutdownOutput?.();
  }

  #startLinger(): void {
    const core = this.#core;
    const now = core.loop.now();
    if (!this.lingers || core.inbound.hasEnded || !core.outbound.hasWritten) return core.closeForcibly();
    this.#watchdog?.cancel();
    this.#linger = { since: now, progressAt: now, unsent: undefined };
    this.after(BRIEF_MILLIS, () => this.#checkLinger());
  }

  #checkLinger(): void {
    const core = this.#core;
    const { socket, loop } = core;
    const linger = this.#linger!;
    const now = loop.now();
    if (!socket) return;
    const age = now - linger.since;
    const silence = now - Math.max(linger.since, core.inbound.discardedAt);
    const unsent = socket.unsentBytes?.();
    if (unsent !== linger.unsent) linger.progressAt = now;
    linger.unsent = unsent;
    const left = linger.progressAt + (core.settings.closeTimeout || Infinity) - now;
    // Where the transport cannot see the kernel's queue, the only sign that the peer needs nothing is a long silence
    // after a last reply that was small enough to have left at once.
    const isIdle = unsent === undefined && core.outbound.sentSinceInput <= SMALL_REPLY && silence >= QUIET_MILLIS;
    const isDelivered = unsent === 0 && silence >= BRIEF_MILLIS;
    if (left <= 0 || isDelivered || (isIdle && (loop.isShuttingDown || !socket.unref))) return core.closeForcibly();
    if (silence >= BRIEF_MILLIS || age >= QUIET_MILLIS) core.announceClosed();
    const delay = Math.min(Math.max(age, BRIEF_MILLIS), isIdle ? QUIET_MILLIS : QUIET_MILLIS / 4, left);
    this.after(delay, () => this.#checkLinger());
    if (!isIdle) return;
    socket.unref!();
    this.#timer?.unref();
  }
}
