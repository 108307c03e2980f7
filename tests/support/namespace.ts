import { Child, deno, lacks } from "./process.ts";
import { notLinux, type Scope, test } from "./scope.ts";

const cannotIsolate = notLinux || lacks("unshare") || lacks("ip") ||
  !new Deno.Command("unshare", { args: ["-rmn", "true"] }).outputSync().success;

/** Writes a program that has the library as `net` and `epoll`, and each transport's classes in `transports`. */
export function program(t: Scope, source: string): string {
  const path = t.tempPath("main.ts");
  Deno.writeTextFileSync(
    path,
    `import * as net from "@sluice/net"; import * as epoll from "@sluice/net/epoll";
    const transports = [
      { client: net.DenoSocketChannel, server: net.DenoServerSocketChannel },
      { client: epoll.EpollSocketChannel, server: epoll.EpollServerSocketChannel },
    ];
    ${source}`,
  );
  return path;
}

interface Isolation {
  /** Files to put in /etc. */
  etc?: Record<string, string>;
  /** A shell command to run first. */
  setUp?: string;
}

/** Runs a program with a network of its own, which is only loopback, and returns its lines. It has `startDns`. */
export async function isolated(t: Scope, source: string, { etc = {}, setUp = "true" }: Isolation = {}) {
  const mounts = Object.entries(etc).map(([name, text]) => {
    Deno.writeTextFileSync(t.tempPath(name), text);
    return `mount --bind ${t.tempPath(name)} /etc/${name}`;
  });
  const main = program(t, `import { startDns } from "${import.meta.resolve("./dns.ts")}"; ${source}`);
  const script = ["ip link set lo up", setUp, ...mounts, 'exec "$@"'].join(" && ");
  const child = new Child(["unshare", "-rmn", "sh", "-c", script, "sh", ...deno("-A", "--unstable-net", main)]);
  return (await t.stack.use(child).finish()).text.trim().split("\n");
}

export function testIsolated(name: string, run: (t: Scope) => unknown) {
  test(name, run, undefined, cannotIsolate);
}
