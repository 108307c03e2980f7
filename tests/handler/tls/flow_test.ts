// The way of writes, reads, closes and failures through an SslHandler, between two embedded channels.
import { assert, assertEquals, assertInstanceOf, assertMatch, assertRejects } from "@std/assert";
import * as net from "@sluice/net";
import { Authority } from "../../support/authority.ts";
import { assertSameBytes, join, payload, takeBytes, utf8 } from "../../support/bytes.ts";
import { noOpenssl } from "../../support/pki.ts";
import { PoisonedPool } from "../../support/poisoned_pool.ts";
import { Probe } from "../../support/probe.ts";
import { noLibssl } from "../../support/providers.ts";
import { DENO, eventually, identity, type Scope, testTls, tlsStacks } from "../../support/scope.ts";

const O = net.ChannelOption;
const test = (name: string, run: (t: Scope) => unknown) => testTls(name, run, tlsStacks(undefined, [DENO]));

/** Stands between TLS and the socket, and holds the ciphertext while it is shut. */
class Valve implements net.ChannelHandler {
  isShut = false;
  held!: net.PendingWriteQueue;
  #ctx!: net.ChannelHandlerContext;

  handlerAdded(ctx: net.ChannelHandlerContext) {
    this.#ctx = ctx;
    this.held = new net.PendingWriteQueue(ctx);
  }

  write(ctx: net.ChannelHandlerContext, message: unknown, promise: net.ChannelPromise) {
    if (this.isShut) this.held.add(message, promise);
    else ctx.write(message, promise);
  }

  open() {
    this.isShut = false;
    this.held.removeAndWriteAll();
    this.#ctx.flush();
  }
}

class End {
  readonly valve = new Valve();
  readonly probe = new Probe();
  readonly channel: net.EmbeddedChannel;

  constructor(readonly tls: net.SslHandler) {
    this.channel = new net.EmbeddedChannel(this.valve, tls, this.probe);
  }

  /** Lets the engine work, which takes no time but some turns, and returns the ciphertext that has come out. */
  async output(): Promise<Uint8Array> {
    for (let turn = 0; turn < 6; turn++) {
      await new Promise((resolve) => setImmediate(resolve));
      this.channel.runPendingTasks();
    }
    const records = [];
    for (let it; (it = this.channel.readOutbound<Uint8Array | net.ByteBuf>());) records.push(takeBytes(it));
    return join(records);
  }

  /** Takes each piece as a read of its own, and returns the answer. */
  async receive(...pieces: unknown[]): Promise<Uint8Array> {
    for (const piece of pieces) this.channel.writeInbound(piece);
    return await this.output();
  }

  get error(): net.SslError {
    assertEquals(this.probe.errors.length, 1);
    return this.probe.errors[0] as net.SslError;
  }
}

/** Carries ciphertext both ways until none is left. */
async function exchange(a: End, b: End) {
  for (let isBusy = true; isBusy;) {
    isBusy = false;
    for (const [from, to] of [[a, b], [b, a]]) {
      const bytes = await from.output();
      if (bytes.length > 0) isBusy = true;
      if (bytes.length > 0 && !to.channel.closeFuture.isDone) to.channel.writeInbound(bytes);
    }
  }
}

/** Defines a test of a client and a server that have not yet heard from each other. */
function testEnds(name: string, run: (client: End, server: End, alloc: net.ByteBufAllocator) => unknown) {
  test(name, async (t) => {
    const { alloc } = t;
    const ends = [new End(t.tls.client.newHandler("localhost")), new End(t.tls.server.newHandler())];
    for (const { channel } of ends) channel.config.setOption(O.ALLOCATOR, alloc);
    await run(ends[0], ends[1], alloc);
    for (const { channel } of ends) channel.abort();
    for (const end of ends) await end.output();
  });
}

/** Defines a test of a client and a server that have shaken hands. */
function testSession(name: string, run: Parameters<typeof testEnds>[1]) {
  testEnds(name, async (client, server, alloc) => {
    await exchange(client, server);
    await run(client, server, alloc);
  });
}

const record = (type: number, body: Uint8Array) =>
  Uint8Array.of(type, 3, 3, body.length >> 8, body.length & 0xff, ...body);
