// usage: deno task soak [CONNECTIONS]
// Runs the soak for each transport, without TLS and with each provider, sharing 150,000 connections among the six.
import { fileURLToPath } from "node:url";

const total = Number(Deno.args[0] ?? 150_000), run = fileURLToPath(new URL("./run.ts", import.meta.url));
if (Deno.build.os !== "linux" || !(total >= 6000)) {
  throw new Error("The soak needs Linux, and 6,000 connections or more");
}

for (const transport of ["deno", "epoll"]) {
  for (const security of ["plain", "tls", "openssl"]) {
    const deno = [
      Deno.execPath(),
      "run",
      "-A",
      "--v8-flags=--expose-gc",
      run,
      transport,
      security,
      `${Math.ceil(total / 6)}`,
    ];
    // The low limit lets the run exhaust its descriptors, and the signal bounds its time.
    const args = ["-c", 'ulimit -n 1024 && exec "$@"', "sh", ...deno], signal = AbortSignal.timeout(600_000);
    const { success } = await new Deno.Command("sh", { args, signal, env: { DENO_NO_UPDATE_CHECK: "1" } }).spawn()
      .status;
    if (!success) Deno.exit(1);
  }
}
console.log("The soak passed");
