import type { AsyncLocalStorage } from "node:async_hooks";

/** The stores that every `AsyncLocalStorage` had at one moment. */
export type AsyncScope = unknown;

interface Primitives {
  getAsyncContext?(): AsyncScope;
  setAsyncContext?(scope: AsyncScope): void;
}

type Snapshot = (task: () => AsyncScope) => AsyncScope;

// These two are what Deno builds AsyncLocalStorage on. They take 2 ns, where its public snapshot takes 2 µs to make and
// 0.7 µs to enter, which a read cannot afford. They are not a documented API, so the snapshot is the fallback.
const runtime = Deno as unknown as { internal: symbol } & Record<symbol, { core?: Primitives } | undefined>;
const { getAsyncContext, setAsyncContext } = runtime[runtime.internal]?.core ?? {};
const hasPrimitives = getAsyncContext !== undefined && setAsyncContext !== undefined;

export function currentScope(): AsyncScope {
  if (hasPrimitives) return getAsyncContext();
  return process.getBuiltinModule("node:async_hooks").AsyncLocalStorage.snapshot();
}

/** Whether no store is known to be set in a scope. */
export function isEmptyScope(scope: AsyncScope): boolean {
  return scope === undefined;
}

/** Calls `task(argument)` in a scope, and goes back to the caller's. Returns the scope with what the task entered. */
export function runInScope<A>(scope: AsyncScope, task: (argument: A) => unknown, argument: A): AsyncScope {
  if (!hasPrimitives) return runInSnapshot(scope as Snapshot, task, argument);
  const outer = getAsyncContext();
  setAsyncContext(scope);
  try {
    task(argument);
    return getAsyncContext();
  } finally {
    setAsyncContext(outer);
  }
}

function runInSnapshot<A>(snapshot: Snapshot, task: (argument: A) => unknown, argument: A): AsyncScope {
  return snapshot(() => {
    task(argument);
    return currentScope();
  });
}

/** Makes a store. The module behind it is loaded only by a program that needs one. */
export function newStore<T>(): AsyncLocalStorage<T> {
  return new (process.getBuiltinModule("node:async_hooks").AsyncLocalStorage<T>)();
}

export function isAsyncFunction(method: unknown): boolean {
  return Object.prototype.toString.call(method) === "[object AsyncFunction]";
}
