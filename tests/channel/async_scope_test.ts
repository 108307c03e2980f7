import { AsyncLocalStorage } from "node:async_hooks";
import { assertEquals } from "@std/assert";
import * as net from "@sluice/net";
import { utf8 } from "../support/bytes.ts";
import { LIKE_ENDS } from "../support/providers.ts";
import { Probe } from "../support/probe.ts";
import { Child, deno } from "../support/process.ts";
import { echo, eventually, test, tlsStacks, TRANSPORTS, turns } from "../support/scope.ts";
import { lines, Puppet } from "../support/scripted.ts";

const tenant = new AsyncLocalStorage<string>();

/** Notes the store at each inbound event. */
function witness(seen: Set<unknown>): net.ChannelHandler {
  const events = ["Registered", "Active", "Read", "ReadComplete", "WritabilityChanged", "Inactive", "Unregistered"];
  const methods = events.map((event) => [`channel${event}`, (ctx: net.ChannelHandlerContext, message: unknown) => {
    seen.add(tenant.getStore());
    Reflect.get(ctx, `fireChannel${event}`).call(ctx, message);
  }]);
  return { ...Object.fromEntries(methods), handlerRemoved: () => seen.add(tenant.getStore()) };
}

for (const on of [...TRANSPORTS, ...tlsStacks(LIKE_ENDS).map((it) => ({ ...it, tls: true }))]) {
  test(`${on.name}: each connection's events have its own store, whoever causes them`, async (t) => {
    const atServers: Set<unknown>[] = [];
    const address = await t.listen((channel) => {
      atServers.push(new Set([tenant.getStore() ?? `child ${atServers.length}`]));
      tenant.enterWith(`child ${atServers.length - 1}`);
      channel.pipeline.addLast(witness(atServers.at(-1)!), echo);
    });
    const clients = await Promise.all(["alice", "bob", "carol"].map(async (name) => {
      const [seen, probe] = [new Set(), new Probe()];
      const client = t.client((channel) => channel.pipeline.addLast(witness(seen), probe));
      return { name, seen, probe, channel: await tenant.run(name, () => client.connect(address)) };
    }));
    await tenant.run("stranger", () =>
      Promise.all(clients.map(async ({ channel, probe }) => {
        channel.config.autoRead = false;
        channel.writeAndFlush(new Uint8Array(100_000));
        channel.config.autoRead = true;
        await probe.received(100_000);
        await channel.close();
      })));
    await tenant.run("stranger", () => t.group.shutdownGracefully());
    assertEquals(clients.map(({ seen }) => [...seen]), clients.map(({ name }) => [name]));
    assertEquals(atServers.map((seen) => [...seen]), [["child 0"], ["child 1"], ["child 2"]]);
  }, on);
}

test("tasks and listeners have the store of whoever added them, and timeouts the channel's", async () => {
  const seen: unknown[] = [];
  const note = () => seen.push(tenant.getStore());
  const channel = tenant.run(
    "own",
    () => new net.EmbeddedChannel(new net.WriteTimeoutHandler(5), { exceptionCaught: note }),
  );
  const promise = channel.newPromise();
  for (const name of ["a", "b"]) tenant.run(name, () => channel.eventLoop.execute(note));
  tenant.run("listener", () => promise.addListener(note));
  await turns(1);
  tenant.run("stranger", () => {
    promise.setSuccess();
    channel.write("never flushed");
    channel.advanceTimeBy(5);
  });
  assertEquals(seen, ["a", "b", "listener", "own"]);
});

test("a pool's channels do not carry the store of the caller that they were made for", async (t) => {
  const seen = new Set();
  const pool = t.stack.use(new net.ChannelPool(t.client(witness(seen)).remoteAddress(await t.listen(echo))));
  await using lease = await tenant.run("first caller", () => pool.acquire());
  await lease.channel.writeAndFlush(utf8("x"));
  assertEquals([...seen], [undefined]);
});

