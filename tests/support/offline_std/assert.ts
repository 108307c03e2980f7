// Stands in for the parts of @std/assert that the tests use.
import { deepStrictEqual } from "node:assert";

// deno-lint-ignore no-explicit-any
type Class<T> = abstract new (...parameters: any[]) => T;

export class AssertionError extends Error {
  override name = "AssertionError";
}

export function assert(condition: unknown, message = "Expected a truthy value"): asserts condition {
  if (!condition) throw new AssertionError(message);
}

export function assertEquals<T>(actual: T, expected: T, message = ""): void {
  try {
    deepStrictEqual(actual, expected);
  } catch (error) {
    throw new AssertionError(`${message} ${(error as Error).message}`);
  }
}

export function assertStrictEquals<T>(actual: unknown, expected: T, message = ""): asserts actual is T {
  if (!Object.is(actual, expected)) {
    assert(false, `${message} ${Deno.inspect(actual)} is not ${Deno.inspect(expected)}`);
  }
}

export function assertMatch(actual: string, expected: RegExp): void {
  assert(expected.test(actual), `Expected ${JSON.stringify(actual)} to match ${expected}`);
}

export function assertInstanceOf<T>(actual: unknown, type: Class<T>): asserts actual is T {
  if (!(actual instanceof type)) assert(false, `Expected an instance of ${type.name}, not ${Deno.inspect(actual)}`);
}

function checkError<E extends Error>(error: unknown, type: Class<E>, includes: string): E {
  assertInstanceOf(error, type);
  assert(error.message.includes(includes), `Expected "${error.message}" to include "${includes}"`);
  return error;
}

export function assertThrows<E extends Error>(action: () => unknown, type: Class<E>, includes = ""): E {
  try {
    action();
  } catch (error) {
    return checkError(error, type, includes);
  }
  throw new AssertionError("Expected the function to throw");
}

export async function assertRejects<E extends Error>(
  action: () => PromiseLike<unknown>,
  type: Class<E>,
  includes = "",
): Promise<E> {
  let pending;
  try {
    pending = action();
  } catch (cause) {
    throw new AssertionError("Expected the function to reject, but it threw", { cause });
  }
  try {
    await pending;
  } catch (error) {
    return checkError(error, type, includes);
  }
  throw new AssertionError("Expected the function to reject");
}
