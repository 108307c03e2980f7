// The echo server with a 10 ms timer beside it. It takes the same flags, and on SIGUSR2 prints the timer's p99
// lateness in milliseconds since the last signal.
let lateness: number[] = [];

function tick(): void {
  const due = performance.now() + 10;
  setTimeout(() => {
    lateness.push(performance.now() - due);
    tick();
  }, 10);
}

tick();
Deno.addSignalListener("SIGUSR2", () => {
  console.log(`lateness ${lateness.sort((a, b) => a - b)[Math.floor(lateness.length * 0.99)]}`);
  lateness = [];
});
await import("../examples/echo_server.ts");
