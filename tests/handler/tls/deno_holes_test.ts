// Each check that the default provider adds to node:tls, with the hole in Deno that calls for it. When Deno closes a
// hole its test fails, and the check can go.
import { X509Certificate } from "node:crypto";
import type { AddressInfo } from "node:net";
import tls from "node:tls";
import { assert, assertEquals, assertMatch } from "@std/assert";
import * as net from "@sluice/net";
import { Authority, CA, pems, SAN } from "../../support/authority.ts";
import { utf8 } from "../../support/bytes.ts";
import { type Issued, noOpenssl } from "../../support/pki.ts";
import { Child, script } from "../../support/process.ts";
import { DENO, identity, type Scope, test } from "../../support/scope.ts";
import { greeter, presenting, sClient, sServer, visit } from "../../support/tls_peers.ts";
import { SET_UPS } from "./set_ups.ts";

const testHole = (name: string, run: (t: Scope, pki: Authority) => unknown) =>
  test(name, (t) => run(t, new Authority(t)), DENO, noOpenssl);
const setUp = (name: string) => Object.values(SET_UPS).flat().find((it) => it.name === name)!;

/** A server of node:tls itself, which presents whatever it is given. `seen` is for its first client. */
async function bareServer(t: Scope, options: tls.TlsOptions) {
  const seen = Promise.withResolvers<{ isAuthorized: boolean; isResumed: boolean }>();
  const server = tls.createServer({ cert: identity.certificate, key: identity.privateKey, ...options }, (socket) => {
    seen.resolve({ isAuthorized: socket.authorized, isResumed: socket.isSessionReused() });
    socket.on("error", () => {}).resume().end("welcome\n");
  });
  await new Promise<void>((resolve) => server.listen(0, "127.0.0.1", resolve));
  t.stack.defer(() => new Promise((resolve) => server.close(() => resolve())));
  return {
    address: new net.InetSocketAddress("127.0.0.1", (server.address() as AddressInfo).port),
    seen: seen.promise,
  };
}

function denoAccepts({ port }: net.InetSocketAddress, ca: string): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = tls.connect({ host: "127.0.0.1", port, servername: "svc.test", ca, rejectUnauthorized: false });
    socket.on("error", () => {}).on("close", () => resolve(socket.authorized));
    socket.on("secureConnect", () => socket.resume().end());
  });
}

const refusalOf = async (t: Scope, address: net.SocketAddress, trusted: string) =>
  `${(await visit(t, address, t.tls.forClient().trust(trusted).build(), "svc.test")).error}`;

/** The same certificate with a needless zero in its length, which is not valid DER. */
function padded({ certificate }: Issued) {
  const bytes = Uint8Array.from([0x30, 0x83, 0, ...new X509Certificate(certificate).raw.subarray(2)]);
  return `-----BEGIN CERTIFICATE-----\n${bytes.toBase64()}\n-----END CERTIFICATE-----\n`;
}

testHole("Deno asks for no proof of the key of a version 1 certificate", async (t, pki) => {
  const root = pki.issue("root", CA), stolen = pki.issue("svc.test", "", { by: root });
  const { address } = await bareServer(t, { cert: stolen.certificate });
  assert(await denoAccepts(address, root.certificate));
  assertMatch(await refusalOf(t, address, root.certificate), /not of version 3.*provider\(OpenSsl\)/);
});

testHole("with a badly encoded issuer, Deno's client goes by names alone, so every rule is needed", async (t, pki) => {
  const forgeries = [
    "an intermediate of the same name",
    "an intermediate with CA:FALSE",
    "one without keyCertSign",
    "an intermediate for servers",
    "one on an intermediate",
    "an expired intermediate",
    "pathlen 0 over an intermediate",
    "an intermediate's constraints",
  ];
  for (const { name, make, verdict } of forgeries.map(setUp)) {
    const { leaf, chain, trusted } = make(pki);
    const { address } = await bareServer(t, {
      cert: leaf.certificate + chain!.map(padded).join(""),
      key: leaf.privateKey,
    });
    assert(await denoAccepts(address, pems(trusted)), name);
    assertMatch(await refusalOf(t, address, pems(trusted)), verdict instanceof RegExp ? verdict : /^undefined$/);
  }
});

