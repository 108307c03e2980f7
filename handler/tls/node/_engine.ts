import type { Duplex } from "node:stream";
import type { TLSSocket } from "node:tls";
import { ByteBuf } from "../../../buffer/byte_buf.ts";
import { Unpooled } from "../../../buffer/unpooled.ts";
import { discard } from "../../../internal/counted.ts";
import { codeOf } from "../../../internal/errors.ts";
import { nextTurn } from "../../../internal/immediate.ts";
import { builtIn } from "../_node.ts";
import type { Engine, EngineEvents, Session, TlsVersion } from "../_provider.ts";
import { SslError, USE_OPENSSL } from "../errors.ts";
import type { Verdict } from "../x509/_trust.ts";
import { alertFor, RecordCutter } from "./_records.ts";
import { presentedBy } from "./_verify.ts";

/** What differs between a client's engine and a server's. */
export interface Side {
  readonly isServer: boolean;
  readonly wantsCertificate: boolean;
  open(wire: Duplex): TLSSocket;
  judge(socket: TLSSocket, presented: Uint8Array[]): Verdict | Promise<Verdict>;
  /** The true cause of an error in the handshake. */
  explain(error: unknown): unknown;
}

/** One TLS connection of node:tls, over a `Duplex` whose other side is these methods and events. */
export class NodeEngine implements Engine {
  readonly #wire: Duplex;
  readonly #socket: TLSSocket;
  readonly #records = new RecordCutter();
  #events: EngineEvents | undefined;
  #state: "handshaking" | "judging" | "secure" | "failed" = "handshaking";
  /** Buffers that the `Duplex` has not yet passed to the engine. */
  #lent: unknown[] = [];
  /** Sends the end of the handshake, which waits for the verdict. */
  #release: (() => void) | undefined;
  #onCloseNotify: (() => void) | undefined;

  constructor(events: EngineEvents, side: Side) {
    this.#events = events;
    this.#wire = new (builtIn("node:stream").Duplex)({
      read() {},
      write: (chunk, _encoding, done) => {
        if (this.#state === "judging") this.#release = () => this.#send(chunk, done);
        else this.#send(chunk, done);
      },
    });
    // The socket destroys its stream as soon as it fails or both sides have ended, which is before the alert or the
    // close_notify has been written to it.
    this.#wire.destroy = () => this.#wire;
    const failed = (error: unknown): void => this.#fail(this.#state === "handshaking" ? side.explain(error) : error);
    this.#wire.on("error", failed);
    // A server's socket that no `tls.Server` owns reports its later errors under the second name.
    this.#socket = side.open(this.#wire).on("error", failed).on("_tlsError", failed);
    this.#socket.once(side.isServer ? "secure" : "secureConnect", () => this.#judge(side));
  }

  feed(message: ByteBuf | Uint8Array): void {
    this.#lent.push(message);
    const bytes = message instanceof ByteBuf ? message.unsafeView() : message;
    for (let at = 0; at < bytes.length && this.#events && this.#state !== "failed";) {
      const end = this.#records.endOfPiece(bytes, at);
      this.#wire.push(end - at === bytes.length ? bytes : bytes.subarray(at, end));
      at = end;
    }
    while (this.#wire.readableLength === 0 && this.#lent.length > 0) discard(this.#lent.pop());
  }

  feedEnd(): void {
    this.#wire.push(null);
    nextTurn(() => {
      if (this.#state === "handshaking") this.#events?.ended();
    });
  }

  encrypt(bytes: Uint8Array, done: () => void): void {
    this.#socket.write(bytes, (error) => error ? this.#fail(error) : this.#events && done());
  }

  sendCloseNotify(done: () => void): void {
    this.#onCloseNotify = done;
    this.#socket.end();
  }

  exportKeyingMaterial(): never {
    throw new SslError(`Cannot export keying material from Deno's node:tls: ${USE_OPENSSL}`);
  }

  destroy(): void {
    this.#events = undefined;
    this.#onCloseNotify = undefined;
    this.#socket.destroy();
    this.#wire.removeAllListeners("data");
    this.#lent.splice(0).forEach(discard);
  }

  #send(chunk: Uint8Array, done: () => void): void {
    this.#events?.ciphertext(chunk);
    const onCloseNotify = this.#onCloseNotify;
    this.#onCloseNotify = undefined;
    onCloseNotify?.();
    done();
  }

  #fail(error: unknown): void {
    if (this.#state === "failed") return;
    if (this.#state === "judging") return this.#refuse(error);
    this.#state = "failed";
    this.#events?.failed(error);
  }

  #judge(side: Side): void {
    const socket = this.#socket;
    this.#state = "judging";
    try {
      const presented = side.wantsCertificate ? presentedBy(socket) : [];
      const session = {
        protocol: socket.getProtocol() as TlsVersion,
        cipherSuite: socket.getCipher().standardName,
        applicationProtocol: socket.alpnProtocol || undefined,
        isResumed: socket.isSessionReused(),
        certificate: presented[0],
      };
      // Only then has this side not begun to encrypt, so that an alert can be sent without the engine.
      const mayAlert = side.isServer
        ? session.protocol === "TLSv1.2" && !session.isResumed
        : session.protocol === "TLSv1.3";
      const apply = (fault: Verdict): void => fault ? this.#refuse(fault, mayAlert) : this.#establish(session);
      const verdict = side.judge(socket, presented);
      if (verdict instanceof Promise) verdict.then(apply).catch((error) => this.#fail(error));
      else apply(verdict);
    } catch (error) {
      this.#fail(error);
    }
  }

  /** A refused peer gets nothing more of the engine: neither a session ticket nor, with TLS 1.3, a client's certificate. */
  #refuse(error: unknown, mayAlert = false): void {
    const events = this.#events;
    this.#state = "failed";
    this.#events = undefined;
    if (mayAlert) events?.ciphertext(alertFor(codeOf(error)));
    events?.failed(error);
  }

  #establish(session: Session): void {
    if (this.#state !== "judging") return;
    this.#state = "secure";
    this.#release?.();
    this.#release = undefined;
    this.#socket.on("data", (bytes: Uint8Array) => this.#events?.plaintext(Unpooled.wrappedBuffer(bytes)));
    this.#socket.on("end", () => this.#events?.ended());
    this.#events?.secure(session);
  }
}
