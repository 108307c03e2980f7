import type { Channel } from "../channel/channel.ts";
import { log } from "../channel/logger.ts";
import type { ChannelHandler } from "../channel/pipeline/handler.ts";
import type { ChannelHandlerContext } from "../channel/pipeline/pipeline.ts";
import type { InputEnd, StageControl } from "../channel/pipeline/stage.ts";
import { DecoderError } from "../codec/errors.ts";
import type { AbortOptions } from "../internal/abort.ts";
import { checkInteger, checkOptions } from "../internal/checks.ts";
import { discard } from "../internal/counted.ts";
import { isFatal, isReset, messageOf } from "../internal/errors.ts";
import { LinkedList } from "../internal/linked_list.ts";
import { Queue } from "../internal/queue.ts";

interface Failure {
  readonly error: unknown;
  /** Whether only the reader knows of it, so that it must be logged if nobody receives it. */
  isUnseen: boolean;
}

type Item<T> = { message: T } | Failure;

/** After a failure the reader takes this much, so that the channel's last events need not wait for it. */
const MESSAGES_WHEN_CLOSED = 65536;
const ERRORS_WHEN_CLOSED = 1024;

/** Finds a reader after its channel has closed, and so emptied its pipeline. */
const readers = new WeakMap<Channel, MessageReader>();

/** Keeps the end of input from closing a reader's channel while `isNeeded`. The returned function asks it again. */
export let holdOpen: (reader: MessageReader, isNeeded: () => boolean) => () => void;

