import { checkInteger, checkMillis } from "../../internal/checks.ts";
import { toAsciiName } from "../../internal/ip.ts";
import { type Pem, readCertificates, readIdentity, toPem } from "./_pem.ts";
import type { ClientAuth, Policy, TlsVersion } from "./_policy.ts";
import { SslError } from "./errors.ts";
import { SslHandler } from "./ssl_handler.ts";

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
  #identity: [certificate: Pem, privateKey: Pem] | undefined;
  #clientAuth: ClientAuth = "none";
  #protocols: string[] = [];
  #minVersion: TlsVersion = "TLSv1.2";
  #handshakeTimeout = 10_000;
  #isInsecure = false;

  private constructor(isServer: boolean) {
    this.#isServer = isServer;
  }

  /** Starts a server's context from its certificate, with any chain, and its PKCS#1, SEC1 or PKCS#8 key. */
  static forServer(certificate: Pem, privateKey: Pem): SslContextBuilder {
    return new SslContextBuilder(true).identity(certificate, privateKey);
  }

  /** Starts a client's context. */
  static forClient(): SslContextBuilder {
    return new SslContextBuilder(false);
  }

  /** Sets the certificate and key to present: on a client, its client certificate. */
  identity(certificate: Pem, privateKey: Pem): this {
    this.#identity = [certificate, privateKey];
    return this;
  }

  /** Adds roots to trust. A client then trusts only these; a server checks client certificates against them. */
  trust(...certificates: Pem[]): this {
    if (certificates.length === 0) throw new SslError("Cannot trust nothing: pass at least one certificate");
    this.#roots.push(...certificates);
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
    const name = toAsciiName(rest)?.replace(/\.$/, "");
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

  /** Reads and checks the certificates and the key, and throws an `SslError` that says what is wrong with them. */
  build(): SslContext {
    const identity = this.#identity && readIdentity(...this.#identity);
    const roots = this.#roots.flatMap((pem) => readCertificates(pem, "trusted certificate"));
    if (this.#isServer && (this.#clientAuth === "none") !== (roots.length === 0)) {
      throw new SslError("Cannot check client certificates: a server needs both clientAuth() and trust(), or neither");
    }
    if (this.#isInsecure && roots.length > 0) throw new SslError("Cannot both trust() roots and disable verification");
    return new SslContext(
      {
        isServer: this.#isServer,
        credentials: { ...identity, ...roots.length > 0 && { ca: roots.map(toPem) }, minVersion: this.#minVersion },
        roots,
        clientAuth: this.#clientAuth,
        protocols: this.#protocols,
        isInsecure: this.#isInsecure,
        handshakeTimeout: this.#handshakeTimeout,
        byName: new Map(this.#byName),
      } satisfies Policy,
    );
  }

  #only(side: "server" | "client", method: string): void {
    if (this.#isServer !== (side === "server")) throw new SslError(`Cannot call ${method}(): it is for a ${side}`);
  }
}

function oneOf<T extends string>(name: string, value: T, ...allowed: T[]): T {
  if (allowed.includes(value)) return value;
  throw new SslError(`Cannot set ${name} to ${Deno.inspect(value)}: expected ${allowed.join(" or ")}`);
}
