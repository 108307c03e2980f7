import { InetSocketAddress } from "../channel/address/address.ts";
import { UnknownHostError } from "../channel/errors.ts";
import type { AbortOptions } from "../internal/abort.ts";
import { checkOptions } from "../internal/checks.ts";
import { messageOf } from "../internal/errors.ts";
import { InetNameResolver } from "./name_resolver.ts";

/** A DNS server, in the form that `Deno.resolveDns` takes. */
export interface NameServer {
  /** The IP address. */
  ipAddr: string;
  /** The port; 53 by default. */
  port?: number;
}

/**
 * How long the other query still gets once A, or AAAA, has answered. Some servers ignore AAAA, which must cost little.
 * A missing A is more likely a lost packet, and is worth waiting for the retry.
 */
const OTHER_FAMILY_MILLIS = [250, 3000];

export function checkNameServer(server: NameServer | undefined): NameServer | undefined {
  if (server === undefined) return undefined;
  const { ipAddr, port = 53 } = checkOptions("a name server", server, "ipAddr", "port");
  const { ip } = new InetSocketAddress(ipAddr, port);
  if (!ip) throw new TypeError(`Cannot use "${ipAddr}" as a name server: expected an IP address`);
  return { ipAddr: ip, port };
}

/**
 * Looks up A and AAAA records with `Deno.resolveDns`, which also reads the hosts file. IPv4 addresses come first. It
 * needs net permission for the name server, and keeps no cache.
 *
 * @example
 * ```ts
 * import { DefaultNameResolver } from "@sluice/net";
 *
 * const resolver = new DefaultNameResolver({ nameServer: { ipAddr: "127.0.0.1", port: 5353 } });
 * console.log(await resolver.resolveAll("localhost")); // [ "127.0.0.1", "::1" ]
 * ```
 */
export class DefaultNameResolver extends InetNameResolver {
  readonly #nameServer: NameServer | undefined;

  /** Asks `nameServer`, or else the system's servers. */
  constructor(options: { nameServer?: NameServer } = {}) {
    super();
    this.#nameServer = checkNameServer(checkOptions("DefaultNameResolver", options, "nameServer").nameServer);
  }

  /** Asks for both families at once. */
  protected async doResolveAll(name: string, { signal }: AbortOptions): Promise<string[]> {
    const stop = new AbortController();
    const either = signal ? AbortSignal.any([signal, stop.signal]) : stop.signal;
    const ips: string[][] = [[], []];
    const failures: unknown[] = [];
    const enough = Promise.withResolvers<void>();
    let timer: ReturnType<typeof setTimeout> | undefined;
    const queries = (["A", "AAAA"] as const).map(async (type, i) => {
      try {
        ips[i] = await this.#query(name, type, either);
      } catch (error) {
        failures.push(error);
      }
      if (ips[i].length > 0 && !stop.signal.aborted) timer ??= setTimeout(enough.resolve, OTHER_FAMILY_MILLIS[i]);
    });
    await Promise.race([Promise.all(queries), enough.promise]);
    clearTimeout(timer);
    stop.abort();
    if (ips.flat().length > 0) return [...new Set(ips.flat())];
    const cause = failures.find((error) => !(error instanceof Deno.errors.NotFound)) ?? failures[0];
    const reason = !cause || cause instanceof Deno.errors.NotFound ? "it has no address" : messageOf(cause);
    throw new UnknownHostError(`Cannot resolve ${name}: ${reason}`, { cause });
  }

  async #query(name: string, type: "A" | "AAAA", signal: AbortSignal): Promise<string[]> {
    const nameServer = this.#nameServer;
    try {
      return await Deno.resolveDns(name, type, { nameServer, signal });
    } catch (error) {
      if (!(error instanceof Deno.errors.TimedOut)) throw error;
      // Deno gives a query that can be cancelled only a second, so a slow server gets one that cannot.
      return await Deno.resolveDns(name, type, { nameServer });
    }
  }
}
