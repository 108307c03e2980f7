// The TLS scenario: the server's CPU time for echoes and for handshakes, and its memory for idle connections.
import { rootCertificates } from "node:tls";
import {
  type Command,
  deno,
  output,
  path,
  pinned,
  printTable,
  Server,
  type Settings,
  sleep,
  tryRun,
} from "./harness.ts";
import { built, skip, tlsLoadgen } from "./peers.ts";
import { type Generator, printRace, race, type Results } from "./race.ts";

const IDLE_CONNECTIONS = 10_000;
/**
 * The first time that a server waits for the others, V8's idle collection drops its optimised code. A handshake runs
 * each function only once, so that code takes this many rounds to come back.
 */
const EXTRA_WARM_UP = 5;

/** Makes a P-256 key and a certificate in one file, and returns its path. */
function issue(name: string, ...flags: string[]): string | undefined {
  const file = `${built}/${name}.pem`;
  const key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", "-"];
  const pem = tryRun("openssl", "req", "-x509", ...key, "-subj", `/CN=${name}`, ...flags);
  if (pem) Deno.writeTextFileSync(file, pem);
  return pem && file;
}

function servers(...files: string[]): Map<string, Command> {
  const sluice = (...choice: string[]): Command => (port) => deno("tls_server.ts", ...choice, port, ...files);
  const all = new Map<string, Command>([
    ["OpenSSL, epoll", sluice("openssl", "epoll")],
    ["OpenSSL, Deno", sluice("openssl", "deno")],
    ["Default, epoll", sluice("default", "epoll")],
    ["Default, Deno", sluice("default", "deno")],
    ["Deno.listenTls", (port) => deno("peers/deno_tls_echo.ts", port, ...files)],
    ["Node.js", (port) => ["node", path("peers/node_tls_echo.mjs"), `${port}`, ...files]],
  ]);
  if (!tryRun("node", "--version")) all.delete("Node.js");
  return all;
}

function generator(loadgen: string): Generator {
  return async (server, shape, seconds) => {
    const [connections, bytes, ...mode] = shape.split(/[x ]/);
    const messages = parseInt(
      await output(pinned(1, [loadgen, `${server.port}`, connections, bytes, `${seconds}`, ...mode])),
    );
    return { messages, rate: messages / seconds, p50: NaN, p99: NaN };
  };
}

async function idleGrowth(loadgen: string, command: Command): Promise<number> {
  await using server = await Server.start(command);
  await sleep(1000);
  const before = server.memory();
  const args = [server.port, IDLE_CONNECTIONS, 16, 3, "idle"].map(String);
  await using load = new Deno.Command(loadgen, { args, stdout: "piped" }).spawn();
  const { done } = await load.stdout.getReader().read(); // It prints once every connection has had its echo.
  if (done) throw new Error("Cannot open the idle connections");
  await sleep(2000);
  return (server.memory() - before) / IDLE_CONNECTIONS;
}

export async function tls(settings: Settings): Promise<void> {
  const loadgen = tlsLoadgen();
  const root = issue("root") ?? skip("TLS", "apt install openssl");
  if (!loadgen || !root) return;
  const leaf = ["-CA", root, "-CAkey", root, "-addext", "basicConstraints=CA:FALSE"];
  const identity = issue("localhost", ...leaf)!;
  const generate = generator(loadgen);
  const bases = ["Deno.listenTls", "Node.js"];
  for await (const [shape, results] of race(servers(identity), ["64x256", "8x65536"], settings, generate)) {
    printRace(`TLS echo, connections × bytes: ${shape}`, results, bases, "cpu");
  }
  const handshakes = async (title: string, commands: Map<string, Command>): Promise<void> => {
    const rounds = EXTRA_WARM_UP + settings.rounds;
    for await (const [, results] of race(commands, ["32x16 handshakes"], { ...settings, rounds }, generate)) {
      const part = (from: number, to: number): Results =>
        new Map([...results].map(([name, all]) => [name, all.slice(from, to)]));
      printRace(`${title}: the first ${EXTRA_WARM_UP} rounds`, part(0, EXTRA_WARM_UP), bases, "cpu");
      printRace(`${title}: warm`, part(EXTRA_WARM_UP, rounds), bases, "cpu");
    }
  };
  await handshakes("A full P-256 handshake for each echo, 32 at a time", servers(identity));

  Deno.env.set("CLIENT_IDENTITY", issue("device", ...leaf)!);
  for (const others of [[], rootCertificates]) {
    const roots = `${built}/roots.pem`;
    Deno.writeTextFileSync(roots, [...others, tryRun("openssl", "x509", "-in", root)].join("\n"));
    const mutual = new Map([...servers(identity, roots)].filter(([name]) => !name.includes("Deno")));
    await handshakes(`With a client certificate, and trusted roots: ${others.length + 1}`, mutual);
  }

  const rows = [];
  for (const [name, command] of servers(identity)) rows.push([name, (await idleGrowth(loadgen, command)).toFixed(1)]);
  printTable("KiB for each of 10,000 idle TLS connections, after one echo", ["Server", "Resident"], rows);
}
