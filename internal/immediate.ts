type Immediate = new (task: () => void) => unknown;

function realImmediate(): Immediate | undefined {
  const sample = globalThis.setImmediate?.(() => {});
  globalThis.clearImmediate?.(sample);
  return sample?.constructor.name === "Immediate" ? sample.constructor as Immediate : undefined;
}

const Immediate = realImmediate();
const RESOLVED = Promise.resolve();

/**
 * `setImmediate`, past a test's fake timers. The turns of Deno's loop are shared by the whole thread, so one that they
 * swallowed would stop every socket for good. Those of `node:test` work inside the function, so keeping it is not enough.
 */
export function nextTurn(task: () => void): void {
  if (Immediate) new Immediate(task);
  else (globalThis.setImmediate ?? setTimeout)(task); // An old Deno has no sockets here, but its loops work.
}

/** A cheaper `queueMicrotask`, for a task that does not throw. */
export function nextMicrotask(task: () => void): void {
  RESOLVED.then(task);
}
