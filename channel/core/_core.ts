import type { ByteBuf } from "../../buffer/byte_buf.ts";
import { type AsyncScope, currentScope, isEmptyScope, runInScope } from "../../internal/async_scope.ts";
import type { SocketAddress } from "../address/address.ts";
import type { Channel } from "../channel.ts";
import { Config } from "../config/_config.ts";
import { defaultSettings, type Settings } from "../config/_settings.ts";
import type { ChannelOption } from "../config/option.ts";
import { ClosedChannelError } from "../errors.ts";
import { log } from "../logger.ts";
import { Loop, OPEN_CHANNELS, PENDING_BYTES, type TaskHost } from "../loop/_loop.ts";
import type { Resident } from "../loop/_residents.ts";
import type { EventLoop } from "../loop/event_loop.ts";
import { ChannelFuture, type ChannelPromise, futures } from "../loop/future.ts";
import { CUT_OFF, endOf, TEARDOWN } from "../pipeline/_events.ts";
import { Pipeline } from "../pipeline/_pipeline.ts";
import type { AcceptedSocket, SocketEvents, Transport, TransportSocket } from "../transport.ts";
import type { Unsafe } from "../unsafe.ts";
import { Closer } from "./_closer.ts";
import { Input } from "./_input.ts";
import { LifeCycle } from "./_life_cycle.ts";
import { Opener } from "./_opener.ts";
import { Output } from "./_output.ts";
import { Progress } from "./_progress.ts";
import { prepareForExhaustion } from "./_warm_up.ts";

/** Runs the tasks of channels that were never registered. */
const NO_LOOP = new Loop();
NO_LOOP.isTerminated = true;

/** The scopes that were once a channel's own. */
const formerScopes = new WeakSet<object>();

const MOST_TURNS = 4;

/** What a server wants to know about one of its channels. */
export interface Overseer {
  /** The socket is freed, which may be well after `closeFuture`. */
  freed?(): void;
  settingsChanged?(): void;
}

/** What most channels need late or never. They share one empty set of these until then. */
class Parts {
  opener: Opener | undefined;
  closer: Closer | undefined;
  closeFuture: ChannelFuture | undefined;
  config: Config | undefined;
  progress: Progress | undefined;
}

const NO_PARTS = new Parts();

type Ends = Pick<TransportSocket, "localAddress" | "remoteAddress">;

const NO_ENDS: Ends = { localAddress: undefined, remoteAddress: undefined };

/** The transports whose sockets still know their addresses after a close. */
export const lastingEnds: WeakSet<Transport> = new WeakSet();

export function coreOf(channel: Channel): Core {
  return channel.unsafe as Core;
}

/** The inside of a channel: its `Unsafe` towards the pipeline, and its `SocketEvents` towards the socket. */
export class Core extends LifeCycle implements Unsafe, SocketEvents, Resident, TaskHost {
  readonly channel: Channel;
  readonly transport: Transport;
  readonly input: Input = new Input(this);
  readonly output: Output = new Output(this);
  readonly pipeline: Pipeline;
  overseer: Overseer | undefined;
  before: Resident | undefined;
  after: Resident | undefined;
  #settings: Settings;
  #loop: Loop = NO_LOOP;
  #scope: AsyncScope;
  #socket: TransportSocket | undefined;
  /** The socket while there is one, as it may make its addresses only when asked. Afterwards, perhaps a copy. */
  #ends = NO_ENDS;
  #parts = NO_PARTS;

  constructor(channel: Channel, transport: Transport, accepted: AcceptedSocket | undefined) {
    super();
    const parent = accepted?.parent && coreOf(accepted.parent);
    this.channel = channel;
    this.transport = transport;
    this.#settings = defaultSettings(transport.kind, accepted !== undefined);
    this.#scope = parent ? parent.#scope : currentScope();
    this.pipeline = new Pipeline(this);
    // Until it is registered, as when the listener's handler turns it away, a child runs on its parent's loop.
    if (parent) this.#loop = parent.#loop;
    if (accepted) this.adopt(accepted.socket, true);
  }

  get settings(): Settings {
    return this.#settings;
  }

  get loop(): Loop {
    return this.#loop;
  }

  get hasLoop(): boolean {
    return this.#loop !== NO_LOOP;
  }

  /** It outlives the channel while a close lingers. */
  get socket(): TransportSocket | undefined {
    return this.#socket;
  }

  get localAddress(): SocketAddress | undefined {
    return this.#ends.localAddress;
  }

  get remoteAddress(): SocketAddress | undefined {
    return this.#ends.remoteAddress;
  }

