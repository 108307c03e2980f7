import type { ByteBuf } from "../../buffer/byte_buf.ts";
import { Closer } from "./_closer.ts";
import { Inbound } from "./_inbound.ts";
import { Opener } from "./_opener.ts";
import { Outbound } from "./_outbound.ts";
import { prepareForExhaustion } from "./_warm_up.ts";
import type { SocketAddress } from "../address/address.ts";
import type { Channel } from "../channel.ts";
import { Config } from "../config/_config.ts";
import { defaultSettings, type Settings } from "../config/_settings.ts";
import { ClosedChannelError } from "../errors.ts";
import { log } from "../logger.ts";
import { Loop, OPEN_CHANNELS, PENDING_BYTES, type Resident } from "../loop/_loop.ts";
import type { EventLoop } from "../loop/event_loop.ts";
import { cascade, ChannelFuture, type ChannelPromise, futures } from "../loop/future.ts";
import { INPUT_ENDED, TEARDOWN } from "../pipeline/_events.ts";
import { Pipeline } from "../pipeline/_pipeline.ts";
import { ChannelInputShutdownEvent } from "../pipeline/handler.ts";
import type { AcceptedSocket, SocketEvents, Transport, TransportSocket } from "../transport.ts";
import type { Unsafe } from "../unsafe.ts";

/** Runs the tasks of channels that were never registered. */
const NO_LOOP = new Loop();
NO_LOOP.isTerminated = true;

/** A channel's state machine: its `Unsafe` towards the pipeline, and its `SocketEvents` towards the socket. */
export class Core implements Unsafe, SocketEvents, Resident {
  readonly channel: Channel;
  readonly transport: Transport;
  settings: Settings;
  readonly inbound: Inbound = new Inbound(this);
  readonly outbound: Outbound = new Outbound(this);
  readonly pipeline: Pipeline;
  readonly closeFuture: ChannelFuture;
  loop: Loop = NO_LOOP;
  /** Outlives the channel while a close lingers. */
  socket: TransportSocket | undefined;
  localAddress: SocketAddress | undefined;
  remoteAddress: SocketAddress | undefined;
  /** The host that was connected to, as the user named it. */
  peerName: string | undefined;
  opener: Opener | undefined;
  onSettingsChanged: (() => void) | undefined;
  /** The failure that closed the channel. */
  closeCause: unknown;
  isOpen = true;
  /** Whether the socket is freed, which may be well after the channel stopped being open. */
  isTerminated = false;
  isRegistered = false;
  /** Whether the socket can carry data. */
  isReady = false;
  /** Whether the end of input has passed every handler. */
  isInputDelivered = false;
  /** Whether the user closed the channel, and so wants no more of the input that decoders hold. */
  dropsInput = false;
  #config: Config | undefined;
  #closer: Closer | undefined;
  #hasFiredRegistered = false;
  #hasFiredActive = false;
  #isClosing = false;
  #isAnnounced = false;

  constructor(channel: Channel, transport: Transport, accepted: AcceptedSocket | undefined) {
    this.channel = channel;
    this.transport = transport;
    this.settings = defaultSettings(transport.kind, accepted !== undefined);
    this.pipeline = new Pipeline(this, channel);
    this.closeFuture = new ChannelFuture(channel);
    // Until it is registered, as when the listener's handler turns it away, a child runs on its parent's loop.
    if (accepted?.parent) this.loop = (accepted.parent.unsafe as Core).loop;
    if (accepted) this.adopt(accepted.socket, true);
  }

  get config(): Config {
    return this.#config ??= new Config(this);
  }

  get hasLoop(): boolean {
    return this.loop !== NO_LOOP;
  }

  get isActive(): boolean {
    return this.isOpen && this.isReady;
  }

  closedError(action: string): ClosedChannelError {
    const cause = this.closeCause;
    const reason = cause instanceof Error ? ` (${cause.message})` : "";
    const what = this.isOpen ? "its output is shut down" : "it is closed";
    return new ClosedChannelError(`Cannot ${action} ${this.channel}: ${what}${reason}`, cause ? { cause } : undefined);
  }

