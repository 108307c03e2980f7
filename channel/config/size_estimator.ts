import { ByteBuf } from "../../buffer/byte_buf.ts";
import { FileRegion } from "../message/file_region.ts";

/** Says how many bytes a waiting message counts for in the water marks and the pending-byte limits. */
export type MessageSizeEstimator = (message: unknown) => number;

export const estimateSize: MessageSizeEstimator = (message) => {
  if (message instanceof ByteBuf) return message.readableBytes;
  if (message instanceof Uint8Array) return message.length;
  if (message instanceof FileRegion) return 0;
  const content = (message as { content?: unknown } | null | undefined)?.content;
  return content instanceof ByteBuf ? content.readableBytes : 8;
};

/** The size of a message that a handler holds, which may be text that no encoder has seen yet. */
export function estimateHeldSize(message: unknown): number {
  return typeof message === "string" ? message.length : estimateSize(message);
}