  get connectAddress(): SocketAddress | undefined {
    return this.#parts.opener?.remote;
  }

  /** Whether a socket is on its way. */
  get isOpening(): boolean {
    return this.#parts.opener?.isPending ?? false;
  }

  get #ownParts(): Parts {
    if (this.#parts === NO_PARTS) this.#parts = new Parts();
    return this.#parts;
  }

  get opener(): Opener {
    return this.#ownParts.opener ??= new Opener(this);
  }

  get closer(): Closer {
    return this.#ownParts.closer ??= new Closer(this);
  }

  get config(): Config {
    return this.#ownParts.config ??= new Config(this);
  }

  get socketOptions(): ReadonlyMap<ChannelOption<unknown>, unknown> | undefined {
    return this.#parts.config?.socketOptions;
  }

  get progress(): Progress {
    return this.#ownParts.progress ??= new Progress(this);
  }

  /** The progress, if anyone has asked for it. Until then, no clock is read for it. */
  get watchedProgress(): Progress | undefined {
    return this.#parts.progress;
  }

  get closeFuture(): ChannelFuture {
    const parts = this.#ownParts;
    if (parts.closeFuture) return parts.closeFuture;
    parts.closeFuture = new ChannelFuture(this.channel);
    if (this.isOver) futures.settle(parts.closeFuture, true, undefined);
    return parts.closeFuture;
  }

  /** Whether the running code may write. A handler that is sending its trailer sees the channel as it was. */
  get acceptsWrites(): boolean {
    return this.outputState === "open" ||
      (this.outputState === "ending" && this.pipeline.ending?.isFinishingCode === true);
  }

  get isActive(): boolean {
    return this.isReady && (this.isOpen || (this.phase === "closing" && this.acceptsWrites));
  }

  closedError(action: string): ClosedChannelError {
    return ClosedChannelError.of(this.channel, action);
  }

  // Async scope

  /** Runs a task now, with the channel's own `AsyncLocalStorage` stores. What it enters becomes the channel's too. */
  runInScope<A = undefined>(task: (argument: A) => unknown, argument?: A): void {
    const scope = this.#scope;
    this.#keepEntered(scope, runInScope(scope, task, argument as A));
  }

