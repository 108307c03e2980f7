// The scenarios that measure resident memory, from /proc.
import { createHash } from "node:crypto";
import { type Command, deno, printTable, Server, sleep } from "./harness.ts";
import { echoServers, sluiceEcho } from "./peers.ts";

const GIB = 1 << 30;
const TRANSPORTS = ["epoll", "deno"];

async function writeAll(conn: Deno.Conn, bytes: Uint8Array): Promise<void> {
  for (let sent = 0; sent < bytes.length;) sent += await conn.write(bytes.subarray(sent));
}

async function ping(conn: Deno.Conn): Promise<void> {
  await conn.write(Uint8Array.of(7));
  const reply = new Uint8Array(1);
  if (await conn.read(reply) !== 1 || reply[0] !== 7) throw new Error("The server did not echo");
}

/** Lets a server's start-up settle, and returns its memory. */
async function baseline(server: Server): Promise<number> {
  await sleep(1000);
  Deno.writeTextFileSync(`/proc/${server.process.pid}/clear_refs`, "5"); // Resets the peak.
  return server.memory();
}

export async function idle(): Promise<void> {
  const rows = [];
  for (const [name, command] of echoServers()) {
    const resident = await growth(command, (server) => server.memory());
    const transport = TRANSPORTS.find((it) => name.toLowerCase() === `sluice ${it}`);
    const live = transport && await growth(heapServer(transport), async (server) => await server.ask("live") / 1024);
    rows.push([name, ...resident.map((kib) => kib.toFixed(1)), live ? live[1].toFixed(2) : ""]);
  }
  const header = ["Server", "First 10,000", "Next 8,000", "Live objects"];
  printTable("KiB for each idle connection, after one echo", header, rows);
}

function heapServer(transport: string): Command {
  return (port) =>
    deno("heap_server.ts", "--port", port, "--transport", transport).toSpliced(2, 0, "--v8-flags=--expose-gc");
}

/** What each of the first 10,000 connections adds to a figure, and each of the next 8,000. */
async function growth(command: Command, read: (server: Server) => number | Promise<number>): Promise<number[]> {
  await using server = await Server.start(command, { stdout: "piped" });
  using conns = new DisposableStack();
  const shares = [];
  await baseline(server);
  for (const count of [10_000, 8000]) {
    const before = await read(server);
    for (let i = 0; i < count; i++) await ping(conns.use(await server.connect()));
    await sleep(2000);
    shares.push((await read(server) - before) / count);
  }
  return shares;
}

export async function flood(): Promise<void> {
  const rows = [];
  const chunk = new Uint8Array(1 << 20);
  for (const transport of TRANSPORTS) {
    await using server = await Server.start(sluiceEcho(transport));
    const before = await baseline(server);
    using hog = await server.connect();
    using other = await server.connect();
    let sent = 0;
    const flooding = async (): Promise<void> => {
      for (; sent < GIB; sent += chunk.length) await writeAll(hog, chunk);
    };
    flooding().catch(() => {});
    for (let seen = -1; seen !== sent; await ping(other)) {
      seen = sent;
      await sleep(1000);
    }
    rows.push([transport, sent >> 20, ((server.memory("VmHWM") - before) / 1024).toFixed(1)]);
  }
  printTable(
    "A peer offers 1 GiB and never reads, while another is served",
    ["Transport", "MiB taken", "Growth, MiB"],
    rows,
  );
}

export async function proxy(): Promise<void> {
  const rows = [];
  const chunk = Uint8Array.from({ length: 1 << 20 }, () => Math.random() * 256);
  for (const transport of TRANSPORTS) {
    using sink = Deno.listen({ hostname: "127.0.0.1", port: 0 });
    await using server = await Server.start((port) =>
      deno("../examples/proxy.ts", "--port", port, "--to-port", sink.addr.port, "--transport", transport)
    );
    (await sink.accept()).close(); // The connection that found the proxy ready.
    const before = await baseline(server);
    const sent = createHash("sha256");
    const received = createHash("sha256");
    using sender = await server.connect();
    using reader = await sink.accept();
    const send = async (): Promise<void> => {
      for (let i = 0; i < GIB / chunk.length; i++) {
        new DataView(chunk.buffer).setUint32(0, i);
        sent.update(chunk);
        await writeAll(sender, chunk);
      }
      await sender.closeWrite();
    };
    const receiveSlowly = async (): Promise<void> => {
      const bytes = new Uint8Array(256 << 10);
      for (let n; (n = await reader.read(bytes)) !== null; await sleep(1)) received.update(bytes.subarray(0, n));
    };
    await Promise.all([send(), receiveSlowly()]);
    if (sent.digest("hex") !== received.digest("hex")) throw new Error("The proxy changed the bytes");
    rows.push([transport, ((server.memory("VmHWM") - before) / 1024).toFixed(1)]);
  }
  printTable("1 GiB through the proxy to a slow reader, hash verified", ["Transport", "Growth, MiB"], rows);
}
