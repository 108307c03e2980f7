import { discard } from "../../buffer/reference_counted.ts";
import type { Core } from "../core/_core.ts";
import type { Channel } from "../channel.ts";
import { ClosedChannelError } from "../errors.ts";
import { log } from "../logger.ts";
import { type ChannelFuture, futures } from "../loop/future.ts";
import { Context, replacements } from "./_context.ts";
import { HEAD, HEAD_EVENTS, TAIL, TAIL_EVENTS } from "./_ends.ts";
import * as E from "./_events.ts";
import type { SetUp } from "./_set_up.ts";
import { checkHandler, claim } from "./_sharing.ts";
import type { ChannelHandler, HandlerOrInitializer } from "./handler.ts";
import { FunctionInitializer } from "./initializer.ts";
import type { ChannelPipeline, HandlerClass, HandlerSelector } from "./pipeline.ts";

type Additions = (string | HandlerOrInitializer)[];

/** What becomes of messages and errors that reach the tail. */
export interface Unhandled {
  message(message: unknown, pipeline: Pipeline): void;
  error(error: unknown, pipeline: Pipeline): void;
}

const DROP: Unhandled = {
  message(message, pipeline) {
    if (pipeline.setUp && pipeline.core.isOpen) return pipeline.setUp.park(message);
    pipeline.hasDropped = true;
    discard(message);
  },
  error: (error, { channel }) => log("warn", `No handler took an error on ${channel}`, error),
};

/** Kept so that all channels share one copy of each name. */
const generatedNames = new Map<string, string[]>();

function admit(given: unknown): ChannelHandler {
  const handler = checkHandler(given);
  return typeof handler === "function" ? new FunctionInitializer(handler) : claim(handler);
}

export class Pipeline implements ChannelPipeline {
  readonly core: Core;
  readonly channel: Channel;
  readonly head: Context = new Context(this, "head", HEAD, HEAD_EVENTS);
  readonly tail: Context = new Context(this, "tail", TAIL, TAIL_EVENTS);
  unhandled: Unhandled = DROP;
  hasDropped = false;
  /** Held messages, stalled stages and holding initializers. The socket is read only while there are none. */
  backlog = 0;
  /** Pending promises from `channelRead` and from initializers. */
  running = 0;
  setUp: SetUp | undefined;
  #isLive = false;
  #isTornDown = false;
  #isResumeQueued = false;
  #isReporting = false;
  #lastReported: unknown;

  constructor(core: Core, channel: Channel) {
    this.core = core;
    this.channel = channel;
    this.head.next = this.tail;
    this.tail.prev = this.head;
  }

  // Editing

  addFirst(...additions: Additions): this {
    return this.#insert(this.head, additions);
  }

  addLast(...additions: Additions): this {
    // One at a time, so that what an initializer adds comes before the handlers that follow it.
    if (additions.length === 1 || typeof additions[0] === "string") return this.#insert(this.tail.prev, additions);
    for (const handler of additions) this.#insert(this.tail.prev, [checkHandler(handler)]);
    return this;
  }

  addBefore(base: HandlerSelector, ...additions: Additions): this {
    return this.#insert(this.#require(base).prev, additions);
  }

  addAfter(base: HandlerSelector, ...additions: Additions): this {
    return this.#insert(this.#require(base), additions);
  }

  remove(selector: HandlerSelector | Context): ChannelHandler {
    const ctx = this.#require(selector);
    ctx.retire();
    this.queueResume();
    return ctx.handler;
  }

  replace(selector: HandlerSelector, ...additions: Additions): ChannelHandler {
    const ctx = this.#require(selector);
    const { next } = ctx;
    this.#insert(ctx, additions, ctx);
    if (next.prev !== ctx) replacements.set(ctx, next.prev);
    return this.remove(ctx);
  }

  get<H extends ChannelHandler>(selector: string | HandlerClass<H>): H | undefined {
    return this.context(selector)?.handler as H | undefined;
  }

  context(selector: HandlerSelector | Context): Context | undefined {
    if (selector instanceof Context) return selector;
    const type = typeof selector === "function" && selector.prototype ? selector : undefined;
    for (let ctx = this.head.next; ctx !== this.tail; ctx = ctx.next) {
      if (ctx.isRemoved) continue;
      if (ctx.name === selector || ctx.handler === selector || (type && ctx.handler instanceof type)) return ctx;
    }
  }

  get names(): string[] {
    return this.#contexts().map((ctx) => ctx.name);
  }

  *[Symbol.iterator](): Iterator<[string, ChannelHandler]> {
    for (const ctx of this.#contexts()) yield [ctx.name, ctx.handler];
  }

  #contexts(): Context[] {
    const contexts = [];
    for (let ctx = this.head.next; ctx !== this.tail; ctx = ctx.next) if (!ctx.isRemoved) contexts.push(ctx);
    return contexts;
  }