test("stores stay apart on a Deno without the fast primitives", async () => {
  const source = `import { AsyncLocalStorage } from "node:async_hooks";
    const real = Deno.internal;
    Object.defineProperty(globalThis, "Deno", { value: Object.create(Deno, { internal: { value: Symbol() } }) });
    const net = await import(${JSON.stringify(import.meta.resolve("@sluice/net"))}), store = new AsyncLocalStorage();
    const channel = store.run("own", () => new net.EmbeddedChannel({ channelInactive: () => console.log(store.getStore()) }));
    console.log(Deno.internal === real);
    store.run("stranger", () => channel.close());`;
  const { text } = await new Child(deno(`data:application/javascript,${encodeURIComponent(source)}`)).finish();
  assertEquals(text, "false\nown\n");
});

test("a store that channelActive or channelRead enters stays that channel's own", async (t) => {
  const seen: unknown[] = [];
  const handler: net.ChannelHandler = {
    channelActive: () => tenant.enterWith("anonymous"),
    channelRead(_ctx, name) {
      seen.push(tenant.getStore());
      tenant.enterWith(`${name}`);
    },
  };
  const [a, b] = await Promise.all([0, 1].map(() => Puppet.open(t.group.next(), ...lines(), handler)));
  for (const [{ socket }, name] of [[a, "alice"], [b, "bob"], [a, "-"], [b, "-"]] as const) socket.receive(`${name}\n`);
  assertEquals([seen, tenant.getStore()], [["anonymous", "anonymous", "alice", "bob"], undefined]);
});

test("a timeout that another connection adds, and ctx.execute, have the channel's store", () => {
  const seen: unknown[] = [];
  const note = () => seen.push(tenant.getStore());
  const channel = tenant.run("own", () => new net.EmbeddedChannel({ userEventTriggered: note }));
  tenant.run("other", () => {
    channel.pipeline.addFirst(new net.IdleStateHandler({ readerIdleMillis: 100 }));
    channel.pipeline.context(net.IdleStateHandler)!.execute(note);
    channel.eventLoop.schedule(note, 150);
  });
  channel.advanceTimeBy(150);
  assertEquals(seen, ["own", "own", "other"]);
});

test("an EmbeddedChannel with no store of its own gives handlers that of the test", () => {
  const seen: unknown[] = [];
  const channel = new net.EmbeddedChannel({ channelRead: () => seen.push(tenant.getStore()) });
  for (const name of ["a", "b"]) tenant.run(name, () => channel.writeInbound(1));
  assertEquals(seen, ["a", "b"]);
});

test("an entered store lasts also where the input has waited, and one for a single message does not", async (t) => {
  const seen: unknown[] = [];
  const { socket } = await Puppet.open(t.group.next(), {
    channelRead: (ctx, bytes) => ctx.fireChannelRead(`${bytes}`) && net.release(bytes),
  }, {
    channelRead(ctx, text: string) {
      for (const word of text.split(" ")) {
        if (word === "traced") tenant.run("trace", () => ctx.fireChannelRead(word));
        else ctx.fireChannelRead(word);
      }
    },
  }, {
    async channelRead(_ctx, word: string) {
      if (word.startsWith("=")) tenant.enterWith(word);
      else seen.push(tenant.getStore());
      await turns(1);
    },
  });
  socket.receive("? =alice ? traced ?");
  await eventually(() => seen.length === 4);
  socket.receive("? =bob ?");
  await eventually(() => seen.length === 6);
  await turns();
  assertEquals(seen, [undefined, "=alice", "trace", "=alice", "=alice", "=bob"]);
});

