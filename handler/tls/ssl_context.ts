import { log } from "../../channel/logger.ts";
import { checkInteger, checkMillis, checkOptions } from "../../internal/checks.ts";
import { describeType } from "../../internal/errors.ts";
import { toAsciiName, withoutDot } from "../../internal/ip.ts";
import type { Policy } from "./_connection.ts";
import {
  type ClientAuth,
  type EngineFactory,
  type Pkcs12,
  providers,
  type Settings,
  type SslProvider,
  type TlsVersion,
} from "./_provider.ts";
import { describe } from "./_refusal.ts";
import { SslError } from "./errors.ts";
import { NodeContext } from "./node/_context.ts";
import { SslHandler } from "./ssl_handler.ts";
import { tryCertificate } from "./x509/_certificate.ts";
import { hasRevocationList, type Pem, readCertificates, readKeyedChain, readRevocationLists } from "./x509/_pem.ts";

/** More names would make every handshake larger and slower, and some clients refuse a long list. */
const MOST_NAMED_ROOTS = 10;

let policyOf: (context: SslContext) => Policy;

/** Checked TLS settings, from {@linkcode SslContextBuilder}. One context makes the handlers of any number of channels. */
export class SslContext {
  readonly #policy: Policy;

  /** Contexts come from a builder. @internal */
  constructor(policy: object) {
    this.#policy = policy as Policy; // The wide type keeps Node's types out of the published ones.
  }

  static {
    policyOf = (context) => context.#policy;
  }

  /** Whether this is the server's side. */
  get isServer(): boolean {
    return this.#policy.isServer;
  }

  /**
   * A handler for one channel. A client sends `host` with SNI and checks the certificate against it; by default it is
   * the host that the channel connected to. `port` appears in errors.
   */
  newHandler(host?: string, port?: number): SslHandler {
    if (host !== undefined && typeof host !== "string") {
      throw new TypeError("Cannot make a TLS handler: expected a host");
    }
    return new SslHandler(this.#policy, host, port === undefined ? port : checkInteger("the port", port, 0, 65535));
  }
}

/**
 * Builds an {@linkcode SslContext}. By default it speaks TLS 1.2 and 1.3, and a client verifies the server's chain and
 * name against Deno's roots.
 *
 * @example
 * ```ts
 * import { SelfSignedCertificate, SslContextBuilder } from "@sluice/net";
 *
 * const { certificate, privateKey } = await SelfSignedCertificate.create("localhost");
 * const server = SslContextBuilder.forServer(certificate, privateKey).applicationProtocols("mqtt").build();
 * const client = SslContextBuilder.forClient().trust(certificate).build();
 * ```
 */
export class SslContextBuilder {
  readonly #isServer: boolean;
  readonly #roots: Pem[] = [];
  readonly #byName = new Map<string, Policy>();
  readonly #revocationLists: Pem[] = [];
  #provide = (settings: Settings): EngineFactory => new NodeContext(settings);
  #readIdentity: (() => Settings["identity"]) | undefined;
  #ciphers: string[] | undefined;
  #keyLog: Settings["keyLog"];
  #clientAuth: ClientAuth = "none";
  #protocols: string[] = [];
  #minVersion: TlsVersion = "TLSv1.2";
  #handshakeTimeout = 10_000;
  #isInsecure = false;

  private constructor(isServer: boolean) {
    this.#isServer = isServer;
  }

  /** Starts a server's context from its certificate, with any chain, and its key, with a passphrase if it needs one. */
  static forServer(certificate: Pem, privateKey: Pem, passphrase?: string): SslContextBuilder;
  /** Starts a server's context from a PKCS#12 file. */
  static forServer(archive: Pkcs12): SslContextBuilder;
  static forServer(first: Pem | Pkcs12, privateKey?: Pem, passphrase?: string): SslContextBuilder {
    return new SslContextBuilder(true).identity(first as Pem, privateKey!, passphrase);
  }

  /** Starts a client's context. */
  static forClient(): SslContextBuilder {
    return new SslContextBuilder(false);
  }

