import { type Clock, Deadline } from "../../internal/deadline.ts";
import { ChannelOption } from "../config/option.ts";
import { CloseTimeoutError, ShutdownTimeoutError, streamError } from "../errors.ts";
import type { Timer } from "../loop/_loop.ts";
import { cascade, type ChannelPromise, futures } from "../loop/future.ts";
import { CUT_OFF, endOf } from "../pipeline/_events.ts";
import { MissedHalfClose } from "../pipeline/flow/_missed_half_close.ts";
import { ChannelInputShutdownEvent } from "../pipeline/handler.ts";
import type { InputEnd } from "../pipeline/stage.ts";
import type { Core } from "./_core.ts";
import { LastInput } from "./_last_input.ts";
import { Linger } from "./_linger.ts";

/**
 * Takes a channel from open to closed without loss. It lets the handlers finish, drains the writes and sends FIN, and
 * gives up when nothing has moved for `CLOSE_TIMEOUT_MILLIS`.
 */
export class Closer {
  readonly #core: Core;
  #mayLinger = true;
  /** The library's own close: `calling` lasts while it calls `channel.close()`. */
  #ownClose: "none" | "whenIdle" | "calling" | "made" = "none";
  #watchdog: Deadline | undefined;
  #progressAt = 0;
  #fin: ChannelPromise | undefined;
  #linger: Linger | undefined;
  #lastInput: LastInput | undefined;
  #afterLastInput: (() => void)[] | undefined;
  #missedHalfClose: MissedHalfClose | undefined;

  constructor(core: Core) {
    this.#core = core;
  }

  /** For a channel with no kernel behind it that could lose anything. */
  neverLinger(): void {
    this.#mayLinger = false;
  }

  // The end of input

  /** The socket, or a handler such as TLS, has reached the end of its input. */
  inputEnding(end: InputEnd): void {
    const core = this.#core;
    if (!core.isOpen) return;
    core.blame(end.failure);
    core.enterInput("ended");
    core.input.update();
  }

  /** That end is waiting at a handler, so the close that it leads to must not wait for ever. */
  inputEndDelayed(end: InputEnd): void {
    const core = this.#core;
    if (core.isOpen && (end.failure !== undefined || !core.settings.allowHalfClosure)) this.watch();
  }

  /** An end of input has passed every handler, so each has had the chance to reply. */
  inputDelivered(end: InputEnd): void {
    const core = this.#core;
    if (!core.isOpen) return;
    if (end.failure !== undefined) return core.outputState === "open" ? this.closeWhenIdle() : this.closeGently();
    if (!end.isWhole) return;
    if (!core.enterInput("delivered")) return this.#missedHalfClose?.repeat();
    if (core.settings.allowHalfClosure) core.pipeline.fireUserEventTriggered(ChannelInputShutdownEvent.INSTANCE);
    if (!core.settings.allowHalfClosure || core.outputState !== "open") this.closeWhenIdle();
  }

  /** The event of a half-close has reached the tail. */
  halfCloseIgnored(): void {
    const { pipeline } = this.#core;
    if (pipeline.setUp) this.#missedHalfClose = new MissedHalfClose(pipeline);
  }

