// The process survives its runtime: exhaustion, restarts, bundles, old versions and permissions.
import { assert, assertEquals, assertMatch } from "@std/assert";
import * as net from "@sluice/net";
import { readAll, utf8 } from "../support/bytes.ts";
import { startDns } from "../support/dns.ts";
import { program } from "../support/namespace.ts";
import { Probe } from "../support/probe.ts";
import { bareScript, Child, deno, ROOT, script, withDescriptors } from "../support/process.ts";
import {
  classes,
  closedPort,
  DENO,
  echo,
  ECHO_MODULE,
  eventually,
  noEpoll,
  notLinux,
  test,
  testEachTransport,
} from "../support/scope.ts";

testEachTransport("with no descriptor left after a bind, a signal listener and a stack trace do no harm", async (t) => {
  const main = program(
    t,
    `await new net.ServerBootstrap().group(new net.EventLoopGroup()).channel(${classes(t.on.name)}ServerSocketChannel)
      .childHandler({}).bind("127.0.0.1", 0);
    const files = [];
    try {
      for (;;) files.push(Deno.openSync("/dev/null"));
    } catch {}
    Deno.addSignalListener("SIGUSR2", () => {});
    console.log(new Error("survived").stack.split("\\n")[0]);
    for (const file of files) file.close(); // For Deno to write its coverage.
    Deno.exit();`,
  );
  const child = new Child(withDescriptors(64, deno("-A", main)));
  assertEquals(await child.finish(), { code: 0, text: "Error: survived\n" });
}, notLinux);

test(
  "with no descriptor left, a UDP server survives a stack trace and a slow name server",
  async (t) => {
    const dns = t.stack.use(await startDns({ "db.test": ["127.0.0.2"] }));
    dns.hold = (query) => eventually(() => dns.queries.filter((it) => it === query).length > 2);
    const main = program(
      t,
      `await new net.Bootstrap().group(new net.EventLoopGroup()).channel(net.DenoDatagramChannel).handler({}).bind("127.0.0.1", 0);
    const files = [];
    try {
      for (;;) files.push(Deno.openSync("/dev/null"));
    } catch {}
    console.log(new Error("survived").stack.split("\\n")[0]);
    Deno.addSignalListener("SIGUSR2", () => {});
    for (let i = 0; i < 6; i++) files.pop().close();
    console.log(await new net.DefaultNameResolver(${
        JSON.stringify({ nameServer: dns.nameServer })
      }).resolve("db.test"));
    Deno.exit();`,
    );
    const child = new Child(withDescriptors(128, deno("-A", "--unstable-net", main)));
    assertEquals(await child.finish(), { code: 0, text: "Error: survived\n127.0.0.2\n" });
  },
  DENO,
  notLinux,
);

for (const threads of [0, 2]) {
  testEachTransport(`--watch frees the port and disconnects the peers, with ${threads} workers`, async (t) => {
    const port = closedPort(), group = threads ? `new net.WorkerEventLoopGroup(${threads})` : "undefined";
    const save = (version: number) =>
      program(
        t,
        `await new net.ServerBootstrap().group(new net.EventLoopGroup(), ${group}).channel(${
          classes(t.on.name)
        }ServerSocketChannel)
        .childHandler(new URL(${JSON.stringify(ECHO_MODULE)})).bind("127.0.0.1", ${port});
        console.log("version ${version}");`,
      );
    const child = t.stack.use(new Child(deno("-A", "--unstable-net", "--watch", "--no-clear-screen", save(1))));
    await child.match(/version 1/);
    const conn = await t.dial(new net.InetSocketAddress("127.0.0.1", port));
    await conn.write(utf8("x"));
    await conn.read(new Uint8Array(1));
    save(2);
    assertEquals((await child.match(/version 2|error.*/))[0], "version 2");
    assertEquals(await readAll(conn).catch(() => utf8("")), utf8(""));
  }, notLinux);
}

test(
  "epoll: a listener of unload can still write",
  async (t) => {
    const probe = new Probe(), { port } = await t.listen(probe);
    const source = `const channel = await new net.Bootstrap().group(new net.EventLoopGroup())
      .channel(epoll.EpollSocketChannel).handler({}).connect("127.0.0.1", ${port});
    addEventListener("unload", () => channel.writeAndFlush(new TextEncoder().encode("bye")));
    Deno.exit();`;
    await new Child(script(source, "-A")).finish();
    assertEquals((await probe.saw("inactive")).text, "bye");
  },
  DENO,
  noEpoll,
);

