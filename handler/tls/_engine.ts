import type { X509Certificate } from "node:crypto";
import type { Duplex } from "node:stream";
import type { TLSSocket } from "node:tls";
import { ByteBuf } from "../../buffer/byte_buf.ts";
import { discard } from "../../internal/counted.ts";
import { parseIp, toAsciiName } from "../../internal/ip.ts";
import { checkLooksLikeTls, ClientHello } from "./_client_hello.ts";
import { builtIn } from "./_node.ts";
import { type Policy, policyFor, type TlsVersion } from "./_policy.ts";
import { peerChain, verifyPeer } from "./_verify.ts";
import { failure } from "./errors.ts";

export interface Session {
  readonly protocol: TlsVersion;
  readonly applicationProtocol: string | undefined;
  readonly serverName: string | undefined;
  readonly certificate: X509Certificate | undefined;
}

export interface EngineEvents {
  ciphertext(bytes: Uint8Array): void;
  secure(session: Session): void;
  plaintext(bytes: Uint8Array): void;
  ended(): void;
  failed(error: unknown): void;
}

/** One TLS connection of node:tls, over a `Duplex` whose other side is these methods and events. */
export class Engine {
  hasInput = false;
  readonly #policy: Policy;
  readonly #wire: Duplex;
  #events: EngineEvents | undefined;
  #socket: TLSSocket | undefined;
  #hello: ClientHello | undefined;
  #isAccepting = false;
  /** Buffers that the `Duplex` has not yet passed to the engine. */
  #lent: unknown[] = [];
  #onCloseNotify: (() => void) | undefined;

