// No connection waits for more than a few rounds of the others. Waits are counted in the others' messages, not in time.
import { mock } from "node:test";
import { assert, assertEquals, assertInstanceOf } from "@std/assert";
import * as net from "@sluice/net";
import { assertSameBytes, payload, readAll, utf8 } from "../support/bytes.ts";
import { Probe } from "../support/probe.ts";
import { Child, script } from "../support/process.ts";
import {
  block,
  DENO,
  echo,
  EPOLL,
  eventually,
  noEpoll,
  notLinux,
  type Options,
  type Scope,
  test,
  testEachTransport,
  turns,
} from "../support/scope.ts";

const O = net.ChannelOption;

for (const server of [DENO, EPOLL]) {
  test(
    `${server.name}: 400 busy connections are served in turn, each with its own bytes`,
    async (t) => {
      const count = 400, total = 20 * count, last = Array(count).fill(0), done = Promise.withResolvers<void>();
      const address = await t.listen(echo), clients = [];
      let echoes = 0, longest = 0, wrong = 0;
      for (let i = 0; i < count; i++) {
        const channelRead = (ctx: net.ChannelHandlerContext, buf: net.ByteBuf) => {
          if (buf.getInt(0) !== i || buf.getInt(4) !== last[i]) wrong++;
          if (echoes === total) return buf.release(), done.resolve();
          longest = Math.max(longest, ++echoes - last[i]);
          ctx.writeAndFlush(buf.setInt(4, last[i] = echoes));
        };
        clients.push(await t.client({ channelRead, exceptionCaught() {} }).connect(address));
      }
      clients.forEach((client, i) => client.writeAndFlush(client.alloc.buffer().writeInt(i).writeInt(0)));
      await done.promise;
      const rounds = Math.max(longest, total - Math.min(...last)) / count;
      assert(rounds < 4, `${rounds} rounds`);
      assertEquals(wrong, 0);
    },
    { ...server, client: EPOLL.client },
    noEpoll,
  );
}

test("deno: 300 connections that only send take turns", async (t) => {
  const count = 300, sent = Array(count).fill(0), done = Promise.withResolvers<void>(), members: net.Channel[] = [];
  const address = await t.listen((channel) => members.push(channel));
  for (let i = 0; i < count; i++) await t.dial(address);
  await eventually(() => members.length === count);
  const send = (i: number): unknown =>
    Math.max(...sent) === 40
      ? done.resolve()
      : members[i].writeAndFlush(utf8("x")).addListener(() => (sent[i]++, send(i)));
  members.forEach((_, i) => send(i));
  await done.promise;
  assert(Math.min(...sent) >= 20, `${Math.min(...sent)} against 40`);
  for (const member of members) member.abort();
});

testEachTransport("a flood with a slow handler does not keep Deno from looking at its other sockets", async (t) => {
  const other = t.stack.use(Deno.listen({ hostname: "127.0.0.1", port: 0 }));
  const [near, far] = await Promise.all([
    t.dial(new net.InetSocketAddress("127.0.0.1", other.addr.port)),
    other.accept(),
  ]);
  let reads = 0;
  const slow = {
    channelRead(_ctx: unknown, buf: net.ByteBuf) {
      if (++reads === 5) near.write(utf8("x"));
      buf.release();
      block(4);
    },
  };
  const options: Options = [[O.RCVBUF_ALLOCATOR, new net.FixedRecvByteBufAllocator(1)], [O.MAX_MESSAGES_PER_READ, 1]];
  const { client, server } = await t.pair({ handlers: [slow], server: options });
  client.writeAndFlush(payload(200));
  await t.stack.use(far).read(new Uint8Array(1));
  assert(reads < 15, `${reads} reads`);
  server.abort();
});

