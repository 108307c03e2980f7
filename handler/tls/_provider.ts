import type { ByteBufAllocator } from "../../buffer/allocator.ts";
import type { ByteBuf } from "../../buffer/byte_buf.ts";

/** Whether a server asks for a client's certificate. One that is sent must be trusted, even when it is optional. */
export type ClientAuth = "none" | "optional" | "required";

/** A version of TLS. */
export type TlsVersion = "TLSv1.2" | "TLSv1.3";

/** An implementation of TLS, for `SslContextBuilder.provider`: `OpenSsl` from `@sluice/net/openssl`. */
export interface SslProvider {
  /** What it is called. */
  readonly name: string;
}

/** A certificate chain in any order, as DER, with the key of one of them as one clean PEM block. */
export interface KeyedChain {
  readonly chain: readonly Uint8Array[];
  readonly key: string;
  readonly passphrase: string | undefined;
}

/** A key with its certificates, in a `.p12` or `.pfx` file. */
export interface Pkcs12 {
  /** The bytes of the file. */
  readonly pkcs12: Uint8Array;
  /** Its passphrase, if it has one. */
  readonly passphrase?: string;
}

/** A builder's settings, checked as far as that is the same for every provider. Certificates and lists are DER. */
export interface Settings {
  readonly isServer: boolean;
  readonly identity: KeyedChain | Pkcs12 | undefined;
  readonly roots: readonly Uint8Array[];
  /** Whether a server names its roots when it asks for a certificate. If not, a client may send any. */
  readonly namesRoots: boolean;
  readonly revocationLists: readonly Uint8Array[];
  readonly clientAuth: ClientAuth;
  readonly isInsecure: boolean;
  readonly protocols: readonly string[];
  readonly minVersion: TlsVersion;
  readonly ciphers: readonly string[] | undefined;
  readonly keyLog: ((line: string) => unknown) | undefined;
}

/** The server that a client wants. It has a name or an address, unless nothing is verified. */
export interface Target {
  readonly name: string | undefined;
  readonly ip: string | undefined;
  /** What its sessions are stored under. It includes the address, which keeps servers with one name apart. */
  readonly key: string;
}

/** What a handshake agreed on. */
export interface Session {
  readonly protocol: TlsVersion;
  readonly cipherSuite: string;
  readonly applicationProtocol: string | undefined;
  readonly isResumed: boolean;
  readonly certificate: Uint8Array | undefined;
}

/** What an engine reports, during a call or after it. The receiver owns the buffers, and may destroy the engine. */
export interface EngineEvents {
  allocator(): ByteBufAllocator;
  ciphertext(bytes: ByteBuf | Uint8Array): void;
  /** The handshake is done, and the peer is verified. No plaintext comes before this. */
  secure(session: Session): void;
  plaintext(bytes: ByteBuf): void;
  /** The input has ended, with a close_notify or after `feedEnd`, whether or not the handshake is done. */
  ended(): void;
  failed(error: unknown): void;
}

/** One TLS connection, with no socket. */
export interface Engine {
  /** Takes over ciphertext. */
  feed(message: ByteBuf | Uint8Array): void;
  feedEnd(): void;
  /** Calls back once all the ciphertext of these bytes has come out. One call at a time, after the handshake. */
  encrypt(bytes: Uint8Array, done: () => void): void;
  /** Calls back once the close_notify has come out. Nothing may be left to encrypt. */
  sendCloseNotify(done: () => void): void;
  exportKeyingMaterial(label: string, length: number, context: Uint8Array | undefined): Uint8Array;
  /** Frees everything. No event follows. */
  destroy(): void;
}

/** A provider's half of an `SslContext`. A new engine reports nothing until its maker has returned. */
export interface EngineFactory {
  accept(events: EngineEvents): Engine;
  /** The engine sends its hello when it is first fed, which is with no bytes. */
  connect(events: EngineEvents, target: Target): Engine;
}

/** What is behind each provider. It throws an `SslError` for settings that it cannot honour. */
export const providers: WeakMap<SslProvider, (settings: Settings) => EngineFactory> = new WeakMap();
