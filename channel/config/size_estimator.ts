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

/** The most objects in one message that are looked at. */
const MOST_OBJECTS = 1 << 16;

/**
 * The size of a message that a handler holds, which may be text or data that no encoder has seen yet. Data that recurs
 * counts each time, since the encoder will copy it each time.
 */
export function estimateHeldSize(message: unknown, estimator: MessageSizeEstimator, countsInstances: boolean): number {
  if (estimator !== estimateSize) return Math.max(0, estimator(message)) || 0;
  // The handler may already have read the buffer.
  if (message instanceof ByteBuf) return message.writerIndex;
  if (typeof message === "string") return message.length;
  if (message instanceof ArrayBuffer) return message.byteLength;
  const isData = typeof message === "object" && message !== null && !(message instanceof FileRegion);
  return isData && !ArrayBuffer.isView(message) ? sizeOfData(message, countsInstances) : estimateSize(message);
}

/**
 * Adds up a message's fields, through arrays and plain objects. Of any other object in it, at most the text and bytes
 * in its own fields count: what that refers to, such as a room or a connection, is taken to be shared.
 */
function sizeOfData(message: object, countsInstances: boolean): number {
  const objects = new Set([message]);
  let size = 0;
  for (const object of objects) {
    const isFollowed = object === message || isPlain(object);
    for (const value of Array.isArray(object) ? object : fieldsOf(object)) {
      size += 8;
      if (typeof value === "string") size += value.length;
      else if (value instanceof ByteBuf) size += value.readableBytes;
      else if (ArrayBuffer.isView(value) || value instanceof ArrayBuffer) size += value.byteLength;
      else if (isFollowed && typeof value === "object" && value !== null && objects.size < MOST_OBJECTS) {
        if (countsInstances || isPlain(value)) objects.add(value);
      }
    }
  }
  return size;
}

/** The names and the values, without running a getter. */
function fieldsOf(object: object): unknown[] {
  return Object.keys(object).flatMap((key) => [key, Object.getOwnPropertyDescriptor(object, key)!.value]);
}

function isPlain(object: object): boolean {
  return Array.isArray(object) || Object.getPrototypeOf(object) === Object.prototype;
}
