import { Memory, NO_BYTES } from "../../buffer/_memory.ts";
import { abortable } from "../../internal/abort.ts";
import { discard } from "../../internal/counted.ts";
import { isReset, unwritableError } from "../../internal/errors.ts";
import type { Channel } from "../channel.ts";
import { estimateSize } from "../config/size_estimator.ts";
import { streamError, WriteOverflowError } from "../errors.ts";
import { BYTES_WRITTEN, PENDING_BYTES } from "../loop/_loop.ts";
import type { ChannelPromise } from "../loop/future.ts";
import type { FileRegion } from "../message/file_region.ts";
import { WRITABILITY } from "../pipeline/_events.ts";
import type { OutboundQueue } from "../transport.ts";
import { Burst } from "./_burst.ts";
import type { Core } from "./_core.ts";
import { Packer } from "./_packer.ts";
import { Entry, ENTRY_OVERHEAD, entryOfBytes, FileEntry, WriteQueue } from "./_write_queue.ts";

/** What an output needs only once writes have had to wait, or to fail. Until then all share an empty one. */
class Congestion {
  packer: Packer | undefined;
  waiters: Set<PromiseWithResolvers<void>> | undefined;
  isFlushQueued = false;
  onDrained: (() => void) | undefined;
  closedError: Error | undefined;
}

const NO_CONGESTION = new Congestion();

/** The outbound buffer: it queues writes, feeds them to the socket, and keeps the pending bytes within their limits. */
export class Output extends WriteQueue implements OutboundQueue {
  readonly #core: Core;
  /** `blocked` lasts until the socket calls `writable()`, or until other channels have had their turn. */
  #state: "idle" | "sending" | "blocked" = "idle";
  #pending = 0;
  #isAboveMark = false;
  #pausesReads = false;
  #spins = 0;
  #sent = 0;
  #sentAtInput = 0;
  #congestion = NO_CONGESTION;

  constructor(core: Core) {
    super();
    this.#core = core;
  }

  /** What the queued writes count for, those in the handlers' queues included. */
  get pending(): number {
    return this.#pending;
  }

  get isWritable(): boolean {
    return !this.#isAboveMark && this.#core.acceptsWrites;
  }

  /** Whether any write waits, here or at a handler. */
  get hasUnsent(): boolean {
    return !this.isEmpty || this.#core.pipeline.heldWrites?.isEmpty === false;
  }

  get isBlocked(): boolean {
    return this.#state === "blocked" && this.first !== undefined;
  }

  /** Whether so much waits that the channel should stop reading. */
  get pausesReads(): boolean {
    return this.#pausesReads;
  }

  get sent(): number {
    return this.#sent;
  }

  get sentSinceInput(): number {
    return this.#sent - this.#sentAtInput;
  }

  get #ownCongestion(): Congestion {
    if (this.#congestion === NO_CONGESTION) this.#congestion = new Congestion();
    return this.#congestion;
  }

  inputArrived(): void {
    this.#sentAtInput = this.#sent;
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
    entry.weight += weight;
    this.addPending(entry.weight);
  }

  /** Returns what a write will count for, or fails it and returns -1. */
  admit(message: unknown, promise: ChannelPromise): number {
    const core = this.#core;
    if (!core.takesWrites) {
      this.refuse(message, promise);
      return -1;
    }
    try {
      this.#checkLimit();
      const size = core.settings.estimator(message);
      if (!(size >= 0)) throw new RangeError(`Cannot write: MESSAGE_SIZE_ESTIMATOR returned ${size}`);
      return size + ENTRY_OVERHEAD;
    } catch (error) {
      if (error instanceof WriteOverflowError && core.transport.kind === "stream") core.closeForcibly(error);
      refuse(message, promise, error);
      return -1;
    }
  }

