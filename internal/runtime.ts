// Each entry imports this module first, so that another runtime gets a clear error before any other module runs.
if (typeof Deno === "undefined") {
  throw new Error("Cannot load Sluice: it needs Deno (https://deno.com), and does not run on Node.js or Bun");
}

/** Before this version, closing a connection does not end a blocked write, and FFI may write to freed memory. */
const OLDEST_DENO = "2.9.5";

function isOlder(version: string, than: string): boolean {
  const [given, needed] = [version, than].map((text) => text.split(".", 3).map((part) => parseInt(part)));
  const index = needed.findIndex((part, i) => part !== given[i]);
  return index >= 0 && given[index] < needed[index];
}

/** Why this Deno cannot have sockets, if it cannot. */
export const versionFault: string | undefined = isOlder(Deno.version.deno, OLDEST_DENO)
  ? `it needs Deno ${OLDEST_DENO} or later, and this is ${Deno.version.deno}. Run deno upgrade`
  : undefined;

export function requireVersion(className: string): void {
  if (versionFault) throw new Error(`Cannot use ${className}: ${versionFault}`);
}

/** An environment variable, if the program may read it. It never prompts. */
export function allowedEnv(variable: string): string | undefined {
  const { state } = Deno.permissions.querySync({ name: "env", variable });
  return state === "granted" ? Deno.env.get(variable) : undefined;
}
