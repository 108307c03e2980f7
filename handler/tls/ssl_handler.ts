import { ByteBuf } from "../../buffer/byte_buf.ts";
import { Unpooled } from "../../buffer/unpooled.ts";
import { ClosedChannelError } from "../../channel/errors.ts";
import type { ChannelFuture, ChannelPromise } from "../../channel/loop/future.ts";
import type { ChannelHandler } from "../../channel/pipeline/handler.ts";
import type { ChannelHandlerContext } from "../../channel/pipeline/pipeline.ts";
import type { InputEnd, StageControl } from "../../channel/pipeline/stage.ts";
import { discard } from "../../internal/counted.ts";
import { codeOf } from "../../internal/errors.ts";
import { joinHostPort } from "../../internal/ip.ts";
import { Queue } from "../../internal/queue.ts";
import { Engine, type Session } from "./_engine.ts";
import { toPem } from "./_pem.ts";
import type { Policy, TlsVersion } from "./_policy.ts";
import { RecordWriter } from "./_record_writer.ts";
import { explain, failure, SslError, SslHandshakeError } from "./errors.ts";

/** The user event that follows a handshake, whether it succeeded or failed. */
export class SslHandshakeCompletionEvent {
  /** Whether the handshake succeeded. */
  readonly isSuccess: boolean;
  /** Why it failed. */
  readonly cause: Error | undefined;

  /** Makes an event. */
  constructor(cause?: Error) {
    this.isSuccess = cause === undefined;
    this.cause = cause;
  }
}

/** The certificate that a peer presented. */
export interface PeerCertificate {
  /** The subject, one attribute a line, such as `CN=device-7`. */
  readonly subject: string;
  /** The issuer, in the same form. */
  readonly issuer: string;
  /** The alternative names, such as `DNS:localhost, IP Address:127.0.0.1`. */
  readonly subjectAltName: string | undefined;
  /** When it became valid. */
  readonly notBefore: Date;
  /** When it expires. */
  readonly notAfter: Date;
  /** Its SHA-256 hash, as hex pairs with colons. */
  readonly fingerprint256: string;
  /** The whole certificate. */
  readonly pem: string;
}

/**
 * TLS for any stream channel, from `SslContext.newHandler`. Add it first, at the start or to a live pipeline (STARTTLS).
 * Writes wait for the handshake. A failure goes to `exceptionCaught` and closes the channel.
 *
 * @example
 * ```ts
 * import type { Channel, SslContext } from "@sluice/net";
 *
 * async function secure(channel: Channel, context: SslContext): Promise<void> {
 *   const tls = context.newHandler();
 *   channel.pipeline.addFirst(tls);
 *   await tls.handshakeFuture;
 *   console.log(tls.protocol, tls.applicationProtocol);
 * }
 * ```
 */
export class SslHandler implements ChannelHandler {
  readonly #policy: Policy;
  readonly #host: string | undefined;
  readonly #port: number | undefined;
  readonly #decrypted = new Queue<ByteBuf>();
  #ctx!: ChannelHandlerContext;
  #control!: StageControl;
  #writer!: RecordWriter;
  #handshake: ChannelPromise | undefined;
  #engine: Engine | undefined;
  #session: Session | undefined;
  #timeout: Disposable | undefined;
  /** Why the engine has stopped. */
  #stopCause: Error | undefined;
  /** Keeps plaintext back for the code that awaited the handshake, which may be about to add handlers. */
  #gate: Disposable | undefined;
  /** Whether the engine has had the peer's close_notify, or the end of the stream. */
  #hasEnded = false;
  /** Settles once the engine has given its last plaintext, while the socket's end of input waits for that. */
  #drained: PromiseWithResolvers<void> | undefined;
  /** Whether plaintext came out of the current batch of reads. `feeding` lasts for one read. */
  #batch: "empty" | "feeding" | "passed" = "empty";

  /** Handlers come from a context. @internal */
  constructor(policy: object, host: string | undefined, port: number | undefined) {
    this.#policy = policy as Policy; // The wide type keeps Node's types out of the published ones.
    this.#host = host;
    this.#port = port;
  }

