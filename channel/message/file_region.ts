import type { ByteBufAllocator } from "../../buffer/allocator.ts";
import { type ByteBuf, internals } from "../../buffer/byte_buf.ts";
import { checkInteger, checkOptions } from "../../internal/checks.ts";
import { absolutePath } from "../../internal/path.ts";

/** What is left of a region after its first bytes. */
export let restOf: (region: FileRegion, skipped: number) => FileRegion;

/**
 * A part of a file as an outbound message. The epoll transport sends it with `sendfile`; the Deno transport and TLS
 * read it in chunks, as fast as the peer takes them. It holds no descriptor until its turn comes, and can be written
 * any number of times.
 *
 * @example
 * ```ts
 * import { type Channel, FileRegion } from "@sluice/net";
 *
 * async function sendFile(channel: Channel, path: string): Promise<void> {
 *   await channel.writeAndFlush(await FileRegion.of(path));
 * }
 * ```
 */
export class FileRegion {
  /** The file's real path, or its absolute one if the program may read it only through a link. */
  readonly path: string;
  /** The offset of the first byte. */
  readonly position: number;
  /** The number of bytes. */
  readonly count: number;

  private constructor(path: string, position: number, count: number) {
    this.path = path;
    this.position = position;
    this.count = count;
  }

  static {
    restOf = ({ path, position, count }, skipped) => new FileRegion(path, position + skipped, count - skipped);
  }

  /** Checks a file, and describes `count` bytes (the rest) from `position` (0). Needs read permission for the file. */
  static async of(path: string | URL, options: { position?: number; count?: number } = {}): Promise<FileRegion> {
    const { isFile, size } = await Deno.stat(path);
    if (!isFile) throw new TypeError(`Cannot send ${path}: it is not a regular file`);
    const { position = 0, count = size - position } = checkOptions("a file region", options, "position", "count");
    checkInteger(`the position in ${path}`, position, 0, size);
    return new FileRegion(await pinnedPath(path), position, checkInteger("count", count, 0, size - position));
  }

  /** The path and the range. */
  toString(): string {
    return `FileRegion(${this.path}, position: ${this.position}, count: ${this.count})`;
  }
}

async function pinnedPath(path: string | URL): Promise<string> {
  const absolute = absolutePath(path);
  const real = await Deno.realPath(absolute);
  return Deno.permissions.querySync({ name: "read", path: real }).state === "granted" ? real : absolute;
}

export function shortFileError(region: FileRegion): Error {
  return new Deno.errors.UnexpectedEof(`the file of ${region} ended early`);
}

/** Reads a region piece by piece, where the kernel cannot send it. Like `sendfile`, it blocks while the disk reads. */
export class FileChunks {
  #remaining: number;
  readonly #region: FileRegion;
  #file: Deno.FsFile | undefined;

  constructor(region: FileRegion) {
    this.#region = region;
    this.#remaining = region.count;
  }

  next(alloc: ByteBufAllocator): ByteBuf {
    const chunk = alloc.buffer(Math.min(this.#remaining, 65536));
    try {
      internals.filled(chunk, this.readInto(internals.memory(chunk).view(0, chunk.capacity)));
      return chunk;
    } catch (error) {
      chunk.release();
      throw error;
    }
  }

  /** Reads at least one byte, and returns the count. */
  readInto(target: Uint8Array): number {
    if (!this.#file) {
      this.#file = Deno.openSync(this.#region.path);
      this.#file.seekSync(this.#region.position, Deno.SeekMode.Start);
    }
    const length = this.#file.readSync(target);
    if (!length) throw shortFileError(this.#region);
    this.#remaining -= length;
    if (this.#remaining === 0) this.close();
    return length;
  }

  close(): void {
    this.#file?.close();
    this.#file = undefined;
  }
}
