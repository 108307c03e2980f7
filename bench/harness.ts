// Starts servers, and reads their memory and CPU time. Everything stays on loopback.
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
  #output: ReadableStreamDefaultReader<string> | undefined;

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

  /** The CPU time of all its threads so far. Linux counts it in hundredths of a second. */
  cpuMicros(): number {
    const fields = Deno.readTextFileSync(`/proc/${this.process.pid}/stat`).replace(/.*\) /, "").split(" ");
    return 10_000 * (Number(fields[11]) + Number(fields[12]));
  }

  /** Sends SIGUSR2 to a server whose output is piped, and returns the number that it prints after a word. */
  async ask(word: string): Promise<number> {
    this.#output ??= this.process.stdout.pipeThrough(new TextDecoderStream()).getReader();
    this.process.kill("SIGUSR2");
    for (;;) {
      const { done, value } = await this.#output.read();
      if (done) throw new Error(`The server ended without printing "${word}"`);
      const match = value.match(`${word} (\\S+)`);
      if (match) return Number(match[1]);
    }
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

export function printTable(title: string, header: string[], rows: (string | number)[][]): void {
  const cells = [header, ...rows.map((row) => row.map(String))];
  const widths = header.map((_, i) => Math.max(3, ...cells.map((row) => row[i].length)));
  const format = (row: string[]): string =>
    `| ${row.map((cell, i) => i === 0 ? cell.padEnd(widths[i]) : cell.padStart(widths[i])).join(" | ")} |`;
  const [first, ...rest] = cells.map(format);
  console.log(["", title, "", first, format(widths.map((width) => "-".repeat(width))), ...rest].join("\n"));
}
