import { Memory } from "../../buffer/_memory.ts";
import { ByteBuf, internals } from "../../buffer/byte_buf.ts";
import { discard } from "../../buffer/reference_counted.ts";
import type { Core } from "./_core.ts";
import { Entry, WriteQueue } from "./_write_queue.ts";
import { estimateSize } from "../config/size_estimator.ts";
import { describeType, wrapError, WriteOverflowError } from "../errors.ts";
import { FileChunks, FileRegion } from "../message/file_region.ts";
import { BYTES_WRITTEN, PENDING_BYTES } from "../loop/_loop.ts";
import { abortable } from "../../internal/abort.ts";
import type { ChannelPromise } from "../loop/future.ts";
import { WRITABILITY } from "../pipeline/_events.ts";
import type { OutboundQueue } from "../transport.ts";

/** What the bookkeeping of one write counts for, so that a flood of tiny writes is bounded too. */
const ENTRY_OVERHEAD = 96;

export function unwritableError(message: unknown): TypeError {
  const advice = typeof message === "string" ? "add a StringEncoder" : "add an encoder";
  return new TypeError(`Cannot write ${describeType(message)}: write a ByteBuf or a Uint8Array, or ${advice}`);
}

/** The outbound buffer: it queues writes, feeds them to the socket, and keeps the pending bytes within their limits. */
export class Outbound extends WriteQueue implements OutboundQueue {
  pending = 0;
  /** Whether so much waits that the channel should stop reading. */
  pausesReads = false;
  /** Whether new writes are refused. */
  isShut = false;
  /** Whether a handler has taken the end of output in hand. */
  isEnding = false;
  /** Set around a write that stands for bytes which were already admitted, such as their ciphertext. */
  isPrepaid = false;
  hasWritten = false;
  sentSinceInput = 0;
  /** Called once, when everything queued has been sent. */
  onDrained: (() => void) | undefined;
  readonly #core: Core;
  #isAboveMark = false;
  #isPumping = false;
  #isBlocked = false;
  #isFlushQueued = false;
  #spins = 0;
  #waiters: Set<PromiseWithResolvers<void>> | undefined;
  #progress: { at: number; unsent: number | undefined } | undefined;
  #closedError: Error | undefined;

  constructor(core: Core) {
    super();
    this.#core = core;
  }

  get isWritable(): boolean {
    return !this.#isAboveMark && !this.isRefusing;
  }

  /** Whether the user's writes fail. A handler that is finishing up may still write until the buffer is shut. */
  get isRefusing(): boolean {
    return this.isShut || this.isEnding || !this.#core.isOpen;
  }

  // Queueing

  add(message: unknown, promise: ChannelPromise): void {
    const weight = this.admit(message, promise);
    if (weight < 0) return;
    let entry: Entry;
    try {
      entry = this.#enqueue(message);
    } catch (error) {
      return refuse(message, promise, error);
    }
    entry.promise = promise;
    this.addPending(entry.weight = weight);
  }

  /** Returns what a write will count for, or fails it and returns -1. */
  admit(message: unknown, promise: ChannelPromise): number {
    const core = this.#core;
    const { maxPending, estimator } = core.settings;
    try {
      if (this.isPrepaid ? this.isShut : this.isRefusing) throw this.#closedError ??= core.closedError("write to");
      if (maxPending > 0 && this.pending > maxPending && !this.isPrepaid) throw this.#overflowError();
      const size = estimator(message);
      if (!(size >= 0)) throw new RangeError(`Cannot write: MESSAGE_SIZE_ESTIMATOR returned ${size}`);
      return size + ENTRY_OVERHEAD;
    } catch (error) {
      refuse(message, promise, error);
      if (error instanceof WriteOverflowError && core.transport.kind === "stream") core.closeForcibly(error);
      return -1;
    }
  }

