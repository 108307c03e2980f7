import { ByteBuf } from "../buffer/byte_buf.ts";
import { log } from "../channel/logger.ts";
import { LONGEST_RECORD } from "../handler/tls/_client_hello.ts";
import type { Engine, EngineEvents, Session, Target } from "../handler/tls/_provider.ts";
import { noCertificate } from "../handler/tls/_refusal.ts";
import { SslError } from "../handler/tls/errors.ts";
import { discard } from "../internal/counted.ts";
import { attempt, codeOf, messageOf } from "../internal/errors.ts";
import { ipToBytes } from "../internal/ip.ts";
import { decodeLatin1 } from "../internal/text.ts";
import type { Notes } from "./_callbacks.ts";
import { TLS_1_3 } from "./_ciphers.ts";
import type { OpenSslContext } from "./_context.ts";
import {
  bytesFrom,
  certificateBytes,
  check,
  cString,
  empty,
  lib,
  parse,
  type Pointer,
  takeError,
  textAt,
} from "./_libssl.ts";
import { Owned } from "./_owned.ts";
import { sessionDeadline } from "./_sessions.ts";
import { Shared } from "./_shared.ts";

export const WANTS_INPUT = 2;
const PEER_HAS_ENDED = 6;
const SET_SERVER_NAME = 55;

/** The most ciphertext that one step takes. Its plaintext may be more, by the record that was already begun. */
const STEP = 8 * LONGEST_RECORD;
/** Where OpenSSL puts its output. Each is taken while in use, since even an allocator may run a user's code. */
const spareBuffers: Uint8Array[] = [];

function takeBuffer(): Uint8Array {
  return spareBuffers.pop() ?? new Uint8Array(STEP + 2 * LONGEST_RECORD);
}

type Message = ByteBuf | Uint8Array;

/**
 * One TLS connection of OpenSSL. Each method first makes its calls and copies their output, and only then reports, because
 * a report may run a handler that uses any connection of the thread, or destroys this one.
 */
export class OpenSslEngine implements Engine, Notes {
  refusal: Error | undefined;
  session: Uint8Array | undefined;
  keyLines: string[] | undefined;
  readonly #context: OpenSslContext;
  readonly #events: EngineEvents;
  readonly #shared = Shared.current;
  readonly #owned: Owned;
  /** On a client, what its sessions are stored under, and until when they may be used. */
  readonly #server: string | undefined;
  #deadline = 0;
  #input: "handshake" | "open" | "over" = "handshake";
  #isFeeding = false;
  /** Ciphertext that came during a report, and waits for the rest of that step's reports. */
  #waiting: Message[] | undefined;
  /** A write that must wait until the peer has finished a message, such as a long session ticket. */
  #retry: (() => void) | undefined;

