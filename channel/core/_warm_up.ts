/** A client with fewer sockets than this is in no danger of running out of descriptors. */
const MANY_SOCKETS = 16;

let sockets = 0;

/**
 * Keeps the process alive when it logs an error while out of descriptors. To format a stack trace Deno then parses the
 * TypeScript again, and the parser's first run on the main thread panics if it cannot open /proc/self/maps. So a server
 * runs the parser once while it still can. That takes about 30 ms.
 */
export function prepareForExhaustion(isListener: boolean): void {
  if (sockets >= MANY_SOCKETS) return;
  sockets += isListener ? MANY_SOCKETS : 1;
  if (sockets < MANY_SOCKETS) return;
  if (Deno.build.os !== "linux" || "WorkerGlobalScope" in globalThis) return;
  try {
    const { stripTypeScriptTypes } = process.getBuiltinModule("node:module") as {
      stripTypeScriptTypes?(code: string): string;
    };
    stripTypeScriptTypes?.("if (a) b + 1; else if (c) d;");
  } catch {
    // A Deno without that function has nothing to offer here.
  }
}