  /** Goes on with input that has waited. Its scope serves only if an earlier handler made it for that input. */
  resumeInScope(scope: AsyncScope, task: () => unknown): void {
    if (scope === this.#scope || isEmptyScope(scope) || formerScopes.has(scope as object)) this.runInScope(task);
    else runInScope(scope, task, undefined);
  }

  /** Delivers input that a test gives. The test's own stores serve where the channel has none. */
  readInScope(task: () => unknown): void {
    const scope = isEmptyScope(this.#scope) ? currentScope() : this.#scope;
    this.#keepEntered(scope, runInScope(scope, task, undefined));
  }

  #keepEntered(before: AsyncScope, after: AsyncScope): void {
    // What an active listener's handler enters for one connection must not reach the next.
    if (after === before || (this.transport.kind === "listener" && this.wasActive)) return;
    if (!isEmptyScope(this.#scope)) formerScopes.add(this.#scope as object);
    this.#scope = after;
  }

  /** Runs a task later, in the channel's scope. */
  execute(task: () => unknown): void {
    this.#loop.enqueue(task, this);
  }

  /** Makes the caller's stores the channel's own. */
  captureScope(): void {
    this.#scope = currentScope();
  }

  // Registration

  register(loop: EventLoop, promise: ChannelPromise): void {
    if (!(loop instanceof Loop)) promise.tryFailure(new TypeError("Cannot register: expected a loop from a group"));
    else if (this.isRegistered) promise.tryFailure(new Error(`Cannot register ${this.channel} twice`));
    else if (!this.isOpen) promise.tryFailure(this.closedError("register"));
    else if (!loop.isShuttingDown) this.#join(loop, promise);
    else {
      this.closeForcibly(new ClosedChannelError(`Cannot register ${this.channel}: the event loop is shutting down`));
      promise.tryFailure(this.cause);
    }
  }

  #join(loop: Loop, promise: ChannelPromise): void {
    this.enterMembership("joining");
    this.moveTo(loop);
    loop.counters[OPEN_CHANNELS]++;
    loop.join(this);
    // Queued first, so that it precedes any event that an initializer causes.
    this.execute(() => {
      if (this.cause === undefined) promise.trySuccess();
      else promise.tryFailure(this.cause);
      if (!this.enterMembership("joined")) return;
      this.pipeline.fireChannelRegistered();
      this.activate();
    });
    // The initializers run at once, so that not even the earliest write can miss an encoder or TLS.
    this.runInScope(Pipeline.goLive, this.pipeline);
  }

  deregister(promise: ChannelPromise): void {
    this.execute(() => {
      const wasJoined = this.membership === "joined";
      if (this.isOpen && this.enterMembership("none")) {
        const loop = this.#loop;
        loop.counters[OPEN_CHANNELS]--;
        this.input.update();
        loop.leave(this);
        if (wasJoined) this.pipeline.fireChannelUnregistered();
      }
      promise.trySuccess();
    });
  }

  moveTo(loop: Loop): void {
    this.#loop.counters[PENDING_BYTES] -= this.output.pending;
    loop.counters[PENDING_BYTES] += this.output.pending;
    this.#loop = loop;
  }

  // Opening

  bind(address: SocketAddress, promise: ChannelPromise): void {
    this.opener.bind(address, promise);
  }

  connect(remote: SocketAddress, local: SocketAddress | undefined, promise: ChannelPromise): void {
    this.opener.connect(remote, local, promise);
  }

  disconnect(promise: ChannelPromise): void {
    if (!this.#socket?.disconnect) return this.close(promise);
    this.#socket.disconnect();
    this.#ends = { localAddress: this.localAddress, remoteAddress: undefined };
    promise.trySuccess();
  }

  adopt(socket: TransportSocket, isReady: boolean): void {
    const isNew = socket !== this.#socket;
    this.#socket = socket;
    this.#ends = socket;
    if (isReady) this.enterLink("ready");
    if (!isNew) return;
    prepareForExhaustion(this.transport.kind !== "stream" && socket.remoteAddress === undefined);
    socket.start(this);
    this.#parts.config?.applyToSocket();
  }

  /**
   * Fires the first `channelActive`, and starts or resumes I/O, once the channel is both registered and ready. After a
   * connect the handlers are told even if the connect's listener has closed the channel.
   */
  activate(hasConnected = false): void {
    if (this.membership !== "joined") return;
    if ((this.isOpen || hasConnected) && this.enterLink("active")) this.runInScope(Core.#announceActive, this);
    if (!this.isReady) return;
    if (this.isOpen && this.#settings.autoRead) this.channel.read();
    this.input.update();
    this.output.pump();
  }

  static #announceActive(core: Core): void {
    core.pipeline.fireChannelActive();
    if (core.transport.kind === "listener") core.captureScope();
  }

  changeSettings(settings: Settings): void {
    const { autoRead: wasAutoRead, closeTimeout, recvAllocator } = this.#settings;
    this.#settings = settings;
    if (settings.recvAllocator !== recvAllocator) this.input.forgetSizes();
    if (settings.closeTimeout !== closeTimeout) this.#parts.closer?.timeoutChanged();
    if (settings.autoRead !== wasAutoRead) this.input.forgetRequest();
    if (settings.autoRead && !wasAutoRead && this.isStarted) this.channel.read();
    this.output.addPending(0);
    this.input.update();
    this.pipeline.flow?.queueResume();
    this.overseer?.settingsChanged?.();
  }

  // Data

  beginRead(): void {
    this.input.request();
  }

  write(message: unknown, promise: ChannelPromise): void {
    this.output.add(message, promise);
  }

  flush(): void {
    this.output.flush();
  }

  /** A transport may ask for the buffers of several channels together, and a program's allocator may look at its stores. */
  allocateReadBuffer(): ByteBuf {
    const isInScope = this.input.isInBatch || currentScope() === this.#scope;
    return isInScope ? this.input.allocate() : this.#allocateInScope();
  }

  #allocateInScope(): ByteBuf {
    let buf: ByteBuf;
    runInScope(this.#scope, (input) => buf = input.allocate(), this.input);
    return buf!;
  }

  readable(): void {
    const scope = this.#scope;
    this.#keepEntered(scope, runInScope(scope, Input.read, this.input));
  }

  writable(error?: unknown): void {
    this.output.resume(error);
  }

  // Closing

  shutdownOutput(promise: ChannelPromise): void {
    this.closer.shutdownOutput(promise);
  }

  close(promise: ChannelPromise): void {
    this.closer.drain(promise);
  }

  shutDown(): void {
    this.runInScope(() => this.closer.shutDown());
  }

  giveUp(): void {
    this.closer.giveUp();
  }

  /** Something that a closing channel may be waiting for has moved. */
  madeProgress(): void {
    this.#parts.progress?.worked();
    this.#parts.closer?.madeProgress();
  }

  handlerSettled(): void {
    this.#parts.closer?.handlerSettled();
  }

  /** Frees the socket at once. Input that was read is still handled. */
  closeForcibly(cause?: unknown): void {
    this.#terminate(cause, false);
  }

  /** Likewise, and gives the cause to `exceptionCaught` after that input. */
  fail(cause: unknown): void {
    this.#terminate(cause, true);
  }

  /** Frees the socket at once, and drops the input. */
  abort(cause: unknown): void {
    const isNews = cause !== undefined && !this.pipeline.errors.hasFired(cause);
    if (isNews && this.phase === "closed") this.execute(() => this.pipeline.fireExceptionCaught(cause));
    if (this.isOpen) this.blame(cause ?? this.pipeline.errorInHand);
    if (this.closer.endsInput) this.pipeline.dropInput();
    this.#terminate(cause, isNews);
  }

  #terminate(cause: unknown, reports: boolean): void {
    if (!this.enterPhase("closed")) return;
    this.blame(cause);
    const cancelling = this.#parts.opener?.cancel();
    const closing = this.#closeSocket();
    if (cause !== undefined) this.execute(() => this.pipeline.fireInputEnded(endOf(cause)));
    if (reports) this.execute(() => this.pipeline.fireExceptionCaught(cause));
    this.input.stop();
    this.#parts.closer?.stop();
    this.output.failAll();
    this.pipeline.ending?.retry();
    this.pipeline.flow?.queueResume();
    if (cancelling === undefined && closing === undefined) this.#freed();
    else Promise.allSettled([cancelling, closing]).then(() => this.#freed());
  }

  #closeSocket(): Promise<void> | undefined {
    const socket = this.#socket;
    this.#socket = undefined;
    try {
      if (!lastingEnds.has(this.transport)) {
        this.#ends = { localAddress: this.localAddress, remoteAddress: this.remoteAddress };
      }
      return socket?.close() || undefined;
    } catch (error) {
      log("warn", `Cannot close the socket of ${this.channel}`, error);
    }
  }

  #freed(): void {
    this.pipeline.setUp?.unpark();
    this.execute(() => this.#finish(MOST_TURNS));
  }

  /** The last events wait a moment for the last input of a stage such as TLS, and for the report of a failed write. */
  #finish(turnsLeft: number): void {
    const again = (): void => this.execute(() => this.#finish(turnsLeft - 1));
    if (turnsLeft > 0 && this.pipeline.flow?.isFinishingInput) return this.#loop.yieldThen(again);
    if (turnsLeft > 0 && this.pipeline.isReportDue) return this.#loop.enqueueAfterMicrotasks(again);
    this.#fireLastEvents();
    this.overseer?.freed?.();
    this.#loop.leave(this);
  }

  /** Reports the channel as closed, in a later task, although its socket still lingers. */
  announceClosed(): void {
    this.pipeline.setUp?.unpark();
    this.execute(() => this.#fireLastEvents());
  }

  /** Completes `closeFuture` and takes the pipeline apart. */
  #fireLastEvents(): void {
    const { pipeline } = this;
    const wasJoined = this.membership === "joined";
    if (this.isOver) return;
    this.enterMembership(this.isRegistered ? "leaving" : "ended");
    const closeFuture = this.#parts.closeFuture;
    if (closeFuture) pipeline.runLastEvent(() => futures.settle(closeFuture, true, undefined));
    pipeline.fireInputEnded(CUT_OFF);
    if (this.#mayPart) this.enterInput("parting");
    if (this.wasActive) pipeline.fireChannelInactive();
    if (this.enterMembership("ended")) this.#loop.counters[OPEN_CHANNELS]--;
    if (wasJoined) pipeline.fireChannelUnregistered();
    pipeline.fire(TEARDOWN);
    const isHeldUp = pipeline.flow?.hasBacklog || pipeline.flow?.isFinishingInput;
    if (isHeldUp && !pipeline.isTornDown) this.closer.watchLeftovers();
  }

  /**
   * Whether messages may pass again. Any close but a shutdown's or a timeout's may be a verdict on the input, such as a
   * failed log-in. And none of the peer's input may still be under way, or it would pass too.
   */
  get #mayPart(): boolean {
    const isNoVerdict = this.inputState === "abandoned" || this.#parts.progress?.hasTimedOut === true;
    return isNoVerdict && !this.pipeline.flow?.hasInputUnderWay;
  }

  tornDown(): void {
    if (this.phase === "closed") this.#parts.closer?.stop();
  }
}
