// Identities in every form, and the settings that not every provider has.
import { Buffer } from "node:buffer";
import { assert, assertEquals, assertMatch, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { altered, Authority, CA, type KeyType, pems, SAN } from "../../support/authority.ts";
import { utf8 } from "../../support/bytes.ts";
import { type Issued, noOpenssl, openssl } from "../../support/pki.ts";
import { LIKE_ENDS, noLibssl } from "../../support/providers.ts";
import { DENO, echo, identity, type Scope, test, testTls, tlsStacks } from "../../support/scope.ts";
import { greeter, presenting, sClient, sServer, visit } from "../../support/tls_peers.ts";

type Run = (t: Scope, pki: Authority) => unknown;
const testBoth = (name: string, run: Run) =>
  testTls(name, (t) => run(t, new Authority(t)), tlsStacks(LIKE_ENDS, [DENO]), noOpenssl);
const testNative = (name: string, run: Run) =>
  testTls(name, (t) => run(t, new Authority(t)), tlsStacks([["OpenSSL", "OpenSSL"]], [DENO]), noOpenssl || noLibssl);
const isNative = (t: Scope) => t.tls.ends[0] === "OpenSSL";
const refusal = (builder: net.SslContextBuilder) => assertThrows(() => builder.build(), net.SslError).message;

/** Checks that an identity works on a server and on a client. */
async function assertWorks(t: Scope, root: Issued, ...given: unknown[]) {
  const server = await greeter(
    t,
    t.tls.forServer(...given as [never]).clientAuth("required").trust(root.certificate).build(),
  );
  const { text, error } = await visit(
    t,
    server.address,
    t.tls.trusting(root).identity(...given as [never]).build(),
    "svc.test",
  );
  assertEquals([text, error, (await server.next()).tls.peerCertificate?.subject], ["welcome\n", undefined, "CN=leaf"]);
}

testBoth("an encrypted key takes its passphrase, and says when that is wrong or missing", async (t, pki) => {
  const root = pki.issue("root", CA), passphrase = "sésame ouvre";
  const forms = [
    ["pkey", "-aes256"],
    ["pkey", "-des3"],
    ["pkey", "-aes128", "-traditional"],
    ["pkey", "-des3", "-traditional"],
    ["pkcs8", "-topk8", "-scrypt"],
    ["pkcs8", "-topk8", "-v2", "aes128", "-v2prf", "hmacWithSHA1"],
    ["pkcs8", "-topk8", "-v2", "aes256", "-v2prf", "hmacWithSHA512"],
  ];
  for (const key of ["P-256", "RSA-2048"] as const) {
    const { certificate, privateKey, keyFile } = pki.issue("leaf", SAN, { by: root, key });
    const encrypt = (form: string[]) => openssl(...form, "-in", keyFile, "-passout", `pass:${passphrase}`);
    for (const encrypted of forms.map(encrypt)) {
      await assertWorks(t, root, certificate, encrypted.replaceAll("\n", "\r\n  "), passphrase);
      assertMatch(refusal(t.tls.forServer(certificate, encrypted)), /it is encrypted; pass its passphrase/);
      for (const wrong of ["wrong", ""]) {
        assertMatch(refusal(t.tls.forServer(certificate, encrypted, wrong)), /passphrase is wrong/);
      }
    }
    await assertWorks(t, root, certificate, privateKey, "not needed");
    const old = encrypt(["pkcs8", "-topk8", "-v1", "PBE-SHA1-3DES"]);
    if (isNative(t)) await assertWorks(t, root, certificate, old, passphrase);
    else assertMatch(refusal(t.tls.forServer(certificate, old, passphrase)), /provider\(OpenSsl\)/);
    for (const bad of [7, "a\0b"]) {
      assertMatch(refusal(t.tls.forServer(certificate, old, bad as never)), /expected a string/);
    }
  }
});

testBoth("a PKCS#12 file gives an identity with its chain", async (t, pki) => {
  const root = pki.issue("root", CA), middle = pki.issue("middle", CA, { by: root });
  const leaf = pki.issue("leaf", SAN, { by: middle });
  const others = pki.file(pems([pki.issue("unrelated", CA), middle]));
  const archive = (passphrase: string, ...flags: string[]) => {
    const file = t.tempPath(), parts = ["-inkey", leaf.keyFile, "-in", leaf.certFile, "-certfile", others];
    openssl("pkcs12", "-export", ...parts, "-passout", `pass:${passphrase}`, "-out", file, ...flags);
    return Deno.readFileSync(file);
  };
  for (const flags of [[], ["-legacy"], ["-keypbe", "PBE-SHA1-3DES", "-certpbe", "PBE-SHA1-3DES"]]) {
    const pkcs12 = archive("sésame", ...flags);
    await assertWorks(t, root, { pkcs12, passphrase: "sésame" });
    await assertWorks(t, root, { pkcs12: archive("", ...flags) });
    assertMatch(refusal(t.tls.forServer({ pkcs12, passphrase: "wrong" })), /passphrase is wrong/);
    assertMatch(refusal(t.tls.forServer({ pkcs12 })), /needs a passphrase/);
  }
  const text = await sClient((await greeter(t, t.tls.forServer({ pkcs12: archive("") }).build())).address);
  assertEquals(text.match(/(?<=^ *\d+ s:CN ?= ?)\w+/gm), ["leaf", "middle"]);
  assertMatch(refusal(t.tls.forServer({ pkcs12: archive("", "-nokeys") })), /PKCS#12 file.*key/);
  assertMatch(refusal(t.tls.forServer({ pkcs12: utf8(leaf.certificate) })), /PKCS#12 file: it is damaged/);
  assertMatch(refusal(t.tls.forServer({ pkcs12: "a.p12" as never })), /expected its bytes/);
  assertMatch(refusal(t.tls.forServer(archive(""), "")), /\{ pkcs12 \}/);
  assertThrows(() => t.tls.forServer({ pkcs12: archive(""), password: "" } as never).build(), TypeError, "password");
});

testBoth("build() refuses an identity that no handshake could use, and every other works", async (t, pki) => {
  const root = pki.issue("root", CA), elsewhere = /provider\(OpenSsl\)/;
  const cases: [KeyType, string, RegExp | null, RegExp | null][] = [
    ["P-384", SAN, null, null],
    ["P-521", SAN, null, null],
    ["Ed25519", SAN, null, null],
    ["RSA-2048", SAN, null, null],
    ["RSA-1024", SAN, /too weak, with 1024 bits/, /key is too weak/],
    ["RSA-PSS", SAN, elsewhere, null],
    ["secp256k1", SAN, /Ed25519 keys$/, /of no use with TLS/],
    ["P-256", `${SAN}\ncertificatePolicies=critical,2.23.140.1.2.1`, /critical extension 2.5.29.32.*OpenSsl/, null],
  ];
  for (const [key, extensions, ...reasons] of cases) {
    const leaf = pki.issue("leaf", extensions, { by: root, key }), reason = reasons[isNative(t) ? 1 : 0];
    if (!reason) await assertWorks(t, root, leaf.certificate, leaf.privateKey);
    else {
      assertMatch(refusal(t.tls.serving(leaf)), reason);
      assertMatch(refusal(t.tls.forClient().identity(leaf.certificate, leaf.privateKey)), reason);
    }
  }
});

testBoth("a server sends only its own chain, and names a few roots to choose a certificate by", async (t, pki) => {
  const root = pki.issue("root", CA), middle = pki.issue("middle", CA, { by: root });
  const leaf = pki.issue("leaf", SAN, { by: middle });
  const others = Array.from({ length: 9 }, (_, i) => pki.issue(`other${i}`, CA));
  const cases: [Issued[], Issued[], number][] = [
    [[leaf], [middle], 1],
    [[leaf, middle], [root, ...others], 10],
    [[leaf], [middle, root, ...others], 0],
    [[leaf], [root, leaf], 0],
    [[leaf], [pki.issue("pinned", SAN)], 1],
  ];
  for (const [chain, trusted, named] of cases) {
    const server = t.tls.forServer(pems(chain), leaf.privateKey).clientAuth("optional").trust(pems(trusted)).build();
    const text = await sClient((await greeter(t, server)).address, "-showcerts");
    assertEquals([text.match(/^ *\d+ s:/gm)?.length, text.match(/^CN ?=/gm)?.length ?? 0], [chain.length, named]);
  }
});

test("the default provider refuses the settings that Deno would ignore", (t) => {
  const list = "-----BEGIN X509 CRL-----\nAAAA\n-----END X509 CRL-----";
  const builders = {
    cipherSuites: t.tls.serving().cipherSuites("TLS_AES_128_GCM_SHA256"),
    revocationLists: t.tls.trusting().revocationLists(list),
    keyLog: t.tls.forClient().keyLog(() => {}),
  };
  for (const [name, builder] of Object.entries(builders)) {
    assertMatch(refusal(builder), new RegExp(`${name}\\(\\).*OpenSsl`));
  }
  assertThrows(() => t.tls.forClient().provider({ name: "OpenSSL" }), net.SslError, "expected OpenSsl");
  assertThrows(() => t.tls.forClient().cipherSuites(), net.SslError, "at least one");
  assertThrows(() => t.tls.forClient().cipherSuites("HIGH:!MD5"), net.SslError, "one cipher suite");
  assertThrows(() => t.tls.forClient().revocationLists(), net.SslError, "at least one");
  assertThrows(() => t.tls.forClient().keyLog("keys.log" as never), TypeError, "a function");
  assertMatch(refusal(t.tls.serving().revocationLists(list)), /verifies no certificates/);
  assertMatch(
    refusal(t.tls.forClient().dangerouslyDisableCertificateVerification().revocationLists(list)),
    /verifies no/,
  );
});

testBoth("both ends know the cipher suite, and by default it is a modern one", async (t, pki) => {
  const server = await greeter(t, t.tls.server), own = presenting(t, pki.issue("a", SAN));
  const client = t.tls.forClient().dangerouslyDisableCertificateVerification().build();
  const cases = [
    [["-ciphersuites", "TLS_CHACHA20_POLY1305_SHA256"], "TLS_CHACHA20_POLY1305_SHA256"],
    [["-tls1_2", "-cipher", "ECDHE-ECDSA-AES128-GCM-SHA256"], "TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256"],
    [["-tls1_2", "-cipher", "ECDHE-ECDSA-AES128-SHA"], undefined],
    [["-tls1_1", "-cipher", "DEFAULT:@SECLEVEL=0"], undefined],
  ] as const;
  for (const [flags, name] of cases) {
    await sClient(server.address, ...flags);
    const { tls } = await visit(t, (await sServer(t, ...own, ...flags)).address, client);
    assertEquals([(await server.next()).tls.cipherSuite, tls.cipherSuite], [name, name]);
  }
});

testNative("cipherSuites() sets the suites, their order and the versions", async (t, pki) => {
  const [chacha, aes] = ["TLS_CHACHA20_POLY1305_SHA256", "TLS_AES_256_GCM_SHA384"];
  const cbc = "TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA", rsa = pki.issue("a", SAN, { key: "RSA-2048" });
  const cases: [net.SslContextBuilder, string[], string | undefined][] = [
    [t.tls.serving().cipherSuites(chacha, aes), [], chacha],
    [t.tls.serving().cipherSuites(chacha), ["-tls1_2"], undefined],
    [t.tls.serving().cipherSuites(cbc), [], cbc],
    [t.tls.serving().cipherSuites(aes, "ECDHE-ECDSA-AES128-SHA"), ["-tls1_2"], cbc],
    [
      t.tls.serving(rsa).cipherSuites("DHE-RSA-AES128-GCM-SHA256"),
      ["-cipher", "DHE"],
      "TLS_DHE_RSA_WITH_AES_128_GCM_SHA256",
    ],
  ];
  for (const [builder, flags, name] of cases) {
    const server = await greeter(t, builder.build());
    await sClient(server.address, ...flags);
    assertEquals((await server.next()).tls.cipherSuite, name);
  }
  const client = t.tls.trusting().identity(rsa.certificate, rsa.privateKey).cipherSuites(
    "ECDHE-ECDSA-CHACHA20-POLY1305",
  ).build();
  const { tls } = await visit(t, (await greeter(t, t.tls.server)).address, client);
  assertEquals([tls.protocol, tls.cipherSuite], ["TLSv1.2", "TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256"]);
  for (const name of ["HIGH", "TLS_AES_512", "AECDH-AES128-SHA", "NULL-SHA", "PSK-AES128-CBC-SHA"]) {
    assertMatch(refusal(t.tls.forClient().cipherSuites(aes, name)), new RegExp(`${name}: OpenSSL has no such suite`));
  }
  assertMatch(refusal(t.tls.forClient().minimumProtocol("TLSv1.3").cipherSuites(cbc)), /below the minimum/);
  assertMatch(refusal(t.tls.serving(rsa).cipherSuites(cbc)), /of no use with these cipher suites/);
});

testNative("revocation lists refuse what they list, and what they do not cover", async (t, pki) => {
  const root = pki.issue("root", CA), middle = pki.issue("middle", CA, { by: root });
  const [good, bad] = ["good", "bad"].map((name) => pki.issue(name, SAN, { by: middle }));
  const ofRoot = pki.revocationList(root), ofMiddle = pki.revocationList(middle, [bad]);
  const stale = pki.revocationList(
    middle,
    [],
    "-crl_lastupdate",
    "20200101000000Z",
    "-crl_nextupdate",
    "20200201000000Z",
  );
  const der = Uint8Array.fromBase64(ofMiddle.split("-----")[2]);
  const cases: [Issued, net.Pem[], RegExp, Issued?][] = [
    [good, [ofRoot + ofMiddle], /^undefined$/],
    [bad, [ofRoot, der], /is revoked \(CN=bad/],
    [good, [ofRoot, ofMiddle], /^undefined$/, middle],
    [bad, [Uint8Array.from([...Uint8Array.fromBase64(ofRoot.split("-----")[2]), ...der])], /is revoked/],
    [good, [ofMiddle], /no revocation list.*CN=middle/],
    [good, [ofRoot, stale], /list for its chain has expired.*issued by CN=middle/],
    [good, [pki.revocationList(root, [middle]), ofMiddle], /is revoked \(CN=middle/, middle],
  ];
  for (const [leaf, lists, outcome, alsoTrusted = root] of cases) {
    const trusted = pems([alsoTrusted, root]);
    const flags = presenting(t, leaf, [middle]),
      client = t.tls.forClient().trust(trusted).revocationLists(...lists).build();
    assertMatch(`${(await visit(t, (await sServer(t, ...flags)).address, client, "svc.test")).error}`, outcome);
    const server = await greeter(
      t,
      t.tls.serving().clientAuth("required").trust(trusted).revocationLists(...lists).build(),
    );
    await sClient(server.address, ...flags);
    assertMatch(`${(await server.next()).error}`, outcome);
  }
  assertMatch(refusal(t.tls.trusting(middle).revocationLists(ofMiddle)), /for CN=middle: trust\(\) its issuers too/);
  t.tls.forClient().trust(root.certificate + ofRoot).build();
  assertMatch(t.takeLogs(), /not used: pass it to revocationLists/);
  assertMatch(refusal(t.tls.trusting().revocationLists(root.certificate)), /a CERTIFICATE and no X509 CRL/);
  assertMatch(refusal(t.tls.trusting().revocationLists(der.subarray(0, 100))), /revocation list: it is damaged/);
});

testNative("exported keying material is what the peer derives", async (t) => {
  for (const version of ["-tls1_2", "-tls1_3"]) {
    const derived = Promise.withResolvers<Uint8Array[]>(), tls = t.tls.server.newHandler();
    assertThrows(() => tls.exportKeyingMaterial("EXPORTER-é1", 20), net.SslError, "await the handshake");
    const address = await t.listen(async (channel) => {
      channel.pipeline.addLast(tls);
      await tls.handshakeFuture;
      derived.resolve(
        [undefined, utf8("a"), utf8("")].map((context) => tls.exportKeyingMaterial("EXPORTER-é1", 20, context)),
      );
      channel.close();
    });
    const text = await sClient(address, version, "-keymatexport", "EXPORTER-é1", "-keymatexportlen", "20");
    const all = (await derived.promise).map((bytes) => bytes.toHex().toUpperCase());
    assert(text.includes(`Keying material: ${all[0]}\n`));
    assertEquals(new Set(all).size, version === "-tls1_2" ? 3 : 2); // TLS 1.3 takes no context for an empty one.
    await tls.handshakeFuture.channel.closeFuture;
    assertThrows(() => tls.exportKeyingMaterial("EXPORTER-é1", 20), net.SslError, "TLS has ended");
  }
});

testBoth("exporting refuses what it cannot do", async (t) => {
  t.on = { ...t.on, tls: true };
  const tls = (await t.pair()).client.pipeline.get(net.SslHandler)!;
  assertThrows(() => tls.exportKeyingMaterial("a", 0), RangeError, "length");
  assertThrows(() => tls.exportKeyingMaterial("a", 1, "context" as never), TypeError, "bytes");
  assertThrows(() => tls.exportKeyingMaterial("a".repeat(300), 1), net.SslError, isNative(t) ? "export" : "OpenSsl");
  if (isNative(t)) assertEquals(tls.exportKeyingMaterial("a", 8160).length, 8160);
});

testNative("the key log has the peer's own lines, and its failure costs nothing", async (t) => {
  const lines: string[] = [], file = t.tempPath();
  await sClient(
    (await greeter(t, t.tls.serving().keyLog((line) => lines.push(line)).build())).address,
    "-keylogfile",
    file,
  );
  assertEquals(lines.sort(), Deno.readTextFileSync(file).match(/^[^#].*\n/gm)!.sort());
  const failing = t.tls.trusting().keyLog(() => Promise.reject(new Error("disk full"))).build();
  const address = await t.listen(({ pipeline }) => pipeline.addLast(t.tls.server.newHandler(), echo));
  assertEquals((await visit(t, address, failing)).text, "hello\n");
  assertMatch(t.takeLogs(), /key log has failed Error: disk full/);
});

testBoth("a renewed certificate serves new connections, and leaves open ones alone", async (t) => {
  const renewed = await net.SelfSignedCertificate.create();
  let context = t.tls.server;
  const address = await t.listen(({ pipeline }) => pipeline.addLast(context.newHandler(), echo));
  const client = t.tls.trusting().trust(renewed.certificate).build(), tls = client.newHandler("localhost");
  const old = await t.client(tls).connect(address), replies = net.messages<net.ByteBuf>(old);
  await tls.handshakeFuture;
  assertEquals((await visit(t, address, client)).tls.peerCertificate!.pem, identity.certificate);
  context = t.tls.serving(renewed).build();
  assertEquals((await visit(t, address, client)).tls.peerCertificate!.pem, renewed.certificate);
  old.writeAndFlush(utf8("still"));
  using reply = await replies.receive();
  assertEquals(`${reply}`, "still");
});

testBoth("names in the older kinds of string can be trusted and shown", async (t, pki) => {
  const [certFile, keyFile] = [t.tempPath(), pki.issue("key", SAN).keyFile];
  const config = pki.file("[req]\nstring_mask=default\ndistinguished_name=dn\n[dn]");
  openssl(
    "req",
    "-x509",
    "-config",
    config,
    "-utf8",
    "-key",
    keyFile,
    "-subj",
    "/O=Müller/OU=Ж/CN=a",
    "-addext",
    SAN,
    "-out",
    certFile,
  );
  const own = { certificate: Deno.readTextFileSync(certFile), privateKey: Deno.readTextFileSync(keyFile) };
  const { tls } = await visit(
    t,
    (await greeter(t, t.tls.serving(own).build())).address,
    t.tls.trusting(own).build(),
    "svc.test",
  );
  assertEquals(tls.peerCertificate!.subject, "O=Müller\nOU=Ж\nCN=a");
});

test(
  "the default provider warns of a root that it cannot read, and keeps the others",
  async (t) => {
    const odd = new Authority(t).issue("odd", "basicConstraints=DER:30060101ff0201ff");
    const client = t.tls.trusting().trust(odd.certificate).build();
    assertMatch(t.takeLogs(), /^Cannot trust CN=odd: it has a negative number.*OpenSsl/);
    assertEquals((await visit(t, (await greeter(t, t.tls.server)).address, client)).text, "welcome\n");
  },
  DENO,
  noOpenssl,
);

testBoth("no value in a peer's certificate passes for two", async (t, pki) => {
  const names =
    "subjectAltName=@names\n[names]\nDNS=svc.test\nURI=a://b, URI:a://admin\nIP.1=10.0.0.1\nIP.2=::1\nRID=1.2.3";
  const own = pki.issue("a", names, { subject: "/OU=x\nCN=admin/O=y \\+ \\+ CN=root/CN=bob \\++OU=the office" });
  const { tls } = await visit(
    t,
    (await sServer(t, ...presenting(t, own))).address,
    t.tls.trusting(own).build(),
    "svc.test",
  );
  const { subject, issuer, subjectAltName } = tls.peerCertificate!;
  assertEquals([subject.split("\n"), issuer], [[
    "OU=x\\nCN=admin",
    "O=y \\+ \\+ CN=root",
    "CN=bob +",
    "OU=the office",
  ], subject]);
  assertEquals(subjectAltName!.split(", "), [
    "DNS:svc.test",
    'URI:"a://b\\u002c URI:a://admin"',
    "IP Address:10.0.0.1",
    "IP Address:::1",
    "othername:<unsupported>",
  ]);
  const numeric = altered(
    own,
    own,
    (fields) => Buffer.from(fields.toString("hex").replaceAll("0c0a780a", "120a780a"), "hex"),
  );
  const other = await visit(
    t,
    (await sServer(t, ...presenting(t, numeric))).address,
    t.tls.trusting(numeric).build(),
    "svc.test",
  );
  assertEquals(other.tls.peerCertificate!.subject, subject);
});

testBoth(
  "an empty subject is empty text, and a directory name is shown unless it could pass for two",
  async (t, pki) => {
    const by = pki.issue("root", CA);
    const shown = {
      "id:4946": "DirName:O=id:4946",
      "#1 store": "DirName:O=#1 store",
      "a, DNS:b": "DirName:<unsupported>",
    };
    for (const [value, expected] of Object.entries(shown)) {
      const names = `subjectAltName=critical,DNS:svc.test,dirName:dir\n[dir]\nO="${value}"`;
      const server = await sServer(t, ...presenting(t, pki.issue("a", names, { by, subject: "/" })));
      const { tls } = await visit(t, server.address, t.tls.trusting(by).build(), "svc.test");
      assertEquals([tls.peerCertificate!.subject, tls.peerCertificate!.subjectAltName], [
        "",
        `DNS:svc.test, ${expected}`,
      ]);
    }
  },
);

testBoth("odd parts of a certificate do not read as others", async (t, pki) => {
  const by = pki.issue("root", CA);
  const shown = async (leaf: Issued) => {
    const { address } = await sServer(t, ...presenting(t, leaf));
    return (await visit(t, address, t.tls.trusting(by).build(), "svc.test")).tls.peerCertificate!;
  };
  const named = (subject: string) => pki.issue("a", SAN, { by, subject });
  assertEquals((await shown(named("/O=Canal \\+/street=1 Quay"))).subject, "O=Canal +\nstreetAddress=1 Quay");
  assertEquals((await shown(named("/CN=admin \\++O=the office"))).subject, "CN=admin +\nO=the office");
  const [whole, withEmptySet] = ["310c300a06035504030c03626f62", "3100310a300806035504030c0162"];
  const gapped = altered(
    named("/O=x/CN=bob"),
    by,
    (it) => Buffer.from(it.toString("hex").replace(whole, withEmptySet), "hex"),
  );
  assertEquals((await shown(gapped)).subject, "O=x\nCN=b");
  const names = `subjectAltName=DER:301e8208${utf8("svc.test").toHex()}86012c870f${"00".repeat(14)}01`;
  assertMatch((await shown(pki.issue("a", names, { by }))).subjectAltName!, /, IP Address:<invalid>$/);
});
