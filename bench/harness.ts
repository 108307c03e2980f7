// Starts servers, loads them and reads their memory. Everything stays on loopback.
import { fileURLToPath } from "node:url";

export interface Settings {
  rounds: number;
  seconds: number;
}

/** A server's command line, given its port. */
export type Command = (port: number) => string[];

export const path = (relative: string): string => fileURLToPath(new URL(relative, import.meta.url));
export const sleep = (millis: number): Promise<void> => new Promise((resolve) => setTimeout(resolve, millis));
export const median = (values: number[]): number => values.toSorted((a, b) => a - b)[values.length >> 1];
export const whole = (value: number): string => Math.round(value).toLocaleString("en-US");

/** Runs a program to its end, and returns its output, or undefined if it is missing or fails. */
export function tryRun(...[program, ...args]: string[]): string | undefined {
  try {
    const { success, stdout } = new Deno.Command(program, { args }).outputSync();
    return success ? new TextDecoder().decode(stdout) : undefined;
  } catch {
    return undefined;
  }
}

const canPin = tryRun("taskset", "-c", "1", "true") !== undefined;
export const pinned = (core: number, command: string[]): string[] =>
  canPin ? ["taskset", "-c", `${core}`, ...command] : command;

export function deno(script: string, ...args: (string | number)[]): string[] {
  return [Deno.execPath(), "run", "-A", "--unstable-net", path(script), ...args.map(String)];
}

export async function output([program, ...args]: string[]): Promise<string> {
  const { success, stdout } = await new Deno.Command(program, { args, stderr: "inherit" }).output();
  if (!success) throw new Error(`Cannot finish ${[program, ...args].join(" ")}`);
  return new TextDecoder().decode(stdout);
}

export class Server implements AsyncDisposable {
  private constructor(readonly process: Deno.ChildProcess, readonly port: number) {}

  /** Starts a server, by default on core 0, and waits until it accepts. */
  static async start(command: Command, { pin = true, stdout = "null" as "null" | "piped" } = {}): Promise<Server> {
    const probe = Deno.listen({ hostname: "127.0.0.1", port: 0 });
    const { port } = probe.addr;
    probe.close();
    const [program, ...args] = pin ? pinned(0, command(port)) : command(port);
    const server = new Server(new Deno.Command(program, { args, stdout, stderr: "null" }).spawn(), port);
    for (let tries = 0; tries < 150; tries++) {
      try {
        (await server.connect()).close();
        return server;
      } catch {
        await sleep(100);
      }
    }
    await server[Symbol.asyncDispose]();
    throw new Error(`Cannot start ${command(port).join(" ")}`);
  }

  connect(): Promise<Deno.TcpConn> {
    return Deno.connect({ hostname: "127.0.0.1", port: this.port });
  }

  /** Resident memory in KiB: now, or at its peak. */
  memory(field: "VmRSS" | "VmHWM" = "VmRSS"): number {
    return Number(Deno.readTextFileSync(`/proc/${this.process.pid}/status`).match(`${field}:\\s*(\\d+)`)![1]);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    try {
      this.process.kill("SIGKILL");
    } catch {
      // It has already ended.
    }
    await this.process.status;
  }
}

export interface Load {
  rate: number;
  p99: number;
}

/** Runs closed-loop echo traffic of a shape such as "64x256", by default from core 1. */
export async function load(loadgen: string, server: Server, shape: string, seconds: number, pin = true): Promise<Load> {
  const command = [loadgen, `${server.port}`, ...shape.split("x"), `${seconds}`];
  const [messages, , p99] = (await output(pin ? pinned(1, command) : command)).split(" ").map(Number);
  return { rate: messages / seconds, p99 };
}

/** Warms each server up, measures them in interleaved rounds, and returns the medians for each shape and name. */
export async function race(
  commands: Map<string, Command>,
  shapes: string[],
  { rounds, seconds }: Settings,
  measure: (server: Server, shape: string, seconds: number) => Promise<Load>,
  pin = true,
): Promise<Map<string, Map<string, Load>>> {
  await using stack = new AsyncDisposableStack();
  const servers = new Map<string, Server>();
  const results = new Map<string, Map<string, Load>>();
  for (const [name, command] of commands) servers.set(name, stack.use(await Server.start(command, { pin })));
  for (const shape of shapes) {
    const runs = new Map([...servers.keys()].map((name) => [name, [] as Load[]]));
    for (const server of servers.values()) await measure(server, shape, 2 * seconds);
    for (let round = 0; round < rounds; round++) {
      for (const [name, server] of servers) runs.get(name)!.push(await measure(server, shape, seconds));
    }
    const middle = (loads: Load[]): Load => ({
      rate: median(loads.map(({ rate }) => rate)),
      p99: median(loads.map(({ p99 }) => p99)),
    });
    results.set(shape, new Map([...runs].map(([name, loads]) => [name, middle(loads)])));
  }
  return results;
}

export function printTable(title: string, header: string[], rows: (string | number)[][]): void {
  const cells = [header, ...rows.map((row) => row.map(String))];
  const widths = header.map((_, i) => Math.max(3, ...cells.map((row) => row[i].length)));
  const format = (row: string[]): string =>
    `| ${row.map((cell, i) => i === 0 ? cell.padEnd(widths[i]) : cell.padStart(widths[i])).join(" | ")} |`;
  const [first, ...rest] = cells.map(format);
  console.log(["", title, "", first, format(widths.map((width) => "-".repeat(width))), ...rest].join("\n"));
}

/** Prints each server's rate and latency, and its ratio to each of the `bases` that ran. */
export function printRace(title: string, loads: Map<string, Load>, bases: string[]): void {
  bases = bases.filter((name) => loads.has(name));
  const rows = [...loads].map(([name, { rate, p99 }]) => {
    return [name, whole(rate), whole(p99), ...bases.map((base) => (rate / loads.get(base)!.rate).toFixed(2))];
  });
  printTable(title, ["Server", "Per second", "p99 µs", ...bases.map((name) => `To ${name}`)], rows);
}
