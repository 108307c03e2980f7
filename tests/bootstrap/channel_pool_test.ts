import { assert, assertEquals, assertMatch, assertRejects, assertStrictEquals, assertThrows } from "@std/assert";
import { ChannelOption, ChannelPool, ChannelPoolError, type ChannelPoolOptions, ConnectError } from "@sluice/net";
import { Random } from "../support/random.ts";
import { closedPort, echo, eventually, type Scope, test, turns } from "../support/scope.ts";

async function poolOf(t: Scope, options: ChannelPoolOptions) {
  return t.stack.use(new ChannelPool(t.client().remoteAddress(await t.listen(echo)), options));
}

test("a pool reuses channels, and serves waiters in order within its bounds", async (t) => {
  const pool = await poolOf(t, { maxConnections: 1, maxPendingAcquires: 2 }),
    first = await pool.acquire(),
    order: number[] = [];
  const waiters = [1, 2].map(async (n) => {
    await using lease = await pool.acquire();
    assertStrictEquals(lease.channel, first.channel);
    first.release(); // A second release must not end this lease.
    order.push(n, pool.leasedCount);
  });
  assertEquals((await assertRejects(() => pool.acquire(), ChannelPoolError, "maxPendingAcquires")).reason, "full");
  assertEquals(pool.pendingCount, 2);
  first.release();
  await Promise.all(waiters);
  assertEquals([order, pool.idleCount], [[1, 1, 2, 1], 1]);
  assertThrows(() => new ChannelPool(t.client()), Error, "remoteAddress()");
});

test("a closed, unhealthy or unanswering channel is replaced", async (t) => {
  const verdicts = [() => false, () => Promise.reject(new Error("sick")), () => new Promise<boolean>(() => {})];
  const pool = await poolOf(t, { maxConnections: 1, healthCheck: () => verdicts.shift()!() });
  let lease = await pool.acquire();
  for (let i = 0; i < 2; i++) {
    const old = lease.channel;
    lease.release();
    lease = await pool.acquire();
    assert(!old.isOpen && lease.channel.isActive);
  }
  assertMatch(t.takeLogs(), /health check.*sick/);
  lease.release();
  await assertRejects(() => pool.acquire({ signal: AbortSignal.timeout(5) }), DOMException);
  await (await pool.acquire()).channel.close(); // Never released.
  assert((await pool.acquire()).channel.isActive);
});

test("timeouts, failed connects and closing all settle their callers", async (t) => {
  const refused = new ChannelPool(t.client().remoteAddress("127.0.0.1", closedPort()), { maxConnections: 1 });
  await Promise.all([1, 2, 3].map(() => assertRejects(() => refused.acquire(), ConnectError)));
  const pool = await poolOf(t, { maxConnections: 1, acquireTimeoutMillis: 200 }), lease = await pool.acquire();
  assertEquals((await assertRejects(() => pool.acquire(), ChannelPoolError, "200 ms")).reason, "timeout");
  const waiting = assertRejects(() => pool.acquire(), ChannelPoolError, "closed");
  await pool.close();
  await waiting;
  await assertRejects(() => pool.acquire(), ChannelPoolError, "closed");
  assert(lease.channel.isActive);
  await lease[Symbol.asyncDispose]();
  assert(lease.channel.closeFuture.isDone);
});

test("no mix of aborts, closes and health checks loses a slot", async (t) => {
  const random = new Random(7), pool = await poolOf(t, { maxConnections: 3, healthCheck: () => random.chance(70) });
  await Promise.all(Array.from({ length: 200 }, async () => {
    const stop = new AbortController();
    await turns(random.below(20));
    if (random.chance(40)) turns(random.below(10)).then(() => stop.abort("stop"));
    await using lease = await pool.acquire({ signal: stop.signal }).catch((reason) => assertEquals(reason, "stop")) ??
      undefined;
    assert(pool.leasedCount + pool.idleCount <= 3);
    await turns(random.below(2));
    if (random.chance(20)) lease?.channel.abort();
  }));
  await turns(10);
  assertEquals(new Set((await Promise.all([1, 2, 3].map(() => pool.acquire()))).map(({ channel }) => channel)).size, 3);
});

test("a channel whose peer has ended its output is not leased again", async (t) => {
  const address = await t.listen({ channelActive: (ctx) => ctx.shutdownOutput() });
  const pool = t.stack.use(
    new ChannelPool(t.client({}, [[ChannelOption.ALLOW_HALF_CLOSURE, true]]).remoteAddress(address)),
  );
  const first = await pool.acquire();
  first.release();
  await eventually(() => first.channel.isInputShutdown);
  assert((await pool.acquire()).channel !== first.channel);
});
