import { describeType } from "../../internal/errors.ts";
import { eventsOf } from "./_events.ts";
import type { ChannelHandler, HandlerOrInitializer } from "./handler.ts";

const inUse = new WeakSet<ChannelHandler>();
/** The functions known to be no class, as an initializer is checked again for each connection. */
const functions = new WeakSet<object>();

export function isSharable(handler: HandlerOrInitializer): boolean {
  if (typeof handler === "function") return true;
  const prototype = Object.getPrototypeOf(handler);
  return handler.sharable ?? (prototype === Object.prototype || prototype === null);
}

/** Throws for anything that could not work as a handler. */
export function checkHandler(handler: unknown): HandlerOrInitializer {
  if (typeof handler === "function") {
    if (functions.has(handler)) return handler as HandlerOrInitializer;
    const { prototype, name } = handler;
    const isClass = prototype && !Object.getOwnPropertyDescriptor(handler, "prototype")!.writable;
    if (isClass) throw new TypeError(`Cannot use the class ${name} as a handler: pass an instance, new ${name}()`);
    functions.add(handler);
  } else if (typeof handler !== "object" || handler === null || handler instanceof Promise || handler instanceof URL) {
    throw new TypeError(`Cannot use ${describeType(handler)} as a handler: expected an object or a function`);
  } else if (Array.isArray(handler) && eventsOf(handler as ChannelHandler) === 0) {
    throw new TypeError("Cannot use an array as a handler: spread it into separate arguments");
  }
  return handler as HandlerOrInitializer;
}

export function sharingError(handler: ChannelHandler): TypeError {
  const name = handler.constructor?.name ?? "Object";
  return new TypeError(
    `Cannot share one ${name} among channels: make one for each in an initializer, as in ` +
      `(channel) => channel.pipeline.addLast(new ${name}()), or set sharable = true if it keeps no state for a channel`,
  );
}

/** Throws if a handler that cannot be shared has been in a pipeline before. */
export function claim(handler: ChannelHandler): ChannelHandler {
  if (isSharable(handler)) return handler;
  if (inUse.has(handler)) throw sharingError(handler);
  inUse.add(handler);
  return handler;
}
