// Orders the work of the streams whose operations complete together. A system call leaves the processor's caches cold,
// so all their handlers run first, then their writes start back to back, and then their next reads.
import { nextMicrotask } from "../../internal/immediate.ts";
import { awaitTurn, completedTogether, isCaughtUp, type Operation } from "../loop/_turns.ts";
import { type Handle, readFrom, writeTo } from "./_operations.ts";

/** A stream, whose methods here do not throw. */
export interface Member {
  readonly handle: Handle;
  /** The memory for the operation, unless it is no longer wanted. */
  prepareRead(): Uint8Array | undefined;
  prepareWrite(): Uint8Array | undefined;
  readStarted(operation: Promise<number | null>): void;
  writeStarted(operation: Promise<number>): void;
}

/** A read pays for the write that answers it too, so that a request and its reply wait in line only once. */
const READ: Operation<Member> = { cost: 2, start: (member) => join(readers, member) };
export const WRITE: Operation<Member> = { cost: 1, start: writeSoon };

/** The members for one kind of operation. It keeps its arrays, which a read would otherwise make anew. */
class Group {
  readonly members: (Member | undefined)[] = [];
  size = 0;
}

const writers = new Group();
/** Those that want to read, and those whose turn it is. */
const askers = new Group();
const readers = new Group();
const memories: (Uint8Array | undefined)[] = [];
const handles: (Handle | undefined)[] = [];
const started: (Promise<number | null> | undefined)[] = [];
let completions = 0;
let isDue = false;

export function countCompletion(): void {
  completions++;
  expectEnd();
}

export function writeSoon(member: Member): void {
  join(writers, member);
}

export function readSoon(member: Member): void {
  join(askers, member);
}

function join(group: Group, member: Member): void {
  group.members[group.size++] = member;
  expectEnd();
}

function expectEnd(): void {
  if (isDue) return;
  isDue = true;
  nextMicrotask(end);
}

function end(): void {
  if (completions > 0) completedTogether(completions);
  completions = 0;
  for (let i = 0; i < askers.size; i++) {
    if (isCaughtUp()) join(readers, askers.members[i]!);
    else awaitTurn(READ, askers.members[i]!);
    askers.members[i] = undefined;
  }
  askers.size = 0;
  isDue = false;
  startAll(writers);
  startAll(readers);
}

function startAll(group: Group): void {
  const { members } = group;
  const isRead = group === readers;
  for (let i = 0; i < group.size; i++) {
    memories[i] = isRead ? members[i]!.prepareRead() : members[i]!.prepareWrite();
    handles[i] = members[i]!.handle;
  }
  const { size } = group;
  group.size = 0;
  for (let i = 0; i < size; i++) {
    const bytes = memories[i];
    started[i] = bytes && (isRead ? readFrom(handles[i]!, bytes) : writeTo(handles[i]!, bytes));
  }
  for (let i = 0; i < size; i++) {
    const operation = started[i];
    if (operation && isRead) members[i]!.readStarted(operation);
    else if (operation) members[i]!.writeStarted(operation as Promise<number>);
    members[i] = undefined;
    memories[i] = undefined;
    handles[i] = undefined;
    started[i] = undefined;
  }
}
