// Both providers against programs that users run, with certificates from a private authority.
import { existsSync, readdirSync } from "node:fs";
import { assertEquals, assertMatch } from "@std/assert";
import * as net from "@sluice/net";
import { Authority, CA, pems } from "../../support/authority.ts";
import { utf8 } from "../../support/bytes.ts";
import { noOpenssl, openssl } from "../../support/pki.ts";
import { Probe } from "../../support/probe.ts";
import { Child, lacks } from "../../support/process.ts";
import { LIKE_ENDS } from "../../support/providers.ts";
import { closedPort, type Scope, testTls, tlsStacks, TRANSPORTS } from "../../support/scope.ts";
import { visit } from "../../support/tls_peers.ts";

// Debian keeps these servers off a user's path.
const POSTGRES = "/usr/lib/postgresql";
const folders = [
  "/usr/sbin",
  ...existsSync(POSTGRES) ? readdirSync(POSTGRES).map((it) => `${POSTGRES}/${it}/bin`) : [],
];
if (Deno.build.os === "linux") Deno.env.set("PATH", [Deno.env.get("PATH"), ...folders].join(":"));

const LEAF = "basicConstraints=critical,CA:FALSE\nkeyUsage=critical,digitalSignature,keyEncipherment";

/** A root, an intermediate, a server for localhost and a client, as files, and Sluice's contexts for them. */
function setUp(t: Scope) {
  const pki = new Authority(t), root = pki.issue("root", CA, { key: "RSA-2048" });
  const by = pki.issue("middle", CA, { by: root, key: "P-384" });
  const names = "subjectAltName=DNS:localhost,IP:127.0.0.1";
  const [server, client] = [
    pki.issue("localhost", `${LEAF}\nextendedKeyUsage=serverAuth\n${names}`, { by, key: "RSA-2048" }),
    pki.issue("device", `${LEAF}\nextendedKeyUsage=clientAuth`, { by }),
  ].map((it) => ({ ...it, certificate: pems([it, by]), certFile: pki.file(pems([it, by])) }));
  return {
    pki,
    root,
    server,
    client,
    serving: () => t.tls.serving(server).clientAuth("required").trust(root.certificate),
    connecting: () => t.tls.trusting(root).identity(client.certificate, client.privateKey),
  };
}

function testWith(program: string, name: string, run: (t: Scope, made: ReturnType<typeof setUp>) => unknown) {
  const stacks = tlsStacks(LIKE_ENDS, TRANSPORTS.slice(-1));
  testTls(name, (t) => run(t, setUp(t)), stacks, noOpenssl || Deno.build.os !== "linux" || lacks(program));
}

/** Answers any request with a line of HTTP that says who asked. */
const serveIdentity = (t: Scope, context: net.SslContext) =>
  t.listen(({ pipeline }) => {
    const tls = context.newHandler();
    pipeline.addLast(tls, {
      channelRead(ctx, message) {
        net.release(message);
        ctx.write(
          utf8(`HTTP/1.0 200 OK\r\n\r\n${tls.peerCertificate!.subject} ${tls.protocol} ${tls.applicationProtocol}\n`),
        );
        ctx.close();
      },
    });
  });

/** Connects with TLS from the start, sends a request, and waits for a reply that matches. */
async function ask(t: Scope, port: number, context: net.SslContext, request: Uint8Array) {
  const probe = new Probe();
  const channel = await t.client(({ pipeline }) => pipeline.addLast(context.newHandler(), probe)).connect(
    "127.0.0.1",
    port,
  );
  channel.writeAndFlush(request).addListener(() => {});
  return await probe.until(() => probe.length > 0 || probe.errors.length > 0);
}

testWith("curl", "curl gets a page", async (t, { root, client, serving }) => {
  const address = await serveIdentity(t, serving().applicationProtocols("http/1.1").build());
  const flags = [
    "-sS",
    "--noproxy",
    "*",
    "--cacert",
    root.certFile,
    "--cert",
    client.certFile,
    "--key",
    client.keyFile,
  ];
  for (const version of ["1.2", "1.3"]) {
    const result = await new Child(["curl", ...flags, "--tls-max", version, `https://${address}/`]).finish();
    assertEquals(result, { code: 0, text: `CN=device TLSv${version} http/1.1\n` });
  }
});