test(
  "a bundle serves on one thread, and says that it cannot start workers",
  async (t) => {
    const main = program(
      t,
      `for (const children of [undefined, new net.WorkerEventLoopGroup(1)]) {
      await new net.ServerBootstrap().group(new net.EventLoopGroup(), children).channel(net.DenoServerSocketChannel)
        .childHandler(new URL(${JSON.stringify(ECHO_MODULE)})).bind("127.0.0.1", 0)
        .then(() => console.log("bound"), (error) => console.log(error.message));
    }
    Deno.exit();`,
    );
    const bundle = t.tempPath("bundle.js");
    const built = await new Child([Deno.execPath(), "bundle", "-q", "-c", `${ROOT}deno.json`, "-o", bundle, main])
      .finish();
    assertEquals(built.code, 0, built.text);
    assertMatch(
      (await new Child(deno("-A", bundle)).finish()).text,
      /^bound\nCannot start worker threads from a bundle.*\n$/,
    );
  },
  DENO,
  Deno.env.get("CI") === undefined,
); // Deno fetches its bundler from npm.

test("an old Deno is refused by each kind of socket, with the version that is needed", async () => {
  const run = async (version: string) => {
    const source = `Object.defineProperty(Deno, "version", { value: { deno: "${version}" } });
      const net = await import("@sluice/net"), epoll = await import("@sluice/net/epoll");
      const types = [net.DenoSocketChannel, net.DenoServerSocketChannel, net.DenoDatagramChannel];
      for (const Type of [...types, epoll.EpollSocketChannel, net.EmbeddedChannel]) {
        console.log(await Promise.try(() => new Type()).then(() => "ok", (error) => error.message));
      }`;
    const { text } = await new Child(bareScript(source, "-A", "--unstable-net"))
      .finish();
    return text.trim().split("\n").map((line) => line.includes(`Deno 2.9.5 or later, and this is ${version}.`));
  };
  for (const old of ["2.9.4", "2.8.10", "1.46.9"]) assertEquals(await run(old), [true, true, true, true, false]);
  for (const good of ["2.9.5+abc123", "2.10.0", "3.0.0-rc.1"]) assert(!(await run(good)).includes(true));
});

test("an event loop works on a Deno that has no setImmediate", async () => {
  const source = `delete globalThis.setImmediate;
    const group = new (await import("@sluice/net")).EventLoopGroup();
    let tasks = 0;
    for (let i = 0; i < 200; i++) group.next().execute(() => tasks++);
    await group.shutdownGracefully();
    console.log(tasks + " tasks");`;
  const child = new Child(bareScript(source));
  assertEquals(await child.finish(), { code: 0, text: "200 tasks\n" });
});

test("another runtime is told that the library needs Deno", async () => {
  for (const entry of ["@sluice/net", "@sluice/net/epoll"]) {
    const source = `delete globalThis.Deno; await import("${entry}").catch((error) => console.log(error.message));`;
    const { text } = await new Child(bareScript(source, "-A")).finish();
    assertMatch(text, /^Cannot load Sluice: it needs Deno/);
  }
});

test("without Deno's undocumented operations, the Deno transport uses its methods", async (t) => {
  const { port } = await t.listen(echo, [[net.ChannelOption.ALLOW_HALF_CLOSURE, true]]);
  const source = `Object.defineProperty(Deno, "internal", { value: Symbol() });
    const net = await import("@sluice/net");
    const channel = await new net.Bootstrap().group(new net.EventLoopGroup()).channel(net.DenoSocketChannel)
      .option(net.ChannelOption.CLOSE_TIMEOUT_MILLIS, 0)
      .handler(new net.MessageReader()).connect("127.0.0.1", ${port});
    channel.writeAndFlush(new TextEncoder().encode("hello"));
    console.log(String(await net.messages(channel).receive()));
    await channel.close();`;
  const child = t.stack.use(new Child(bareScript(source, "-A")));
  assertEquals(await child.finish(), { code: 0, text: "hello\n" });
});

