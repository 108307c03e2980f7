import { discard } from "../../internal/counted.ts";
import type { Channel } from "../channel.ts";
import type { Core } from "../core/_core.ts";
import { Context, replacements } from "./_context.ts";
import { DROP_AND_LOG, HEAD, HEAD_EVENTS, TAIL, type Unhandled } from "./_ends.ts";
import { ErrorRouter } from "./_errors.ts";
import type { SetUp } from "./_set_up.ts";
import { checkHandler, claim } from "./_sharing.ts";
import { Ending } from "./flow/_ending.ts";
import { Flow } from "./flow/_flow.ts";
import { HeldWrites } from "./flow/_held_writes.ts";
import type { ChannelHandler, HandlerOrInitializer } from "./handler.ts";
import { FunctionInitializer } from "./initializer.ts";
import type { ChannelPipeline, HandlerClass, HandlerSelector } from "./pipeline.ts";
import type { InputEnd } from "./stage.ts";
import * as E from "./_events.ts";

type Additions = (string | HandlerOrInitializer)[];

/** Kept for each class, so that all channels share one copy of each name. */
const generatedNames = new WeakMap<object, { base: string; names: string[] }>();

function namesFor(type: { readonly name: string }): { base: string; names: string[] } {
  let known = generatedNames.get(type);
  if (known) return known;
  const base = !type.name || type.name === "Object" ? "handler" : type.name;
  known = { base, names: [`${base}#0`] };
  generatedNames.set(type, known);
  return known;
}

/** A pipeline of plain, synchronous handlers needs none of these, and all such share one empty set. */
class Controls {
  flow: Flow | undefined;
  heldWrites: HeldWrites | undefined;
  ending: Ending | undefined;
  errors: ErrorRouter | undefined;
}

const NO_CONTROLS = new Controls();

function admit(handler: HandlerOrInitializer): ChannelHandler {
  return typeof handler === "function" ? new FunctionInitializer(handler) : claim(handler);
}

export class Pipeline implements ChannelPipeline {
  readonly core: Core;
  readonly head: Context = new Context(this, "head", HEAD, HEAD_EVENTS);
  readonly tail: Context = new Context(this, "tail", TAIL, E.ALL_INBOUND);
  unhandled: Unhandled = DROP_AND_LOG;
  hasDroppedMessages = false;
  setUp: SetUp | undefined;
  #state: "waiting" | "live" | "tornDown" = "waiting";
  #isInLastEvent = false;
  #controls = NO_CONTROLS;

  constructor(core: Core) {
    this.core = core;
    this.head.next = this.tail;
    this.tail.prev = this.head;
  }

  get channel(): Channel {
    return this.core.channel;
  }

  get #ownControls(): Controls {
    if (this.#controls === NO_CONTROLS) this.#controls = new Controls();
    return this.#controls;
  }

  get isTornDown(): boolean {
    return this.#state === "tornDown";
  }

  get flow(): Flow | undefined {
    return this.#controls.flow;
  }

  controlFlow(): Flow {
    return this.#ownControls.flow ??= new Flow(this);
  }

  get heldWrites(): HeldWrites | undefined {
    return this.#controls.heldWrites;
  }

  holdWrites(): HeldWrites {
    return this.#ownControls.heldWrites ??= new HeldWrites(this.core);
  }

  get ending(): Ending | undefined {
    return this.#controls.ending;
  }

  beginEnding(): Ending {
    return this.#ownControls.ending ??= new Ending(this);
  }

  get errors(): ErrorRouter {
    return this.#ownControls.errors ??= new ErrorRouter(this);
  }

  get isReportDue(): boolean {
    return this.#controls.errors?.isReportDue ?? false;
  }

  get errorInHand(): unknown {
    return this.#controls.errors?.inHand;
  }

  // Editing

  addFirst(...additions: Additions): this {
    return this.#insert(this.head, additions);
  }

  addLast(...additions: Additions): this {
    if (typeof additions[0] === "string") return this.#insert(this.tail.prev, additions);
    additions.forEach(checkHandler);
    // One at a time, so that what an initializer adds comes before the handlers that follow it.
    for (let i = 0; i < additions.length; i++) this.#append(admit(additions[i] as HandlerOrInitializer));
    return this;
  }

