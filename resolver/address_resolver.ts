import { InetSocketAddress, type SocketAddress } from "../channel/address/address.ts";
import { UnsupportedAddressTypeError } from "../channel/errors.ts";
import type { AbortOptions } from "../internal/abort.ts";
import type { NameResolver } from "./name_resolver.ts";

/** Turns an unresolved socket address into resolved ones. */
export interface AddressResolver {
  /** Whether this kind of address can be resolved here. */
  isSupported(address: SocketAddress): boolean;
  /** Whether an address needs no resolving. Throws `UnsupportedAddressTypeError` for an unsupported one. */
  isResolved(address: SocketAddress): boolean;
  /** The first result. A resolved address comes back as it is. */
  resolve(address: SocketAddress, options?: AbortOptions): Promise<SocketAddress>;
  /** All results, at least one. */
  resolveAll(address: SocketAddress, options?: AbortOptions): Promise<SocketAddress[]>;
  /** Frees what the resolver holds. */
  close(): void;
}

/** A base for resolvers of addresses of type `A`, which rejects other types and passes resolved addresses through. */
export abstract class AbstractAddressResolver<A extends SocketAddress> implements AddressResolver {
  /** Whether an address is of type `A`. */
  abstract isSupported(address: SocketAddress): boolean;
  /** Whether a supported address needs no resolving. */
  protected abstract doIsResolved(address: A): boolean;
  /** Resolves a supported, unresolved address. */
  protected abstract doResolveAll(address: A, options: AbortOptions): Promise<A[]>;

  /** Whether an address needs no resolving. Throws `UnsupportedAddressTypeError` for an unsupported one. */
  isResolved(address: SocketAddress): boolean {
    if (this.isSupported(address)) return this.doIsResolved(address as A);
    throw new UnsupportedAddressTypeError(`Cannot resolve ${address}: ${this.constructor.name} does not support it`);
  }

  /** The first result. A resolved address comes back as it is. */
  async resolve(address: SocketAddress, options?: AbortOptions): Promise<A> {
    return (await this.resolveAll(address, options))[0];
  }

  /** All results, at least one. */
  async resolveAll(address: SocketAddress, options: AbortOptions = {}): Promise<A[]> {
    return this.isResolved(address) ? [address as A] : await this.doResolveAll(address as A, options);
  }

  /** Frees what the resolver holds. */
  close(): void {}
}

/** Resolves the host of an `InetSocketAddress` through a name resolver, and keeps the name and the port. */
export class InetSocketAddressResolver extends AbstractAddressResolver<InetSocketAddress> {
  readonly #names: NameResolver<string>;

  /** Wraps a name resolver, and closes it with itself. */
  constructor(names: NameResolver<string>) {
    super();
    this.#names = names;
  }

  /** Whether an address is an `InetSocketAddress`. */
  isSupported(address: SocketAddress): boolean {
    return address instanceof InetSocketAddress;
  }

  /** Whether the address has an IP. */
  protected doIsResolved(address: InetSocketAddress): boolean {
    return !address.isUnresolved;
  }

  /** One address for each IP of the host. */
  protected async doResolveAll(address: InetSocketAddress, options: AbortOptions): Promise<InetSocketAddress[]> {
    const ips = await this.#names.resolveAll(address.hostname, options);
    return ips.map((ip) => new InetSocketAddress(address.hostname, address.port, ip));
  }

  /** Closes the name resolver. */
  override close(): void {
    this.#names.close();
  }
}
