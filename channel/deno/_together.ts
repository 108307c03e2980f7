// Orders the work of the streams whose operations complete together. A system call leaves the processor's caches cold,
// so all their handlers run first, then their writes start, and then their next reads.
import { Queue } from "../../internal/queue.ts";
import { awaitTurn, completedTogether, isCaughtUp, type Operation } from "../loop/_turns.ts";

export interface Member {
  startRead(): void;
  startWrite(): void;
}

/** A read pays for the write that answers it too, so that a request and its reply wait in line only once. */
const READ: Operation<Member> = { cost: 2, start: (member) => member.startRead() };
export const WRITE: Operation<Member> = { cost: 1, start: (member) => member.startWrite() };

const RESOLVED = Promise.resolve();
const writers = new Queue<Member>();
const readers = new Queue<Member>();
let completions = 0;
let isDue = false;

export function countCompletion(): void {
  completions++;
  expectEnd();
}

export function writeSoon(member: Member): void {
  writers.push(member);
  expectEnd();
}

export function readSoon(member: Member): void {
  readers.push(member);
  expectEnd();
}

function expectEnd(): void {
  if (isDue) return;
  isDue = true;
  RESOLVED.then(end);
}

function end(): void {
  isDue = false;
  if (completions > 0) completedTogether(completions);
  completions = 0;
  while (writers.length > 0) writers.shift()!.startWrite();
  while (readers.length > 0) {
    if (isCaughtUp()) readers.shift()!.startRead();
    else awaitTurn(READ, readers.shift()!);
  }
}
