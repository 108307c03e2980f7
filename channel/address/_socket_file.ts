import { codeOf } from "../../internal/errors.ts";

/**
 * Binds a Unix socket. A socket file that nobody listens on, as a crash leaves behind, is replaced; a live one, or any
 * other kind of file, is left alone.
 */
export async function bindSocketFile<T>(path: string, bind: () => T, probe: () => Promise<unknown>): Promise<T> {
  try {
    return bind();
  } catch (error) {
    if (codeOf(error) !== "EADDRINUSE" || path.startsWith("\0")) throw error;
    const before = Deno.lstatSync(path);
    const isStale = before.isSocket && await probe().then(() => false, (cause) => codeOf(cause) === "ECONNREFUSED");
    if (!isStale || !removeIfSame(path, before)) throw error;
    return bind();
  }
}

/** Removes a file, unless another has taken its place. */
export function removeIfSame(path: string, known: Deno.FileInfo): boolean {
  try {
    const { ino, dev, birthtime } = Deno.lstatSync(path);
    if (ino !== known.ino || dev !== known.dev || birthtime?.getTime() !== known.birthtime?.getTime()) return false;
    Deno.removeSync(path);
  } catch (error) {
    if (!(error instanceof Deno.errors.NotFound)) throw error;
  }
  return true;
}
