import type { Duplex } from "node:stream";
import type { ConnectionOptions, SecureContext, TLSSocket } from "node:tls";
import { log } from "../../../channel/logger.ts";
import { codeOf, messageOf } from "../../../internal/errors.ts";
import { remember } from "../../../internal/remember.ts";
import { builtIn } from "../_node.ts";
import type { Engine, EngineEvents, EngineFactory, Settings, Target } from "../_provider.ts";
import { describe, noCertificate } from "../_refusal.ts";
import { failure, SslError, USE_OPENSSL } from "../errors.ts";
import { Certificate } from "../x509/_certificate.ts";
import { toPem } from "../x509/_pem.ts";
import { hostFault } from "../x509/_rules.ts";
import { hasOversizeKey } from "../x509/_signature.ts";
import { Trust, type Verdict } from "../x509/_trust.ts";
import { NodeEngine } from "./_engine.ts";
import { readIdentity } from "./_identity.ts";
import { explainRejection, handleOf, overlookedFault, readChain, vagueRejection } from "./_verify.ts";

const MOST_KNOWN_SERVERS = 256;
/** The codes with which Deno reports any error about a certificate, whatever it was. */
const CERTIFICATE_CODES = /^(UNABLE_TO_|DEPTH_ZERO_|SELF_SIGNED_)/;

interface KnownServer {
  readonly expiresAt: number;
  /** No secret, but a token without which Deno offers none of the sessions that it has stored. */
  readonly session: ConnectionOptions["session"];
}

/** The default provider: Deno's `node:tls`. */
export class NodeContext implements EngineFactory {
  readonly #settings: Settings;
  readonly #secureContext: SecureContext;
  readonly #trust: Trust | undefined;
  /** The roots that a server's engine gets, to name them to clients and to check signatures. */
  readonly #engineRoots: string = "";
  /**
   * Deno resumes only for a client with its own roots and no identity, and then skips its verdict. That is safe in its
   * strict mode, which hides why it refuses. So that mode is for the servers here, until their certificates expire.
   */
  readonly #knownServers = new Map<string, KnownServer>();
  readonly #resumingContext: SecureContext | undefined;

  constructor(settings: Settings) {
    const { isServer, isInsecure, identity, minVersion } = settings;
    refuseUnsupported(settings);
    const { createSecureContext } = builtIn("node:tls");
    const roots = settings.roots.flatMap(readRoot);
    this.#settings = settings;
    this.#secureContext = createSecureContext({ ...identity && readIdentity(identity), minVersion, ca: [] });
    if (settings.roots.length > 0) this.#trust = new Trust(roots);
    if (isServer && (settings.namesRoots || roots.some(hasOversizeKey))) {
      this.#engineRoots = roots.map(({ raw }) => toPem(raw)).join("");
    }
    if (isServer || isInsecure || this.#trust) return;
    if (!identity) this.#resumingContext = createSecureContext({ minVersion });
    // Deno's own roots and an empty one, because it resumes no session for a context that was given further roots.
    Object.assign(this.#secureContext.context, { useDefaultCA: true, ca: ["\n"] });
  }

  accept(events: EngineEvents): Engine {
    const { clientAuth } = this.#settings;
    const open = (wire: Duplex): TLSSocket => {
      const socket = new (builtIn("node:tls").TLSSocket)(wire as never, {
        isServer: true,
        secureContext: this.#engineRoots ? withRoots(this.#secureContext, this.#engineRoots) : this.#secureContext,
        ALPNProtocols: this.#protocols,
        requestCert: clientAuth !== "none",
        rejectUnauthorized: clientAuth === "required", // This refuses only a client that sends no certificate.
      });
      // As `tls.Server` does. Left to start by itself, the socket throws out of a tick if the hello is bad.
      (socket as { _start?(): void })._start?.();
      return socket;
    };
    return new NodeEngine(events, {
      isServer: true,
      wantsCertificate: clientAuth !== "none",
      open,
      judge: (socket, presented) => this.#judgeClient(socket, presented),
      explain: explainHandshakeError,
    });
  }

  connect(events: EngineEvents, target: Target): Engine {
    const { name, key } = target;
    const known = this.#knownServers.get(key);
    const isKnown = known !== undefined && Date.now() < known.expiresAt;
    const open = (wire: Duplex): TLSSocket =>
      builtIn("node:tls").connect({
        socket: wire,
        secureContext: isKnown ? this.#resumingContext : this.#secureContext,
        session: isKnown ? known.session : undefined,
        servername: name,
        ALPNProtocols: this.#protocols,
        rejectUnauthorized: isKnown,
        checkServerIdentity: () => undefined, // It is called later, with names that can be relied on.
      });
    const explain = (error: unknown): unknown => {
      const code = codeOf(error) ?? "";
      if (!isKnown || !CERTIFICATE_CODES.test(code)) return explainHandshakeError(error);
      this.#knownServers.delete(key);
      return vagueRejection(code);
    };
    return new NodeEngine(events, {
      isServer: false,
      wantsCertificate: true,
      open,
      judge: (socket, presented) => this.#judgeServer(socket, presented, target),
      explain,
    });
  }

  get #protocols(): string[] | undefined {
    const { protocols } = this.#settings;
    return protocols.length > 0 ? [...protocols] : undefined;
  }

  #judgeClient(socket: TLSSocket, presented: Uint8Array[]): Verdict | Promise<Verdict> {
    if (presented.length === 0) return this.#settings.clientAuth === "required" ? noCertificate() : undefined;
    const chain = readChain(presented);
    const isSigned = this.#engineRoots !== "" && !socket.isSessionReused() && handleOf(socket).verifyError?.() === "";
    return this.#trust!.judge(chain, "client", isSigned && chain.length === presented.length);
  }

