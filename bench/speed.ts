// The scenarios that measure rates and delays.
import { EmbeddedChannel, LengthFieldBasedFrameDecoder, release, Unpooled } from "@sluice/net";
import { drawChart } from "./chart.ts";
import { type Command, deno, median, output, pinned, printTable, Server, type Settings, tryRun } from "./harness.ts";
import { echoServers, groupServers, loadgen, skip } from "./peers.ts";
import { type Generator, generator, printRace, race } from "./race.ts";

export async function echo(settings: Settings & { chart?: string }): Promise<void> {
  const program = loadgen();
  const shapes = ["64x256", "1000x256", "8x65536"];
  if (!program) return;
  for await (const [shape, results] of race(echoServers(), shapes, settings, generator(program))) {
    printRace(`Echo, connections × bytes: ${shape}`, results, ["C", "Netty", "Bun", "Deno loop"]);
    const title = "Echoes per second: 64 connections, 256 bytes, one thread";
    if (settings.chart && shape === shapes[0]) await Deno.writeTextFile(settings.chart, drawChart(title, results));
  }
}

export async function latency(settings: Settings): Promise<void> {
  const program = loadgen();
  if (!program) return;
  for await (const [, results] of race(echoServers(), ["1x256"], settings, generator(program))) {
    printRace("Echo of 256 bytes on one connection", results, ["C"]);
  }
}

export async function connections(settings: Settings): Promise<void> {
  const program = loadgen();
  if (!program) return;
  const servers = new Map([...echoServers()].filter(([name]) => /^(Sluice|Bun|Netty)/.test(name)));
  for await (const [, results] of race(servers, ["32x64 new"], settings, generator(program))) {
    printRace("A new connection for each echo of 64 bytes, 32 at a time", results, ["Bun"], "cpu");
  }
}

export async function group(settings: Settings): Promise<void> {
  const program = loadgen();
  if (!program) return;
  for await (const [, results] of race(groupServers(), ["1000x256 group"], settings, generator(program))) {
    printRace("256 bytes to a group of 1,000, counted for each member", results, ["Netty"]);
  }
}

export async function workers(settings: Settings): Promise<void> {
  const program = loadgen();
  if (!program) return;
  for (const transport of ["epoll", "deno"]) {
    const busy = (threads: number): Command => (port) => deno("busy_server.ts", transport, threads, port);
    const servers = new Map([["1 worker", busy(1)], ["2 workers", busy(2)]]);
    for await (const [, results] of race(servers, ["64x256"], settings, generator(program, false), false)) {
      printRace(`CPU-bound handler, ${transport} transport`, results, ["1 worker"]);
    }
  }
}

export async function timers({ rounds, seconds }: Settings): Promise<void> {
  const program = loadgen();
  const rows = [];
  if (!program) return;
  for (const transport of ["epoll", "deno"]) {
    const command: Command = (port) => deno("timer_server.ts", "--port", port, "--transport", transport);
    await using server = await Server.start(command, { stdout: "piped" });
    const lateness = async (shape: string, seconds: number): Promise<string> => {
      await generator(program)(server, shape, seconds);
      return (await server.ask("lateness")).toFixed(1);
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
  const generate: Generator = async (server, shape, seconds) => {
    const [test, depth] = shape.split(" ");
    const messages = Math.round(seconds * (depth === "1" ? 60_000 : 800_000));
    const command = `redis-benchmark -h 127.0.0.1 -p ${server.port} -t ${test} -P ${depth} -n ${messages} --csv`;
    // The shell hides its warning about CONFIG, which the example lacks.
    const row = (await output(pinned(1, ["sh", "-c", `${command} 2>/dev/null`]))).trim().split("\n").pop()!;
    const cells = row.replaceAll('"', "").split(",").map(Number);
    return { messages, rate: cells[1], p50: cells[4] * 1000, p99: cells[6] * 1000 };
  };
  for await (const [shape, results] of race(servers, ["SET 1", "GET 1", "SET 16", "GET 16"], settings, generate)) {
    printRace(`redis-benchmark ${shape.replace(" ", " -P ")}`, results, ["redis-server"]);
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
