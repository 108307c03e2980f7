// Nothing that came before an upgrade passes for input that came after it.
import { assertEquals, assertMatch } from "@std/assert";
import * as net from "@sluice/net";
import { RespDecoder } from "../../examples/resp_codec.ts";
import { utf8 } from "../support/bytes.ts";
import { Probe } from "../support/probe.ts";
import { serverTls, test, turns } from "../support/scope.ts";
import { inbound, lines } from "../support/scripted.ts";

const { EmbeddedChannel } = net;

/** Adds a handler first, and returns what it took from the others. */
function upgrade({ pipeline }: net.Channel): string[] {
  let taken: unknown[] = [];
  pipeline.addFirst({ handlerAdded: (ctx) => taken = ctx.attach({}).takeLaterInput() });
  const texts = taken.map(String);
  taken.forEach((message) => net.release(message));
  return texts;
}

test("a line decoder starts afresh after an upgrade, also if it was skipping", () => {
  for (const [rest, expected] of [["partial", ["partial"]], ["x".repeat(20), []]] as const) {
    const decoder = new net.LineBasedFrameDecoder({ maxFrameLength: 12 });
    const channel = new EmbeddedChannel(decoder, new net.StringDecoder(), { exceptionCaught() {} });
    channel.writeInbound(utf8(`UPGRADE\n${rest}`));
    assertEquals(upgrade(channel), [...expected]);
    channel.writeInbound(utf8("ok\nsecond line\n"));
    assertEquals(inbound(channel), ["UPGRADE", "ok", "second line"]);
  }
});

test("a decoder that keeps part of a message in its fields fails STARTTLS", async () => {
  for (const [rest, errors] of [["*2\r\n$4\r\nEVIL\r\n", /^SslHandshakeError.*plaintext/], ["", /^$/]] as const) {
    const probe = new Probe();
    const channel = new EmbeddedChannel(new RespDecoder(), probe);
    channel.writeInbound(utf8(`STARTTLS\r\n${rest}`));
    channel.pipeline.addFirst(serverTls.newHandler());
    await turns();
    assertMatch(`${probe.errors}`, errors);
    await channel.abort();
  }
});

test("a message that an async handler is in the middle of fails STARTTLS", async () => {
  const seen: string[] = [];
  const slow: net.ChannelHandler = { channelRead: (ctx, line) => turns(3).then(() => ctx.fireChannelRead(line)) };
  const channel = new EmbeddedChannel(...lines(), slow, async (channel) => {
    try {
      for await (const line of net.messages<string>(channel)) {
        seen.push(line);
        await turns(1);
        channel.pipeline.addFirst(serverTls.newHandler());
      }
    } catch (error) {
      seen.push(`${error}`);
    }
  });
  channel.writeInbound(utf8("STARTTLS\nEVIL\n"));
  await channel.closeFuture;
  await turns();
  assertMatch(`${seen}`, /^STARTTLS,SslHandshakeError.*plaintext[^,]*$/);
});

test("the async handler that upgrades may still pass its own message on", async () => {
  const channel = new EmbeddedChannel({
    async channelRead(ctx, message) {
      await turns(1);
      upgrade(ctx.channel);
      ctx.fireChannelRead(message);
    },
  });
  channel.writeInbound("UPGRADE", "early");
  await channel.settle();
  assertEquals(inbound(channel), ["UPGRADE"]);
});

test("takeInput is told why it is called", () => {
  const reasons: string[] = [];
  const keeper = (): net.ChannelHandler => ({
    handlerAdded: (ctx) => ctx.attach({ passOn: () => false, takeInput: (reason) => reasons.push(reason) ? [] : [] }),
  });
  const channel = new EmbeddedChannel(keeper());
  const [name] = channel.pipeline.names;
  upgrade(channel);
  channel.pipeline.replace(name, keeper());
  channel.close();
  assertEquals([...new Set(reasons)], ["upgrade", "removal", "close"]);
});
