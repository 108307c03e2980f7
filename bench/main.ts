// usage: deno task bench [SCENARIO...] [--rounds 5] [--seconds 3] [--chart FILE]
import { parseArgs } from "node:util";
import * as memory from "./memory.ts";
import * as speed from "./speed.ts";
import { tls } from "./tls.ts";

const scenarios = { ...speed, tls, ...memory };
const { values, positionals } = parseArgs({
  args: Deno.args,
  allowPositionals: true,
  options: { rounds: { type: "string" }, seconds: { type: "string" }, chart: { type: "string" } },
});
const settings = { rounds: Number(values.rounds ?? 5), seconds: Number(values.seconds ?? 3), chart: values.chart };
const names = positionals.length > 0 ? positionals : Object.keys(scenarios);

if (
  Deno.build.os !== "linux" || !names.every((name) => name in scenarios) ||
  !(settings.rounds >= 1 && settings.seconds > 0)
) {
  console.error(
    `The benchmark runs on Linux, with positive --rounds and --seconds: ${Object.keys(scenarios).join(", ")}`,
  );
  Deno.exit(1);
}
for (const name of names) await scenarios[name as keyof typeof scenarios](settings);
