// Starts the echo server on a free port, runs the echo client against it, and stops.
import { fileURLToPath } from "node:url";

function example(name: string, args: string[], stdout: "piped" | "inherit"): Deno.ChildProcess {
  const file = fileURLToPath(new URL(`../examples/${name}`, import.meta.url));
  return new Deno.Command(Deno.execPath(), { args: ["run", "--allow-net", file, ...args], stdout }).spawn();
}

await using server = example("echo_server.ts", ["--port", "0"], "piped");
const { value: greeting = "" } = await server.stdout.pipeThrough(new TextDecoderStream()).getReader().read();
const port = /:(\d+)/.exec(greeting)?.[1];
console.log(`server: ${greeting.trim()}`);
Deno.exitCode = port ? (await example("echo_client.ts", ["--port", port], "inherit").status).code : 1;
