import { assert, assertEquals, assertInstanceOf, assertRejects, assertStrictEquals, assertThrows } from "@std/assert";
import { assertSpyCalls, spy } from "@std/testing/mock";
import * as net from "@sluice/net";
import { IPV6_LOOPBACK, startDns } from "../support/dns.ts";
import { eventually, test, turns } from "../support/scope.ts";

const RECORDS = {
  "both.test": ["127.0.0.2", IPV6_LOOPBACK, "127.0.0.3"],
  "six.test": [IPV6_LOOPBACK],
  "empty.test": [],
  "xn--bcher-kva.test": ["127.0.0.4"],
};

class Table extends net.InetNameResolver {
  lookUp = spy((name: string, _signal?: AbortSignal): string[] | Promise<string[]> =>
    name === "none" ? [] : ["127.0.0.1", "127.0.0.2"]
  );
  override close = spy(() => {});
  protected doResolveAll = (name: string, { signal }: net.AbortOptions) => this.lookUp(name, signal);
}

test("DefaultNameResolver asks a real server for A and AAAA, however the name is written", async () => {
  await using dns = await startDns(RECORDS);
  const resolver = new net.DefaultNameResolver({ nameServer: dns.nameServer });
  assertEquals(await resolver.resolveAll("both.test"), ["127.0.0.2", "127.0.0.3", "::1"]);
  const names = ["six.test", "BOTH.Test.", "Bücher.test"];
  assertEquals(await Promise.all(names.map((name) => resolver.resolve(name))), ["::1", "127.0.0.2", "127.0.0.4"]);
  for (const name of ["missing.test", "empty.test"]) {
    const error = await assertRejects(
      () => resolver.resolve(name),
      net.UnknownHostError,
      `Cannot resolve ${name}: it has no address`,
    );
    assertInstanceOf(error.cause, Deno.errors.NotFound);
  }
});

test("literals, localhost and impossible names cause no query", async () => {
  await using dns = await startDns({});
  const resolver = new net.DefaultNameResolver({ nameServer: dns.nameServer });
  const names = ["127.0.0.9", "[::1]", "LOCALHOST.", "app.localhost"];
  assertEquals(await Promise.all(names.map((name) => resolver.resolve(name))), [
    "127.0.0.9",
    "::1",
    "127.0.0.1",
    "127.0.0.1",
  ]);
  for (const name of ["", "a b", "a..b", "host:80", "http://a", "x".repeat(64)]) {
    await assertRejects(() => resolver.resolve(name), net.UnknownHostError, "not a host name");
  }
  assertEquals(dns.queries, []);
  assertThrows(() => new net.DefaultNameResolver({ nameServer: { ipAddr: "dns.test" } }), TypeError, "IP address");
});

test("a server that ignores AAAA, or its first queries, still gives an answer, and a look-up can be aborted", async () => {
  await using dns = await startDns(RECORDS);
  const resolver = new net.DefaultNameResolver({ nameServer: dns.nameServer }), stop = new AbortController();
  dns.isSilent = (query) => query.startsWith("AAAA");
  assertEquals(await resolver.resolveAll("both.test"), ["127.0.0.2", "127.0.0.3"]);
  dns.isSilent = (query) => dns.queries.filter((it) => it === query).length <= 2;
  assertEquals(await resolver.resolveAll("six.test"), ["::1"]);
  const pending = resolver.resolve("empty.test", { signal: stop.signal });
  await eventually(() => dns.queries.includes("A empty.test"));
  stop.abort(new RangeError());
  await assertRejects(() => pending, RangeError);
});

test("an address resolver keeps the name and the port, and passes resolved addresses through", async () => {
  const names = new Table(), resolver = names.asAddressResolver(), literal = new net.InetSocketAddress("::1", 5);
  assertStrictEquals(names.asAddressResolver(), resolver);
  assertEquals((await resolver.resolveAll(new net.InetSocketAddress("db", 5))).map(String), [
    "db/127.0.0.1:5",
    "db/127.0.0.2:5",
  ]);
  assertStrictEquals(await resolver.resolve(literal), literal);
  const unix = new net.DomainSocketAddress("/a");
  assertEquals([resolver.isSupported(unix), resolver.isResolved(literal)], [false, true]);
  assertThrows(() => resolver.isResolved(unix), net.UnsupportedAddressTypeError);
  await assertRejects(() => resolver.resolve(unix), net.UnsupportedAddressTypeError, "unix:/a");
});

