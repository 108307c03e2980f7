import { UnknownHostError } from "../channel/errors.ts";
import type { AbortOptions } from "../internal/abort.ts";
import { codeOf } from "../internal/errors.ts";
import { ipv4First } from "../internal/ip.ts";
import { InetNameResolver, leavesLocalhostToSystem } from "./name_resolver.ts";

/**
 * Asks the system, as `Deno.connect` does, so the hosts file, search domains and name services apply. IPv4 addresses come
 * first. It needs net permission for the name, with no port, and keeps no cache.
 *
 * @example
 * ```ts
 * import { SystemNameResolver } from "@sluice/net";
 *
 * console.log(await new SystemNameResolver().resolve("localhost")); // 127.0.0.1
 * ```
 */
export class SystemNameResolver extends InetNameResolver {
  /** Makes a resolver. */
  constructor() {
    super();
    leavesLocalhostToSystem.add(this);
  }

  /** Calls `getaddrinfo`, which an abort cannot interrupt. */
  protected async doResolveAll(name: string, _options: AbortOptions): Promise<string[]> {
    try {
      const found = await process.getBuiltinModule("node:dns").promises.lookup(name, { all: true, order: "verbatim" });
      return ipv4First(found.map(({ address }) => address));
    } catch (error) {
      throw explain(name, error);
    }
  }
}

function explain(name: string, error: unknown): UnknownHostError {
  const failed = (reason: string, cause: unknown): UnknownHostError =>
    new UnknownHostError(`Cannot resolve ${name}: ${reason}`, { cause });
  const code = codeOf(error);
  if (code === "ENOTFOUND") return failed("it has no address", new Deno.errors.NotFound(code, { cause: error }));
  if (code === "EPERM") return failed(`run Deno with --allow-net=${name}`, error);
  return failed(`the name server failed or did not answer (${code})`, error);
}
