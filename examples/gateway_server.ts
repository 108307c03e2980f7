// A device gateway: devices log in, send readings and answer heartbeats.
//   deno run --allow-net examples/gateway_server.ts [--port 8010] [--token secret] [--heartbeat 10000]
import { timingSafeEqual } from "node:crypto";
import {
  AttributeKey,
  type ChannelHandler,
  type ChannelHandlerContext,
  EventLoopGroup,
  IdleStateEvent,
  IdleStateHandler,
  ServerBootstrap,
} from "@sluice/net";
import { run, transport } from "./_cli.ts";
import { type Packet, packetCodec } from "./gateway_protocol.ts";

const DEVICE = AttributeKey.valueOf<string>("device");

async function digest(text: string): Promise<Uint8Array> {
  return new Uint8Array(await crypto.subtle.digest("SHA-256", new TextEncoder().encode(text)));
}

function refuse(ctx: ChannelHandlerContext, reason: string): void {
  ctx.write({ type: "error", reason });
  ctx.close();
}

function gateway(token: string): ChannelHandler<Packet> {
  return {
    // A device may send readings straight after its login: they wait here until the login has been checked.
    async channelRead(ctx, packet) {
      const device = ctx.channel.attr(DEVICE);
      if (packet.type === "login") {
        if (!timingSafeEqual(await digest(packet.token), await digest(token))) return refuse(ctx, "wrong token");
        device.set(packet.device);
        ctx.writeAndFlush({ type: "welcome" });
      } else if (device.get() === undefined) refuse(ctx, "log in first");
      else if (packet.type === "reading") {
        console.log(JSON.stringify({ device: device.get(), value: packet.value }));
        ctx.writeAndFlush({ type: "stored", sequence: packet.sequence });
      } else if (packet.type !== "pong") refuse(ctx, `unexpected ${packet.type}`);
    },
    userEventTriggered(ctx, event) {
      if (!(event instanceof IdleStateEvent)) return;
      if (event.isFirst) ctx.writeAndFlush({ type: "ping" });
      else refuse(ctx, "no answer to the heartbeat");
    },
    exceptionCaught: (ctx, error) => refuse(ctx, (error as Error).message),
  };
}

await run({ host: "localhost", port: 8010, token: "secret", heartbeat: 10_000, transport: "deno" }, async (flags) => {
  await using group = new EventLoopGroup();
  const handler = gateway(flags.token);
  const server = await new ServerBootstrap()
    .group(group)
    .channel(transport(flags.transport).server)
    .childHandler((channel) => {
      channel.pipeline.addLast(...packetCodec(), new IdleStateHandler({ readerIdleMillis: flags.heartbeat }), handler);
    })
    .bind(flags.host, flags.port);
  console.log(`Listening on ${server.localAddress}`);
  await server.closeFuture;
});
