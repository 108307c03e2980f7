import type { AttributeKey } from "../channel/attribute.ts";
import type { Channel } from "../channel/channel.ts";
import type { ChannelOption } from "../channel/config/option.ts";
import { isArriving } from "../channel/core/_arrival.ts";
import { coreOf } from "../channel/core/_core.ts";
import { log } from "../channel/logger.ts";
import type { Loop } from "../channel/loop/_loop.ts";
import type { EventLoop, ScheduledTask } from "../channel/loop/event_loop.ts";
import { checkHandler, isSharable, sharingError } from "../channel/pipeline/_sharing.ts";
import type { ChannelHandler, HandlerOrInitializer } from "../channel/pipeline/handler.ts";
import type { ChannelHandlerContext } from "../channel/pipeline/pipeline.ts";
import { describeType, messageOf } from "../internal/errors.ts";
import { Queue } from "../internal/queue.ts";
import type { Slots } from "./_slots.ts";

/** How often a full server looks whether another thread has freed a slot. */
const POLL_MILLIS = 20;

export interface ChildSetup {
  readonly handler: HandlerOrInitializer;
  readonly options: readonly (readonly [ChannelOption<unknown>, unknown])[];
  readonly attrs: readonly (readonly [AttributeKey<unknown>, unknown])[];
}

export interface HandlerModule {
  readonly default: HandlerOrInitializer;
  readonly onMessage?: (message: unknown) => unknown;
}

export function checkChildHandler(given: unknown): HandlerOrInitializer {
  const handler = checkHandler(given);
  if (!isSharable(handler)) throw sharingError(handler as ChannelHandler);
  return handler;
}

export async function loadHandlerModule(url: string): Promise<HandlerModule> {
  try {
    const module = await import(url);
    if (!module.default) throw new TypeError(`its default export is ${describeType(module.default)}, not a handler`);
    checkChildHandler(module.default);
    return module;
  } catch (cause) {
    throw new Error(`Cannot load the child handler from ${url}: ${messageOf(cause)}`, { cause });
  }
}

/** Configures an accepted channel and registers it. A failure costs only that channel. */
export function startChild(child: Channel, nextLoop: () => EventLoop, setup: ChildSetup): void {
  const core = coreOf(child);
  try {
    core.moveTo(nextLoop() as Loop);
    if (setup.options.length > 0) child.config.setOptions(setup.options);
    for (const [key, value] of setup.attrs) child.attr(key).set(value);
    child.pipeline.addLast(setup.handler);
    core.loop.register(child);
  } catch (error) {
    log("warn", `Cannot set up the accepted channel ${child}`, error);
    child.abort();
  }
}

/** The last handler of a server channel. It passes accepted channels on, and stops the accepting while it is full. */
export class Acceptor implements ChannelHandler<Channel> {
  readonly #slots: Slots;
  readonly #serve: (child: Channel) => boolean;
  readonly #waiting = new Queue<Channel>();
  #ctx: ChannelHandlerContext | undefined;
  #pause: Disposable | undefined;
  #poll: ScheduledTask | undefined;

  /** `serve` takes a slot and the channel, or returns false. */
  constructor(slots: Slots, serve: (child: Channel) => boolean) {
    this.#slots = slots;
    this.#serve = serve;
  }

  handlerAdded(ctx: ChannelHandlerContext): void {
    this.#ctx = ctx;
    ctx.attach({ takeInput: () => this.#waiting.takeAll() });
  }

  channelRead(_ctx: ChannelHandlerContext, child: Channel): void {
    if (isArriving(child)) coreOf(child).captureScope();
    this.#waiting.push(child);
    this.admit();
  }

  handlerRemoved(): void {
    this.#ctx = undefined;
    this.#poll?.cancel();
    for (const child of this.#waiting.takeAll()) child.abort();
  }

  admit(): void {
    const ctx = this.#ctx;
    if (!ctx) return;
    for (let child = this.#waiting.peek(); child; child = this.#waiting.peek()) {
      if (child.isOpen && !this.#serve(child)) break;
      this.#waiting.shift();
    }
    this.#poll?.cancel();
    if (this.#waiting.length === 0 && !this.#slots.isFull) {
      this.#pause?.[Symbol.dispose]();
      this.#pause = undefined;
      return;
    }
    this.#pause ??= ctx.pauseReading();
    if (this.#slots.isShared) this.#poll = ctx.eventLoop.schedule(this.admit.bind(this), POLL_MILLIS);
  }
}