test(
  "epoll: after a stall, a flood beside many idle connections gets no long run ahead of the timers",
  async (t) => {
    const done = Promise.withResolvers<void>();
    let reads = 0, readsAtTurn = 0, longest = 0;
    const options: Options = [[O.RCVBUF_ALLOCATOR, new net.FixedRecvByteBufAllocator(1)], [O.MAX_MESSAGES_PER_READ, 1]];
    const address = await t.listen({
      channelRead(_ctx, buf: net.ByteBuf) {
        buf.release();
        block(1);
        longest = Math.max(longest, ++reads - readsAtTurn);
        if (reads === 60) done.resolve();
        setImmediate(() => {
          if (readsAtTurn === 0) block(100);
          readsAtTurn = reads;
        });
      },
    }, options);
    for (let i = 0; i < 400; i++) await t.client().connect(address);
    (await t.client().connect(address)).writeAndFlush(payload(60));
    await done.promise;
    await turns(1);
    assert(longest < 8, `${longest} reads`);
  },
  EPOLL,
  noEpoll,
);

test("a chain of slow tasks does not keep Deno from looking at its sockets", async (t) => {
  const { client, atServer } = await t.pair(), loop = t.group.next(), done = Promise.withResolvers<void>();
  let tasks = 0;
  const task = () => {
    if (++tasks === 200) client.writeAndFlush(utf8("x"));
    block(0.05);
    if (atServer.length > 0) done.resolve();
    else loop.execute(task);
  };
  loop.execute(task);
  await done.promise;
  assert(tasks < 1500, `${tasks} tasks`);
});

/** A room whose first member sends lines, and whose second reads them at once. */
async function room(t: Scope, options: Options, serve: (channel: net.Channel, room: net.ChannelGroup) => unknown) {
  const members = new net.ChannelGroup();
  const address = await t.listen((channel) => {
    members.add(channel);
    channel.pipeline.addLast(new net.LineBasedFrameDecoder(), new net.StringDecoder(), new net.StringEncoder());
    return serve(channel, members);
  }, options);
  const [sender, reader] = [await t.dial(address), await t.dial(address)];
  await eventually(() => members.size === 2);
  return { members, sender, received: readAll(reader) };
}

const LINES = Array.from({ length: 30_000 }, (_, i) => `${i % 10}\n`).join("");
const POLICIES = {
  "a limit": { options: [[O.MAX_PENDING_WRITE_BYTES, 20_000]] as Options, wants: () => true },
  "a filter": { options: [], wants: (member: net.Channel) => member.isWritable },
};

for (const [policy, { options, wants }] of Object.entries(POLICIES)) {
  for (const style of ["handler", "loop"]) {
    testEachTransport(`a burst of lines from a ${style} reaches a fast member under ${policy}`, async (t) => {
      let handled = 0;
      const { members, sender, received } = await room(t, options, async (channel, members) => {
        const send = (line: string) => {
          handled++;
          members.writeAndFlush(`${line}\n`, (member) => member !== channel && wants(member));
        };
        if (style === "handler") channel.pipeline.addLast({ channelRead: (_ctx, line: string) => send(line) });
        else for await (const line of net.messages<string>(channel)) send(line);
      });
      await new Blob([LINES]).stream().pipeTo(sender.writable);
      await eventually(() => handled === LINES.length / 2);
      await members.close();
      assertSameBytes(await received, utf8(LINES));
    });
  }
}

testEachTransport("a burst reaches a fast member behind TLS", async (t) => {
  t.on = { ...t.on, tls: true };
  const { server: member, atClient } = await t.pair({ server: [[O.MAX_PENDING_WRITE_BYTES, 20_000]] });
  const forward = { channelRead: (_ctx: unknown, line: unknown) => member.writeAndFlush(line) };
  const { client: sender } = await t.pair({ handlers: [new net.LineBasedFrameDecoder(), forward] });
  sender.writeAndFlush(utf8(LINES.slice(0, 10_000)));
  await Promise.race([atClient.received(5000), member.closeFuture]);
  assertEquals(member.closeCause, undefined);
});

