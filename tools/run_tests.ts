// Runs the tests against the real @std packages, or against the stand-ins where JSR cannot be reached.
// Arguments go to `deno test`. SLUICE_IMPORT_MAP names another import map to use.
import { fileURLToPath } from "node:url";

const cwd = fileURLToPath(new URL("..", import.meta.url));
// Deno would look up a name to check for a newer version, and the tests must not reach the system's name server.
Deno.env.set("DENO_NO_UPDATE_CHECK", "1");

async function canLoadStd(): Promise<boolean> {
  const args = ["cache", "--quiet", "tests/support/std_probe.ts"];
  const signal = AbortSignal.timeout(30_000);
  return (await new Deno.Command(Deno.execPath(), { args, cwd, signal }).output()).success;
}

let importMap = Deno.env.get("SLUICE_IMPORT_MAP");
if (!importMap && !await canLoadStd()) {
  console.log("JSR cannot be reached, so the tests use the stand-ins for @std in tests/support/offline_std.");
  importMap = "tests/support/offline_std/import_map.json";
}
const args = ["test", "-A", "--unstable-net", ...importMap ? ["--import-map", importMap] : [], ...Deno.args];
Deno.exitCode = (await new Deno.Command(Deno.execPath(), { args, cwd }).spawn().status).code;
