import { assert, assertEquals, assertMatch, assertRejects, assertStrictEquals, assertThrows } from "@std/assert";
import { assertSpyCalls, spy } from "@std/testing/mock";
import {
  ChannelFutureListener,
  ChannelOption,
  ClosedChannelError,
  EmbeddedChannel,
  EventLoopGroup,
  setLogger,
} from "@sluice/net";
import { payload } from "../support/bytes.ts";
import { test, testEachTransport, turns } from "../support/scope.ts";

test("a future has state, listeners and the methods of a promise", async (t) => {
  const channel = new EmbeddedChannel(),
    promise = channel.newPromise(),
    listener = spy(() => {}),
    removed = spy(() => {});
  promise.addListener(() => Promise.reject(new Error("listener"))).addListener(listener).addListener(removed)
    .removeListener(removed);
  await assertRejects(() => promise.sync({ signal: AbortSignal.abort(new RangeError()) }), RangeError);
  assertEquals([promise.isDone, promise.setSuccess().isSuccess, promise.tryFailure(1)], [false, true, false]);
  assertStrictEquals(await promise.addListener(listener).finally(listener), channel);
  assertSpyCalls(listener, 3);
  assertSpyCalls(removed, 0);
  assertThrows(() => promise.setSuccess(), Error, "twice");
  assertThrows(() => promise.setFailure(1), Error, "twice");
  assertEquals(await channel.newPromise().setFailure("why").catch((cause) => cause), "why");
  assertMatch(t.takeLogs(), /listener failed Error: listener/);
});

test("the stock listeners close and report", () => {
  const channel = new EmbeddedChannel(), { CLOSE_ON_FAILURE, FIRE_EXCEPTION_ON_FAILURE } = ChannelFutureListener;
  channel.newPromise().setSuccess().addListener(CLOSE_ON_FAILURE).addListener(FIRE_EXCEPTION_ON_FAILURE);
  assert(channel.isOpen);
  channel.newPromise().setFailure(new RangeError()).addListener(FIRE_EXCEPTION_ON_FAILURE).addListener(
    CLOSE_ON_FAILURE,
  );
  assertThrows(() => channel.runPendingTasks(), RangeError);
  assert(!channel.isOpen);
});

test("only a write failure that nobody observes goes to exceptionCaught", async (t) => {
  const { client, atClient } = await t.pair();
  await assertRejects(async () => await client.write("awaited"), TypeError);
  await Promise.allSettled([client.write("in a list")]);
  client.write("with a listener").addListener(() => {});
  client.newPromise().setFailure(new Error("not a write"));
  client.write(404);
  client.close();
  client.write("after the close");
  await atClient.saw("removed");
  assertEquals(atClient.errors.map(({ message }) => message.split(":")[0]), ["Cannot write a number"]);
});

test("tasks run in order, and one that fails stops no other", async (t) => {
  const loop = t.group.next(), order: number[] = [];
  loop.execute(() => loop.execute(() => order.push(3)) ?? order.push(1));
  loop.execute(() => assert(false, "task"));
  loop.execute(() => order.push(2));
  assertEquals(order, []);
  await new Promise<void>((resolve) => loop.schedule(resolve, 1));
  assertEquals(order, [1, 2, 3]);
  assertMatch(t.takeLogs(), /task failed/);
  assertThrows(() => loop.schedule(() => {}, -1), RangeError);
  assertThrows(() => loop.scheduleAtFixedRate(() => {}, 0, 0), RangeError);
  assertThrows(() => loop.execute(1 as never), TypeError);
});

test("endless tasks, with or without promises between them, do not starve timers", async (t) => {
  const loop = t.group.next();
  let isDone = false;
  const direct = () => isDone || loop.execute(direct),
    hopping = () => isDone || Promise.resolve().then(() => loop.execute(hopping));
  for (const spin of [direct, hopping]) {
    isDone = false;
    spin();
    await turns(2);
    isDone = true;
    await turns(1);
  }
  assert(isDone);
});

testEachTransport("a loop of awaited writes lets other I/O run", async (t) => {
  const { client, atServer } = await t.pair();
  let writes = 0;
  for (; atServer.length === 0; writes++) await client.writeAndFlush(Uint8Array.of(1));
  assert(writes < 20_000);
});

test("timers run at their virtual times, and cancel", () => {
  const channel = new EmbeddedChannel(), loop = channel.eventLoop, runs: string[] = [];
  const beat = loop.scheduleAtFixedRate(() => runs.push(`beat ${loop.now()}`), 10, 20);
  const once = loop.schedule(() => runs.push(`once ${loop.now()}`), 25),
    never = loop.schedule(() => runs.push("never"), 5);
  assertEquals([never.cancel(), never.isCancelled], [true, true]);
  channel.advanceTimeBy(55);
  beat[Symbol.dispose]();
  channel.advanceTimeBy(100);
  assertEquals([runs, once.cancel(), loop.now()], [["beat 10", "once 25", "beat 30", "beat 50"], false, 155]);
});

test("a group hands out its loops in turn, or as its chooser says, and terminates with all of them", async () => {
  const group = new EventLoopGroup(2), last = new EventLoopGroup(3, { chooser: (loops) => loops[2] });
  assertEquals([0, 1, 2].map(() => group.loops.indexOf(group.next())), [0, 1, 0]);
  assertStrictEquals(last.next(), last.loops[2]);
  const far = group.loops[0].schedule(() => assert(false), 2 ** 40);
  await turns(2);
  await group.loops[0][Symbol.asyncDispose]();
  assertEquals([far.isCancelled, group.isShuttingDown, group.isTerminated], [true, false, false]);
  await group.shutdownGracefully();
  assertEquals([group.isShuttingDown, group.isTerminated], [true, true]);
  assertThrows(() => group.next().execute(() => {}), Error, "terminated");
  assertThrows(() => new EventLoopGroup(0), RangeError);
  assertThrows(() => new EventLoopGroup(1, { chooser: () => last.next() }).next(), TypeError, "chooser");
});

testEachTransport("a shutdown aborts what is left at its timeout or signal, and takes no new channel", async (t) => {
  const address = await t.listen({}, [[ChannelOption.AUTO_READ, false]]), big = payload(16 << 20);
  for (const options of [{ timeout: 20 }, { signal: AbortSignal.timeout(20) }]) {
    const group = new EventLoopGroup(),
      bootstrap = t.client().clone(group),
      written = (await bootstrap.connect(address)).write(big);
    await group.shutdownGracefully(options);
    await assertRejects(() => written, ClosedChannelError);
    await assertRejects(() => bootstrap.connect(address), ClosedChannelError, "shutting down");
  }
});

test("a logger must have every level", () => {
  assertThrows(() => setLogger({ warn() {} } as never), TypeError, "debug()");
});

testEachTransport("a chain of listeners that each write again does not overflow the stack", async (t) => {
  const { client, atServer } = await t.pair();
  let left = 20_000;
  const next = (): unknown => left-- > 0 && client.writeAndFlush(Uint8Array.of(1)).addListener(next);
  next();
  assertEquals((await atServer.received(20_000)).length, 20_000);
});

Deno.test("a disposed group leaves nothing for the sanitizers", async () => {
  const task = spy(() => {});
  {
    await using group = new EventLoopGroup();
    group.next().execute(task);
  }
  assertSpyCalls(task, 1);
});