const PYTHON = `import socket, ssl, sys
port, root, *files = sys.argv[1:]
client = ssl.create_default_context(cafile=root)
client.load_cert_chain(*files[:2])
session = None
for _ in range(2):
    with client.wrap_socket(socket.create_connection(("127.0.0.1", port)), server_hostname="localhost",
                            session=session, suppress_ragged_eofs=False) as conn:
        conn.sendall(b"hi")
        print(conn.makefile().read().split("\\n")[2], conn.session_reused)
        session = conn.session
server = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=root)
server.load_cert_chain(*files[2:])
server.verify_mode = ssl.CERT_REQUIRED
listener = socket.create_server(("127.0.0.1", 0))
print("Listening on 127.0.0.1:%d" % listener.getsockname()[1], flush=True)
conn = server.wrap_socket(listener.accept()[0], server_side=True)
conn.sendall(conn.recv(99) + conn.getpeercert()["subject"][0][0][1].encode())
conn.unwrap()`;

testWith("python3", "Python is a client that resumes, and a server", async (t, made) => {
  const { port } = await serveIdentity(t, made.serving().build());
  const files = [made.client, made.server].flatMap(({ certFile, keyFile }) => [certFile, keyFile]);
  await using python = new Child(["python3", "-c", PYTHON, port!, made.root.certFile, ...files]);
  const address = new net.InetSocketAddress("127.0.0.1", await python.port());
  assertEquals((await visit(t, address, made.connecting().build())).text, "hello\ndevice");
  const { code, text } = await python.finish();
  assertMatch(`${code} ${text}`, /^0 CN=device TLSv1.3 undefined False\nCN=device TLSv1.3 undefined True\n/);
});

const JAVA = `import java.net.InetAddress;
import javax.net.ssl.*;
class Peer {
  public static void main(String[] args) throws Exception {
    var loopback = InetAddress.getByName("127.0.0.1");
    for (var version : new String[] { "TLSv1.2", "TLSv1.3" }) {
      try (var socket = (SSLSocket) SSLSocketFactory.getDefault().createSocket(loopback, Integer.parseInt(args[0]))) {
        socket.setEnabledProtocols(new String[] { version });
        socket.getOutputStream().write(1);
        System.out.print(new String(socket.getInputStream().readAllBytes()).substring(19));
      }
    }
    var listener = (SSLServerSocket) SSLServerSocketFactory.getDefault().createServerSocket(0, 1, loopback);
    listener.setNeedClientAuth(true);
    System.out.println("Listening on 127.0.0.1:" + listener.getLocalPort());
    try (var socket = (SSLSocket) listener.accept()) {
      socket.getInputStream().readNBytes(6);
      socket.getOutputStream().write(socket.getSession().getPeerPrincipal().getName().getBytes());
    }
  }
}`;

testWith("java", "Java is a client of a server with many roots, and a server", async (t, { pki, root, ...made }) => {
  const others = Array.from({ length: 12 }, (_, i) => pki.issue(`other${i}`, CA));
  const { port } = await serveIdentity(t, made.serving().trust(pems(others)).build());
  const own = pki.issue("java", `${LEAF}\nsubjectAltName=DNS:localhost`, { by: root });
  const [source, keys, roots] = ["Peer.java", "keys.p12", "roots.p12"].map((name) => t.tempPath(name));
  Deno.writeTextFileSync(source, JAVA);
  openssl("pkcs12", "-export", "-in", own.certFile, "-inkey", own.keyFile, "-passout", "pass:secret", "-out", keys);
  await new Child([
    "keytool",
    "-importcert",
    "-noprompt",
    "-file",
    root.certFile,
    "-keystore",
    roots,
    "-storepass",
    "secret",
  ]).finish();
  const stores = Object.entries({ keyStore: keys, trustStore: roots })
    .flatMap(([name, file]) => [`-Djavax.net.ssl.${name}=${file}`, `-Djavax.net.ssl.${name}Password=secret`]);
  await using java = new Child(["java", ...stores, source, port!]);
  const address = new net.InetSocketAddress("127.0.0.1", await java.port());
  assertEquals((await visit(t, address, made.connecting().build())).text, "CN=device");
  assertMatch(java.text, /^CN=java TLSv1.2 undefined\nCN=java TLSv1.3 undefined\n/m);
});

