// The way of a close() or a shutdownOutput() through the handlers.
import { cascade, type ChannelPromise, futures } from "../../loop/future.ts";
import type { Context } from "../_context.ts";
import { CLOSE, SHUTDOWN_OUTPUT } from "../_events.ts";
import type { Pipeline } from "../_pipeline.ts";

//
// The request takes effect at the call: from then on new writes are refused. But it waits for the writes that handlers
// still hold, and the handler that has it may send a trailer before passing it on.

/** The pipeline in which a write, or a handler's `close`, is running while the output ends. Its writes are let through. */
let finishing: Pipeline | undefined;

export function whileFinishing<T>(pipeline: Pipeline, task: () => T): T {
  const outer = finishing;
  finishing = pipeline;
  try {
    return task();
  } finally {
    finishing = outer;
  }
}

export function requestEnding(from: Context, event: number, promise: ChannelPromise): void {
  const { core } = from.pipeline;
  const isPassedOn = from.releaseEnding(event);
  if (event === CLOSE && !isPassedOn) core.closer.closeCalled();
  const hasBegun = event === SHUTDOWN_OUTPUT && core.transport.kind === "stream" && core.enterOutput("ending");
  if (hasBegun) core.output.wakeWaiters();
  proceed(from, event, promise);
  if (event === CLOSE && core.phase === "closing") {
    core.closer.watch();
    cascade(core.closeFuture, promise);
  } else if (hasBegun && core.outputState === "ending") superviseShutdown(from.pipeline, promise);
}

function proceed(from: Context, event: number, promise: ChannelPromise): void {
  const { pipeline } = from;
  const target = from.previous(event);
  if (pipeline.core.outputState === "ending") {
    for (let ctx = target.next; ctx !== undefined; ctx = ctx.next) ctx.isBehindEnding = true;
  }
  if (pipeline.core.phase !== "closed" && pipeline.heldWrites?.delays(from, target)) {
    pipeline.heldWrites.whenFewer(() => proceed(from, event, promise));
    return;
  }
  if (target === pipeline.head) return target.invoke(event, promise);
  target.holdEnding(event);
  if (target.isBehindEnding) target.invoke(event, promise);
  else whileFinishing(pipeline, () => target.invoke(event, promise));
  if (event !== CLOSE || !target.holdsEnding(CLOSE)) return;
  futures.whenDone(promise, () => {
    if (!promise.isSuccess) closePast(target);
  });
}

/** A handler has failed the close. The channel cannot open again, so the close goes on without that handler. */
export function closePast(ctx: Context): void {
  if (ctx.holdsEnding(CLOSE) && ctx.pipeline.core.phase === "closing") ctx.close();
}

/** A handler is holding a shutdown of the output. It may still refuse it, or the channel may close first. */
function superviseShutdown(pipeline: Pipeline, promise: ChannelPromise): void {
  const { core } = pipeline;
  futures.whenDone(core.closeFuture, () => promise.isDone || promise.tryFailure(core.closedError("shut down")));
  futures.whenDone(promise, () => {
    if (promise.isSuccess || !core.enterOutput("open")) return;
    for (let ctx = pipeline.head; ctx !== undefined; ctx = ctx.next) {
      ctx.isBehindEnding = false;
      ctx.releaseEnding(SHUTDOWN_OUTPUT);
    }
  });
}

/** Refuses a write, unless it finishes an earlier one or comes from a handler that the request has not yet left. */
export function writeWhileEnding(from: Context, message: unknown, promise: ChannelPromise, isNew: boolean): void {
  const { pipeline } = from;
  const isLate = isNew && from.isBehindEnding && finishing !== pipeline && !pipeline.heldWrites?.holdsAt(from);
  if (isLate) pipeline.core.output.refuse(message, promise);
  else whileFinishing(pipeline, () => from.passWrite(message, promise));
}