testHole("Deno's client overlooks a root's dates and kind, key usages, and tricks with names", async (t, pki) => {
  const overlooked = [
    "an expired root",
    "a leaf that a pinned leaf issued",
    "nonRepudiation alone",
    "a CN outside",
    "a name inside a URI",
  ];
  for (const { name, make } of overlooked.map(setUp)) {
    const { leaf, trusted } = make(pki), { address } = await sServer(t, ...presenting(t, leaf));
    assert(await denoAccepts(address, pems(trusted)), name);
    assertMatch(await refusalOf(t, address, pems(trusted)), /^SslHandshakeError/);
  }
});

testHole("Deno's server checks nothing of a pinned certificate", async (t, pki) => {
  const device = pki.issue("device", SAN, { dates: "expired" });
  const { address, seen } = await bareServer(t, { requestCert: true, ca: device.certificate });
  await sClient(address, ...presenting(t, device));
  assert((await seen).isAuthorized);
});

testHole("Deno's server trusts the session of another that has other roots", async (t, pki) => {
  const [a, b] = [pki.issue("a", SAN), pki.issue("b", SAN)], session = t.tempPath();
  const first = await bareServer(t, { requestCert: true, ca: a.certificate });
  const second = await bareServer(t, { requestCert: true, ca: b.certificate });
  await sClient(first.address, ...presenting(t, a), "-sess_out", session);
  await sClient(second.address, "-sess_in", session);
  assertEquals(await second.seen, { isAuthorized: true, isResumed: true });
});

testHole("a resumed session borrows no signature from Deno's verdict", async (t, pki) => {
  const root = pki.issue("root", CA), forged = pki.issue("admin", SAN, { by: pki.issue("root", CA) });
  const [known, anonymous] = [t.tempPath(), t.tempPath()];
  const lax = await bareServer(t, { requestCert: true, rejectUnauthorized: false });
  await sClient(lax.address, ...presenting(t, forged), "-sess_out", known);
  await sClient(lax.address, "-sess_out", anonymous);
  const server = await greeter(t, t.tls.serving().clientAuth("required").trust(root.certificate).build());
  for (const [session, reason] of [[known, /signature is not that/], [anonymous, /sent no certificate/]] as const) {
    await sClient(server.address, "-sess_in", session);
    assertMatch(`${(await server.next()).error}`, reason);
  }
});

