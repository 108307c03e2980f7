import { codeOf } from "../../internal/errors.ts";
import { absolutePath } from "../../internal/path.ts";

/**
 * Binds a Unix socket. A socket file that nobody listens on, as a crash leaves behind, is replaced; a live one, or any
 * other kind of file, is left alone.
 */
export async function bindSocketFile<T>(path: string, bind: () => T, probe: () => Promise<unknown>): Promise<T> {
  try {
    return bind();
  } catch (error) {
    if (codeOf(error) !== "EADDRINUSE" || path.startsWith("\0")) throw error;
    const before = new SocketFile(path);
    const isStale = before.isSocket && await probe().then(() => false, (cause) => codeOf(cause) === "ECONNREFUSED");
    if (!isStale || !before.remove()) throw error;
    return bind();
  }
}

/** The file that is at a path now, told apart from any that later takes its place. */
export class SocketFile {
  readonly path: string;
  readonly #info: Deno.FileInfo;

  constructor(path: string) {
    this.path = absolutePath(path);
    this.#info = Deno.lstatSync(path);
  }

  /** The file of a listener, unless its socket is abstract or no Unix socket. */
  static of(path: string | undefined): SocketFile | undefined {
    return path && !path.startsWith("\0") ? new SocketFile(path) : undefined;
  }

  get isSocket(): boolean {
    return this.#info.isSocket === true;
  }

  /** Whether a path has a file, and it is not this one. */
  isOtherAt(path: string): boolean {
    const known = this.#info;
    try {
      const { ino, dev, birthtime } = Deno.lstatSync(path);
      return ino !== known.ino || dev !== known.dev || birthtime?.getTime() !== known.birthtime?.getTime();
    } catch (error) {
      if (error instanceof Deno.errors.NotFound) return false;
      throw error;
    }
  }

  /** Removes the file, and returns true, unless another has taken its place. */
  remove(): boolean {
    if (this.isOtherAt(this.path)) return false;
    try {
      Deno.removeSync(this.path);
    } catch (error) {
      if (!(error instanceof Deno.errors.NotFound)) throw error;
    }
    return true;
  }
}
