import type { ByteBufAllocator } from "../../buffer/allocator.ts";
import { discard } from "../../buffer/reference_counted.ts";
import type { SocketAddress } from "../address/address.ts";
import type { Channel } from "../channel.ts";
import { log, runLogged } from "../logger.ts";
import type { Loop } from "../loop/_loop.ts";
import { type ChannelFuture, ChannelPromise, futures, type WriteOrigin } from "../loop/future.ts";
import * as E from "./_events.ts";
import { HeldEvents } from "./_held_events.ts";
import type { Pipeline } from "./_pipeline.ts";
import type { ChannelHandler } from "./handler.ts";
import type { ChannelHandlerContext } from "./pipeline.ts";

/** What a library handler that buffers input tells the pipeline. */
export interface InputStage {
  /** Whether it turns a stream into whole frames. */
  readonly isFraming?: boolean;
  /** Whether the stages before it should keep their next message for now. */
  readonly isBusy?: boolean;
  /** The input has ended. The stage calls `ctx.fireInputEnded()` once it has passed everything on. */
  inputEnded(): void;
  /** A reason to pause has gone, while `ctx.isStalled`. */
  resume?(): void;
  /** Gives up the input that it has not passed on. */
  takeBuffered?(): unknown[];
  /** The event loop is shutting down, so no more input will come. */
  shutDown?(): void;
}

/** The pending promises of an async `write`, and what must follow the writes that they have yet to make. */
interface AsyncWrites {
  count: number;
  needsFlush: boolean;
  readonly endings: (() => void)[];
}

/** Whether `channelRead` is running, and whether its handler was removed meanwhile. */
const IDLE = 0;
const READING = 1;
const LEAVING = 2;
const ENDINGS = E.CLOSE | E.SHUTDOWN_OUTPUT;

/** The last of the handlers that took a context's place. Operations from the old context pass through them. */
export const replacements: WeakMap<Context, Context> = new WeakMap();

export class Context implements ChannelHandlerContext, WriteOrigin {
  readonly pipeline: Pipeline;
  readonly handler: ChannelHandler;
  readonly name: string;
  prev!: Context;
  next!: Context;
  isAdded = false;
  isRemoved = false;
  stage: InputStage | undefined;
  /** The events that the handler takes. */
  #events = 0;
  /** The events that stop here: all inbound ones while any are held, so that none overtakes another. */
  #stops = 0;
  #held: HeldEvents | undefined;
  #isStalled = false;
  #reading = IDLE;
  #writing: AsyncWrites | undefined;

  constructor(pipeline: Pipeline, name: string, handler: ChannelHandler, events = 0) {
    this.pipeline = pipeline;
    this.name = name;
    this.handler = handler;
    this.#events = this.#stops = events;
  }

  get channel(): Channel {
    return this.pipeline.channel;
  }

  get alloc(): ByteBufAllocator {
    return this.pipeline.core.settings.allocator;
  }

  get eventLoop(): Loop {
    return this.pipeline.core.loop;
  }

  // Membership

  activate(): void {
    this.isAdded = true;
    this.#setEvents(E.eventsOf(this.handler));
    try {
      this.#watch(this.handler.handlerAdded?.(this), 0);
    } catch (error) {
      this.retire();
      this.pipeline.setUpFailed(this, error);
    }
  }

  /** Leaves the pipeline. While it reads or holds events the context stays linked, unseen, to pass them on in order. */
  retire(): void {
    if (this.isRemoved) return;
    this.isRemoved = true;
    this.hold();
    if (this.#reading === READING) {
      this.#reading = LEAVING;
      this.hold();
    }
    this.#setEvents(0);
    try {
      if (this.isAdded) this.#watch(this.handler.handlerRemoved?.(this), 0);
    } catch (error) {
      this.fireExceptionCaught(error);
    }
    this.isStalled = false;
    this.unhold();
  }

  attach(stage: InputStage): void {
    this.stage = stage;
    this.#setEvents(this.#events | E.INPUT_ENDED);
  }

