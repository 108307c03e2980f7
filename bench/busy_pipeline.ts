// An echo that first hashes 1 MiB. The work is native, so its cost does not depend on what the JIT has done.
import { createHash } from "node:crypto";
import type { ChannelHandler } from "@sluice/net";

const block = new Uint8Array(1 << 20).fill(1);

export default {
  channelRead(ctx, message) {
    createHash("sha256").update(block).digest();
    ctx.writeAndFlush(message);
  },
  exceptionCaught: (ctx) => ctx.close(),
} satisfies ChannelHandler;
