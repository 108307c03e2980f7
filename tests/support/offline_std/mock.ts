// Stands in for the parts of @std/testing/mock that the tests use.
import { assert } from "./assert.ts";

export interface Spy<A extends unknown[], R> {
  (...args: A): R;
  calls: { args: A }[];
}

export function spy<A extends unknown[], R>(action: (...args: A) => R): Spy<A, R> {
  const calls: { args: A }[] = [];
  return Object.assign((...args: A): R => (calls.push({ args }), action(...args)), { calls });
}

export function assertSpyCalls<A extends unknown[], R>({ calls }: Spy<A, R>, expected: number): void {
  assert(calls.length === expected, `Expected ${expected} calls, not ${calls.length}`);
}
