// What the examples share: flags, the choice of transport, and one-line failures.
import { parseArgs } from "node:util";
import { type Channel, DenoServerSocketChannel, DenoSocketChannel } from "@sluice/net";
import { EpollServerSocketChannel, EpollSocketChannel } from "@sluice/net/epoll";

type Flags = Record<string, string | number | boolean>;
type Widened<F> = { [K in keyof F]: F[K] extends boolean ? boolean : F[K] };

/** Runs a program with its flags, which have the types of their defaults. A failure prints one line and exits with 1. */
export async function run<F extends Flags>(defaults: F, main: (flags: Widened<F>) => Promise<unknown>): Promise<void> {
  try {
    const options = Object.fromEntries(
      Object.entries({ ...defaults, help: false }).map(([name, value]) => {
        return [name, { type: typeof value === "boolean" ? "boolean" as const : "string" as const }];
      }),
    );
    const { help, ...given } = parseArgs({ args: Deno.args, options }).values;
    if (help) return Object.entries(defaults).forEach(([name, value]) => console.log(`--${name} (${value})`));
    const flags: Flags = { ...defaults };
    for (const [name, value] of Object.entries(given)) {
      const isNumber = typeof defaults[name] === "number";
      if (isNumber && !/^\d+$/.test(`${value}`)) throw new Error(`--${name} must be a whole number, not "${value}"`);
      flags[name] = isNumber ? Number(value) : value!;
    }
    await main(flags as Widened<F>);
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
