import { ByteBuf, type ChannelHandler, type ChannelHandlerContext } from "@sluice/net";
import { join } from "./bytes.ts";

/** A last handler that records what reaches it, and lets a test wait for any of it. */
export class Probe implements ChannelHandler {
  readonly events: string[] = [];
  readonly errors: Error[] = [];
  readonly userEvents: unknown[] = [];
  /** What was read, with each buffer copied and released. */
  readonly messages: unknown[] = [];
  length = 0;
  #changed = Promise.withResolvers<void>();

  get bytes() {
    return join(this.messages as Uint8Array[]);
  }

  get text() {
    return new TextDecoder().decode(this.bytes);
  }

  async until(condition: () => unknown): Promise<this> {
    while (!condition()) await this.#changed.promise;
    return this;
  }

  saw = (event: string) => this.until(() => this.events.includes(event));
  received = (length: number) => this.until(() => this.length >= length);
  failed = async () => (await this.saw("error")).errors[0];

  handlerAdded = () => this.#note("added");
  handlerRemoved = () => this.#note("removed");
  channelRegistered = () => this.#note("registered");
  channelUnregistered = () => this.#note("unregistered");
  channelActive = () => this.#note("active");
  channelInactive = () => this.#note("inactive");
  channelReadComplete = () => this.#note("readComplete");
  channelWritabilityChanged = (ctx: ChannelHandlerContext) => this.#note(`writable ${ctx.channel.isWritable}`);

  channelRead(_ctx: ChannelHandlerContext, message: unknown) {
    using buf = message instanceof ByteBuf ? message : undefined;
    this.length += buf?.readableBytes ?? 1;
    this.messages.push(buf?.toUint8Array() ?? message);
    this.#note("read");
  }

  userEventTriggered(_ctx: ChannelHandlerContext, event: unknown) {
    this.userEvents.push(event);
    this.#note((event as object).constructor.name);
  }

  exceptionCaught(_ctx: ChannelHandlerContext, error: unknown) {
    this.errors.push(error as Error);
    this.#note("error");
  }

  #note(event: string) {
    this.events.push(event);
    this.#changed.resolve();
    this.#changed = Promise.withResolvers();
  }
}
