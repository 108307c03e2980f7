import { assert, assertEquals, assertInstanceOf, assertMatch, assertRejects, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { assertSameBytes, payload, readAll, utf8 } from "../support/bytes.ts";
import { Probe } from "../support/probe.ts";
import { clientTls, echo, identity, type Scope, serverTls, test, testEachTransport, turns } from "../support/scope.ts";

const { forClient, forServer } = net.SslContextBuilder, { create } = net.SelfSignedCertificate;
const serverFor = ({ certificate, privateKey } = identity) => forServer(certificate, privateKey);
const trusting = ({ certificate } = identity) => forClient().trust(certificate);

/** Connects two handlers, and waits until each side has either carried a message or closed. */
async function meet(t: Scope, server: net.SslContext, client: net.SslContext, host: string | undefined = "localhost") {
  const [atServer, atClient] = [new Probe(), new Probe()],
    [serverSide, clientSide] = [server.newHandler(), client.newHandler(host)];
  const greet = (tls: net.SslHandler, probe: Probe) => (channel: net.Channel) =>
    void channel.pipeline.addLast(tls, probe).channel.writeAndFlush(utf8("hi"));
  await t.client(greet(clientSide, atClient)).connect(await t.listen(greet(serverSide, atServer)));
  await Promise.all(
    [atServer, atClient].map((probe) => probe.until(() => probe.length > 0 || probe.events.includes("removed"))),
  );
  return { atServer, atClient, serverSide, clientSide };
}

test("a handshake completes a future, fires an event and shows what was agreed", async (t) => {
  const { atServer, atClient, serverSide, clientSide } = await meet(
    t,
    serverFor().applicationProtocols("b", "a").build(),
    trusting().applicationProtocols("a", "b").build(),
  );
  for (const [tls, probe] of [[serverSide, atServer], [clientSide, atClient]] as const) {
    assertEquals([tls.handshakeFuture.isSuccess, tls.protocol, tls.applicationProtocol, tls.serverName], [
      true,
      "TLSv1.3",
      "b",
      "localhost",
    ]);
    assertEquals([probe.userEvents, probe.events.slice(3, 5)], [[new net.SslHandshakeCompletionEvent()], [
      "SslHandshakeCompletionEvent",
      "read",
    ]]);
  }
  const { subject, pem, subjectAltName, notAfter } = clientSide.peerCertificate!;
  assertEquals([subject, pem, serverSide.peerCertificate], ["CN=localhost", identity.certificate, undefined]);
  assert(subjectAltName!.includes("127.0.0.1") && notAfter > new Date());
});

test("a bad certificate gets an error that says so, and no data passes", async (t) => {
  const [expired, early, other] = await Promise.all([
    create("localhost", { notBefore: new Date("2001-01-01"), notAfter: new Date("2002-01-01") }),
    create("localhost", { notBefore: new Date("2060-01-01"), notAfter: new Date("2061-01-01") }),
    create("other.test"),
  ]);
  const cases: [net.SslContextBuilder, net.SslContextBuilder, RegExp][] = [
    [serverFor(expired), trusting(expired), /has expired/],
    [serverFor(early), trusting(early), /not valid yet/],
    [serverFor(other), trusting(other), /for another name.*other\.test/],
    [serverFor(), forClient(), /not trusted/],
    [serverFor(await create()), trusting(), /not trusted/],
    [serverFor().applicationProtocols("a"), trusting().applicationProtocols("b"), /application.?protocol/i],
  ];
  for (const [server, client, reason] of cases) {
    const { atClient, atServer, clientSide } = await meet(t, server.build(), client.build());
    const error = await assertRejects(
      () => clientSide.handshakeFuture,
      net.SslHandshakeError,
      "Cannot finish the TLS handshake with localhost",
    );
    assertMatch(error.message, reason);
    assertEquals([atClient.errors, atClient.userEvents, atClient.length, atServer.length], [
      [error],
      [new net.SslHandshakeCompletionEvent(error)],
      0,
      0,
    ]);
  }
  assertEquals(
    (await meet(t, serverFor(expired).build(), forClient().dangerouslyDisableCertificateVerification().build()))
      .atClient.text,
    "hi",
  );
});

test("a client verifies the host that it connected to, unless it is given another", async (t) => {
  const only = await create("localhost"),
    { port } = await t.listen((channel) => channel.pipeline.addLast(serverFor(only).build().newHandler(), echo));
  // This one knows app.localhost by itself, where the default would ask the system.
  const resolver = new net.AddressResolverGroup(() => new net.DefaultNameResolver().asAddressResolver());
  const handshake = async (host: string, name?: string) => {
    const tls = trusting(only).build().newHandler(name, name ? 443 : undefined);
    await t.client((channel) => channel.pipeline.addLast(tls, new Probe()))
      .resolver(host === "app.localhost" ? resolver : null).connect(host, port!);
    return await tls.handshakeFuture.then(() => tls.serverName ?? "no SNI", String);
  };
  assertEquals([await handshake("LOCALHOST."), await handshake("127.0.0.1"), await handshake("127.0.0.1", "[::1]")], [
    "localhost",
    "no SNI",
    "no SNI",
  ]);
  assertMatch(await handshake("app.localhost"), /another name/);
  assertMatch(await handshake("localhost", "127.0.0.2"), /with 127.0.0.2:443: .*another name/);
});

test("client certificates can be ignored, optional or required", async (t) => {
  const [known, stranger] = await Promise.all([create("device"), create("device")]);
  const expected = {
    none: [undefined, undefined, undefined],
    optional: [undefined, "CN=device", /not trusted/],
    required: [/sent no certificate/, "CN=device", /not trusted/],
  };
  for (const mode of ["none", "optional", "required"] as const) {
    const server = (mode === "none" ? serverFor() : serverFor().clientAuth(mode).trust(known.certificate)).build();
    for (const [i, own] of [undefined, known, stranger].entries()) {
      const client = own ? trusting().identity(own.certificate, own.privateKey) : trusting();
      const { atServer, atClient, serverSide } = await meet(t, server, client.build()), outcome = expected[mode][i];
      if (outcome instanceof RegExp) {
        assertMatch(
          `${atServer.length} ${atClient.length} ${atServer.errors}`,
          new RegExp(`^0 0 SslHandshakeError.*${outcome.source}`),
        );
      } else assertEquals([atServer.text, serverSide.peerCertificate?.subject], ["hi", outcome]);
    }
  }
});

test("SNI picks a whole context for each name, however the hello is split", async (t) => {
  const [wild, strict] = await Promise.all([create("*.apps.test"), create("strict.test")]);
  const server = serverFor().sni("*.apps.test", serverFor(wild).applicationProtocols("app").build())
    .sni("STRICT.test", serverFor(strict).clientAuth("required").trust(strict.certificate).build()).build();
  const client = forClient().trust(identity.certificate, wild.certificate + strict.certificate).applicationProtocols(
    "app",
  ).build();
  const app = await meet(t, server, client, "a.apps.test"), fallback = await meet(t, server, client, "127.0.0.1");
  assertEquals([
    app.serverSide.serverName,
    app.clientSide.applicationProtocol,
    fallback.clientSide.peerCertificate!.subject,
  ], ["a.apps.test", "app", "CN=localhost"]);
  assertMatch(`${(await meet(t, server, client, "strict.test")).atServer.errors}`, /sent no certificate/);

  const oneByOne = [[net.ChannelOption.RCVBUF_ALLOCATOR, new net.FixedRecvByteBufAllocator(1)]] satisfies [
    unknown,
    unknown,
  ][];
  const tls = client.newHandler("b.apps.test");
  await t.client(tls).connect(await t.listen((channel) => channel.pipeline.addLast(server.newHandler()), oneByOne));
  await tls.handshakeFuture;
});

testEachTransport("plaintext, silence and damage each cost only their channel", async (t) => {
  const probes: Probe[] = [], context = serverFor().handshakeTimeoutMillis(300).build();
  const address = await t.listen((channel) =>
    channel.pipeline.addLast(context.newHandler(), probes[probes.push(new Probe()) - 1])
  );
  const outcome = async (input: Uint8Array, ends: boolean) => {
    const conn = await t.dial(address);
    if (input.length > 0) await conn.write(input);
    if (ends) await conn.closeWrite();
    await readAll(conn);
    conn.close();
    return `${(await probes.at(-1)!.saw("removed")).errors}`;
  };
  assertMatch(
    await outcome(utf8("GET / HTTP/1.1\r\n\r\n"), false),
    /^SslHandshakeError.*plaintext, not TLS, starting "GET \/ HT"$/,
  );
  assertMatch(await outcome(Uint8Array.of(22, 3, 1), false), /timed out after 300 ms$/);
  assertMatch(await outcome(Uint8Array.of(22, 3, 1), true), /it closed the connection$/);
  assertMatch(await outcome(Uint8Array.of(22, 3, 1, 0, 4, 1, 0, 0, 0), false), /^SslHandshakeError/);
  assertEquals(await outcome(utf8(""), true), "");

  const tls = clientTls.newHandler("localhost"),
    client = await t.client((channel) => channel.pipeline.addLast(tls, new Probe())).connect(address);
  await tls.handshakeFuture;
  await client.writeAndFlush(utf8("fine"));
  await probes.at(-1)!.received(4);
  client.pipeline.context(tls)!.writeAndFlush(Uint8Array.of(23, 3, 3, 0, 20, ...payload(20)));
  assertMatch(`${await probes.at(-1)!.failed()}`, /^SslError: Cannot go on with TLS/);
  await client.closeFuture;
});

testEachTransport("writes of any size wait for the handshake, and an initializer can await it", async (t) => {
  const big = payload(8 << 20), probe = new Probe(), late = new Probe();
  const address = await t.listen(async (channel) => {
    const tls = serverTls.newHandler();
    channel.pipeline.addLast(tls);
    channel.writeAndFlush(big);
    await tls.handshakeFuture;
    await turns(20);
    channel.pipeline.addLast(late);
  });
  await t.client(async (channel) => {
    channel.pipeline.addLast(clientTls.newHandler(), probe);
    await channel.write(utf8("first"));
  }).connect(address);
  assertSameBytes((await probe.received(big.length)).bytes, big);
  assertEquals((await late.received(5)).text, "first");
});

for (const isAsync of [false, true]) {
  testEachTransport(
    `STARTTLS upgrades both sides from ${isAsync ? "a loop" : "a handler"}, and injected plaintext fails`,
    async (t) => {
      const seen: string[] = [], errors: unknown[] = [];
      const lines = ({ pipeline }: net.Channel) =>
        pipeline.addLast(new net.LineBasedFrameDecoder(), new net.StringDecoder(), new net.StringEncoder());
      const answer = ({ channel }: { channel: net.Channel }, line: string) => {
        seen.push(line);
        channel.writeAndFlush(`OK ${line}\n`);
        if (line === "STARTTLS") channel.pipeline.addFirst(serverTls.newHandler());
      };
      const address = await t.listen(async (channel) => {
        lines(channel);
        if (!isAsync) {
          return channel.pipeline.addLast({
            channelRead: answer,
            exceptionCaught: (_ctx, error) => errors.push(error),
          });
        }
        try {
          for await (const line of net.messages<string>(channel)) answer({ channel }, line);
        } catch (error) {
          errors.push(error);
        }
      });
      const client = await t.client(lines).connect(address), replies = net.messages(client);
      await client.write("STARTTLS\n");
      await replies.receive();
      client.pipeline.addFirst(clientTls.newHandler());
      await client.write("secret\n");
      assertEquals(await replies.receive(), "OK secret");

      for (const injected of ["evil\n", "ev"]) {
        const conn = await t.dial(address);
        await conn.write(utf8(`STARTTLS\n${injected}`));
        assertEquals(await readAll(conn), utf8("OK STARTTLS\n"));
        conn.close();
        await turns();
        assertMatch(`${errors.splice(0)}`, /^SslHandshakeError.*plaintext/);
      }
      assertEquals(seen, ["STARTTLS", "secret", "STARTTLS", "STARTTLS"]);
    },
  );
}

test("Deno.connectTls trusts the self-signed certificate, and gets a clean end", async (t) => {
  const { port } = await t.listen((channel) => channel.pipeline.addLast(serverTls.newHandler(), echo));
  using conn = await Deno.connectTls({ hostname: "127.0.0.1", port: port!, caCerts: [identity.certificate] });
  await conn.write(utf8("hello"));
  await conn.closeWrite();
  assertEquals(await readAll(conn), utf8("hello")); // It throws at an end of input without close_notify.
});

test("two embedded channels can speak TLS, and removing the handler aborts", async () => {
  const ends = [
    new net.EmbeddedChannel(serverTls.newHandler()),
    new net.EmbeddedChannel(clientTls.newHandler("localhost")),
  ];
  ends[1].writeOutbound(utf8("hi"));
  let received;
  while (!(received = ends[0].readInbound())) {
    await turns(1);
    for (const [from, to] of [ends, ends.toReversed()]) {
      for (let bytes; (bytes = from.readOutbound());) to.writeInbound(bytes);
    }
  }
  assertEquals(`${received}`, "hi");
  ends[1].pipeline.remove(net.SslHandler);
  assertInstanceOf(ends[1].write(utf8("plain")).cause, net.ClosedChannelError);
  ends[0].abort();
  await turns(2);
});

test("a builder refuses settings that would be ignored", () => {
  assertThrows(() => forClient().clientAuth("required"), net.SslError, "for a server");
  assertThrows(() => serverFor().dangerouslyDisableCertificateVerification(), net.SslError, "for a client");
  assertThrows(() => serverFor().clientAuth("required").build(), net.SslError, "trust()");
  assertThrows(() => serverFor().trust(identity.certificate).build(), net.SslError, "clientAuth()");
  assertThrows(() => trusting().dangerouslyDisableCertificateVerification().build(), net.SslError, "both");
  assertThrows(() => serverFor().minimumProtocol("TLSv1" as never), net.SslError, "TLSv1.2 or TLSv1.3");
  assertThrows(() => serverFor().sni("a.test", clientTls), net.SslError, "server's context");
  assertThrows(() => serverFor().applicationProtocols(["h2"] as never), net.SslError, "ALPN");
  assertThrows(() => serverTls.newHandler().handshakeFuture, Error, "add the handler");
});
