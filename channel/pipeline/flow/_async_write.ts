// The calls of a `write` method that may be async. A handler whose first call was not pays for none of this again.
import { isAsyncFunction } from "../../../internal/async_scope.ts";
import type { ChannelPromise } from "../../loop/future.ts";
import type { Context } from "../_context.ts";
import { WRITE } from "../_events.ts";
import { Errand } from "./_errand.ts";

export function followWrite(ctx: Context, message: unknown, promise: ChannelPromise): void {
  const { handler, pipeline } = ctx;
  const errand = new Errand(ctx);
  const isAsync = ctx.writeStyle === "async" || isAsyncFunction(handler.write);
  const call = isAsync ? pipeline.holdWrites().beginCall(ctx) : undefined;
  let result;
  if (!isAsync) ctx.writeStyle = "sync";
  try {
    result = errand.run(() => handler.write!(ctx, message, promise));
  } finally {
    if (result instanceof Promise) holdWrite(ctx, result, message, promise, errand);
    else errand.end();
    call?.[Symbol.dispose]();
  }
}

export function holdWrite(
  ctx: Context,
  result: Promise<unknown>,
  message: unknown,
  promise: ChannelPromise,
  errand: Errand | undefined,
): void {
  ctx.writeStyle = "async";
  ctx.pipeline.errors.watch(ctx, result, WRITE, promise);
  ctx.pipeline.holdWrites().awaitWrite(ctx, result, message, errand);
}