  /** Done when the handshake is. It exists once the handler is in the pipeline of a registered channel. */
  get handshakeFuture(): ChannelFuture {
    if (!this.#handshake) throw new Error("Cannot get the handshake future: add the handler to a pipeline first");
    return this.#handshake;
  }

  /** The version of TLS, after the handshake. */
  get protocol(): TlsVersion | undefined {
    return this.#session?.protocol;
  }

  /** The protocol that ALPN agreed on. */
  get applicationProtocol(): string | undefined {
    return this.#session?.applicationProtocol;
  }

  /** The name that the client sent with SNI. */
  get serverName(): string | undefined {
    return this.#session?.serverName;
  }

  /** The peer's certificate, which is verified unless verification was disabled. */
  get peerCertificate(): PeerCertificate | undefined {
    const certificate = this.#session?.certificate;
    if (!certificate) return undefined;
    const { subject, issuer, subjectAltName, fingerprint256, validFrom, validTo } = certificate;
    const notBefore = new Date(validFrom);
    const notAfter = new Date(validTo);
    return { subject, issuer, subjectAltName, notBefore, notAfter, fingerprint256, pem: toPem(certificate) };
  }

  /** Starts the handshake, if the channel is already active. */
  handlerAdded(ctx: ChannelHandlerContext): void {
    const { kind } = ctx.channel.metadata;
    this.#handshake = ctx.newPromise();
    if (kind !== "stream") {
      this.#stopCause = new SslError(`Cannot use TLS on the ${kind} channel ${ctx.channel}: not a stream`);
      this.#handshake.tryFailure(this.#stopCause);
      throw this.#stopCause;
    }
    this.#ctx = ctx;
    this.#writer = new RecordWriter(ctx, (error) => this.#fail(error));
    this.#control = ctx.attach({
      passOn: () => this.#passOn(),
      takeInput: () => this.#decrypted.takeAll(),
      inputEnded: (end) => this.#socketEnded(end),
    });
    this.#control.activity = "handshaking";
    if (ctx.channel.isActive) this.#start();
    // Input that later handlers still hold came before the upgrade. Only a hello that was sent early may go on.
    for (const early of this.#control.takeLaterInput()) this.channelRead(ctx, early);
  }

  /** Starts the handshake. */
  channelActive(ctx: ChannelHandlerContext): void {
    this.#start();
    ctx.fireChannelActive();
  }

