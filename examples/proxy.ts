// A TCP proxy with backpressure and half-closure.
//   deno run --allow-net examples/proxy.ts [--port 8009] [--to-host localhost] [--to-port 8007]
import {
  Bootstrap,
  type Channel,
  type ChannelHandler,
  ChannelInputShutdownEvent,
  ChannelOption,
  EventLoopGroup,
  ServerBootstrap,
} from "@sluice/net";
import { run, transport } from "./_cli.ts";

/** Sends what its own channel reads to `other`, and lets `other` read only while its own channel can write. */
function relayTo(other: Channel): ChannelHandler {
  return {
    channelRead: (_ctx, bytes) => other.write(bytes),
    channelReadComplete: () => other.flush(),
    channelWritabilityChanged: (ctx) => other.config.autoRead = ctx.channel.isWritable,
    userEventTriggered: (_ctx, event) => event instanceof ChannelInputShutdownEvent && other.shutdownOutput(),
    exceptionCaught(ctx, error) {
      console.error(`${error}`);
      ctx.close();
    },
  };
}

const defaults = { host: "localhost", port: 8009, "to-host": "localhost", "to-port": 8007, transport: "deno" };

await run(defaults, async (flags) => {
  await using group = new EventLoopGroup();
  const { server, client } = transport(flags.transport);
  const upstream = new Bootstrap().group(group).channel(client).option(ChannelOption.ALLOW_HALF_CLOSURE, true);

  const listener = await new ServerBootstrap()
    .group(group)
    .channel(server)
    .childOption(ChannelOption.ALLOW_HALF_CLOSURE, true)
    .childOption(ChannelOption.PAUSE_READS_AT_PENDING_BYTES, 0) // Each direction is paced by the other channel.
    // Nothing is read from the front until this async initializer has connected the back.
    .childHandler(async (front) => {
      try {
        const back = await upstream.clone().handler(relayTo(front)).connect(flags["to-host"], flags["to-port"]);
        front.pipeline.addLast(relayTo(back));
        front.closeFuture.addListener(() => back.close());
        back.closeFuture.addListener(() => front.close());
      } catch (error) {
        console.error(`${error}`);
        front.close();
      }
    })
    .bind(flags.host, flags.port);
  console.log(`Listening on ${listener.localAddress}`);
  await listener.closeFuture;
});
