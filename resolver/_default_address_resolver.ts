import { hasAllNet } from "../channel/address/_permissions.ts";
import { type InetSocketAddress, ServiceAddress, type SocketAddress } from "../channel/address/address.ts";
import type { AbortOptions } from "../internal/abort.ts";
import { isLocalhost, toAsciiName } from "../internal/ip.ts";
import { AbstractAddressResolver, type AddressResolver } from "./address_resolver.ts";
import { CachingNameResolver, type NameCacheOptions } from "./caching_name_resolver.ts";
import { DefaultNameResolver } from "./default_name_resolver.ts";
import type { NameServer } from "./dns/_query.ts";
import { type InetNameResolver, RoundRobinNameResolver } from "./name_resolver.ts";
import { SystemNameResolver } from "./system_name_resolver.ts";

/** The system's answers are never kept, but concurrent look-ups of a name still share one. */
const NO_CACHE: NameCacheOptions = { ttlMillis: 0, negativeTtlMillis: 0 };

/** What a `DefaultAddressResolverGroup` has for each loop. */
export class DefaultAddressResolver extends AbstractAddressResolver<InetSocketAddress | ServiceAddress> {
  readonly #hasOwnServer: boolean;
  readonly #services: DefaultNameResolver;
  readonly #dns: AddressResolver;
  readonly #system: AddressResolver | undefined;

  constructor(nameServer: NameServer | undefined, cache: NameCacheOptions | undefined, roundRobin: boolean) {
    super();
    const wrap = (names: InetNameResolver, cache: NameCacheOptions | undefined): AddressResolver => {
      const cached = new CachingNameResolver(names, cache);
      return (roundRobin ? new RoundRobinNameResolver(cached) : cached).asAddressResolver();
    };
    this.#hasOwnServer = nameServer !== undefined;
    this.#services = new DefaultNameResolver({ nameServer });
    this.#dns = wrap(this.#services, cache);
    if (!nameServer && !cache) this.#system = wrap(new SystemNameResolver(), NO_CACHE);
  }

  get asksSystem(): boolean {
    return this.#system !== undefined;
  }

  isSupported(address: SocketAddress): boolean {
    return address instanceof ServiceAddress || this.#dns.isSupported(address);
  }

  /**
   * Whether the transport should get a name as it is. Under an allow-list of names a look-up is forbidden, and so are its
   * results, but Deno asks no permission for the look-up inside its own connect.
   */
  leavesToTransport(address: SocketAddress): boolean {
    if (this.#hasOwnServer || address instanceof ServiceAddress) return false;
    return !isLocalhost(toAsciiName(address.hostname!) ?? "") && !hasAllNet();
  }

  override close(): void {
    this.#dns.close();
    this.#system?.close();
  }

  protected doIsResolved(address: SocketAddress): boolean {
    return address.ip !== undefined;
  }

  protected doResolveAll(address: SocketAddress, options: AbortOptions): Promise<InetSocketAddress[]> {
    if (address instanceof ServiceAddress) return this.#services.resolveService(address.name, options);
    const resolver = this.#system && mayLookUp(address.hostname!) ? this.#system : this.#dns;
    return resolver.resolveAll(address, options) as Promise<InetSocketAddress[]>;
  }
}

/** A program may have permission for the name server, and none for the name. */
function mayLookUp(name: string): boolean {
  try {
    return Deno.permissions.querySync({ name: "net", host: toAsciiName(name) }).state === "granted";
  } catch {
    return true; // The look-up says what is wrong with the name.
  }
}