  /** Decrypts. */
  channelRead(_ctx: ChannelHandlerContext, message: unknown): void {
    if (this.#stopCause || this.#hasEnded) return discard(message);
    if (this.#batch === "empty") this.#batch = "feeding";
    try {
      if (message instanceof ByteBuf || message instanceof Uint8Array) return this.#engine!.feed(message);
      discard(message);
      throw failure("ERR_SSL_NOT_TLS", "it sent plaintext after asking for the upgrade");
    } catch (error) {
      this.#fail(error);
    } finally {
      if (this.#batch === "feeding") this.#batch = "empty";
    }
  }

  /** Ends the batch, if any plaintext came out of it. */
  channelReadComplete(ctx: ChannelHandlerContext): void {
    if (this.#batch !== "passed") return;
    this.#batch = "empty";
    ctx.fireChannelReadComplete();
  }

  /** Fails whatever waits. */
  channelInactive(ctx: ChannelHandlerContext): void {
    this.#stopForClose();
    ctx.fireChannelInactive();
  }

  /** Ends TLS, without a close_notify. A channel cannot go back to plaintext, so it is aborted. */
  handlerRemoved({ channel }: ChannelHandlerContext): void {
    if (!this.#ctx) return;
    if (channel.isOpen) channel.abort(new SslError(`Cannot go on without TLS on ${channel}: its handler was removed`));
    else if (!channel.closeFuture.isDone) channel.abort();
    this.#stopForClose();
  }

  /** Passes the request on. The pipeline answers it from the plaintext at hand before it asks the socket. */
  read(ctx: ChannelHandlerContext): void {
    ctx.read();
  }

  /** Queues plaintext. The future is done when its ciphertext has been written. */
  write(_ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    if (!this.#stopCause) return this.#writer.add(message, promise);
    discard(message);
    promise.tryFailure(this.#stopCause);
  }

  /** Encrypts and sends the queued plaintext. */
  flush(ctx: ChannelHandlerContext): void {
    this.#writer.flush();
    ctx.flush();
  }

  /** Sends the earlier writes and a close_notify, and then the end of output. */
  shutdownOutput(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    this.#writer.finish().addListener(() => ctx.shutdownOutput(promise));
  }

  /** Sends the earlier writes and a close_notify, and closes. `CLOSE_TIMEOUT_MILLIS` bounds the wait. */
  close(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    if (!this.#session && this.#writer.isEmpty) ctx.close(promise);
    else this.#writer.finish().addListener(() => ctx.close(promise));
  }

  #start(): void {
    if (this.#engine || this.#stopCause) return;
    const { channel, progress } = this.#ctx;
    const start = progress.mark();
    const timeout = this.#policy.handshakeTimeout;
    const timedOut = (): void => this.#fail(failure("ETIMEDOUT", `it timed out after ${timeout} ms`));
    this.#engine = new Engine(this.#policy, {
      ciphertext: (bytes) => this.#writer.sendCiphertext(bytes),
      secure: (session) => this.#secured(session),
      plaintext: (bytes) => {
        this.#decrypted.push(Unpooled.wrappedBuffer(bytes));
        this.#control.deliver();
      },
      ended: () => {
        this.#hasEnded = true;
        if (!this.#gate) this.#endInput();
      },
      failed: (error) => this.#fail(error),
    });
    if (timeout > 0) this.#timeout = progress.watch(timeout, () => progress.silenceSince(start, timeout), timedOut);
    try {
      if (!this.#policy.isServer) this.#engine.connect(this.#host ?? channel.connectAddress?.hostname, this.#port);
    } catch (error) {
      this.#fail(error);
    }
  }

  #secured(session: Session): void {
    const ctx = this.#ctx;
    this.#session = session;
    this.#timeout?.[Symbol.dispose]();
    this.#gate = ctx.pauseReading();
    this.#control.activity = "idle";
    // Out of the engine's call stack, which takes no writes from inside its own callbacks.
    ctx.execute(() => this.#announceSession());
  }

  #announceSession(): void {
    if (this.#stopCause) return;
    this.#writer.open(this.#engine!);
    this.#handshake!.trySuccess();
    this.#ctx.fireUserEventTriggered(new SslHandshakeCompletionEvent());
    this.#nextTurn(() => {
      this.#openGate();
      if (this.#hasEnded && !this.#stopCause) this.#endInput();
    });
  }

  #openGate(): void {
    this.#gate?.[Symbol.dispose]();
    this.#gate = undefined;
  }

  #passOn(): boolean {
    if (this.#batch === "feeding") this.#batch = "passed";
    this.#ctx.fireChannelRead(this.#decrypted.shift());
    return this.#decrypted.length > 0;
  }

  #endInput(): void {
    if (this.#drained) this.#drained.resolve();
    else this.#control.endInput();
  }

  /** The end of the ciphertext waits until the engine has worked through what came before it. */
  #socketEnded(end: InputEnd): Promise<void> | undefined {
    if (!this.#engine || (!end.isWhole && end.failure === undefined)) return undefined;
    const drained = Promise.withResolvers<void>();
    this.#drained = drained;
    if (this.#stopCause || end.failure !== undefined) {
      // Two turns: one for the engine, and one for the report of an alert that came before a reset.
      this.#nextTurn(() => this.#nextTurn(drained.resolve));
    } else if (!this.#session && this.#policy.isServer && !this.#engine.hasInput) {
      // A peer that leaves without a word, as a health check does, is no error.
      this.#stop(new ClosedChannelError(`Cannot start TLS with ${this.#peer}: it closed without sending anything`));
      this.#ctx.close();
    } else {
      this.#engine.feedEnd();
      this.#nextTurn(() => {
        if (!this.#session) this.#fail(failure("ECONNRESET", "it closed the connection"));
      });
    }
    return drained.promise;
  }

  #nextTurn(task: () => void): void {
    setImmediate(() => this.#ctx.execute(task));
  }

  get #peer(): string {
    const named = this.#host && (this.#port === undefined ? this.#host : joinHostPort(this.#host, this.#port));
    return named || `${this.#ctx.channel.remoteAddress}`;
  }

  #fail(cause: unknown): void {
    if (this.#stopCause) return;
    const options = { cause, code: codeOf(cause) };
    const error = this.#session
      ? new SslError(`Cannot go on with TLS to ${this.#peer}: ${explain(cause)}`, options)
      : new SslHandshakeError(`Cannot finish the TLS handshake with ${this.#peer}: ${explain(cause)}`, options);
    this.#stopCause = error;
    // A turn later, so that the engine's alert goes out, and so that this never fires inside an outbound call.
    this.#nextTurn(() => {
      const ctx = this.#ctx;
      this.#stop(error);
      // Nothing more can be sent, so the channel closes as soon as the handlers have had the plaintext and the error.
      if (!ctx.channel.isOutputShutdown) ctx.shutdownOutput().addListener(() => {});
      this.#control.endInput(error);
    });
  }

  #stopForClose(): void {
    this.#stop(ClosedChannelError.of(this.#ctx.channel, this.#session ? "write to" : "finish the TLS handshake on"));
  }

  #stop(reason: Error): void {
    this.#stopCause ??= reason;
    const cause = this.#stopCause;
    this.#timeout?.[Symbol.dispose]();
    this.#engine?.destroy();
    this.#control.activity = "idle";
    this.#openGate();
    this.#drained?.resolve();
    if (this.#handshake!.tryFailure(cause)) this.#ctx.fireUserEventTriggered(new SslHandshakeCompletionEvent(cause));
    this.#writer.stop(cause);
  }
}
