import { Memory } from "../../buffer/_memory.ts";
import { ByteBuf, internals } from "../../buffer/byte_buf.ts";
import { discard } from "../../internal/counted.ts";
import { type ChannelPromise, futures } from "../loop/future.ts";
import { FileChunks, FileRegion } from "../message/file_region.ts";
import type { OutboundEntry } from "../transport.ts";

/** One write, or one piece of it. The range is fixed when it is queued, so the buffer's indexes are never touched. */
export class Entry implements OutboundEntry {
  /** What is released when the entry is done. For a piece or a packed write, that is its memory. */
  message: unknown;
  promise: ChannelPromise | undefined;
  /** What the entry still counts for in the pending bytes. */
  weight = 0;
  memory: Memory | undefined;
  start = 0;
  length = 0;
  next: Entry | undefined;

  constructor(message: unknown, memory: Memory | undefined, start: number, length: number) {
    this.message = message;
    this.memory = memory;
    this.start = start;
    this.length = length;
  }

  bytes(): Uint8Array | undefined {
    this.memory?.check("write");
    return this.memory?.view(this.start, this.length);
  }

  /** Moves past bytes that were sent, and returns the weight that goes with them. */
  advance(bytes: number): number {
    const share = Math.min(bytes, Math.max(0, this.weight - ENTRY_OVERHEAD));
    this.start += bytes;
    this.length -= bytes;
    this.weight -= share;
    return share;
  }

  /** Frees what the entry holds. */
  release(): void {
    discard(this.message);
  }

  /** Frees it, and completes its promise. */
  finish(error: unknown): void {
    this.release();
    if (error === undefined) this.promise?.trySuccess();
    else this.promise?.tryFailure(error);
  }
}

/** A file region, which has its file open while it is being read. */
export class FileEntry extends Entry {
  readonly chunks: FileChunks;

  constructor(region: FileRegion) {
    super(region, undefined, 0, region.count);
    this.chunks = new FileChunks(region);
  }

  override release(): void {
    this.chunks.close();
  }
}

/** What the bookkeeping of one write counts for, so that a flood of tiny writes is bounded too. */
export const ENTRY_OVERHEAD = 96;

/** The entry for a buffer, an array or a file region. */
export function entryOfBytes(message: unknown): Entry | undefined {
  if (message instanceof ByteBuf) {
    const memory = internals.memory(message);
    memory.check("write");
    return new Entry(message, memory, internals.start(message), message.readableBytes);
  }
  if (message instanceof Uint8Array) return new Entry(message, new Memory(message, message.length), 0, message.length);
  return message instanceof FileRegion ? new FileEntry(message) : undefined;
}

/** The writes of a channel as two linked lists: those that were flushed, and those that were not. */
export class WriteQueue {
  first: Entry | undefined;
  #last: Entry | undefined;
  #firstUnflushed: Entry | undefined;
  #lastUnflushed: Entry | undefined;

  get hasUnflushed(): boolean {
    return this.#firstUnflushed !== undefined;
  }

  get isEmpty(): boolean {
    return this.first === undefined && this.#firstUnflushed === undefined;
  }

  gather(target: Uint8Array, start = 0, end: number = target.length): number {
    let at = start;
    for (let entry = this.first; entry?.memory !== undefined && at < end; entry = entry.next) {
      const length = Math.min(entry.length, end - at);
      entry.memory.check("write");
      entry.memory.copyTo(entry.start, target, at, length);
      at += length;
    }
    return at - start;
  }

  protected append(entry: Entry): void {
    if (this.#lastUnflushed) this.#lastUnflushed.next = entry;
    else this.#firstUnflushed = entry;
    this.#lastUnflushed = entry;
  }

  protected prepend(entry: Entry): void {
    entry.next = this.first;
    this.first = entry;
    this.#last ??= entry;
  }

  protected markFlushed(): void {
    const start = this.#firstUnflushed;
    if (!start) return;
    for (let entry: Entry | undefined = start; entry; entry = entry.next) {
      if (entry.promise) futures.markFlushed(entry.promise);
    }
    if (this.#last) this.#last.next = start;
    else this.first = start;
    this.#last = this.#lastUnflushed;
    this.#firstUnflushed = undefined;
    this.#lastUnflushed = undefined;
  }

  protected shift(): Entry | undefined {
    const entry = this.first;
    this.first = entry?.next;
    if (this.first === undefined) this.#last = undefined;
    return entry;
  }
}