  #setEvents(events: number): void {
    this.#events = events;
    this.#stops = events | (this.#held ? E.ALL_INBOUND : 0) | (this.#writing ? E.FLUSH | ENDINGS : 0);
  }

  // Holding events back

  /** Makes inbound events wait here until the matching `unhold`. */
  hold(): void {
    (this.#held ??= new HeldEvents()).holds++;
    this.#stops |= E.ALL_INBOUND;
  }

  unhold(): void {
    const held = this.#held!;
    if (--held.holds > 0 || held.isReplaying) return;
    held.isReplaying = true;
    for (let next; held.holds === 0 && (next = held.shift());) {
      if (next[0] === E.MESSAGE) this.pipeline.addBacklog(-1);
      this.#dispatch(next[0], next[1]);
    }
    held.isReplaying = false;
    if (held.holds > 0) return;
    this.#held = undefined;
    this.#setEvents(this.#events);
    this.#unlinkIfDone();
  }

  #unlinkIfDone(): void {
    if (this.isRemoved && !this.#held && !this.#writing && this.prev.next === this) {
      this.prev.next = this.next;
      this.next.prev = this.prev;
    }
  }

  /** Whether this stage has input that it may not pass on yet, which stops the socket from being read. */
  get isStalled(): boolean {
    return this.#isStalled;
  }

  set isStalled(value: boolean) {
    if (value === this.#isStalled) return;
    this.#isStalled = value;
    this.pipeline.addBacklog(value ? 1 : -1);
  }

  /** Whether a stage should stop between messages, because the next one could only wait. */
  get isCongested(): boolean {
    let isNearest = true;
    for (let ctx = this.next; ctx !== undefined; ctx = ctx.next) {
      if (ctx.#isStalled || ctx.#held?.messages || ctx.stage?.isBusy || (isNearest && ctx.#held?.isAwaiting)) {
        return true;
      }
      if (ctx.#events & E.MESSAGE) isNearest = false;
    }
    return this.pipeline.core.outbound.pausesReads;
  }

  /** Gives up the messages that wait here or in the stage, oldest first. */
  takeBuffered(): unknown[] {
    const own = this.stage?.takeBuffered?.() ?? [];
    const held = this.#held?.takeMessages() ?? [];
    this.pipeline.addBacklog(-held.length);
    return [...own, ...held];
  }

  #await(result: Promise<unknown>, message: unknown): void {
    this.hold();
    this.#held!.isAwaiting = true;
    this.pipeline.running++;
    const done = (): void => {
      this.#held!.isAwaiting = false;
      this.unhold();
      this.pipeline.handlerSettled();
    };
    result.then(done, (error) => {
      this.pipeline.abandon(message);
      this.raise(error);
      done();
    });
  }

  // Inbound

  /** Gives an event to this context itself. */
  deliver(event: number, argument?: unknown): void {
    if (this.#held === undefined) return this.#dispatch(event, argument);
    this.#held.push(event, argument);
    if (event === E.MESSAGE) this.pipeline.addBacklog(1);
  }

  /** Gives this context an error of its own handler, ahead of any events that wait here. */
  raise(error: unknown): void {
    this.#dispatch(E.EXCEPTION, error);
  }

  /** Whether an event given to this context could reach a handler, now or after waiting. */
  reaches(event: number): boolean {
    return this.#held !== undefined || this.#following(event) !== this.pipeline.tail;
  }

  #following(event: number): Context {
    let ctx = this.next;
    while ((ctx.#stops & event) === 0) ctx = ctx.next;
    return ctx;
  }

  #fire(event: number, argument?: unknown): this {
    this.#following(event).deliver(event, argument);
    return this;
  }

  #dispatch(event: number, argument: unknown): void {
    if ((this.#events & event) === 0) return void this.#fire(event, argument);
    if (event === E.MESSAGE) return this.#read(argument);
    const handler = this.handler;
    try {
      if (event === E.READ_COMPLETE) this.#watch(handler.channelReadComplete!(this), event);
      else if (event === E.INPUT_ENDED) this.stage ? this.stage.inputEnded() : this.pipeline.core.inputDelivered();
      else if (event === E.TEARDOWN) this.pipeline.tearDown();
      else this.#watch(E.methodFor(handler, event).call(handler, this, argument), event, argument);
    } catch (error) {
      this.#failed(error, event, argument);
    }
  }

  #read(message: unknown): void {
    const isOutermost = this.#reading === IDLE;
    if (isOutermost) this.#reading = READING;
    try {
      const result = this.handler.channelRead!(this, message);
      if (result !== undefined && result instanceof Promise) this.#await(result, message);
    } catch (error) {
      this.pipeline.abandon(message);
      this.#failed(error, E.MESSAGE, message);
    }
    if (!isOutermost) return;
    const isLeaving = this.#reading === LEAVING;
    this.#reading = IDLE;
    if (isLeaving) this.unhold();
  }

  #watch(result: unknown, event: number, argument?: unknown): void {
    if (result !== undefined && result instanceof Promise) this.#catchLater(result, event, argument);
  }

  #catchLater(result: Promise<unknown>, event: number, argument: unknown): void {
    result.catch((error) => {
      if (argument instanceof ChannelPromise) argument.tryFailure(error);
      if (event >= E.BIND) this.pipeline.reportOnce(this, error);
      else this.#failed(error, event, argument, true);
    });
  }

  #failed(error: unknown, event: number, argument: unknown, isLate = false): void {
    if (event === E.EXCEPTION) {
      log("warn", `exceptionCaught of ${this.name} on ${this.channel} failed`, error, "while handling", argument);
    } else if (this.isRemoved && !this.channel.isOpen && this.handler.exceptionCaught) {
      // A rejection can outlast the pipeline, as one from `channelInactive` always does.
      runLogged("exceptionCaught", () => this.handler.exceptionCaught!(this, error), undefined);
    } else if (isLate) this.deliver(E.EXCEPTION, error);
    else this.raise(error);
  }

  fireChannelRegistered(): this {
    return this.#fire(E.REGISTERED);
  }

  fireChannelUnregistered(): this {
    return this.#fire(E.UNREGISTERED);
  }

  fireChannelActive(): this {
    return this.#fire(E.ACTIVE);
  }

  fireChannelInactive(): this {
    return this.#fire(E.INACTIVE);
  }

  fireChannelRead(message: unknown): this {
    return this.#fire(E.MESSAGE, message);
  }

  fireChannelReadComplete(): this {
    return this.#fire(E.READ_COMPLETE);
  }

  fireChannelWritabilityChanged(): this {
    return this.#fire(E.WRITABILITY);
  }

  fireUserEventTriggered(event: unknown): this {
    return this.#fire(E.USER_EVENT, event);
  }

  fireExceptionCaught(error: unknown): this {
    return this.#fire(E.EXCEPTION, error);
  }

  fireInputEnded(): void {
    this.#fire(E.INPUT_ENDED);
  }

  // Outbound

  #previous(event: number): Context {
    let ctx = this.isRemoved ? replacements.get(this) ?? this.prev : this.prev;
    while ((ctx.#stops & event) === 0) ctx = ctx.prev;
    return ctx;
  }

  #request(event: number, promise: ChannelPromise = this.newPromise(), ...parameters: unknown[]): ChannelFuture {
    const ctx = this.#previous(event);
    const handler = ctx.handler;
    this.#checkPromise(promise);
    if (event & ENDINGS && ctx.#writing) {
      ctx.#writing.endings.push(() => this.#request(event, promise));
      if (event === E.CLOSE) this.pipeline.core.closer.watch();
      this.channel.closeFuture.addListener(() =>
        event === E.CLOSE ? promise.trySuccess() : this.pipeline.core.shutdownOutput(promise)
      );
      return promise;
    }
    try {
      ctx.#watch(E.methodFor(handler, event).call(handler, ctx, ...parameters, promise), event, promise);
    } catch (error) {
      if (!promise.tryFailure(error)) this.pipeline.reportOnce(ctx, error);
    }
    return promise;
  }

  #checkPromise(promise: ChannelPromise): void {
    if (promise instanceof ChannelPromise && promise.channel === this.pipeline.channel) return;
    throw new TypeError(`Cannot use that promise on ${this.channel}: make one with its newPromise()`);
  }

  bind(localAddress: SocketAddress, promise?: ChannelPromise): ChannelFuture {
    return this.#request(E.BIND, promise, localAddress);
  }

  connect(remoteAddress: SocketAddress, localAddress?: SocketAddress, promise?: ChannelPromise): ChannelFuture {
    return this.#request(E.CONNECT, promise, remoteAddress, localAddress);
  }

  disconnect(promise?: ChannelPromise): ChannelFuture {
    return this.#request(this.channel.metadata.hasDisconnect ? E.DISCONNECT : E.CLOSE, promise);
  }

  close(promise?: ChannelPromise): ChannelFuture {
    return this.#request(E.CLOSE, promise);
  }

  shutdownOutput(promise?: ChannelPromise): ChannelFuture {
    return this.#request(E.SHUTDOWN_OUTPUT, promise);
  }

  deregister(promise?: ChannelPromise): ChannelFuture {
    return this.#request(E.DEREGISTER, promise);
  }

  read(): this {
    const ctx = this.#previous(E.READ);
    try {
      ctx.#watch(ctx.handler.read!(ctx), E.READ);
    } catch (error) {
      this.pipeline.reportOnce(ctx, error);
    }
    return this;
  }

  write(message: unknown, promise?: ChannelPromise): ChannelFuture {
    if (promise === undefined) promise = new ChannelPromise(this.pipeline.channel);
    else this.#checkPromise(promise);
    futures.markWrite(promise, this);
    if (promise.isDone) {
      discard(message);
      return promise;
    }
    const ctx = this.#previous(E.WRITE);
    try {
      const result = ctx.handler.write!(ctx, message, promise);
      if (result !== undefined && result instanceof Promise) ctx.#awaitWrite(result, promise);
    } catch (error) {
      if (!promise.tryFailure(error)) this.pipeline.reportOnce(ctx, error);
    }
    return promise;
  }

  /** A flush that overtakes an async `write` is repeated after it, and a close waits for it. */
  #awaitWrite(result: Promise<unknown>, promise: ChannelPromise): void {
    const writing = this.#writing ??= { count: 0, needsFlush: false, endings: [] };
    writing.count++;
    this.#setEvents(this.#events);
    this.#catchLater(result, E.WRITE, promise);
    const settled = (): void => {
      if (writing.needsFlush) this.flush();
      if (--writing.count > 0) return;
      this.#writing = undefined;
      this.#setEvents(this.#events);
      this.#unlinkIfDone();
      for (const ending of writing.endings) ending();
    };
    result.then(settled, settled);
  }

  flush(): this {
    const ctx = this.#previous(E.FLUSH);
    if (ctx.#writing !== undefined) ctx.#writing.needsFlush = true;
    try {
      if (ctx.#events & E.FLUSH) ctx.#watch(ctx.handler.flush!(ctx), E.FLUSH);
      else ctx.flush();
    } catch (error) {
      this.pipeline.reportOnce(ctx, error);
    }
    return this;
  }

  writeAndFlush(message: unknown, promise?: ChannelPromise): ChannelFuture {
    const future = this.write(message, promise);
    futures.markFlushed(future);
    this.flush();
    return future;
  }

  newPromise(): ChannelPromise {
    return new ChannelPromise(this.pipeline.channel);
  }

  writeAwaited(isUnflushed: boolean): void {
    if (isUnflushed) this.flush();
    this.pipeline.outputAwaited();
  }

  resumeWriter(resume: () => void): void {
    this.eventLoop.enqueue(resume);
  }

  writeFailed(future: ChannelFuture): void {
    this.pipeline.writeFailed(future);
  }
}
