// Loading OpenSSL, and freeing what it allocates.
import { assertEquals, assertMatch } from "@std/assert";
import { Authority, CA, SAN } from "../../support/authority.ts";
import { noOpenssl } from "../../support/pki.ts";
import { bareScript, Child, script } from "../../support/process.ts";
import { noLibssl } from "../../support/providers.ts";
import { DENO, identity, type Scope, test } from "../../support/scope.ts";
import { presenting, sServer } from "../../support/tls_peers.ts";

const testNative = (name: string, run: (t: Scope) => unknown) => test(name, run, DENO, noLibssl || noOpenssl);

const PRELUDE = `import { OpenSsl } from "@sluice/net/openssl";
  const { certificate, privateKey } = ${JSON.stringify(identity)};
  const serving = () => net.SslContextBuilder.forServer(certificate, privateKey).provider(OpenSsl);`;

/** Has OpenSSL report each connection and context that any thread makes or frees. */
const CENSUS = `const P = "pointer";
  const { symbols } = Deno.dlopen("libssl.so.3", {
    CRYPTO_get_ex_new_index: { parameters: ["i32", "i64", P, P, P, P], result: "i32" },
  });
  let alive = 0;
  const counter = (step) => Deno.UnsafeCallback.threadSafe({ parameters: [], result: "void" }, () => void (alive += step));
  const counters = [counter(1), counter(-1)];
  for (const kind of [0, 1]) symbols.CRYPTO_get_ex_new_index(kind, 0n, null, counters[0].pointer, null, counters[1].pointer);
  async function settlesAt(wanted) {
    for (let tries = 0; alive !== wanted && tries < 1000; tries++) {
      globalThis.gc?.();
      await new Promise((resolve) => setTimeout(resolve, 10));
    }
    console.log(alive - wanted);
  }`;

/** Ends at once, since the counters would be called after the program had gone. */
async function census(source: string, ...flags: string[]) {
  const end = `console.log("done"); Deno.kill(Deno.pid, "SIGKILL");`;
  return (await new Child(script(PRELUDE + CENSUS + source + end, "-A", "--unstable-net", ...flags)).finish()).text;
}

Deno.test("without permission or off Linux, OpenSsl says why, and build() throws that", async () => {
  const source = `const { OpenSsl } = await import("@sluice/net/openssl");
    const { SslContextBuilder } = await import("@sluice/net");
    console.log(OpenSsl.isAvailable, OpenSsl.unavailabilityCause.message);
    try { SslContextBuilder.forClient().provider(OpenSsl).build(); } catch (error) { console.log(error.name); }`;
  const cases = [
    [`Object.defineProperty(Deno, "build", { value: { os: "linux" } });`, [], /--allow-ffi/],
    [`Object.defineProperty(Deno, "build", { value: { os: "darwin" } });`, ["-A"], /needs Linux/],
    [
      `Object.defineProperty(Deno, "build", { value: { os: "linux" } }); Deno.dlopen = () => { throw "gone"; };`,
      ["-A"],
      /did not load \(gone\); install OpenSSL 3/,
    ],
  ] as const;
  for (const [change, flags, reason] of cases) {
    const { text } = await new Child(bareScript(change + source, ...flags)).finish();
    assertMatch(text, new RegExp(`^false Cannot use OpenSSL: .*${reason.source}.*default provider.*\nSslError\n$`));
  }
});

testNative("it needs only --allow-ffi, and keeps no program alive", async () => {
  const source =
    `${PRELUDE} new net.EmbeddedChannel(serving().build().newHandler()); console.log(OpenSsl.isAvailable);`;
  assertEquals(await new Child(script(source, "--allow-ffi")).finish(), { code: 0, text: "true\n" });
});

