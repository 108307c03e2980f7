import { assert, assertEquals } from "@std/assert";
import { ChannelGroup, ChannelOption, EmbeddedChannel } from "@sluice/net";
import { payload } from "../support/bytes.ts";
import { test, testEachTransport } from "../support/scope.ts";

test("members share one buffer, pass a filter and leave on close", async (t) => {
  const [a, b, c] = [new EmbeddedChannel(), new EmbeddedChannel(), new EmbeddedChannel()];
  const group = new ChannelGroup().add(a).add(b).add(c).add(a), buf = t.alloc.buffer().writeString("all");
  assertEquals([group.write(buf, (member) => member !== b).length, buf.refCnt, t.alloc.metrics.allocations], [2, 2, 1]);
  group.flush();
  assertEquals([a, b, c].map((member) => member.finishAndReleaseAll()), [true, false, true]);
  assertEquals([group.add(a).size, group.has(b), group.delete(c)], [0, false, false]);
  await group[Symbol.asyncDispose]();
});

testEachTransport("a member that does not read holds nobody back", async (t) => {
  const slow = await t.pair({ client: [[ChannelOption.AUTO_READ, false]] }),
    quick = await t.pair(),
    big = payload(16 << 20);
  const group = new ChannelGroup().add(slow.server.parent!).add(slow.server).add(quick.server);
  const [stuck, sent] = group.writeAndFlush(big);
  await Promise.all([sent, quick.atClient.received(big.length)]);
  assert(!stuck.isDone);
  slow.client.config.autoRead = true;
  await group.close();
  assertEquals([(await slow.atClient.saw("inactive")).length, group.size], [big.length, 0]);
});
