import { ByteBuf } from "../../buffer/byte_buf.ts";
import { discard } from "../../internal/counted.ts";
import type { Channel } from "../channel.ts";
import { AdaptiveStep, firstSizing, type RecvHandle } from "../config/recv_allocator.ts";
import { estimateSize } from "../config/size_estimator.ts";
import { streamError, wrapError } from "../errors.ts";
import { BYTES_READ, type Timer } from "../loop/_loop.ts";
import { endOf } from "../pipeline/_events.ts";
import { passConnection } from "./_arrival.ts";
import type { Core } from "./_core.ts";

const RETRY_MILLIS = 100;
/** A listener that keeps failing reports it this often. */
const REPORT_MILLIS = 10_000;
/** The most that is read after a failed write, whatever the handlers can take. It is Linux's largest receive buffer. */
const MOST_LAST_INPUT = 32 << 20;

/** What few channels need to remember about their input. */
class Setbacks {
  retry: Timer | undefined;
  reportedAt = -Infinity;
  droppedAt = 0;
  lateBytes = 0;
}

/** Decides when a channel reads, and moves what its socket has into the pipeline. */
export class Input {
  readonly #core: Core;
  /** `reading` lasts for one batch, and `ended` means that the socket has reported its end. */
  #state: "off" | "on" | "reading" | "ended" = "off";
  /** Whether a `read()` is outstanding. */
  #isRequested = false;
  #sizing: AdaptiveStep | RecvHandle | undefined;
  #setbacks: Setbacks | undefined;

  constructor(core: Core) {
    this.#core = core;
  }

  get hasEnded(): boolean {
    return this.#state === "ended";
  }

  get isInBatch(): boolean {
    return this.#state === "reading";
  }

  /** Whether the user wants a message now. */
  get isAskedFor(): boolean {
    return this.#core.settings.autoRead || this.#isRequested;
  }

  /** Whether input goes to the handlers. A closing channel drops it, unless a handshake needs it. */
  get isHandled(): boolean {
    const core = this.#core;
    return core.isOpen || (core.phase === "closing" && core.pipeline.flow?.isHandshaking === true);
  }

  /** When a closing channel last dropped input. */
  get droppedAt(): number {
    return this.#setbacks?.droppedAt ?? 0;
  }

  /** How much was read after a failed write. */
  get lateBytes(): number {
    return this.#setbacks?.lateBytes ?? 0;
  }

  get #isWanted(): boolean {
    const core = this.#core;
    const { flow } = core.pipeline;
    if (!core.isReady || this.#setbacks?.retry !== undefined) return false;
    if (!core.isOpen) return this.#isWantedWhileClosing;
    if (!core.isStarted) return false;
    if (flow !== undefined) {
      if (flow.hasBacklog) return false;
      if (flow.isHandshaking) return true;
      if (flow.isPaused) return false;
    }
    return this.isAskedFor && core.inputState === "open" && !core.output.pausesReads;
  }

