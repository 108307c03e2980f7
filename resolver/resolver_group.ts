import type { Loop } from "../channel/loop/_loop.ts";
import type { EventLoop } from "../channel/loop/event_loop.ts";
import { checkBoolean, checkOptions } from "../internal/checks.ts";
import { DefaultAddressResolver } from "./_default_address_resolver.ts";
import type { AddressResolver } from "./address_resolver.ts";
import { checkCacheOptions, type NameCacheOptions } from "./caching_name_resolver.ts";
import { checkNameServer } from "./default_name_resolver.ts";
import type { NameServer } from "./dns/_query.ts";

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
  /** Asks this DNS server, and not the system. */
  nameServer?: NameServer;
  /** Asks DNS, and not the system, and keeps the answers with these lifetimes. */
  cache?: NameCacheOptions;
  /** Whether successive connects start at different addresses: false. */
  roundRobin?: boolean;
}

/**
 * Resolves host names as the system does, and a `ServiceAddress` through DNS. With a `nameServer` or a `cache` it asks DNS
 * for hosts too, and caches the answers for each loop. Its `INSTANCE` is the default of `Bootstrap`.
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
    const cache = options.cache && checkCacheOptions(options.cache);
    const roundRobin = checkBoolean("roundRobin", options.roundRobin ?? false);
    super(() => new DefaultAddressResolver(nameServer, cache, roundRobin));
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
