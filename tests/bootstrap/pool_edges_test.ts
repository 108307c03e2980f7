// A pool's defaults, the channels that it will not lease again, and what it leaves behind.
import { getEventListeners } from "node:events";
import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import { assertSpyCalls, spy } from "@std/testing/mock";
import { type Channel, ChannelOption, ChannelPool, type ChannelPoolOptions } from "@sluice/net";
import { echo, type Scope, test, turns } from "../support/scope.ts";

async function poolOf(t: Scope, options: ChannelPoolOptions = {}) {
  const client = t.client({}, [[ChannelOption.ALLOW_HALF_CLOSURE, true]]);
  const address = await t.listen(echo, [[ChannelOption.ALLOW_HALF_CLOSURE, true]]);
  return t.stack.use(new ChannelPool(client.remoteAddress(address), options));
}

test("a pool refuses bad options", (t) => {
  const client = t.client().remoteAddress("127.0.0.1", 1);
  for (const bad of [{ typo: 1 }, { maxConnections: 0 }, { maxPendingAcquires: -1 }, { acquireTimeoutMillis: -1 }]) {
    assertThrows(() => new ChannelPool(client, bad as object), Error, Object.keys(bad)[0]);
  }
});

test("by default a pool has 10 channels, and lets 1,024 callers wait until it closes", async (t) => {
  const pool = await poolOf(t);
  await Promise.all(Array.from({ length: 10 }, () => pool.acquire()));
  const reasons = Array.from({ length: 1025 }, () => pool.acquire().catch(({ reason }) => reason));
  assertEquals([pool.leasedCount, pool.pendingCount], [10, 1024]);
  await pool.close();
  assertEquals([await Promise.all(reasons), pool.pendingCount], [[...Array(1024).fill("closed"), "full"], 0]);
});

test("an aborted acquire takes no place and no channel, and a finished one leaves its signal alone", async (t) => {
  const pool = await poolOf(t, { maxConnections: 1, acquireTimeoutMillis: 0 });
  const stop = new AbortController();
  const lease = await pool.acquire({ signal: stop.signal });
  assertEquals(getEventListeners(stop.signal, "abort"), []);
  const waiting = pool.acquire({ signal: stop.signal });
  await turns(); // A timeout of 0 is off.
  lease.release();
  stop.abort(new RangeError());
  await assertRejects(() => waiting, RangeError);
  await assertRejects(() => pool.acquire({ signal: stop.signal }), RangeError);
  assertEquals([pool.idleCount, lease.channel.isActive], [1, true]);
});

test("the channel that was used last is leased first, and a close waits for the idle ones", async (t) => {
  const pool = await poolOf(t);
  const leases = [await pool.acquire(), await pool.acquire(), await pool.acquire()];
  for (const lease of leases) lease.release();
  await leases[0].channel.abort();
  assertEquals(pool.idleCount, 2);
  assert((await pool.acquire()).channel === leases[2].channel);
  await pool.close();
  assertEquals([leases[1].channel.closeFuture.isDone, leases[2].channel.isActive, pool.idleCount], [true, true, 0]);
});

test("a channel that is closing or half closed is neither checked nor leased again", async (t) => {
  const spoilers = [(channel: Channel) => channel.close(), (channel: Channel) => channel.shutdownOutput()];
  for (const spoil of spoilers) {
    for (const moment of ["leased", "idle", "checked"]) {
      const healthCheck = spy((channel: Channel) => Boolean(spoil(channel)));
      const pool = await poolOf(t, { healthCheck });
      const { channel, release } = await pool.acquire();
      if (moment === "leased") spoil(channel);
      release();
      assertEquals(pool.idleCount, moment === "leased" ? 0 : 1);
      if (moment === "idle") spoil(channel);
      assert((await pool.acquire()).channel !== channel && !channel.isOpen);
      assertSpyCalls(healthCheck, moment === "checked" ? 1 : 0);
    }
  }
});
