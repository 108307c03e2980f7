// A chat room: the first line is your name, and each later one goes to everyone else. Try `nc localhost 8008`.
//   deno run --allow-net examples/chat_server.ts [--port 8008]
import {
  type Channel,
  ChannelGroup,
  ChannelOption,
  EventLoopGroup,
  LineBasedFrameDecoder,
  messages,
  ServerBootstrap,
  StringDecoder,
  Unpooled,
} from "@sluice/net";
import { run, transport } from "./_cli.ts";

const room = new ChannelGroup();
/** Encodes a line once for any number of members, without the control characters that would drive their terminals. */
const line = (text: string) => Unpooled.copiedBuffer(`${text.replace(/\p{Cc}/gu, "")}\n`);

async function chat(channel: Channel): Promise<void> {
  channel.pipeline.addLast(new LineBasedFrameDecoder({ maxFrameLength: 1024 }), new StringDecoder());
  const tellOthers = (text: string) => room.writeAndFlush(line(text), (member) => member !== channel);
  let name: string | undefined;
  channel.writeAndFlush(line("* What is your name?"));
  try {
    for await (const text of messages<string>(channel)) {
      if (name !== undefined) tellOthers(`${name}: ${text}`);
      else {
        name = text;
        tellOthers(`* ${name} joined`);
        channel.writeAndFlush(line(`* Welcome, ${name}. Others here: ${room.add(channel).size - 1}`));
      }
    }
  } catch (error) {
    channel.write(line(`* ${(error as Error).message}`));
  }
  if (name !== undefined) tellOthers(`* ${name} left`);
  channel.close();
}

await run({ host: "localhost", port: 8008, transport: "deno" }, async (flags) => {
  await using group = new EventLoopGroup();
  const server = await new ServerBootstrap()
    .group(group)
    .channel(transport(flags.transport).server)
    .childOption(ChannelOption.MAX_PENDING_WRITE_BYTES, 1 << 20) // Drops a member who falls this far behind.
    .childHandler(chat)
    .bind(flags.host, flags.port);
  console.log(`Listening on ${server.localAddress}`);
  await server.closeFuture;
});