const DAMAGED = record(23, payload(20));

testSession("with the output blocked, TLS encrypts only a little ahead", async (client, server) => {
  const bytes = payload(4 << 20);
  client.valve.isShut = true;
  const write = client.channel.writeAndFlush(bytes);
  await exchange(client, server);
  const ahead = client.valve.held.bytes;
  assert(ahead > 0 && ahead < 256 << 10, `${ahead} bytes were encrypted`);
  assertEquals([write.isDone, client.channel.isWritable], [false, false]);
  client.valve.open();
  await exchange(client, server);
  assertEquals([write.isSuccess, client.channel.isWritable], [true, true]);
  assertSameBytes(server.probe.bytes, bytes);
});

testEnds("a flush sends the writes before it, and none after it", async (client, server, alloc) => {
  const released = alloc.buffer();
  released.release();
  client.channel.write(utf8("a"));
  client.channel.writeAndFlush(utf8("b"));
  client.channel.write(released).addListener(() => {});
  client.channel.write(utf8("c"));
  await exchange(client, server);
  assertEquals(server.probe.text, "ab");
  client.channel.flush();
  await exchange(client, server);
  assertEquals(server.probe.text, "abc");
});

testSession("a write is done when its ciphertext is written, and an empty one follows it", async (client) => {
  client.valve.isShut = true;
  const writes = ["a", ""].map((text) => client.channel.writeAndFlush(utf8(text)));
  await client.output();
  assertEquals(writes.map(({ isDone }) => isDone), [false, false]);
  client.valve.open();
  await client.output();
  assertEquals(writes.map(({ isSuccess }) => isSuccess), [true, true]);
});

testSession("a lost record fails its write and those behind it, and ends the output", async (client) => {
  const lost = new RangeError("lost");
  client.valve.isShut = true;
  const writes = [1, 1 << 20, 1].map((length) => client.channel.writeAndFlush(payload(length)).addListener(() => {}));
  await client.output();
  client.valve.held.removeAndFailAll(lost);
  client.valve.open();
  assertEquals((await client.output()).length, 0);
  assertEquals(writes.map(({ cause }) => cause), [lost, lost, lost]);
  assertEquals([client.channel.isOutputShutdown, client.probe.errors], [true, []]);
  await client.channel.close();
});

testSession("a lost close_notify is no error", async (client) => {
  client.valve.isShut = true;
  const closed = client.channel.close();
  await client.output();
  client.valve.held.removeAndFailAll(new RangeError("lost"));
  await client.output();
  assertEquals([closed.isSuccess, client.probe.errors], [true, []]);
});

testEnds("nothing is sent after a write that could not be read", async (client, server, alloc) => {
  const spoiled = alloc.buffer().writeByte(1);
  client.channel.writeAndFlush(spoiled).addListener(() => {});
  spoiled.release();
  client.tls.handshakeFuture.addListener(() => client.channel.writeAndFlush(utf8("after")).addListener(() => {}));
  await exchange(client, server);
  assertEquals([client.error.name, client.channel.isOpen, server.probe.text], ["SslError", false, ""]);
});

test("a flush sends the plaintext that was written before the upgrade", (t) => {
  const channel = new net.EmbeddedChannel();
  channel.write("220 Go ahead");
  channel.pipeline.addFirst(t.tls.server.newHandler());
  channel.flush();
  assertEquals(channel.readOutbound(), "220 Go ahead");
  channel.abort();
});

testEnds("ciphertext is not released before the engine has read it", async (client, server) => {
  const pool = new PoisonedPool();
  client.channel.writeAndFlush(utf8("intact"));
  for (const [from, to] of [[client, server], [server, client], [client, server]]) {
    for (const byte of await from.output()) {
      to.channel.writeInbound(pool.buffer(256).writeByte(byte));
      pool.poison();
    }
  }
  await server.output();
  assertEquals([server.probe.text, pool.unreleased], ["intact", 0]);
});

testEnds("a lost record of the handshake is reported", async (client, server) => {
  const lost = new RangeError("lost");
  server.valve.isShut = true;
  await exchange(client, server);
  server.valve.held.removeAndFailAll(lost);
  await server.output();
  assertEquals(server.probe.errors[0], lost);
});

