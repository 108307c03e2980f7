// The echo server, with the same flags. On SIGUSR2 it prints the bytes of its live objects. It needs --expose-gc.
const { gc } = globalThis as unknown as { gc(): void };

Deno.addSignalListener("SIGUSR2", () => {
  gc();
  gc();
  const { heapUsed, external } = Deno.memoryUsage();
  console.log(`live ${heapUsed + external}`);
});
await import("../examples/echo_server.ts");
