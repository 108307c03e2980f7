import { isCounted } from "../internal/counted.ts";

/** An object that gives its memory back when its count reaches zero. One that nobody releases is just collected. */
export interface ReferenceCounted {
  /** The number of owners; 0 once released. */
  readonly refCnt: number;
  /** Adds an owner. */
  retain(): this;
  /** Removes an owner, and returns whether that was the last one. */
  release(): boolean;
}

/** A buffer was used, retained or released after its last release. */
export class IllegalReferenceCountError extends Error {
  /** The class name. */
  override name = "IllegalReferenceCountError";
}

/** Releases a message if it is reference counted, and returns whether that freed it. */
export function release(message: unknown): boolean {
  return isCounted(message) && message.release();
}

/** Retains a message if it is reference counted, and returns it. */
export function retain<T>(message: T): T {
  if (isCounted(message)) message.retain();
  return message;
}
