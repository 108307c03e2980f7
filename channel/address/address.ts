import { joinHostPort, parseIp, toAsciiName } from "../../internal/ip.ts";

/** One end of a connection. The fields that only some kinds have are declared here, so reading one needs no cast. */
export abstract class SocketAddress {
  /** The host name or IP literal of an Internet address. */
  declare readonly hostname?: string;
  /** The IP literal of a resolved Internet address. */
  declare readonly ip?: string;
  /** The port of an Internet address. */
  declare readonly port?: number;
  /** The path of a Unix socket. */
  declare readonly path?: string;

  /** The address as people write it. */
  abstract toString(): string;

  /** Whether both name the same endpoint. */
  equals(other: SocketAddress | undefined): boolean {
    return other?.constructor === this.constructor && this.port === other.port &&
      (this.ip ?? String(this)) === (other.ip ?? String(other));
  }
}

/**
 * A host and a port. Making one never looks anything up: an IP literal is resolved as it stands, and a name stays
 * unresolved until a resolver returns an address that has both the name and an IP.
 *
 * @example
 * ```ts
 * import { InetSocketAddress } from "@sluice/net";
 *
 * console.log(`${new InetSocketAddress("[0:0::1]", 80)}`); // [::1]:80
 * console.log(new InetSocketAddress("example.com", 80).isUnresolved); // true
 * ```
 */
export class InetSocketAddress extends SocketAddress {
  /** The name that was given, or else the IP literal. */
  override readonly hostname: string;
  /** The canonical IP literal, without brackets. An IPv4-mapped IPv6 address appears as IPv4. */
  override readonly ip: string | undefined;
  /** The port, 0 to 65535. */
  override readonly port: number;

  /** Makes an address from an IP literal, a name, or a name and the IP that it resolved to. */
  constructor(hostname: string, port: number, ip?: string) {
    super();
    if (typeof hostname !== "string" || hostname === "") {
      throw new TypeError(`Cannot use ${Deno.inspect(hostname)} as a host: expected a name or an IP address`);
    }
    if (!Number.isInteger(port) || port < 0 || port > 65535) {
      throw new RangeError(`Cannot use ${Deno.inspect(port)} as a port: expected a whole number from 0 to 65535`);
    }
    this.ip = parseIp(ip ?? hostname);
    if (ip !== undefined && !this.ip) throw new TypeError(`Cannot use ${Deno.inspect(ip)} as an IP address`);
    this.hostname = ip === undefined ? this.ip ?? hostname : hostname;
    this.port = port;
  }

  /** An address that counts as unresolved, even when its host is an IP literal. */
  static createUnresolved(hostname: string, port: number): InetSocketAddress {
    return Object.assign(new InetSocketAddress(hostname, port), { ip: undefined });
  }

  /** Whether the address has no IP yet. */
  get isUnresolved(): boolean {
    return this.ip === undefined;
  }

  /** The IP version, once resolved. */
  get family(): "IPv4" | "IPv6" | undefined {
    return this.ip === undefined ? undefined : this.ip.includes(":") ? "IPv6" : "IPv4";
  }

  /** `host:port`, or `name/ip:port` for a resolved name. */
  override toString(): string {
    const endpoint = joinHostPort(this.ip ?? this.hostname, this.port);
    return this.ip === undefined || this.ip === this.hostname ? endpoint : `${this.hostname}/${endpoint}`;
  }
}

/**
 * A service whose hosts and ports are in DNS, as SRV records (RFC 2782). A `Bootstrap` tries them in their order.
 *
 * @example
 * ```ts
 * import { type Bootstrap, type Channel, ServiceAddress } from "@sluice/net";
 *
 * async function connectToDirectory(bootstrap: Bootstrap): Promise<Channel> {
 *   return await bootstrap.connect(new ServiceAddress("_ldap._tcp.example.com"));
 * }
 * ```
 */
export class ServiceAddress extends SocketAddress {
  /** The name that has the records, in lower-case ASCII. */
  readonly name: string;
  /** That name without the service and the protocol. TLS checks it, since anyone who answers for DNS picks the hosts. */
  override readonly hostname: string;

  /** Makes an address from a name such as `_ldap._tcp.example.com`. */
  constructor(name: string) {
    super();
    const ascii = typeof name === "string" ? toAsciiName(name) : undefined;
    if (!ascii) {
      throw new TypeError(`Cannot use ${Deno.inspect(name)} as a service: expected a name like _ldap._tcp.example.com`);
    }
    this.name = ascii;
    this.hostname = ascii.replace(/^(?:_[^.]*\.)+(?=.)/, "");
  }

  /** `srv:` and the name. */
  override toString(): string {
    return `srv:${this.name}`;
  }
}

/** The path of a Unix domain socket. The unnamed end of a connection has the path `""`. */
export class DomainSocketAddress extends SocketAddress {
  /** The socket file. On Linux, a leading NUL character names an abstract socket, which has no file. */
  override readonly path: string;

  /** Makes an address from a path. */
  constructor(path: string) {
    super();
    if (typeof path !== "string" || path.includes("\0", 1)) {
      throw new TypeError(`Cannot use ${Deno.inspect(path)} as a socket path`);
    }
    this.path = path;
  }

  /** `unix:` and the path. */
  override toString(): string {
    return `unix:${this.path.replace("\0", "@")}`;
  }
}