  /** Sets what does the TLS: Deno's `node:tls`, unless this is given `OpenSsl` from `@sluice/net/openssl`. */
  provider(provider: SslProvider): this {
    const provide = providers.get(provider);
    if (!provide) throw new SslError(`Cannot use ${describeType(provider)} as a provider: expected OpenSsl`);
    this.#provide = provide;
    return this;
  }

  /** Sets the certificate and key to present: on a client, its client certificate. */
  identity(certificate: Pem, privateKey: Pem, passphrase?: string): this;
  /** Sets them from a PKCS#12 file. */
  identity(archive: Pkcs12): this;
  identity(first: Pem | Pkcs12, privateKey?: Pem, passphrase?: string): this {
    this.#readIdentity = typeof first === "object" && first !== null && "pkcs12" in first
      ? () => checkArchive(first)
      : () => readKeyedChain(first, privateKey!, checkPassphrase(passphrase));
    return this;
  }

  /** Adds roots to trust. A client then trusts only these; a server checks client certificates against them. */
  trust(...certificates: Pem[]): this {
    if (certificates.length === 0) throw new SslError("Cannot trust nothing: pass at least one certificate");
    this.#roots.push(...certificates);
    return this;
  }

  /** Adds revocation lists, as PEM or DER. Every authority in a peer's chain then needs one. Only on `OpenSsl`. */
  revocationLists(...lists: Pem[]): this {
    if (lists.length === 0) throw new SslError("Cannot check revocation with nothing: pass at least one list");
    this.#revocationLists.push(...lists);
    return this;
  }

  /** Sets whether a server asks for client certificates: `none`. Any other mode needs `trust()`. */
  clientAuth(mode: ClientAuth): this {
    this.#only("server", "clientAuth");
    this.#clientAuth = oneOf("clientAuth", mode, "none", "optional", "required");
    return this;
  }

  /** Serves clients that ask for `hostname` (or a name under `*.parent`) with another context, all its settings included. */
  sni(hostname: string, context: SslContext): this {
    this.#only("server", "sni");
    const [, wildcard = "", rest] = /^(\*\.)?([^]*)$/.exec(hostname)!;
    const name = withoutDot(toAsciiName(rest) ?? "");
    if (!name) throw new SslError(`Cannot use ${Deno.inspect(hostname)} as a server name`);
    if (!(context instanceof SslContext) || !context.isServer || policyOf(context).byName.size > 0) {
      throw new SslError(`Cannot serve ${hostname} with that: expected a server's context with no names of its own`);
    }
    this.#byName.set(wildcard + name, policyOf(context));
    return this;
  }

  /** Sets the ALPN protocols, most preferred first. If both sides have some and share none, the handshake fails. */
  applicationProtocols(...protocols: string[]): this {
    const bad = protocols.findIndex((name) => typeof name !== "string" || !/^[!-~]{1,255}$/.test(name));
    if (bad >= 0) throw new SslError(`Cannot use ${Deno.inspect(protocols[bad])} as an ALPN protocol name`);
    this.#protocols = protocols;
    return this;
  }

  /** Sets the oldest version to accept: TLS 1.2. */
  minimumProtocol(version: TlsVersion): this {
    this.#minVersion = oneOf("minimumProtocol", version, "TLSv1.2", "TLSv1.3");
    return this;
  }

  /**
   * Sets the cipher suites, most preferred first, by their standard names or OpenSSL's. A version of TLS for which there
   * is none is turned off. Only on `OpenSsl`.
   */
  cipherSuites(...names: string[]): this {
    if (names.length === 0) throw new SslError("Cannot do without a cipher suite: pass at least one name");
    const bad = names.findIndex((name) => typeof name !== "string" || !/^\w[\w-]*$/.test(name));
    if (bad >= 0) throw new SslError(`Cannot use ${Deno.inspect(names[bad])} as the name of one cipher suite`);
    this.#ciphers = names;
    return this;
  }

  /**
   * Gives each connection's secrets to `write`, as lines of an `SSLKEYLOGFILE` with their line feeds. Whoever has them can
   * read the traffic. Only on `OpenSsl`.
   */
  keyLog(write: (line: string) => unknown): this {
    if (typeof write !== "function") throw new TypeError(`Cannot log keys to ${describeType(write)}: pass a function`);
    this.#keyLog = write;
    return this;
  }

