import type { ByteBufAllocator } from "../buffer/allocator.ts";
import type { AbortOptions } from "../internal/abort.ts";
import type { SocketAddress } from "./address/address.ts";
import { type Attribute, AttributeCell, type AttributeKey } from "./attribute.ts";
import type { ChannelConfig } from "./config/channel_config.ts";
import { Core } from "./core/_core.ts";
import type { EventLoop } from "./loop/event_loop.ts";
import { ChannelFuture, ChannelPromise } from "./loop/future.ts";
import type { ChannelOutboundInvoker, ChannelPipeline } from "./pipeline/pipeline.ts";
import type { AcceptedSocket, Transport, TransportKind } from "./transport.ts";
import type { Unsafe } from "./unsafe.ts";

/** What is true of every channel of one kind. */
export interface ChannelMetadata {
  /** What the channel carries. */
  readonly kind: TransportKind;
  /** Whether `disconnect` leaves the channel open. */
  readonly hasDisconnect: boolean;
  /** The default of `MAX_MESSAGES_PER_READ`. */
  readonly defaultMaxMessagesPerRead: number;
}

const METADATA: Record<TransportKind, ChannelMetadata> = {
  stream: Object.freeze({ kind: "stream", hasDisconnect: false, defaultMaxMessagesPerRead: 16 }),
  listener: Object.freeze({ kind: "listener", hasDisconnect: false, defaultMaxMessagesPerRead: 16 }),
  datagram: Object.freeze({ kind: "datagram", hasDisconnect: true, defaultMaxMessagesPerRead: 1 }),
};
const THREAD_TAG = Math.floor(Math.random() * 2 ** 32).toString(16).padStart(8, "0");
let channelsMade = 0;

/**
 * A connection, a listener or a datagram socket, with its pipeline. Operations start at the pipeline's tail, and
 * report through a future instead of throwing. To add a transport, extend this class with a {@linkcode Transport}.
 *
 * @example
 * ```ts
 * import type { Channel } from "@sluice/net";
 *
 * async function produce(channel: Channel, chunks: Iterable<Uint8Array>): Promise<void> {
 *   for (const chunk of chunks) {
 *     await channel.whenWritable();
 *     channel.write(chunk);
 *   }
 *   await channel.close();
 * }
 * ```
 */
export class Channel implements ChannelOutboundInvoker, AsyncDisposable {
  /** The listener that accepted this channel, if it is on this thread. */
  readonly parent: Channel | undefined;
  readonly #core: Core;
  readonly #serial = ++channelsMade;
  #attributes: Map<AttributeKey<unknown>, Attribute<unknown>> | undefined;

  /** Makes a channel on a transport. It has no socket until it binds or connects, unless it was accepted. */
  constructor(transport: Transport, accepted?: AcceptedSocket) {
    this.parent = accepted?.parent;
    this.#core = new Core(this, transport, accepted);
  }

  /** A short name that no other channel has. */
  get id(): string {
    return `${THREAD_TAG}-${this.#serial.toString(16)}`;
  }

  /** The handlers. */
  get pipeline(): ChannelPipeline {
    return this.#core.pipeline;
  }

  /** The options. */
  get config(): ChannelConfig {
    return this.#core.config;
  }

  /** The operations beneath the pipeline. */
  get unsafe(): Unsafe {
    return this.#core;
  }

