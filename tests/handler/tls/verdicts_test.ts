// Each provider's verdict on each set-up of certificates, against that of `openssl verify`.
import { existsSync } from "node:fs";
import type { AddressInfo } from "node:net";
import tls from "node:tls";
import { assertEquals, assertMatch } from "@std/assert";
import * as net from "@sluice/net";
import { Authority, pems } from "../../support/authority.ts";
import { noOpenssl } from "../../support/pki.ts";
import { type ProviderName, PROVIDERS, Tls } from "../../support/providers.ts";
import { DENO, identity, type Scope, test, TRANSPORTS } from "../../support/scope.ts";
import { greeter, presenting, sClient, sServer, visit } from "../../support/tls_peers.ts";
import { type Certificates, SET_UPS, type SetUp, type Verdicts } from "./set_ups.ts";

const VERSIONS = ["1.2", "1.3"];

type Role = "server" | "client";

const forRole = (verdicts: Verdicts = null, role: Role) => verdicts && "server" in verdicts ? verdicts[role] : verdicts;

function expected({ verdict, differs = {} }: SetUp, provider: ProviderName, role: Role) {
  return forRole(provider in differs ? differs[provider] : verdict, role);
}

function assertVerdict(error: Error | undefined, reason: RegExp | null, what: string) {
  assertMatch(`${what}: ${error?.message ?? "accepted"}`, reason ?? /: accepted$/);
}

function opensslAccepts(pki: Authority, { leaf, chain = [], trusted }: Certificates, role: Role, host: string) {
  const args = ["verify", "-no-CApath", "-no-CAstore", "-partial_chain", "-purpose", `ssl${role}`];
  if (role === "server") args.push(/^[\d.]+$|:/.test(host) ? "-verify_ip" : "-verify_hostname", host);
  if (chain.length > 0) args.push("-untrusted", pki.file(pems(chain)));
  args.push("-CAfile", pki.file(pems(trusted)), leaf.certFile);
  return new Deno.Command("openssl", { args }).outputSync().success;
}

/** Gets a ticket from a server of this thread that takes anyone. Deno gives all of them the same ticket keys. */
async function getForeignTicket(...flags: string[]) {
  const options = {
    cert: identity.certificate,
    key: identity.privateKey,
    requestCert: true,
    rejectUnauthorized: false,
  };
  const server = tls.createServer(options, (socket) => socket.on("error", () => {}).resume().end("welcome"));
  await new Promise<void>((resolve) => server.listen(0, "127.0.0.1", resolve));
  await sClient(new net.InetSocketAddress("127.0.0.1", (server.address() as AddressInfo).port), ...flags);
  await new Promise((resolve) => server.close(resolve));
}

async function judgeClient(t: Scope, provider: ProviderName, trusted: string, flags: string[], reason: RegExp | null) {
  const server = await greeter(
    t,
    new Tls([provider, provider]).serving().clientAuth("required").trust(trusted).build(),
  );
  const session = t.tempPath();
  const text = await sClient(server.address, ...flags, "-sess_out", session);
  assertVerdict((await server.next()).error, reason, `a server on ${provider}`);
  assertEquals(text.includes("welcome"), !reason);
  if (reason && provider === "default") await getForeignTicket(...flags, "-sess_out", session);
  const hasTicket = existsSync(session);
  await sClient(server.address, ...flags, ...hasTicket ? ["-sess_in", session] : []);
  const { tls, error } = await server.next();
  assertVerdict(error, reason, `a server on ${provider}, again`);
  assertEquals(tls.isResumed, !reason);
}

async function check(t: Scope, setUp: SetUp, version: string) {
  const pki = new Authority(t), certificates = setUp.make(pki), { host = "svc.test" } = setUp;
  for (const role of ["server", "client"] as const) {
    const isAccepted = opensslAccepts(pki, certificates, role, host);
    assertEquals(isAccepted, !forRole(setUp.verdict, role), `openssl verify disagrees with the table for a ${role}`);
  }
  const flags = [`-tls${version.replace(".", "_")}`, ...presenting(t, certificates.leaf, certificates.chain)];
  const { address } = await sServer(t, ...flags), trusted = pems(certificates.trusted);
  for (const provider of PROVIDERS) {
    const client = new Tls([provider, provider]).forClient().trust(trusted).build();
    const reason = expected(setUp, provider, "server");
    for (const isSecond of [false, true]) {
      const { tls, error, text } = await visit(t, address, client, host);
      assertVerdict(error, reason, `a client on ${provider}`);
      assertEquals(tls.peerCertificate?.pem, reason ? undefined : certificates.leaf.certificate);
      assertEquals([text, tls.isResumed], [reason ? "" : "olleh\n", isSecond && !reason && provider === "OpenSSL"]);
    }
    await judgeClient(t, provider, trusted, flags, expected(setUp, provider, "client"));
  }
}

for (const [group, setUps] of Object.entries(SET_UPS)) {
  for (const setUp of setUps) {
    // Only a peer's own key is negotiated, so other set-ups take turns with the versions, as all do with transports.
    const turn = setUp.name.length, on = TRANSPORTS[turn >> 1 & 1] ?? DENO;
    const versions = setUp.version ? [setUp.version] : /^a leaf of/.test(setUp.name) ? VERSIONS : [VERSIONS[turn & 1]];
    for (const version of versions) {
      test(`${group.toLowerCase()}: ${setUp.name} (TLS ${version})`, (t) => check(t, setUp, version), on, noOpenssl);
    }
  }
}