  /** Sets how long a handshake may take: 10,000. 0 is off. With SNI, the outer context's time applies. */
  handshakeTimeoutMillis(millis: number): this {
    this.#handshakeTimeout = checkMillis("handshakeTimeoutMillis", millis);
    return this;
  }

  /** Makes a client accept any certificate, so that anyone on the path can read and change the traffic. */
  dangerouslyDisableCertificateVerification(): this {
    this.#only("client", "dangerouslyDisableCertificateVerification");
    this.#isInsecure = true;
    return this;
  }

  /** Reads and checks everything, and throws an `SslError` for what is wrong, or what the provider cannot honour. */
  build(): SslContext {
    const isServer = this.#isServer;
    const isInsecure = this.#isInsecure;
    const identity = this.#readIdentity?.();
    const roots = this.#roots.flatMap((pem) => readCertificates(pem, "trusted certificate"));
    const revocationLists = this.#revocationLists.flatMap(readRevocationLists);
    if (isServer && (this.#clientAuth === "none") !== (roots.length === 0)) {
      throw new SslError("Cannot check client certificates: a server needs both clientAuth() and trust(), or neither");
    }
    if (isInsecure && roots.length > 0) throw new SslError("Cannot both trust() roots and disable verification");
    if (revocationLists.length > 0 && (isServer ? roots.length === 0 : isInsecure)) {
      throw new SslError("Cannot use revocationLists() in a context that verifies no certificates");
    }
    if (revocationLists.length > 0) requireRoots(roots);
    else if (this.#roots.some(hasRevocationList)) {
      log("warn", "A revocation list that is given to trust() is not used: pass it to revocationLists()");
    }
    const engines = this.#provide({
      isServer,
      identity,
      roots,
      namesRoots: isServer && roots.length <= MOST_NAMED_ROOTS && roots.every(isIssuer),
      revocationLists,
      clientAuth: this.#clientAuth,
      isInsecure,
      protocols: this.#protocols,
      minVersion: this.#minVersion,
      ciphers: this.#ciphers,
      keyLog: this.#keyLog,
    });
    const handshakeTimeout = this.#handshakeTimeout;
    const byName = new Map(this.#byName);
    return new SslContext({ isServer, isInsecure, engines, handshakeTimeout, byName } satisfies Policy);
  }

  #only(side: "server" | "client", method: string): void {
    if (this.#isServer !== (side === "server")) throw new SslError(`Cannot call ${method}(): it is for a ${side}`);
  }
}

function oneOf<T extends string>(name: string, value: T, ...allowed: T[]): T {
  if (allowed.includes(value)) return value;
  throw new SslError(`Cannot set ${name} to ${Deno.inspect(value)}: expected ${allowed.join(" or ")}`);
}

/** A client looks for its issuer among the names, so it would hold back a pinned certificate that another has issued. */
function isIssuer(raw: Uint8Array): boolean {
  const certificate = tryCertificate(raw);
  return certificate !== undefined && (certificate.isAuthority === true || certificate.isSelfIssued);
}

/** Whether a trusted certificate is revoked is up to its issuer, whose list only that issuer's key can check. */
function requireRoots(trusted: Uint8Array[]): void {
  const all = trusted.flatMap((raw) => tryCertificate(raw) ?? []);
  const subjects = new Set(all.map(({ subject }) => subject.key));
  const orphan = all.find(({ issuer }) => !subjects.has(issuer.key));
  if (!orphan) return;
  throw new SslError(`Cannot check revocation for ${describe(orphan.raw)}: trust() its issuers too, up to their root`);
}

function checkPassphrase(passphrase: unknown): string | undefined {
  if (passphrase === undefined || (typeof passphrase === "string" && !passphrase.includes("\0"))) return passphrase;
  throw new SslError("Cannot use the passphrase: expected a string, with no NUL in it");
}

function checkArchive(archive: Pkcs12): Pkcs12 {
  const { pkcs12, passphrase } = checkOptions("a PKCS#12 identity", archive, "pkcs12", "passphrase");
  if (!(pkcs12 instanceof Uint8Array)) {
    throw new SslError(`Cannot read the PKCS#12 file: expected its bytes, not ${describeType(pkcs12)}`);
  }
  return { pkcs12, passphrase: checkPassphrase(passphrase) };
}
