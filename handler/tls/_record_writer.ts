import { ByteBuf } from "../../buffer/byte_buf.ts";
import { ClosedChannelError } from "../../channel/errors.ts";
import type { ChannelFuture, ChannelPromise } from "../../channel/loop/future.ts";
import { FileRegion } from "../../channel/message/file_region.ts";
import { PendingWriteQueue } from "../../channel/pipeline/pending_write_queue.ts";
import type { ChannelHandlerContext } from "../../channel/pipeline/pipeline.ts";
import { discard } from "../../internal/counted.ts";
import { unwritableError } from "../../internal/errors.ts";
import type { Engine, EngineEvents } from "./_provider.ts";

const BATCH_BYTES = 65536;
/** Batches whose ciphertext may wait for the socket. The rest stays plaintext, so a large write is never held twice. */
const BATCHES_AHEAD = 2;

/** The outbound half of TLS. Plaintext waits in a `PendingWriteQueue`, so the channel's limits hold through TLS. */
export class RecordWriter {
  readonly #ctx: ChannelHandlerContext;
  readonly #events: Pick<EngineEvents, "failed">;
  readonly #queue: PendingWriteQueue;
  /** `finishing` sends what is queued and then a close_notify. After that, or a failure, it is `done`. */
  #state: "open" | "finishing" | "done" = "open";
  #finished: ChannelPromise | undefined;
  #engine: Engine | undefined;
  /** How many of the newest writes have not been flushed. */
  #unflushed = 0;
  /** The batch inside the engine. */
  #batch: { bytes: ByteBuf; promise: ChannelPromise } | undefined;
  #batchesAhead = 0;
  /** While it takes a batch or completes one, handlers may write and flush. */
  #isBusy = false;
  #isPumpQueued = false;
  #lastCiphertext: ChannelFuture | undefined;

  constructor(ctx: ChannelHandlerContext, events: Pick<EngineEvents, "failed">) {
    this.#ctx = ctx;
    this.#events = events;
    this.#queue = new PendingWriteQueue(ctx);
  }

  get isEmpty(): boolean {
    return this.#queue.isEmpty && !this.#batch;
  }

  add(message: unknown, promise: ChannelPromise): void {
    const isBytes = message instanceof ByteBuf || message instanceof Uint8Array || message instanceof FileRegion;
    if (!isBytes || this.#state === "done") {
      discard(message);
      throw isBytes ? ClosedChannelError.of(this.#ctx.channel, "write to") : unwritableError(message);
    }
    this.#queue.add(message, promise);
    if (!promise.isDone && this.#state === "open") this.#unflushed++;
  }

  /** Starts encrypting, now that the handshake is done. */
  open(engine: Engine): void {
    if (this.#state === "done") return;
    this.#engine = engine;
    this.#pump();
  }

  flush(): void {
    this.#unflushed = 0;
    this.#pump();
  }

  /** Sends what was written and a close_notify. The future succeeds once those are passed on, or never can be. */
  finish(): ChannelFuture {
    this.#finished ??= this.#ctx.newPromise();
    if (this.#state === "open") {
      this.#state = "finishing";
      this.flush();
    } else if (this.#state === "done" && !this.#engine) this.#finished.trySuccess();
    return this.#finished;
  }

  sendCiphertext(bytes: ByteBuf | Uint8Array): void {
    this.#lastCiphertext = this.#queue.writeInstead(bytes);
    // No write stands for a handshake or a session ticket, so their failure is left unobserved, and so is reported.
    if (this.#batch || this.#state === "done") this.#lastCiphertext.addListener(this.#written);
    this.#ctx.flush();
  }

  /** Fails the writes that wait, and takes no more. */
  stop(error: unknown): void {
    const batch = this.#batch;
    this.#state = "done";
    this.#engine = undefined;
    this.#batch = undefined;
    batch?.bytes.release();
    batch?.promise.tryFailure(error);
    this.#queue.removeAndFailAll(error);
    this.#finished?.trySuccess();
  }

  get #hasWork(): boolean {
    if (!this.#engine || this.#batch || this.#state === "done") return false;
    return this.#queue.size > this.#unflushed ? this.#batchesAhead < BATCHES_AHEAD : this.#state === "finishing";
  }

  #pump(): void {
    if (this.#isBusy) return this.#pumpLater();
    if (!this.#hasWork) return;
    this.#isBusy = true;
    try {
      if (this.#queue.size > this.#unflushed) this.#encrypt(this.#engine!);
      else this.#sendCloseNotify(this.#engine!);
    } catch (error) {
      this.#engine = undefined;
      this.#events.failed(error);
    } finally {
      this.#isBusy = false;
    }
  }

  /** Each batch that follows from another is a task. Otherwise a fast reader could keep the thread to one connection. */
  #pumpLater(): void {
    if (this.#isPumpQueued || !this.#hasWork) return;
    this.#isPumpQueued = true;
    this.#ctx.execute(() => {
      this.#isPumpQueued = false;
      this.#pump();
    });
  }

  #encrypt(engine: Engine): void {
    this.#batch = this.#queue.removeBytes(BATCH_BYTES, this.#queue.size - this.#unflushed);
    if (this.#batch.bytes.isReadable) engine.encrypt(this.#batch.bytes.unsafeView(), this.#encrypted);
    else this.#encrypted();
  }

  #sendCloseNotify(engine: Engine): void {
    this.#state = "done";
    engine.sendCloseNotify(() => this.#finished!.trySuccess());
  }

  readonly #encrypted = (): void => {
    const batch = this.#batch;
    if (!batch) return;
    this.#batch = undefined;
    this.#batchesAhead++;
    batch.bytes.release();
    this.#lastCiphertext!.addListener(({ isSuccess, cause }) => {
      const wasBusy = this.#isBusy;
      this.#isBusy = true;
      this.#batchesAhead--;
      if (isSuccess) batch.promise.trySuccess();
      else batch.promise.tryFailure(cause);
      this.#isBusy = wasBusy;
      this.#pumpLater();
    });
    this.#pumpLater();
  };

  /** After a record is lost, no later one could be read. */
  readonly #written = ({ isSuccess, cause }: ChannelFuture): void => {
    if (isSuccess) return;
    this.stop(cause);
    if (!this.#ctx.channel.isOutputShutdown) this.#ctx.shutdownOutput().addListener(() => {});
  };
}
