import { assert, assertEquals, assertMatch } from "@std/assert";
import * as net from "@sluice/net";
import { assertSameBytes, payload, readAll, utf8, writeAll } from "../support/bytes.ts";
import { Child, deno, lacks } from "../support/process.ts";
import {
  closedPort,
  notLinux,
  onWindows,
  type Scope,
  test,
  testEachTransport,
  turns,
  unixWords,
} from "../support/scope.ts";

const example = (name: string, ...args: (string | number)[]) =>
  new Child(deno("-A", "--unstable-net", `examples/${name}.ts`, ...args));

async function start(t: Scope, name: string, ...args: (string | number)[]) {
  const child = t.stack.use(example(name, "--port", 0, "--transport", t.on.name, ...args)), port = await child.port();
  return { child, port, dial: () => t.dial(new net.InetSocketAddress("127.0.0.1", port)) };
}

async function expectText(conn: Deno.Conn, text: string) {
  assertEquals(new TextDecoder().decode(await readAll(conn, utf8(text).length)), text);
}

test("the demo runs", async () => {
  assertMatch(
    (await new Child(deno("-A", "tools/demo.ts")).finish()).text,
    /Listening.*\n10000 round trips of 256 bytes, all verified/,
  );
});

testEachTransport("the echo pair works plain, with TLS and with threads", async (t) => {
  const ca = t.tempPath(), threads = notLinux ? [] : ["--threads", 2];
  for (
    const [serverFlags, clientFlags] of [[[], []], [["--tls", "--save-cert", ca, ...threads], ["--tls", "--ca", ca]]]
  ) {
    const { port } = await start(t, "echo_server", ...serverFlags);
    const { code, text } = await example(
      "echo_client",
      "--port",
      port,
      "--size",
      100_000,
      "--count",
      5,
      "--transport",
      t.on.name,
      ...clientFlags,
    ).finish();
    assertMatch(`${code} ${text}`, /^0 5 round trips of 100000 bytes, all verified: \d+ per second\n$/);
  }
});

test("the echo pair needs only permission for its own address", async (t) => {
  const port = closedPort(),
    run = (name: string) => new Child(deno(`--allow-net=localhost:${port}`, `examples/${name}.ts`, "--port", port));
  await t.stack.use(run("echo_server")).port();
  assertEquals((await run("echo_client").finish()).code, 0);
});

test("a taken port, a refused connection, wrong bytes and bad flags each print one line and fail", async (t) => {
  const liar = await t.listen({
    channelRead: (ctx, buf: net.ByteBuf) => ctx.writeAndFlush(buf.setByte(0, ~buf.getByte(0))),
    exceptionCaught() {},
  });
  const inUse = unixWords("Address already in use"), refused = unixWords("refused");
  const cases: [Child, RegExp][] = [
    [example("echo_server", "--port", liar.port!), RegExp(`Cannot bind localhost:\\d+: ${inUse}`)],
    [example("echo_client", "--port", closedPort()), RegExp(`Cannot connect to localhost:\\d+.*${refused}`)],
    [example("echo_client", "--port", liar.port!), /other bytes in round trip 1/],
    [example("echo_client", "--size", "big"), /--size must be a whole number/],
    [example("echo_server", "--transport", "nio"), /deno or epoll/],
  ];
  for (const [child, reason] of cases) {
    const { code, text } = await child.finish();
    assertMatch(`${code} ${text}`, new RegExp(`^1 error: .*${reason.source}.*\n$`));
  }
});

testEachTransport(
  "the RESP server answers pipelined, inline and binary commands, however they are split",
  async (t) => {
    const { dial } = await start(t, "resp_server");
    const request = utf8(
      '*3\r\n$3\r\nset\r\n$1\r\nk\r\n$6\r\n\r\n\0é$\r\nGET k\r\n\r\nECHO "a b"\nPING\r\nINCR k\r\nSET n 9223372036854775806\r\nINCR n\r\nINCR n\r\n' +
        "DEL k n x\r\nGET k\r\nGET\r\nFLUSHALL\r\nQUIT\r\nSET k late\r\n",
    );
    for (const piece of [request.length, 1]) {
      const conn = await dial();
      conn.setNoDelay(true);
      for (let at = 0; at < request.length; at += piece) {
        await writeAll(conn, request.subarray(at, at + piece)).then(
          () => turns(1),
        );
      }
      assertEquals(new TextDecoder().decode(await readAll(conn)).split("\r\n"), [
        "+OK",
        "$6",
        "",
        "\0é$",
        "$3",
        "a b",
        "+PONG",
        "-ERR value is not an integer or out of range",
        "+OK",
        ":9223372036854775807",
        "-ERR increment or decrement would overflow",
        ":2",
        "$-1",
        "-ERR wrong number of arguments for 'get' command",
        "-ERR unknown command 'FLUSHALL'",
        "+OK",
        "",
      ]);
    }
    const conn = await dial();
    await conn.write(utf8("GET k\r\n*1\r\n$999999999999\r\n"));
    assertEquals(await readAll(conn), utf8("$-1\r\n-ERR Protocol error: invalid length\r\n"));
  },
);

