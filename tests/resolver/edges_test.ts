// The resolvers' times and defaults, on a clock and a DNS that the test controls.
import { assertEquals, assertRejects, assertStrictEquals, assertThrows } from "@std/assert";
import { assertSpyCalls, spy } from "@std/testing/mock";
import * as net from "@sluice/net";
import { Child, script } from "../support/process.ts";
import { type Scope, test } from "../support/scope.ts";

const { NotFound, TimedOut, ConnectionRefused } = Deno.errors;
const settled = () => new Promise(setImmediate);

/** Replaces a method until the test ends. */
function replace<T extends object>(t: Scope, owner: T, name: keyof T, method: unknown) {
  const original = owner[name];
  t.stack.defer(() => void Reflect.set(owner, name, original));
  Reflect.set(owner, name, method);
}

/** The queries that are made, which the test answers. None is sent. */
function heldQueries(t: Scope) {
  const queries: (PromiseWithResolvers<string[]> & Deno.ResolveDnsOptions)[] = [];
  replace(t, Deno, "resolveDns", (_name: string, _type: string, options: Deno.ResolveDnsOptions) => {
    queries.push({ ...Promise.withResolvers<string[]>(), ...options });
    return queries.at(-1)!.promise;
  });
  return queries;
}

const tableOf = (lookUp: (name: string) => string[] | Promise<string[]> = () => ["127.0.0.1"]) =>
  new class extends net.InetNameResolver {
    doResolveAll = spy(lookUp);
    override close = spy(() => {});
  }();

test("once IPv4 has answered IPv6 gets 250 ms, and the other way round 3 s", async (t) => {
  const queries = heldQueries(t);
  const timers = new Map<() => void, number>();
  replace(t, globalThis, "setTimeout", (task: () => void, millis: number) => timers.set(task, millis) && task);
  replace(t, globalThis, "clearTimeout", (task: () => void) => timers.delete(task));
  for (const [first, ip, millis] of [[0, "127.0.0.2", 250], [1, "::1", 3000]] as const) {
    const answer = new net.DefaultNameResolver().resolveAll("db.test");
    const pair = queries.splice(0);
    pair[first].resolve([ip, ip]);
    await settled();
    assertEquals([...timers.values()], [millis]);
    for (const task of timers.keys()) task();
    assertEquals([await answer, pair[1 - first].signal!.aborted, timers.size], [[ip], true, 0]);
  }
});

test("a look-up asks port 53 by default, reports the failure that says most, and passes an abort on", async (t) => {
  const queries = heldQueries(t);
  const resolver = new net.DefaultNameResolver({ nameServer: { ipAddr: "[::1]" } });
  const refusal = new ConnectionRefused("no server");
  const failing = assertRejects(() => resolver.resolve("db.test"), net.UnknownHostError, "no server");
  queries[0].reject(new NotFound());
  queries[1].reject(refusal);
  await settled();
  assertEquals(queries.splice(0).map(({ nameServer }) => nameServer), Array(2).fill({ ipAddr: "::1", port: 53 }));
  assertStrictEquals((await failing).cause, refusal);

  const stop = new AbortController();
  const aborted = assertRejects(() => resolver.resolve("db.test", { signal: stop.signal }), RangeError);
  stop.abort(new RangeError());
  assertEquals(queries.map(({ signal }) => signal!.aborted), [true, true]);
  await aborted;
});

test("neither localhost nor a look-up that is already aborted reaches doResolveAll", async () => {
  const signal = AbortSignal.abort(new RangeError());
  const table = tableOf();
  const simple = new class extends net.SimpleNameResolver<string> {
    doResolveAll = table.doResolveAll;
  }();
  assertEquals(await table.resolveAll("app.localhost"), ["127.0.0.1", "::1"]);
  await assertRejects(() => table.resolve("127.0.0.1", { signal }), RangeError);
  await assertRejects(() => simple.resolve("db", { signal }), RangeError);
  assertSpyCalls(table.doResolveAll, 0);
});

test("the cache keeps an answer for 30 s, a missing name for 1 s, and no other failure", async (t) => {
  let now = 0;
  replace(t, performance, "now", () => now);
  const failure = (cause: Error) => () => Promise.reject(new net.UnknownHostError("failed", { cause }));
  const cases = [
    [tableOf(), 30_000],
    [tableOf(() => []), 1000],
    [tableOf(failure(new NotFound())), 1000],
    [tableOf(failure(new TimedOut())), 0],
    [tableOf(() => Promise.reject(new Error("broken"))), 0],
  ] as const;
  for (const [table, millis] of cases) {
    const cache = new net.CachingNameResolver(table);
    const lookUps = [];
    for (now of [0, Math.max(millis - 1, 0), millis]) {
      await cache.resolve("db").catch(() => {});
      lookUps.push(table.doResolveAll.calls.length);
    }
    assertEquals(lookUps, millis > 0 ? [1, 1, 2] : [1, 2, 3]);
  }
});