testNative("with no trust() a client has the system's roots", async (t) => {
  const pki = new Authority(t), root = pki.issue("root", CA), leaf = pki.issue("a", SAN, { by: root });
  const { address } = await sServer(t, ...presenting(t, leaf));
  const source = `${PRELUDE} await using group = new net.EventLoopGroup();
    const client = () => net.SslContextBuilder.forClient().provider(OpenSsl);
    const list = ${JSON.stringify(pki.revocationList(root, [leaf]))};
    const other = ${JSON.stringify(pki.revocationList(pki.issue("other", CA)))};
    const listing = [client().revocationLists(list).revocationLists(other), client().revocationLists(other)];
    for (const builder of [client(), ...listing, client(), client().trust(certificate)]) {
      const tls = builder.build().newHandler("svc.test");
      await new net.Bootstrap().group(group).channel(net.DenoSocketChannel)
        .handler(({ pipeline }) => pipeline.addLast(tls, { exceptionCaught() {} })).connect("127.0.0.1", ${address.port});
      console.log(await tls.handshakeFuture.then(() => "ok", (error) => error.code));
      await tls.handshakeFuture.channel.close();
    }`;
  const { text } = await new Child(script(source, "-A"), { SSL_CERT_FILE: root.certFile }).finish();
  assertEquals(text, "ok\nCERT_REVOKED\nUNABLE_TO_GET_CRL\nok\nUNABLE_TO_VERIFY_LEAF_SIGNATURE\n");
});

testNative("a connection is freed when it closes or fails, and a context when build() fails", async () => {
  const source = `const server = serving().build(), client = net.SslContextBuilder.forClient().provider(OpenSsl);
    const clients = [client.build(), client.trust(certificate).build()], base = alive;
    try { serving().cipherSuites("ECDHE-RSA-AES128-SHA").build(); } catch { console.log(alive - base); }
    const group = new net.EventLoopGroup(), quiet = { exceptionCaught() {} }, kept = [];
    const secure = (tls) => ({ pipeline }) => void kept.push(pipeline.addLast(tls(), quiet));
    const { localAddress } = await new net.ServerBootstrap().group(group).channel(net.DenoServerSocketChannel)
      .childHandler(secure(() => server.newHandler())).bind("127.0.0.1", 0);
    for (const context of clients) for (const end of ["close", "abort"]) for (const waits of [true, false]) {
      const tls = context.newHandler("localhost");
      const channel = await new net.Bootstrap().group(group).channel(net.DenoSocketChannel).handler(secure(() => tls))
        .connect(localAddress);
      if (waits) await tls.handshakeFuture.catch(() => {});
      await channel[end]();
    }
    await settlesAt(base);`;
  assertEquals(await census(source), "0\n0\ndone\n");
});

testNative("dropped contexts and channels are freed, but no context that a connection uses", async () => {
  const source = `serving().build();
    await settlesAt(2);
    const start = () => new net.EmbeddedChannel(
      net.SslContextBuilder.forClient().provider(OpenSsl).trust(certificate).build().newHandler("localhost"),
    );
    globalThis.kept = start();
    (() => { for (let i = 0; i < 20; i++) start(); })();
    await settlesAt(2 + 3);`;
  assertEquals(await census(source, "--v8-flags=--expose-gc"), "0\n0\ndone\n");
});

testNative("all that a worker has is freed, however it ends", async () => {
  const body = `import * as net from "@sluice/net"; ${PRELUDE}
    const context = net.SslContextBuilder.forClient().provider(OpenSsl).trust(certificate).build();
    globalThis.kept = [serving().build(), ...[1, 2, 3].map(() => new net.EmbeddedChannel(context.newHandler("localhost")))];
    kept[2].abort();
    await kept[2].settle();
    onmessage = ({ data }) => (0, eval)(data);
    postMessage("ready");`;
  const source = `for (const ending of ["close()", "Deno.exit()", "throw 1", ""]) {
      const worker = new Worker(${
    JSON.stringify(`data:text/javascript,${encodeURIComponent(body)}`)
  }, { type: "module" });
      worker.onerror = (event) => event.preventDefault();
      await new Promise((resolve) => worker.onmessage = resolve);
      console.log(alive);
      if (ending) worker.postMessage(ending);
      else worker.terminate();
      await settlesAt(0);
    }`;
  assertEquals((await census(source)).replace(/^error.*\n( .*\n)*/gm, ""), "8\n0\n".repeat(4) + "done\n");
});

testNative("an exit listener that still uses TLS gets an error, and no crash", async () => {
  const source =
    `${PRELUDE} const context = net.SslContextBuilder.forClient().provider(OpenSsl).trust(certificate).build();
    const channel = new net.EmbeddedChannel(context.newHandler("localhost"));
    process.on("exit", () => {
      channel.writeInbound(Uint8Array.of(22, 3, 3));
      new net.EmbeddedChannel(context.newHandler("localhost"));
      try { serving().build(); } catch (error) { console.log(error.message); }
    });`;
  assertEquals(await new Child(script(source, "-A")).finish(), {
    code: 0,
    text: "Cannot use OpenSSL: the program is exiting\n",
  });
});
