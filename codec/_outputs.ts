import type { ChannelHandlerContext } from "../channel/pipeline/pipeline.ts";
import type { ChannelStage, StageControl } from "../channel/pipeline/stage.ts";
import { Queue } from "../internal/queue.ts";
import type { DecoderError } from "./errors.ts";

const stages = new WeakMap<ChannelHandlerContext, Outputs>();

/** The messages that a `MessageToMessageDecoder` has yet to pass on. One that gives a message at a time needs none. */
export class Outputs implements ChannelStage {
  /** Gives the decoder's last messages, at the end of input. */
  onEnd: (() => void) | undefined;
  readonly #ctx: ChannelHandlerContext;
  readonly #control: StageControl;
  readonly #items = new Queue<{ message: unknown } | { error: unknown }>();

  private constructor(ctx: ChannelHandlerContext) {
    this.#ctx = ctx;
    this.#control = ctx.attach(this);
  }

  static of(ctx: ChannelHandlerContext): Outputs {
    const outputs = stages.get(ctx) ?? new Outputs(ctx);
    stages.set(ctx, outputs);
    return outputs;
  }

  /** Passes messages on as they are wanted, and then the error that ended their decoding. */
  add(messages: unknown[], error?: DecoderError): void {
    for (const message of messages) this.#items.push({ message });
    if (error) this.#items.push({ error });
    if (this.#items.length > 0) this.#control.deliver();
  }

  passOn(): boolean {
    const item = this.#items.shift();
    if (item && "error" in item) throw item.error;
    if (item) this.#ctx.fireChannelRead(item.message);
    return this.#items.length > 0;
  }

  takeInput(reason: string): unknown[] {
    const messages = [];
    for (const item of this.#items.takeAll()) {
      if ("message" in item) messages.push(item.message);
      else if (reason === "removal") {
        for (const earlier of messages.splice(0)) this.#ctx.fireChannelRead(earlier);
        this.#ctx.fireExceptionCaught(item.error);
      }
    }
    return messages;
  }

  inputEnded(): void {
    this.onEnd?.();
  }
}