testHole("a path that Deno has verified lends no signature to another", async (t, pki) => {
  const [lapsed, root] = [pki.issue("lapsed", CA, { dates: "expired" }), pki.issue("root", CA)];
  const real = pki.issue("middle", CA, { by: lapsed });
  const forged = pki.issue("middle", CA, { by: pki.issue("root", CA), keyOf: real });
  const server = await greeter(t, t.tls.serving().clientAuth("required").trust(pems([lapsed, root])).build());
  await sClient(server.address, ...presenting(t, pki.issue("device", SAN, { by: real }), [forged, real]));
  assertMatch(`${(await server.next()).error}`, /has expired \(CN=lapsed/);
});

testHole("a chain with a maze of namesakes is refused", async (t, pki) => {
  const root = pki.issue("root", CA), fake = pki.issue("root", CA);
  const maze = Array.from({ length: 40 }, () => pki.issue("root", CA, { by: fake }));
  const { address } = await sServer(t, ...presenting(t, pki.issue("leaf", SAN, { by: fake }), maze));
  assertMatch(await refusalOf(t, address, root.certificate), /not trusted/);
});

/** Visits each port three times from one context that has Deno's own roots, to which these are added. */
async function withDenoRoots(
  pki: Authority,
  roots: Issued[],
  addresses: net.SocketAddress[],
  change = "",
  afterEach = "",
) {
  const source = `await using group = new net.EventLoopGroup();
    const context = net.SslContextBuilder.forClient()${change}.build();
    for (const port of [${addresses.map(({ port }) => port)}]) {
      const outcomes = [];
      for (let i = 0; i < 3; i++) {
        const tls = context.newHandler("svc.test");
        await using channel = await new net.Bootstrap().group(group).channel(net.DenoSocketChannel).handler(tls)
          .connect("127.0.0.1", port);
        channel.writeAndFlush(Uint8Array.of(10)).addListener(() => {});
        outcomes.push(await net.messages(channel).receive().then(() => tls.isResumed ? "resumed" : "ok", String));
      }
      console.log(outcomes.join(" | "));
      ${afterEach}
    }`;
  const { text } = await new Child(script(source, "--allow-net", `--cert=${pki.file(pems(roots))}`)).finish();
  return text.trim().split("\n");
}

testHole(
  "with Deno's own roots, what it overlooks is refused, and its refusals get their true reasons",
  async (t, pki) => {
    const root = pki.issue("root", CA),
      middle = pki.issue("middle", `${CA}\nnameConstraints=permitted;DNS:corp.test`, { by: root });
    const by = root,
      odd = pki.issue("odd", `${CA}\nnsCertType=DER:0500`, { by: middle }),
      stranger = pki.issue("stranger", CA);
    const lower = pki.issue("lower", CA, { by: middle }), lowest = pki.issue("lowest", CA, { by: lower });
    const cases: [Issued, Issued[], RegExp][] = [
      [pki.issue("svc.test", "basicConstraints=CA:FALSE", { by }), [], /^ok \| ok \| resumed$/],
      [pki.issue("svc.test", "basicConstraints=CA:FALSE", { by: middle }), [middle], /^(.*may not sign for.*){3}$/],
      [pki.issue("a", `${SAN}\nkeyUsage=nonRepudiation`, { by, key: "RSA-2048" }), [], /^(.*another purpose.*){3}$/],
      [pki.issue("svc.test", "basicConstraints=CA:FALSE", { by: odd }), [odd, middle], /^(.*cannot be checked.*){3}$/],
      [pki.issue("svc.test", "basicConstraints=CA:FALSE", { by: lowest }), [lowest, lower, middle], /may not sign for/],
      [pki.issue("svc.test", "basicConstraints=CA:FALSE", { by }), [middle], /^ok/],
      [pki.issue("a", "subjectAltName=DNS:other.test", { by }), [], /^(.*another name.*){3}$/],
      [pki.issue("a", `${SAN}\nextendedKeyUsage=clientAuth`, { by }), [], /another purpose/],
      [pki.issue("a", `${SAN}\nbasicConstraints=CA:TRUE`, { by }), [], /CA:TRUE.*trust\(\)/],
      [pki.issue("a", SAN, { by, dates: "expired" }), [], /has expired/],
      [pki.issue("a", SAN, { by: stranger }), [stranger], /unknown root/],
      [pki.issue("a", SAN, { by: stranger }), [], /no sound path.*issued by CN=stranger/],
    ];
    const addresses = [];
    for (const [leaf, chain] of cases) addresses.push((await sServer(t, ...presenting(t, leaf, chain))).address);
    const lines = await withDenoRoots(pki, [root], addresses);
    for (const [i, [, , outcome]] of cases.entries()) assertMatch(lines[i], outcome);
    const own = `.identity(${JSON.stringify(identity.certificate)}, ${JSON.stringify(identity.privateKey)})`;
    assertEquals(await withDenoRoots(pki, [root], addresses.slice(0, 1), own), ["ok | ok | ok"]);
  },
);

/** Passes the first connection to one server, and the later ones to another. */
async function switching(t: Scope, first: string[], later: string[]) {
  const servers = [(await sServer(t, ...first)).address, (await sServer(t, ...later)).address];
  const forward = (to: net.Channel) => ({
    channelRead: (_ctx: unknown, message: unknown) => void to.writeAndFlush(message).addListener(() => {}),
    channelInactive: () => void to.close(),
    exceptionCaught() {},
  });
  let visits = 0;
  return await t.listen(async (channel) => {
    channel.pipeline.addLast(forward(await t.client(forward(channel)).connect(servers[Math.min(visits++, 1)])));
  });
}

testHole("a known server that turns bad is refused, and then for its true reason", async (t, pki) => {
  const root = pki.issue("root", CA), good = presenting(t, pki.issue("a", SAN, { by: root }));
  const bad = presenting(t, pki.issue("a", SAN, { by: root, dates: "expired" }));
  const fronts = [await switching(t, good, bad), await switching(t, good, [...good, "-tls1_2"])];
  const lines = await withDenoRoots(pki, [root], fronts, `.minimumProtocol("TLSv1.3")`);
  assertMatch(lines[0], /^ok \| .*no sound path.* \| .*has expired/);
  assertMatch(lines[1], /^ok \| .*ProtocolVersion/);
});

testHole("a known server's sessions end with a certificate of its chain", async (t, pki) => {
  const root = pki.issue("root", CA), end = new Date(Date.now() + 5000);
  const middle = pki.issue("middle", CA, { by: root, dates: [new Date(0), end] });
  const { address } = await sServer(t, ...presenting(t, pki.issue("a", SAN, { by: middle }), [middle]));
  const expiry = `while (Date.now() < ${
    end.getTime() + 1000
  }) await new Promise((resolve) => setTimeout(resolve, 50));`;
  const lines = await withDenoRoots(pki, [root], [address, address], "", expiry);
  assertMatch(lines.join("\n"), /resumed\nSslHandshakeError.*has expired/);
});

testHole("a server gets no client certificate while a slow verdict on it is pending", async (t, pki) => {
  const root = pki.issue("root", CA, { key: "P-521" }), own = pki.issue("device", SAN);
  const leaf = pki.issue("a", SAN, { by: root, dates: "expired" });
  const { address, child } = await sServer(t, "-verify", "1", ...presenting(t, leaf));
  await visit(t, address, t.tls.trusting(root).identity(own.certificate, own.privateKey).build(), "svc.test");
  await child.match(/alert number 45|device/);
  assert(!child.text.includes("device"));
});

testHole("a spare that cannot be read is left out", async (t, pki) => {
  const root = pki.issue("root", CA), leaf = pki.issue("leaf", SAN, { by: root });
  const junk = "-----BEGIN CERTIFICATE-----\nMAMCAQE=\n-----END CERTIFICATE-----\n";
  const { address } = await bareServer(t, { cert: leaf.certificate + junk, key: leaf.privateKey });
  assertEquals(await refusalOf(t, address, root.certificate), "undefined");
  assertMatch((await withDenoRoots(pki, [root], [address]))[0], /^(ok|SslHandshakeError).* \| .* \| /);
});

testHole("Deno shows a name with an odd tag as a real one, and no constraint applies to it", async (t, pki) => {
  const root = pki.issue("root", `${CA}\nnameConstraints=permitted;DNS:svc.test`);
  const leaf = pki.issue("leaf", `subjectAltName=DER:300d8208${utf8("svc.test").toHex()}a20161`, { by: root });
  assertEquals(new X509Certificate(leaf.certificate).subjectAltName, "DNS:svc.test, DNS:a");
  const { address } = await bareServer(t, { cert: leaf.certificate, key: leaf.privateKey });
  assertMatch(await refusalOf(t, address, root.certificate), /badly encoded/);
  const { tls } = await visit(t, address, t.tls.forClient().dangerouslyDisableCertificateVerification().build());
  assertEquals([tls.peerCertificate!.subject, tls.peerCertificate!.subjectAltName], ["CN=leaf", undefined]);
});
