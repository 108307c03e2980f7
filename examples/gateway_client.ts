// A device for gateway_server.ts: it logs in and sends readings, answering heartbeats meanwhile.
//   deno run --allow-net examples/gateway_client.ts [--port 8010] [--token secret] [--count 3] [--interval 1000]
import { Bootstrap, type ChannelHandler, DenoSocketChannel, EventLoopGroup, messages } from "@sluice/net";
import { run } from "./_cli.ts";
import { type Packet, packetCodec } from "./gateway_protocol.ts";

const heartbeat: ChannelHandler<Packet> = {
  channelRead: (ctx, packet) =>
    packet.type === "ping" ? ctx.writeAndFlush({ type: "pong" }) : ctx.fireChannelRead(packet),
};

await run(
  { host: "localhost", port: 8010, device: "sensor-1", token: "secret", count: 3, interval: 1000 },
  async (flags) => {
    await using group = new EventLoopGroup();
    await using channel = await new Bootstrap()
      .group(group)
      .channel(DenoSocketChannel)
      .handler((channel) => channel.pipeline.addLast(...packetCodec(), heartbeat))
      .connect(flags.host, flags.port);
    const replies = messages<Packet>(channel);

    async function request(packet: Packet): Promise<Packet> {
      channel.writeAndFlush(packet);
      const reply = await replies.receive({ signal: AbortSignal.timeout(5000) });
      if (!reply || reply.type === "error") throw new Error(reply?.reason ?? "the gateway closed the connection");
      return reply;
    }

    await request({ type: "login", device: flags.device, token: flags.token });
    for (let sequence = 1; sequence <= flags.count; sequence++) {
      if (sequence > 1) await new Promise((resolve) => setTimeout(resolve, flags.interval));
      console.log(JSON.stringify(await request({ type: "reading", sequence, value: 20 + Math.random() })));
    }
  },
);
