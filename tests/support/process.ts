import { accessSync, constants } from "node:fs";
import { delimiter, join } from "node:path";
import { fileURLToPath } from "node:url";
import { utf8 } from "./bytes.ts";

export const ROOT = fileURLToPath(new URL("../../", import.meta.url));

function isProgram(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return Deno.statSync(path).isFile;
  } catch {
    return false;
  }
}

/** Whether a peer program is missing, which skips its tests. In CI on Linux a missing one is an error. */
export function lacks(program: string): boolean {
  const file = Deno.build.os === "windows" ? `${program}.exe` : program;
  const isMissing = !Deno.env.get("PATH")?.split(delimiter).some((folder) => isProgram(join(folder, file)));
  if (isMissing && Deno.build.os === "linux" && Deno.env.get("CI")) throw new Error(`${program} is not installed`);
  return isMissing;
}

/** Without the second, Deno looks up a name to check for a newer version. */
const QUIET = { NO_COLOR: "1", DENO_NO_UPDATE_CHECK: "1" };

/** A child process whose output, from both streams, can be awaited. Disposing kills it. */
export class Child implements AsyncDisposable {
  readonly process: Deno.ChildProcess;
  text = "";
  readonly #stdin: WritableStreamDefaultWriter<Uint8Array>;
  readonly #reading: Promise<unknown>;
  #isDone = false;
  #changed = Promise.withResolvers<void>();

  constructor([program, ...args]: (string | number)[], env: Record<string, string> = {}) {
    const piped = { stdin: "piped", stdout: "piped", stderr: "piped" } as const;
    const options = { args: args.map(String), cwd: ROOT, env: { ...QUIET, ...env }, ...piped };
    this.process = new Deno.Command(`${program}`, options).spawn();
    this.#stdin = this.process.stdin.getWriter();
    const read = async (stream: ReadableStream<Uint8Array<ArrayBuffer>>) => {
      for await (const text of stream.pipeThrough(new TextDecoderStream())) {
        this.text += text;
        this.#changed.resolve();
        this.#changed = Promise.withResolvers();
      }
    };
    this.#reading = Promise.all([read(this.process.stdout), read(this.process.stderr)]).then(() => {
      this.#isDone = true;
      this.#changed.resolve();
    });
  }

  async match(pattern: RegExp): Promise<RegExpExecArray> {
    for (;; await this.#changed.promise) {
      const found = pattern.exec(this.text);
      if (found) return found;
      if (this.#isDone) throw new Error(`The program ended without printing ${pattern}:\n${this.text}`);
    }
  }

  async port(): Promise<number> {
    return Number((await this.match(/Listening on \S+:(\d+)\n/))[1]);
  }

  send(input: string | Uint8Array): Promise<void> {
    return this.#stdin.write(typeof input === "string" ? utf8(input) : input);
  }

  /** Ends the input, and waits for the exit. */
  async finish(input?: string | Uint8Array): Promise<{ code: number; text: string }> {
    if (input) await this.send(input);
    await this.#stdin.close().catch(() => {});
    const [{ code }] = await Promise.all([this.process.status, this.#reading]);
    return { code, text: this.text };
  }

  async [Symbol.asyncDispose]() {
    try {
      this.process.kill("SIGKILL");
    } catch {
      // It has already ended.
    }
    await this.finish();
  }
}

export function deno(...args: (string | number)[]): (string | number)[] {
  return [Deno.execPath(), "run", "--quiet", "--no-prompt", "--config", `${ROOT}deno.json`, ...args];
}

/** Runs source code as a program of its own, with the library as `net` and `epoll`, and only the given flags. */
export function script(source: string, ...flags: string[]): (string | number)[] {
  const imports = `import * as net from "@sluice/net"; import * as epoll from "@sluice/net/epoll";`;
  return deno(...flags, `data:application/typescript,${encodeURIComponent(imports + source)}`);
}

/** Runs source code that imports the library itself, after it has changed the runtime. */
export function bareScript(source: string, ...flags: string[]): (string | number)[] {
  return deno(...flags, `data:text/javascript,${encodeURIComponent(source)}`);
}

/** A command that may open only so many descriptors. */
export function withDescriptors(most: number, command: (string | number)[]): (string | number)[] {
  return ["sh", "-c", `ulimit -n ${most} && exec "$@"`, "sh", ...command];
}
