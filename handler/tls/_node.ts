import type * as buffer from "node:buffer";
import type * as crypto from "node:crypto";
import type * as stream from "node:stream";
import type * as tls from "node:tls";

interface Modules {
  "node:buffer": typeof buffer;
  "node:crypto": typeof crypto;
  "node:stream": typeof stream;
  "node:tls": typeof tls;
}

/** Loads a built-in module at first use. Importing `node:tls` takes about 30 ms, which programs without TLS skip. */
export function builtIn<N extends keyof Modules>(name: N): Modules[N] {
  return process.getBuiltinModule(name) as unknown as Modules[N];
}
