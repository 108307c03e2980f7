// When a Unix listener ends, Deno removes whatever file has the path that it was bound to, such as that of its successor.
// So it is bound to a passing name, and linked to the real one.
import { absolutePath } from "../../internal/path.ts";
import { closingPaths, SocketFile } from "../address/_socket_file.ts";
import { log } from "../logger.ts";

export class UnixListener {
  readonly listener: Deno.Listener;
  readonly #file: SocketFile | undefined;
  /** Whether Deno has the real path after all, since nothing else was allowed or possible. */
  readonly #isExposed: boolean;

  constructor(path: string) {
    const linked = path.startsWith("\0") ? undefined : listenByLink(path);
    this.#isExposed = linked === undefined;
    this.listener = linked ?? Deno.listen({ transport: "unix", path });
    try {
      this.#file = SocketFile.ofListener(path);
    } catch (error) {
      this.listener.close();
      throw error;
    }
  }

  /** Runs the listener's close, and removes its file. */
  close(close: () => Promise<void>): Promise<void> {
    const file = this.#file;
    const closing = close();
    if (!file) return closing;
    const isOwn = file.removeIfPossible();
    if (!this.#isExposed) return closing;
    if (!isOwn) {
      log("warn", `Cannot keep Deno from removing ${file.path}, now another's: allow its whole folder, or use epoll`);
    }
    const closed = closing.finally(() => closingPaths.delete(file.path));
    closingPaths.set(file.path, closed);
    return closed;
  }
}

function listenByLink(path: string): Deno.Listener | undefined {
  const passing = path.replace(/[^/]*$/, (name) => `.${name}.${crypto.randomUUID().slice(0, 6)}`);
  let listener;
  try {
    if (!mayListenAt(passing) || !mayListenAt(path)) return undefined;
    listener = Deno.listen({ transport: "unix", path: passing });
    Deno.linkSync(passing, path);
    Deno.removeSync(passing);
    return listener;
  } catch {
    listener?.close(); // Binding the real path gives the real reason, if there is one.
  }
}

function mayListenAt(path: string): boolean {
  const needs: Deno.PermissionDescriptor[] = [
    { name: "read", path },
    { name: "write", path },
    { name: "net", host: `unix:${absolutePath(path)}` },
  ];
  return needs.every((need) => Deno.permissions.querySync(need).state === "granted");
}