for (const limit of [256 << 20, 1 << 20]) {
  testEachTransport(`a burst reaches a member with an async write method, under a limit of ${limit}`, async (t) => {
    const slow: net.ChannelHandler = {
      async write(ctx, message, promise) {
        await null;
        ctx.write(message, promise);
      },
    };
    const { server: member, atClient } = await t.pair({
      handlers: [slow],
      server: [[O.MAX_PENDING_WRITE_BYTES, limit]],
    });
    const members = new net.ChannelGroup().add(member);
    const { client: sender } = await t.pair({
      handlers: [new net.LineBasedFrameDecoder(), { channelRead: (_ctx, line) => members.writeAndFlush(line) }],
      server: [[O.RCVBUF_ALLOCATOR, new net.FixedRecvByteBufAllocator(65536)]],
    });
    sender.writeAndFlush(utf8(LINES.slice(0, 20_000)));
    await Promise.race([atClient.received(10_000), member.closeFuture]);
    assertEquals(member.closeCause, undefined);
  });
}

test(
  "deno: members that stop reading do not each pin a large copy of what they share",
  async (t) => {
    const members = new net.ChannelGroup(), address = await t.listen((channel) => members.add(channel));
    for (let i = 0; i < 150; i++) await t.dial(address);
    await eventually(() => members.size === 150);
    const bytes = payload(100_000), { metrics } = t.group;
    for (let i = 0; i < 60; i++) for (const write of members.writeAndFlush(bytes)) write.addListener(() => {});
    let written = metrics.bytesWritten;
    await eventually(async () => {
      await turns(10);
      return written === (written = t.group.metrics.bytesWritten);
    });
    assert(t.alloc.metrics.activeBytes < 20 << 20, `${t.alloc.metrics.activeBytes} bytes`);
    for (const member of members) member.abort();
  },
  DENO,
  notLinux,
);

test("an EmbeddedChannel enforces its limit at the write, also for writes that a handler holds", () => {
  let queue: net.PendingWriteQueue;
  const channel = new net.EmbeddedChannel({
    handlerAdded: (ctx) => void (queue = new net.PendingWriteQueue(ctx)),
    write: (_ctx, message, promise) => queue.add(message, promise),
    exceptionCaught() {},
  });
  channel.config.setOption(O.MAX_PENDING_WRITE_BYTES, 100_000);
  const writes = Array.from({ length: 11 }, () => channel.writeAndFlush(payload(10_000)).addListener(() => {}));
  assertInstanceOf(writes[10].cause, net.WriteOverflowError);
});

testEachTransport("a burst is answered while a test has fake timers", async (t) => {
  const reply = { channelRead: (ctx: net.ChannelHandlerContext, line: unknown) => ctx.writeAndFlush(line) };
  const { client, atClient } = await t.pair({ handlers: [new net.LineBasedFrameDecoder(), reply] });
  t.stack.defer(() => mock.timers.reset());
  mock.timers.enable({ apis: ["setImmediate"] });
  client.writeAndFlush(utf8(LINES.slice(0, 6000)));
  assertEquals((await atClient.received(3000)).length, 3000);
});

testEachTransport("a burst from 150 loops at once reaches a fast member", async (t) => {
  const accepted = Promise.withResolvers<net.Channel>(), senders = [];
  const { port } = await t.listen(accepted.resolve, [[O.MAX_PENDING_WRITE_BYTES, 1 << 20]]);
  const source =
    `const conn = await Deno.connect({ hostname: "127.0.0.1", port: ${port} }), bytes = new Uint8Array(1 << 20);
    for (let total = 0; total < 3_000_000;) total += await conn.read(bytes);
    console.log("whole");`;
  const reader = t.stack.use(new Child(script(source, "-A"))), member = await accepted.promise;
  const address = await t.listen(async (channel) => {
    channel.pipeline.addLast(new net.FixedLengthFrameDecoder({ frameLength: 1000 }));
    for await (const frame of net.messages(channel)) member.writeAndFlush(frame);
  }, [[O.RCVBUF_ALLOCATOR, new net.FixedRecvByteBufAllocator(20_000)]]);
  while (senders.length < 150) senders.push(await t.client().connect(address));
  const bytes = payload(20_000);
  for (const sender of senders) sender.writeAndFlush(bytes);
  await Promise.race([reader.match(/whole/), member.closeFuture]);
  assertEquals(member.closeCause, undefined);
});

