// Shares the turns of Deno's loop among the sockets of a thread.
//
// Deno completes 128 socket operations in a turn. It tries the rest again in reverse order, so under load new ones overtake
// old ones for seconds. Here fewer than that start in a turn, and the others wait in line. When many sockets become
// ready at once, none starts until Deno has caught up.
import { Queue } from "../../internal/queue.ts";
import { TURNS_PER_POLL, yieldThen } from "./_yield.ts";

const OPERATIONS_PER_TURN = 112;

interface Waiter {
  readonly cost: number;
  readonly start: (argument: never) => void;
  readonly argument: unknown;
}

const line = new Queue<Waiter>();
let left = OPERATIONS_PER_TURN;
let isTurnDue = false;
let completed = 0;
let turnsToHold = 0;

/** Whether operations may start now, which then counts them. */
export function takeTurn(cost: number): boolean {
  if (left < cost || line.length > 0) return false;
  left -= cost;
  // To learn that a turn has passed costs as much as a message, so a quiet thread seldom asks.
  if (left < OPERATIONS_PER_TURN / 2) expectTurn();
  return true;
}

/** Calls `start`, which must not throw, in a later turn and after all that already wait. */
export function awaitTurn<A>(cost: number, start: (argument: A) => void, argument: A): void {
  line.push({ cost, start, argument });
  expectTurn();
}

/** Counts an operation that has ended, by which a backlog shows. */
export function countCompletion(): void {
  completed++;
}

/** Runs a task once every operation that waits now has been tried. */
export function afterRound(task: () => void): void {
  awaitTurn(0, setImmediate, task);
}

function expectTurn(): void {
  if (isTurnDue) return;
  isTurnDue = true;
  if (line.length > 0 && turnsToHold === 0) yieldThen(beginTurn);
  else setImmediate(beginTurn);
}

function beginTurn(): void {
  isTurnDue = false;
  turnsToHold = turnsToCatchUp();
  completed = 0;
  left = turnsToHold > 0 ? 0 : OPERATIONS_PER_TURN;
  if (turnsToHold > 0) return expectTurn();
  while (line.length > 0 && left >= line.peek()!.cost) {
    const { cost, start, argument } = line.shift()!;
    left -= cost;
    start(argument as never);
  }
  if (line.length > 0) expectTurn();
}

/** After a full turn, nothing starts until Deno's next poll has brought few completions, or none. */
function turnsToCatchUp(): number {
  if (completed > OPERATIONS_PER_TURN) return TURNS_PER_POLL;
  return completed > 0 ? 0 : Math.max(0, turnsToHold - 1);
}
