// Sluice against the openssl command, and with the files that it makes.
import { Buffer } from "node:buffer";
import { assert, assertEquals, assertMatch, assertRejects, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { utf8 } from "../../support/bytes.ts";
import { issue, type Issued, noOpenssl, openssl } from "../../support/pki.ts";
import { Probe } from "../../support/probe.ts";
import { Child, script } from "../../support/process.ts";
import { LIKE_ENDS } from "../../support/providers.ts";
import { DENO, echo, identity, type Scope, test, testTls, tlsStacks } from "../../support/scope.ts";

const testWithOpenssl = (name: string, run: (t: Scope) => unknown) =>
  testTls(name, run, tlsStacks(LIKE_ENDS), noOpenssl);
const testDefault = (name: string, run: (t: Scope) => unknown) => test(name, run, DENO, noOpenssl);
const serve = (t: Scope, context: net.SslContext, ...handlers: net.ChannelHandler[]) =>
  t.listen((channel) => channel.pipeline.addLast(context.newHandler(), ...handlers));
const sClient = (address: net.SocketAddress, ...args: string[]) =>
  new Child(["openssl", "s_client", "-connect", `${address}`, ...args]);
const presenting = ({ certFile, keyFile }: Issued) => ["-cert", certFile, "-key", keyFile];

async function handshake(t: Scope, server: net.SslContext, client: net.SslContext) {
  const tls = client.newHandler("localhost");
  await t.client((channel) => channel.pipeline.addLast(tls, new Probe())).connect(await serve(t, server, echo));
  await tls.handshakeFuture;
}

for (const version of ["1.2", "1.3"]) {
  const flag = `-tls${version.replace(".", "_")}`;

  testWithOpenssl(`s_client speaks TLS ${version} to Sluice, with ALPN, SNI and a client certificate`, async (t) => {
    const ca = issue(t, "ca", { isCa: true }),
      site = issue(t, "site.test", { by: ca }),
      device = issue(t, "device", { by: ca });
    const named = t.tls.forServer(site.certificate, site.privateKey).applicationProtocols("mqtt").clientAuth("required")
      .trust(ca.certificate).build();
    const address = await serve(
      t,
      t.tls.forServer(identity.certificate, identity.privateKey).sni("site.test", named).build(),
      {
        channelRead(ctx, message) {
          const tls = ctx.pipeline.get(net.SslHandler)!;
          ctx.write(
            utf8(`${tls.protocol} ${tls.applicationProtocol} ${tls.serverName} ${tls.peerCertificate!.subject} `),
          );
          ctx.write(message);
          ctx.close();
        },
      },
    );
    const verifying = ["-CAfile", ca.certFile, "-verify_return_error", "-verify_hostname", "site.test"];
    await using client = sClient(
      address,
      flag,
      "-ign_eof",
      "-servername",
      "site.test",
      "-alpn",
      "h2,mqtt",
      ...verifying,
      ...presenting(device),
    );
    const { code, text } = await client.finish("hello\n");
    assert(
      code === 0 && text.includes(`TLSv${version} mqtt site.test CN=device hello\n`) && /^closed$/m.test(text),
      text,
    );
  });

  testWithOpenssl(`Sluice speaks TLS ${version} to s_server, with ALPN, SNI and a client certificate`, async (t) => {
    const ca = issue(t, "ca", { isCa: true }),
      site = issue(t, "site.test", { by: ca }),
      device = issue(t, "device", { by: ca });
    await using server = new Child([
      "openssl",
      "s_server",
      "-accept",
      "127.0.0.1:0",
      flag,
      "-alpn",
      "mqtt",
      "-Verify",
      2,
      "-verify_return_error",
      "-CAfile",
      ca.certFile,
      ...presenting(site),
      "-tlsextdebug",
    ]);
    const port = Number((await server.match(/ACCEPT \S+:(\d+)/))[1]), probe = new Probe();
    const tls = t.tls.forClient().trust(ca.certificate).identity(device.certificate, device.privateKey)
      .applicationProtocols(
        "mqtt",
      ).build().newHandler("site.test");
    const client = await t.client((channel) => channel.pipeline.addLast(tls, probe)).connect("127.0.0.1", port);
    await client.writeAndFlush(utf8("from sluice\n"));
    await server.match(/"server name"[^]*site\.test[^]*subject=CN ?= ?device[^]*from sluice/);
    await server.send("from openssl\n");
    assertEquals([(await probe.received(13)).text, tls.protocol, tls.applicationProtocol], [
      "from openssl\n",
      `TLSv${version}`,
      "mqtt",
    ]);
    await client.close();
    await server.match(/DONE/); // Its word for a close_notify.
  });
}

testWithOpenssl("s_client -starttls smtp upgrades a server", async (t) => {
  const address = await t.listen(async (channel) => {
    channel.pipeline.addLast(new net.LineBasedFrameDecoder(), new net.StringDecoder(), new net.StringEncoder());
    channel.writeAndFlush("220 ready\r\n");
    for await (const line of net.messages<string>(channel)) {
      if (line.startsWith("EHLO")) channel.writeAndFlush("250-localhost\r\n250 STARTTLS\r\n");
      else if (line !== "STARTTLS") {
        channel.write(`221 bye on ${channel.pipeline.get(net.SslHandler)!.protocol}\r\n`).channel.close();
      } else channel.writeAndFlush("220 go ahead\r\n").channel.pipeline.addFirst(t.tls.server.newHandler());
    }
  });
  const caFile = t.tempPath();
  await Deno.writeTextFile(caFile, identity.certificate);
  assertMatch(
    (await sClient(address, "-starttls", "smtp", "-quiet", "-CAfile", caFile, "-verify_return_error").finish(
      "QUIT\r\n",
    )).text,
    /221 bye on TLSv1.3/,
  );
});

testWithOpenssl("the minimum version holds", async (t) => {
  const probe = new Probe(),
    address = await serve(
      t,
      t.tls.forServer(identity.certificate, identity.privateKey).minimumProtocol("TLSv1.3").build(),
      probe,
    );
  assertMatch((await sClient(address, "-tls1_2").finish()).text, /alert protocol version/);
  assertMatch(`${await probe.failed()}`, /^SslHandshakeError/);
});

testWithOpenssl("chains verify with each kind of key and signature", async (t) => {
  const pss = ["-sigopt", "rsa_padding_mode:pss", "-sigopt", "rsa_pss_saltlen:digest"];
  for (
    const [key, sign] of [["ec", ["-sha384"]], ["p384", []], ["rsa", ["-sha512"]], ["rsa", pss], [
      "ed25519",
      [],
    ]] as const
  ) {
    const root = issue(t, "root", { isCa: true, key }),
      middle = issue(t, "middle", { by: root, isCa: true, sign: [...sign] });
    const leaf = issue(t, "localhost", { by: middle, key });
    await handshake(
      t,
      t.tls.forServer(leaf.certificate + middle.certificate, leaf.privateKey).build(),
      t.tls.forClient().trust(root.certificate).build(),
    );
  }
});

/** Deno's own node:tls as a server, which presents whatever it is given. */
async function presentingAnything(t: Scope, cert: string, key: string) {
  const source = `import tls from "node:tls";
    const server = tls.createServer(${JSON.stringify({ cert, key })}, (socket) => socket.on("error", () => {}))
      .listen(0, "127.0.0.1", () => console.log("Listening on 127.0.0.1:" + server.address().port));`;
  return await t.stack.use(new Child(script(source, "-A"))).port();
}

testDefault("a certificate that the engine would not check is refused", async (t) => {
  const real = issue(t, "ca", { isCa: true }), namesake = issue(t, "ca", { isCa: true });
  const client = t.tls.forClient().trust(real.certificate).build(),
    old = issue(t, "localhost", { by: real, isV1: true });
  const forged = issue(t, "localhost", { by: namesake }),
    junk = "-----BEGIN CERTIFICATE-----\nMAMCAQE=\n-----END CERTIFICATE-----\n";
  for (
    const [{ certificate, privateKey }, extra, reason] of [[old, "", "not of version 3"], [forged, junk, ""]] as const
  ) {
    const tls = client.newHandler("localhost");
    await t.client((channel) => channel.pipeline.addLast(tls, new Probe()))
      .connect("127.0.0.1", await presentingAnything(t, certificate + extra, privateKey));
    await assertRejects(() => tls.handshakeFuture, net.SslHandshakeError, reason);
  }
});

testDefault("a client that was refused gets no ticket to come back with", async (t) => {
  const ca = issue(t, "ca", { isCa: true }), old = issue(t, "device", { by: ca, isV1: true }), session = t.tempPath();
  const context = t.tls.forServer(identity.certificate, identity.privateKey).clientAuth("required").trust(
    ca.certificate,
  )
    .build();
  for (const version of ["-tls1_2", "-tls1_3"]) {
    const probe = new Probe();
    await sClient(await serve(t, context, probe), version, "-ign_eof", "-sess_out", session, ...presenting(old)).finish(
      "hi\n",
    );
    assertMatch(`${await probe.failed()}`, /not of version 3/);
    await assertRejects(() => Deno.stat(session), Deno.errors.NotFound);
  }
});

testWithOpenssl("a session from one server is not resumed on another that trusts other roots", async (t) => {
  const [a, b] = [issue(t, "a"), issue(t, "b")], session = t.tempPath();
  const serveFor = ({ certificate }: Issued, handler: net.ChannelHandler) =>
    serve(
      t,
      t.tls.forServer(identity.certificate, identity.privateKey).clientAuth("required").trust(certificate).build(),
      handler,
    );
  const first = await serveFor(a, { channelRead: (ctx, message) => ctx.write(message).channel.close() }),
    probe = new Probe();
  await sClient(first, "-ign_eof", "-sess_out", session, ...presenting(a)).finish("hello\n");
  assertMatch((await sClient(first, "-ign_eof", "-sess_in", session).finish("again\n")).text, /Reused[^]*again/);
  await sClient(await serveFor(b, probe), "-ign_eof", "-sess_in", session).finish("sneak\n");
  assertMatch(`${(await probe.saw("error")).length} ${probe.errors}`, /^0 SslHandshakeError/);
});

testWithOpenssl("PEM works as people really save it", async (t) => {
  const root = issue(t, "root", { isCa: true }), middle = issue(t, "middle", { by: root, isCa: true });
  const forms: ((pem: string) => net.Pem)[] = [
    (pem) => pem.replaceAll("\n", "\r\n"),
    (pem) => utf8(`\uFEFF${pem}`),
    (pem) => `Bag Attributes\n    friendlyName: é\n${pem}trailing words`,
    (pem) => Buffer.from(`\uFEFF${pem}`, "utf16le"),
    (pem) => pem.replace(/^/gm, "    "),
    (pem) => pem.replaceAll("\n", "\\n"),
    (pem) => pem.replaceAll("\n", " "),
  ];
  for (const key of ["rsa", "ec"] as const) {
    const leaf = issue(t, "localhost", { by: middle, key }),
      traditional = openssl("pkey", "-traditional", "-in", leaf.keyFile);
    const parameters = key === "ec" ? openssl("ecparam", "-name", "prime256v1") : "",
      bundle = traditional + middle.certificate + leaf.certificate;
    assertMatch(traditional, /BEGIN (RSA|EC) PRIVATE KEY/);
    await handshake(t, t.tls.forServer(bundle, bundle).build(), t.tls.forClient().trust(root.certificate).build());
    for (const [i, form] of forms.entries()) {
      const server = t.tls.forServer(
        form(leaf.certificate + middle.certificate),
        form(i % 2 ? leaf.privateKey : parameters + traditional),
      );
      await handshake(t, server.build(), t.tls.forClient().trust(form(root.certificate)).build());
    }
  }
});

testWithOpenssl("a wrong certificate or key fails in build(), with the cause", (t) => {
  const { certificate, privateKey, keyFile } = issue(t, "a");
  const cases: [net.Pem, net.Pem, string][] = [
    [privateKey, certificate, "swapped"],
    [certificate, identity.privateKey, "does not match the certificate of CN=a"],
    [certificate, issue(t, "b", { key: "rsa" }).privateKey, "does not match"],
    [certificate, certificate, "no PRIVATE KEY"],
    [certificate, openssl("pkey", "-in", keyFile, "-aes128", "-passout", "pass:secret"), "encrypted"],
    ["./cert.pem", privateKey, "not its path"],
    [Buffer.from(certificate.replace(/-.*-/g, ""), "base64"), privateKey, "DER"],
    [certificate.slice(0, 200), privateKey, "no matching END"],
    [certificate.replace(/\n.*\n/, "\n"), privateKey, "damaged"],
    [undefined as never, privateKey, "expected PEM"],
  ];
  for (const [cert, key, reason] of cases) assertThrows(() => t.tls.forServer(cert, key).build(), net.SslError, reason);
});

testDefault("against Deno's own roots, every connection is verified afresh", async (t) => {
  const ca = issue(t, "ca", { isCa: true }),
    expired = await net.SelfSignedCertificate.create("localhost", { notBefore: new Date(0), notAfter: new Date(1e9) });
  const ports = [];
  for (const { certificate, privateKey } of [issue(t, "localhost", { by: ca }), identity, expired]) {
    ports.push((await serve(t, t.tls.forServer(certificate, privateKey).build(), echo)).port);
  }
  // Each insecure connection leaves a session ticket behind, which must not let the next one through.
  const source = `await using group = new net.EventLoopGroup();
    for (const port of [${ports}]) for (const isInsecure of [true, false, false]) {
      const builder = net.SslContextBuilder.forClient();
      const tls = (isInsecure ? builder.dangerouslyDisableCertificateVerification() : builder).build().newHandler();
      await using channel = await new net.Bootstrap().group(group).channel(net.DenoSocketChannel).handler(tls).connect("localhost", port);
      channel.writeAndFlush(Uint8Array.of(1));
      console.log(await net.messages(channel).receive().then(() => "ok", (error) => error.code));
    }`;
  const { text } = await new Child(script(source, "--allow-net", `--cert=${ca.certFile}`)).finish();
  assertMatch(text, /^ok\nok\nok\nok\n(DEPTH_ZERO_SELF_SIGNED_CERT\n){2}ok\n(CERT_HAS_EXPIRED\n){2}$/);
});
