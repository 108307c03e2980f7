// When a Unix listener closes, Deno removes whatever file has its path by then, such as that of its successor.
import { messageOf } from "../../internal/errors.ts";
import { absolutePath } from "../../internal/path.ts";
import type { SocketFile } from "../address/_socket_file.ts";
import { log } from "../logger.ts";

/**
 * Runs the close of a listener that was bound to `path`. Another's file there gets a second name beforehand, and its own
 * name back afterwards.
 */
export async function closeSparingOthers(own: SocketFile, path: string, close: () => Promise<void>): Promise<void> {
  // After a chdir, a relative path may be taken either way.
  const restorers = [...new Set([own.path, absolutePath(path)])].map((it) => keepAside(own, it));
  try {
    await close();
  } finally {
    for (const restore of restorers) restore?.();
  }
  if (isAllowed(own.path)) own.remove();
}

function isAllowed(path: string): boolean {
  return (["read", "write"] as const).every((name) => Deno.permissions.querySync({ name, path }).state === "granted");
}

function keepAside(own: SocketFile, path: string): (() => void) | undefined {
  const aside = `${path}.${crypto.randomUUID().slice(0, 8)}`;
  const warn = (error: unknown): void =>
    log("warn", `Cannot keep Deno from removing ${path}, which is no longer this listener's: ${messageOf(error)}`);
  try {
    if (!isAllowed(path) || !own.isOtherAt(path)) return undefined;
    if (!isAllowed(aside)) throw new Error("allow reading and writing its folder, or use the epoll transport");
    Deno.linkSync(path, aside);
  } catch (error) {
    warn(error);
    return undefined;
  }
  return () => {
    try {
      linkUnlessTaken(aside, path);
      Deno.removeSync(aside);
    } catch (error) {
      warn(error);
    }
  };
}

function linkUnlessTaken(existing: string, path: string): void {
  try {
    Deno.linkSync(existing, path);
  } catch (error) {
    if (!(error instanceof Deno.errors.AlreadyExists)) throw error;
  }
}
