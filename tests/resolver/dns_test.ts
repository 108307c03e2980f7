// DNS servers that are late, slow, broken or gone, and SRV records.
import { assert, assertEquals, assertInstanceOf, assertMatch, assertRejects, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { IPV6_LOOPBACK, startDns } from "../support/dns.ts";
import { Child, script } from "../support/process.ts";
import { closedPort, echo, eventually, notLinux, type Scope, test, testEachTransport } from "../support/scope.ts";

const BOTH = { "db.test": ["127.0.0.1", IPV6_LOOPBACK], "four.test": ["127.0.0.1"] };
const [SERVFAIL, REFUSED] = [2, 5];
const srv = (priority: number, weight: number, port: number, target: string) => ({ priority, weight, port, target });

async function serve(t: Scope, records: Parameters<typeof startDns>[0]) {
  const dns = t.stack.use(await startDns(records)), { nameServer } = dns;
  const names = new net.DefaultNameResolver({ nameServer }), cache = new net.CachingNameResolver(names);
  t.stack.defer(() => cache.close());
  return { dns, names, cache, group: new net.DefaultAddressResolverGroup({ nameServer }) };
}

/** Makes the timers of one length short, and lists each that is set. */
function shortenTimers(t: Scope, length: number, to: number): number[] {
  const delays: number[] = [], original = setTimeout;
  t.stack.defer(() => void Object.assign(globalThis, { setTimeout: original }));
  Object.assign(globalThis, {
    setTimeout: (task: () => void, millis: number, ...rest: []) =>
      original(task, millis === length && delays.push(millis) ? to : millis, ...rest),
  });
  return delays;
}

testEachTransport("an AAAA answer that comes after IPv4 was refused joins the connect, and the cache", async (t) => {
  const { dns, group } = await serve(t, BOTH), attempted = Promise.withResolvers<void>();
  const { port } = (await t.server(echo).bind("::1", 0)).localAddress;
  dns.hold = (query) => query.startsWith("AAAA") && attempted.promise;
  const client = t.client({
    connect(ctx, remote, local, promise) {
      ctx.connect(remote, local, promise);
      attempted.resolve();
    },
  }).resolver(group);
  assertEquals((await client.connect("db.test", port)).remoteAddress!.ip, "::1");
  const all = await group.getResolver(t.group.next()).resolveAll(new net.InetSocketAddress("db.test", 1));
  assertEquals([all.map(({ ip }) => ip), dns.queries.length], [["127.0.0.1", "::1"], 2]);
});

test("a late A answer is cached in front of the AAAA", async (t) => {
  const { dns, cache } = await serve(t, BOTH), late = Promise.withResolvers<void>();
  shortenTimers(t, 3000, 1);
  dns.hold = (query) => query.startsWith("A ") && late.promise;
  assertEquals(await cache.resolveAll("db.test"), ["::1"]);
  late.resolve();
  await eventually(async () => (await cache.resolveAll("db.test")).length === 2);
  assertEquals([await cache.resolveAll("db.test"), dns.queries.length], [["127.0.0.1", "::1"], 2]);
});

test("a connect fails once the late answer has brought nothing", async (t) => {
  const { dns, group } = await serve(t, BOTH), attempted = Promise.withResolvers<void>();
  dns.hold = (query) => query.startsWith("AAAA") && attempted.promise;
  const client = t.client({ connect: (ctx, ...rest) => (attempted.resolve(), ctx.connect(...rest)) }).resolver(group);
  assertEquals(
    (await assertRejects(() => client.connect("four.test", closedPort()), net.ConnectError)).code,
    "ECONNREFUSED",
  );
});

test("a late answer does not pass a resolver that filters", async (t) => {
  const { dns, names } = await serve(t, BOTH), late = Promise.withResolvers<void>(), seen: string[][] = [];
  const filter = new class extends net.InetNameResolver {
    async doResolveAll(name: string, options: net.AbortOptions) {
      seen.push(await names.resolveAll(name, options));
      return seen.at(-1)!.filter((ip) => ip !== "::1");
    }
  }();
  const cache = new net.CachingNameResolver(filter);
  dns.hold = (query) => query.startsWith("AAAA") && late.promise;
  await cache.resolve("db.test");
  late.resolve();
  await eventually(async () => {
    assertEquals(await cache.resolveAll("db.test"), ["127.0.0.1"]);
    return seen.length === 2;
  });
});

test("an answer whose other family failed is not cached, and one that has no other family is", async (t) => {
  const { dns, cache } = await serve(t, BOTH);
  dns.failure = (query) => query === "AAAA db.test" ? SERVFAIL : undefined;
  assertEquals(await cache.resolveAll("db.test"), ["127.0.0.1"]);
  await eventually(async () =>
    await cache.resolve("db.test") && dns.queries.filter((it) => it === "A db.test").length > 1
  );
  dns.failure = () => undefined;
  await eventually(async () => (await cache.resolveAll("db.test")).length === 2);

  await cache.resolve("four.test");
  await eventually(() => dns.queries.filter((it) => it === "AAAA four.test").length === 2);
  for (let i = 0; i < 5; i++) {
    await Promise.all([cache.resolve("four.test"), cache.resolve(`${i}.test`).catch(() => {})]);
  }
  assertEquals(dns.queries.filter((it) => it === "A four.test").length, 1);
});

test("a server that fails or refuses is named as such, and is not remembered", async (t) => {
  const { dns, cache, names } = await serve(t, BOTH);
  for (const [code, word] of [[SERVFAIL, "SERVFAIL"], [REFUSED, "REFUSED"], [9, "with code 9"]] as const) {
    dns.failure = () => code;
    const reason = `the name server 127.0.0.1 answered ${word}`;
    const { cause } = await assertRejects(() => cache.resolve("db.test."), net.UnknownHostError, reason);
    assert(!(cause instanceof Deno.errors.NotFound));
    await assertRejects(() => names.resolveService("_db._tcp.test"), net.UnknownHostError, reason);
  }
  dns.failure = (query) => query.startsWith("AAAA") ? SERVFAIL : undefined;
  await assertRejects(() => cache.resolve("missing.test"), net.UnknownHostError, "SERVFAIL");
  dns.failure = () => undefined;
  assertEquals(await cache.resolve("db.test."), "127.0.0.1");
});

test("a server that fails once, or goes silent, is not taken to have said that a name is missing", async (t) => {
  const { dns, names } = await serve(t, BOTH),
    asked = (query: string) => dns.queries.filter((it) => it === query).length;
  dns.failure = (query) => asked(query) === 1 ? 3 : undefined;
  await assertRejects(() => names.resolve("db.test"), net.UnknownHostError, "has since recovered");
  dns.isSilent = (query) => asked(query) > 1;
  await assertRejects(() => names.resolve("missing.test"), net.UnknownHostError, "did not confirm");
});

test("a server that takes longer than Deno's second for each query still answers", async (t) => {
  const { dns, names } = await serve(t, BOTH);
  dns.hold = (query) => eventually(() => dns.queries.filter((it) => it === query).length > 2);
  const [found, missing] = await Promise.allSettled([names.resolveAll("db.test"), names.resolveAll("missing.test")]);
  assertEquals(found, { status: "fulfilled", value: ["127.0.0.1", "::1"] });
  assertInstanceOf((missing as PromiseRejectedResult).reason.cause, Deno.errors.NotFound);
  assertEquals(await names.resolveAll("four.test"), ["127.0.0.1"]);
});

test("closing a resolver fails its look-ups, and it can be used again", async (t) => {
  const { dns, names } = await serve(t, BOTH);
  dns.isSilent = () => true;
  const pending = [names.resolve("db.test"), names.resolveService("_db._tcp.test")];
  names.close();
  await Promise.all(pending.map((it) => assertRejects(() => it, net.UnknownHostError, "closed")));
  dns.isSilent = () => false;
  assertEquals(await names.resolve("db.test"), "127.0.0.1");
});

test("a process ends at its shutdown, while a slow query or a late one is running", async (t) => {
  const { dns } = await serve(t, BOTH), asked = (query: string) => dns.queries.filter((it) => it === query).length;
  dns.isSilent = (query) => query !== "A four.test";
  const source = `const resolver = new net.DefaultAddressResolverGroup(${
    JSON.stringify({ nameServer: dns.nameServer })
  });
    const group = new net.EventLoopGroup();
    const client = new net.Bootstrap().group(group).channel(net.DenoSocketChannel).handler({}).resolver(resolver);
    for (const name of ["db.test", "four.test"]) client.connect(name, ${closedPort()}).catch(() => {});
    await Deno.stdin.read(new Uint8Array(1));
    await group.shutdownGracefully();
    setTimeout(() => console.log("still running"), 1500).unref();`;
  const child = t.stack.use(new Child(script(source, "--allow-net=127.0.0.1")));
  await eventually(() => asked("A db.test") === 3);
  assertEquals(await child.finish("x"), { code: 0, text: "" });
});

test("SRV records come by priority, and within one in proportion to their weights", async (t) => {
  const records = [
    srv(20, 9, 4, "d.test"),
    srv(10, 0, 3, "c.test"),
    srv(10, 10, 2, "b.test"),
    srv(10, 30, 1, "a.test"),
  ];
  const { names } = await serve(t, { "_db._tcp.test": records }), { random } = Math;
  const firsts: Record<string, number> = {};
  let seed = 1;
  t.stack.defer(() => void (Math.random = random));
  Math.random = () => (seed = seed * 48271 % 0x7fffffff) / 0x7fffffff;
  for (let i = 0; i < 200; i++) {
    const order = (await names.resolveService("_DB._tcp.test")).map(String);
    assertEquals([order.toSorted(), order[3]], [["a.test:1", "b.test:2", "c.test:3", "d.test:4"], "d.test:4"]);
    firsts[order[0]] = (firsts[order[0]] ?? 0) + 1;
  }
  assert(Math.abs(firsts["a.test:1"] - 150) < 20 && Math.abs(firsts["b.test:2"] - 50) < 20, Deno.inspect(firsts));
});

test("a service that is missing, not offered or badly named says so", async (t) => {
  const { names, group } = await serve(t, { "_off._tcp.test": [srv(0, 0, 0, ".")] });
  await assertRejects(() => names.resolveService("_db._tcp.test"), net.UnknownHostError, "it has no SRV record");
  const off = new net.ServiceAddress("_off._tcp.test");
  await assertRejects(() => t.client().resolver(group).connect(off), net.UnknownHostError, "not offered");
  for (const name of ["", "a b", 5 as never]) assertThrows(() => new net.ServiceAddress(name), TypeError, "_ldap._tcp");
  const noop = t.client().resolver(net.NoopAddressResolverGroup.INSTANCE);
  await assertRejects(() => noop.connect(off), net.UnsupportedAddressTypeError, "srv:_off._tcp.test");
});

testEachTransport("a connect to a service goes down its hosts, and lists them if all fail", async (t) => {
  const [backup, last] = [await t.server(echo).bind("127.0.0.1", 0), await t.server(echo).bind("127.0.0.1", 0)];
  const [port, lastPort] = [backup.localAddress.port, last.localAddress.port];
  const hosts = [srv(4, 1, lastPort, "four.test"), srv(3, 1, port, "db.test"), srv(2, 1, 1, "gone.test")];
  const { group } = await serve(t, { ...BOTH, "_db._tcp.shop.test": [...hosts, srv(1, 1, closedPort(), "four.test")] });
  const service = new net.ServiceAddress("_db._tcp.Shop.test"), client = t.client().resolver(group);
  const { remoteAddress, connectAddress } = await client.connect(service);
  assertEquals([remoteAddress!.port, `${connectAddress}`, service.hostname], [
    port,
    "srv:_db._tcp.shop.test",
    "shop.test",
  ]);
  await Promise.all([backup.close(), last.close()]);
  const { message } = await assertRejects(() => client.connect(service), net.ConnectError);
  assertMatch(message, /^Cannot connect to srv:_db._tcp.shop.test at any .*four.test.*gone.test.*db.test.*four.test/);
});

test(
  "a service's next host is tried only when the first has been silent for 2 s",
  async (t) => {
    const { port } = await t.listen(echo);
    const hosts = [srv(1, 1, await t.stalledPort(), "four.test"), srv(2, 1, port!, "four.test")];
    const { group } = await serve(t, { ...BOTH, "_db._tcp.test": hosts });
    const delays = shortenTimers(t, 2000, 20);
    const channel = await t.client().resolver(group).connect(new net.ServiceAddress("_db._tcp.test"));
    assertEquals([channel.remoteAddress!.port, delays], [port, [2000]]);
  },
  undefined,
  notLinux,
);

test("TLS checks a service's domain, and not the host that DNS names", async (t) => {
  const records: Parameters<typeof startDns>[0] = { ...BOTH }, { group } = await serve(t, records), verdicts = [];
  for (const name of ["shop.test", "four.test"]) {
    const { certificate, privateKey } = await net.SelfSignedCertificate.create(name);
    const server = net.SslContextBuilder.forServer(certificate, privateKey).build();
    const { port } = await t.listen(({ pipeline }) => pipeline.addLast(server.newHandler(), echo));
    const tls = net.SslContextBuilder.forClient().trust(certificate).build().newHandler();
    records["_db._tcp.shop.test"] = [srv(1, 1, port!, "four.test")];
    await t.client(({ pipeline }) => pipeline.addLast(tls, { exceptionCaught() {} })).resolver(group)
      .connect(new net.ServiceAddress("_db._tcp.shop.test"));
    verdicts.push(await tls.handshakeFuture.then(() => "ok", (error) => (error as Error).name));
  }
  assertEquals(verdicts, ["ok", "SslHandshakeError"]);
});