  #require(selector: HandlerSelector | Context): Context {
    const ctx = this.context(selector);
    if (ctx) return ctx;
    const name = typeof selector === "string" ? `"${selector}"` : (selector as HandlerClass)?.name ?? "that handler";
    throw new Error(`Cannot find ${name} in the pipeline, which has: ${this.names.join(", ") || "no handlers"}`);
  }

  #insert(after: Context, additions: Additions, replaced?: Context): this {
    const name = typeof additions[0] === "string" ? additions.shift() as string : undefined;
    if (name !== undefined && additions.length !== 1) throw new TypeError(`Cannot add "${name}": expected one handler`);
    if (name !== undefined && (this.context(name) ?? replaced) !== replaced) {
      throw new Error(`Cannot add "${name}": the pipeline already has a handler of that name`);
    }
    const added = additions.map(admit).map((handler) =>
      after = this.link(after, name ?? this.#generateName(handler), handler)
    );
    if (this.#isLive) { for (const ctx of added) if (!ctx.isRemoved) ctx.activate(); }
    this.setUp?.unpark();
    // Nothing else would ever tell these handlers that the channel is gone.
    if (this.#isTornDown) this.core.loop.enqueue(() => this.tearDown());
    return this;
  }

  link(after: Context, name: string, handler: ChannelHandler): Context {
    const ctx = new Context(this, name, handler);
    ctx.prev = after;
    ctx.next = after.next;
    return after.next = ctx.next.prev = ctx;
  }

  #generateName(handler: ChannelHandler): string {
    const type = handler.constructor?.name;
    const base = !type || type === "Object" ? "handler" : type;
    let names = generatedNames.get(base);
    if (!names) generatedNames.set(base, names = []);
    for (let n = 0;; n++) if (!this.context(names[n] ??= `${base}#${n}`)) return names[n];
  }

  // Life cycle

  /** Runs the `handlerAdded` calls that waited for registration. */
  goLive(): void {
    this.#isLive = true;
    for (const ctx of this.#contexts()) if (!ctx.isAdded && !ctx.isRemoved) ctx.activate();
  }

  tearDown(): void {
    this.#isTornDown = true;
    for (const ctx of this.#contexts().reverse()) ctx.retire();
  }

  /** A `handlerAdded` threw. The channel must not run without that handler, which may be the one that encrypts. */
  setUpFailed(ctx: Context, error: unknown): void {
    ctx.fireExceptionCaught(error);
    this.core.closeForcibly(error);
  }

  /** Calls back once no initializer is still building the pipeline. */
  whenSetUp(callback: () => void): void {
    if (this.setUp) this.setUp.whenReleased(callback);
    else callback();
  }

  /** Someone waits for a write, which during a handshake needs input too. */
  outputAwaited(): void {
    if (this.core.inbound.isForced) this.setUp?.inputAwaited();
  }

  // Flow

  addBacklog(change: number): void {
    this.backlog += change;
    this.core.inbound.update();
  }

  handlerSettled(): void {
    this.running--;
    this.resume();
    this.core.handlerSettled();
  }

  /** Lets stalled stages go on, starting with the one nearest the tail. */
  resume(): void {
    this.core.madeProgress();
    for (let ctx = this.tail.prev; this.backlog > 0 && ctx !== this.head; ctx = ctx.prev) {
      if (ctx.isStalled) ctx.stage?.resume?.();
    }
  }

  queueResume(): void {
    if (this.backlog === 0 || this.#isResumeQueued) return;
    this.#isResumeQueued = true;
    this.core.loop.enqueue(() => {
      this.#isResumeQueued = false;
      this.resume();
    });
  }

  shutDown(): void {
    for (const ctx of this.#contexts()) ctx.stage?.shutDown?.();
  }

  /** Takes the input that waits anywhere after a context, oldest first. */
  takeBufferedAfter(start: Context): unknown[] {
    const messages = [];
    for (let ctx = this.tail.prev; ctx !== start; ctx = ctx.prev) messages.push(ctx.takeBuffered());
    return messages.flat();
  }

  // Errors

  /** Reports an error from an outbound call, later, and once however many writes it failed. */
  reportOnce(ctx: Context, error: unknown): void {
    if (error === this.#lastReported && error !== undefined) return;
    this.#lastReported = error;
    if (this.#isReporting) this.unhandled.error(error, this);
    else this.core.loop.enqueue(() => this.#report(ctx, error));
  }

  /** An outbound failure that this report causes in turn is only logged, or the two would feed each other for ever. */
  #report(ctx: Context, error: unknown): void {
    this.#isReporting = true;
    ctx.deliver(E.EXCEPTION, error);
    this.#isReporting = false;
  }

  /** A `channelRead` failed. On a listener its message is a connection, which nobody else would close. */
  abandon(message: unknown): void {
    const child = message as Partial<Channel> | undefined;
    if (this.core.transport.kind === "listener" && child?.isOpen && !child.isRegistered) child.abort?.();
  }

  /** Marks an error as already sent down the pipeline, so that the writes it fails do not repeat it. */
  markReported(error: unknown): void {
    this.#lastReported = error;
  }

  writeFailed(future: ChannelFuture): void {
    if (future.cause instanceof ClosedChannelError) return;
    const isNested = this.#isReporting;
    this.core.loop.enqueueAfterMicrotasks(() => {
      if (futures.isObserved(future) || future.cause === this.#lastReported) return;
      this.#lastReported = future.cause;
      if (isNested) this.unhandled.error(future.cause, this);
      else this.#report(this.head, future.cause);
    });
  }

  // Inbound events

  fire(event: number, argument?: unknown): this {
    this.head.deliver(event, argument);
    return this;
  }

  fireChannelRegistered(): this {
    return this.fire(E.REGISTERED);
  }

  fireChannelUnregistered(): this {
    return this.fire(E.UNREGISTERED);
  }

  fireChannelActive(): this {
    return this.fire(E.ACTIVE);
  }

  fireChannelInactive(): this {
    return this.fire(E.INACTIVE);
  }

  fireChannelRead(message: unknown): this {
    return this.fire(E.MESSAGE, message);
  }

  fireChannelReadComplete(): this {
    return this.fire(E.READ_COMPLETE);
  }

  fireChannelWritabilityChanged(): this {
    return this.fire(E.WRITABILITY);
  }

  fireUserEventTriggered(event: unknown): this {
    return this.fire(E.USER_EVENT, event);
  }

  fireExceptionCaught(error: unknown): this {
    return this.fire(E.EXCEPTION, error);
  }
}
