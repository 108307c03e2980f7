// A server that caps its connections, and on SIGTERM or Ctrl-C finishes the requests it has before it exits.
// Each line is a number of milliseconds to work for.
//   deno run --allow-net examples/graceful_server.ts [--port 8011]
import {
  type ChannelHandler,
  ChannelOption,
  EventLoopGroup,
  LineBasedFrameDecoder,
  ServerBootstrap,
  StringDecoder,
  StringEncoder,
} from "@sluice/net";
import { run, transport } from "./_cli.ts";

const worker: ChannelHandler<string> = {
  async channelRead(ctx, line) {
    ctx.writeAndFlush("started\n");
    await new Promise((resolve) => setTimeout(resolve, Math.min(Number(line) || 0, 5000)));
    ctx.writeAndFlush("done\n");
  },
};

await run({ host: "localhost", port: 8011, transport: "deno" }, async (flags) => {
  const group = new EventLoopGroup();
  const server = await new ServerBootstrap()
    .group(group)
    .channel(transport(flags.transport).server)
    .option(ChannelOption.MAX_CONNECTIONS, 1000)
    .childHandler((channel) => {
      channel.pipeline.addLast(new LineBasedFrameDecoder(), new StringDecoder(), new StringEncoder(), worker);
    })
    .bind(flags.host, flags.port);

  const signals: Deno.Signal[] = Deno.build.os === "windows" ? ["SIGINT"] : ["SIGINT", "SIGTERM"];
  const drain = () => {
    console.log(`Draining ${group.metrics.openChannels - 1} connections`);
    for (const signal of signals) Deno.removeSignalListener(signal, drain); // A second signal ends the process.
    group.shutdownGracefully({ timeout: 10_000 });
  };
  for (const signal of signals) Deno.addSignalListener(signal, drain);
  console.log(`Listening on ${server.localAddress}`);

  await group.terminationFuture;
  console.log(`Drained, after ${group.metrics.bytesRead} bytes in and ${group.metrics.bytesWritten} out`);
});