  constructor(context: OpenSslContext, events: EngineEvents, target: Target | undefined) {
    this.#context = context;
    this.#events = events;
    this.#owned = Owned.create(context.pointer, this);
    this.#server = target?.key;
    this.#shared.lendTo(this.#owned.ssl);
    if (!target) lib.SSL_set_accept_state(this.#owned.ssl);
    else {
      try {
        this.#aimAt(this.#owned.ssl, target);
      } catch (error) {
        this.destroy();
        throw error;
      }
    }
  }

  get protocols(): Uint8Array {
    return this.#context.protocols;
  }

  feed(message: Message): void {
    if (this.#isFeeding) {
      (this.#waiting ??= []).push(message);
      return;
    }
    this.#isFeeding = true;
    try {
      for (let next: Message | undefined = message; next; next = this.#waiting?.shift()) this.#take(next);
    } catch (error) {
      this.#input = "over";
      throw error;
    } finally {
      this.#isFeeding = false;
    }
  }

  feedEnd(): void {
    if (this.#input === "over" || !this.#owned.ssl) return;
    this.#input = "over";
    this.#events.ended();
  }

  encrypt(bytes: Uint8Array, done: () => void): void {
    const { ssl } = this.#owned;
    if (!ssl) return;
    this.#shared.begin(this);
    const result = lib.SSL_write(ssl, bytes, bytes.length);
    const mustWait = result <= 0 && lib.SSL_get_error(ssl, result) === WANTS_INPUT;
    const error = result > 0 || mustWait ? undefined : takeError();
    if (mustWait) this.#retry = () => this.encrypt(bytes, done);
    this.#send(this.#takeOutput());
    if (!this.#owned.ssl) return;
    if (error) this.#events.failed(error);
    else if (!mustWait) done();
  }

  sendCloseNotify(done: () => void): void {
    const { ssl } = this.#owned;
    if (!ssl) return;
    this.#shared.begin(this);
    lib.SSL_set_quiet_shutdown(ssl, 0);
    lib.SSL_shutdown(ssl); // It fails only where the connection has, or in the middle of the peer's message.
    lib.SSL_set_quiet_shutdown(ssl, 1);
    lib.ERR_clear_error();
    this.#send(this.#takeOutput());
    if (this.#owned.ssl) done();
  }

  exportKeyingMaterial(label: string, length: number, context: Uint8Array | undefined): Uint8Array {
    const { ssl } = this.#owned;
    const material = new Uint8Array(length);
    const name = new TextEncoder().encode(label);
    const [size, nameSize, contextSize] = [length, name.length, context?.length ?? 0].map(BigInt);
    try {
      if (!ssl) throw new Error("TLS has ended");
      check(
        lib.SSL_export_keying_material(
          ssl,
          material,
          size,
          name,
          nameSize,
          context ?? null,
          contextSize,
          context ? 1 : 0,
        ),
      );
    } catch (cause) {
      throw new SslError(`Cannot export keying material: ${messageOf(cause)}`, { cause });
    }
    return material;
  }

  destroy(): void {
    this.#owned.free();
    this.#retry = undefined;
    this.#waiting?.splice(0).forEach(discard);
  }

  #aimAt(ssl: Pointer, { name, ip }: Target): void {
    const expected = lib.SSL_get0_param(ssl);
    lib.SSL_set_connect_state(ssl);
    if (name) {
      check(lib.SSL_ctrl(ssl, SET_SERVER_NAME, 0n, cString(name)));
      check(lib.X509_VERIFY_PARAM_set1_host(expected, cString(name), BigInt(name.length)));
    } else if (ip) {
      const bytes = ipToBytes(ip);
      check(lib.X509_VERIFY_PARAM_set1_ip(expected, bytes, BigInt(bytes.length)));
    }
    const stored = this.#context.sessions.get(this.#server!);
    if (!stored) return;
    const session = parse(stored.bytes, (bio) => lib.PEM_read_bio_SSL_SESSION(bio, null, null, null));
    lib.SSL_set_session(ssl, session);
    lib.SSL_SESSION_free(session);
    this.#deadline = stored.deadline;
  }

  #take(message: Message): void {
    try {
      const bytes = message instanceof ByteBuf ? message.unsafeView() : message;
      if (bytes.length <= STEP) return this.#step(bytes);
      for (let at = 0; at < bytes.length; at += STEP) this.#step(bytes.subarray(at, at + STEP));
    } finally {
      discard(message);
    }
  }

  #step(bytes: Uint8Array): void {
    const { ssl } = this.#owned;
    if (!ssl || this.#input === "over") return;
    const plaintext = takeBuffer();
    this.#shared.begin(this);
    if (bytes.length > 0) lib.BIO_write(this.#shared.input, bytes, bytes.length);
    let result = this.#input === "handshake" ? lib.SSL_do_handshake(ssl) : 1;
    const session = this.#input === "handshake" && result > 0 ? this.#finishHandshake(ssl) : undefined;
    let length = 0;
    while (result > 0) {
      result = lib.SSL_read(ssl, length === 0 ? plaintext : plaintext.subarray(length), LONGEST_RECORD);
      if (result > 0) length += result;
    }
    const status = lib.SSL_get_error(ssl, result);
    const error = status === WANTS_INPUT ? undefined : this.#stopInput(status);
    const output = this.#takeOutput();
    const input = length > 0 ? this.#copy(plaintext, length, output) : undefined;
    spareBuffers.push(plaintext);

    if (this.session || this.keyLines) this.#fileNotes();
    this.#send(output);
    if (session && this.#owned.ssl) this.#events.secure(session);
    if (input && this.#owned.ssl) this.#events.plaintext(input);
    else input?.release();
    if (!this.#owned.ssl) return;
    if (error) this.#events.failed(error);
    else if (status === PEER_HAS_ENDED) this.#events.ended();
    else if (this.#retry) {
      const retry = this.#retry;
      this.#retry = undefined;
      retry();
    }
  }

  #finishHandshake(ssl: Pointer): Session {
    const certificate = lib.SSL_get0_peer_certificate(ssl);
    const isResumed = lib.SSL_session_reused(ssl) === 1;
    const protocol = bytesFrom((address, length) => lib.SSL_get0_alpn_selected(ssl, address, length));
    this.#input = "open";
    if (this.#server !== undefined && !isResumed) this.#deadline = sessionDeadline(ssl);
    return {
      protocol: lib.SSL_version(ssl) === TLS_1_3 ? "TLSv1.3" : "TLSv1.2",
      cipherSuite: textAt(lib.SSL_CIPHER_standard_name(lib.SSL_get_current_cipher(ssl))),
      applicationProtocol: decodeLatin1(protocol) || undefined,
      isResumed,
      certificate: certificate ? certificateBytes(certificate) : undefined,
    };
  }

  /** Returns the error, unless the peer has ended in good order. */
  #stopInput(status: number): Error | undefined {
    this.#input = "over";
    empty(this.#shared.input);
    if (status === PEER_HAS_ENDED) return undefined;
    const error = takeError();
    this.session = undefined;
    if (this.#server !== undefined) this.#context.sessions.forget(this.#server);
    return this.refusal ?? (codeOf(error)!.includes("PEER_DID_NOT_RETURN") ? noCertificate() : error);
  }

  /** Ends the calls that `begin` announced. */
  #takeOutput(): Message | undefined {
    const { output } = this.#shared;
    const length = lib.BIO_ctrl_pending(output);
    const buffer = length > STEP ? new Uint8Array(length) : takeBuffer();
    if (length > 0) lib.BIO_read(output, buffer, length);
    this.#shared.end();
    if (length > STEP) return buffer;
    const copy = length > 0 ? this.#copy(buffer, length) : undefined;
    spareBuffers.push(buffer);
    return copy;
  }

  /** If the allocator throws, what was copied before is released. */
  #copy(source: Uint8Array, length: number, earlier?: Message): ByteBuf {
    try {
      return this.#events.allocator().buffer(length).writeBytes(source, length);
    } catch (error) {
      discard(earlier);
      throw error;
    }
  }

  #send(output: Message | undefined): void {
    if (output && this.#owned.ssl) this.#events.ciphertext(output);
    else discard(output);
  }

  #fileNotes(): void {
    const { session, keyLines = [] } = this;
    const { sessions, keyLog } = this.#context;
    this.session = undefined;
    this.keyLines = undefined;
    if (session) sessions.put(this.#server!, { bytes: session, deadline: this.#deadline });
    for (const line of keyLines) attempt(() => keyLog!(line), (error) => log("error", "The key log has failed", error));
  }
}
