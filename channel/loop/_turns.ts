// Shares the turns of Deno's loop among the sockets of a thread.
//
// Deno completes 128 socket operations in a turn. It tries the rest again in reverse order, so under load new ones overtake
// old ones for seconds. So after a full turn nothing starts until Deno has caught up. Operations wait in line meanwhile,
// and then start a few at a time.
import { nextTurn } from "../../internal/immediate.ts";
import { Queue } from "../../internal/queue.ts";
import { TURNS_PER_POLL, yieldThen } from "./_yield.ts";

const OPERATIONS_PER_TURN = 120;

/** Something that a socket does in its turn. */
export interface Operation<A> {
  /** How many of a turn's operations it may lead to. */
  readonly cost: number;
  /** Must not throw. */
  start(argument: A): void;
}

const operations = new Queue<Operation<unknown>>();
const argumentsInLine = new Queue<unknown>();
let left = OPERATIONS_PER_TURN;
let isTurnDue = false;
let turnsToHold = 0;

/** Whether nothing waits, so that a socket which has just completed an operation may start its next. */
export function isCaughtUp(): boolean {
  return turnsToHold === 0 && operations.length === 0;
}

/** Whether one more operation may start in this turn, which then counts it. */
export function takeTurn(): boolean {
  if (left === 0 || !isCaughtUp()) return false;
  // To learn that a turn has passed costs as much as a message, so a quiet thread seldom asks.
  if (--left < OPERATIONS_PER_TURN / 2) expectTurn();
  return true;
}

/** Starts an operation in a later turn, after all that already wait. */
export function awaitTurn<A>(operation: Operation<A>, argument: A): void {
  operations.push(operation);
  argumentsInLine.push(argument);
  expectTurn();
}

const NEXT_TURN: Operation<() => void> = { cost: 0, start: nextTurn };

/** Runs a task once every operation that waits now has been tried. */
export function afterRound(task: () => void): void {
  awaitTurn(NEXT_TURN, task);
}

/** Takes the number of operations that have completed together. If it is not full, Deno has no backlog. */
export function completedTogether(count: number): void {
  turnsToHold = count > OPERATIONS_PER_TURN ? TURNS_PER_POLL : 0;
  if (turnsToHold > 0) expectTurn();
}

function expectTurn(): void {
  if (isTurnDue) return;
  isTurnDue = true;
  if (operations.length > 0 && turnsToHold === 0) yieldThen(beginTurn);
  else nextTurn(beginTurn);
}

function beginTurn(): void {
  isTurnDue = false;
  if (turnsToHold > 0 && --turnsToHold > 0) return expectTurn();
  left = OPERATIONS_PER_TURN;
  while (operations.length > 0 && left >= operations.peek()!.cost) {
    const operation = operations.shift()!;
    left -= operation.cost;
    operation.start(argumentsInLine.shift());
  }
  if (operations.length > 0) expectTurn();
}