  /** A closing channel reads and drops, or a peer that is blocked in a write would never take the rest. */
  get #isWantedWhileClosing(): boolean {
    const { pipeline, transport } = this.#core;
    return this.isHandled ? !pipeline.flow!.hasBacklog : transport.kind !== "listener";
  }

  request(): void {
    this.#isRequested = !this.#core.settings.autoRead;
    this.update();
  }

  forgetRequest(): void {
    this.#isRequested = false;
  }

  /** Tells the socket whether input is wanted, if that has changed. */
  update(): void {
    const core = this.#core;
    core.watchedProgress?.update();
    const state = this.#state;
    if (state === "reading" || state === "ended" || this.#isWanted === (state === "on")) return;
    this.#state = state === "on" ? "off" : "on";
    try {
      core.socket?.setReading(this.#state === "on");
    } catch (error) {
      this.failLater(error);
    }
  }

  /** The socket could not be told what is wanted. */
  failLater(cause: unknown): void {
    this.#core.execute(() => this.#failed(cause));
  }

  /** The receive allocator has changed. */
  forgetSizes(): void {
    this.#sizing = undefined;
  }

  allocate(): ByteBuf {
    const { allocator, recvAllocator } = this.#core.settings;
    this.#sizing ??= firstSizing(recvAllocator);
    const size = this.#sizing instanceof AdaptiveStep ? this.#sizing.size : this.#sizing.guess();
    if (!(size > 0)) throw new RangeError(`the receive allocator asked for ${size} bytes`);
    return allocator.buffer(size);
  }

  /** Reads one batch. It is static so that entering the channel's async scope needs no closure. */
  static read(input: Input): void {
    if (input.#state === "on") input.#readBatch();
  }

  #readBatch(): void {
    const core = this.#core;
    let hasDelivered = false;
    let message: unknown;
    let failure: { error: unknown } | undefined;
    this.#state = "reading";
    try {
      for (let left = core.settings.maxMessagesPerRead; left > 0 && this.#isWanted; left--) {
        message = core.socket!.read();
        if (message === undefined || message === null) break;
        const mayHaveMore = this.#measure(message);
        if (core.isOpen || this.#acceptLate(message)) {
          this.#isRequested = false;
          hasDelivered = true;
          core.output.inputArrived();
          if (core.transport.kind === "listener") passConnection(core.pipeline, message as Channel);
          else core.pipeline.fireChannelRead(message);
        }
        if (!mayHaveMore) break;
      }
    } catch (error) {
      failure = { error };
    }
    if (hasDelivered) core.pipeline.fireChannelReadComplete();
    this.#state = "on";
    if (failure) this.#failed(failure.error);
    else if (message === null) this.end();
    else if (this.lateBytes > MOST_LAST_INPUT) core.closer.socketEnded();
    this.update();
  }

  /** Drops a message that came after the channel stopped being open, unless the handlers still need it. */
  #acceptLate(message: unknown): boolean {
    const core = this.#core;
    const setbacks = this.#setbacks ??= new Setbacks();
    if (core.phase === "failing") {
      setbacks.lateBytes += message instanceof ByteBuf ? Math.max(message.capacity, 256) : 256;
      return true;
    }
    if (this.isHandled) return true;
    setbacks.droppedAt = core.loop.now();
    discard(message);
    return false;
  }

  /** The socket has no more input. */
  end(): void {
    const core = this.#core;
    if (this.hasEnded) return;
    const wasOn = this.#state === "on";
    this.#state = "ended";
    if (this.isHandled) {
      // A failed write has used up the socket's error, so this end may well be a reset.
      const end = endOf(core.cause);
      core.closer.inputEnding(end);
      core.pipeline.fireInputEnded(end);
      core.closer.inputEndDelayed(end);
    } else core.closer.socketEnded();
    if (wasOn) this.#stopSocket();
  }

  #stopSocket(): void {
    try {
      this.#core.socket?.setReading(false);
    } catch (error) {
      this.#failed(error);
    }
  }

  /** Counts a message, and returns false if its size shows that the socket is empty. */
  #measure(message: unknown): boolean {
    const { counters } = this.#core.loop;
    if (message instanceof ByteBuf) {
      counters[BYTES_READ] += message.readableBytes;
      if (this.#sizing instanceof AdaptiveStep) this.#sizing = this.#sizing.after(message.readableBytes);
      else this.#sizing?.record(message.readableBytes);
      return message.writableBytes === 0;
    }
    if (this.#core.transport.kind === "datagram") counters[BYTES_READ] += estimateSize(message);
    return true;
  }

  #failed(cause: unknown): void {
    const core = this.#core;
    if (!core.socket) return;
    if (core.transport.kind !== "stream") return this.#retryLater(cause);
    if (core.phase === "failing") return core.closer.socketEnded();
    const error = streamError(core.channel, "read from", cause);
    if (core.isOpen || core.output.hasUnsent) core.fail(error);
    else core.closeForcibly(error);
  }

  /** Such a failure, as when descriptors run out, repeats at once until something else changes. */
  #retryLater(cause: unknown): void {
    const core = this.#core;
    const setbacks = this.#setbacks ??= new Setbacks();
    setbacks.retry ??= core.loop.schedule(() => {
      setbacks.retry = undefined;
      this.update();
    }, RETRY_MILLIS);
    if (core.loop.now() - setbacks.reportedAt < REPORT_MILLIS) return;
    setbacks.reportedAt = core.loop.now();
    const action = core.transport.kind === "listener" ? "accept" : "receive";
    core.pipeline.fireExceptionCaught(wrapError(`${action} on ${core.localAddress}`, cause));
  }

  stop(): void {
    this.#setbacks?.retry?.cancel();
  }
}