  #judgeServer(socket: TLSSocket, presented: Uint8Array[], target: Target): Verdict | Promise<Verdict> {
    if (this.#settings.isInsecure) return undefined;
    if (this.#trust) {
      const chain = readChain(presented);
      const verdict = this.#trust.judge(chain, "server", false);
      const withHost = (fault: Verdict): Verdict => fault ?? hostFault(chain[0], target);
      return verdict instanceof Promise ? verdict.then(withHost) : withHost(verdict);
    }
    this.#knownServers.delete(target.key);
    const chain = readChain(presented);
    if (!socket.authorized) return explainRejection(chain, `${socket.authorizationError}`);
    const fault = overlookedFault(chain, chain.length === presented.length) ?? hostFault(chain[0], target);
    if (fault || !this.#resumingContext) return fault;
    const expiresAt = Math.min(...chain.map(({ notAfter }) => notAfter));
    remember(this.#knownServers, target.key, { expiresAt, session: socket.getSession() }, MOST_KNOWN_SERVERS);
  }
}

/** One odd certificate must not cost a whole bundle. */
function readRoot(raw: Uint8Array): Certificate[] {
  try {
    return [new Certificate(raw)];
  } catch (error) {
    log("warn", `Cannot trust ${describe(raw)}: ${messageOf(error)}; for that one, ${USE_OPENSSL}`);
    return [];
  }
}

function refuseUnsupported({ ciphers, revocationLists, keyLog }: Settings): void {
  const given = { cipherSuites: ciphers, revocationLists: revocationLists[0], keyLog };
  const [name] = Object.entries(given).find(([, value]) => value !== undefined) ?? [];
  if (name) throw new SslError(`Cannot honour ${name}() with Deno's node:tls: ${USE_OPENSSL}`);
}

/**
 * Deno reads a server's `ca` twice: first to add it to the chain that it sends, and then to verify clients. So the roots
 * are there only for the second look. If it ever looks differently, `Trust` is left to check the signatures itself.
 */
function withRoots({ context }: SecureContext, roots: string): SecureContext {
  let looks = 0;
  const ca = Object.defineProperty([""], 0, { get: () => ++looks === 2 ? roots : "" });
  return { context: { ...context, ca } };
}

/** Outside its strict mode, Deno fails a handshake over a certificate only when it checks the peer's proof of key. */
function explainHandshakeError(error: unknown): unknown {
  const code = codeOf(error) ?? "";
  if (code.includes("PEER_DID_NOT_RETURN")) return noCertificate();
  if (!CERTIFICATE_CODES.test(code)) return error;
  const causes =
    "it does not have it, the key is too weak, or its certificate has a part or a critical extension that Deno does not know";
  return failure("BAD_PROOF_OF_KEY", `it did not prove that it has its key: ${causes}; for the last, ${USE_OPENSSL}`);
}
