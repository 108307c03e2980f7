// Plays ping-pong with an echo server, checks every byte and prints the rate.
//   deno run --allow-net examples/echo_client.ts [--host localhost] [--port 8007] [--size 256] [--count 10000]
// With --tls it verifies the server against --ca FILE, and without that file it does not verify it at all.
import { Bootstrap, type ByteBuf, EventLoopGroup, messages, SslContextBuilder } from "@sluice/net";
import { run, transport } from "./_cli.ts";

const defaults = { host: "localhost", port: 8007, size: 256, count: 10_000, transport: "deno", tls: false, ca: "" };

await run(defaults, async ({ host, port, size, count, ...flags }) => {
  if (size === 0 || count === 0) throw new Error("--size and --count must be at least 1");
  if (flags.ca && !flags.tls) throw new Error("--ca needs --tls");
  const tls = SslContextBuilder.forClient();
  if (flags.ca) tls.trust(await Deno.readFile(flags.ca));
  else tls.dangerouslyDisableCertificateVerification();
  if (flags.tls && !flags.ca) console.warn("The server's certificate is not verified: pass --ca FILE");

  await using group = new EventLoopGroup();
  await using channel = await new Bootstrap()
    .group(group)
    .channel(transport(flags.transport).client)
    .handler((channel) => flags.tls && channel.pipeline.addLast(tls.build().newHandler(host, port)))
    .connect(host, port);
  const replies = messages<ByteBuf>(channel);

  const pattern = Uint8Array.from({ length: size + 256 }, () => Math.random() * 256);
  const start = performance.now();
  for (let round = 0; round < count; round++) {
    const ping = pattern.subarray(round % 256, round % 256 + size);
    channel.writeAndFlush(ping);
    for (let received = 0; received < size;) {
      using reply = await replies.receive();
      if (!reply) throw new Error(`The server closed the connection after ${round} round trips`);
      const expected = ping.subarray(received, received + reply.readableBytes);
      received += reply.readableBytes;
      if (!reply.equals(expected)) {
        throw new Error(`The server sent back other bytes in round trip ${round + 1}`);
      }
    }
  }
  const rate = Math.round(count / (performance.now() - start) * 1000);
  console.log(`${count} round trips of ${size} bytes, all verified: ${rate} per second`);
});
