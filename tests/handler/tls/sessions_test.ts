// Which sessions the OpenSSL provider resumes.
import { assertEquals, assertMatch } from "@std/assert";
import * as net from "@sluice/net";
import { Authority, CA, SAN } from "../../support/authority.ts";
import { noOpenssl } from "../../support/pki.ts";
import { noLibssl } from "../../support/providers.ts";
import { eventually, identity, type Scope, testTls, tlsStacks } from "../../support/scope.ts";
import { greeter, presenting, sClient, sServer, visit } from "../../support/tls_peers.ts";

const test = (name: string, run: (t: Scope) => unknown) =>
  testTls(name, run, tlsStacks([["OpenSSL", "OpenSSL"]]), noOpenssl || noLibssl);

test("a client resumes only with the same context, name and address", async (t) => {
  const [one, two] = [await greeter(t, t.tls.server), await greeter(t, t.tls.server)];
  const visits = [
    [one, t.tls.client, "localhost", false],
    [one, t.tls.client, "localhost", true],
    [one, t.tls.client, "localhost", true],
    [two, t.tls.client, "localhost", false],
    [one, t.tls.client, "127.0.0.1", false],
    [one, t.tls.trusting().build(), "localhost", false],
  ] as const;
  for (const [server, client, host, isResumed] of visits) {
    const { tls } = await visit(t, server.address, client, host), atServer = (await server.next()).tls;
    assertEquals([tls.isResumed, atServer.isResumed, tls.peerCertificate?.pem], [
      isResumed,
      isResumed,
      identity.certificate,
    ]);
  }
  assertMatch(`${(await visit(t, one.address, t.tls.client, "other.test")).error}`, /another name/);
});

test("a ticket works with an equal context, and not past a new revocation list", async (t) => {
  const pki = new Authority(t), root = pki.issue("root", CA), device = pki.issue("device", SAN, { by: root });
  const [before, after] = [pki.revocationList(root), pki.revocationList(root, [device])];
  let list = before;
  const server = await greeter(
    t,
    () => t.tls.serving().clientAuth("required").trust(root.certificate).revocationLists(list).build(),
  );
  for (const version of ["-tls1_2", "-tls1_3"]) {
    const session = t.tempPath(), outcomes = [];
    for (const [flag, current] of [["-sess_out", before], ["-sess_in", before], ["-sess_in", after]]) {
      list = current;
      await sClient(server.address, version, "-servername", "a.test", ...presenting(t, device), flag, session);
      const { tls, error } = await server.next();
      outcomes.push(error?.code ?? `${tls.isResumed} ${tls.serverName} ${tls.peerCertificate!.subject}`);
    }
    assertEquals(outcomes, ["false a.test CN=device", "true a.test CN=device", "CERT_REVOKED"]);
  }
});

test("no line of sessions outlives a certificate in the chain that began it", async (t) => {
  const pki = new Authority(t),
    root = pki.issue("root", CA),
    dates: [Date, Date] = [new Date(0), new Date(Date.now() + 5000)];
  const middle = pki.issue("middle", CA, { by: root, dates }), pinned = pki.issue("pinned", SAN, { dates });
  const setUps = [[root, presenting(t, pki.issue("leaf", SAN, { by: middle }), [middle])], [
    pinned,
    presenting(t, pinned),
  ]] as const;
  await Promise.all(setUps.map(async ([trusted, flags]) => {
    const server = await greeter(
      t,
      t.tls.serving().clientAuth(trusted === root ? "required" : "optional").trust(trusted.certificate).build(),
    );
    const { address } = await sServer(t, ...flags), client = t.tls.trusting(trusted).build(), session = t.tempPath();
    const meet = async (...resuming: string[]) => {
      await sClient(server.address, ...flags, ...resuming, "-sess_out", session);
      return [await server.next(), await visit(t, address, client, "svc.test")].map((it) =>
        it.error?.code ?? it.tls.isResumed
      );
    };
    assertEquals([await meet(), await meet("-sess_in", session)], [[false, false], [true, true]]);
    await eventually(() => Date.now() > dates[1].getTime() + 1000);
    assertEquals(await meet("-sess_in", session), ["CERT_HAS_EXPIRED", "CERT_HAS_EXPIRED"]);
  }));
});

test("a session from one worker is resumed on the others", async (t) => {
  const source = `import * as net from "@sluice/net"; import { OpenSsl } from "@sluice/net/openssl";
    const { certificate, privateKey } = ${JSON.stringify(identity)};
    const context = net.SslContextBuilder.forServer(certificate, privateKey).provider(OpenSsl).build();
    const name = new TextEncoder().encode(crypto.randomUUID());
    export default (channel) => void channel.pipeline.addLast(context.newHandler(), { exceptionCaught() {} })
      .channel.writeAndFlush(name);`;
  await using workers = new net.WorkerEventLoopGroup(2);
  const { localAddress } = await new net.ServerBootstrap().group(t.group, workers).channel(t.on.server)
    .childHandler(new URL(`data:text/javascript,${encodeURIComponent(source)}`)).bind("127.0.0.1", 0);
  const threads = new Set([(await visit(t, localAddress, t.tls.client)).text]);
  while (threads.size < 2) {
    const { tls, text } = await visit(t, localAddress, t.tls.client);
    assertEquals(tls.isResumed, true);
    threads.add(text);
  }
});
