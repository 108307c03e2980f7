import type { Entry } from "../core/_write_queue.ts";
import { addressOf, libc } from "./_libc.ts";

export const MSG_NOSIGNAL = 0x4000;
/** Shorter writes are copied together, which costs less than taking each one's address. */
const COPY_BELOW = 2048;
const MOST_PIECES = 64;
const MOST_BYTES = 1 << 29;

const joined = new Uint8Array(65536);
const pieces = new BigUint64Array(2 * MOST_PIECES);
/** A `struct msghdr`, whose third and fourth words are the pieces and their number. */
const header = new BigUint64Array(7);
let joinedAddress = 0n;

/** How many bytes the last `sendEntries` offered. */
export let offered = 0;

/**
 * Sends as many of the leading writes as one system call can take, and returns what it does. The kernel has copied the
 * bytes when the call returns, and the queue holds their memory until then.
 */
export function sendEntries(fd: number, first: Entry): number {
  if (first.next?.memory === undefined || first.length > MOST_BYTES) {
    const memory = first.memory!;
    memory.check("write");
    offered = Math.min(first.length, MOST_BYTES);
    const bytes = first.start === 0 ? memory.bytes : memory.bytes.subarray(first.start);
    return libc.send(fd, bytes as Uint8Array<ArrayBuffer>, offered, MSG_NOSIGNAL);
  }
  let count = 0;
  let filled = 0;
  let runStart = 0;
  offered = 0;
  for (let entry: Entry | undefined = first; entry?.memory !== undefined; entry = entry.next) {
    const { memory, start, length } = entry;
    memory.check("write");
    if (length < COPY_BELOW) {
      if (filled + length > joined.length) break;
      memory.copyTo(start, joined, filled, length);
      filled += length;
    } else {
      if (count > MOST_PIECES - 3 || offered + length > MOST_BYTES) break;
      if (filled > runStart) setPiece(count++, joinedAt(runStart), filled - runStart);
      runStart = filled;
      setPiece(count++, addressOf(memory.bytes) + BigInt(start), length);
    }
    offered += length;
  }
  if (count === 0) return libc.send(fd, joined, filled, MSG_NOSIGNAL);
  if (filled > runStart) setPiece(count++, joinedAt(runStart), filled - runStart);
  header[2] ||= addressOf(pieces);
  header[3] = BigInt(count);
  return libc.sendmsg(fd, header, MSG_NOSIGNAL);
}

function joinedAt(offset: number): bigint {
  joinedAddress ||= addressOf(joined);
  return joinedAddress + BigInt(offset);
}

function setPiece(index: number, address: bigint, length: number): void {
  pieces[2 * index] = address;
  pieces[2 * index + 1] = BigInt(length);
}