/**
 * The last handler of a pipeline whose messages are pulled, with `for await` or `receive()`. The caller owns each one.
 * An error in the pipeline is thrown in its place among them. Reading pauses while `readAhead` messages wait, and
 * `close()` drops those that do.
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
  readonly #waiters = new LinkedList<(item: Item<T> | undefined) => void>();
  #ctx: ChannelHandlerContext | undefined;
  #control: StageControl | undefined;
  #pause: Disposable | undefined;
  #errorCount = 0;
  #hasEnded = false;
  /** The failure that ended the input. It may also come as an error, but is received once. */
  #failure: Failure | undefined;
  #lastError: unknown;
  /** The `for await` loops that are running. */
  #loops = 0;
  #isNeeded: (() => boolean) | undefined;
  /** Passes on the end of input, if it waits here. */
  #releaseEnd: (() => void) | undefined;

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
    this.#dropIfClosed();
    return this.#items.length;
  }

  /** The next message, or undefined once the input has ended. An abort loses no message. */
  async receive({ signal }: AbortOptions = {}): Promise<T | undefined> {
    const item = await this.#next(signal);
    return item && !this.#isTooLate(item.message) ? item.message : undefined;
  }

  /** The messages until the input ends. The channel stays open for replies until the loop is left, and after a break. */
  async *[Symbol.asyncIterator](): AsyncIterator<T> {
    this.#loops++;
    try {
      while (true) {
        const item = await this.#next(undefined);
        if (!item) return;
        if (!this.#isTooLate(item.message)) yield item.message;
      }
    } finally {
      // A turn later, so that the code which follows a loop can still write.
      if (this.#releaseEnd) setImmediate(() => this.#leaveLoop());
      else this.#leaveLoop();
    }
  }

  /** Joins the pipeline's flow control. */
  handlerAdded(ctx: ChannelHandlerContext): void {
    readers.set(ctx.channel, this as MessageReader);
    this.#ctx = ctx;
    this.#control = ctx.attach({
      takeInput: () => this.#takeMessages(),
      inputEnded: (end) => this.#inputEnded(end),
    });
    ctx.channel.closeFuture.addListener(this.#updateFlow);
    this.#updateFlow();
    this.#demand();
  }

  /** Keeps a message. */
  channelRead(_ctx: ChannelHandlerContext, message: T): void {
    this.#add({ message });
  }

  /** Keeps an error. After a `close()`, one that nobody is waiting for passes on. */
  exceptionCaught(ctx: ChannelHandlerContext, error: unknown): void {
    const failure = this.#failure;
    if (this.#control!.isInputDropped && this.#waiters.length === 0) ctx.fireExceptionCaught(error);
    else if (failure && failure.error === error) failure.isUnseen = true;
    else this.#add({ error, isUnseen: true });
    this.#lastError = error;
    this.#logUnseenLater();
    if (this.#hasEnded || !isFatal(error)) return;
    this.#end();
    this.#control!.endInput(error);
  }

  /** Ends the messages. If the channel is still open, those that were not read go to the next handler. */
  handlerRemoved(ctx: ChannelHandlerContext): void {
    ctx.channel.closeFuture.removeListener(this.#updateFlow);
    this.#end();
  }

  async #next(signal: AbortSignal | undefined): Promise<{ message: T } | undefined> {
    signal?.throwIfAborted();
    this.#dropIfClosed();
    let item = this.#items.shift();
    if (item && "error" in item) this.#errorCount--;
    if (item) this.#updateFlow();
    else if (!this.#hasEnded) item = await this.#wait(signal);
    if (item && "error" in item) throw item.error;
    return item;
  }

  /** A `close()` may have come while the message was on its way to the caller. */
  #isTooLate(message: T): boolean {
    if (!this.#control!.isInputDropped) return false;
    discard(message);
    return true;
  }

  /** An abort that comes after the message was handed over is too late, and does not lose it. */
  #wait(signal: AbortSignal | undefined): Promise<Item<T> | undefined> {
    const { promise, resolve, reject } = Promise.withResolvers<Item<T> | undefined>();
    const abort = (): void => {
      this.#waiters.delete(link);
      this.#updateFlow();
      reject(signal!.reason);
    };
    const link = this.#waiters.push((item) => {
      signal?.removeEventListener("abort", abort);
      resolve(item);
    });
    signal?.addEventListener("abort", abort, { once: true });
    this.#updateFlow();
    this.#demand();
    return promise;
  }

  #demand(): void {
    const ctx = this.#ctx;
    if (ctx && this.#waiters.length > 0 && !ctx.channel.config.autoRead) ctx.read();
  }

  #add(item: Item<T>): void {
    const waiter = this.#waiters.shift();
    if (waiter) waiter(item);
    else this.#items.push(item);
    if (!waiter && "error" in item) this.#errorCount++;
    this.#updateFlow();
    this.#demand();
  }

  /** The pipeline takes the messages at a `close()`, but not from a reader that has already left it. */
  #dropIfClosed(): void {
    if (this.#control?.isInputDropped && this.#items.length > 0) this.#takeMessages().forEach(discard);
  }

  #takeMessages(): T[] {
    const messages: T[] = [];
    for (const item of this.#items.takeAll()) {
      if ("message" in item) messages.push(item.message);
      else this.#items.push(item);
    }
    this.#updateFlow();
    return messages;
  }

  readonly #updateFlow = (): void => {
    const ctx = this.#ctx;
    const control = this.#control;
    if (!ctx || !control) return;
    const count = this.#items.length;
    const isAwaited = this.#waiters.length > 0;
    const limit = ctx.channel.isOpen ? this.#readAhead : Math.max(this.#readAhead, MESSAGES_WHEN_CLOSED);
    const isFull = count >= limit || (!ctx.channel.isOpen && this.#errorCount >= ERRORS_WHEN_CLOSED);
    control.isFull = isFull && !isAwaited;
    control.activity = isAwaited ? "waiting" : this.#loops > 0 || count > 0 ? "working" : "idle";
    if (count > 0 && isFull) this.#pause ??= ctx.pauseReading();
    else {
      this.#pause?.[Symbol.dispose]();
      this.#pause = undefined;
    }
  };

  #inputEnded({ isWhole, failure }: InputEnd): Promise<void> | undefined {
    if (failure !== undefined && failure !== this.#lastError) {
      this.#failure = { error: failure, isUnseen: false };
      this.#add(this.#failure);
    }
    this.#end();
    if (!isWhole || !this.#holdsEnd) return undefined;
    return new Promise((resolve) => this.#releaseEnd = resolve);
  }

  #end(): void {
    this.#hasEnded = true;
    while (this.#waiters.length > 0) this.#waiters.shift()!(undefined);
    this.#updateFlow();
    this.#logUnseenLater();
  }

  #leaveLoop(): void {
    this.#loops--;
    this.#updateFlow();
    this.#passEnd();
    this.#logUnseenLater();
  }

  get #holdsEnd(): boolean {
    return this.#loops > 0 || (this.#isNeeded?.() ?? false);
  }

  #passEnd(): void {
    if (this.#holdsEnd) return;
    this.#releaseEnd?.();
    this.#releaseEnd = undefined;
  }

  /**
   * Logs the errors that nobody comes for within a turn. They can still be received. Bad input waits for its place until
   * the input ends, but any other error may be that of the very code that was reading.
   */
  #logUnseenLater(): void {
    if (this.#loops > 0 || this.#errorCount === 0) return;
    const isDue = (item: Item<T>): item is Failure =>
      "error" in item && item.isUnseen && (this.#hasEnded || !(item.error instanceof DecoderError));
    setImmediate(() => {
      const unseen = this.#loops > 0 ? [] : [...this.#items].filter(isDue);
      if (unseen.length === 0) return;
      for (const failure of unseen) failure.isUnseen = false;
      const count = unseen.length > 1 ? `${unseen.length} errors, of which this is the first,` : "an error";
      const { channel } = this.#ctx!;
      const line = `Nobody received ${count} from the MessageReader of ${channel}`;
      const isRoutine = isReset(channel.closeCause) && unseen.every(({ error }) => isReset(error));
      if (isRoutine) log("debug", `${line}: ${messageOf(unseen[0].error)}`);
      else log("warn", line, unseen[0].error);
    });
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
    if (channel.pipeline.hasDroppedMessages) {
      throw new Error(
        `Cannot read the messages of ${channel}: some were dropped. Add a MessageReader in the initializer`,
      );
    }
    reader = new MessageReader();
    channel.pipeline.addLast(reader);
  }
  return reader as MessageReader<T>;
}
