import type { ByteBufAllocator } from "../../buffer/allocator.ts";
import { ByteBuf } from "../../buffer/byte_buf.ts";
import { ClosedChannelError } from "../../channel/errors.ts";
import type { ChannelFuture, ChannelPromise } from "../../channel/loop/future.ts";
import type { ChannelHandler } from "../../channel/pipeline/handler.ts";
import type { ChannelHandlerContext } from "../../channel/pipeline/pipeline.ts";
import type { ChannelStage, InputEnd, StageControl } from "../../channel/pipeline/stage.ts";
import { checkInteger } from "../../internal/checks.ts";
import { discard } from "../../internal/counted.ts";
import { Deadline } from "../../internal/deadline.ts";
import { codeOf, messageOf } from "../../internal/errors.ts";
import { nextTurn } from "../../internal/immediate.ts";
import { joinHostPort } from "../../internal/ip.ts";
import { Connection, type Policy } from "./_connection.ts";
import { checkPlacement, checkStarvation, placementHint } from "./_placement.ts";
import { Plaintext } from "./_plaintext.ts";
import type { EngineEvents, Session, TlsVersion } from "./_provider.ts";
import { RecordWriter } from "./_record_writer.ts";
import { failure, SslError, SslHandshakeError } from "./errors.ts";
import { type PeerCertificate, toPeerCertificate } from "./peer_certificate.ts";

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
  /** What the pipeline and the engine call. As closures, these would cost every connection most of a KiB. */
  static readonly #Callbacks = class implements ChannelStage, EngineEvents {
    readonly #tls: SslHandler;

    constructor(tls: SslHandler) {
      this.#tls = tls;
    }

    passOn(): boolean {
      return this.#tls.#plaintext.passOn();
    }

    takeInput(): unknown[] {
      return this.#tls.#plaintext.takeAll();
    }

    inputEnded(end: InputEnd): Promise<void> | undefined {
      return this.#tls.#socketEnded(end);
    }

    allocator(): ByteBufAllocator {
      return this.#tls.#ctx.alloc;
    }

    ciphertext(bytes: ByteBuf | Uint8Array): void {
      this.#tls.#writer.sendCiphertext(bytes);
    }

    secure(session: Session): void {
      this.#tls.#secured(session);
    }

    plaintext(bytes: ByteBuf): void {
      this.#tls.#plaintext.add(bytes);
    }

    ended(): void {
      this.#tls.#engineEnded();
    }

    failed(error: unknown): void {
      this.#tls.#engineFailed(error);
    }
  };

  readonly #callbacks: ChannelStage & EngineEvents = new SslHandler.#Callbacks(this);
  readonly #policy: Policy;
  readonly #host: string | undefined;
  readonly #port: number | undefined;
  #ctx!: ChannelHandlerContext;
  #control!: StageControl;
  #plaintext!: Plaintext;
  #writer!: RecordWriter;
  #handshake: ChannelPromise | undefined;
  #connection: Connection | undefined;
  #session: Session | undefined;
  #timeout: Disposable | undefined;
  #isStopped = false;
  /** Why the engine has stopped. For a close it is made only if something has to fail. */
  #stopCause: Error | undefined;
  /** Whether the engine has had the peer's close_notify, or the end of the stream. */
  #hasEnded = false;
  /** Settles once the engine has given its last plaintext, while the socket's end of input waits for that. */
  #drained: PromiseWithResolvers<void> | undefined;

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

  /** The standard name of the cipher suite, such as `TLS_AES_128_GCM_SHA256`, after the handshake. */
  get cipherSuite(): string | undefined {
    return this.#session?.cipherSuite;
  }

  /** Whether the handshake resumed an earlier session. The peer's certificate is then the one from that session. */
  get isResumed(): boolean {
    return this.#session?.isResumed ?? false;
  }

  /** The protocol that ALPN agreed on. */
  get applicationProtocol(): string | undefined {
    return this.#session?.applicationProtocol;
  }

  /** The name that the client sent with SNI. */
  get serverName(): string | undefined {
    return this.#session && this.#connection!.serverName;
  }

  /** The peer's certificate, which is verified unless verification was disabled. */
  get peerCertificate(): PeerCertificate | undefined {
    const certificate = this.#session?.certificate;
    return certificate && toPeerCertificate(certificate);
  }

  /**
   * Derives bytes that only the two ends of this connection know (RFC 5705), as for channel binding. It works from the
   * handshake until the close, and only on `OpenSsl`.
   */
  exportKeyingMaterial(label: string, length: number, context?: Uint8Array): Uint8Array {
    if (typeof label !== "string" || !(context === undefined || context instanceof Uint8Array)) {
      throw new TypeError("Cannot export keying material: expected a string for the label, and bytes for the context");
    }
    checkInteger("the length", length, 1, 8160);
    if (!this.#session || this.#isStopped) {
      throw new SslError(`Cannot export keying material: ${this.#isStopped ? "TLS has ended" : "await the handshake"}`);
    }
    return this.#connection!.engine!.exportKeyingMaterial(label, length, context);
  }

  /** Starts the handshake, if the channel is already active. */
  handlerAdded(ctx: ChannelHandlerContext): void {
    const { kind } = ctx.channel.metadata;
    this.#handshake = ctx.newPromise();
    if (kind !== "stream") {
      this.#isStopped = true;
      this.#stopCause = new SslError(`Cannot use TLS on the ${kind} channel ${ctx.channel}: not a stream`);
      this.#handshake.tryFailure(this.#stopCause);
      throw this.#stopCause;
    }
    this.#ctx = ctx;
    this.#writer = new RecordWriter(ctx, this.#callbacks);
    this.#control = ctx.attach(this.#callbacks);
    this.#plaintext = new Plaintext(ctx, this.#control);
    this.#control.activity = "handshaking";
    checkPlacement(ctx, this.#policy);
    if (ctx.channel.isActive) {
      this.#start();
      ctx.execute(() => this.#startTimeout(true));
    }
    // Input that later handlers still hold came before the upgrade. Only a hello that was sent early may go on.
    for (const early of this.#control.takeLaterInput()) this.channelRead(ctx, early);
  }

  /** Starts the handshake. */
  channelActive(ctx: ChannelHandlerContext): void {
    this.#startTimeout(false);
    this.#start();
    ctx.fireChannelActive();
  }

  /** Decrypts. */
  channelRead(_ctx: ChannelHandlerContext, message: unknown): void {
    if (this.#isStopped || this.#hasEnded) return discard(message);
    this.#plaintext.beginRead();
    try {
      if (message instanceof ByteBuf || message instanceof Uint8Array) return this.#connection!.feed(message);
      discard(message);
      throw failure("ERR_SSL_NOT_TLS", `it sent plaintext that a decoder has read${placementHint(this.#ctx)}`);
    } catch (error) {
      this.#fail(error);
    } finally {
      this.#plaintext.endRead();
    }
  }

  /** Ends the batch, if any plaintext came out of it. */
  channelReadComplete(ctx: ChannelHandlerContext): void {
    if (this.#policy.isServer && this.#connection?.hasInput === false) checkStarvation(ctx, this.#policy);
    this.#plaintext.endBatch();
  }

  /** Fails whatever waits. */
  channelInactive(ctx: ChannelHandlerContext): void {
    this.#stop();
    ctx.fireChannelInactive();
  }

  /** Ends TLS, without a close_notify. A channel cannot go back to plaintext, so it is aborted. */
  handlerRemoved({ channel }: ChannelHandlerContext): void {
    if (!this.#ctx) return;
    if (channel.isOpen) channel.abort(new SslError(`Cannot go on without TLS on ${channel}: its handler was removed`));
    else if (!channel.closeFuture.isDone) channel.abort();
    this.#stop();
  }

  /** Passes the request on. The pipeline answers it from the plaintext at hand before it asks the socket. */
  read(ctx: ChannelHandlerContext): void {
    if (this.#plaintext.isGated) this.#plaintext.offer();
    ctx.read();
  }

  /** Queues plaintext. The future is done when its ciphertext has been written. */
  write(_ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    if (!this.#isStopped) return this.#writer.add(message, promise);
    discard(message);
    promise.tryFailure(this.#cause);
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
    if (this.#connection || this.#isStopped) return;
    const { channel } = this.#ctx;
    const { isServer } = this.#policy;
    const connection = new Connection(this.#policy, this.#callbacks);
    this.#connection = connection;
    try {
      if (!isServer) {
        connection.connect(this.#host ?? channel.connectAddress?.hostname ?? "", `${channel.remoteAddress}`);
      }
    } catch (error) {
      this.#fail(error);
    }
  }

  /**
   * Until `channelActive`, an async initializer may be holding the input back, and that time is not the peer's. After it a
   * plain clock will do, which is better: once asked for, `ctx.progress` costs every later read and write.
   */
  #startTimeout(mayBeHeld: boolean): void {
    const ctx = this.#ctx;
    const timeout = this.#policy.handshakeTimeout;
    if (timeout === 0 || this.#timeout || this.#session || this.#isStopped) return;
    if (mayBeHeld) {
      const { progress } = ctx;
      const start = progress.mark();
      this.#timeout = progress.watch(timeout, () => progress.silenceSince(start, timeout), () => this.#timedOut());
    } else this.#timeout = Deadline.after(ctx.eventLoop, timeout, () => ctx.execute(() => this.#timedOut()));
  }

  #timedOut(): void {
    if (this.#session) return;
    const hint = this.#connection!.hasInput ? "" : placementHint(this.#ctx);
    this.#fail(failure("ETIMEDOUT", `it timed out after ${this.#policy.handshakeTimeout} ms${hint}`));
  }

  #engineEnded(): void {
    if (!this.#session) return this.#fail(failure("ECONNRESET", "it closed the connection"));
    this.#hasEnded = true;
    if (!this.#plaintext.isGated) this.#endInput();
  }

  /** A good handshake is announced first, even if the damage came in the same read. */
  #engineFailed(error: unknown): void {
    if (this.#session && !this.#handshake!.isDone) this.#ctx.execute(() => this.#fail(error));
    else this.#fail(error);
  }

  #secured(session: Session): void {
    const ctx = this.#ctx;
    this.#session = session;
    this.#timeout?.[Symbol.dispose]();
    this.#timeout = undefined;
    this.#plaintext.closeGate();
    this.#control.activity = "idle";
    // Out of the engine's call stack, which takes no writes from inside its own callbacks.
    ctx.execute(() => this.#announceSession());
  }

  #announceSession(): void {
    if (this.#isStopped) return;
    this.#writer.open(this.#connection!.engine!);
    this.#handshake!.trySuccess();
    this.#ctx.fireUserEventTriggered(new SslHandshakeCompletionEvent());
    this.#nextTurn(() => {
      this.#plaintext.openGate();
      if (this.#hasEnded && !this.#isStopped) this.#endInput();
    });
  }

  #endInput(): void {
    // The socket's end may have been read ahead of the plaintext. This one waits until it is wanted, and holds that one up.
    if (!this.#drained || this.#connection!.hasEnd) this.#control.endInput();
    this.#drained?.resolve();
  }

  /** The end of the ciphertext waits until the engine has worked through what came before it. */
  #socketEnded(end: InputEnd): Promise<void> | undefined {
    const connection = this.#connection;
    const isCutOff = !end.isWhole && end.failure === undefined;
    if (!connection || (isCutOff && !this.#plaintext.isGated)) return undefined;
    const drained = Promise.withResolvers<void>();
    this.#drained = drained;
    if (isCutOff) this.#hasEnded = true; // What came with the handshake still goes first.
    else if (this.#isStopped || end.failure !== undefined) {
      // Two turns: one for the engine, and one for the report of an alert that came before a reset.
      this.#nextTurn(() => this.#nextTurn(() => this.#session ? drained.resolve() : this.#stop()));
    } else if (!this.#session && this.#policy.isServer && !connection.hasInput) {
      // A peer that leaves without a word, as a health check does, is no error.
      this.#stopCause = new ClosedChannelError(
        `Cannot start TLS with ${this.#peer}: it closed without sending anything`,
      );
      this.#stop();
      this.#ctx.close();
    } else connection.feedEnd();
    return drained.promise;
  }

  #nextTurn(task: () => void): void {
    nextTurn(() => this.#ctx.execute(task));
  }

  get #peer(): string {
    const named = this.#host && (this.#port === undefined ? this.#host : joinHostPort(this.#host, this.#port));
    return named || `${this.#ctx.channel.remoteAddress}`;
  }

  #fail(cause: unknown): void {
    if (this.#isStopped) return;
    const options = { cause, code: codeOf(cause) };
    const error = this.#session
      ? new SslError(`Cannot go on with TLS to ${this.#peer}: ${messageOf(cause)}`, options)
      : new SslHandshakeError(`Cannot finish the TLS handshake with ${this.#peer}: ${messageOf(cause)}`, options);
    this.#isStopped = true;
    this.#stopCause = error;
    // A turn later, so that the engine's alert goes out, and so that this never fires inside an outbound call.
    this.#nextTurn(() => {
      const ctx = this.#ctx;
      this.#stop();
      // Nothing more can be sent, so the channel closes as soon as the handlers have had the plaintext and the error.
      if (!ctx.channel.isOutputShutdown) ctx.shutdownOutput().addListener(() => {});
      this.#control.endInput(error);
    });
  }

  get #cause(): Error {
    const action = this.#session ? "write to" : "finish the TLS handshake on";
    return this.#stopCause ??= ClosedChannelError.of(this.#ctx.channel, action);
  }

  #stop(): void {
    const handshake = this.#handshake!;
    this.#isStopped = true;
    this.#timeout?.[Symbol.dispose]();
    this.#connection?.destroy();
    // Whoever checks the peer when the handshake succeeds must not get its data when that never happens.
    if (!handshake.isSuccess) this.#plaintext.takeAll().forEach(discard);
    this.#control.activity = "idle";
    this.#plaintext.openGate();
    this.#drained?.resolve();
    if (!handshake.isDone) {
      handshake.tryFailure(this.#cause);
      this.#ctx.fireUserEventTriggered(new SslHandshakeCompletionEvent(this.#cause));
    }
    this.#writer.stop(this.#writer.isEmpty ? undefined : this.#cause);
  }
}
