import { checkInteger, checkOptions } from "../internal/checks.ts";
import type { Core } from "../channel/core/_core.ts";
import type { Channel } from "../channel/channel.ts";
import { fatalErrors } from "../channel/errors.ts";
import { Queue } from "../internal/queue.ts";
import { abortable, type AbortOptions } from "../internal/abort.ts";
import type { Context } from "../channel/pipeline/_context.ts";
import type { ChannelHandler } from "../channel/pipeline/handler.ts";
import type { ChannelHandlerContext } from "../channel/pipeline/pipeline.ts";

type Item<T> = { message: T } | { error: unknown };

/** Finds a reader after its channel has closed, and so emptied its pipeline. */
const readers = new WeakMap<Channel, MessageReader>();

/** Keeps the end of input from closing a reader's channel while `isNeeded`. The returned function asks it again. */
export let holdOpen: (reader: MessageReader, isNeeded: () => boolean) => () => void;

/**
 * The last handler of a pipeline whose messages are pulled, with `for await` or `receive()`. The caller owns each one.
 * An error in the pipeline is thrown in its place among them. Reading pauses while `readAhead` messages wait.
 *
 * @example
 * ```ts
 * import { type Channel, LineBasedFrameDecoder, messages, StringDecoder, StringEncoder } from "@sluice/net";
 *
 * async function shout(channel: Channel): Promise<void> {
 *   channel.pipeline.addLast(new LineBasedFrameDecoder(), new StringDecoder(), new StringEncoder());
 *   for await (const line of messages<string>(channel)) await channel.writeAndFlush(`${line.toUpperCase()}\n`);
 * }
 * ```
 */
export class MessageReader<T = unknown> implements ChannelHandler<T>, AsyncIterable<T> {
  readonly #readAhead: number;
  readonly #items = new Queue<Item<T>>();
  readonly #waiters = new Set<(item: Item<T> | undefined) => void>();
  #ctx: Context | undefined;
  #hasEnded = false;
  /** Whether the end of input has arrived and is not yet passed on. */
  #owesEnd = false;
  #holds = 0;
  #isNeeded: (() => boolean) | undefined;
  #lastError: unknown;

  /**
   * Makes a reader for one channel, which keeps up to `readAhead` (16) messages ready. With 0, a decoder works only
   * while someone waits, so it can be replaced between any two messages.
   */
  constructor(options: { readAhead?: number } = {}) {
    this.#readAhead = checkInteger("readAhead", checkOptions("MessageReader", options, "readAhead").readAhead ?? 16, 0);
  }

  static {
    holdOpen = (reader, isNeeded) => {
      reader.#isNeeded = isNeeded;
      return () => reader.#passEnd();
    };
  }

  /** The messages and errors that wait to be received. */
  get pendingCount(): number {
    return this.#items.length;
  }