testSession("a message that is not bytes is released, and fails alone", async (client, server, alloc) => {
  const packet = new net.DatagramPacket(alloc.buffer(), new net.InetSocketAddress("127.0.0.1", 1));
  await assertRejects(() => client.channel.write(packet), TypeError);
  client.channel.writeAndFlush(utf8("next"));
  await exchange(client, server);
  assertEquals(server.probe.text, "next");
});

testSession(
  "an abort fails a write that is inside the engine or behind it, and releases it",
  async (client, _server, alloc) => {
    const cause = new RangeError("enough");
    client.valve.isShut = true;
    const writes = [1, 2].map(() => client.channel.writeAndFlush(alloc.buffer().writeByte(1)).addListener(() => {}));
    client.channel.abort(cause);
    await client.output();
    assertEquals(writes.map(({ isDone, isSuccess }) => isDone && !isSuccess), [true, true]);
  },
);

testEnds("a batch of reads is completed only if it gave plaintext", async (client, server) => {
  client.channel.writeAndFlush(utf8("with the handshake"));
  await exchange(client, server);
  for (const text of ["one", "two"]) {
    client.channel.writeAndFlush(utf8(text));
    const bytes = await client.output();
    server.probe.events.length = 0;
    await server.receive(bytes.subarray(0, 10));
    assertEquals(server.probe.events, []);
    server.channel.writeInbound(bytes.subarray(10), new Uint8Array());
    await server.output();
    assertEquals(server.probe.events, ["read", "readComplete"]);
  }
});

testEnds("code that awaits the handshake is in time for data and a close that came with it", async (client, server) => {
  const late = new Probe();
  const replaced = server.tls.handshakeFuture.then(() => server.channel.pipeline.replace(server.probe, "late", late));
  client.channel.write(utf8("all"));
  client.channel.close();
  await exchange(client, server);
  await replaced;
  assertEquals([late.text, late.events.includes("inactive"), late.errors], ["all", true, []]);
  assertEquals([client.channel.closeFuture.isDone, client.channel.closeCause], [true, undefined]);
});

testSession("a close sends a close_notify, also with nothing else to send", async (client, server) => {
  client.channel.close();
  await exchange(client, server);
  assertEquals([server.channel.isOpen, server.probe.errors], [false, []]);
});

testEnds("a peer that ends its output with the handshake still gets the writes that waited", async (client, server) => {
  server.channel.writeAndFlush(utf8("greeting"));
  server.tls.handshakeFuture.then(() => server.channel.write(utf8(" and more")));
  client.channel.shutdownOutput();
  await exchange(client, server);
  assertEquals([client.probe.text, server.channel.isOpen], ["greeting and more", false]);
});

testEnds("a shutdown of the output and a close both wait for the handshake", async (client, server) => {
  const futures = [client.channel.write(utf8("all")), client.channel.shutdownOutput(), client.channel.close()];
  await exchange(client, server);
  assertEquals([server.probe.text, futures.map(({ isSuccess }) => isSuccess)], ["all", [true, true, true]]);
});

testEnds("a close during the handshake does not wait for it, if nothing was written", async (client) => {
  await client.channel.close();
  const error = await assertRejects(() => client.tls.handshakeFuture, net.ClosedChannelError, "TLS handshake");
  const [{ isSuccess, cause }] = client.probe.userEvents as net.SslHandshakeCompletionEvent[];
  assertEquals([isSuccess, cause, client.probe.errors], [false, error, []]);
  assertEquals(client.probe.events.slice(3, 5), ["SslHandshakeCompletionEvent", "inactive"]);
});

testEnds("a close that waits for the handshake ends with its failure", async (client) => {
  const write = client.channel.write(utf8("never")).addListener(() => {});
  const closed = client.channel.close();
  await client.receive(utf8("HTTP/1.1 400"));
  assertInstanceOf(write.cause, net.SslHandshakeError);
  assert(closed.isDone);
});