  /** An initializer has added handlers. The end of input goes round again, so that it follows their messages. */
  handlersAdded(): void {
    const core = this.#core;
    if (this.#missedHalfClose) core.execute(() => core.pipeline.fireInputEnded(endOf(undefined)));
  }

  /** The socket has no more input, or has failed, after the channel stopped being open. */
  socketEnded(): void {
    const core = this.#core;
    if (core.phase === "lingering") core.closeForcibly();
    else if (core.phase === "failing") core.closeForcibly(core.cause);
    // The handler that holds the close may be waiting for just this.
    else if (core.phase === "closing" && core.pipeline.ending?.isHeld && !core.settings.allowHalfClosure) {
      this.#callClose();
    }
  }

  // Deciding to close

  /** A `close()` or an `abort()` that only answers the channel's own end leaves the handlers their last input. */
  get endsInput(): boolean {
    const { isOpen, cause, pipeline } = this.#core;
    if (isOpen) return true;
    const error = pipeline.errorInHand;
    const isAboutCause = cause !== undefined && (error === cause || (error instanceof Error && error.cause === cause));
    return !pipeline.isInLastEvent && !isAboutCause;
  }

  /** Whether the `close()` that is being made is the library's own. */
  takeOwnCall(): boolean {
    if (this.#ownClose !== "calling") return false;
    this.#ownClose = "made";
    return true;
  }

  /** The user has called `close()`. It takes effect now, before the request passes the handlers. */
  closeCalled(): void {
    const core = this.#core;
    if (!this.endsInput) return;
    if (core.isOpen) core.blame(core.pipeline.errorInHand);
    core.enterInput("dropping");
    this.beginClosing();
    core.pipeline.discardHeldInput();
    if (core.phase === "failing") core.closeForcibly(core.cause);
  }

  beginClosing(): void {
    const core = this.#core;
    if (!core.enterPhase("closing")) return;
    core.pipeline.announceClose();
    core.output.wakeWaiters();
    core.input.update();
    core.pipeline.flow?.queueResume();
  }

  /** Closes on the library's own account, which lets the handlers finish with the input that they have. */
  closeGently(cause?: unknown): void {
    if (!this.#core.isOpen || this.#ownClose === "made") return;
    this.#core.blame(cause);
    this.#core.pipeline.announceClose();
    this.#callClose();
  }

  #callClose(): void {
    this.#ownClose = "calling";
    this.#core.channel.close();
    this.#ownClose = "made";
  }

  /** Closes once no async handler is running. */
  closeWhenIdle(): void {
    const core = this.#core;
    if (!core.isOpen || this.#ownClose === "made") return;
    this.#ownClose = "whenIdle";
    if (core.pipeline.flow?.isRunning) return this.watch();
    // At a shutdown, requests that have not begun could only be carried out without an answer.
    if (core.inputState === "stopped") core.pipeline.dropInput("abandoned");
    this.closeGently();
  }

  handlerSettled(): void {
    if (this.#ownClose === "whenIdle") this.closeWhenIdle();
  }

  /** The event loop is shutting down. */
  shutDown(): void {
    const core = this.#core;
    if (this.#linger) return this.#linger.check();
    if (!core.isOpen) return;
    if (!core.isReady || core.transport.kind === "listener") return this.closeGently();
    core.enterInput("stopped");
    core.pipeline.announceClose();
    core.input.update();
    core.pipeline.fireInputEnded(CUT_OFF);
    this.closeWhenIdle();
  }

  /** The event loop's shutdown has run out of time. */
  giveUp(): void {
    const core = this.#core;
    const reason = `Cannot finish closing ${core.channel}: the shutdown has run out of time`;
    core.closeForcibly(core.output.hasUnsent ? new ShutdownTimeoutError(reason) : undefined);
  }

  // The end of output

  shutdownOutput(promise: ChannelPromise): void {
    const core = this.#core;
    if (core.transport.kind !== "stream") promise.tryFailure(new TypeError("Cannot shut down output: not a stream"));
    else if (!core.isOpen && core.phase !== "closing") promise.tryFailure(core.closedError("shut down"));
    else {
      const fin = this.#sendFin();
      futures.whenDone(fin, () => {
        if (core.inputState === "delivered") this.closeWhenIdle();
      });
      cascade(fin, promise);
    }
  }

  /** The close has passed every handler. */
  drain(promise: ChannelPromise): void {
    const core = this.#core;
    if (core.isOpen && this.#ownClose !== "made") this.closeCalled(); // The user has gone past the handlers.
    this.beginClosing();
    cascade(core.closeFuture, promise);
    if (!core.enterPhase("draining")) return;
    const willBeReady = core.isReady || (core.isOpening && !core.output.isEmpty);
    if (!willBeReady || core.transport.kind === "listener" || core.loop.isTerminated) return core.closeForcibly();
    core.loop.join(core); // A channel that is not registered must hold up a shutdown too.
    const resets = core.socketOptions?.get(ChannelOption.SO_LINGER) === 0;
    if (core.transport.kind === "stream" && !resets && !core.input.hasEnded) {
      futures.whenDone(this.#sendFin(), (fin) => fin.isSuccess ? this.#startLinger() : core.closeForcibly());
    } else if (this.#fin) futures.whenDone(this.#fin, () => core.closeForcibly());
    else core.output.drain(() => core.closeForcibly());
    this.watch();
  }

  #sendFin(): ChannelPromise {
    if (this.#fin) return this.#fin;
    const core = this.#core;
    const fin = core.channel.newPromise();
    const failed = (cause: unknown): boolean => fin.tryFailure(streamError(core.channel, "shut down", cause));
    this.#fin = fin;
    core.output.drain(() => {
      try {
        const sending = core.socket!.shutdownOutput?.();
        if (sending) sending.then(() => fin.trySuccess(), failed);
        else fin.trySuccess();
      } catch (error) {
        failed(error);
      }
    });
    return fin;
  }

  #startLinger(): void {
    const core = this.#core;
    if (!this.#mayLinger || core.input.hasEnded || core.output.sent === 0) return core.closeForcibly();
    if (!core.enterPhase("lingering")) return;
    this.#watchdog?.cancel();
    this.#linger = new Linger(core);
  }

  // Failed writes

  /** The socket has failed a write. The state changes first, so that no listener starts a lossless close of it. */
  writeFailed(error: Error, isSocketsFault: boolean): void {
    const core = this.#core;
    const expectsInput = isSocketsFault && core.isStarted && core.inputState === "open";
    const staysOpen = core.isOpen && !core.settings.autoClose;
    core.blame(error);
    core.enterOutput("shut");
    const isFirstFailure = !staysOpen && core.enterPhase("failing");
    core.output.failAll(error);
    if (staysOpen) this.#keepInputOnly(error);
    else if (isFirstFailure && expectsInput && !core.loop.isTerminated) this.#lastInput = new LastInput(core);
    else core.closeForcibly(error);
  }

  #keepInputOnly(error: Error): void {
    const core = this.#core;
    this.#fin ??= core.channel.newPromise();
    this.#fin.tryFailure(error);
    if (core.inputState === "delivered" || !core.isOpen) return core.closeForcibly(error);
    // The write may have failed on its file rather than on the socket, and the peer must not wait for the rest.
    Promise.try(() => core.socket?.shutdownOutput?.()).catch(() => {});
  }

  /** Calls back when the socket of a failing channel is given up. */
  afterLastInput(callback: () => void): void {
    this.#afterLastInput ??= [];
    this.#afterLastInput.push(callback);
  }

  // The close timeout

  /** Starts the clock of `CLOSE_TIMEOUT_MILLIS`. */
  watch(): void {
    const core = this.#core;
    if (this.#watchdog || core.phase === "lingering" || core.phase === "closed") return;
    this.#startWatchdog(core.loop, (timeout) => {
      const reason = `nothing moved for CLOSE_TIMEOUT_MILLIS (${timeout} ms)`;
      core.closeForcibly(new CloseTimeoutError(`Cannot finish closing ${core.channel}: ${reason}`));
    });
  }

  /** The channel is closed, but its last events wait behind input. If nobody takes that, it is given up. */
  watchLeftovers(): void {
    const { loop, pipeline } = this.#core;
    const schedule = (task: () => unknown, delay: number): Timer => {
      const timer = loop.schedule(task, delay);
      timer.unref();
      return timer;
    };
    this.#startWatchdog({ now: () => loop.now(), schedule }, () => pipeline.dropInput("abandoned"));
  }

  #startWatchdog(clock: Clock, expire: (timeout: number) => void): void {
    const core = this.#core;
    const timeout = core.settings.closeTimeout;
    if (timeout === 0 || core.loop.isTerminated) return;
    const { progress } = core;
    const elapsed = (): number => {
      const idle = Math.min(clock.now() - this.#progressAt, progress.socketIdleMillis(timeout));
      const isOurs = (core.isOpen || core.isOver) && core.pipeline.flow?.isAnswering && !core.output.isBlocked;
      return isOurs ? Math.min(idle, progress.overdueMillis(timeout)) : idle;
    };
    this.#watchdog = new Deadline(clock, timeout, elapsed, () => expire(timeout)).start();
    this.madeProgress();
  }

  madeProgress(): void {
    if (this.#watchdog) this.#progressAt = this.#core.loop.now();
  }

  /** Starts a running clock again, with a new timeout. */
  timeoutChanged(): void {
    if (!this.#watchdog || this.#core.isOver) return;
    this.#watchdog.cancel();
    this.#watchdog = undefined;
    this.watch();
  }

  stop(): void {
    this.#watchdog?.cancel();
    this.#linger?.stop();
    this.#lastInput?.stop();
    for (const callback of this.#afterLastInput?.splice(0) ?? []) callback();
    if (this.#fin && !this.#fin.isDone) this.#fin.tryFailure(this.#core.closedError("shut down"));
  }
}
