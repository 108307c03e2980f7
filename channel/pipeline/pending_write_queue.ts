import { ByteBuf, internals } from "../../buffer/byte_buf.ts";
import { checkInteger } from "../../internal/checks.ts";
import { describeType } from "../../internal/errors.ts";
import { Queue } from "../../internal/queue.ts";
import { estimateHeldSize } from "../config/size_estimator.ts";
import { Packer } from "../core/_packer.ts";
import { Entry, ENTRY_OVERHEAD, entryOfBytes, FileEntry } from "../core/_write_queue.ts";
import { type ChannelFuture, ChannelPromise, futures } from "../loop/future.ts";
import { FileRegion, restOf } from "../message/file_region.ts";
import { Context } from "./_context.ts";
import type { ChannelHandlerContext } from "./pipeline.ts";

/**
 * Writes that a handler holds back. They count towards `isWritable` and the pending-byte limits as if the channel had
 * them. A close flushes the handler and waits until its queue is empty. The writes that are left go on when the handler
 * is removed, and fail when the channel does.
 *
 * @example
 * ```ts
 * import { type ChannelHandler, type ChannelHandlerContext, type ChannelPromise, PendingWriteQueue } from "@sluice/net";
 *
 * // Holds every write back for 100 ms.
 * class Delay implements ChannelHandler {
 *   #queue!: PendingWriteQueue;
 *
 *   handlerAdded(ctx: ChannelHandlerContext): void {
 *     this.#queue = new PendingWriteQueue(ctx);
 *   }
 *
 *   write(ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
 *     this.#queue.add(message, promise);
 *     ctx.eventLoop.schedule(() => this.#queue.removeAndWrite() && ctx.flush(), 100);
 *   }
 * }
 * ```
 */
export class PendingWriteQueue {
  readonly #ctx: Context;
  readonly #entries = new Queue<Entry>();
  #bytes = 0;
  #packer: Packer | undefined;
  /** The oldest entry, if `removeBytes` has taken part of it. */
  #cut: Entry | undefined;
  /** The promises that `removeBytes` gave out, from the oldest that may be neither written nor done. */
  #taken: Queue<ChannelPromise> | undefined;

