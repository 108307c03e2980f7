/** A path that still names the same file after a `chdir`. No link is followed, as that may lead outside the permissions. */
export function absolutePath(path: string | URL): string {
  if (path instanceof URL) return process.getBuiltinModule("node:url").fileURLToPath(path);
  if (Deno.build.os === "windows") return process.getBuiltinModule("node:path").resolve(path);
  return path.startsWith("/") ? path : `${Deno.cwd()}/${path}`;
}
