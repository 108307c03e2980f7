// Lets other work of the thread have its turn.
//
// `setImmediate` alone is not enough. While immediates follow each other, Deno asks the system for ready sockets only
// every 61 turns, so work that takes 10 ms a turn would keep every other connection waiting for 600 ms. When work has
// gone on for a while, it therefore waits while the rest of those turns pass empty, which takes about 0.3 ms.
import { type AsyncScope, currentScope, runInScope } from "../../internal/async_scope.ts";
import { nextTurn } from "../../internal/immediate.ts";

export const TURNS_PER_POLL = 61;
const LONGEST_RUN_MILLIS = 10;

/** `running` lasts while some task yields in each turn, and `resting` while the empty turns pass. */
let state: "idle" | "running" | "resting" = "idle";
let turns = 0;
let startedAt = 0;
let isCountDue = false;
let hasYielded = false;
/** The task that shares its immediate with the count. */
let leader: (() => void) | undefined;
let held: { task: () => void; scope: AsyncScope }[] = [];

/** Runs a task in a later turn of Deno's loop. */
export function yieldThen(task: () => void): void {
  hasYielded = true;
  if (state === "idle") startRun();
  if (state === "resting") held.push({ task, scope: currentScope() });
  else if (isCountDue) nextTurn(task);
  else leader = task;
  expectCount();
}

/** Runs a task once Deno has polled its sockets, and delivered what that completed. */
export function afterPoll(task: () => void, turnsLeft: number = TURNS_PER_POLL + 2): void {
  if (turnsLeft === 0) task();
  else nextTurn(() => afterPoll(task, turnsLeft - 1));
}

function startRun(): void {
  state = "running";
  turns = 0;
  startedAt = performance.now();
}

function expectCount(): void {
  if (isCountDue) return;
  isCountDue = true;
  nextTurn(countTurn);
}

function countTurn(): void {
  const task = leader;
  leader = undefined;
  isCountDue = false;
  if (state === "running" && !hasYielded) {
    state = "idle";
    return;
  }
  hasYielded = false;
  if (++turns >= TURNS_PER_POLL) endRest();
  else if (performance.now() - startedAt > LONGEST_RUN_MILLIS) state = "resting";
  try {
    task?.();
  } finally {
    expectCount();
  }
}

function endRest(): void {
  const waiting = held;
  held = [];
  startRun();
  for (const { task, scope } of waiting) runInScope(scope, yieldThen, task);
}
