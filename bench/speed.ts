// The scenarios that measure rates and delays.
import { EmbeddedChannel, LengthFieldBasedFrameDecoder, release, Unpooled } from "@sluice/net";
import { drawChart } from "./chart.ts";
import {
  type Command,
  deno,
  load,
  median,
  output,
  pinned,
  printRace,
  printTable,
  race,
  Server,
  type Settings,
  tryRun,
} from "./harness.ts";
import { echoServers, loadgen, skip, sluiceEcho, tlsLoadgen } from "./peers.ts";

export async function echo(settings: Settings & { chart?: string }): Promise<void> {
  const program = loadgen();
  const shapes = ["64x256", "1000x256", "8x65536", "1x256"];
  if (!program) return;
  const results = await race(echoServers(), shapes, settings, load.bind(null, program));
  for (const [shape, loads] of results) {
    printRace(`Echo, connections × bytes: ${shape}`, loads, ["C", "Netty", "Bun", "Deno loop", "node:net"]);
  }
  const title = "Echoes per second: 64 connections, 256 bytes, one thread";
  if (settings.chart) await Deno.writeTextFile(settings.chart, drawChart(title, results.get(shapes[0])!));
}

export async function tls(settings: Settings): Promise<void> {
  const program = tlsLoadgen();
  if (!program) return;
  const servers = new Map<string, Command>([
    ["Sluice epoll", sluiceEcho("epoll", "--tls")],
    ["Sluice Deno", sluiceEcho("deno", "--tls")],
    ["node:tls", (port) => deno("peers/tls_echo.ts", "node", port)],
    ["Deno.listenTls", (port) => deno("peers/tls_echo.ts", "deno", port)],
  ]);
  for (const [shape, loads] of await race(servers, ["64x256"], settings, load.bind(null, program))) {
    printRace(`TLS echo, all on Deno: ${shape}`, loads, ["node:tls"]);
  }
}

export async function workers(settings: Settings): Promise<void> {
  const program = loadgen();
  if (!program) return;
  for (const transport of ["epoll", "deno"]) {
    const busy = (threads: number): Command => (port) => deno("busy_server.ts", transport, threads, port);
    const servers = new Map([["1 worker", busy(1)], ["2 workers", busy(2)]]);
    const results = await race(servers, ["64x256"], settings, (...run) => load(program, ...run, false), false);
    printRace(`CPU-bound handler, ${transport} transport`, results.get("64x256")!, ["1 worker"]);
  }
}

export async function timers({ rounds, seconds }: Settings): Promise<void> {
  const program = loadgen();
  const rows = [];
  if (!program) return;
  for (const transport of ["epoll", "deno"]) {
    const command: Command = (port) => deno("timer_server.ts", "--port", port, "--transport", transport);
    await using server = await Server.start(command, { stdout: "piped" });
    const lines = server.process.stdout.pipeThrough(new TextDecoderStream()).getReader();
    const lateness = async (shape: string, seconds: number): Promise<string> => {
      await load(program, server, shape, seconds);
      server.process.kill("SIGUSR2");
      for (;;) {
        const match = /lateness (\S+)/.exec((await lines.read()).value!);
        if (match) return Number(match[1]).toFixed(1);
      }
    };
    await lateness("64x256", 2 * seconds);
    rows.push([transport, await lateness("64x256", rounds * seconds), await lateness("1000x256", rounds * seconds)]);
  }
  printTable("p99 lateness of a 10 ms timer under full load, in ms", ["Transport", "64x256", "1000x256"], rows);
}

export async function redis(settings: Settings): Promise<void> {
  if (!tryRun("redis-server", "--version") || !tryRun("redis-benchmark", "--version")) {
    return skip("Redis", "apt install redis-server redis-tools");
  }
  const sluice = (transport: string): Command => (port) =>
    deno("../examples/resp_server.ts", "--port", port, "--transport", transport);
  const servers = new Map<string, Command>([
    [
      "redis-server",
      (port) => ["redis-server", "--bind", "127.0.0.1", "--port", `${port}`, "--save", "", "--appendonly", "no"],
    ],
    ["Sluice epoll", sluice("epoll")],
    ["Sluice Deno", sluice("deno")],
  ]);
  const results = await race(
    servers,
    ["SET 1", "GET 1", "SET 16", "GET 16"],
    settings,
    async (server, shape, seconds) => {
      const [test, depth] = shape.split(" ");
      const requests = Math.round(seconds * (depth === "1" ? 120_000 : 1_200_000));
      const command = `redis-benchmark -h 127.0.0.1 -p ${server.port} -t ${test} -P ${depth} -n ${requests} --csv`;
      // The shell hides its warning about CONFIG, which the example lacks.
      const row = (await output(pinned(1, ["sh", "-c", `${command} 2>/dev/null`]))).trim().split("\n").pop()!;
      const cells = row.replaceAll('"', "").split(",").map(Number);
      return { rate: cells[1], p99: cells[6] * 1000 };
    },
  );
  for (const [shape, loads] of results) {
    printRace(`redis-benchmark ${shape.replace(" ", " -P ")}`, loads, ["redis-server"]);
  }
}

export function frames({ rounds }: Settings): void {
  const piece = new Uint8Array(1024);
  const time = (pieces: number): number => {
    const channel = new EmbeddedChannel(new LengthFieldBasedFrameDecoder({ maxFrameLength: 128 << 20 }));
    const start = performance.now();
    channel.writeInbound(Unpooled.buffer().writeInt(pieces * piece.length));
    for (let i = 0; i < pieces; i++) channel.writeInbound(channel.alloc.buffer(piece.length).writeBytes(piece));
    const elapsed = performance.now() - start;
    if (!release(channel.readInbound())) throw new Error("The frame was not decoded");
    channel.finish();
    return elapsed;
  };
  const runs = Array.from({ length: rounds + 2 }, () => [time(6554), time(65536)]).slice(2);
  const [small, large] = [0, 1].map((i) => median(runs.map((run) => run[i])));
  const row = [small.toFixed(1), large.toFixed(1), (large / small).toFixed(1)];
  printTable("One frame in 1 KiB pieces", ["6.4 MiB, ms", "64 MiB, ms", "Ratio"], [row]);
}
