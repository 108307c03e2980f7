// usage: busy_server.ts deno|epoll THREADS PORT
import { EventLoopGroup, ServerBootstrap, WorkerEventLoopGroup } from "@sluice/net";
import { transport } from "../examples/_cli.ts";

await new ServerBootstrap()
  .group(new EventLoopGroup(), new WorkerEventLoopGroup(Number(Deno.args[1])))
  .channel(transport(Deno.args[0]).server)
  .childHandler(new URL("./busy_pipeline.ts", import.meta.url))
  .bind("127.0.0.1", Number(Deno.args[2]));
