// Greets each connection with one byte, and sends whatever it receives to all. usage: group_server.ts deno|epoll PORT
import { ChannelGroup, EventLoopGroup, ServerBootstrap } from "@sluice/net";
import { transport } from "../examples/_cli.ts";

const room = new ChannelGroup();

await new ServerBootstrap()
  .group(new EventLoopGroup())
  .channel(transport(Deno.args[0]).server)
  .childHandler({
    channelActive(ctx) {
      room.add(ctx.channel);
      ctx.writeAndFlush(new Uint8Array(1));
    },
    channelRead: (_ctx, message) => room.writeAndFlush(message),
    exceptionCaught: (ctx) => ctx.close(),
  })
  .bind("127.0.0.1", Number(Deno.args[1]));
