import type { ByteBuf } from "../../buffer/byte_buf.ts";
import type { ChannelHandlerContext } from "../../channel/pipeline/pipeline.ts";
import type { StageControl } from "../../channel/pipeline/stage.ts";
import { Queue } from "../../internal/queue.ts";

/**
 * The inbound half of TLS: what has been decrypted and not yet passed on. For one turn after the handshake a gate keeps it
 * back, because the code that awaited the handshake may be about to add handlers.
 */
export class Plaintext {
  readonly #ctx: ChannelHandlerContext;
  readonly #control: StageControl;
  readonly #buffers = new Queue<ByteBuf>();
  #isGated = false;
  #pause: Disposable | undefined;
  /** Whether anything came out of the current batch of reads. `feeding` lasts for one read. */
  #batch: "empty" | "feeding" | "passed" = "empty";

  constructor(ctx: ChannelHandlerContext, control: StageControl) {
    this.#ctx = ctx;
    this.#control = control;
  }

  get isGated(): boolean {
    return this.#isGated;
  }

  add(bytes: ByteBuf): void {
    this.#buffers.push(bytes);
    this.offer();
  }

  /** Tells the pipeline of what is here. */
  offer(): void {
    if (this.#buffers.length === 0) return;
    if (this.#isGated) {
      // A pause costs two system calls. It is needed only where the pipeline counts reads, and so must know of this input.
      if (this.#ctx.channel.config.autoRead && !this.#pause) return;
      this.#pause ??= this.#ctx.pauseReading();
    }
    this.#control.deliver();
  }

  closeGate(): void {
    this.#isGated = true;
  }

  openGate(): void {
    if (!this.#isGated) return;
    this.#isGated = false;
    this.#pause?.[Symbol.dispose]();
    this.#pause = undefined;
    this.offer();
  }

  passOn(): boolean {
    if (this.#buffers.length === 0) return false;
    if (this.#batch === "feeding") this.#batch = "passed";
    this.#ctx.fireChannelRead(this.#buffers.shift());
    return this.#buffers.length > 0;
  }

  takeAll(): ByteBuf[] {
    return this.#buffers.takeAll();
  }

  beginRead(): void {
    if (this.#batch === "empty") this.#batch = "feeding";
  }

  endRead(): void {
    if (this.#batch === "feeding") this.#batch = "empty";
  }

  /** Ends a batch of reads for the later handlers, if they got anything of it. */
  endBatch(): void {
    if (this.#batch !== "passed") return;
    this.#batch = "empty";
    this.#ctx.fireChannelReadComplete();
  }
}