testSession("a close_notify ends one direction, and bytes after it are dropped", async (client, server, alloc) => {
  for (const { channel } of [client, server]) channel.config.setOption(O.ALLOW_HALF_CLOSURE, true);
  const shutdown = client.channel.shutdownOutput();
  await assertRejects(() => client.channel.write(alloc.buffer().writeByte(1)), net.ClosedChannelError);
  await exchange(client, server);
  assertEquals([shutdown.isSuccess, server.channel.isInputShutdown], [true, true]);
  server.channel.pipeline.fireChannelRead(alloc.buffer().writeBytes(DAMAGED));
  assertEquals(alloc.metrics.activeBuffers, 0);
  server.channel.writeAndFlush(utf8("reply"));
  await exchange(client, server);
  assertEquals([client.probe.text, server.probe.errors], ["reply", []]);
});

testSession("a bare end of the stream is an end of input, after the whole records", async (client, server) => {
  client.channel.writeAndFlush(utf8("whole"));
  server.channel.writeInbound(await client.output());
  server.channel.shutdownInput();
  await server.output();
  assertEquals([server.probe.text, server.probe.errors, server.channel.closeFuture.isDone], ["whole", [], true]);
});

testSession("damage closes the channel, and fails the writes with one error", async (client, server, alloc) => {
  server.channel.config.setOption(O.ALLOW_HALF_CLOSURE, true);
  client.channel.writeAndFlush(utf8("good"));
  await server.receive(await client.output());
  const unflushed = server.channel.write(utf8("early")).addListener(() => {});
  server.channel.writeInbound(DAMAGED, alloc.buffer().writeBytes(DAMAGED));
  const late = server.channel.write(alloc.buffer().writeByte(1)).addListener(() => {});
  await exchange(client, server);
  const { error } = server;
  assertEquals([error.name, server.probe.text, server.channel.closeFuture.isDone], ["SslError", "good", true]);
  assertEquals([unflushed.cause, late.cause, server.channel.closeCause], [error, error, error]);
  assertEquals(server.probe.userEvents.map((it) => (it as net.SslHandshakeCompletionEvent).isSuccess), [true]);
});

testSession("a failure ends the output while plaintext still waits to be read", async (client, server, alloc) => {
  client.channel.writeAndFlush(utf8("good"));
  const pause = server.channel.pipeline.context(server.probe)!.pauseReading();
  await server.receive(await client.output());
  const spoiled = alloc.buffer().writeByte(1);
  server.channel.write(spoiled).addListener(() => {});
  spoiled.release();
  server.channel.flush();
  await server.output();
  assertEquals([server.channel.isOutputShutdown, server.probe.text, server.probe.errors], [true, "", []]);
  pause[Symbol.dispose]();
  await server.output();
  assertEquals([server.probe.text, server.error.name, server.channel.isOpen], ["good", "SslError", false]);
});

testEnds("a handshake whose last flight has plaintext behind it does not succeed", async (client, server) => {
  const finished = await client.receive(await server.receive(await client.output()));
  server.channel.writeInbound(finished, "not bytes");
  await server.output();
  assertEquals([server.tls.handshakeFuture.cause, server.probe.userEvents.length], [server.error, 1]);
  assert(server.channel.closeFuture.isDone);
});

testSession("removing the handler aborts the channel, also during a close", async (client, server) => {
  client.channel.pipeline.remove(client.tls);
  assertInstanceOf(client.channel.closeCause, net.SslError);
  server.valve.isShut = true;
  const write = server.channel.write(payload(1 << 20)).addListener(() => {});
  server.channel.close();
  await server.output();
  server.channel.pipeline.remove(server.tls);
  assertEquals([(await server.output()).length, server.channel.closeFuture.isDone], [0, true]);
  assertInstanceOf(write.cause, net.ClosedChannelError);
});

testEnds("a peer that leaves without a word is an error only to a client", async (client, server) => {
  server.channel.config.setOption(O.ALLOW_HALF_CLOSURE, true);
  await server.receive(new Uint8Array());
  for (const end of [client, server]) {
    end.channel.shutdownInput();
    await end.output();
    assert(end.channel.closeFuture.isDone);
  }
  assertEquals([client.error.name, client.error.code, server.probe.errors], ["SslHandshakeError", "ECONNRESET", []]);
  await assertRejects(() => server.tls.handshakeFuture, net.ClosedChannelError, "without sending anything");
});

