// Addresses, and which of them a bind or a connect gives to its transport.
import { X509Certificate } from "node:crypto";
import { assert, assertEquals, assertRejects, assertStrictEquals, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { Child, script } from "../../support/process.ts";
import { echo, EPOLL, notLinux, type Scope, test, testEachTransport, TRANSPORTS, turns } from "../../support/scope.ts";
import { Puppet } from "../../support/scripted.ts";

const { DomainSocketAddress, InetSocketAddress } = net;

class Table extends net.InetNameResolver {
  constructor(readonly ips: string[]) {
    super();
  }

  protected doResolveAll = () => this.ips;
}

/** A client whose transport opens no socket of its own, and for which every name has these addresses. */
function client(t: Scope, ips: string[], methods: Pick<net.Transport, "bind" | "connect">): net.Bootstrap {
  return new net.Bootstrap()
    .group(t.group)
    .channelFactory(() => new net.Channel({ name: "Scripted", kind: "stream", supports: () => false, ...methods }))
    .resolver(new net.AddressResolverGroup(() => new Table(ips).asAddressResolver()))
    .handler({});
}

test("an Internet address has a family once it has an IP, and a port from 0 to 65535", () => {
  const cases: [net.InetSocketAddress, unknown[]][] = [
    [new InetSocketAddress("255.249.199.0", 0), ["255.249.199.0", "255.249.199.0", "IPv4", 0]],
    [new InetSocketAddress("[0::1]", 65535), ["::1", "::1", "IPv6", 65535]],
    [new InetSocketAddress("db", 1, "::FFFF:7f01:203"), ["db", "127.1.2.3", "IPv4", 1]],
    [new InetSocketAddress("[FE80::1%br-0.1]", 1), ["fe80::1%br-0.1", "fe80::1%br-0.1", "IPv6", 1]],
    [new InetSocketAddress("db", 1), ["db", undefined, undefined, 1]],
    [InetSocketAddress.createUnresolved("::1", 1), ["::1", undefined, undefined, 1]],
  ];
  for (const [{ hostname, ip, family, port }, expected] of cases) assertEquals([hostname, ip, family, port], expected);
});

test("text that only resembles an IP literal is not taken for one", () => {
  for (const text of ["::1%a%b", "::1%a b", "::1]/[", "::1]:80/[", "a@[::1", "1::2::3%a", "::1\n", "1.2.3.4.5"]) {
    assert(new InetSocketAddress(text, 1).isUnresolved, text);
    assertThrows(() => new InetSocketAddress("db", 1, text), TypeError, "as an IP address");
  }
  assertThrows(() => new InetSocketAddress(80 as never, 80), TypeError, "as a host");
  assertThrows(() => new DomainSocketAddress(["/a"] as never), TypeError, "as a socket path");
});

test("addresses are equal only if they are of one kind and name one endpoint", () => {
  class Lookalike extends net.SocketAddress {
    toString = () => "unix:/a";
  }
  const all = () => [
    new InetSocketAddress("127.0.0.1", 1),
    new InetSocketAddress("127.0.0.1", 2),
    new InetSocketAddress("127.0.0.2", 1),
    new InetSocketAddress("a", 1),
    new InetSocketAddress("b", 1),
    new DomainSocketAddress("/a"),
    new DomainSocketAddress("/b"),
    new Lookalike(),
  ];
  for (const [i, address] of all().entries()) {
    assertEquals([...all(), undefined].flatMap((other, k) => address.equals(other) ? [k] : []), [i]);
  }
});

test("an abstract socket is shown with an @", () => {
  assertEquals(`${new DomainSocketAddress("\0app")}`, "unix:@app");
});

test("a host name may have labels of 63 characters, and 253 in all before its last dot", async () => {
  const resolver = new Table(["127.0.0.2"]);
  const longest = `${"a".repeat(63)}.`.repeat(3) + "a".repeat(61);
  for (const name of [longest, `${longest}.`, "_a-1.test", "127.1", "notlocalhost", "localhost.test"]) {
    assertEquals(await resolver.resolve(name), "127.0.0.2");
  }
  for (const name of [`${longest}a.`, `${longest}a`, `${"a".repeat(64)}.test`, "a<b", "a!b", "me@a", "a/b", "%61"]) {
    await assertRejects(() => resolver.resolve(name), net.UnknownHostError, "not a host name");
  }
});

test("a certificate carries each byte of an IPv6 address, wherever its zeros are", async () => {
  for (const ip of ["2001:db8::a0b:1", "2001:db8::", "::102", "2001:db8:1:2:3:4:5:6"]) {
    const { certificate } = await net.SelfSignedCertificate.create(ip);
    assertEquals(new X509Certificate(certificate).checkIP(ip), ip);
  }
});

test("a bind turns localhost into 127.0.0.1, and leaves any other address as it is", async (t) => {
  const cases: [net.SocketAddress, string][] = [
    [new InetSocketAddress("LocalHost.", 1), "LocalHost./127.0.0.1:1"],
    [new InetSocketAddress("app.localhost", 1), "app.localhost/127.0.0.1:1"],
    [new InetSocketAddress("localhost", 1, "::1"), "localhost/[::1]:1"],
    [new InetSocketAddress("db.test", 1), "db.test:1"],
    [new DomainSocketAddress("localhost"), "unix:localhost"],
  ];
  for (const [address, expected] of cases) {
    const bind = (localAddress: net.SocketAddress) => Object.assign(new Puppet(), { localAddress });
    const channel = await client(t, [], { bind }).bind(address);
    assertEquals(`${channel.localAddress}`, expected);
    await channel.abort();
  }
});

test("a failure starts the next attempt at once, in the other family, and the error has each cause", async (t) => {
  const tried: unknown[] = [];
  const causes = [Object.assign(new Error("refused"), { code: "ECONNREFUSED" }), "down", null, 4];
  let timer;
  const connect = ({ ip }: net.SocketAddress) => {
    timer ??= setTimeout(() => tried.push("a timer"));
    return Promise.reject(causes[tried.push(ip) - 1]);
  };
  const bootstrap = client(t, ["::1", "127.0.0.1", "127.0.0.2", "127.0.0.3"], { connect });
  const details = '(::1: refused; 127.0.0.1: "down"; 127.0.0.2: null; 127.0.0.3: 4)';
  const error = await assertRejects(() => bootstrap.connect("db.test", 1), net.ConnectError, details);
  clearTimeout(timer);
  assertEquals(tried.slice(0, 4), ["::1", "127.0.0.1", "127.0.0.2", "127.0.0.3"]);
  assertEquals([error.code, (error.cause as AggregateError).errors], ["ECONNREFUSED", causes]);
});

test("the next attempt starts after 250 ms, and the first to connect wins and stops the others", async (t) => {
  const order: unknown[] = [];
  const [slow, fast] = [new Puppet(), new Puppet()];
  const timers: Promise<unknown>[] = [];
  const note = (millis: number) =>
    timers.push(new Promise((done) => setTimeout(() => done(order.push(millis)), millis)));
  const connect: net.Transport["connect"] = ({ ip }, { signal }) => {
    if (order.push(ip) > 1) return Promise.resolve(fast);
    note(240);
    queueMicrotask(() => note(260));
    return new Promise((resolve) => signal.addEventListener("abort", () => resolve(turns(2).then(() => slow))));
  };
  const channel = await client(t, ["127.0.0.1", "127.0.0.2", "127.0.0.3"], { connect }).connect("db.test", 1);
  assertEquals([slow.isClosed, fast.isClosed], [true, false]);
  await Promise.all(timers);
  assertEquals(order, ["127.0.0.1", 240, "127.0.0.2", 260]);
  await channel.abort();
});

test("a failure does not end a connect while another attempt is under way", async (t) => {
  const connect = ({ ip }: net.SocketAddress) =>
    ip === "127.0.0.1" ? Promise.reject(new Error("refused")) : turns(2).then(() => new Puppet());
  const channel = await client(t, ["127.0.0.1", "127.0.0.2"], { connect }).connect("db.test", 1);
  assert(channel.isActive);
  await channel.abort();
});

test("a connect does not wait for the delay when its first address answers", async (t) => {
  const order: unknown[] = [];
  let timer;
  const connect = ({ ip }: net.SocketAddress) => {
    order.push(ip);
    timer = setTimeout(() => order.push("a timer"), 200);
    return Promise.resolve(new Puppet());
  };
  const channel = await client(t, ["127.0.0.1", "127.0.0.2"], { connect }).connect("db.test", 1);
  clearTimeout(timer);
  assertEquals(order, ["127.0.0.1"]);
  await channel.abort();
});

test("an aborted connect tries no further address, and closes a socket that comes late", async (t) => {
  const stop = new AbortController();
  const sockets: Puppet[] = [];
  const connect = async () => {
    await Promise.resolve();
    stop.abort(new RangeError());
    await turns(1);
    return sockets[sockets.push(new Puppet()) - 1];
  };
  const future = client(t, ["127.0.0.1", "127.0.0.2"], { connect }).connect("db.test", 1, { signal: stop.signal });
  await assertRejects(() => future, RangeError);
  await future.channel.closeFuture;
  assertEquals(sockets.map(({ isClosed }) => isClosed), [true]);
});

test("the error of a single address has its cause, and that cause's code if it is a name", async (t) => {
  for (const [code, expected] of [["EPERM", "EPERM"], [20, undefined]]) {
    const cause = Object.assign(new Error("no"), { code });
    const bootstrap = client(t, [], { connect: () => Promise.reject(cause) });
    const error = await assertRejects(() => bootstrap.connect("127.0.0.1", 1), net.ConnectError, "127.0.0.1:1: no");
    assertStrictEquals(error.cause, cause);
    assertEquals(error.code, expected);
  }
});

test("under an allow-list, the transport gets the permitted IPs of a name, or else the bare name", async () => {
  const source = `await using group = new net.EventLoopGroup();
    const at = (...parts) => new net.InetSocketAddress(...parts);
    const resolveAll = ({ hostname, port }) => ({
      "DB.test": [at(hostname, port, "127.0.0.2"), at(hostname, port, "127.0.0.3")],
      names: [at("a.test", port), at("b.test", port)],
      literals: [at("127.0.0.2", port), at("127.0.0.3", port)],
    })[hostname];
    const resolver = { isSupported: () => true, isResolved: () => false, resolveAll, close() {} };
    for (const to of [1, 2, 3, 4, 5].map((port) => at("DB.test", port)).concat(at("names", 6), at("literals", 6))) {
      const tried = [], connect = (address) => Promise.reject(tried.push(address));
      await new net.Bootstrap().group(group).handler({}).resolver(new net.AddressResolverGroup(() => resolver))
        .channelFactory(() => new net.Channel({ name: "Scripted", kind: "stream", supports: () => false, connect }))
        .connect(to).catch(() => console.log(tried.join(" ")));
    }`;
  const allow = "--allow-net=127.0.0.3:1,db.test:2,127.0.0.2:3,db.test:4,db.test:5";
  const deny = "--deny-net=db.test:3,127.0.0.2:4,127.0.0.3:4,127.0.0.2:5";
  const { text } = await new Child(script(source, allow, deny)).finish();
  assertEquals(text.trim().split("\n"), [
    "DB.test/127.0.0.3:1", // One IP is allowed.
    "db.test:2", // Only the name is allowed.
    "db.test:3", // The name is denied, and an allowed IP does not hide that.
    "DB.test/127.0.0.2:4", // Every IP is denied, and the allowed name does not hide that.
    "db.test:5", // Only one IP is denied.
    "a.test:6 b.test:6",
    "127.0.0.2:6 127.0.0.3:6",
  ]);
});

testEachTransport("an abstract socket that is taken is reported as in use", async (t) => {
  const address = new DomainSocketAddress(`\0sluice-${crypto.randomUUID()}`);
  await t.server(echo).bind(address);
  assertEquals((await assertRejects(() => t.server(echo).bind(address), net.BindError)).code, "EADDRINUSE");
}, notLinux);

testEachTransport("of two servers that find one stale socket file, only one replaces it", async (t) => {
  const [first, stale] = [t.tempPath(), t.tempPath()];
  const crashed = Deno.listen({ transport: "unix", path: first });
  Deno.renameSync(first, stale);
  Deno.linkSync(stale, t.tempPath()); // So that its inode is not used again.
  crashed.close();
  const binds = await Promise.allSettled([1, 2].map(() => t.server(echo).bind(new DomainSocketAddress(stale))));
  assertEquals(binds.map(({ status }) => status).sort(), ["fulfilled", "rejected"]);
}, notLinux);

test(
  "an epoll listener leaves a file that has taken the place of its own",
  async (t) => {
    const path = t.tempPath();
    const server = await t.server(echo).bind(new DomainSocketAddress(path));
    Deno.renameSync(path, t.tempPath());
    Deno.writeTextFileSync(path, "precious");
    await server.close();
    assertEquals(Deno.readTextFileSync(path), "precious");
  },
  EPOLL,
  !TRANSPORTS.includes(EPOLL),
);
