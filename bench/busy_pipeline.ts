// An echo that first does a fixed amount of arithmetic, about half a millisecond's worth.
import type { ChannelHandler } from "@sluice/net";

export let state = 1;

export default {
  channelRead(ctx, message) {
    let x = state;
    for (let i = 0; i < 400_000; i++) x = Math.imul(x, 1664525) + 1013904223 ^ x >>> 13;
    state = x;
    ctx.writeAndFlush(message);
  },
  exceptionCaught: (ctx) => ctx.close(),
} satisfies ChannelHandler;