testEachTransport("beside slow neighbours, what a peer sent before its reset is still read", async (t) => {
  const busy = await t.listen({ ...echo, channelRead: (ctx, buf) => (block(1), ctx.write(buf)) }), neighbours = [];
  while (neighbours.length < 130) neighbours.push(await t.client(echo).connect(busy));
  t.on = { ...t.on, client: EPOLL.client };
  const { client, server, atServer } = await t.pair({ client: [[O.SO_LINGER, 0]], server: [[O.AUTO_READ, false]] });
  for (const neighbour of neighbours) neighbour.writeAndFlush(utf8("x"));
  await client.writeAndFlush(payload(20_000));
  client.abort();
  server.writeAndFlush(utf8("x")).addListener(() => {});
  assertEquals((await atServer.saw("inactive")).length, 20_000);
  for (const neighbour of neighbours) neighbour.abort();
}, noEpoll);

test("deno: the allowance for bursts is the whole thread's", async (t) => {
  const members = new net.ChannelGroup(), chunk = payload(10_000);
  while (members.size < 8) members.add((await t.pair({ server: [[O.MAX_PENDING_WRITE_BYTES, 100_000]] })).server);
  let peak = 0;
  for (let i = 0; i < 500; i++) {
    for (const write of members.writeAndFlush(chunk)) write.addListener(() => {});
    peak = Math.max(peak, t.group.metrics.pendingWriteBytes);
  }
  assert(peak > 16 << 20 && peak < 17 << 20, `${peak} bytes`);
  for (const member of members) member.abort();
});

test("deno: the allowance for bursts comes back, whether their members took them or overflowed", async (t) => {
  const chunk = payload(10_000), options: Options = [[O.MAX_PENDING_WRITE_BYTES, 100_000]];
  for (let round = 0; round < 4; round++) {
    const { server: deaf, client } = await t.pair({ server: options, client: [[O.AUTO_READ, false]] });
    for (let i = 0; i < 1400; i++) deaf.writeAndFlush(chunk).addListener(() => {});
    assert(deaf.isOpen);
    await deaf.closeFuture;
    client.abort();
    const { server, atClient } = await t.pair({ server: options });
    for (let i = 0; i < 50; i++) server.writeAndFlush(chunk);
    await atClient.received(50 * chunk.length);
  }
});

testEachTransport("a shutdown during a burst handles the lines that were read", async (t) => {
  let handled = 0;
  const options: Options = [[O.RCVBUF_ALLOCATOR, new net.FixedRecvByteBufAllocator(8000)]];
  const { sender, received } = await room(t, options, (channel, members) =>
    channel.pipeline.addLast({
      channelRead() {
        if (++handled === 10) t.group.shutdownGracefully();
        members.writeAndFlush("x", (member) => member !== channel);
      },
    }));
  await sender.write(utf8(LINES.slice(0, 6000)));
  await received;
  assertEquals(handled, 3000);
});

testEachTransport(
  "a loop may pass the limit until the socket has been tried, and no longer",
  async (t) => {
    const { server, atClient, client } = await t.pair({ server: [[O.MAX_PENDING_WRITE_BYTES, 100_000]] });
    const kilobyte = payload(1000);
    for (let i = 0; i < 1000; i++) server.writeAndFlush(kilobyte);
    await Promise.race([atClient.received(1_000_000), server.closeFuture]);
    assertEquals(server.closeCause, undefined);
    client.config.autoRead = false;
    for (let i = 0; i < 14_000; i++) server.writeAndFlush(kilobyte).addListener(() => {});
    await server.closeFuture;
    assertInstanceOf(server.closeCause, net.WriteOverflowError);
    client.abort();

    const { server: flooded } = await t.pair({ server: [[O.MAX_PENDING_WRITE_BYTES, 100_000]] });
    let count = 0;
    for (; flooded.isOpen; count++) flooded.writeAndFlush(kilobyte).addListener(() => {});
    assert(count < 30_000, `${count} writes`);
  },
);

