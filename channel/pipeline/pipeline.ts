import type { ByteBufAllocator } from "../../buffer/allocator.ts";
import type { SocketAddress } from "../address/address.ts";
import type { Channel } from "../channel.ts";
import type { EventLoop } from "../loop/event_loop.ts";
import type { ChannelFuture, ChannelPromise } from "../loop/future.ts";
import type { ChannelHandler, HandlerOrInitializer } from "./handler.ts";
import type { ChannelProgress, ChannelStage, StageControl } from "./stage.ts";

/** Sends inbound events towards the tail: from the head on a pipeline, or from the next handler on a context. */
export interface ChannelInboundInvoker {
  /** Calls the next `channelRegistered`. */
  fireChannelRegistered(): this;
  /** Calls the next `channelUnregistered`. */
  fireChannelUnregistered(): this;
  /** Calls the next `channelActive`. */
  fireChannelActive(): this;
  /** Calls the next `channelInactive`. */
  fireChannelInactive(): this;
  /** Hands a message to the next `channelRead`. The tail releases it. */
  fireChannelRead(message: unknown): this;
  /** Calls the next `channelReadComplete`. */
  fireChannelReadComplete(): this;
  /** Calls the next `channelWritabilityChanged`. */
  fireChannelWritabilityChanged(): this;
  /** Calls the next `userEventTriggered`. */
  fireUserEventTriggered(event: unknown): this;
  /** Calls the next `exceptionCaught`. The tail logs the error. */
  fireExceptionCaught(error: unknown): this;
}

/** Sends operations towards the socket: from the tail on a channel, or from the previous handler on a context. */
export interface ChannelOutboundInvoker {
  /** Binds a local address. A failure closes the channel. */
  bind(localAddress: SocketAddress, promise?: ChannelPromise): ChannelFuture;
  /** Connects to a peer. A failure closes the channel. */
  connect(remoteAddress: SocketAddress, localAddress?: SocketAddress, promise?: ChannelPromise): ChannelFuture;
  /** Forgets a datagram channel's peer, or closes any other channel. */
  disconnect(promise?: ChannelPromise): ChannelFuture;
  /** Sends the earlier writes, flushed or not, and closes. From the call on, no message is handled. */
  close(promise?: ChannelPromise): ChannelFuture;
  /** Sends the earlier writes and then the end of output. Reading goes on. */
  shutdownOutput(promise?: ChannelPromise): ChannelFuture;
  /** Takes the channel off its event loop, which pauses it until it is registered again. */
  deregister(promise?: ChannelPromise): ChannelFuture;
  /** Asks for one message while `AUTO_READ` is off. */
  read(): this;
  /** Queues a message and takes it over. Leave a `Uint8Array` unchanged until the future is done. */
  write(message: unknown, promise?: ChannelPromise): ChannelFuture;
  /** Starts sending the queued messages. */
  flush(): this;
  /** Writes and flushes. */
  writeAndFlush(message: unknown, promise?: ChannelPromise): ChannelFuture;
  /** A promise for an operation on this channel. */
  newPromise(): ChannelPromise;
}

/** A handler's place in a pipeline. */
export interface ChannelHandlerContext extends ChannelInboundInvoker, ChannelOutboundInvoker {
  /** The channel. */
  readonly channel: Channel;
  /** The pipeline. */
  readonly pipeline: ChannelPipeline;
  /** The handler. */
  readonly handler: ChannelHandler;
  /** The handler's name, unique in the pipeline. */
  readonly name: string;
  /** The channel's allocator. */
  readonly alloc: ByteBufAllocator;
  /** The channel's event loop. */
  readonly eventLoop: EventLoop;
  /** Whether the handler has left the pipeline. */
  readonly isRemoved: boolean;
  /** The times to judge a timeout by. */
  readonly progress: ChannelProgress;
  /**
   * Stops the input until the result is disposed of, or the handler is removed. The socket is not read, decoders stop
   * between messages, and a handler that has no stage gets no `channelRead`. Pauses add up, and `read()` ends none.
   */
  pauseReading(): Disposable;
  /** Runs a task later with the channel's own `AsyncLocalStorage` stores, even once its loop has terminated. */
  execute(task: () => unknown): void;
  /** Tells the pipeline that the handler keeps input. Call it once, usually in `handlerAdded`. */
  attach(stage: ChannelStage): StageControl;
}

/** A class of handler, to look one up by. */
export type HandlerClass<H extends ChannelHandler = ChannelHandler> = { readonly prototype: H } & NewableFunction;

/** Picks a handler in a pipeline: by name, by identity, or the first of a class. */
export type HandlerSelector = string | ChannelHandler | HandlerClass;

/** The handlers of a channel, from the head at the socket to the tail. It may be changed at any time. */
export interface ChannelPipeline extends ChannelInboundInvoker, Iterable<[name: string, handler: ChannelHandler]> {
  /** The channel. */
  readonly channel: Channel;
  /** The handlers' names, head first. */
  readonly names: string[];
  /** Whether a message has reached the tail, and been released there. */
  readonly hasDroppedMessages: boolean;
  /** Adds handlers at the head, in the order given. */
  addFirst(...handlers: HandlerOrInitializer[]): this;
  /** Adds a named handler at the head. */
  addFirst(name: string, handler: HandlerOrInitializer): this;
  /** Adds handlers at the tail. */
  addLast(...handlers: HandlerOrInitializer[]): this;
  /** Adds a named handler at the tail. */
  addLast(name: string, handler: HandlerOrInitializer): this;
  /** Adds handlers on the head side of another. */
  addBefore(base: HandlerSelector, ...handlers: HandlerOrInitializer[]): this;
  /** Adds a named handler on the head side of another. */
  addBefore(base: HandlerSelector, name: string, handler: HandlerOrInitializer): this;
  /** Adds handlers on the tail side of another. */
  addAfter(base: HandlerSelector, ...handlers: HandlerOrInitializer[]): this;
  /** Adds a named handler on the tail side of another. */
  addAfter(base: HandlerSelector, name: string, handler: HandlerOrInitializer): this;
  /** Removes a handler and returns it. Throws if there is none. */
  remove(selector: HandlerSelector): ChannelHandler;
  /** Puts handlers in the place of another, and returns the old one. They get whatever input it still held. */
  replace(selector: HandlerSelector, ...handlers: HandlerOrInitializer[]): ChannelHandler;
  /** Puts a named handler in the place of another, and returns the old one. */
  replace(selector: HandlerSelector, name: string, handler: HandlerOrInitializer): ChannelHandler;
  /** The first handler of a class. */
  get<H extends ChannelHandler>(type: HandlerClass<H>): H | undefined;
  /** The handler with a name. */
  get(name: string): ChannelHandler | undefined;
  /** A handler's context. */
  context(selector: HandlerSelector): ChannelHandlerContext | undefined;
}
