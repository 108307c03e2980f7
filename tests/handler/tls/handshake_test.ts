// Handshakes between two of Sluice's handlers, over every transport and with each provider on each end.
import { assert, assertEquals, assertInstanceOf, assertMatch, assertRejects, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { assertSameBytes, payload, readAll, utf8 } from "../../support/bytes.ts";
import { Probe } from "../../support/probe.ts";
import { echo, identity, type Scope, testTls, turns } from "../../support/scope.ts";

const { create } = net.SelfSignedCertificate;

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

testTls("a handshake completes a future, fires an event and shows what was agreed", async (t) => {
  const { atServer, atClient, serverSide, clientSide } = await meet(
    t,
    t.tls.serving().applicationProtocols("b", "a").build(),
    t.tls.trusting().applicationProtocols("a", "b").build(),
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

testTls("a bad certificate gets an error that says so, and no data passes", async (t) => {
  const [expired, early, other] = await Promise.all([
    create("localhost", { notBefore: new Date("2001-01-01"), notAfter: new Date("2002-01-01") }),
    create("localhost", { notBefore: new Date("2060-01-01"), notAfter: new Date("2061-01-01") }),
    create("other.test"),
  ]);
  const cases: [net.SslContextBuilder, net.SslContextBuilder, RegExp][] = [
    [t.tls.serving(expired), t.tls.trusting(expired), /has expired/],
    [t.tls.serving(early), t.tls.trusting(early), /not valid yet/],
    [t.tls.serving(other), t.tls.trusting(other), /for another name.*other\.test/],
    [t.tls.serving(), t.tls.forClient(), /not trusted/],
    [t.tls.serving(await create()), t.tls.trusting(), /not trusted/],
    [t.tls.serving().applicationProtocols("a"), t.tls.trusting().applicationProtocols("b"), /application.?protocol/i],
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
    (await meet(
      t,
      t.tls.serving(expired).build(),
      t.tls.forClient().dangerouslyDisableCertificateVerification().build(),
    ))
      .atClient.text,
    "hi",
  );
});

testTls("a client verifies the host that it connected to, unless it is given another", async (t) => {
  const only = await create("localhost"),
    { port } = await t.listen((channel) => channel.pipeline.addLast(t.tls.serving(only).build().newHandler(), echo));
  // This one knows app.localhost by itself, where the default would ask the system.
  const resolver = new net.AddressResolverGroup(() => new net.DefaultNameResolver().asAddressResolver());
  const handshake = async (host: string, name?: string) => {
    const tls = t.tls.trusting(only).build().newHandler(name, name ? 443 : undefined);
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

testTls("client certificates can be ignored, optional or required", async (t) => {
  const [known, stranger] = await Promise.all([create("device"), create("device")]);
  const expected = {
    none: [undefined, undefined, undefined],
    optional: [undefined, "CN=device", /not trusted/],
    required: [/sent no certificate/, "CN=device", /not trusted/],
  };
  for (const mode of ["none", "optional", "required"] as const) {
    const server = (mode === "none" ? t.tls.serving() : t.tls.serving().clientAuth(mode).trust(known.certificate))
      .build();
    for (const [i, own] of [undefined, known, stranger].entries()) {
      const client = own ? t.tls.trusting().identity(own.certificate, own.privateKey) : t.tls.trusting();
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

testTls("SNI picks a whole context for each name, however the hello is split", async (t) => {
  const [wild, strict] = await Promise.all([create("*.apps.test"), create("strict.test")]);
  const server = t.tls.serving().sni("*.apps.test", t.tls.serving(wild).applicationProtocols("app").build())
    .sni("STRICT.test", t.tls.serving(strict).clientAuth("required").trust(strict.certificate).build()).build();
  const client = t.tls.forClient().trust(identity.certificate, wild.certificate + strict.certificate)
    .applicationProtocols(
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

testTls("plaintext, silence and damage each cost only their channel", async (t) => {
  const probes: Probe[] = [], context = t.tls.serving().handshakeTimeoutMillis(300).build();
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

  const tls = t.tls.client.newHandler("localhost"),
    client = await t.client((channel) => channel.pipeline.addLast(tls, new Probe())).connect(address);
  await tls.handshakeFuture;
  await client.writeAndFlush(utf8("fine"));
  await probes.at(-1)!.received(4);
  client.pipeline.context(tls)!.writeAndFlush(Uint8Array.of(23, 3, 3, 0, 20, ...payload(20)));
  assertMatch(`${await probes.at(-1)!.failed()}`, /^SslError: Cannot go on with TLS/);
  await client.closeFuture;
});

testTls("writes of any size wait for the handshake, and an initializer can await it", async (t) => {
  const big = payload(8 << 20), probe = new Probe(), late = new Probe();
  const address = await t.listen(async (channel) => {
    const tls = t.tls.server.newHandler();
    channel.pipeline.addLast(tls);
    channel.writeAndFlush(big);
    await tls.handshakeFuture;
    await turns(20);
    channel.pipeline.addLast(late);
  });
  await t.client(async (channel) => {
    channel.pipeline.addLast(t.tls.client.newHandler(), probe);
    await channel.write(utf8("first"));
  }).connect(address);
  assertSameBytes((await probe.received(big.length)).bytes, big);
  assertEquals((await late.received(5)).text, "first");
});

for (const isAsync of [false, true]) {
  testTls(
    `STARTTLS upgrades both sides from ${isAsync ? "a loop" : "a handler"}, and injected plaintext fails`,
    async (t) => {
      const seen: string[] = [], errors: unknown[] = [];
      const lines = ({ pipeline }: net.Channel) =>
        pipeline.addLast(new net.LineBasedFrameDecoder(), new net.StringDecoder(), new net.StringEncoder());
      const answer = ({ channel }: { channel: net.Channel }, line: string) => {
        seen.push(line);
        channel.writeAndFlush(`OK ${line}\n`);
        if (line === "STARTTLS") channel.pipeline.addFirst(t.tls.server.newHandler());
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
      client.pipeline.addFirst(t.tls.client.newHandler());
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

testTls("Deno.connectTls trusts the self-signed certificate, and gets a clean end", async (t) => {
  const { port } = await t.listen((channel) => channel.pipeline.addLast(t.tls.server.newHandler(), echo));
  using conn = await Deno.connectTls({ hostname: "127.0.0.1", port: port!, caCerts: [identity.certificate] });
  await conn.write(utf8("hello"));
  await conn.closeWrite();
  assertEquals(await readAll(conn), utf8("hello")); // It throws at an end of input without close_notify.
});

testTls("two embedded channels can speak TLS, and removing the handler aborts", async (t) => {
  const ends = [
    new net.EmbeddedChannel(t.tls.server.newHandler()),
    new net.EmbeddedChannel(t.tls.client.newHandler("localhost")),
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

testTls("a builder refuses settings that would be ignored", (t) => {
  assertThrows(() => t.tls.forClient().clientAuth("required"), net.SslError, "for a server");
  assertThrows(() => t.tls.serving().dangerouslyDisableCertificateVerification(), net.SslError, "for a client");
  assertThrows(() => t.tls.serving().clientAuth("required").build(), net.SslError, "trust()");
  assertThrows(() => t.tls.serving().trust(identity.certificate).build(), net.SslError, "clientAuth()");
  assertThrows(() => t.tls.trusting().dangerouslyDisableCertificateVerification().build(), net.SslError, "both");
  assertThrows(() => t.tls.serving().minimumProtocol("TLSv1" as never), net.SslError, "TLSv1.2 or TLSv1.3");
  assertThrows(() => t.tls.serving().sni("a.test", t.tls.client), net.SslError, "server's context");
  assertThrows(() => t.tls.serving().applicationProtocols(["h2"] as never), net.SslError, "ALPN");
  assertThrows(() => t.tls.server.newHandler().handshakeFuture, Error, "add the handler");
});

for (const asksEarly of [false, true]) {
  testTls(
    `with AUTO_READ off, one read() ${asksEarly ? "before" : "after"} the handshake gives one message`,
    async (t) => {
      const [atServer, accepted] = [new Probe(), Promise.withResolvers<net.Channel>()];
      const address = await t.listen((channel) => {
        channel.pipeline.addLast(t.tls.server.newHandler(), atServer);
        if (asksEarly) channel.read();
        accepted.resolve(channel);
      }, [[net.ChannelOption.AUTO_READ, false]]);
      const client = await t.client(({ pipeline }) =>
        pipeline.addLast(t.tls.client.newHandler("localhost"), new Probe())
      )
        .connect(address);
      await client.writeAndFlush(utf8("one"));
      await turns();
      if (!asksEarly) {
        assertEquals(atServer.text, "");
        (await accepted.promise).read();
      }
      await atServer.received(3);
      await client.writeAndFlush(utf8("two"));
      await turns();
      assertEquals(atServer.text, "one");
    },
  );
}

testTls("a peer that takes output as fast as it comes does not keep the thread", async (t) => {
  t.on = { ...t.on, tls: true };
  const { client } = await t.pair();
  client.pipeline.addFirst({
    write(_ctx, message, promise) {
      net.release(message);
      promise.trySuccess();
    },
  });
  for (const [bytes, most] of [[new Uint8Array(32 << 20), 2], [new Uint8Array(1), 100_000]] as const) {
    let writes = 0, hasTicked = false;
    const tick = turns(1).then(() => hasTicked = true), done = Promise.withResolvers<boolean>();
    const next = () =>
      hasTicked || writes++ === most ? done.resolve(hasTicked) : client.writeAndFlush(bytes).addListener(next);
    next();
    assert(await done.promise);
    await tick;
  }
  client.abort();
});

/** Connects, and holds the end of the handshake back until a message can go in the same packet. */
async function sendWithHandshake(t: Scope, address: net.SocketAddress, text: string) {
  const tls = t.tls.client.newHandler("localhost");
  let flushes = 0;
  const joiner: net.ChannelHandler = { flush: (ctx) => void (flushes++ === 0 && ctx.flush()) };
  const channel = await t.client(({ pipeline }) => pipeline.addLast(joiner, tls, new Probe())).connect(address);
  await tls.handshakeFuture;
  channel.writeAndFlush(utf8(text));
  await turns(1);
  channel.pipeline.remove(joiner);
  return channel.flush();
}

testTls("a read() as the handshake ends is answered by what came with it, and by nothing more", async (t) => {
  const probe = new Probe(), tls = t.tls.server.newHandler();
  const address = await t.listen((channel) => {
    channel.pipeline.addLast(tls, probe);
    tls.handshakeFuture.addListener(() => {
      channel.config.autoRead = false;
      channel.read();
    });
  });
  const client = await sendWithHandshake(t, address, "one");
  await probe.received(3);
  await client.writeAndFlush(utf8("two"));
  await turns();
  assertEquals(probe.text, "one");
});

testTls("a request that came with the handshake is handled before a shutdown", async (t) => {
  const group = new net.EventLoopGroup(), probe = new Probe();
  const { localAddress } = await new net.ServerBootstrap().group(group).channel(t.on.server).childHandler(
    ({ pipeline }) => {
      const tls = t.tls.server.newHandler();
      pipeline.addLast(tls, probe);
      tls.handshakeFuture.addListener(() => group.shutdownGracefully());
    },
  ).bind("127.0.0.1", 0);
  await sendWithHandshake(t, localAddress, "request");
  await group.terminationFuture;
  assertEquals(probe.text, "request");
});
