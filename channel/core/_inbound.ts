import { ByteBuf } from "../../buffer/byte_buf.ts";
import { discard } from "../../buffer/reference_counted.ts";
import type { Core } from "./_core.ts";
import type { RecvByteBufAllocator, RecvHandle } from "../config/recv_allocator.ts";
import { estimateSize } from "../config/size_estimator.ts";
import { wrapError } from "../errors.ts";
import { BYTES_READ } from "../loop/_loop.ts";

const RETRY_MILLIS = 100;
/** A listener that keeps failing reports it this often. */
const REPORT_MILLIS = 10_000;

/** Decides when a channel reads, and moves what its socket has into the pipeline. */
export class Inbound {
  isStarted = false;
  /** Whether a `read()` is outstanding. */
  isRequested = false;
  /** Whether a handshake needs input whatever the user's flow control says. */
  isForced = false;
  /** Whether a shutdown has stopped delivery. */
  isStopped = false;
  hasEnded = false;
  /** When a closing channel last dropped input. */
  discardedAt = 0;
  readonly #core: Core;
  #isOn = false;
  #isRunning = false;
  #retry: { isWaiting: boolean; reportedAt: number } | undefined;
  #allocator: RecvByteBufAllocator | undefined;
  #handle: RecvHandle | undefined;

  constructor(core: Core) {
    this.#core = core;
  }

  get #isWanted(): boolean {
    const core = this.#core;
    if (this.hasEnded || !core.isReady || this.#retry?.isWaiting) return false;
    // A closing channel reads and drops, or a peer that is blocked in a write would never take the rest.
    if (!core.isOpen) return true;
    if (!this.isStarted) return false;
    if (this.isForced) return true;
    return (core.settings.autoRead || this.isRequested) && !this.isStopped && core.pipeline.backlog === 0 &&
      !core.outbound.pausesReads;
  }

  /** Tells the socket whether input is wanted, if that has changed. */
  update(): void {
    if (this.#isRunning || this.#isWanted === this.#isOn) return;
    this.#isOn = !this.#isOn;
    try {
      this.#core.socket?.setReading(this.#isOn);
    } catch (error) {
      this.#core.loop.enqueue(() => this.#failed(error));
    }
  }

  allocate(): ByteBuf {
    const { allocator, recvAllocator } = this.#core.settings;
    if (recvAllocator !== this.#allocator) this.#handle = (this.#allocator = recvAllocator).newHandle();
    const size = this.#handle!.guess();
    if (!(size > 0)) throw new RangeError(`the receive allocator asked for ${size} bytes`);
    return allocator.buffer(size);
  }

  readable(): void {
    if (this.#isRunning) return;
    this.#isRunning = true;
    const core = this.#core;
    let delivered = 0;
    let message: unknown;
    let failure: { error: unknown } | undefined;
    try {
      for (let left = core.settings.maxMessagesPerRead; left > 0 && this.#isWanted; left--) {
        message = core.socket!.read();
        if (message === undefined || message === null) break;
        const mayHaveMore = this.#measure(message);
        if (core.isOpen) {
          this.isRequested = false;
          core.outbound.sentSinceInput = 0;
          delivered++;
          core.pipeline.fireChannelRead(message);
        } else {
          this.discardedAt = core.loop.now();
          discard(message);
        }
        if (!mayHaveMore) break;
      }
    } catch (error) {
      failure = { error };
    }
    if (delivered > 0) core.pipeline.fireChannelReadComplete();
    this.#isRunning = false;
    if (failure) this.#failed(failure.error);
    else if (message === null) this.end();
    this.update();
  }

  end(): void {
    if (this.hasEnded) return;
    this.hasEnded = true;
    this.#core.inputEnded();
  }

  /** Counts a message, and returns false if its size shows that the socket is empty. */
  #measure(message: unknown): boolean {
    const { counters } = this.#core.loop;
    if (message instanceof ByteBuf) {
      counters[BYTES_READ] += message.readableBytes;
      this.#handle?.record(message.readableBytes);
      return message.writableBytes === 0;
    }
    if (this.#core.transport.kind === "datagram") counters[BYTES_READ] += estimateSize(message);
    return true;
  }

  #failed(cause: unknown): void {
    const core = this.#core;
    const { kind } = core.transport;
    if (!core.socket) return;
    if (kind === "stream") {
      const error = wrapError(`read from ${core.remoteAddress}`, cause);
      if (core.isOpen) core.loop.enqueue(() => core.pipeline.fireExceptionCaught(error));
      return core.closeForcibly(error);
    }
    // Such a failure, as when descriptors run out, repeats at once until something else changes.
    const retry = this.#retry ??= { isWaiting: false, reportedAt: -Infinity };
    retry.isWaiting = true;
    core.closer.after(RETRY_MILLIS, () => {
      retry.isWaiting = false;
      this.update();
    });
    if (core.loop.now() - retry.reportedAt < REPORT_MILLIS) return;
    retry.reportedAt = core.loop.now();
    const action = kind === "listener" ? "accept" : "receive";
    core.pipeline.fireExceptionCaught(wrapError(`${action} on ${core.localAddress}`, cause));
  }
}