test("the cache holds 1,024 names, gives copies, and forgets them at clear() and close()", async () => {
  const table = tableOf((name) => name === "broken" ? Promise.reject(new Error()) : ["127.0.0.1"]);
  const cache = new net.CachingNameResolver(table, { ttlMillis: Infinity });
  const isCached = async (name: string) => {
    const before = table.doResolveAll.calls.length;
    assertEquals((await cache.resolveAll(name)).splice(0), ["127.0.0.1"]);
    return table.doResolveAll.calls.length === before;
  };
  for (let i = 0; i <= 1024; i++) await cache.resolve(`host${i}`);
  await assertRejects(() => cache.resolve("broken"), Error);
  assertEquals([await isCached("host1"), await isCached("host1"), await isCached("host0")], [true, true, false]);
  for (const forget of ["clear", "close"] as const) {
    cache[forget]();
    assertEquals([await isCached("host1"), await isCached("host1")], [false, true]);
  }
});

test("a query that was given up does not disturb the next one for its name", async () => {
  for (const giveUp of ["abort", "close"]) {
    const table = tableOf(() => new Promise(() => {}));
    const cache = new net.CachingNameResolver(table);
    const stop = new AbortController();
    const first = cache.resolve("db", { signal: stop.signal });
    if (giveUp === "close") cache.close();
    else stop.abort();
    cache.resolve("db");
    stop.abort();
    await assertRejects(() => first, Error);
    await settled();
    cache.resolve("db");
    assertSpyCalls(table.doResolveAll, 2);
  }
});

test("closing a group closes its resolvers at once, through every wrapper", (t) => {
  const table = tableOf();
  const group = new net.AddressResolverGroup(() => new net.RoundRobinNameResolver(table).asAddressResolver());
  group.getResolver(t.group.next());
  group.close();
  assertSpyCalls(table.close, 1);
});

test("the default group passes its cache options on, and does not rotate", async (t) => {
  const queries = heldQueries(t);
  const resolver = new net.DefaultAddressResolverGroup({ cache: { ttlMillis: 0 } }).getResolver(t.group.next());
  for (let i = 0; i < 2; i++) {
    const answer = resolver.resolve(new net.InetSocketAddress("db.test", 1));
    assertEquals(queries.length, 2);
    for (const query of queries.splice(0)) query.resolve(["127.0.0.3", "127.0.0.2"]);
    assertEquals((await answer).ip, "127.0.0.3");
  }
});

test("a group refuses bad options when it is made", () => {
  const make = (options: object) => () => new net.DefaultAddressResolverGroup(options);
  for (const bad of [{ typo: 1 }, { roundRobin: 1 }, { cache: { typo: 1 } }]) assertThrows(make(bad), TypeError);
  for (const cache of [{ ttlMillis: -1 }, { maxEntries: 0 }]) assertThrows(make({ cache }), RangeError);
  assertThrows(() => new net.AddressResolverGroup({} as never), TypeError, "factory");
});

test("without full net permission only a name server of your own is asked, and localhost still resolves", async () => {
  const source = `Deno.resolveDns = () => Promise.resolve(["127.0.0.2"]);
    await using group = new net.EventLoopGroup();
    const own = new net.DefaultAddressResolverGroup({ nameServer: { ipAddr: "127.0.0.1" } });
    for (const [resolver, name] of [[null, "db.test"], [own, "db.test"], [null, "localhost"]]) {
      await new net.Bootstrap().group(group).channel(net.DenoSocketChannel).resolver(resolver)
        .handler({ connect: (_ctx, remote, _local, promise) => promise.setFailure(remote) })
        .connect(name, 1).catch((remote) => console.log(remote.ip));
    }`;
  const flags = [["--allow-net=127.0.0.1,127.0.0.2"], ["--allow-net", "--deny-net=127.0.0.9"]];
  for (const { text } of await Promise.all(flags.map((it) => new Child(script(source, ...it)).finish()))) {
    assertEquals(text, "undefined\n127.0.0.2\n127.0.0.1\n");
  }
});
