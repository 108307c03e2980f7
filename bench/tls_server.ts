// A TLS echo server. With roots, it requires client certificates.
// usage: tls_server.ts default|openssl deno|epoll PORT IDENTITY [ROOTS]
import { EventLoopGroup, ServerBootstrap, SslContextBuilder } from "@sluice/net";
import { transport } from "../examples/_cli.ts";
import initialize from "../examples/echo_pipeline.ts";

const [provider, name, port, identity, roots] = Deno.args;
const pem = await Deno.readFile(identity);
const builder = SslContextBuilder.forServer(pem, pem);
if (provider === "openssl") builder.provider((await import("@sluice/net/openssl")).OpenSsl);
if (roots) builder.clientAuth("required").trust(await Deno.readFile(roots));
const tls = builder.build();

await new ServerBootstrap()
  .group(new EventLoopGroup())
  .channel(transport(name).server)
  .childHandler((channel) => initialize(channel.pipeline.addLast(tls.newHandler()).channel))
  .bind("127.0.0.1", Number(port));
