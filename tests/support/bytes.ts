import type { ByteBuf } from "@sluice/net";
import { Buffer } from "node:buffer";
import assert from "node:assert";
import { Random } from "./random.ts";

export const utf8 = (text: string) => new TextEncoder().encode(text);
export const join = (parts: Uint8Array[]) => new Uint8Array(Buffer.concat(parts));

const block = new Random(1).bytes(65521);

/** Bytes with a long, odd period, so that a lost, doubled or swapped piece shows. */
export const payload = (length: number) => new Uint8Array(Buffer.alloc(length, block));

export function assertSameBytes(actual: Uint8Array, expected: Uint8Array): void {
  assert(
    Buffer.compare(actual, expected) === 0,
    `Got ${actual.length} bytes that differ from the ${expected.length} expected`,
  );
}

export async function writeAll(conn: { write(bytes: Uint8Array): Promise<number> }, bytes: Uint8Array): Promise<void> {
  for (let sent = 0; sent < bytes.length;) sent += await conn.write(bytes.subarray(sent));
}

/** Reads up to `limit` bytes, or to the end. */
export async function readAll(conn: { read(bytes: Uint8Array): Promise<number | null> }, limit = Infinity) {
  const parts = [], bytes = new Uint8Array(65536);
  for (let n; limit > 0 && (n = await conn.read(bytes.subarray(0, limit))) !== null; limit -= n) {
    parts.push(bytes.slice(0, n));
  }
  return join(parts);
}

/** The bytes of a message, which is released. */
export function takeBytes(message: Uint8Array | ByteBuf): Uint8Array {
  if (message instanceof Uint8Array) return message;
  using buffer = message;
  return buffer.toUint8Array();
}
