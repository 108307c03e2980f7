// What the examples share: flags, the choice of transport, and one-line failures.
import { type Channel, DenoServerSocketChannel, DenoSocketChannel } from "@sluice/net";
import { EpollServerSocketChannel, EpollSocketChannel } from "@sluice/net/epoll";

type Flags = Record<string, string | number | boolean>;
type Widened<F> = { [K in keyof F]: F[K] extends boolean ? boolean : F[K] };

function parseFlags(defaults: Flags): Flags {
  const flags = { ...defaults };
  const words = Deno.args.flatMap((word) => /^(--.+?)=(.*)/.exec(word)?.slice(1) ?? word);
  while (words.length > 0) {
    const word = words.shift()!;
    const name = word.replace(/^--/, "");
    const type = typeof defaults[name];
    if (name === word || !Object.hasOwn(defaults, name)) throw new Error(`${word} is not a flag; see --help`);
    const value = type === "boolean" || words.shift();
    if (value === undefined) throw new Error(`${word} needs a value`);
    if (type === "number" && !/^\d+$/.test(`${value}`)) {
      throw new Error(`${word} must be a whole number, not "${value}"`);
    }
    flags[name] = type === "number" ? Number(value) : value;
  }
  return flags;
}

/** Runs a program with its flags, which have the types of their defaults. A failure prints one line and exits with 1. */
export async function run<F extends Flags>(defaults: F, main: (flags: Widened<F>) => Promise<unknown>): Promise<void> {
  try {
    if (Deno.args.includes("--help")) {
      Object.entries(defaults).forEach(([name, value]) => console.log(`--${name} (${value})`));
    } else await main(parseFlags(defaults) as Widened<F>);
  } catch (error) {
    console.error(`error: ${error instanceof Error ? error.message : error}`);
    Deno.exit(1);
  }
}

export function transport(name: string): { server: new () => Channel; client: new () => Channel } {
  if (name === "deno") return { server: DenoServerSocketChannel, client: DenoSocketChannel };
  if (name === "epoll") return { server: EpollServerSocketChannel, client: EpollSocketChannel };
  throw new Error(`--transport must be deno or epoll, not "${name}"`);
}
