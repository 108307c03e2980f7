// SLUICE_SCHEDULES sets how many schedules run, and SLUICE_SEED the first seed.
import { assertEquals, assertMatch } from "@std/assert";
import * as net from "@sluice/net";
import { PoisonedPool } from "../support/poisoned_pool.ts";
import { ALL_ENDS, Tls } from "../support/providers.ts";
import { Random } from "../support/random.ts";
import { Conversation, Planned, type World } from "./conversation.ts";

const turn = () => new Promise((resolve) => setImmediate(resolve));
const EXPECTED = [Planned, net.TooLongFrameError, net.SocketError, net.SslError, net.ClosedChannelError];

/** Two conversations on one loop and one pool, driven through one seeded order of events. */
class Schedule implements World {
  readonly random: Random;
  readonly group = new net.EventLoopGroup();
  readonly peers = new net.EventLoopGroup();
  readonly alloc = new PoisonedPool();
  readonly trace: string[] = [];
  readonly missing = new Set<unknown>();
  readonly logs: string[] = [];
  readonly problems = new Set<string>();
  isShuttingDown = false;

  constructor(seed: number) {
    this.random = new Random(seed);
  }

  expect(holds: unknown, problem: string) {
    if (!holds) this.problems.add(problem);
  }

  sawError(error: unknown) {
    this.missing.delete(error);
    this.expect(EXPECTED.some((type) => error instanceof type), `unexpected ${(error as Error)?.stack ?? error}`);
  }

  async run(fault: net.ChannelHandler) {
    const { random } = this;
    const hasTls = random.chance(10);
    const tls = hasTls ? new Tls(random.pick(ALL_ENDS)) : undefined;
    const all = [new Conversation(this, "a", tls, fault), new Conversation(this, "b", undefined, {})];
    for (let steps = random.below(hasTls ? 400 : 160); steps > 0; steps--) {
      all[random.chance(80) ? 0 : 1].step();
      if (random.chance(10)) this.alloc.poison();
      if (random.below(1500) === 0) this.#shutDown();
      if (random.chance(hasTls ? 15 : 3)) await turn();
      else for (let hops = random.below(6); hops > 0; hops--) await undefined;
    }
    for (let rounds = 0; !all.every(({ isFinished }) => isFinished); rounds++) {
      if (rounds > 3000) {
        this.expect(false, "it never finished");
        for (const conversation of all) conversation.giveUp();
        return await this.group.shutdownGracefully({ timeout: 0 });
      }
      for (const conversation of all) conversation.windDown();
      for (let hops = 0; hops < 8; hops++) await undefined;
      if (rounds % 4 === 3) await turn();
    }
    await Promise.all([this.group.shutdownGracefully(), this.peers.shutdownGracefully()]);
    await turn();
    await turn();
    for (const conversation of all) await conversation.check();
    const { openChannels, pendingWriteBytes } = this.group.metrics;
    this.expect(this.missing.size === 0, "an error vanished");
    this.expect(this.alloc.unreleased === 0, "a buffer was not released");
    this.expect(openChannels === 0 && pendingWriteBytes === 0, "the metrics are not back at 0");
  }

  #shutDown() {
    this.trace.push("shutdown");
    this.isShuttingDown = true;
    this.group.shutdownGracefully();
  }
}

async function firstFailure(first: number, count: number, fault: net.ChannelHandler = {}): Promise<string> {
  let schedule: Schedule;
  const keep = (line: string, error: unknown) => {
    schedule.logs.push(line);
    schedule.sawError(error);
  };
  const debug = (line: string) => keep(line, new net.SocketError(line));
  const previous = net.setLogger({ debug, info: keep, warn: keep, error: keep });
  try {
    for (let seed = first; seed < first + count; seed++) {
      schedule = new Schedule(seed);
      await schedule.run(fault);
      const { problems, trace } = schedule;
      if (problems.size > 0) return `SLUICE_SEED=${seed} fails: ${[...problems].join("; ")}\nafter: ${trace.join(" ")}`;
    }
    return "";
  } finally {
    await new Promise((resolve) => setTimeout(resolve));
    net.setLogger(previous);
  }
}

Deno.test("random pipelines keep every promise under random schedules", async () => {
  const first = Number(Deno.env.get("SLUICE_SEED") ?? 0);
  assertEquals(await firstFailure(first, Number(Deno.env.get("SLUICE_SCHEDULES") ?? 3000)), "");
});

Deno.test("the simulation of pipelines notices a fault of each kind", async () => {
  const useAfterRelease: net.ChannelHandler = {
    write(ctx, message, promise) {
      ctx.write(message instanceof net.ByteBuf ? message.unsafeView() : message, promise);
      net.release(message);
    },
  };
  const faults: [net.ChannelHandler, RegExp][] = [
    [useAfterRelease, /output came out of order/],
    [{ channelRead: (_ctx, buf) => net.release(buf) }, /input was lost|never finished/],
    [{ channelRead: (ctx, buf) => ctx.fireChannelRead(net.retain(buf)) }, /a buffer was not released/],
    [{ channelActive: (ctx) => ctx.pipeline.addBefore("last", { exceptionCaught() {} }) }, /an error vanished|events/],
    [{ close: (ctx, promise) => ctx.channel.abort().addListener(() => promise.trySuccess()) }, /output was lost/],
  ];
  for (const [fault, problem] of faults) {
    assertMatch(await firstFailure(0, 200, fault), new RegExp(`^SLUICE_SEED=\\d+ fails: .*(${problem.source})`));
  }
});
