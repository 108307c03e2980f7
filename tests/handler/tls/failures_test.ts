// Alerts in both directions, and the warning about a handler in the wrong place.
import { assertEquals, assertMatch } from "@std/assert";
import * as net from "@sluice/net";
import { Authority, CA, SAN } from "../../support/authority.ts";
import { utf8 } from "../../support/bytes.ts";
import { type Issued, noOpenssl } from "../../support/pki.ts";
import { Probe } from "../../support/probe.ts";
import { Child } from "../../support/process.ts";
import { LIKE_ENDS } from "../../support/providers.ts";
import { DENO, echo, type Scope, test, testTls, tlsStacks, turns } from "../../support/scope.ts";
import { greeter, presenting, sClient, sServer, visit } from "../../support/tls_peers.ts";

const testPeer = (name: string, run: (t: Scope, pki: Authority) => unknown) =>
  testTls(name, (t) => run(t, new Authority(t)), tlsStacks(LIKE_ENDS), noOpenssl);

function rejects(pki: Authority, root: Issued): [Issued, number][] {
  return [
    [pki.issue("a", SAN, { by: root, dates: "expired" }), 45],
    [pki.issue("a", SAN, { by: pki.issue("stranger", CA) }), 48],
    [pki.issue("a", `${SAN}\nextendedKeyUsage=codeSigning`, { by: root }), 43],
    [pki.issue("a", SAN, { by: root, dates: "future" }), 42],
  ];
}

testPeer("a refused client gets the alert that says why, where the engine can still send one", async (t, pki) => {
  const root = pki.issue("root", CA), isNative = t.tls.ends[0] === "OpenSSL";
  const { address } = await greeter(t, t.tls.serving().clientAuth("required").trust(root.certificate).build());
  for (const [leaf, alert] of rejects(pki, root)) {
    for (const version of isNative ? ["-tls1_2", "-tls1_3"] : ["-tls1_2"]) {
      assertMatch(await sClient(address, version, ...presenting(t, leaf)), new RegExp(`alert number ${alert}\n`));
    }
  }
  assertMatch(await sClient(address), /alert certificate required/);
});

testPeer("so does a refused server", async (t, pki) => {
  const root = pki.issue("root", CA), isNative = t.tls.ends[0] === "OpenSSL";
  for (const [leaf, alert] of rejects(pki, root)) {
    for (const version of isNative ? ["-tls1_2", "-tls1_3"] : ["-tls1_3"]) {
      const { address, child } = await sServer(t, version, ...presenting(t, leaf));
      await visit(t, address, t.tls.trusting(root).build(), "svc.test");
      assertEquals((await child.match(/alert number (\d+)\n/))[1], `${alert}`);
    }
  }
});

testPeer("the peer's alert reaches exceptionCaught by name, in or after the handshake", async (t, pki) => {
  const root = pki.issue("root", CA), flags = presenting(t, pki.issue("a", SAN, { by: root }));
  const own = pki.issue("device", SAN), client = t.tls.trusting(root).identity(own.certificate, own.privateKey).build();
  for (const version of ["-tls1_2", "-tls1_3"]) {
    const { address } = await sServer(
      t,
      version,
      ...flags,
      "-Verify",
      "2",
      "-verify_return_error",
      "-CAfile",
      root.certFile,
    );
    const { error } = await visit(t, address, client, "svc.test");
    assertMatch(`${error?.code} ${error}`, /^ERR_SSL_TLSV1_ALERT_UNKNOWN_CA .*received fatal alert: UnknownCA$/);
  }
});

for (const on of tlsStacks(LIKE_ENDS)) {
  test(`${on.name}: an alert reaches exceptionCaught when a reset follows it`, async (t) => {
    const address = await t.listen({
      channelRead(ctx, message) {
        net.release(message);
        ctx.writeAndFlush(Uint8Array.of(21, 3, 3, 0, 2, 2, 40)).addListener(() => ctx.channel.abort());
      },
    }, on.name.startsWith("epoll") ? [[net.ChannelOption.SO_LINGER, 0]] : []);
    assertMatch(`${(await visit(t, address, t.tls.client)).error}`, /fatal alert: HandshakeFailure/);
  }, on);
}

testPeer("a peer's names stay on one line of an error", async (t, pki) => {
  const { address } = await sServer(t, ...presenting(t, pki.issue("a", SAN, { subject: "/CN=a\x1b[2J\r/O=b" })));
  assertMatch(`${(await visit(t, address, t.tls.client)).error}`, /^[ -~]*self-signed \(CN=a[ -~]*O=b\)$/);
});

