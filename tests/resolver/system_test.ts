// By default a name means what it means to the system. Each test has its own hosts file and name server.
import { assertEquals, assertMatch } from "@std/assert";
import * as net from "@sluice/net";
import { isolated, testIsolated } from "../support/namespace.ts";
import { Child, script } from "../support/process.ts";
import { test } from "../support/scope.ts";

const DNS = "nameserver 127.0.0.1\n";

/** Prints, for each name, where Deno and each transport get to. */
const compare = (names: string[]) => `
  const { port } = Deno.listen({ hostname: "127.0.0.2", port: 0 }).addr;
  Deno.listen({ hostname: "::1", port });
  const group = new net.EventLoopGroup();
  const outcome = (error) => error.code === "ECONNREFUSED" ? "refused" : "unknown";
  for (const hostname of ${JSON.stringify(names)}) {
    const ends = [await Deno.connect({ hostname, port }).then((conn) => conn.remoteAddr.hostname, outcome)];
    for (const { client } of transports) {
      const connecting = new net.Bootstrap().group(group).channel(client).handler({}).connect(hostname, port);
      ends.push(await connecting.then((channel) => channel.remoteAddress.ip, outcome));
    }
    console.log([...new Set(ends)].join(" or "));
  }
  Deno.exit();`;

for (const resolvConf of [DNS, `${DNS}search lan svc.cluster.local\noptions ndots:5 no-such-option\n`, ""]) {
  testIsolated(`names lead where Deno.connect goes, with resolv.conf ${JSON.stringify(resolvConf)}`, async (t) => {
    const hosts = "127.0.0.2 my_db db web.1 moved.localhost\n127.0.0.3 pinned.test\n127.0.0.1 pinned.localhost\n";
    const records = { "pinned.test": ["1".padStart(32, "0")], "dns.test": ["127.0.0.2"] };
    const names = [
      "my_db",
      "DB",
      "web.1",
      "moved.localhost",
      "dns.test",
      "pinned.test",
      "pinned.localhost",
      "missing.test",
    ];
    const source = `await startDns(${JSON.stringify(records)}, 53); ${compare(names)}`;
    const lines = await isolated(t, source, { etc: { hosts, "resolv.conf": resolvConf } });
    assertEquals(lines, [...Array(5).fill("127.0.0.2"), "refused", "refused", "unknown"]);
  });
}

testIsolated("the system's answer is not kept, has IPv4 first, and tells a failure from a missing name", async (t) => {
  const source = `const dns = await startDns({}, 53), loop = new net.EventLoopGroup().next();
    const ask = (name, group = net.DefaultAddressResolverGroup.INSTANCE) =>
      group.getResolver(loop).resolveAll(new net.InetSocketAddress(name, 1))
        .then((all) => all.map(({ ip }) => ip).join(), (error) => error.message + " " + error.cause.name);
    console.log(await ask("my_db"));
    const rotating = new net.DefaultAddressResolverGroup({ roundRobin: true });
    console.log(await ask("my_db", rotating), await ask("my_db", rotating), await ask("localhost", rotating));
    console.log(await ask("new.test"));
    Deno.writeTextFileSync("/etc/hosts", "127.0.0.4 my_db new.test\\n");
    console.log(await ask("my_db"), await ask("new.test"), await ask("localhost"), await ask("app.localhost"));
    dns.failure = () => 2;
    console.log(await ask("broken.test"));
    Deno.exit();`;
  const etc = { hosts: "::1 my_db\n127.0.0.2 my_db\n127.0.0.5 localhost\n", "resolv.conf": DNS };
  assertEquals(await isolated(t, source, { etc }), [
    "127.0.0.2,::1",
    "127.0.0.2,::1 ::1,127.0.0.2 127.0.0.5",
    "Cannot resolve new.test: it has no address NotFound",
    "127.0.0.4 127.0.0.4 127.0.0.1,::1 127.0.0.1,::1",
    "Cannot resolve broken.test: the name server failed or did not answer (EAI_AGAIN) Error",
  ]);
});

testIsolated("the hosts file also decides where a service's host is", async (t) => {
  const source = `const { port } = Deno.listen({ hostname: "0.0.0.0", port: 0 }).addr;
    await startDns({ "_db._tcp.test": [{ priority: 0, weight: 0, port, target: "pinned.test" }], "pinned.test": ["127.0.0.2"] }, 53);
    const channel = await new net.Bootstrap().group(new net.EventLoopGroup()).channel(net.DenoSocketChannel).handler({})
      .connect(new net.ServiceAddress("_db._tcp.test"));
    console.log(channel.remoteAddress.ip);
    Deno.exit();`;
  const etc = { hosts: "127.0.0.3 pinned.test\n", "resolv.conf": DNS };
  assertEquals(await isolated(t, source, { etc }), ["127.0.0.3"]);
});

testIsolated("a name with a link-local address is left to the transport, which keeps its zone", async (t) => {
  const source = `await new net.Bootstrap().group(new net.EventLoopGroup()).channel(net.DenoSocketChannel)
    .handler({ connect: (_ctx, remote, _local, promise) => promise.setFailure(remote) })
    .connect("printer.local", 1).catch((remote) => console.log(String(remote)));`;
  const etc = { hosts: "fe80::1 printer.local\n", "resolv.conf": DNS };
  assertEquals(await isolated(t, source, { etc }), ["printer.local:1"]);
});

test("with permission for the name server and not for a name, the default group asks DNS", async () => {
  const source = `Deno.resolveDns = (_name, type) => Promise.resolve(type === "A" ? ["127.0.0.2"] : []);
    const resolver = net.DefaultAddressResolverGroup.INSTANCE.getResolver(new net.EventLoopGroup().next());
    console.log(String(await resolver.resolve(new net.InetSocketAddress("db.test", 1))));
    await new net.SystemNameResolver().resolve("db.test").catch((error) => console.log(error.message));`;
  const { text } = await new Child(script(source, "--allow-net=127.0.0.1")).finish();
  assertMatch(text, /^db.test\/127.0.0.2:1\nCannot resolve db.test: run Deno with --allow-net=db.test\n$/);
});

test("SystemNameResolver answers literals and localhost", async () => {
  const resolver = new net.SystemNameResolver();
  assertEquals([await resolver.resolve("[::1]"), await resolver.resolve("LocalHost.")], ["::1", "127.0.0.1"]);
});
