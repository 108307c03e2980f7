// A key-value server that Redis clients accept: PING, ECHO, GET, SET, DEL, INCR and QUIT.
//   deno run -A examples/resp_server.ts [--port 6379] [--transport deno|epoll]
import { type ChannelHandler, CorruptedFrameError, EventLoopGroup, ServerBootstrap } from "@sluice/net";
import { run, transport } from "./_cli.ts";
import { type Command, type Reply, RespDecoder, RespEncoder } from "./resp_codec.ts";

const store = new Map<string, string>();
const OK = { status: "OK" };
const PONG = { status: "PONG" };

function increment(key: string): Reply {
  const text = store.get(key) ?? "0";
  const value = /^(0|-?[1-9]\d{0,18})$/.test(text) ? BigInt(text) : undefined;
  if (value === undefined || value !== BigInt.asIntN(64, value)) {
    return { error: "value is not an integer or out of range" };
  }
  if (value === 2n ** 63n - 1n) return { error: "increment or decrement would overflow" };
  store.set(key, `${value + 1n}`);
  return value + 1n;
}

/** Each command's fewest and most arguments, and what it does. */
const COMMANDS = new Map<string, [min: number, max: number, run: (command: Command) => Reply]>([
  ["PING", [0, 1, (command) => command[1] ?? PONG]],
  ["ECHO", [1, 1, (command) => command[1]]],
  ["GET", [1, 1, (command) => store.get(command[1]) ?? null]],
  ["SET", [2, 2, (command) => store.set(command[1], command[2]) && OK]],
  ["DEL", [1, Infinity, (command) => command.slice(1).filter((key) => store.delete(key)).length]],
  ["INCR", [1, 1, (command) => increment(command[1])]],
  ["INFO", [0, Infinity, () => "loading:0\r\n"]], // ioredis asks this before it sends anything else.
  ["QUIT", [0, Infinity, () => OK]],
]);
const QUIT = COMMANDS.get("QUIT");

const handler: ChannelHandler<Command> = {
  channelRead(ctx, command) {
    const name = command[0];
    const spec = COMMANDS.get(name) ?? COMMANDS.get(name.toUpperCase());
    const count = command.length - 1;
    if (!spec) ctx.write({ error: `unknown command '${name.slice(0, 64)}'` });
    else if (count >= spec[0] && count <= spec[1]) ctx.write(spec[2](command));
    else ctx.write({ error: `wrong number of arguments for '${name.toLowerCase()}' command` });
    if (spec === QUIT) ctx.close();
  },
  channelReadComplete(ctx) {
    ctx.flush();
  },
  exceptionCaught(ctx, error) {
    if (error instanceof CorruptedFrameError) ctx.write({ error: `Protocol error: ${error.message}` });
    ctx.close();
  },
};

await run({ host: "localhost", port: 6379, transport: "deno" }, async (flags) => {
  await using group = new EventLoopGroup();
  const encoder = new RespEncoder();
  const server = await new ServerBootstrap()
    .group(group)
    .channel(transport(flags.transport).server)
    .childHandler((channel) => channel.pipeline.addLast(new RespDecoder(), encoder, handler))
    .bind(flags.host, flags.port);
  console.log(`Listening on ${server.localAddress}`);
  await server.closeFuture;
});