  /** What is true of this kind of channel. */
  get metadata(): ChannelMetadata {
    return METADATA[this.#core.transport.kind];
  }

  /** The loop that the channel is, or last was, registered with. Throws before the first registration. */
  get eventLoop(): EventLoop {
    if (!this.#core.hasLoop) throw new Error(`Cannot get the event loop of ${this}: it was never registered`);
    return this.#core.loop;
  }

  /** Where the channel's buffers come from. */
  get alloc(): ByteBufAllocator {
    return this.#core.settings.allocator;
  }

  /** Succeeds when the channel has closed, for whatever reason. */
  get closeFuture(): ChannelFuture {
    return this.#core.closeFuture;
  }

  /** The first error that closed the channel, or that ended its input or output. */
  get closeCause(): unknown {
    return this.#core.cause;
  }

  /** True until the channel begins to close. */
  get isOpen(): boolean {
    return this.#core.isOpen;
  }

  /** Whether the channel belongs to an event loop. */
  get isRegistered(): boolean {
    return this.#core.isRegistered;
  }

  /** Whether the channel is open, and connected or (unless it is a stream) bound. */
  get isActive(): boolean {
    return this.#core.isActive;
  }

  /** Whether the channel takes writes and its pending bytes are within the water marks. */
  get isWritable(): boolean {
    return this.#core.output.isWritable;
  }

  /** The bytes waiting to be written, with 96 more for each write. */
  get pendingWriteBytes(): number {
    return this.#core.output.pending;
  }

  /** Whether the peer's end of input has reached the handlers, or the channel is closed. */
  get isInputShutdown(): boolean {
    return this.#core.inputState === "delivered" || !this.isOpen;
  }

  /** Whether the channel takes no more writes. */
  get isOutputShutdown(): boolean {
    return !this.#core.acceptsWrites;
  }

  /** This end, once bound or connected. It stays readable after the close. */
  get localAddress(): SocketAddress | undefined {
    return this.#core.localAddress;
  }

  /** The other end, once connected. It stays readable after the close. */
  get remoteAddress(): SocketAddress | undefined {
    return this.#core.remoteAddress;
  }

  /** The address that the channel was told to connect to, with its host name. */
  get connectAddress(): SocketAddress | undefined {
    return this.#core.connectAddress;
  }

  /** The attribute for a key: the same object each time. */
  attr<T>(key: AttributeKey<T>): Attribute<T> {
    this.#attributes ??= new Map();
    const attribute = this.#attributes.get(key) ?? new AttributeCell(key);
    this.#attributes.set(key, attribute);
    return attribute as Attribute<T>;
  }

  /** Whether `attr` has been called with a key. */
  hasAttr(key: AttributeKey<unknown>): boolean {
    return this.#attributes?.has(key) ?? false;
  }

  /** Binds a local address. A failure closes the channel. */
  bind(localAddress: SocketAddress, promise?: ChannelPromise): ChannelFuture {
    return this.#core.pipeline.tail.bind(localAddress, promise);
  }

  /** Connects to a peer. A failure closes the channel. */
  connect(remoteAddress: SocketAddress, localAddress?: SocketAddress, promise?: ChannelPromise): ChannelFuture {
    return this.#core.pipeline.tail.connect(remoteAddress, localAddress, promise);
  }

  /** Forgets a datagram channel's peer, or closes any other channel. */
  disconnect(promise?: ChannelPromise): ChannelFuture {
    return this.#core.pipeline.tail.disconnect(promise);
  }

  /** Sends the earlier writes, flushed or not, and closes. From the call on, no message is handled. */
  close(promise?: ChannelPromise): ChannelFuture {
    return this.#core.pipeline.tail.close(promise);
  }

  /** Like `close()`, and keeps an error as the `closeCause`. It goes to `exceptionCaught` unless it has been there. */
  closeWithError(cause: unknown): ChannelFuture {
    const core = this.#core;
    const { errors, head } = core.pipeline;
    if (cause !== undefined && !errors.hasFired(cause)) errors.report(head, cause);
    if (core.isOpen) core.blame(cause);
    return this.close();
  }

  /** Closes at once, past the handlers, and fails the writes that are waiting. See `closeWithError` for the cause. */
  abort(cause?: unknown): ChannelFuture {
    // Where the method itself is a listener, its argument is no cause.
    const isEvent = cause instanceof Event && !(cause instanceof ErrorEvent);
    this.#core.abort(isEvent || cause instanceof ChannelFuture ? undefined : cause);
    return this.closeFuture;
  }

  /** Sends the earlier writes and then the end of output. Reading goes on. */
  shutdownOutput(promise?: ChannelPromise): ChannelFuture {
    return this.#core.pipeline.tail.shutdownOutput(promise);
  }

  /** Takes the channel off its event loop, which pauses it until it is registered again. */
  deregister(promise?: ChannelPromise): ChannelFuture {
    return this.#core.pipeline.tail.deregister(promise);
  }

  /** Asks for one message while `AUTO_READ` is off. */
  read(): this {
    this.#core.pipeline.tail.read();
    return this;
  }

  /** Queues a message and takes it over. Leave a `Uint8Array` unchanged until the future is done. */
  write(message: unknown, promise?: ChannelPromise): ChannelFuture {
    return this.#core.pipeline.tail.write(message, promise);
  }

  /** Starts sending the queued messages. */
  flush(): this {
    this.#core.pipeline.tail.flush();
    return this;
  }

  /** Writes and flushes. */
  writeAndFlush(message: unknown, promise?: ChannelPromise): ChannelFuture {
    return this.#core.pipeline.tail.writeAndFlush(message, promise);
  }

  /** Resolves once the channel is writable, flushing if it is not. Rejects with `ClosedChannelError` if it closes. */
  whenWritable({ signal }: AbortOptions = {}): Promise<void> {
    return this.#core.output.whenWritable(signal);
  }

  /** A promise for an operation on this channel. */
  newPromise(): ChannelPromise {
    return new ChannelPromise(this);
  }

  /** Closes the channel without loss. */
  async [Symbol.asyncDispose](): Promise<void> {
    await this.close();
  }

  /** The id and the addresses. */
  toString(): string {
    const ends = [this.localAddress, this.remoteAddress].filter((address) => address !== undefined);
    return `[${[this.id, ends.join(" <-> ")].join(" ").trim()}]`;
  }
}
