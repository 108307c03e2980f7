import * as net from "@sluice/net";
import { pems } from "./authority.ts";
import { utf8 } from "./bytes.ts";
import type { Issued } from "./pki.ts";
import { Probe } from "./probe.ts";
import { Child } from "./process.ts";
import type { Scope } from "./scope.ts";

/** Flags that make the openssl command present these, however weak or wrong they are. */
export function presenting(t: Scope, leaf: Issued, chain: Issued[] = []): string[] {
  const flags = ["-cipher", "DEFAULT:@SECLEVEL=0", "-cert", leaf.certFile, "-key", leaf.keyFile];
  if (chain.length === 0) return flags;
  const file = t.tempPath();
  Deno.writeTextFileSync(file, pems(chain));
  return [...flags, "-cert_chain", file];
}

/** OpenSSL as a server that sends each line back reversed. */
export async function sServer(t: Scope, ...flags: string[]) {
  const child = t.stack.use(new Child(["openssl", "s_server", "-accept", "127.0.0.1:0", "-rev", ...flags]));
  const address = new net.InetSocketAddress("127.0.0.1", Number((await child.match(/ACCEPT \S+:(\d+)\n/))[1]));
  return { child, address };
}

/** OpenSSL as a client that reads until the server closes. Returns what it printed. */
export async function sClient(address: net.SocketAddress, ...flags: string[]): Promise<string> {
  await using child = new Child(["openssl", "s_client", "-connect", `${address}`, "-ign_eof", ...flags]);
  return (await child.finish()).text;
}

export interface Outcome {
  tls: net.SslHandler;
  error?: net.SslError;
}

/** Sends a line as a client, waits for an answer or a failure, and closes. */
export async function visit(t: Scope, address: net.SocketAddress, context: net.SslContext, host = "localhost") {
  const tls = context.newHandler(host), probe = new Probe();
  const channel = await t.client(({ pipeline }) => pipeline.addLast(tls, probe)).connect(address);
  channel.writeAndFlush(utf8("hello\n")).addListener(() => {});
  await probe.until(() => probe.length > 0 || probe.events.includes("removed"));
  const outcome: Outcome & { text: string } = { tls, error: probe.errors[0] as net.SslError, text: probe.text };
  await channel.close();
  return outcome;
}

/** A server that says "welcome" to each client that it accepts, and closes. `next` gives the next one's outcome. */
export async function greeter(t: Scope, context: net.SslContext | (() => net.SslContext)) {
  const outcomes = new TransformStream<Outcome>({}, {}, { highWaterMark: 100 });
  const [writer, reader] = [outcomes.writable.getWriter(), outcomes.readable.getReader()];
  const address = await t.listen((channel) => {
    const tls = (typeof context === "function" ? context() : context).newHandler();
    channel.pipeline.addLast(tls, new Probe());
    channel.writeAndFlush(utf8("welcome\n")).addListener(() => channel.close());
    tls.handshakeFuture.addListener(({ cause }) => writer.write({ tls, error: cause as net.SslError }));
  });
  return { address, next: async () => (await reader.read()).value! };
}
