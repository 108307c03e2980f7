// Sends back whatever it receives.
//   deno run --allow-net examples/echo_server.ts [--host localhost] [--port 8007]
//   deno run -A examples/echo_server.ts --transport epoll --threads 2 --tls [--save-cert FILE]
import { EventLoopGroup, SelfSignedCertificate, ServerBootstrap, WorkerEventLoopGroup } from "@sluice/net";
import { run, transport } from "./_cli.ts";
import initialize, { IDENTITY } from "./echo_pipeline.ts";

await run(
  { host: "localhost", port: 8007, transport: "deno", threads: 0, tls: false, "save-cert": "" },
  async (flags) => {
    await using boss = new EventLoopGroup();
    await using children = flags.threads > 0 ? new WorkerEventLoopGroup(flags.threads) : new EventLoopGroup();
    const bootstrap = new ServerBootstrap()
      .group(boss, children)
      .channel(transport(flags.transport).server)
      .childHandler(flags.threads > 0 ? new URL("./echo_pipeline.ts", import.meta.url) : initialize);

    if (flags.tls) {
      const identity = await SelfSignedCertificate.create(flags.host);
      bootstrap.childAttr(IDENTITY, { ...identity });
      if (flags["save-cert"]) await Deno.writeTextFile(flags["save-cert"], identity.certificate);
    } else if (flags["save-cert"]) throw new Error("--save-cert needs --tls");

    const server = await bootstrap.bind(flags.host, flags.port);
    console.log(`Listening on ${server.localAddress}`);
    await server.closeFuture;
  },
);