testWith(
  "redis-server",
  "redis-server answers, or says that it wants a certificate",
  async (t, { root, server, connecting }) => {
    const port = closedPort(), files = ["--tls-cert-file", server.certFile, "--tls-key-file", server.keyFile];
    const flags = [
      "--bind",
      "127.0.0.1",
      "--port",
      0,
      "--tls-port",
      port,
      "--save",
      "",
      "--tls-ca-cert-file",
      root.certFile,
    ];
    await t.stack.use(new Child(["redis-server", ...flags, ...files])).match(/Ready to accept/);
    assertEquals((await ask(t, port, connecting().build(), utf8("PING\r\n"))).text, "+PONG\r\n");
    assertMatch(
      `${(await ask(t, port, t.tls.trusting(root).build(), utf8("PING\r\n"))).errors}`,
      /alert: CertificateRequired/,
    );
  },
);

testWith("mosquitto", "Mosquitto accepts a client by its certificate", async (t, { pki, root, server, connecting }) => {
  const port = closedPort();
  const config = pki.file(`user root\nlistener ${port} 127.0.0.1\ncafile ${root.certFile}\ncertfile ${server.certFile}
keyfile ${server.keyFile}\nrequire_certificate true\nuse_identity_as_username true\n`);
  const broker = t.stack.use(new Child(["mosquitto", "-c", config]));
  await broker.match(/running/);
  const connect = Uint8Array.of(0x10, 13, 0, 4, ...utf8("MQTT"), 4, 2, 0, 60, 0, 1, 97);
  assertEquals([...(await ask(t, port, connecting().build(), connect)).bytes], [0x20, 2, 0, 0]);
  await broker.match(/u'device'/);
});

const NOBODY = 65534;

testWith("initdb", "PostgreSQL upgrades to TLS, and logs a client in by its certificate", async (t, made) => {
  const port = closedPort(), data = t.tempPath(), isRoot = Deno.uid() === 0;
  const asUser = isRoot ? ["setpriv", `--reuid=${NOBODY}`, `--regid=${NOBODY}`, "--clear-groups"] : [];
  Deno.chmodSync(made.server.keyFile, 0o600);
  if (isRoot) { for (const path of [t.tempPath(""), made.server.keyFile]) Deno.chownSync(path, NOBODY, NOBODY); }
  await new Child([...asUser, "initdb", "--no-sync", "--username=device", data]).finish();
  Deno.writeTextFileSync(`${data}/pg_hba.conf`, "hostssl all all 127.0.0.1/32 cert\n");
  const files = { cert: made.server.certFile, key: made.server.keyFile, ca: made.root.certFile };
  const flags = Object.entries(files).map(([name, file]) => `--ssl_${name}_file=${file}`);
  await using postgres = new Child([
    ...asUser,
    "postgres",
    "-D",
    data,
    "-h",
    "127.0.0.1",
    "-p",
    port,
    "-k",
    "",
    "-l",
    ...flags,
  ]);
  await postgres.match(/ready to accept/);
  const probe = new Probe(), channel = await t.client(probe).connect("127.0.0.1", port);
  const framed = (body: net.ByteBuf) => body.setInt(0, body.readableBytes);
  channel.writeAndFlush(framed(t.alloc.buffer().writeInt(0).writeInt(80877103)));
  assertEquals((await probe.received(1)).text, "S");
  channel.pipeline.addFirst(made.connecting().build().newHandler());
  channel.write(
    framed(t.alloc.buffer().writeInt(0).writeInt(3 << 16).writeString("user\0device\0database\0postgres\0\0")),
  );
  channel.write(utf8("Q"));
  channel.writeAndFlush(framed(t.alloc.buffer().writeInt(0).writeString("select client_dn from pg_stat_ssl\0")));
  await probe.until(() => probe.text.includes("/CN=device") || probe.events.includes("inactive"));
  assertMatch(probe.text, /\/CN=device/);
  await channel.close();
  postgres.process.kill("SIGQUIT");
  await postgres.finish();
});