test("a handshake may take 10 s, or the time of the outer context, and 0 is for ever", async (t) => {
  const hasty = t.tls.serving().handshakeTimeoutMillis(1).build();
  const cases: [net.SslContext, number][] = [
    [t.tls.server, 10_000],
    [t.tls.serving().sni("localhost", hasty).handshakeTimeoutMillis(500).build(), 500],
    [t.tls.serving().handshakeTimeoutMillis(0).build(), Infinity],
  ];
  for (const [context, limit] of cases) {
    const client = new End(t.tls.client.newHandler("localhost"));
    const server = new End(context.newHandler());
    await server.receive(await client.output());
    server.channel.advanceTimeBy(Math.min(limit - 1, 1e6));
    await server.output();
    assertEquals(server.probe.errors, []);
    server.channel.advanceTimeBy(1);
    await server.output();
    if (limit < Infinity) assertEquals([server.error.code, server.channel.isOpen], ["ETIMEDOUT", false]);
    for (const { channel } of [client, server]) channel.abort();
  }
});

testSession("the handshake's time limit ends with the handshake", async (client) => {
  client.channel.advanceTimeBy(1e6);
  await client.output();
  assertEquals([client.channel.isOpen, client.probe.errors], [true, []]);
});

test("an error names the host and port that the handler was given, or else the remote address", async (t) => {
  const cases: [net.SslHandler, string][] = [
    [t.tls.client.newHandler("a.test"), "a.test"],
    [t.tls.client.newHandler("::1", 443), "[::1]:443"],
    [t.tls.server.newHandler(), "embedded"],
  ];
  for (const [tls, peer] of cases) {
    const end = new End(tls);
    await end.receive(utf8("plain"));
    assertEquals(end.error.message.split(": ")[0], `Cannot finish the TLS handshake with ${peer}`);
  }
});

test("a client with no host to verify sends nothing, unless it verifies nothing", async (t) => {
  const careful = new End(t.tls.client.newHandler());
  assertEquals([(await careful.output()).length, careful.error.code], [0, "ERR_TLS_NO_HOST"]);
  const context = t.tls.forClient().dangerouslyDisableCertificateVerification().build();
  const ends = [new End(context.newHandler()), new End(t.tls.server.newHandler())];
  await exchange(ends[0], ends[1]);
  for (const { tls, channel } of ends) {
    assertEquals([tls.protocol, tls.serverName, tls.applicationProtocol], ["TLSv1.3", undefined, undefined]);
    channel.abort();
  }
});

test("only a handshake or an alert of version 3 can begin TLS", async (t) => {
  const cases: [unknown[], boolean][] = [
    [[Uint8Array.of(22, 2)], false],
    [[Uint8Array.of(23, 3)], false],
    [[new Uint8Array(), utf8("G")], false],
    [[new net.DatagramPacket(t.alloc.buffer(), new net.InetSocketAddress("127.0.0.1", 1))], false],
    [[new Uint8Array(), Uint8Array.of(22), Uint8Array.of(3)], true],
    [[Uint8Array.of(21, 3)], true],
  ];
  for (const [pieces, isTls] of cases) {
    const server = new End(t.tls.server.newHandler());
    await server.receive(...pieces);
    assertEquals(server.probe.errors.map((it) => (it as net.SslError).code), isTls ? [] : ["ERR_SSL_NOT_TLS"]);
    server.channel.abort();
  }
});

const named = (t: Scope) =>
  t.tls.serving().sni("localhost", t.tls.serving().applicationProtocols("inner").build()).build();

test("SNI finds the name in a hello that is cut into records of any size", async (t) => {
  const asking = t.tls.forClient().trust(identity.certificate).applicationProtocols("inner").build();
  for (const size of [1, 3, 100]) {
    const client = new End(asking.newHandler("localhost"));
    const server = new End(named(t).newHandler());
    const hello = (await client.output()).subarray(5);
    for (let at = 0; at < hello.length; at += size) server.channel.writeInbound(record(22, hello.slice(at, at + size)));
    await exchange(client, server);
    assertEquals([server.tls.applicationProtocol, server.probe.errors], ["inner", []]);
    for (const { channel } of [client, server]) channel.abort();
  }
});

