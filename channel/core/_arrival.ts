// An accepted connection takes the stores that its listener's handlers set for it, and never another's.
import type { AsyncLocalStorage } from "node:async_hooks";
import { currentScope, newStore, runInScope } from "../../internal/async_scope.ts";
import type { Channel } from "../channel.ts";
import type { Pipeline } from "../pipeline/_pipeline.ts";

/** The id of the connection that the running code is passing on. */
let arrivals: AsyncLocalStorage<string> | undefined;

/** Gives a connection to its listener's handlers. What they enter for it ends with the call. */
export function passConnection(pipeline: Pipeline, child: Channel): void {
  const hasOnlyAcceptor = pipeline.head.next.next === pipeline.tail;
  const pass = (): unknown => pipeline.fireChannelRead(child);
  runInScope(currentScope(), hasOnlyAcceptor ? pass : marking(child, pass), undefined);
}

function marking(child: Channel, pass: () => unknown): () => unknown {
  arrivals ??= newStore();
  return () => arrivals!.run(child.id, pass);
}

/** Whether the running code stems from a connection's own arrival, and not, say, from the close of another. */
export function isArriving(child: Channel): boolean {
  return arrivals !== undefined && arrivals.getStore() === child.id;
}
