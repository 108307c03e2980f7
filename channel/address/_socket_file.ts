import { codeOf } from "../../internal/errors.ts";
import { absolutePath } from "../../internal/path.ts";

/** The closes that may still remove whatever file is at their path. */
export const closingPaths: Map<string, Promise<unknown>> = new Map();

/**
 * Binds a Unix socket. A socket file that nobody listens on, as a crash leaves behind, is replaced; a live one, or any
 * other kind of file, is left alone.
 */
export async function bindSocketFile<T>(path: string, bind: () => T, probe: () => Promise<unknown>): Promise<T> {
  if (closingPaths.size > 0) await closingPaths.get(absolutePath(path));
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

const listening = new Set<SocketFile>();

function removeAll(): void {
  for (const file of listening) file.removeIfPossible();
}

/** The file that is at a path now, told apart from any that later takes its place. */
export class SocketFile {
  readonly path: string;
  readonly #info: Deno.FileInfo;

  constructor(path: string) {
    this.path = absolutePath(path);
    this.#info = Deno.lstatSync(path);
  }

  /** The file of a listener, unless its socket is abstract or no Unix socket. An orderly exit removes it too. */
  static ofListener(path: string | undefined): SocketFile | undefined {
    if (!path || path.startsWith("\0")) return undefined;
    const file = new SocketFile(path);
    if (listening.size === 0) addEventListener("unload", removeAll);
    listening.add(file);
    return file;
  }

  get isSocket(): boolean {
    return this.#info.isSocket === true;
  }

  get #isReplaced(): boolean {
    const known = this.#info;
    try {
      const { ino, dev, birthtime } = Deno.lstatSync(this.path);
      return ino !== known.ino || dev !== known.dev || birthtime?.getTime() !== known.birthtime?.getTime();
    } catch (error) {
      if (error instanceof Deno.errors.NotFound) return false;
      throw error;
    }
  }

  /** `remove`, for a program that may have given up its permissions since. The next bind replaces a file that stays. */
  removeIfPossible(): boolean {
    try {
      return this.remove();
    } catch {
      return true;
    }
  }

  /** Removes the file, and returns true, unless another has taken its place. */
  remove(): boolean {
    if (listening.delete(this) && listening.size === 0) removeEventListener("unload", removeAll);
    if (this.#isReplaced) return false;
    try {
      Deno.removeSync(this.path);
    } catch (error) {
      if (!(error instanceof Deno.errors.NotFound)) throw error;
    }
    return true;
  }
}
