import type { ByteBufAllocator } from "../../buffer/allocator.ts";
import { discard } from "../../internal/counted.ts";
import { describeType } from "../../internal/errors.ts";
import type { SocketAddress } from "../address/address.ts";
import type { Channel } from "../channel.ts";
import type { Loop } from "../loop/_loop.ts";
import { type ChannelFuture, ChannelPromise, futures } from "../loop/future.ts";
import type { Pipeline } from "./_pipeline.ts";
import { followWrite, holdWrite } from "./flow/_async_write.ts";
import { requestEnding } from "./flow/_ending.ts";
import { callRemoved, handOver } from "./flow/_hand_over.ts";
import { Inbox } from "./flow/_inbox.ts";
import { StageDriver } from "./flow/_stage_driver.ts";
import type { ChannelHandler } from "./handler.ts";
import type { ChannelHandlerContext } from "./pipeline.ts";
import type { ChannelProgress, ChannelStage, InputEnd, StageControl } from "./stage.ts";
import * as E from "./_events.ts";

/**
 * A handler's place in the list. After its removal a context is `leaving` until the handler's current call has returned,
 * and then `passing` for as long as events wait at it, so that they keep their order.
 */
type Standing = "waiting" | "added" | "leaving" | "passing" | "unlinked";

const NOT_READING = Symbol("not reading");

/** The last of the handlers that took a context's place. Operations from the old context pass through them. */
export const replacements: WeakMap<Context, Context> = new WeakMap();

/** Links a handler into its pipeline, and calls its methods. */
export class Context implements ChannelHandlerContext {
  readonly pipeline: Pipeline;
  readonly handler: ChannelHandler;
  readonly name: string;
  prev!: Context;
  next!: Context;
  /** What the handler's `write` has been seen to do. */
  writeStyle: "unknown" | "sync" | "async" = "unknown";
  #standing: Standing = "waiting";
  /** The events that the handler takes. */
  #events: number;
  /** The events that stop here. With an inbox or a stage, that is all inbound ones, so that none overtakes another. */
  #stops: number;
  /** The message that `channelRead` is being called with. */
  #current: unknown = NOT_READING;
  #inbox: Inbox | undefined;
  #stage: StageDriver | undefined;