  constructor(policy: Policy, events: EngineEvents) {
    this.#policy = policy;
    this.#events = events;
    this.#wire = new (builtIn("node:stream").Duplex)({
      read() {},
      write: (chunk, _encoding, done) => {
        this.#events?.ciphertext(chunk);
        const onCloseNotify = this.#onCloseNotify;
        this.#onCloseNotify = undefined;
        onCloseNotify?.();
        done();
      },
    });
    // The socket destroys its stream as soon as it fails or both sides have ended, which is before the alert or the
    // close_notify has been written to it.
    this.#wire.destroy = () => this.#wire;
    this.#wire.on("error", (error) => this.#events?.failed(error));
  }

  connect(given: string | undefined, port: number | undefined): void {
    const { credentials, protocols, isInsecure, roots } = this.#policy;
    const ip = parseIp(given ?? "");
    const name = ip ? undefined : toAsciiName(given ?? "")?.replace(/\.$/, "");
    if (!ip && !name && !isInsecure) {
      throw failure("ERR_TLS_NO_HOST", "there is no host name to verify; pass one to newHandler()");
    }
    const tls = builtIn("node:tls");
    const secureContext = tls.createSecureContext(credentials);
    const host = ip?.split("%")[0] ?? name;
    // The verdict is applied below, because Deno's own rejection calls an expired certificate an untrusted one. A
    // resumed session would skip the verdict, and Deno resumes none for a context that was given further roots.
    if (roots.length === 0) secureContext.context.addCACert("\n");
    const ALPNProtocols = protocols.length > 0 ? [...protocols] : undefined;
    const options = { socket: this.#wire, secureContext, host, port, servername: name, ALPNProtocols };
    const socket = tls.connect({ ...options, rejectUnauthorized: false });
    this.#adopt(socket).once("secureConnect", () => {
      this.#established(socket, name, (chain) => {
        if (isInsecure) return;
        if (socket.isSessionReused()) throw new Error("it resumed a session that cannot be verified");
        const wrongName = /ALTNAME/.test(`${socket.authorizationError}`) &&
          tls.checkServerIdentity(host!, socket.getPeerCertificate());
        if (wrongName) throw wrongName;
        verifyPeer(socket, chain, roots, "server");
      });
    });
  }

  /** Takes over ciphertext. */
  feed(message: ByteBuf | Uint8Array): void {
    this.#lent.push(message);
    const bytes = message instanceof ByteBuf ? message.unsafeView() : message;
    if (bytes.length > 0 && !this.hasInput) {
      this.hasInput = true;
      checkLooksLikeTls(bytes);
    }
    if (this.#policy.isServer && !this.#isAccepting) this.#accept(bytes);
    else if (bytes.length > 0) this.#wire.push(bytes);
    while (this.#wire.readableLength === 0 && this.#lent.length > 0) discard(this.#lent.pop());
  }

  feedEnd(): void {
    this.#wire.push(null);
  }

  /** Calls back once all the ciphertext of these bytes has come out. */
  encrypt(bytes: Uint8Array, done: () => void): void {
    this.#socket!.write(bytes, (error) => error ? this.#events?.failed(error) : this.#events && done());
  }

  /** Calls back once the close_notify has come out. Nothing may be left to encrypt. */
  sendCloseNotify(done: () => void): void {
    this.#onCloseNotify = done;
    this.#socket!.end();
  }

  destroy(): void {
    this.#events = undefined;
    this.#onCloseNotify = undefined;
    this.#socket?.destroy();
    this.#hello?.release();
    this.#hello = undefined;
    // A server's socket is out of reach until its handshake is done, and is freed through its stream.
    builtIn("node:stream").Duplex.prototype.destroy.call(this.#wire.removeAllListeners("data"));
    this.#lent.splice(0).forEach(discard);
  }

  /** Starts the server's side, once it is known which context the client wants. */
  #accept(bytes: Uint8Array): void {
    let policy = this.#policy;
    if (policy.byName.size > 0) {
      this.#hello ??= new ClientHello();
      const hello = this.#hello;
      const name = hello.add(bytes);
      if (name === undefined) return;
      policy = policyFor(policy, name);
      bytes = hello.received.resetReaderIndex().toUint8Array();
      hello.release();
      this.#hello = undefined;
    }
    this.#isAccepting = true;
    const { credentials, protocols, clientAuth } = policy;
    const server = builtIn("node:tls").createServer({
      ...credentials,
      ALPNProtocols: protocols.length > 0 ? [...protocols] : undefined,
      requestCert: clientAuth !== "none",
      rejectUnauthorized: false, // As on a client, the verdict is applied below.
      handshakeTimeout: -1, // No timer: Deno's would keep a failed socket in memory until it fires.
    });
    server.on("tlsClientError", (error) => this.#events?.failed(error));
    server.on("secureConnection", (socket) => {
      const name = (socket as { servername?: string }).servername || undefined;
      this.#established(this.#adopt(socket), name, (chain) => {
        if (policyFor(this.#policy, name ?? "") !== policy) throw new Error("it asked for two server names");
        if (chain.length === 0 && clientAuth === "required") throw failure("PEER_DID_NOT_RETURN", "one is required");
        if (clientAuth === "none") chain.length = 0;
        if (chain.length > 0) verifyPeer(socket, chain, policy.roots, "client");
      });
    });
    server.emit("connection", this.#wire);
    this.#wire.push(bytes);
  }

  #adopt(socket: TLSSocket): TLSSocket {
    if (!this.#events) socket.destroy();
    this.#socket = socket;
    return socket.on("error", (error) => this.#events?.failed(error));
  }

  #established(socket: TLSSocket, serverName: string | undefined, verify: (chain: X509Certificate[]) => unknown): void {
    let session: Session;
    try {
      const chain = peerChain(socket);
      const protocol = socket.getProtocol() as TlsVersion;
      verify(chain);
      session = { protocol, applicationProtocol: socket.alpnProtocol || undefined, serverName, certificate: chain[0] };
    } catch (error) {
      // A rejected peer gets nothing more: neither a session ticket nor, with TLS 1.3, the client's certificate.
      const events = this.#events;
      this.#events = undefined;
      return events?.failed(error);
    }
    socket.on("data", (bytes: Uint8Array) => this.#events?.plaintext(bytes)).on("end", () => this.#events?.ended());
    this.#events?.secure(session);
  }
}
