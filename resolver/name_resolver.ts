import { UnknownHostError } from "../channel/errors.ts";
import { abortable, type AbortOptions } from "../internal/abort.ts";
import { isLocalhost, parseIp, toAsciiName, withoutDot } from "../internal/ip.ts";
import { remember } from "../internal/remember.ts";
import { type AddressResolver, InetSocketAddressResolver } from "./address_resolver.ts";

/** Turns a name into values, such as IP addresses. */
export interface NameResolver<T> {
  /** The first value. Rejects with `UnknownHostError` if there is none. */
  resolve(name: string, options?: AbortOptions): Promise<T>;
  /** All values, at least one. Rejects with `UnknownHostError` if there is none. */
  resolveAll(name: string, options?: AbortOptions): Promise<T[]>;
  /** Frees what the resolver holds. */
  close(): void;
}

/** A base for resolvers, which need only `doResolveAll`. */
export abstract class SimpleNameResolver<T> implements NameResolver<T> {
  /** Looks a name up. An empty result becomes an `UnknownHostError`. */
  protected abstract doResolveAll(name: string, options: AbortOptions): T[] | Promise<T[]>;

  /** The first value. */
  async resolve(name: string, options?: AbortOptions): Promise<T> {
    return (await this.resolveAll(name, options))[0];
  }

  /** All values, at least one. */
  async resolveAll(name: string, options: AbortOptions = {}): Promise<T[]> {
    options.signal?.throwIfAborted();
    const values = await abortable(Promise.resolve(this.doResolveAll(name, options)), options.signal);
    if (values.length === 0) throw new UnknownHostError(`Cannot resolve ${name}: it has no address`);
    return values;
  }

  /** Frees what the resolver holds. */
  close(): void {}
}

const LOOPBACK: readonly string[] = ["127.0.0.1", "::1"];

/** The resolvers that ask the system whether it has moved `localhost` elsewhere, and those that wrap one. */
export const leavesLocalhostToSystem: WeakSet<NameResolver<string>> = new WeakSet();

/**
 * A base for resolvers of IP addresses. It answers IP literals and `localhost` itself, and gives `doResolveAll` every
 * other name in lower-case ASCII.
 *
 * @example
 * ```ts
 * import { InetNameResolver } from "@sluice/net";
 *
 * class TableResolver extends InetNameResolver {
 *   protected doResolveAll(name: string): string[] {
 *     return name === "db.internal" ? ["127.0.0.1"] : [];
 *   }
 * }
 * console.log(await new TableResolver().resolve("DB.internal")); // 127.0.0.1
 * ```
 */
export abstract class InetNameResolver extends SimpleNameResolver<string> {
  #addressResolver: AddressResolver | undefined;

  /** All IP addresses of a name, at least one. */
  override async resolveAll(name: string, options: AbortOptions = {}): Promise<string[]> {
    options.signal?.throwIfAborted();
    const ip = parseIp(name);
    const ascii = ip ?? toAsciiName(name);
    if (ip) return [ip];
    if (!ascii) throw new UnknownHostError(`Cannot resolve ${Deno.inspect(name)}: not a host name`);
    if (!isLocalhost(ascii)) return await super.resolveAll(ascii, options);
    try {
      const bare = withoutDot(ascii);
      const ips = leavesLocalhostToSystem.has(this) ? await super.resolveAll(bare, options) : [];
      // Many a hosts file lists localhost itself for only one family.
      if (ips.some((ip) => bare !== "localhost" || !LOOPBACK.includes(ip))) return ips;
    } catch {
      options.signal?.throwIfAborted();
    }
    return [...LOOPBACK];
  }

  /** This resolver for socket addresses: the same object each time. */
  asAddressResolver(): AddressResolver {
    return this.#addressResolver ??= new InetSocketAddressResolver(this);
  }
}

/** Rotates another resolver's answers, so that successive connects start at different addresses. */
export class RoundRobinNameResolver extends InetNameResolver {
  readonly #inner: NameResolver<string>;
  readonly #turns = new Map<string, number>();

  /** Wraps a resolver, and closes it with itself. */
  constructor(inner: NameResolver<string>) {
    super();
    this.#inner = inner;
    if (leavesLocalhostToSystem.has(inner)) leavesLocalhostToSystem.add(this);
  }

  /** Looks a name up, and rotates the answer by one more than last time. */
  protected async doResolveAll(name: string, options: AbortOptions): Promise<string[]> {
    // Sorted first, because a server that rotates its answers too could cancel the effect.
    const ips = (await this.#inner.resolveAll(name, options)).toSorted();
    const turn = (this.#turns.get(name) ?? 0) % ips.length;
    remember(this.#turns, name, turn + 1, 1024);
    return [...ips.slice(turn), ...ips.slice(0, turn)];
  }

  /** Closes the wrapped resolver. */
  override close(): void {
    this.#inner.close();
  }
}
