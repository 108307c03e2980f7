// What a removed handler leaves behind goes to the next one, which may deliver a message that replaces it in turn. Past
// a small depth that goes on in a loop, or one read of many small requests would overflow the stack.
import { Queue } from "../../../internal/queue.ts";
import type { Context } from "../_context.ts";

const DEEPEST = 8;
const deferred = new Queue<() => void>();
let depth = 0;

function runNested(task: () => void): void {
  depth++;
  try {
    task();
    while (depth === 1 && deferred.length > 0) deferred.shift()!();
  } finally {
    depth--;
  }
}

function defer(ctx: Context, task: () => void): void {
  deferred.push(() => ctx.pipeline.core.runInScope(task));
}

/** Calls `handlerRemoved`, which may pass on input that the handler kept by itself. */
export function callRemoved(ctx: Context, call: () => void): void {
  if (depth >= DEEPEST) {
    const inbox = ctx.next.openInbox();
    inbox.hold();
    defer(ctx, () => inbox.unhold());
  }
  runNested(call);
}

/** Passes on the input of a removed handler's stage, and then the events that waited for the handler. */
export function handOver(ctx: Context, isAlone: boolean): void {
  const inbox = ctx.inbox!;
  if (ctx.stage === undefined && inbox.isEmpty) return inbox.unhold();
  const task = (): void => {
    ctx.stage?.handOver(isAlone);
    inbox.unhold();
  };
  if (depth >= DEEPEST) defer(ctx, task);
  else runNested(() => ctx.pipeline.core.runInScope(task));
}