  // Registration

  register(loop: EventLoop, promise: ChannelPromise): void {
    if (!(loop instanceof Loop)) promise.tryFailure(new TypeError("Cannot register: expected a loop from a group"));
    else if (this.isRegistered) promise.tryFailure(new Error(`Cannot register ${this.channel} twice`));
    else if (!this.isOpen) promise.tryFailure(this.closedError("register"));
    else if (loop.isShuttingDown) {
      this.closeForcibly(new ClosedChannelError(`Cannot register ${this.channel}: the event loop is shutting down`));
      promise.tryFailure(this.closeCause);
    } else {
      this.moveTo(loop);
      this.isRegistered = true;
      loop.counters[OPEN_CHANNELS]++;
      loop.join(this);
      // Queued first, so that it precedes any event that an initializer causes. The initializers run at once, so that
      // not even the earliest write can miss an encoder or TLS.
      loop.enqueue(() => {
        if (this.closeCause === undefined) promise.trySuccess();
        else promise.tryFailure(this.closeCause);
        this.#hasFiredRegistered = true;
        this.pipeline.fireChannelRegistered();
        this.activate();
      });
      this.pipeline.goLive();
    }
  }

  deregister(promise: ChannelPromise): void {
    this.loop.enqueue(() => {
      if (this.isRegistered && this.isOpen) {
        this.inbound.isStarted = false;
        this.#unregister();
        this.inbound.update();
        this.loop.leave(this);
      }
      promise.trySuccess();
    });
  }

  moveTo(loop: Loop): void {
    this.loop.counters[PENDING_BYTES] -= this.outbound.pending;
    loop.counters[PENDING_BYTES] += this.outbound.pending;
    this.loop = loop;
  }

  #unregister(): void {
    if (!this.isRegistered) return;
    this.isRegistered = false;
    this.loop.counters[OPEN_CHANNELS]--;
    if (this.#hasFiredRegistered) this.pipeline.fireChannelUnregistered();
    this.#hasFiredRegistered = false;
  }

  // Opening

  bind(address: SocketAddress, promise: ChannelPromise): void {
    (this.opener ??= new Opener(this)).bind(address, promise);
  }

  connect(remote: SocketAddress, local: SocketAddress | undefined, promise: ChannelPromise): void {
    (this.opener ??= new Opener(this)).connect(remote, local, promise);
  }

  disconnect(promise: ChannelPromise): void {
    if (!this.socket?.disconnect) return this.close(promise);
    this.socket.disconnect();
    this.remoteAddress = undefined;
    promise.trySuccess();
  }

  adopt(socket: TransportSocket, isReady: boolean): void {
    const isNew = socket !== this.socket;
    this.socket = socket;
    this.localAddress = socket.localAddress;
    this.remoteAddress = socket.remoteAddress;
    this.isReady = isReady;
    if (!isNew) return;
    prepareForExhaustion(this.transport.kind === "listener");
    socket.start(this);
    this.#config?.applyToSocket();
  }

