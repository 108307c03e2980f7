import { ByteBuf } from "../../buffer/byte_buf.ts";
import { discard } from "../../buffer/reference_counted.ts";
import { Unpooled } from "../../buffer/unpooled.ts";
import { unwritableError } from "../../channel/core/_outbound.ts";
import { FileChunks, FileRegion } from "../../channel/message/file_region.ts";
import { Queue } from "../../internal/queue.ts";
import { type ChannelFuture, type ChannelPromise, futures } from "../../channel/loop/future.ts";
import type { Context } from "../../channel/pipeline/_context.ts";
import type { Engine } from "./_engine.ts";

const BATCH_BYTES = 65536;
/** Batches whose ciphertext may wait for the socket. The rest stays plaintext, so a large write is never held twice. */
const BATCHES_AHEAD = 2;

interface Write {
  readonly message: unknown;
  readonly source: ByteBuf | FileChunks;
  readonly promise: ChannelPromise;
  /** What it still counts for in the channel's pending bytes. */
  weight: number;
}

function remaining({ source }: Write): number {
  return source instanceof ByteBuf ? source.readableBytes : source.remaining;
}

/** The writes that wait to be encrypted. They count as the channel's pending bytes, so its limits hold through TLS. */
export class PlaintextQueue {
  readonly #ctx: Context;
  readonly #fail: (error: unknown) => void;
  readonly #writes = new Queue<Write>();
  /** Whether a write of ciphertext has failed, so that no more can follow. */
  isBroken = false;
  #flushed = 0;
  #engine: Engine | undefined;
  /** The batch inside the engine, the promises that it finishes, and what it counts for. */
  #batch: { bytes: ByteBuf; promises: ChannelPromise[]; weight: number } | undefined;
  #ahead = 0;
  #lastCiphertext: ChannelFuture | undefined;
  #onDrained: (() => void) | undefined;

  constructor(ctx: Context, fail: (error: unknown) => void) {
    this.#ctx = ctx;
    this.#fail = fail;
  }

  get isEmpty(): boolean {
    return this.#writes.length === 0 && !this.#batch;
  }

  add(message: unknown, promise: ChannelPromise): void {
    const { outbound } = this.#ctx.pipeline.core;
    const weight = outbound.admit(message, promise);
    if (weight < 0) return;
    let source;
    if (message instanceof ByteBuf) source = message.slice();
    else if (message instanceof Uint8Array) source = Unpooled.wrappedBuffer(message);
    else if (message instanceof FileRegion) source = new FileChunks(message);
    else throw discard(message), unwritableError(message);
    this.#writes.push({ message, source, promise, weight });
    outbound.addPending(weight);
  }

  /** Starts encrypting, now that the handshake is done. */
  open(engine: Engine): void {
    this.#engine = engine;
    this.#pump();
  }

  /** Sends what was written. `onDrained` is called once all its ciphertext has been passed on. */
  flush(onDrained?: () => void): void {
    this.#flushed = this.#writes.length;
    this.#onDrained ??= onDrained;
    this.#pump();
  }

  sendCiphertext(bytes: Uint8Array): void {
    const { outbound } = this.#ctx.pipeline.core;
    outbound.isPrepaid = true;
    this.#lastCiphertext = this.#ctx.write(bytes);
    outbound.isPrepaid = false;
    this.#lastCiphertext.addListener(this.#written);
    this.#ctx.flush();
  }

  failAll(error: unknown): void {
    const batch = this.#batch;
    const writes = this.#writes.takeAll();
    this.#engine = this.#batch = this.#onDrained = undefined;
    this.#flushed = 0;
    this.#ctx.pipeline.core.outbound.addPending(-writes.reduce((sum, { weight }) => sum + weight, batch?.weight ?? 0));
    batch?.bytes.release();
    for (const promise of batch?.promises ?? []) promise.tryFailure(error);
    for (const { message, source, promise } of writes) {
      if (source instanceof FileChunks) source.close();
      discard(message);
      promise.tryFailure(error);
    }
  }

  #pump(): void {
    if (!(this.#engine || this.isBroken) || this.#batch) return;
    if (this.#flushed === 0) {
      const onDrained = this.#onDrained;
      this.#onDrained = undefined;
      return onDrained?.();
    }
    if (this.#ahead >= BATCHES_AHEAD) return;
    try {
      const bytes = this.#fillBatch();
      if (bytes.isReadable) this.#engine!.encrypt(bytes.unsafeView(), this.#encrypted);
      else this.#encrypted();
    } catch (error) {
      this.#fail(error);
    }
  }

  #fillBatch(): ByteBuf {
    const { alloc } = this.#ctx;
    const size = this.#flushed > 1 ? 4096 : Math.min(remaining(this.#writes.peek()!), BATCH_BYTES);
    const batch = this.#batch = { bytes: alloc.buffer(size), promises: [] as ChannelPromise[], weight: 0 };
    while (this.#flushed > 0 && batch.bytes.readableBytes < BATCH_BYTES) {
      const write = this.#writes.peek()!;
      const { source } = write;
      const length = Math.min(remaining(write), BATCH_BYTES - batch.bytes.readableBytes);
      if (source instanceof ByteBuf) batch.bytes.writeBytes(source, length);
      else if (length > 0) {
        using chunk = source.next(alloc);
        batch.bytes.writeBytes(chunk);
      }
      const isDone = remaining(write) === 0;
      const share = isDone ? write.weight : source instanceof ByteBuf ? Math.min(length, write.weight) : 0;
      write.weight -= share;
      batch.weight += share;
      if (!isDone) continue;
      this.#flushed--;
      discard(this.#writes.shift()!.message);
      batch.promises.push(write.promise);
    }
    return batch.bytes;
  }

  readonly #written = ({ isSuccess, cause }: ChannelFuture): void => {
    if (!isSuccess && !this.isBroken) this.#broken(cause);
  };

  #broken(cause: unknown): void {
    const onDrained = this.#onDrained;
    this.isBroken = this.#ctx.pipeline.core.outbound.isEnding = true;
    this.failAll(cause);
    onDrained?.();
  }

  readonly #encrypted = (): void => {
    const batch = this.#batch;
    const written = this.#lastCiphertext!;
    if (!batch) return;
    this.#batch = undefined;
    this.#ahead++;
    batch.bytes.release();
    this.#ctx.pipeline.core.outbound.addPending(-batch.weight);
    written.addListener(() => {
      this.#ahead--;
      for (const promise of batch.promises) futures.settle(promise, written.isSuccess, written.cause);
      this.#pump();
    });
    this.#pump();
  };
}
