// The echo server's pipeline. It is a module of its own so that worker threads can load it.
import { AttributeKey, type Channel, type ChannelHandler, type SslContext, SslContextBuilder } from "@sluice/net";

export const IDENTITY = AttributeKey.valueOf<{ certificate: string; privateKey: string }>("identity");

const echo: ChannelHandler = {
  channelRead(ctx, message) {
    ctx.write(message);
  },
  channelReadComplete(ctx) {
    ctx.flush();
  },
  exceptionCaught(ctx, error) {
    console.error(`${error}`);
    ctx.close();
  },
};

let tls: SslContext | undefined;

export default function initialize(channel: Channel): void {
  if (channel.hasAttr(IDENTITY)) {
    const { certificate, privateKey } = channel.attr(IDENTITY).get()!;
    tls ??= SslContextBuilder.forServer(certificate, privateKey).build();
    channel.pipeline.addLast(tls.newHandler());
  }
  channel.pipeline.addLast(echo);
}