for (const on of TRANSPORTS) {
  const styles = {
    enterWith(name: string, pass: () => unknown) {
      tenant.enterWith(name);
      pass();
    },
    run: (name: string, pass: () => unknown) => tenant.run(name, pass),
    async later(name: string, pass: () => unknown) {
      tenant.enterWith(name);
      await turns(1);
      pass();
    },
  };
  for (const [style, tag] of Object.entries(styles)) {
    test(`${on.name}: the store that a listener's handler sets (${style}) is only that connection's`, async (t) => {
      const seen: unknown[] = [];
      let count = 0;
      const server = t.server({ channelActive: () => seen.push(tenant.getStore()) }).handler({
        channelRead(ctx, child) {
          const pass = () => ctx.fireChannelRead(child);
          return ++count % 2 === 1 ? tag(`child ${count}`, pass) : pass();
        },
      });
      const { localAddress } = await tenant.run("server", () => server.bind(t.freeAddress()));
      await Promise.all([1, 2, 3, 4].map(() => t.dial(localAddress)));
      await eventually(() => seen.length === 4);
      assertEquals(seen, ["child 1", "server", "child 3", "server"]);
    }, on);
  }
}

test("a connection that another one's close lets in has its listener's stores", async (t) => {
  const seen: unknown[] = [];
  const admissions: (() => unknown)[] = [];
  const { localAddress } = await t.server({
    channelActive() {
      seen.push(tenant.getStore());
      tenant.enterWith("alice");
    },
    channelInactive: () => admissions.shift()?.(),
  }).handler({
    channelActive: () => tenant.enterWith("server"),
    channelRead(ctx, child) {
      if (seen.length === 0) ctx.fireChannelRead(child);
      else admissions.push(() => ctx.fireChannelRead(child));
    },
  }).bind(t.freeAddress());
  const first = await t.dial(localAddress);
  await eventually(() => seen.length === 1);
  await t.dial(localAddress);
  await eventually(() => admissions.length === 1);
  await first.closeWrite();
  await eventually(() => seen.length === 2);
  assertEquals(seen, ["server", "server"]);
});

test("what a listener's task enters for a connection that it had kept reaches no other", async (t) => {
  const seen: unknown[] = [];
  const server = t.server({ channelActive: () => seen.push(tenant.getStore()) }).handler({
    channelRead: (ctx, child) =>
      ctx.execute(() => {
        tenant.enterWith(`child ${seen.length}`);
        ctx.fireChannelRead(child);
      }),
  });
  const { localAddress } = await tenant.run("server", () => server.bind(t.freeAddress()));
  for (const count of [1, 2, 3]) {
    await t.dial(localAddress);
    await eventually(() => seen.length === count);
  }
  assertEquals(seen, ["server", "server", "server"]);
});

for (const on of TRANSPORTS) {
  test(`${on.name}: a receive allocator sees its own channel's store`, async (t) => {
    const seen = new Set<string>(), address = await t.listen(echo);
    const clients = await Promise.all(["alice", "bob", "carol"].map(async (name) => {
      const probe = new Probe(), guess = () => (seen.add(`${name} sees ${tenant.getStore()}`), 16);
      const client = t.client(probe, [[net.ChannelOption.RCVBUF_ALLOCATOR, {
        newHandle: () => ({ guess, record() {} }),
      }]]);
      return { probe, channel: await tenant.run(name, () => client.connect(address)) };
    }));
    for (const { channel } of clients) channel.writeAndFlush(new Uint8Array(1000));
    for (const { probe } of clients) await probe.received(1000);
    assertEquals([...seen].sort(), ["alice sees alice", "bob sees bob", "carol sees carol"]);
  }, on);

  test(`${on.name}: a receive allocator sees what a handler has just entered`, async (t) => {
    const stores: unknown[] = [], guess = () => (stores.push(tenant.getStore()), 16);
    const logIn: net.ChannelHandler = {
      channelRead(ctx, message) {
        tenant.enterWith("alice");
        ctx.fireChannelRead(message);
      },
    };
    const { client, atServer } = await t.pair({
      handlers: [logIn],
      server: [[net.ChannelOption.RCVBUF_ALLOCATOR, { newHandle: () => ({ guess, record() {} }) }]],
    });
    client.writeAndFlush(new Uint8Array(48));
    await atServer.received(48);
    assertEquals(stores.slice(0, 3), [undefined, "alice", "alice"]);
  }, on);
}