  #overflowError(): Error {
    const { channel, settings } = this.#core;
    return new WriteOverflowError(
      `Cannot write to ${channel}: ${this.pending} bytes are waiting, more than MAX_PENDING_WRITE_BYTES ` +
        `(${settings.maxPending}). Pace the writer with whenWritable()`,
    );
  }

  #enqueue(message: unknown): Entry {
    const { transport } = this.#core;
    let entry: Entry;
    if (transport.kind === "listener") throw new TypeError(`Cannot write to ${this.#core.channel}: it is a listener`);
    else if (transport.sendsMessages) entry = this.append(new Entry(undefined, 0, estimateSize(message)));
    else if (message instanceof ByteBuf) return this.#enqueueBuffer(message);
    else if (message instanceof FileRegion) entry = this.append(new Entry(undefined, 0, message.count));
    else if (!(message instanceof Uint8Array)) throw unwritableError(message);
    else entry = this.append(new Entry(new Memory(message, message.length), 0, message.length));
    entry.message = message;
    return entry;
  }

  #enqueueBuffer(buf: ByteBuf): Entry {
    const length = buf.readableBytes;
    let memory = internals.memory(buf);
    memory.check("write");
    if (this.#isBlocked && this.#isAboveMark && memory.bytes.length > 4 * length + 1024) {
      // This write will wait long, and would pin far more memory than it counts for.
      using original = buf;
      memory = internals.memory(buf = original.copy());
    }
    const entry = memory.isContiguous ? new Entry(memory, internals.start(buf), length) : this.#split(buf);
    entry.message = buf;
    return this.append(entry);
  }

  /** Queues the pieces of a composite buffer, and returns an empty entry to follow them and own it. */
  #split(buf: ByteBuf): Entry {
    const memory = internals.memory(buf);
    const pieces: Entry[] = [];
    memory.forEachPiece(internals.start(buf), buf.readableBytes, (...piece) => pieces.push(new Entry(...piece)));
    for (const piece of pieces) this.append(piece);
    return new Entry(memory, 0, 0);
  }

  // Sending

  flush(): void {
    this.markFlushed();
    this.pump();
  }

  pump(): void {
    const core = this.#core;
    if (this.#isPumping || this.#isBlocked || !core.isReady || (!core.isRegistered && core.isOpen)) return;
    this.#isPumping = true;
    try {
      while (this.first !== undefined && !this.#isBlocked) this.#step(this.first);
    } catch (error) {
      this.#failed(error);
    }
    this.#isPumping = false;
    if (this.first !== undefined) return;
    this.#spins = 0;
    if (this.onDrained === undefined || this.hasUnflushed) return;
    const onDrained = this.onDrained;
    this.onDrained = undefined;
    onDrained();
  }

  #step(entry: Entry): void {
    const { socket, settings, transport, loop } = this.#core;
    if (entry.length === 0 && !transport.sendsMessages) this.remove();
    else if (this.#spins++ >= settings.writeSpinCount) {
      this.#spins = 0;
      this.#isBlocked = true;
      loop.yieldThen(this.resume.bind(this, undefined));
    } else if (entry.memory !== undefined || transport.sendsMessages) this.#isBlocked = !socket!.write!(this);
    else if (socket!.writeFile) this.#isBlocked = !socket!.writeFile(this, entry.message as FileRegion, entry.length);
    else {
      const chunk = (entry.chunks ??= new FileChunks(entry.message as FileRegion)).next(settings.allocator);
      const piece = new Entry(internals.memory(chunk), 0, chunk.readableBytes);
      piece.message = chunk;
      entry.length -= piece.length;
      this.prepend(piece);
      this.#spins--;
    }
  }

  resume(error?: unknown): void {
    this.#isBlocked = false;
    if (error !== undefined) this.#failed(error);
    this.pump();
  }

  advance(bytes: number): void {
    this.#sent(bytes);
    // Every finished write leaves the queue before any listener runs, since a listener may write, flush or close.
    const start = this.first;
    let finished = 0;
    let freed = 0;
    for (let entry; (entry = this.first) !== undefined && entry.length <= bytes; finished++) {
      bytes -= entry.length;
      freed += this.shift()!.weight;
    }
    const partial = this.first;
    if (partial !== undefined && bytes > 0) {
      const share = Math.min(bytes, Math.max(0, partial.weight - ENTRY_OVERHEAD));
      partial.start += bytes;
      partial.length -= bytes;
      partial.weight -= share;
      freed += share;
    }
    this.addPending(-freed);
    for (let entry = start; finished-- > 0; entry = entry!.next) finish(entry!, undefined);
  }

  remove(error?: unknown): void {
    const entry = this.shift();
    if (!entry) return;
    if (error === undefined) this.#sent(entry.length);
    this.addPending(-entry.weight);
    finish(entry, error);
  }

  #sent(bytes: number): void {
    const { loop } = this.#core;
    this.hasWritten = true;
    this.sentSinceInput = Math.min(this.sentSinceInput + bytes, 1 << 29);
    loop.counters[BYTES_WRITTEN] += bytes;
    if (this.#progress !== undefined) this.#progress.at = loop.now();
  }

  /** When output last moved, counted from the first call. A blocked write moves while the kernel's queue shrinks. */
  lastProgress(): number {
    const { loop, socket } = this.#core;
    const unsent = this.first ? socket?.unsentBytes?.() : undefined;
    const progress = this.#progress ??= { at: loop.now(), unsent };
    if (unsent !== undefined && progress.unsent !== undefined && unsent !== progress.unsent) progress.at = loop.now();
    progress.unsent = unsent;
    return progress.at;
  }

  // Ending

  #failed(cause: unknown): void {
    const core = this.#core;
    if (!core.socket) return;
    const error = wrapError(`write to ${core.remoteAddress ?? core.channel}`, cause);
    const closes = core.settings.autoClose || !core.isOpen;
    // Set first, so that a failed write's listener cannot start a lossless close of a broken socket.
    core.closeCause ??= error;
    if (closes) core.isOpen = false;
    this.failAll(error);
    if (closes) core.closeForcibly(error);
    else core.closer.outputFailed(error);
  }

  /** Refuses new writes. */
  shut(): void {
    this.isShut = true;
    this.wakeWaiters();
  }

  failAll(error?: Error): void {
    this.shut();
    this.onDrained = undefined;
    this.markFlushed();
    while (this.first) this.remove(error ??= this.#core.closedError("write to"));
  }

  // Water marks and limits

  addPending(change: number): void {
    const core = this.#core;
    const { waterMark, pauseReadsAt } = core.settings;
    const pending = this.pending += change;
    core.loop.counters[PENDING_BYTES] += change;
    if (this.#isAboveMark ? pending < waterMark.low || pending === 0 : pending > waterMark.high) this.#crossMark();
    if ((pauseReadsAt > 0 && pending > pauseReadsAt) !== this.pausesReads) this.#crossPause();
    if (this.pausesReads && change >= 0 && !this.#isFlushQueued) this.#queueFlush();
  }

  #crossMark(): void {
    const core = this.#core;
    this.#isAboveMark = !this.#isAboveMark;
    if (this.isShut || !(this.#waiters || core.pipeline.head.reaches(WRITABILITY))) return;
    core.loop.enqueue(() => {
      if (core.isOpen) core.pipeline.fireChannelWritabilityChanged();
      this.wakeWaiters();
    });
  }

  #crossPause(): void {
    const core = this.#core;
    this.pausesReads = !this.pausesReads;
    core.inbound.update();
    if (!this.pausesReads) core.pipeline.queueResume();
  }

  /** While reading is paused, a handler that flushes only after more input would wait for ever. */
  #queueFlush(): void {
    this.#isFlushQueued = true;
    this.#core.loop.enqueue(() => {
      this.#isFlushQueued = false;
      if (this.pausesReads) this.#core.channel.flush();
    });
  }

  whenWritable(signal: AbortSignal | undefined): Promise<void> {
    if (this.isRefusing) return Promise.reject(this.#core.closedError("write to"));
    if (this.isWritable) return abortable(Promise.resolve(), signal);
    const waiter = Promise.withResolvers<void>();
    (this.#waiters ??= new Set()).add(waiter);
    this.#core.channel.flush();
    this.#core.pipeline.outputAwaited();
    return abortable(waiter.promise, signal, () => this.#waiters?.delete(waiter));
  }

  wakeWaiters(): void {
    const waiters = this.#waiters;
    if (!waiters) return;
    if (this.#isAboveMark && !this.isRefusing) return void this.#core.channel.flush();
    this.#waiters = undefined;
    for (const { resolve, reject } of waiters) this.isRefusing ? reject(this.#core.closedError("write to")) : resolve();
  }
}

function refuse(message: unknown, promise: ChannelPromise, error: unknown): void {
  discard(message);
  promise.tryFailure(error);
}

function finish(entry: Entry, error: unknown): void {
  entry.chunks?.close();
  discard(entry.message);
  if (error === undefined) entry.promise?.trySuccess();
  else entry.promise?.tryFailure(error);
}