test("SNI does not wait for a name that cannot come", async (t) => {
  const endless = [record(22, Uint8Array.of(1, 255, 255, 255)), ...Array(5).fill(record(22, new Uint8Array(16384)))];
  const alert = [record(21, Uint8Array.of(2, 40))];
  const empty = [record(22, Uint8Array.of(1, 0, 0, 0))];
  for (const records of [endless, alert, empty]) {
    const server = new End(named(t).newHandler());
    await server.receive(...records);
    assertInstanceOf(server.error, net.SslHandshakeError);
  }
});

test("TLS refuses a channel that is not a stream", async (t) => {
  const tls = t.tls.server.newHandler();
  const probe = new Probe();
  const listener = await t.server({}).handler(probe).bind(t.freeAddress());
  listener.pipeline.addFirst(tls);
  const error = await assertRejects(() => tls.handshakeFuture, net.SslError, "not a stream");
  await listener.closeFuture;
  assertEquals(probe.errors, [error]);
});

test("the failure of a record that no write stands for, such as a session ticket, is reported", async (t) => {
  const [client, server] = [new End(t.tls.client.newHandler("localhost")), new End(t.tls.server.newHandler())];
  const error = new RangeError("boom");
  server.channel.writeInbound(await client.output());
  client.channel.writeInbound(await server.output());
  server.valve.isShut = true;
  server.channel.writeInbound(await client.output());
  await server.output();
  assert(server.tls.handshakeFuture.isSuccess && !server.valve.held.isEmpty);
  server.valve.held.removeAndFailAll(error);
  await server.output();
  assertEquals(server.probe.errors, [error]);
  for (const end of [client, server]) end.channel.abort();
});

testSession("a good record is kept when a damaged one follows in the same read", async (client, server) => {
  const records = [];
  for (const text of ["one", "two"]) {
    client.channel.writeAndFlush(utf8(text));
    records.push(await client.output());
  }
  const bytes = join([...records, DAMAGED]);
  await server.receive(bytes.subarray(0, 3), bytes.subarray(3));
  assertEquals([server.probe.text, server.error.name], ["onetwo", "SslError"]);
});

testEnds("a good handshake is announced before the data and the damage that came with it", async (client, server) => {
  client.channel.writeAndFlush(utf8("early"));
  await server.receive(join([await client.receive(await server.receive(await client.output())), DAMAGED]));
  const events = server.probe.events.filter((name) => /Ssl|^read$|error/.test(name));
  assertEquals(events, ["SslHandshakeCompletionEvent", "read", "error"]);
  assertEquals([server.tls.handshakeFuture.isSuccess, server.error.name], [true, "SslError"]);
});

testEnds("no data passes from a handshake that is not announced as good", async (client, server) => {
  client.channel.writeAndFlush(utf8("early"));
  const flight = await client.receive(await server.receive(await client.output()));
  const wire = server.channel.pipeline.context(server.valve)!;
  wire.execute(() => [flight, "not bytes"].forEach((message) => server.tls.channelRead(wire, message)));
  await server.output();
  assertEquals([server.tls.handshakeFuture.isSuccess, server.probe.length], [false, 0]);
});

testSession("a read of any size is decrypted whole", async (client, server) => {
  const bytes = payload(1 << 20);
  client.channel.writeAndFlush(bytes);
  const pieces = [];
  for (let piece; (piece = await client.output()).length > 0;) pieces.push(piece);
  const all = join(pieces);
  await server.receive(all.subarray(0, 16_000), all.subarray(16_000));
  assertSameBytes(server.probe.bytes, bytes);
});

test("what follows one connection's end or failure reaches no other", async (t) => {
  const pairs = [0, 1, 2].map(
    () => [new End(t.tls.client.newHandler("localhost")), new End(t.tls.server.newHandler())],
  );
  for (const [client, server] of pairs) await exchange(client, server);
  const [[closing, closed], [, broken], [client, server]] = pairs;
  closing.channel.close();
  await closed.receive(join([await closing.output(), DAMAGED]));
  await broken.receive(join([DAMAGED, DAMAGED]));
  client.channel.writeAndFlush(utf8("fine"));
  await exchange(client, server);
  assertEquals([server.probe.text, server.probe.errors, client.probe.errors], ["fine", [], []]);
  for (const { channel } of pairs.flat()) channel.abort();
});

