/** A client with fewer sockets than this is in no danger of running out of descriptors. */
const MANY_SOCKETS = 16;

let sockets = 0;

/**
 * Keeps the process alive when it runs out of descriptors. Deno sets two things up on first use, and panics if it cannot
 * open a file for them, so a server has both done while it still can. That takes about 30 ms.
 */
export function prepareForExhaustion(isServer: boolean): void {
  if (sockets >= MANY_SOCKETS) return;
  sockets += isServer ? MANY_SOCKETS : 1;
  if (sockets < MANY_SOCKETS) return;
  if (Deno.build.os !== "linux" || "WorkerGlobalScope" in globalThis) return;
  setUpSignals();
  runParser();
}

/** Deno would do this by itself half a second after it starts. The signal is one that does nothing by default. */
function setUpSignals(): void {
  const ignore = (): void => {};
  Deno.addSignalListener("SIGURG", ignore);
  Deno.removeSignalListener("SIGURG", ignore);
}

/** To format a stack trace Deno parses the TypeScript again, and the parser's first run opens /proc/self/maps. */
function runParser(): void {
  const { stripTypeScriptTypes } = process.getBuiltinModule("node:module") as {
    stripTypeScriptTypes?(code: string): string;
  };
  try {
    stripTypeScriptTypes?.("if (a) b + 1; else if (c) d;");
  } catch {
    // A Deno without that function has nothing to offer here.
  }
}
