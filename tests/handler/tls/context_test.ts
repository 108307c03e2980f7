// What a TLS context accepts, whom it trusts, and what a self-signed certificate holds.
import { Buffer } from "node:buffer";
import { X509Certificate } from "node:crypto";
import { assert, assertEquals, assertMatch, assertRejects, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { utf8 } from "../../support/bytes.ts";
import { issue, type Issued, noOpenssl } from "../../support/pki.ts";
import { Probe } from "../../support/probe.ts";
import { Child } from "../../support/process.ts";
import { clientTls, DENO, echo, identity, type Scope, serverTls, test } from "../../support/scope.ts";

const { forClient, forServer } = net.SslContextBuilder;
const { create } = net.SelfSignedCertificate;
const DAY = 86_400_000;
const testWithOpenssl = (name: string, run: (t: Scope) => unknown) => test(name, run, DENO, noOpenssl);
const serving = ({ certificate, privateKey } = identity) => forServer(certificate, privateKey);
const pem = (label: string, body: string) => `-----BEGIN ${label}-----\n${body}\n-----END ${label}-----\n`;
const parsed = async (...given: Parameters<typeof create>) => new X509Certificate((await create(...given)).certificate);
const serve = (t: Scope, context: net.SslContext) =>
  t.listen((channel) => channel.pipeline.addLast(context.newHandler(), echo));

/** Returns a client's handler once its handshake has succeeded. */
async function handshake(t: Scope, address: net.SocketAddress, context: net.SslContext, host = "localhost") {
  const tls = context.newHandler(host);
  await t.client((channel) => channel.pipeline.addLast(tls, new Probe())).connect(address);
  await tls.handshakeFuture;
  return tls;
}

test("a builder and a context refuse a bad argument at once", () => {
  const nested = serving().sni("a.test", serverTls).build();
  const cases: [() => unknown, new (message: string) => Error, string][] = [
    [() => forClient().trust(), net.SslError, "at least one"],
    [() => forClient().sni("a.test", serverTls), net.SslError, "for a server"],
    [() => serving().sni("*.", serverTls), net.SslError, "as a server name"],
    [() => serving().sni("a.test", { isServer: true } as never), net.SslError, "server's context"],
    [() => serving().sni("b.test", nested), net.SslError, "no names of its own"],
    [() => serving().clientAuth("require" as never), net.SslError, "none or optional or required"],
    [() => serving().handshakeTimeoutMillis(-1), RangeError, "handshakeTimeoutMillis"],
    [() => clientTls.newHandler(443 as never), TypeError, "expected a host"],
    [() => clientTls.newHandler("a.test", -1), RangeError, "port"],
    [() => clientTls.newHandler("a.test", 65536), RangeError, "port"],
  ];
  for (const [call, type, reason] of cases) assertThrows(call, type, reason);
  for (const port of [0, 65535]) clientTls.newHandler("a.test", port);
});

test("an ALPN name has 1 to 255 visible ASCII characters", () => {
  serving().applicationProtocols("!", "~".repeat(255));
  for (const name of ["", "a b", "é", "a".repeat(256)]) {
    assertThrows(() => serving().applicationProtocols("h2", name), net.SslError, `"${name.slice(0, 9)}`);
  }
});

test("an error about PEM gives a hint only where one fits", () => {
  const { certificate, privateKey } = identity;
  const legacy = pem("EC PRIVATE KEY", "Proc-Type: 4,ENCRYPTED\nDEK-Info: AES-128-CBC,00\n\nAAAA");
  const cases: [net.Pem, net.Pem, RegExp][] = [
    ["words", privateKey, /certificate: it has no PEM block$/],
    [certificate, utf8("words"), /private key: it has no PEM block$/],
    [pem("PUBLIC KEY", "AAAA"), privateKey, /a PUBLIC KEY and no CERTIFICATE$/],
    [certificate, legacy, /it is encrypted/],
    [certificate, pem("PRIVATE KEY", ""), /private key: it is damaged/],
  ];
  for (const [cert, key, reason] of cases) {
    assertMatch(assertThrows(() => forServer(cert, key).build(), net.SslError).message, reason);
  }
  forServer(certificate.replaceAll("CERTIFICATE", "X509 CERTIFICATE"), privateKey).build();
});

test("an SslError has the code that it was given, or else that of its cause", () => {
  const cause = Object.assign(new Error(), { code: "INNER" });
  const errors = [{ cause, code: "OUTER" }, { cause }, undefined].map((options) => new net.SslError("", options));
  assertEquals(errors.map(({ code }) => code), ["OUTER", "INNER", undefined]);
});

test("SNI prefers an exact name, and a wildcard covers one label", async (t) => {
  const builder = serving();
  for (const name of ["*.a.test", "Exact.a.test.", "bücher.test"]) {
    builder.sni(name, serving(await create(name)).build());
  }
  const address = await serve(t, builder.build());
  builder.sni("late.test", serving(await create("late.test")).build());
  const client = forClient().dangerouslyDisableCertificateVerification().build();
  const expected = {
    "exact.a.test": "CN=exact.a.test",
    "other.a.test": "CN=*.a.test",
    "BÜCHER.test": "CN=xn--bcher-kva.test",
    "two.deep.a.test": "CN=localhost",
    "a.test": "CN=localhost",
    "late.test": "CN=localhost",
  };
  for (const [host, subject] of Object.entries(expected)) {
    assertEquals((await handshake(t, address, client, host)).peerCertificate!.subject, subject);
  }
});

test("each trust() adds roots, and ALPN is left out unless both sides have names", async (t) => {
  const other = await create("other.test");
  const trusting = () => forClient().trust(identity.certificate).trust(other.certificate);
  const cases = [[serving().applicationProtocols("a"), trusting()], [serving(), trusting().applicationProtocols("a")]];
  for (const [server, client] of cases) {
    assertEquals((await handshake(t, await serve(t, server.build()), client.build())).applicationProtocol, undefined);
  }
});

test("a self-signed certificate covers its name or address, and localhost the loopback addresses too", async () => {
  const expected = {
    "localhost": "DNS:localhost, IP Address:127.0.0.1, IP Address:::1",
    "Example.TEST.": "DNS:example.test",
    "*.a.test": "DNS:*.a.test",
    "127.0.0.2": "IP Address:127.0.0.2",
    "::1": "IP Address:::1",
  };
  for (const [host, names] of Object.entries(expected)) assertEquals((await parsed(host)).subjectAltName, names);
  for (const host of ["", "*.", "a b"]) await assertRejects(() => create(host), net.SslError, "not a host name");
  await assertRejects(() => create("a.test", { days: 1 } as never), TypeError, "days");
});

test("a self-signed certificate is well formed for a name of any length", async () => {
  for (const length of [127, 128, 252, 253]) {
    const host = `${"a".repeat(49)}.`.repeat(6).slice(0, length);
    const certificate = await parsed(host);
    assertEquals([certificate.subjectAltName, certificate.subject], [`DNS:${host}`, `CN=${host.slice(0, 64)}`]);
  }
});

test("a self-signed certificate is no authority, and is valid from yesterday for a year", async () => {
  const before = Date.now() - 1000;
  const { ca, validFrom, validTo } = await parsed();
  const made = [Date.parse(validFrom) + DAY, Date.parse(validTo) - 365 * DAY];
  assertEquals([ca, ...made.map((time) => time >= before && time <= Date.now())], [false, true, true]);
});

test("a serial number is positive and in its shortest form, whatever was drawn", async (t) => {
  t.stack.defer(() => void Reflect.deleteProperty(crypto, "getRandomValues"));
  for (const [drawn, encoded] of [["7f", "02107f"], ["80", "02110080"], ["00007f", "020e7f"]]) {
    Object.assign(crypto, { getRandomValues: () => Buffer.from(drawn.padEnd(32, "1"), "hex") });
    assertMatch((await parsed()).raw.toString("hex"), new RegExp(`^.{16}a003020102${encoded}11`));
  }
});

test("a peer's certificate shows its dates, on either side of 2050, and its fingerprint", async (t) => {
  const dates = { notBefore: new Date("2049-12-31T23:59:59Z"), notAfter: new Date("2050-01-01T00:00:00Z") };
  const own = await create("a.test", dates);
  const { fingerprint256, raw } = new X509Certificate(own.certificate);
  const client = forClient().dangerouslyDisableCertificateVerification().build();
  assertEquals((await handshake(t, await serve(t, serving(own).build()), client)).peerCertificate, {
    subject: "CN=a.test",
    issuer: "CN=a.test",
    subjectAltName: "DNS:a.test",
    ...dates,
    fingerprint256,
    pem: own.certificate,
  });
  assert(raw.includes("\x17\x0d491231235959Z\x18\x0f20500101000000Z"));
});

/** A certificate for localhost with one extended key usage. */
function issueFor(t: Scope, by: Issued, purpose: string) {
  const extensions = t.tempPath();
  Deno.writeTextFileSync(extensions, `subjectAltName=DNS:localhost\nextendedKeyUsage=${purpose}`);
  return issue(t, "localhost", { by, isV1: true, sign: ["-extfile", extensions] });
}

/** The same certificate with a needless zero in its length, which is not valid DER. */
function padded({ certificate }: Issued) {
  const { raw } = new X509Certificate(certificate);
  return pem("CERTIFICATE", Buffer.from([0x30, 0x83, 0, ...raw.subarray(2)]).toString("base64"));
}

testWithOpenssl("a chain with a badly encoded issuer is still checked in full", async (t) => {
  const root = issue(t, "root", { isCa: true });
  const middle = issue(t, "middle", { by: root, isCa: true, key: "ed25519" });
  const namesake = issue(t, "middle", { isCa: true, key: "ed25519" });
  const device = issue(t, "device", { by: root });
  const lapsed = issue(t, "lapsed", { by: root, isCa: true, sign: ["-days", "-1"] });
  const forged = issue(t, "localhost", { by: namesake });
  const cases: [Issued, Issued[], RegExp][] = [
    [issueFor(t, middle, "serverAuth"), [middle], /^accepted$/],
    [issueFor(t, middle, "clientAuth"), [middle], /another purpose/],
    [forged, [middle], /not trusted/],
    [forged, [middle, namesake], /not trusted/],
    [issue(t, "localhost", { by: device }), [device], /not trusted/],
    [issue(t, "localhost", { by: lapsed }), [lapsed], /has expired \(CN=lapsed/],
  ];
  const client = forClient().trust(root.certificate).build();
  for (const [leaf, issuers, outcome] of cases) {
    const address = await serve(t, forServer(leaf.certificate + issuers.map(padded).join(""), leaf.privateKey).build());
    assertMatch(await handshake(t, address, client).then(() => "accepted", String), outcome);
  }
});

/** OpenSSL as a server with the tests' own key. */
async function sServer(t: Scope, certificate: string, ...flags: string[]) {
  const file = t.tempPath();
  Deno.writeTextFileSync(file, certificate + identity.privateKey);
  const server = t.stack.use(new Child(["openssl", "s_server", "-accept", "127.0.0.1:0", "-cert", file, ...flags]));
  return new net.InetSocketAddress("127.0.0.1", Number((await server.match(/ACCEPT \S+:(\d+)\n/))[1]));
}

testWithOpenssl("a client holds to its minimum version", async (t) => {
  const address = await sServer(t, identity.certificate, "-tls1_2");
  const strict = forClient().trust(identity.certificate).minimumProtocol("TLSv1.3").build();
  await assertRejects(() => handshake(t, address, strict), net.SslHandshakeError);
});

testWithOpenssl("a certificate whose signature was re-encoded is refused", async (t) => {
  const raw = Buffer.from(new X509Certificate(identity.certificate).raw);
  const unusedBits = raw.lastIndexOf("2a8648ce3d040302", undefined, "hex") + 10; // Just after ecdsa-with-SHA256.
  raw[unusedBits] = 1;
  const address = await sServer(t, pem("CERTIFICATE", raw.toString("base64")));
  const error = await assertRejects(() => handshake(t, address, clientTls), net.SslHandshakeError);
  assertEquals(error.code, "BAD_CERT_ENCODING");
});

testWithOpenssl("SNI ignores the case and the final dot of the name that a client sends", async (t) => {
  const address = await serve(t, serving().sni("a.test", serving(await create("a.test")).build()).build());
  await using client = new Child(["openssl", "s_client", "-connect", `${address}`, "-servername", "A.Test."]);
  assertMatch((await client.finish()).text, /subject=CN ?= ?a\.test/);
});