  constructor(pipeline: Pipeline, name: string, handler: ChannelHandler, events = 0) {
    this.pipeline = pipeline;
    this.name = name;
    this.handler = handler;
    this.#events = events;
    this.#stops = events;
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

  get progress(): ChannelProgress {
    return this.pipeline.core.progress;
  }

  get isRemoved(): boolean {
    return this.#standing !== "added" && this.#standing !== "waiting";
  }

  get isReading(): boolean {
    return this.#current !== NOT_READING;
  }

  get inbox(): Inbox | undefined {
    return this.#inbox;
  }

  get stage(): StageDriver | undefined {
    return this.#stage;
  }

  takes(event: number): boolean {
    return (this.#events & event) !== 0;
  }

  execute(task: () => unknown): void {
    if (typeof task !== "function") throw new TypeError(`Cannot run ${describeType(task)}: expected a function`);
    this.pipeline.core.execute(task);
  }

  // Membership

  activate(): void {
    if (this.#standing !== "waiting") return;
    this.#standing = "added";
    this.#setEvents(E.eventsOf(this.handler));
    try {
      const result = this.handler.handlerAdded?.(this);
      if (result instanceof Promise) result.catch((error) => this.pipeline.setUpFailed(this, error));
    } catch (error) {
      this.retire();
      this.pipeline.setUpFailed(this, error);
    }
  }

  retire(): void {
    if (this.isRemoved) return;
    const wasAdded = this.#standing === "added";
    this.#standing = "leaving";
    this.#setEvents(0);
    if (this.#leavesNothing) return this.#unlink();
    this.pipeline.heldWrites?.handlerLeaving(this);
    this.openInbox().handlerRemoved();
    if (wasAdded && this.handler.handlerRemoved) callRemoved(this, () => this.#callHandlerRemoved());
    this.pipeline.heldWrites?.handlerRemoved(this);
    this.leaveIfIdle(true);
  }

  get #leavesNothing(): boolean {
    const isIdle = this.#inbox === undefined && this.#stage === undefined && !this.isReading;
    return isIdle && this.pipeline.heldWrites === undefined && this.handler.handlerRemoved === undefined;
  }

  #unlink(): void {
    this.#standing = "unlinked";
    this.prev.next = this.next;
    this.next.prev = this.prev;
  }

  #callHandlerRemoved(): void {
    try {
      this.#watch(this.handler.handlerRemoved!(this), 0);
    } catch (error) {
      this.fireExceptionCaught(error);
    }
  }

  /** Passes on what a removed handler left behind. `isAlone` says that no `channelReadComplete` is on its way. */
  leaveIfIdle(isAlone: boolean): void {
    if (this.#standing !== "leaving" || this.isReading || this.#stage?.isRunning) return;
    this.#standing = "passing";
    handOver(this, isAlone);
  }

  #setEvents(events: number): void {
    this.#events = events;
    this.#stops = events;
    if (this.#inbox) this.#stops |= E.ALL_INBOUND;
    if (this.#stage && !this.isRemoved) this.#stops |= E.ALL_INBOUND | E.READ;
  }

  // Holding input

  openInbox(): Inbox {
    if (this.#inbox) return this.#inbox;
    this.#inbox = new Inbox(this);
    this.#stops |= E.ALL_INBOUND;
    return this.#inbox;
  }

  /** Nothing waits here any more, or has a reason to. */
  closeInbox(): void {
    this.#inbox = undefined;
    if (this.#standing === "passing") this.#unlink();
    this.#setEvents(this.#events);
  }

  pauseReading(): Disposable {
    return this.isRemoved ? { [Symbol.dispose]() {} } : this.openInbox().pause();
  }

  attach(stage: ChannelStage): StageControl {
    const driver = new StageDriver(this, stage);
    this.useStage(driver);
    return driver;
  }

  /** A handler that delegates to several decoders has several stages. The one that last had input counts. */
  useStage(driver: StageDriver): void {
    this.#stage = driver;
    this.#setEvents(this.#events);
  }

  // Inbound

  /** Gives an event to this context itself, now or after it has waited its turn. */
  deliver(event: number, argument?: unknown): void {
    if (event === E.MESSAGE) this.#stage?.messageArrived();
    if (this.#isClearFor(event)) this.dispatch(event, argument);
    else this.openInbox().offer(event, argument);
  }

  #isClearFor(event: number): boolean {
    return this.#inbox === undefined && (this.#stage === undefined || !this.#stage.delays(event));
  }

  /** Gives an event to the handler now, or to the next one if it does not take it. */
  dispatch(event: number, argument: unknown): void {
    if (event === E.MESSAGE) return this.#read(argument);
    if (event === E.READ_COMPLETE) return this.#completeRead();
    const stage = this.#standing === "added" ? this.#stage : undefined;
    if (event === E.INPUT_ENDED && stage) return stage.inputEnded(argument as InputEnd);
    if ((this.#events & event) === 0) this.#fire(event, argument);
    else this.#call(event, argument);
  }

  #completeRead(): void {
    try {
      if ((this.#events & E.READ_COMPLETE) === 0) this.fireChannelReadComplete();
      else this.#watch(this.handler.channelReadComplete!(this), E.READ_COMPLETE);
    } catch (error) {
      this.pipeline.errors.handlerThrew(this, error);
    }
    if (this.#stage !== undefined && this.#standing === "added") this.#stage.batchEnded();
  }

  #read(message: unknown): void {
    if ((this.#events & E.MESSAGE) === 0) return this.#passMessage(message);
    const outer = this.#current;
    this.#current = message;
    try {
      const result = this.handler.channelRead!(this, message);
      if (result !== undefined && result instanceof Promise) this.openInbox().awaitRead(result, message);
    } catch (error) {
      this.pipeline.readFailed(message);
      this.pipeline.errors.handlerThrew(this, error);
    }
    this.#current = outer;
    if (this.#standing === "leaving") this.leaveIfIdle(false);
  }

  #call(event: number, argument: unknown): void {
    const { pipeline } = this;
    if (this === pipeline.tail && event & E.LIFE_CYCLE) return;
    try {
      if (event === E.EXCEPTION) pipeline.errors.handle(this, argument);
      else if (event === E.INPUT_ENDED) pipeline.core.closer.inputDelivered(argument as InputEnd);
      else if (event & E.LAST_EVENTS) this.#callLast(event);
      else this.#callMethod(event, argument);
    } catch (error) {
      pipeline.errors.handlerThrew(this, error);
    }
  }

  #callLast(event: number): void {
    this.pipeline.runLastEvent(() => event === E.TEARDOWN ? this.pipeline.tearDown() : this.#callMethod(event));
  }

  #callMethod(event: number, argument?: unknown): void {
    this.#watch(E.methodFor(this.handler, event).call(this.handler, this, argument), event);
  }

  #watch(result: unknown, event: number, promise?: ChannelPromise): void {
    if (result !== undefined && result instanceof Promise) this.pipeline.errors.watch(this, result, event, promise);
  }

  #following(event: number): Context {
    let ctx = this.#standing === "unlinked" ? this.#nearestLinked("next") : this.next;
    while ((ctx.#stops & event) === 0) ctx = ctx.next;
    return ctx;
  }

  /** Follows the links that removed contexts keep, and shortens them for the next time. */
  #nearestLinked(side: "prev" | "next"): Context {
    let found = this[side];
    while (found.#standing === "unlinked") found = found[side];
    let ctx = this[side];
    this[side] = found;
    while (ctx !== found) {
      const beyond = ctx[side];
      ctx[side] = found;
      ctx = beyond;
    }
    return found;
  }

  #fire(event: number, argument?: unknown): this {
    this.#following(event).deliver(event, argument);
    return this;
  }

  #passMessage(message: unknown): void {
    if (this.pipeline.core.dropsInput && this.#drops(message)) return this.pipeline.drop(message);
    const next = this.#following(E.MESSAGE);
    next.#stage?.messageArrived();
    if (next.#isClearFor(E.MESSAGE)) next.#read(message);
    else next.openInbox().offer(E.MESSAGE, message);
  }

  /** After a close, only the message that a handler was in the middle of may still finish its way. */
  #drops(message: unknown): boolean {
    const isUnderWay = message === this.#current && this.#stage?.activity !== "handshaking";
    return !isUnderWay && this.pipeline.dropsInputAfter(this);
  }

  fireChannelRead(message: unknown): this {
    const upgrader = this.#inbox?.upgrader;
    this.#stage?.messagePassed();
    if (upgrader === undefined) this.#passMessage(message);
    else upgrader.deliver(E.MESSAGE, message);
    return this;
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

  fireChannelReadComplete(): this {
    const next = this.#following(E.READ_COMPLETE);
    if (next.#isClearFor(E.READ_COMPLETE)) next.#completeRead();
    else next.openInbox().offer(E.READ_COMPLETE, undefined);
    return this;
  }

  fireChannelWritabilityChanged(): this {
    return this.#fire(E.WRITABILITY);
  }

  fireUserEventTriggered(event: unknown): this {
    return this.#fire(E.USER_EVENT, event);
  }

  fireExceptionCaught(error: unknown): this {
    this.pipeline.errors.noteFired(error);
    return this.#fire(E.EXCEPTION, error);
  }

  fireInputEnded(end: InputEnd): void {
    this.#fire(E.INPUT_ENDED, end);
  }

  // Outbound

  /** The next context towards the head that takes an operation. */
  previous(event: number): Context {
    let ctx = this.#standing === "added" ? this.prev : this.#firstOutbound();
    while ((ctx.#stops & event) === 0) ctx = ctx.prev;
    return ctx;
  }

  #firstOutbound(): Context {
    const replacement = this.isRemoved ? replacements.get(this) : undefined;
    if (replacement) return replacement.#standing === "unlinked" ? replacement.#nearestLinked("prev") : replacement;
    return this.#standing === "unlinked" ? this.#nearestLinked("prev") : this.prev;
  }

  /** Calls the handler's method for an operation that has a promise. */
  invoke(event: number, promise: ChannelPromise, ...parameters: unknown[]): void {
    const { handler } = this;
    try {
      this.#watch(E.methodFor(handler, event).call(handler, this, ...parameters, promise), event, promise);
    } catch (error) {
      this.pipeline.errors.operationThrew(this, error, event, promise);
    }
  }

  #request(event: number, promise: ChannelPromise = this.newPromise(), ...parameters: unknown[]): ChannelFuture {
    if (!this.#owns(promise)) throw foreignPromiseError(this.channel);
    futures.markOperation(promise);
    if (event === E.CLOSE || event === E.SHUTDOWN_OUTPUT) requestEnding(this, event, promise);
    else this.previous(event).invoke(event, promise, ...parameters);
    return promise;
  }

  #owns(promise: ChannelPromise): boolean {
    return promise instanceof ChannelPromise && promise.channel === this.pipeline.channel;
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
    if (!this.#stage?.answersRead()) this.readFromPrevious();
    return this;
  }

  readFromPrevious(): void {
    const ctx = this.previous(E.READ);
    try {
      if (ctx.takes(E.READ)) ctx.#watch(ctx.handler.read!(ctx), E.READ);
      else ctx.read();
    } catch (error) {
      this.pipeline.errors.report(ctx, error);
    }
  }

  write(message: unknown, promise?: ChannelPromise): ChannelFuture {
    if (promise === undefined) promise = new ChannelPromise(this.pipeline.channel);
    else if (!this.#owns(promise)) {
      discard(message);
      throw foreignPromiseError(this.channel);
    }
    const isNew = futures.markWrite(promise, this);
    if (promise.isDone) discard(message);
    else if (this.pipeline.core.outputState === "ending") {
      this.pipeline.beginEnding().write(this, message, promise, isNew);
    } else this.passWrite(message, promise);
    return promise;
  }

  passWrite(message: unknown, promise: ChannelPromise): void {
    const ctx = this.previous(E.WRITE);
    try {
      // The head's method does the same. A direct call can be inlined, and leaves the call below to real handlers.
      if (ctx === this.pipeline.head) return this.pipeline.core.write(message, promise);
      if (ctx.writeStyle !== "sync") return followWrite(ctx, message, promise);
      const result = ctx.handler.write!(ctx, message, promise);
      if (result !== undefined && result instanceof Promise) holdWrite(ctx, result, message, promise, undefined);
    } catch (error) {
      this.pipeline.errors.operationThrew(ctx, error, E.WRITE, promise);
    }
  }

  flush(): this {
    this.pipeline.heldWrites?.noteFlush();
    this.previous(E.FLUSH).callFlush();
    return this;
  }

  callFlush(): void {
    try {
      if (this === this.pipeline.head) this.pipeline.core.flush();
      else this.#watch(this.handler.flush!(this), E.FLUSH);
    } catch (error) {
      this.pipeline.errors.report(this, error);
    }
  }

  writeAndFlush(message: unknown, promise?: ChannelPromise): ChannelFuture {
    const future = this.write(message, promise);
    futures.markFlushed(future);
    this.flush();
    return future;
  }

  newPromise(): ChannelPromise {
    const promise = new ChannelPromise(this.pipeline.channel);
    futures.markOrigin(promise, this);
    return promise;
  }
}

function foreignPromiseError(channel: Channel): TypeError {
  return new TypeError(`Cannot use that promise on ${channel}: make one with its newPromise()`);
}