  /** Fails a write that came after the end of output. */
  refuse(message: unknown, promise: ChannelPromise): void {
    const core = this.#core;
    // A producer that has not noticed the close may write very often, so the error is made once.
    if (core.isOpen || this.#congestion.closedError?.cause !== core.cause) this.#congestion.closedError = undefined;
    const error = this.#congestion.closedError ?? core.closedError("write to");
    if (!core.isOpen) this.#ownCongestion.closedError = error;
    refuse(message, promise, error);
  }

  /** Throws if more than `MAX_PENDING_WRITE_BYTES` wait. */
  #checkLimit(): void {
    const { channel, settings: { maxPending }, pipeline: { heldWrites } } = this.#core;
    if (this.#pending <= maxPending || maxPending === 0 || heldWrites?.isForwarding) return;
    if (!Burst.spares(this.#core)) throw overflowError(channel, this.#pending, maxPending);
  }

  /** Fails a channel for writes that were taken past its limit, and that its socket has not taken. */
  overflow(): void {
    const { channel, settings } = this.#core;
    this.#core.fail(overflowError(channel, this.#pending, settings.maxPending));
  }

  #enqueue(message: unknown): Entry {
    const { transport, channel, settings } = this.#core;
    if (transport.kind === "listener") throw new TypeError(`Cannot write to ${channel}: it is a listener`);
    const entry = transport.sendsMessages ? this.#entryOfMessage(message) : entryOfBytes(message);
    if (entry === undefined) throw unwritableError(message);
    if (!this.isEmpty) {
      const congestion = this.#ownCongestion;
      congestion.packer ??= new Packer();
      congestion.packer.pack(entry, settings.allocator);
    }
    if (entry.memory?.isContiguous === false) this.#split(entry, entry.memory);
    this.append(entry);
    return entry;
  }

  #entryOfMessage(message: unknown): Entry {
    const entry = new Entry(message, undefined, 0, estimateSize(message));
    if (this.#core.transport.kind === "datagram") entry.weight = this.#congestion.packer?.surcharge(message) ?? 0;
    return entry;
  }

  /** Queues the pieces of a composite buffer, and leaves its entry empty, to follow them with the promise. */
  #split(whole: Entry, composite: Memory): void {
    const pieces: Entry[] = [];
    composite.forEachPiece(whole.start, whole.length, (memory, start, length) => {
      pieces.push(new Entry(memory, memory, start, length));
    });
    for (const piece of pieces) {
      piece.memory!.retain();
      this.append(piece);
    }
    whole.memory = NO_MEMORY;
    whole.start = 0;
    whole.length = 0;
  }

  // Sending

  flush(): void {
    this.markFlushed();
    if (this.#state !== "blocked") this.pump();
    else if (this.#core.pipeline.heldWrites === undefined) Burst.flushed(this.#core);
  }

  /** Refuses new writes, sends the others, and then calls back. */
  drain(onDrained: () => void): void {
    this.#core.enterOutput("draining");
    this.#ownCongestion.onDrained = onDrained;
    this.wakeWaiters();
    this.flush();
  }

  pump(): void {
    const core = this.#core;
    if (this.#state !== "idle" || !core.isReady || (!core.isRegistered && core.isOpen)) return;
    if (core.outputState === "shut" && !this.isEmpty) return; // A listener has flushed while the writes are being failed.
    this.#state = "sending";
    let isBlocked = false;
    try {
      while (this.first !== undefined && !isBlocked) isBlocked = !this.#step(this.first);
    } catch (error) {
      this.#failed(error);
    }
    this.#state = isBlocked ? "blocked" : "idle";
    core.watchedProgress?.update();
    if (this.first !== undefined) return;
    this.#spins = 0;
    if (this.hasUnflushed) return;
    if (this.#congestion === NO_CONGESTION) return;
    this.#dropPacker();
    if (this.#congestion.onDrained !== undefined) this.#drained(this.#congestion.onDrained);
  }

  /** Sends from the first entry, and returns whether the socket can take more now. */
  #step(entry: Entry): boolean {
    const { socket, settings, transport, loop } = this.#core;
    if (entry.length === 0 && !transport.sendsMessages) {
      this.remove();
      return true;
    }
    if (this.#spins++ >= settings.writeSpinCount) {
      this.#spins = 0;
      loop.yieldThen(this.resume.bind(this, undefined));
      return false;
    }
    if (entry.memory !== undefined || transport.sendsMessages) return socket!.write!(this);
    if (socket!.writeFile) return socket!.writeFile(this, entry.message as FileRegion, entry.length);
    this.#readChunk(entry as FileEntry);
    return true;
  }

  #readChunk(file: FileEntry): void {
    const chunk = entryOfBytes(file.chunks.next(this.#core.settings.allocator))!;
    file.length -= chunk.length;
    this.prepend(chunk);
    this.#spins--;
  }

  resume(error?: unknown): void {
    if (this.#state === "blocked") this.#state = "idle";
    if (error !== undefined) this.#failed(error);
    this.pump();
  }

  advance(bytes: number): void {
    this.#count(bytes);
    // Every finished write leaves the queue before any listener runs, since a listener may write, flush or close.
    let entry = this.first;
    let finished = 0;
    let freed = 0;
    while (this.first !== undefined && this.first.length <= bytes) {
      bytes -= this.first.length;
      freed += this.shift()!.weight;
      finished++;
    }
    if (this.first !== undefined && bytes > 0) freed += this.first.advance(bytes);
    this.addPending(-freed);
    for (; finished > 0; finished--) {
      entry!.finish(undefined);
      entry = entry!.next;
    }
  }

  remove(error?: unknown): void {
    const entry = this.shift();
    if (!entry) return;
    if (error === undefined) this.#count(entry.length);
    this.addPending(-entry.weight);
    entry.finish(error);
  }

  #count(bytes: number): void {
    const core = this.#core;
    this.#sent += bytes;
    core.loop.counters[BYTES_WRITTEN] += bytes;
    core.watchedProgress?.sent();
  }

  // Ending

  #drained(onDrained: () => void): void {
    this.#core.enterOutput("shut");
    this.#congestion.onDrained = undefined;
    onDrained();
  }

  #failed(cause: unknown): void {
    const core = this.#core;
    if (!core.socket) return;
    const error = streamError(core.channel, "write to", cause);
    core.closer.writeFailed(error, isReset(cause) || !(this.first instanceof FileEntry));
  }

  /** Fails every write that waits, here or in a handler's queue. */
  failAll(error?: Error): void {
    const core = this.#core;
    this.#congestion.onDrained = undefined;
    this.wakeWaiters();
    this.markFlushed();
    while (this.first) {
      error ??= core.closedError("write to");
      this.remove(error);
    }
    this.#dropPacker();
    core.pipeline.heldWrites?.failAll(error);
  }

  #dropPacker(): void {
    this.#congestion.packer?.release();
    this.#congestion.packer = undefined;
  }

  // Water marks and limits

  addPending(change: number): void {
    const core = this.#core;
    const { waterMark, pauseReadsAt } = core.settings;
    this.#pending += change;
    core.loop.counters[PENDING_BYTES] += change;
    const pending = this.#pending;
    if (this.#isAboveMark ? pending < waterMark.low || pending === 0 : pending > waterMark.high) this.#crossMark();
    const held = pending + (core.pipeline.heldWrites?.asyncBytes ?? 0);
    if ((pauseReadsAt > 0 && held > pauseReadsAt) !== this.#pausesReads) this.#crossPause();
    if (this.#pausesReads && change >= 0 && !this.#congestion.isFlushQueued) this.#queueFlush();
  }

  #crossMark(): void {
    const core = this.#core;
    this.#isAboveMark = !this.#isAboveMark;
    if (!core.takesWrites || !(this.#congestion.waiters || core.pipeline.takes(WRITABILITY))) return;
    core.execute(() => {
      if (core.isOpen) core.pipeline.fireChannelWritabilityChanged();
      this.wakeWaiters();
    });
  }

  #crossPause(): void {
    const core = this.#core;
    this.#pausesReads = !this.#pausesReads;
    core.input.update();
    if (!this.#pausesReads) core.pipeline.flow?.queueResume();
  }

  /** While reading is paused, a handler that flushes only after more input would wait for ever. */
  #queueFlush(): void {
    this.#ownCongestion.isFlushQueued = true;
    this.#core.execute(() => {
      if (this.#pausesReads) this.#core.channel.flush();
      this.#ownCongestion.isFlushQueued = false; // Only now, as a handler's `flush` may write.
    });
  }

  /** Whether waiting for room can still be of use. While the output ends, it is to a handler that is finishing. */
  get #expectsWrites(): boolean {
    const { outputState, pipeline: { heldWrites, ending } } = this.#core;
    return outputState === "open" ||
      (outputState === "ending" && Boolean(heldWrites?.hasAsyncWrites || ending?.isHeld));
  }

  whenWritable(signal: AbortSignal | undefined): Promise<void> {
    const core = this.#core;
    if (!core.acceptsWrites) return Promise.reject(core.closedError("write to"));
    if (this.isWritable) return abortable(Promise.resolve(), signal);
    const waiter = Promise.withResolvers<void>();
    const congestion = this.#ownCongestion;
    congestion.waiters ??= new Set();
    congestion.waiters.add(waiter);
    if (!this.#isAboveMark) core.execute(() => this.wakeWaiters());
    core.channel.flush();
    core.pipeline.outputAwaited();
    return abortable(waiter.promise, signal, () => this.#congestion.waiters?.delete(waiter));
  }

  wakeWaiters(): void {
    const waiters = this.#congestion.waiters;
    if (!waiters) return;
    if (this.#expectsWrites && this.#isAboveMark) {
      this.#core.channel.flush();
      return;
    }
    const error = this.#expectsWrites ? undefined : this.#core.closedError("write to");
    this.#congestion.waiters = undefined;
    for (const waiter of waiters) {
      if (error) waiter.reject(error);
      else waiter.resolve();
    }
  }
}

/** The memory of an entry that has no bytes of its own. */
const NO_MEMORY = new Memory(NO_BYTES, 0);

export function overflowError(channel: Channel, waiting: number, limit: number): WriteOverflowError {
  return new WriteOverflowError(
    `Cannot write to ${channel}: ${waiting} bytes are waiting, more than MAX_PENDING_WRITE_BYTES (${limit}). ` +
      "Pace the writer with whenWritable()",
  );
}

function refuse(message: unknown, promise: ChannelPromise, error: unknown): void {
  discard(message);
  promise.tryFailure(error);
}