test(
  "epoll refuses and allows what Deno does, whatever rules overlap",
  async (t) => {
    const { port } = await t.listen(echo), free = closedPort();
    const main = program(
      t,
      `await using group = new net.EventLoopGroup();
    const verdict = (future) => future.then((channel) => channel.close()).then(() => "ok", (error) => error.cause.name);
    for (const { client, server } of transports) {
      const connect = (host) => verdict(new net.Bootstrap().group(group).channel(client).handler({}).connect(host, ${port}));
      const bind = (...to) => verdict(new net.ServerBootstrap().group(group).channel(server).childHandler({}).bind(...to));
      const special = new net.DomainSocketAddress("/dev/sluice-missing/socket");
      console.log(await connect("127.0.0.1"), await connect("127.0.0.1"), await connect("localhost"),
        await bind("127.0.0.1", ${free}), await bind(special));
    }`,
    );
    const ports = `127.0.0.1:${port},127.0.0.1:${free},localhost`;
    const rules = [[ports, "127.0.0.1"], [ports, "127.0.0.0/8"], ["127.0.0.1,localhost", "127.0.0.0/8"], [
      ports,
      "127.0.0.9",
    ]];
    for (const [allow, deny] of rules) {
      const flags = [
        "--allow-ffi",
        "-RW",
        `--allow-net=${allow},unix:/dev/sluice-missing/socket`,
        `--deny-net=${deny}`,
      ];
      const [onDeno, onEpoll] = (await new Child(deno(...flags, main)).finish()).text.split("\n");
      assertEquals(onEpoll, onDeno);
      assertMatch(onDeno, deny === "127.0.0.9" ? /^(ok ){4}/ : /^(NotCapable ){4}/);
    }
  },
  DENO,
  noEpoll,
);

testEachTransport("a file that may be read only through a link is sent, also after a chdir", async (t) => {
  const probe = new Probe(), { port } = await t.listen(probe), link = t.tempPath("current");
  Deno.mkdirSync(t.tempPath("release"));
  Deno.writeTextFileSync(t.tempPath("release/a"), "hello");
  Deno.symlinkSync(t.tempPath("release"), link);
  const source = `await using channel = await new net.Bootstrap().group(new net.EventLoopGroup())
      .channel(${classes(t.on.name)}SocketChannel).handler({}).connect("127.0.0.1", ${port});
    Deno.chdir("${t.tempPath("")}");
    const regions = [await net.FileRegion.of("current/a"), await net.FileRegion.of(new URL("file://${link}/a"))];
    Deno.chdir("current");
    for (const region of regions) await channel.writeAndFlush(region);`;
  const flags = ["--allow-net", "--allow-ffi", `-R=${t.tempPath("")},${link}`, `--deny-read=${t.tempPath("release")}`];
  assertEquals(await new Child(script(source, ...flags)).finish(), { code: 0, text: "" });
  assertEquals((await probe.saw("inactive")).text, "hellohello");
  const named = await new Child(script(`console.log((await net.FileRegion.of("${link}/a")).path)`, `-R=${link}`))
    .finish();
  assertEquals(named.text, `${link}/a\n`);
}, notLinux);

test(
  "workers serve a port that was picked for them, with permission for port 0 alone",
  async (t) => {
    const source =
      `const bootstrap = new net.ServerBootstrap().group(new net.EventLoopGroup(), new net.WorkerEventLoopGroup(2))
      .channel(net.DenoServerSocketChannel).childHandler(new URL(${JSON.stringify(ECHO_MODULE)}));
    const first = await bootstrap.bind("127.0.0.1", 0);
    await bootstrap.bind("127.0.0.1", 0).catch((error) => console.log(error.message));
    await first.close();
    const second = await bootstrap.bind("127.0.0.1", 0);
    console.log("Closed " + first.localAddress.port + "\\nListening on " + second.localAddress);`;
    const child = t.stack.use(new Child(script(source, "--allow-net=127.0.0.1:0", "-R", "--unstable-net")));
    const probe = new Probe(), client = await t.client(probe).connect("127.0.0.1", await child.port());
    client.writeAndFlush(utf8("hi"));
    assertEquals((await probe.received(2)).text, "hi");
    const closed = Number((await child.match(/only one server's workers.*--allow-net=127.0.0.1\nClosed (\d+)/))[1]);
    Deno.listen({ hostname: "127.0.0.1", port: closed }).close();
  },
  DENO,
  notLinux,
);