  /** Every connection takes this way, so it makes no array. */
  #append(handler: ChannelHandler): void {
    const ctx = this.link(this.tail.prev, this.#generateName(handler), handler);
    if (this.#state !== "waiting") ctx.activate();
    this.#handlersAdded();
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
    this.flow?.queueResume();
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
    const added: Context[] = [];
    for (const handler of additions.map(checkHandler).map(admit)) {
      added.push(this.link(added.at(-1) ?? after, name ?? this.#generateName(handler), handler));
    }
    if (this.#state !== "waiting") {
      for (const ctx of added) ctx.activate();
    }
    this.#handlersAdded();
    return this;
  }

  #handlersAdded(): void {
    this.setUp?.unpark();
    if (this.setUp && this.core.inputState === "delivered") this.core.closer.handlersAdded();
    // Nothing else would ever tell these handlers that the channel is gone.
    if (this.isTornDown) this.core.execute(this.tearDown.bind(this));
  }

  link(after: Context, name: string, handler: ChannelHandler): Context {
    const ctx = new Context(this, name, handler);
    ctx.prev = after;
    ctx.next = after.next;
    ctx.prev.next = ctx;
    ctx.next.prev = ctx;
    return ctx;
  }

  #generateName(handler: ChannelHandler): string {
    const { base, names } = namesFor(typeof handler.constructor === "function" ? handler.constructor : Object);
    if (!this.context(names[0])) return names[0];
    const taken = new Set(this.names);
    for (let n = 1;; n++) {
      names[n] ??= `${base}#${n}`;
      if (!taken.has(names[n])) return names[n];
    }
  }

  // Life cycle

  /** Runs the `handlerAdded` calls that waited for registration. It is static so that a call needs no closure. */
  static goLive(pipeline: Pipeline): void {
    if (pipeline.#state === "waiting") pipeline.#state = "live";
    const first = pipeline.head.next;
    if (first.next === pipeline.tail) first.activate();
    else for (const ctx of pipeline.#contexts()) ctx.activate();
  }

  tearDown(): void {
    const isLate = this.isTornDown;
    if (this.#state === "live") this.#state = "tornDown";
    if (isLate) {
      for (const ctx of this.#contexts()) ctx.stage?.endLate();
    }
    for (const ctx of this.#contexts().reverse()) ctx.retire();
    this.core.tornDown();
  }

  /** Whether a handler or a listener is being told that the channel has closed, and not given a message from there. */
  get isInLastEvent(): boolean {
    return this.#isInLastEvent && !this.#contexts().some((ctx) => ctx.isReading);
  }

  runLastEvent(event: () => unknown): void {
    const outer = this.#isInLastEvent;
    this.#isInLastEvent = true;
    try {
      event();
    } finally {
      this.#isInLastEvent = outer;
    }
  }

  /** A `handlerAdded` has failed. The channel must not run without that handler, which may be the one that encrypts. */
  setUpFailed(ctx: Context, error: unknown): void {
    ctx.fireExceptionCaught(error);
    this.dropInput();
    this.core.closeForcibly(error);
  }

  /** Calls back once no initializer is still building the pipeline. */
  whenSetUp(callback: () => void): void {
    if (this.setUp) this.setUp.whenReleased(callback);
    else callback();
  }

  /** Someone waits for an operation, which during a handshake needs input too. */
  outputAwaited(): void {
    if (this.flow?.isHandshaking) this.setUp?.inputAwaited();
  }

  /** Whether an inbound event could reach a handler, now or after waiting. */
  takes(event: number): boolean {
    for (let ctx = this.head; ctx !== this.tail; ctx = ctx.next) {
      if (ctx.takes(event) || ctx.inbox) return true;
    }
    return false;
  }

  // Dropping input

  /** Starts at the tail, so that a stage which delivers input knows whether a later one needs it. */
  announceClose(): void {
    for (let ctx = this.tail; ctx !== undefined; ctx = ctx.prev) ctx.stage?.closeBegan();
  }

  /** Ends the input for good, wherever it waits. */
  dropInput(state: "dropping" | "abandoned" = "dropping"): void {
    if (this.core.enterInput(state)) this.discardHeldInput();
  }

  discardHeldInput(): void {
    if (!this.core.dropsInput) return;
    this.flow?.queueResume();
    for (let ctx = this.tail; ctx !== undefined && this.dropsInputAfter(ctx); ctx = ctx.prev) {
      ctx.stage?.dropInput();
      if (ctx.stage?.activity === "handshaking") continue;
      for (const message of ctx.inbox?.takeMessages() ?? []) this.drop(message);
    }
  }

  /** After a close, whether what a context passes on is dropped. A handshake further on still needs its input. */
  dropsInputAfter(ctx: Context): boolean {
    return !this.flow?.hasHandshakeAfter(ctx);
  }

  /** Disposes of a message. On a listener that is a connection, which nobody else would close. */
  drop(message: unknown): void {
    if (this.core.transport.kind === "listener") (message as Partial<Channel> | undefined)?.abort?.();
    else discard(message);
  }

  /** A `channelRead` failed. Its message is the handler's affair, unless it is a connection that was not started. */
  readFailed(message: unknown): void {
    const child = message as Partial<Channel> | undefined;
    if (this.core.transport.kind === "listener" && child?.isOpen && !child.isRegistered) this.drop(message);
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
    if (this.head.inbox === undefined) this.head.fireChannelRead(message);
    else this.fire(E.MESSAGE, message);
    return this;
  }

  fireChannelReadComplete(): this {
    if (this.head.inbox === undefined) this.head.fireChannelReadComplete();
    else this.fire(E.READ_COMPLETE);
    return this;
  }

  fireChannelWritabilityChanged(): this {
    return this.fire(E.WRITABILITY);
  }

  fireUserEventTriggered(event: unknown): this {
    return this.fire(E.USER_EVENT, event);
  }

  fireExceptionCaught(error: unknown): this {
    this.errors.noteFired(error);
    return this.fire(E.EXCEPTION, error);
  }

  fireInputEnded(end: InputEnd): void {
    this.fire(E.INPUT_ENDED, end);
  }
}