testEachTransport("redis-cli and redis-benchmark work against the RESP server", async (t) => {
  const { port } = await start(t, "resp_server"), value = "0123456789".repeat(1_000_000);
  const cli = async (input: string, ...args: string[]) =>
    (await new Child(["redis-cli", "-p", port, ...args]).finish(input)).text;
  assertEquals(await cli(value, "-x", "SET", "big"), "OK\n");
  assert(await cli("", "GET", "big") === `${value}\n`);
  assertMatch(await cli("*2\r\n$4\r\nINCR\r\n$1\r\nn\r\n".repeat(20_000), "--pipe"), /errors: 0, replies: 20000/);
  assertEquals(await cli("", "GET", "n"), "20000\n");
  const { code, text } = await new Child([
    "redis-benchmark",
    "-p",
    port,
    "-t",
    "ping,set,get,incr",
    "-n",
    2000,
    "-P",
    4,
    "--csv",
  ]).finish();
  assertEquals([code, text.match(/^"(PING_INLINE|PING_MBULK|SET|GET|INCR)"/gm)?.length], [0, 5]);
}, onWindows || lacks("redis-cli"));

testEachTransport("ioredis works against the RESP server", async (t) => {
  const source = `import { Redis } from "npm:ioredis@5.4.1";
    const redis = new Redis(${(await start(t, "resp_server")).port}, "127.0.0.1");
    await redis.set("k", Buffer.of(0, 255, 13, 10));
    console.log([...await redis.getBuffer("k")], await redis.pipeline().incr("n").incr("n").del("k").ping().exec(), await redis.quit());`;
  const { text } = await new Child(deno("-A", `data:application/javascript,${encodeURIComponent(source)}`)).finish();
  assertEquals(text.replace(/\s/g, ""), '[0,255,13,10][[null,1],[null,2],[null,1],[null,"PONG"]]OK');
});

test("the chat server relays lines, and drops a member whose line is too long", async (t) => {
  const { dial } = await start(t, "chat_server"), [ann, bob] = [await dial(), await dial()];
  await ann.write(utf8("Ann\r\n"));
  await expectText(ann, "* What is your name?\n* Welcome, Ann. Others here: 0\n");
  await bob.write(utf8(`Bob\nhé\x1b!\n${"x".repeat(2000)}\n`));
  await expectText(ann, "* Bob joined\nBob: hé!\n* Bob left\n");
  assertMatch(new TextDecoder().decode(await readAll(bob)), /Others here: 1\n\* Cannot decode.*the limit is 1024\n$/);
});

testEachTransport("the proxy holds a fast sender back, and passes a half-close each way", async (t) => {
  const target = t.stack.use(Deno.listen({ hostname: "127.0.0.1", port: 0 })), bytes = payload(96 << 20);
  const { child, dial } = await start(t, "proxy", "--to-port", target.addr.port);
  for (const isReversed of [false, true]) {
    const ends = [await dial(), t.stack.use(await target.accept())],
      [sender, receiver] = isReversed ? ends.reverse() : ends;
    let isSent = false;
    const sending = writeAll(sender, bytes).then(() => sender.closeWrite()).then(() => isSent = true);
    await turns(100);
    assert(!isSent);
    assertSameBytes(await readAll(receiver), bytes);
    await Promise.all([sending, receiver.write(utf8("thanks")).then(() => receiver.closeWrite())]);
    assertEquals(await readAll(sender), utf8("thanks"));
  }
  target.close();
  assertEquals(await readAll(await dial()), utf8(""));
  await child.match(/Cannot connect to localhost/);
});

test("the gateway logs devices in, stores readings and checks heartbeats", async (t) => {
  const { child, port, dial } = await start(t, "gateway_server", "--heartbeat", 300);
  const device = (...args: (string | number)[]) => example("gateway_client", "--port", port, ...args).finish();
  const [good, bad, silent] = await Promise.all([
    device("--count", 2, "--interval", 800),
    device("--token", "guess"),
    dial().then(readAll),
  ]);
  assertEquals([good, bad], [
    { code: 0, text: '{"type":"stored","sequence":1}\n{"type":"stored","sequence":2}\n' },
    { code: 1, text: "error: wrong token\n" },
  ]);
  assertEquals([[...silent.subarray(0, 3)], new TextDecoder().decode(silent.subarray(8))], [
    [0, 1, 5],
    "no answer to the heartbeat",
  ]);
  await child.match(/("device":"sensor-1","value":20\.[^]*){2}/);
});

testEachTransport("SIGTERM drains the graceful server", async (t) => {
  const { child, dial } = await start(t, "graceful_server"), conn = await dial();
  await conn.write(utf8("300\n"));
  await expectText(conn, "started\n");
  child.process.kill("SIGTERM");
  assertEquals(await readAll(conn), utf8("done\n"));
  conn.close();
  const { code, text } = await child.finish();
  assertMatch(`${code} ${text}`, /^0 .*\nDraining 1 connections\nDrained, after 4 bytes in and 13 out\n$/);
}, onWindows);