testEachTransport("a member that does not read holds a sender up only once", async (t) => {
  const { server: deaf, client } = await t.pair({ client: [[O.AUTO_READ, false]] });
  const turnsSeen = new Set<number>();
  let turn = 0, handled = 0;
  deaf.writeAndFlush(payload(32 << 20)).addListener(() => {});
  const { client: sender } = await t.pair({
    handlers: [new net.FixedLengthFrameDecoder({ frameLength: 1 }), {
      channelRead(_ctx, buf) {
        if (!turnsSeen.has(turn)) setImmediate(() => turn++);
        turnsSeen.add(turn);
        handled++;
        deaf.writeAndFlush(buf).addListener(() => {});
      },
    }],
  });
  sender.writeAndFlush(payload(1000));
  await eventually(() => handled === 1000);
  assert(turnsSeen.size < 100, `${turnsSeen.size} turns`);
  for (const channel of [deaf, client]) channel.abort();
});

test(
  "epoll: connections are served while all of Deno's 32 threads are blocked",
  async (t) => {
    const source =
      `const { symbols } = Deno.dlopen("libc.so.6", { pause: { parameters: [], result: "i32", nonblocking: true } });
    const server = await new net.ServerBootstrap().group(new net.EventLoopGroup()).channel(epoll.EpollServerSocketChannel)
      .childHandler({ channelRead: (ctx, message) => ctx.writeAndFlush(message) }).bind("127.0.0.1", 0);
    for (let i = 0; i < 40; i++) symbols.pause();
    console.log("Listening on " + server.localAddress);`;
    const probe = new Probe(), port = await t.stack.use(new Child(script(source, "-A"))).port();
    const client = await t.client(probe).connect("127.0.0.1", port);
    for (let i = 1; i <= 5; i++) {
      await new Promise((resolve) => setTimeout(resolve, i)); // The poller parks.
      client.writeAndFlush(utf8("x"));
      await probe.received(i);
    }
    assertEquals(probe.text, "xxxxx");
  },
  DENO,
  noEpoll,
);

test(
  "epoll: lingering closes take none of those threads, and end at their time or at a reset",
  async (t) => {
    const deaf: net.Channel[] = [], address = await t.listen((channel) => deaf.push(channel), [[O.AUTO_READ, false]]);
    const linger = async (seconds: number) => {
      const channel = await t.client({}, [[O.SO_LINGER, seconds], [O.SO_SNDBUF, 200_000]]).connect(address);
      channel.writeAndFlush(payload(1 << 20)).addListener(() => {});
      return { closed: channel.abort() };
    };
    const long = [];
    while (long.length < 40) long.push((await linger(60)).closed);
    const { closed } = await linger(1);
    await Deno.stat(".");
    assert(!closed.isDone);
    await closed;
    assert(long.every(({ isDone }) => !isDone));
    for (const channel of deaf) channel.abort();
    await Promise.all(long);
  },
  EPOLL,
  noEpoll,
);

test("tasks that follow each other through promises let Deno poll its sockets", async (t) => {
  const { server, client, atServer } = await t.pair();
  let tasks = 0;
  for (; atServer.length === 0 && tasks < 3000; tasks++) {
    await new Promise<void>((resolve) => server.eventLoop.execute(resolve));
    block(0.1);
    if (tasks === 300) client.writeAndFlush(Uint8Array.of(1));
  }
  assert(tasks < 2000, `${tasks} tasks ran first`);
});
