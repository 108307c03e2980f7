import type { SocketAddress } from "../channel/address/address.ts";
import type { Loop } from "../channel/loop/_loop.ts";
import type { EventLoop } from "../channel/loop/event_loop.ts";
import { checkBoolean, checkOptions } from "../internal/checks.ts";
import { isLocalhost, toAsciiName } from "../internal/ip.ts";
import type { AddressResolver } from "./address_resolver.ts";
import { CachingNameResolver, checkCacheOptions, type NameCacheOptions } from "./caching_name_resolver.ts";
import { checkNameServer, DefaultNameResolver, type NameServer } from "./default_name_resolver.ts";
import { RoundRobinNameResolver } from "./name_resolver.ts";

/**
 * Holds one resolver for each event loop, and closes it when the loop terminates.
 *
 * @example
 * ```ts
 * import { AddressResolverGroup, Bootstrap, DefaultNameResolver } from "@sluice/net";
 *
 * new Bootstrap().resolver(new AddressResolverGroup(() => new DefaultNameResolver().asAddressResolver()));
 * ```
 */
export class AddressResolverGroup {
  readonly #newResolver: (loop: EventLoop) => AddressResolver;
  readonly #resolvers = new Map<EventLoop, AddressResolver>();

  /** Calls `newResolver` once for each loop that needs one. */
  constructor(newResolver: (loop: EventLoop) => AddressResolver) {
    if (typeof newResolver !== "function") {
      throw new TypeError("Cannot make a resolver group without a factory function");
    }
    this.#newResolver = newResolver;
  }

  /** The loop's resolver. */
  getResolver(loop: EventLoop): AddressResolver {
    if (loop.isTerminated) throw new Error("Cannot get a resolver: the event loop has terminated");
    let resolver = this.#resolvers.get(loop);
    if (resolver) return resolver;
    resolver = this.#newResolver(loop);
    this.#resolvers.set(loop, resolver);
    (loop as Loop).onTermination(() => this.#close(loop));
    return resolver;
  }

  /** Closes every resolver now. */
  close(): void {
    for (const loop of this.#resolvers.keys()) this.#close(loop);
  }

  #close(loop: EventLoop): void {
    const resolver = this.#resolvers.get(loop);
    this.#resolvers.delete(loop);
    resolver?.close();
  }
}

/** What a {@linkcode DefaultAddressResolverGroup} takes. */
export interface ResolverGroupOptions {
  /** The server to ask, in place of the system's. */
  nameServer?: NameServer;
  /** The cache's lifetimes and size. */
  cache?: NameCacheOptions;
  /** Whether successive connects start at different addresses: false. */
  roundRobin?: boolean;
}

const usingSystemServers = new WeakSet<AddressResolverGroup>();

/**
 * Resolves through DNS, with a cache for each loop. Its `INSTANCE` is the default of `Bootstrap`.
 *
 * @example
 * ```ts
 * import { Bootstrap, DefaultAddressResolverGroup } from "@sluice/net";
 *
 * new Bootstrap().resolver(new DefaultAddressResolverGroup({ nameServer: { ipAddr: "127.0.0.1", port: 5353 } }));
 * ```
 */
export class DefaultAddressResolverGroup extends AddressResolverGroup {
  /** The group with the default options. */
  static readonly INSTANCE: DefaultAddressResolverGroup = new DefaultAddressResolverGroup();

  /** Makes a group. */
  constructor(options: ResolverGroupOptions = {}) {
    checkOptions("DefaultAddressResolverGroup", options, "nameServer", "cache", "roundRobin");
    const nameServer = checkNameServer(options.nameServer);
    const cache = checkCacheOptions(options.cache ?? {});
    const roundRobin = checkBoolean("roundRobin", options.roundRobin ?? false);
    super(() => {
      const cached = new CachingNameResolver(new DefaultNameResolver({ nameServer }), cache);
      return (roundRobin ? new RoundRobinNameResolver(cached) : cached).asAddressResolver();
    });
    if (!nameServer) usingSystemServers.add(this);
  }
}

const NOOP: AddressResolver = {
  isSupported: () => true,
  isResolved: () => true,
  resolve: (address) => Promise.resolve(address),
  resolveAll: (address) => Promise.resolve([address]),
  close() {},
};

/** Resolves nothing, so that a name reaches the handlers (a proxy's, say) and then the transport as it was given. */
export class NoopAddressResolverGroup extends AddressResolverGroup {
  /** The only instance. */
  static readonly INSTANCE: NoopAddressResolverGroup = new NoopAddressResolverGroup();

  private constructor() {
    super(() => NOOP);
  }
}

/**
 * Whether a look-up would need permission for the system's name servers, which an allow-list of names does not give.
 * The transport can still connect by name, since Deno asks no permission for its own look-ups.
 */
export function needsForbiddenLookup(group: AddressResolverGroup, address: SocketAddress): boolean {
  if (!usingSystemServers.has(group) || isLocalhost(toAsciiName(address.hostname ?? "") ?? "")) return false;
  const { state, partial } = Deno.permissions.querySync({ name: "net" });
  return state !== "granted" || partial;
}