  /** Fires the first `channelActive`, and starts or resumes I/O, once the channel is both registered and ready. */
  activate(): void {
    if (!this.isReady || !this.#hasFiredRegistered || this.#isAnnounced) return;
    if (!this.#hasFiredActive && this.isOpen) {
      this.#hasFiredActive = true;
      this.pipeline.fireChannelActive();
    }
    this.inbound.isStarted = true;
    if (this.isOpen && this.settings.autoRead) this.channel.read();
    this.inbound.update();
    this.outbound.pump();
  }

  changeSettings(settings: Settings): void {
    const wasAutoRead = this.settings.autoRead;
    const { autoRead } = this.settings = settings;
    if (autoRead !== wasAutoRead) this.inbound.isRequested = false;
    if (autoRead && !wasAutoRead && this.inbound.isStarted) this.channel.read();
    this.outbound.addPending(0);
    this.inbound.update();
    this.pipeline.queueResume();
    this.onSettingsChanged?.();
  }

  // Data

  beginRead(): void {
    this.inbound.isRequested = !this.settings.autoRead;
    this.inbound.update();
  }

  write(message: unknown, promise: ChannelPromise): void {
    this.outbound.add(message, promise);
  }

  flush(): void {
    this.outbound.flush();
  }

  allocateReadBuffer(): ByteBuf {
    return this.inbound.allocate();
  }

  readable(): void {
    this.inbound.readable();
  }

  writable(error?: unknown): void {
    this.outbound.resume(error);
  }

  // Closing

  get closer(): Closer {
    return this.#closer ??= new Closer(this);
  }

  /** The socket's input has ended. */
  inputEnded(): void {
    if (!this.isOpen) return this.#closer?.inputEnded();
    this.pipeline.fire(INPUT_ENDED);
    if (this.isOpen && !this.settings.allowHalfClosure) this.closer.watch();
  }

  /** The end of input has passed every handler, so each has had the chance to reply. */
  inputDelivered(): void {
    if (this.isInputDelivered || !this.isOpen) return;
    this.isInputDelivered = true;
    if (this.settings.allowHalfClosure) this.pipeline.fireUserEventTriggered(ChannelInputShutdownEvent.INSTANCE);
    if (!this.settings.allowHalfClosure || this.outbound.isRefusing) this.closer.closeWhenIdle();
  }

  /** Input is being consumed, so a channel that waits to close is not stuck. */
  madeProgress(): void {
    this.#closer?.madeProgress();
  }

  handlerSettled(): void {
    this.#closer?.handlerSettled();
  }

  shutdownOutput(promise: ChannelPromise): void {
    if (this.transport.kind !== "stream") promise.tryFailure(new TypeError("Cannot shut down output: not a stream"));
    else if (this.#isClosing || this.isTerminated) promise.tryFailure(this.closedError("shut down"));
    else this.closer.shutdownOutput(promise);
  }

  close(promise: ChannelPromise): void {
    cascade(this.closeFuture, promise);
    if (this.#isClosing || this.isTerminated) return;
    this.#isClosing = true;
    this.beginClose();
    this.closer.close();
  }

  /** Stops being open while writes still pass, for a handler that has more to send before its own `close`. */
  beginClose(): void {
    if (!this.isOpen) return;
    this.isOpen = false;
    this.dropsInput = !this.#closer?.isAutomatic;
    this.outbound.wakeWaiters();
    this.inbound.update();
    this.pipeline.queueResume();
  }

  shutDown(): void {
    this.closer.shutDown();
  }

  abort(): void {
    this.dropsInput ||= this.isOpen;
    this.closeForcibly();
  }

  closeForcibly(cause?: unknown): void {
    if (this.isTerminated) return;
    this.isTerminated = true;
    if (!this.#isAnnounced) this.closeCause ??= cause;
    this.isOpen = this.isReady = false;
    const socket = this.socket;
    this.socket = undefined;
    const closing = [this.opener?.cancel()];
    try {
      closing.push(socket?.close() || undefined);
    } catch (error) {
      log("warn", `Cannot close the socket of ${this.channel}`, error);
    }
    this.#closer?.stop();
    this.outbound.failAll();
    const finish = (): void => {
      this.announceClosed();
      this.loop.enqueue(() => this.loop.leave(this));
    };
    if (closing.some((pending) => pending !== undefined)) Promise.allSettled(closing).then(finish);
    else finish();
  }

  /** Completes `closeFuture` and fires the last events, as a later task. */
  announceClosed(): void {
    if (this.#isAnnounced) return;
    this.#isAnnounced = true;
    this.pipeline.setUp?.unpark();
    this.loop.enqueue(() => {
      futures.settle(this.closeFuture, true, undefined);
      if (this.#hasFiredActive) this.pipeline.fireChannelInactive();
      this.#unregister();
      this.pipeline.fire(TEARDOWN);
    });
  }
}
