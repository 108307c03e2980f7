// Loads servers in turn, and prints how they compare.
import { type Command, median, output, pinned, printTable, Server, type Settings, sleep, whole } from "./harness.ts";

/** One round of one server. */
export interface Round {
  rate: number;
  /** The server's CPU time for each message, and the delays, in µs. The TLS load does not measure delays, and gives NaN. */
  cpu: number;
  p50: number;
  p99: number;
}

/** Loads a server, and returns how many messages that was. */
export type Generator = (
  server: Server,
  shape: string,
  seconds: number,
) => Promise<Omit<Round, "cpu"> & { messages: number }>;

/** Each server's rounds, by its name. */
export type Results = Map<string, Round[]>;

const LONGEST_WARM_UP = 30;
/** A server is warm once two more seconds have raised its best rate by less than this. */
const STEADY = 1.03;

/** Closed-loop traffic of a shape such as "64x256" or "32x64 new", by default from core 1. */
export function generator(loadgen: string, pin = true): Generator {
  return async (server, shape, seconds) => {
    const [connections, bytes, ...mode] = shape.split(/[x ]/);
    const command = [loadgen, `${server.port}`, connections, bytes, `${seconds}`, ...mode];
    const [messages, p50, p99] = (await output(pin ? pinned(1, command) : command)).split(" ").map(Number);
    return { messages, rate: messages / seconds, p50, p99 };
  };
}

async function measure(generate: Generator, server: Server, shape: string, seconds: number): Promise<Round> {
  const before = server.cpuMicros();
  const { messages, ...round } = await generate(server, shape, seconds);
  await sleep(100); // So that closing these connections is not charged to the next server.
  return { ...round, cpu: (server.cpuMicros() - before) / messages };
}

async function warmUp(generate: Generator, server: Server, shape: string): Promise<void> {
  const rates: number[] = [];
  while (rates.length < LONGEST_WARM_UP) {
    rates.push((await generate(server, shape, 1)).rate);
    if (rates.length > 3 && Math.max(...rates) < STEADY * Math.max(...rates.slice(0, -2))) return;
  }
}

/** Warms each server up, and measures them in interleaved rounds. It yields each shape with its results. */
export async function* race(
  commands: Map<string, Command>,
  shapes: string[],
  { rounds, seconds }: Settings,
  generate: Generator,
  pin = true,
): AsyncGenerator<[string, Results]> {
  await using stack = new AsyncDisposableStack();
  const servers: [string, Server][] = [];
  for (const [name, command] of commands) servers.push([name, stack.use(await Server.start(command, { pin }))]);
  for (const shape of shapes) {
    const results: Results = new Map(servers.map(([name]) => [name, []]));
    for (const [, server] of servers) await warmUp(generate, server, shape);
    for (let round = 0; round < rounds; round++) {
      for (const [name, server] of round % 2 ? servers.toReversed() : servers) {
        results.get(name)!.push(await measure(generate, server, shape, seconds));
      }
    }
    yield [shape, results];
  }
}

export function middle(rounds: Round[], field: keyof Round): number {
  return median(rounds.map((round) => round[field]));
}

/** The median, with the lowest and the highest. */
function spread(values: number[], format: (value: number) => string): string {
  return `${format(median(values))} (${format(Math.min(...values))}–${format(Math.max(...values))})`;
}

/** Prints each server's figures, and the ratio of its `field`, round by round, to each of the `bases` that ran. */
export function printRace(title: string, results: Results, bases: string[], field: "rate" | "cpu" = "rate"): void {
  bases = bases.filter((name) => results.has(name));
  const isTimed = [...results.values()].some(([round]) => !Number.isNaN(round.p50));
  const delays = isTimed ? ["p50", "p99"] as const : [];
  const rows = [...results].map(([name, rounds]) => [
    name,
    spread(rounds.map(({ rate }) => rate), whole),
    spread(rounds.map(({ cpu }) => cpu), (cpu) => cpu.toFixed(1)),
    ...delays.map((delay) => whole(middle(rounds, delay))),
    ...bases.map((base) => {
      const ratios = rounds.map((round, i) => round[field] / results.get(base)![i][field]);
      return spread(ratios, (ratio) => ratio.toFixed(2));
    }),
  ]);
  const ratios = bases.map((name) => `${field === "cpu" ? "CPU to" : "To"} ${name}`);
  printTable(title, ["Server", "Per second", "CPU µs", ...delays.map((delay) => `${delay} µs`), ...ratios], rows);
}
