import { ByteBuf } from "../../buffer/byte_buf.ts";
import { discard } from "../../buffer/reference_counted.ts";
import { Unpooled } from "../../buffer/unpooled.ts";
import { joinHostPort } from "../../channel/address/address.ts";
import { ClosedChannelError, codeOf } from "../../channel/errors.ts";
import type { Timer } from "../../channel/loop/_loop.ts";
import { Queue } from "../../internal/queue.ts";
import { type ChannelFuture, type ChannelPromise, futures } from "../../channel/loop/future.ts";
import type { Context } from "../../channel/pipeline/_context.ts";
import { Pacer } from "../../channel/pipeline/_pacer.ts";
import type { ChannelHandler } from "../../channel/pipeline/handler.ts";
import type { ChannelHandlerContext } from "../../channel/pipeline/pipeline.ts";
import { Engine, type Session } from "./_engine.ts";
import { toPem } from "./_pem.ts";
import { PlaintextQueue } from "./_plaintext_queue.ts";
import type { Policy, TlsVersion } from "./_policy.ts";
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
  readonly #pacer = new Pacer();
  readonly #decrypted = new Queue<ByteBuf>();
  #ctx!: Context;
  #writes!: PlaintextQueue;
  #handshake: ChannelPromise | undefined;
  #engine: Engine | undefined;
  #session: Session | undefined;
  #timer: Timer | undefined;
  /** Why the engine has stopped. */
  #stopCause: Error | undefined;
  /** Done once the close_notify has been passed on, or never can be. */
  #farewell: ChannelPromise | undefined;
  #isDelivering = false;
  /** Whether plaintext waits for the code that awaited the handshake, which may be about to add handlers. */
  #isGated = false;
  #end: "none" | "owed" | "passed" = "none";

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
  handlerAdded(context: ChannelHandlerContext): void {
    const ctx = this.#ctx = context as Context;
    const { core } = ctx.pipeline;
    this.#writes = new PlaintextQueue(ctx, (error) => this.#fail(error));
    this.#handshake = ctx.newPromise();
    if (core.transport.kind !== "stream") throw new SslError(`Cannot use TLS on ${core.transport.name}: not a stream`);
    futures.markWrite(this.#handshake, {
      writeAwaited: () => ctx.pipeline.setUp?.inputAwaited(),
      resumeWriter: (resume) => resume(),
      writeFailed() {},
    });
    ctx.attach({ inputEnded: () => this.#transportEnded(), resume: () => this.#deliver() });
    core.inbound.isForced = true;
    if (ctx.channel.isActive) this.#start();
    // Input that later handlers still hold came before the upgrade. Only a hello that was sent early may go on.
    for (const early of ctx.pipeline.takeBufferedAfter(ctx)) this.channelRead(ctx, early);
    ctx.pipeline.queueResume();
  }

  /** Starts the handshake. */
  channelActive(ctx: ChannelHandlerContext): void {
    this.#start();
    ctx.fireChannelActive();
  }

  /** Decrypts. */
  channelRead(_ctx: ChannelHandlerContext, message: unknown): void {
    if (this.#stopCause || this.#end !== "none") return discard(message);
    try {
      if (message instanceof ByteBuf || message instanceof Uint8Array) return this.#engine!.feed(message);
      discard(message);
      throw failure("ERR_SSL_NOT_TLS", "it sent plaintext after asking for the upgrade");
    } catch (error) {
      this.#fail(error);
    }
  }

  /** Asks for more if a `read()` has not had its plaintext. */
  channelReadComplete(_ctx: ChannelHandlerContext): void {
    this.#pacer.readIfStarved(this.#ctx);
  }

  /** Passes on the last plaintext, and fails whatever waits. */
  channelInactive(ctx: ChannelHandlerContext): void {
    this.handlerRemoved(ctx);
    ctx.fireChannelInactive();
  }

  /** Ends TLS, without a close_notify. A channel cannot go back to plaintext, so it is aborted. */
  handlerRemoved(_ctx: ChannelHandlerContext): void {
    const { core } = this.#ctx.pipeline;
    if (core.isOpen) {
      core.closeForcibly(new SslError(`Cannot go on without TLS on ${core.channel}: its handler was removed`));
    }
    this.#isGated = false;
    this.#deliver();
    this.#stop(core.closedError(this.#session ? "write to" : "finish the TLS handshake on"));
  }

  /** Answers from the plaintext at hand before asking the socket. */
  read(_ctx: ChannelHandlerContext): void {
    this.#pacer.read(this.#ctx, this.#isDelivering);
  }

  /** Queues plaintext. The future is done when its ciphertext has been written. */
  write(_ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    if (!this.#stopCause) return this.#writes.add(message, promise);
    discard(message);
    promise.tryFailure(this.#stopCause);
  }

  /** Encrypts and sends the queued plaintext. */
  flush(ctx: ChannelHandlerContext): void {
    this.#writes.flush();
    ctx.flush();
  }

  /** Sends the earlier writes and a close_notify, and then the end of output. */
  shutdownOutput(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    this.#sayFarewell().addListener(() => ctx.shutdownOutput(promise));
  }

  /** Sends the earlier writes and a close_notify, and closes. `CLOSE_TIMEOUT_MILLIS` bounds the wait. */
  close(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    const { core } = this.#ctx.pipeline;
    if (!this.#session && this.#writes.isEmpty) return void ctx.close(promise);
    // Until the handshake is done the channel must stay open, to read.
    this.#handshake!.addListener(() => core.beginClose());
    this.#sayFarewell().addListener(() => ctx.close(promise));
    core.closer.watch();
  }

  #start(): void {
    if (this.#engine || this.#stopCause) return;
    const { core } = this.#ctx.pipeline;
    const timeout = this.#policy.handshakeTimeout;
    const engine = this.#engine = new Engine(this.#policy, {
      ciphertext: (bytes) => this.#writes.sendCiphertext(bytes),
      secure: (session) => this.#secured(session),
      plaintext: (bytes) => {
        this.#decrypted.push(Unpooled.wrappedBuffer(bytes));
        this.#deliver();
      },
      ended: () => {
        this.#end = "owed";
        if (!core.settings.allowHalfClosure) core.closer.watch();
        this.#deliver();
      },
      failed: (error) => this.#fail(error),
    });
    const timedOut = (): void => this.#fail(failure("ETIMEDOUT", `it timed out after ${timeout} ms`));
    if (timeout > 0) this.#timer = core.loop.schedule(timedOut, timeout);
    core.inbound.update();
    try {
      if (!this.#policy.isServer) engine.connect(this.#host ?? core.peerName, this.#port);
    } catch (error) {
      core.loop.enqueue(() => this.#fail(error));
    }
  }

  #secured(session: Session): void {
    const ctx = this.#ctx;
    const { core } = ctx.pipeline;
    this.#session = session;
    this.#timer?.cancel();
    core.inbound.isForced = false;
    core.inbound.update();
    this.#isGated = true;
    // Out of the engine's call stack, which takes no writes from inside its own callbacks.
    core.loop.enqueue(() => {
      if (this.#stopCause) return;
      this.#writes.open(this.#engine!);
      this.#handshake!.trySuccess();
      ctx.fireUserEventTriggered(new SslHandshakeCompletionEvent());
      setImmediate(() => {
        this.#isGated = false;
        this.#deliver();
      });
    });
  }

  #deliver(): void {
    if (this.#isDelivering) return;
    const ctx = this.#ctx;
    const decrypted = this.#decrypted;
    if (ctx.pipeline.core.dropsInput) decrypted.takeAll().forEach(discard);
    let count = 0;
    this.#isDelivering = true;
    for (; decrypted.length > 0 && !this.#isGated && this.#pacer.mayDeliver(ctx); count++) {
      this.#pacer.deliver(ctx, decrypted.shift());
    }
    this.#isDelivering = false;
    ctx.isStalled = decrypted.length > 0;
    if (count > 0) ctx.fireChannelReadComplete();
    if (decrypted.length > 0) return;
    if (this.#end === "none") return this.#pacer.readIfStarved(ctx);
    if (this.#end === "passed" || this.#isGated) return;
    this.#end = "passed";
    ctx.fireInputEnded();
  }

  #transportEnded(): void {
    if (this.#stopCause) return;
    if (!this.#session && this.#policy.isServer && !this.#engine?.hasInput) {
      // A peer that leaves without a word, as a health check does, is no error.
      this.#stop(new ClosedChannelError(`Cannot start TLS with ${this.#peer}: it closed without sending anything`));
      return void this.#ctx.close();
    }
    this.#engine!.feedEnd();
    // The last flight may still be on its way through the engine.
    if (!this.#session) {
      setImmediate(() => this.#session || this.#fail(failure("ECONNRESET", "it closed the connection")));
    }
  }

  #sayFarewell(): ChannelFuture {
    if (this.#farewell) return this.#farewell;
    const { outbound } = this.#ctx.pipeline.core;
    const farewell = this.#farewell = this.#ctx.newPromise();
    outbound.isEnding = true;
    outbound.wakeWaiters();
    const done = (): void => void farewell.trySuccess();
    if (this.#stopCause) done();
    else this.#writes.flush(() => this.#writes.isBroken ? done() : this.#engine!.sendCloseNotify(done));
    return farewell;
  }

  get #peer(): string {
    const named = this.#host && (this.#port === undefined ? this.#host : joinHostPort(this.#host, this.#port));
    return named || `${this.#ctx.channel.remoteAddress}`;
  }

  #fail(cause: unknown): void {
    if (this.#stopCause) return;
    const ctx = this.#ctx;
    const { core } = ctx.pipeline;
    const options = { cause, code: codeOf(cause) };
    const error = this.#session
      ? new SslError(`Cannot go on with TLS to ${this.#peer}: ${explain(cause)}`, options)
      : new SslHandshakeError(`Cannot finish the TLS handshake with ${this.#peer}: ${explain(cause)}`, options);
    this.#stopCause = error;
    core.closeCause ??= error;
    ctx.pipeline.markReported(error);
    // A turn later, so that the engine's alert goes out, and so that this never fires inside an outbound call.
    setImmediate(() => {
      this.#isGated = false;
      this.#deliver();
      const farewell = this.#farewell;
      this.#farewell = undefined;
      this.#stop(error);
      ctx.fireExceptionCaught(error);
      farewell?.trySuccess();
      ctx.close();
    });
  }

  #stop(cause: Error): void {
    cause = this.#stopCause ??= cause;
    this.#timer?.cancel();
    this.#engine?.destroy();
    this.#ctx.pipeline.core.inbound.isForced = false;
    this.#writes.failAll(cause);
    if (this.#handshake!.tryFailure(cause)) this.#ctx.fireUserEventTriggered(new SslHandshakeCompletionEvent(cause));
    this.#farewell?.trySuccess();
  }
}