test("the cache shares queries, is bounded, expires, and remembers only real answers", async () => {
  const inner = new Table(), cache = new net.CachingNameResolver(inner, { maxEntries: 2, negativeTtlMillis: 60_000 });
  const [first] = await Promise.all([cache.resolveAll("a"), cache.resolveAll("A")]);
  first.pop();
  for (const name of ["b", "a", "c", "a", "b"]) assertEquals((await cache.resolveAll(name)).length, 2);
  for (let i = 0; i < 2; i++) await assertRejects(() => cache.resolve("none"), net.UnknownHostError);
  assertEquals(inner.lookUp.calls.map(({ args }) => args[0]), ["a", "b", "c", "b", "none"]);

  const brief = new net.CachingNameResolver(inner, { ttlMillis: 1 });
  await eventually(async () => await brief.resolve("d") && inner.lookUp.calls.length === 7);
  inner.lookUp = spy((_name: string, _signal?: AbortSignal): string[] | Promise<string[]> =>
    Promise.reject(new net.UnknownHostError("slow", { cause: new Deno.errors.TimedOut() }))
  );
  for (let i = 0; i < 2; i++) await assertRejects(() => cache.resolve("e"), net.UnknownHostError);
  assertSpyCalls(inner.lookUp, 2);
});

test("a shared query stops only when its last waiter aborts, or the cache closes", async () => {
  const inner = new Table(),
    cache = new net.CachingNameResolver(inner),
    stops = [new AbortController(), new AbortController()];
  inner.lookUp = spy((_name: string, _signal?: AbortSignal): string[] | Promise<string[]> => new Promise(() => {}));
  const waits = stops.map(({ signal }) => cache.resolve("a", { signal })), shared = inner.lookUp.calls[0].args[1]!;
  for (const [i, stop] of stops.entries()) {
    assert(!shared.aborted);
    stop.abort();
    await assertRejects(() => waits[i], DOMException);
  }
  assert(shared.aborted);
  const pending = cache.resolve("a");
  cache.close();
  await assertRejects(() => pending, net.UnknownHostError, "closed");
  assertSpyCalls(inner.close, 1);
});

test("round robin rotates cached answers", async (t) => {
  await using dns = await startDns(RECORDS);
  const resolver = new net.DefaultAddressResolverGroup({ nameServer: dns.nameServer, roundRobin: true }).getResolver(
    t.group.next(),
  );
  const ips = [];
  for (let i = 0; i < 4; i++) ips.push((await resolver.resolve(new net.InetSocketAddress("both.test", 1))).ip);
  assertEquals([ips, dns.queries.length], [["127.0.0.2", "127.0.0.3", "::1", "127.0.0.2"], 2]);
});

test("a group holds one resolver for each loop, and closes it with the loop", async () => {
  const tables: Table[] = [], loops = new net.EventLoopGroup(2), [a, b] = loops.loops;
  const group = new net.AddressResolverGroup(() => tables[tables.push(new Table()) - 1].asAddressResolver());
  assert(group.getResolver(a) === group.getResolver(a) && group.getResolver(a) !== group.getResolver(b));
  await a.shutdownGracefully();
  assertEquals(tables.map(({ close }) => close.calls.length), [1, 0]);
  assertThrows(() => group.getResolver(a), Error, "terminated");
  const name = new net.InetSocketAddress("db", 1), noop = net.NoopAddressResolverGroup.INSTANCE.getResolver(b);
  assertEquals([await noop.resolve(name), await noop.resolveAll(name)], [name, [name]]);
  group.close();
  await loops.shutdownGracefully();
  await turns(1);
  assertEquals(tables.map(({ close }) => close.calls.length), [1, 1]);
});
