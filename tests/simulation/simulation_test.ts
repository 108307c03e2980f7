// SLUICE_SCHEDULES sets how many schedules run, and SLUICE_SEED the first seed.
import { assertEquals, assertMatch } from "@std/assert";
import { type ByteBuf, type ChannelHandler, release, retain, setLogger } from "@sluice/net";
import { Planned, Schedule } from "./schedule.ts";

async function firstFailure(first: number, count: number, fault?: ChannelHandler): Promise<string> {
  const logs: unknown[][] = [], keep = (...line: unknown[]) => line[1] instanceof Planned || logs.push(line);
  const previous = setLogger({ debug: keep, info: keep, warn: keep, error: keep });
  try {
    for (let seed = first; seed < first + count; seed++) {
      const failure = await new Schedule(seed, fault).run() ?? (logs.length > 0 && Deno.inspect(logs));
      if (failure) return `SLUICE_SEED=${seed} fails: ${failure}`;
    }
    return "";
  } finally {
    await new Promise((resolve) => setTimeout(resolve));
    setLogger(previous);
  }
}

Deno.test("the core keeps its promises under random schedules", async () => {
  assertEquals(
    await firstFailure(Number(Deno.env.get("SLUICE_SEED") ?? 0), Number(Deno.env.get("SLUICE_SCHEDULES") ?? 3000)),
    "",
  );
});

Deno.test("the simulation notices a fault of each kind, and prints its seed", async () => {
  const faults: [ChannelHandler, RegExp][] = [
    [{ channelRead: (ctx, buf: ByteBuf) => ctx.fireChannelRead(buf.skipBytes(1)) }, /input came out of order/],
    [{ channelRead: (ctx, buf) => ctx.fireChannelRead(retain(buf)) }, /a buffer was not released/],
    [{ channelActive: (ctx) => ctx.fireChannelActive().fireChannelActive() }, /events: .*active active/],
    [{ write: (_ctx, message) => release(message) }, /a future did not settle once/],
    [{ close: (ctx, promise) => ctx.channel.abort().addListener(() => promise.trySuccess()) }, /output was lost/],
  ];
  for (const [fault, problem] of faults) {
    assertMatch(await firstFailure(0, 200, fault), new RegExp(`^SLUICE_SEED=\\d+ fails: .*${problem.source}`));
  }
});
