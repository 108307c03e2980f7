// Holds the stand-ins to the meaning of @std: these pass under either import map.
import {
  assert,
  assertEquals,
  assertInstanceOf,
  AssertionError,
  assertMatch,
  assertRejects,
  assertStrictEquals,
  assertThrows,
} from "@std/assert";
import { deadline, delay } from "@std/async";
import { assertSpyCalls, spy } from "@std/testing/mock";

const boom = () => {
  throw new RangeError("boom");
};

Deno.test("assertions fail when they should", async () => {
  const wrong: (() => unknown)[] = [
    () => assert(0),
    () => assertEquals<unknown>(1, "1"),
    () => assertEquals({ a: [1] }, { a: [2] }),
    () => assertEquals(Uint8Array.of(1), Uint8Array.of(1, 0)),
    () => assertEquals(new Map([[1, 2]]), new Map([[1, 3]])),
    () => assertStrictEquals({}, {}),
    () => assertMatch("abc", /^b/),
    () => assertInstanceOf(new Error(), RangeError),
    () => assertThrows(() => {}, Error),
    () => assertThrows(boom, TypeError),
    () => assertThrows(boom, RangeError, "bang"),
    () => assertRejects(() => Promise.resolve(), Error),
    () => assertRejects(boom, RangeError),
    () => assertRejects(() => Promise.resolve().then(boom), TypeError),
    () => assertRejects(() => Promise.resolve().then(boom), RangeError, "bang"),
    () => assertSpyCalls(spy(() => {}), 1),
  ];
  for (const check of wrong) {
    const outcome = await Promise.resolve().then(check).catch((error) => error);
    if (!(outcome instanceof AssertionError)) throw new Error(`${check} did not fail`);
  }
});

Deno.test("assertions pass when they should, and return the error", async () => {
  assertEquals({ a: [Uint8Array.of(1)] }, { a: [Uint8Array.of(1)] });
  assertEquals(assertThrows(boom, RangeError, "oo").message, "boom");
  assertEquals((await assertRejects(() => Promise.resolve().then(boom), Error)).message, "boom");
  const double = spy((n: number) => 2 * n);
  assertEquals([double(2), double.calls[0].args], [4, [2]]);
  assertSpyCalls(double, 1);
});

Deno.test("deadline passes a result on, and rejects when the time is up", async () => {
  assertEquals(await deadline(Promise.resolve(1), 1000), 1);
  const slow = delay(30);
  assertEquals((await assertRejects(() => deadline(slow, 1), DOMException)).name, "TimeoutError");
  await slow;
});