  /** The next message, or undefined once the input has ended. An abort loses no message. */
  async receive({ signal }: AbortOptions = {}): Promise<T | undefined> {
    return (await this.#next(signal))?.message;
  }

  /** The messages until the input ends. The channel stays open for replies until the loop is left, and after a break. */
  async *[Symbol.asyncIterator](): AsyncIterator<T> {
    const release = this.#hold();
    try {
      for (let item; (item = await this.#next(undefined));) yield item.message;
    } finally {
      release();
    }
  }

  /** Joins the pipeline's flow control. */
  handlerAdded(ctx: ChannelHandlerContext): void {
    readers.set(ctx.channel, this as MessageReader);
    const isBusy = (): boolean => this.#readAhead === 0 && this.#waiters.size === 0;
    (this.#ctx = ctx as Context).attach({
      get isBusy() {
        return isBusy();
      },
      inputEnded: () => {
        this.#owesEnd = true;
        this.#end();
        this.#passEnd();
      },
      shutDown: () => this.#end(),
      takeBuffered: () => this.#takeMessages(),
    });
    if (this.#waiters.size > 0) this.#demand();
  }

  /** Keeps a message. */
  channelRead(_ctx: ChannelHandlerContext, message: T): void {
    this.#add({ message });
  }

  /** Keeps an error. */
  exceptionCaught(_ctx: ChannelHandlerContext, error: unknown): void {
    this.#add({ error: this.#lastError = error });
    if (!fatalErrors.has(error as object)) return;
    this.#end();
    this.#ctx!.pipeline.core.closer.closeWhenIdle();
  }

  /** Ends the messages. If the channel is still open, those that were not read go to the next handler. */
  handlerRemoved(ctx: ChannelHandlerContext): void {
    const { closeCause, isOpen } = this.#ctx!.pipeline.core;
    if (closeCause !== undefined && closeCause !== this.#lastError && !this.#hasEnded) this.#add({ error: closeCause });
    const unread = isOpen ? this.#takeMessages() : [];
    for (const message of unread) ctx.fireChannelRead(message);
    if (unread.length > 0) ctx.fireChannelReadComplete();
    this.#end();
    this.#holds = 0;
    this.#isNeeded = undefined;
    this.#passEnd();
  }

  async #next(signal: AbortSignal | undefined): Promise<{ message: T } | undefined> {
    signal?.throwIfAborted();
    let item = this.#items.shift();
    if (item) this.#updateFlow();
    else if (!this.#hasEnded) {
      const { promise, resolve } = Promise.withResolvers<Item<T> | undefined>();
      let isAborted = false;
      const leave = (): boolean => isAborted = this.#waiters.delete(resolve);
      this.#waiters.add(resolve);
      this.#demand();
      // An abort that comes after the message was handed over is too late, and must not lose it.
      item = await abortable(promise, signal, leave).catch((reason) => isAborted ? Promise.reject(reason) : promise);
    }
    if (item && "error" in item) throw item.error;
    return item;
  }

  #demand(): void {
    const ctx = this.#ctx;
    if (!ctx) return;
    ctx.pipeline.setUp?.inputAwaited();
    ctx.pipeline.queueResume();
    if (!ctx.channel.config.autoRead) ctx.read();
  }

  #add(item: Item<T>): void {
    const [waiter] = this.#waiters;
    if (!waiter) {
      this.#items.push(item);
      return this.#updateFlow();
    }
    this.#waiters.delete(waiter);
    waiter(item);
    if (this.#waiters.size > 0) this.#demand();
  }

  #takeMessages(): T[] {
    const messages: T[] = [];
    for (const item of this.#items.takeAll()) "message" in item ? messages.push(item.message) : this.#items.push(item);
    this.#updateFlow();
    return messages;
  }

  #updateFlow(): void {
    const ctx = this.#ctx!;
    const wasStalled = ctx.isStalled;
    ctx.pipeline.core.madeProgress();
    ctx.isStalled = !ctx.isRemoved && this.#items.length >= Math.max(this.#readAhead, 1);
    if (wasStalled && !ctx.isStalled) ctx.pipeline.queueResume();
  }

  #end(): void {
    this.#hasEnded = true;
    for (const waiter of this.#waiters) waiter(undefined);
    this.#waiters.clear();
  }

  #hold(): () => void {
    let isHeld = true;
    this.#holds++;
    return () => {
      if (!isHeld) return;
      isHeld = false;
      // A turn later, so that the code which follows a loop can still write.
      const release = (): void => {
        this.#holds--;
        this.#passEnd();
      };
      if (this.#owesEnd) setImmediate(release);
      else release();
    };
  }

  #passEnd(): void {
    if (!this.#owesEnd || this.#holds > 0 || this.#isNeeded?.()) return;
    this.#owesEnd = false;
    this.#ctx!.fireInputEnded();
  }
}

/**
 * The channel's {@linkcode MessageReader}, which is added last if there is none. Call it in the initializer, or straight
 * after awaiting the connect. If a message has already gone by unread, it throws rather than hide the loss.
 *
 * @example
 * ```ts
 * import { type Channel, messages } from "@sluice/net";
 *
 * async function ask(channel: Channel, question: string): Promise<string | undefined> {
 *   const replies = messages<string>(channel);
 *   await channel.writeAndFlush(`${question}\n`);
 *   return await replies.receive({ signal: AbortSignal.timeout(5000) });
 * }
 * ```
 */
export function messages<T = unknown>(channel: Channel): MessageReader<T> {
  let reader = readers.get(channel);
  if (!reader || channel.isOpen) reader = channel.pipeline.get(MessageReader);
  if (!reader) {
    if ((channel.unsafe as Core).pipeline.hasDropped) {
      throw new Error(
        `Cannot read the messages of ${channel}: some were dropped. Add a MessageReader in the initializer`,
      );
    }
    channel.pipeline.addLast(reader = new MessageReader());
  }
  return reader as MessageReader<T>;
}
