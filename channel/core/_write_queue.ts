import type { Memory } from "../../buffer/_memory.ts";
import type { FileChunks } from "../message/file_region.ts";
import { type ChannelPromise, futures } from "../loop/future.ts";
import type { OutboundEntry } from "../transport.ts";

/** One write, or one piece of it. The range is fixed when it is queued, so the buffer's indexes are never touched. */
export class Entry implements OutboundEntry {
  message: unknown;
  promise: ChannelPromise | undefined;
  /** What the entry still counts for in the pending bytes. */
  weight = 0;
  readonly memory: Memory | undefined;
  start: number;
  length: number;
  chunks: FileChunks | undefined;
  next: Entry | undefined;

  constructor(memory: Memory | undefined, start: number, length: number) {
    this.memory = memory;
    this.start = start;
    this.length = length;
  }

  bytes(): Uint8Array | undefined {
    this.memory?.check("write");
    return this.memory?.view(this.start, this.length);
  }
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

  protected append(entry: Entry): Entry {
    if (this.#lastUnflushed) this.#lastUnflushed.next = entry;
    else this.#firstUnflushed = entry;
    return this.#lastUnflushed = entry;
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
    this.#firstUnflushed = this.#lastUnflushed = undefined;
  }

  protected shift(): Entry | undefined {
    const entry = this.first;
    if (entry && !(this.first = entry.next)) this.#last = undefined;
    return entry;
  }
}
