// Finds and builds the load generator and the other servers. One that is not installed is skipped with a hint.
import { type Command, deno, path, tryRun } from "./harness.ts";

export const built = Deno.makeTempDirSync({ prefix: "sluice-bench-" });
addEventListener("unload", () => Deno.removeSync(built, { recursive: true }));

export function skip(what: string, hint: string): undefined {
  console.log(`Skipping ${what}: ${hint}`);
}

function compile(source: string, name: string, ...flags: string[]): string | undefined {
  return tryRun("cc", "-O2", "-o", `${built}/${name}`, path(source), ...flags) === undefined
    ? undefined
    : `${built}/${name}`;
}

export function loadgen(): string | undefined {
  return compile("loadgen.c", "loadgen") ?? skip("the load", "it needs Linux and a C compiler (apt install gcc)");
}

export function tlsLoadgen(): string | undefined {
  return compile("tls_loadgen.c", "tls-loadgen", "-lssl", "-lcrypto") ??
    skip("the TLS load", "it needs a C compiler and OpenSSL's headers (apt install gcc libssl-dev)");
}

export function sluiceEcho(transport: string, ...flags: string[]): Command {
  return (port) => deno("../examples/echo_server.ts", "--port", port, "--transport", transport, ...flags);
}

function netty(main: string): Command | undefined {
  const jars = ["netty-common", "netty-buffer", "netty-transport", "netty-resolver", "jctools-core"];
  const classPath = Deno.env.get("NETTY_CLASSPATH") ?? jars.map((jar) => `/usr/share/java/${jar}.jar`).join(":");
  if (tryRun("javac", "-cp", classPath, "-proc:none", "-d", built, path(`peers/${main}.java`)) === undefined) {
    return skip("Netty", "apt install default-jdk-headless libnetty-java, or set NETTY_CLASSPATH");
  }
  return (port) => ["java", "-cp", `${built}:${classPath}`, main, `${port}`];
}

function script(runtime: string, file: string, hint: string): Command | undefined {
  return tryRun(runtime, "--version") ? (port) => [runtime, path(file), `${port}`] : skip(runtime, hint);
}

export function echoServers(): Map<string, Command> {
  const c = compile("peers/epoll_echo.c", "epoll_echo") ?? skip("C", "apt install gcc");
  return installed([
    ["C", c ? (port) => [c, `${port}`] : undefined],
    ["Sluice epoll", sluiceEcho("epoll")],
    ["Netty", netty("NettyEcho")],
    ["Bun", script("bun", "peers/bun_echo.js", "npm install --global bun")],
    ["Deno loop", (port) => deno("peers/deno_loop_echo.ts", port)],
    ["Sluice Deno", sluiceEcho("deno")],
    ["node:net", script("node", "peers/node_echo.mjs", "install Node.js")],
  ]);
}

export function groupServers(): Map<string, Command> {
  return installed([
    ["Sluice epoll", (port) => deno("group_server.ts", "epoll", port)],
    ["Netty", netty("NettyGroup")],
    ["Sluice Deno", (port) => deno("group_server.ts", "deno", port)],
  ]);
}

function installed(all: [string, Command | undefined][]): Map<string, Command> {
  return new Map(all.filter((entry): entry is [string, Command] => entry[1] !== undefined));
}