  /** Makes an empty queue for the handler that has this context. */
  constructor(ctx: ChannelHandlerContext) {
    if (!(ctx instanceof Context)) {
      throw new TypeError(`Cannot queue writes for ${describeType(ctx)}: pass the ctx that handlerAdded gets`);
    }
    this.#ctx = ctx;
    if (ctx.isRemoved) return;
    ctx.pipeline.holdWrites().addQueue({
      ctx,
      isBusy: () => !this.isEmpty || this.#hasUnwritten,
      writeAll: () => this.removeAndWriteAll(),
      failAll: (cause) => {
        for (const promise of [...this.#taken ?? []]) if (!futures.isWrite(promise)) promise.tryFailure(cause);
        this.removeAndFailAll(cause);
      },
    });
  }

  /** The number of writes. */
  get size(): number {
    return this.#entries.length;
  }

  /** Whether there are none. */
  get isEmpty(): boolean {
    return this.#entries.length === 0;
  }

  /** What they count for in `pendingWriteBytes`. */
  get bytes(): number {
    return this.#bytes;
  }

  /** The oldest message, which stays in the queue. Deep in a long queue, small buffers are replaced by equal ones. */
  get current(): unknown {
    const entry = this.#entries.peek();
    return entry && this.#unpack(entry);
  }

  /** Takes over a write. It fails instead if the output has ended, or if `MAX_PENDING_WRITE_BYTES` already wait. */
  add(message: unknown, promise: ChannelPromise): void {
    const { output, settings } = this.#ctx.pipeline.core;
    if (!(promise instanceof ChannelPromise)) throw new TypeError("Cannot queue a write without its promise");
    if (this.#ctx.isRemoved) {
      this.#ctx.writeAndFlush(message, promise);
      return;
    }
    const weight = output.admit(message, promise);
    if (weight < 0) return;
    const entry = entryOfBytes(message) ?? new Entry(message, undefined, 0, -1);
    entry.promise = promise;
    entry.weight = entry.length < 0 ? ENTRY_OVERHEAD + estimateHeldSize(message, settings.estimator, true) : weight;
    if (!this.isEmpty) this.#pack(entry);
    this.#entries.push(entry);
    this.#count(entry.weight);
  }

  /** Writes the oldest message on, without a flush, and returns its future. */
  removeAndWrite(): ChannelFuture | undefined {
    const entry = this.#entries.peek();
    if (!entry) return undefined;
    const message = this.#unpack(entry);
    this.#entries.shift();
    if (entry instanceof FileEntry) entry.release();
    try {
      return this.writeInstead(message, entry.promise);
    } finally {
      this.#count(-entry.weight);
    }
  }

  /** Writes every message on, without a flush. */
  removeAndWriteAll(): void {
    while (!this.isEmpty) this.removeAndWrite();
  }

  /** Releases the oldest message, and fails its write. */
  removeAndFail(cause: unknown): void {
    const entry = this.#entries.shift();
    if (!entry) return;
    this.#count(-entry.weight);
    entry.release();
    entry.promise!.tryFailure(cause);
  }

  /** Releases every message, and fails its write. */
  removeAndFailAll(cause: unknown): void {
    for (let left = this.size; left > 0; left--) this.removeAndFail(cause);
  }

  /**
   * Takes up to `maxBytes` from up to `maxWrites` of the oldest writes, which must be bytes or file regions, as one new
   * buffer. Completing the promise completes the writes that it finishes, and a close waits until it is completed or
   * written. If a write cannot be read, it fails, as do those taken before it, and this throws.
   */
  removeBytes(maxBytes: number, maxWrites: number = this.size): { bytes: ByteBuf; promise: ChannelPromise } {
    checkInteger("maxBytes", maxBytes, 1);
    const ctx = this.#ctx;
    const expected = maxWrites > 1 ? this.#bytes : Math.max(0, this.#entries.peek()?.length ?? 0);
    const bytes = ctx.alloc.buffer(Math.ceil(Math.min(expected, maxBytes)));
    const promise = ctx.newPromise();
    const finished: ChannelPromise[] = [];
    promise.addListener(({ isSuccess, cause }) => {
      for (const write of finished) futures.settle(write, isSuccess, cause);
      ctx.pipeline.holdWrites().changed(true);
    });
    this.#taken ??= new Queue();
    this.#forgetWritten();
    this.#taken.push(promise);
    let freed = 0;
    try {
      while (finished.length < maxWrites && !this.isEmpty && bytes.readableBytes < maxBytes) {
        const entry = this.#entries.peek()!;
        if (entry !== this.#cut) followReaderIndex(entry);
        this.#cut = entry;
        freed += entry.advance(copyFront(entry, bytes, maxBytes - bytes.readableBytes));
        if (entry.length > 0) continue;
        this.#entries.shift();
        this.#cut = undefined;
        entry.release();
        freed += entry.weight;
        finished.push(entry.promise!);
      }
    } catch (error) {
      bytes.release();
      promise.tryFailure(error);
      this.removeAndFail(error);
      throw error;
    } finally {
      this.#count(-freed);
    }
    return { bytes, promise };
  }

  /** Like `ctx.write`, for what stands for queued writes, such as their ciphertext. No limit refuses it a second time. */
  writeInstead(message: unknown, promise?: ChannelPromise): ChannelFuture {
    return this.#ctx.pipeline.holdWrites().forward(this.#ctx, message, promise);
  }

  get #hasUnwritten(): boolean {
    this.#forgetWritten();
    return (this.#taken?.length ?? 0) > 0;
  }

  #forgetWritten(): void {
    const taken = this.#taken;
    while (taken?.length && (taken.peek()!.isDone || futures.isWrite(taken.peek()!))) taken.shift();
  }

  #pack(entry: Entry): void {
    const { message } = entry;
    this.#packer ??= new Packer();
    if (entry.memory === undefined) entry.weight += this.#packer.surcharge(message);
    else this.#packer.pack(entry, this.#ctx.alloc);
    if (entry.message !== message && message instanceof Uint8Array) packedArrays.add(entry);
  }

  /** The entry's message. One that was packed, or taken in part, is replaced by a copy of what is left. */
  #unpack(entry: Entry): unknown {
    const { message, memory, start, length } = entry;
    if (message instanceof FileRegion && start > 0) return restOf(message, start);
    if (memory === undefined || (entry !== this.#cut && message !== memory)) return message;
    this.#cut = undefined;
    const bytes = memory.view(start, length);
    const isArray = message instanceof Uint8Array || packedArrays.has(entry);
    const copy = entryOfBytes(isArray ? new Uint8Array(bytes) : this.#ctx.alloc.buffer(length).writeBytes(bytes))!;
    entry.release();
    entry.message = copy.message;
    entry.memory = copy.memory;
    entry.start = copy.start;
    return entry.message;
  }

  #count(change: number): void {
    const { pipeline } = this.#ctx;
    this.#bytes += change;
    pipeline.core.output.addPending(change);
    pipeline.holdWrites().changed(change <= 0);
    if (!this.isEmpty) return;
    this.#packer?.release();
    this.#packer = undefined;
  }
}

/** The entries that came as a `Uint8Array` and were packed, and so must leave as one. */
const packedArrays = new WeakSet<Entry>();

/** The handler may have read from the buffer through `current`. */
function followReaderIndex(entry: Entry): void {
  if (!(entry.message instanceof ByteBuf)) return;
  entry.start = internals.start(entry.message);
  entry.length = entry.message.readableBytes;
}

/** Appends up to `limit` of an entry's bytes to a buffer, and returns how many that was. */
function copyFront(entry: Entry, target: ByteBuf, limit: number): number {
  const length = Math.min(entry.length, limit);
  if (length < 0) {
    throw new TypeError(`Cannot take bytes from ${describeType(entry.message)}: put the handler before its encoder`);
  }
  if (length === 0) return 0;
  const memory = internals.memory(target.ensureWritable(length));
  if (entry instanceof FileEntry) {
    const read = entry.chunks.readInto(memory.view(target.writerIndex, length));
    internals.filled(target, read);
    return read;
  }
  entry.memory!.check("write");
  entry.memory!.copyTo(entry.start, memory.bytes, target.writerIndex, length);
  internals.filled(target, length);
  return length;
}