testPeer("a server name that is no host name is left out", async (t) => {
  const server = await greeter(t, t.tls.server);
  for (const [sent, seen] of [["A.Test.", "a.test"], ["127.0.0.1", undefined], ["a b\n", undefined]]) {
    await sClient(server.address, "-servername", sent!);
    assertEquals((await server.next()).tls.serverName, seen);
  }
});

testTls(
  "a key update is followed, and a renegotiation is declined",
  async (t) => {
    const address = await t.listen(({ pipeline }) => pipeline.addLast(t.tls.server.newHandler(), echo));
    await using updating = new Child(["openssl", "s_client", "-connect", `${address}`]);
    await updating.send("K\n");
    await updating.match(/KEYUPDATE/);
    await updating.send("after\n");
    await updating.match(/^after$/m);
    await using renegotiating = new Child(["openssl", "s_client", "-tls1_2", "-connect", `${address}`]);
    await renegotiating.send("R\n");
    await renegotiating.match(/no renegotiation/);
  },
  tlsStacks(LIKE_ENDS, [DENO]),
  noOpenssl,
);

class Header extends net.ByteToMessageDecoder {
  protected decode(ctx: net.ChannelHandlerContext, input: net.ByteBuf) {
    if (input.readableBytes < 4) return;
    input.skipBytes(4);
    ctx.pipeline.remove(this);
  }
}

class Bytes extends net.ByteToMessageDecoder<number> {
  protected decode(_ctx: net.ChannelHandlerContext, input: net.ByteBuf, out: number[]) {
    out.push(input.readByte());
  }
}

test("a handler behind a decoder is warned about, once for a context", async (t) => {
  const layouts: (() => net.ChannelHandler[])[] = [
    () => [new net.LineBasedFrameDecoder()],
    () => [new net.LengthFieldBasedFrameDecoder()],
    () => [new net.MessageReader()],
    () => [new Bytes(), { channelRead() {} }],
  ];
  for (const layout of layouts) {
    const context = t.tls.serving().build(), lines = [];
    for (let i = 0; i < 2; i++) {
      const channel = new net.EmbeddedChannel(...layout(), context.newHandler());
      channel.writeInbound(new Uint8Array(1));
      await channel.settle();
      lines.push(t.takeLogs());
      channel.abort();
    }
    assertMatch(lines[0], /^\w+\S* comes before the SslHandler .*plaintext: add the SslHandler with addFirst\(\)$/);
    assertEquals(lines[1], "");
  }
});

test("a decoder that steps aside causes no warning", async (t) => {
  const header = new net.EmbeddedChannel(new Header(), t.tls.server.newHandler());
  for (const piece of ["ab", "cd"]) header.writeInbound(utf8(piece));
  const upgraded = new net.EmbeddedChannel(new net.LineBasedFrameDecoder());
  upgraded.pipeline.addLast(t.tls.server.newHandler()).remove(net.LineBasedFrameDecoder);
  const first = new net.EmbeddedChannel(t.tls.server.newHandler(), new net.LineBasedFrameDecoder());
  for (const channel of [header, upgraded, first]) {
    await channel.settle();
    channel.abort();
  }
  await turns();
});

test("a handshake that times out with no input names the handlers before it", async (t) => {
  const probe = new Probe(), channel = new net.EmbeddedChannel(new Bytes(), t.tls.server.newHandler(), probe);
  channel.advanceTimeBy(10_000);
  assertMatch(`${await probe.failed()}`, /timed out after 10000 ms; if Bytes\S* took its bytes.*addFirst/);
});

testPeer("a client declines to renegotiate", async (t, pki) => {
  const own = pki.issue("a", SAN);
  await using server = new Child([
    "openssl",
    "s_server",
    "-accept",
    "127.0.0.1:0",
    "-tls1_2",
    "-msg",
    ...presenting(t, own),
  ]);
  const port = Number((await server.match(/ACCEPT \S+:(\d+)\n/))[1]),
    tls = t.tls.trusting(own).build().newHandler("svc.test");
  await t.client(({ pipeline }) => pipeline.addLast(tls, new Probe())).connect("127.0.0.1", port);
  await server.match(/Secure Renegotiation/);
  await server.send("r\n");
  assertEquals((await server.match(/HelloRequest[^]*?(no_renegotiation|ClientHello)/))[1], "no_renegotiation");
});