test("two channels that feed each other within a write keep their order", async (t) => {
  const probes = [new Probe(), new Probe()], channels: net.EmbeddedChannel[] = [];
  for (const [i, tls] of [t.tls.server.newHandler(), t.tls.client.newHandler("localhost")].entries()) {
    const wire: net.ChannelHandler = {
      write(_ctx, message, promise) {
        channels[1 - i].pipeline.fireChannelRead(message).fireChannelReadComplete();
        promise.trySuccess();
      },
    };
    channels.push(new net.EmbeddedChannel(wire));
    channels[i].pipeline.addLast(tls, probes[i]);
  }
  for (const channel of channels) channel.writeAndFlush(payload(200_000));
  await eventually(() => {
    for (const channel of channels) channel.runPendingTasks();
    return probes.every(({ length }) => length === 200_000);
  });
  for (const { bytes } of probes) assertSameBytes(bytes, payload(200_000));
  for (const channel of channels) channel.abort();
});

test("an inner handshake ends at once when the outer one fails", async (t) => {
  const inner = t.tls.client.newHandler("localhost"), end = new End(t.tls.client.newHandler("localhost"));
  end.channel.pipeline.addAfter(end.tls, inner);
  const write = end.channel.writeAndFlush(utf8("waits")).addListener(() => {});
  await end.receive(utf8("HTTP/1.1 400"));
  await end.output();
  assertEquals([inner.handshakeFuture.isDone, write.isDone, end.channel.closeFuture.isDone], [true, true, true]);
  assertEquals(end.error.code, "ERR_SSL_NOT_TLS");
});

test("an allocator that throws at any step leaves nothing waiting or unreleased", async (t) => {
  for (let step = 0; step < 10; step++) {
    const [client, server] = [
      new End(t.tls.client.newHandler("localhost")),
      new End(t.tls.serving().build().newHandler()),
    ];
    let left = step;
    const failing = new class extends net.PooledByteBufAllocator {
      override buffer(...given: [number?, number?]) {
        if (left-- === 0) throw new RangeError("full");
        return super.buffer(...given);
      }
    }();
    server.channel.config.setOption(O.ALLOCATOR, failing);
    client.channel.writeAndFlush(utf8("hi")).addListener(() => {});
    server.channel.writeAndFlush(utf8("ho")).addListener(() => {});
    await exchange(client, server);
    server.channel.close();
    await server.output();
    assertEquals([server.channel.closeFuture.isDone, failing.metrics.activeBuffers], [true, 0]);
    client.channel.abort();
    await client.output();
  }
});

test("a handler that is added to a live channel times out too", async (t) => {
  const probe = new Probe(), channel = new net.EmbeddedChannel(probe);
  channel.pipeline.addFirst(t.tls.server.newHandler());
  await channel.settle();
  channel.advanceTimeBy(10_000);
  assertMatch(`${await probe.failed()}`, /timed out after 10000 ms$/);
});

async function writeDuringLongTicket(t: Scope) {
  const big = new Authority(t).issue("a", `1.3.6.1.4.1.99999.1=ASN1:UTF8String:${"a".repeat(20_000)}`);
  const client = new End(t.tls.trusting().identity(big.certificate, big.privateKey).build().newHandler("localhost"));
  const server = new End(t.tls.serving().clientAuth("required").trust(big.certificate).build().newHandler());
  const ticket = await server.receive(await client.receive(await server.receive(await client.output())));
  const firstRecord = 5 + (ticket[3] << 8 | ticket[4]);
  assert(firstRecord < ticket.length);
  await client.receive(ticket.subarray(0, firstRecord));
  const write = client.channel.writeAndFlush(utf8("hi"));
  client.channel.writeInbound(ticket.subarray(firstRecord));
  await exchange(client, server);
  assertEquals([write.isSuccess, server.probe.text], [true, "hi"]);
  for (const { channel } of [client, server]) channel.abort();
}

const NATIVE = tlsStacks([["OpenSSL", "OpenSSL"]], [DENO]);
testTls("a write amid a long session ticket waits for the rest", writeDuringLongTicket, NATIVE, noOpenssl || noLibssl);
