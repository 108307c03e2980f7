import type { Core } from "./_core.ts";
import { bindable } from "../address/_permissions.ts";
import { alternatives, raceConnect } from "../address/_race.ts";
import { SocketAddress } from "../address/address.ts";
import { BindError, ConnectError, ConnectTimeoutError, describeType, wrapError } from "../errors.ts";
import type { Timer } from "../loop/_loop.ts";
import type { ChannelPromise } from "../loop/future.ts";
import type { Transport, TransportSocket } from "../transport.ts";

/** Gets a channel its socket, by binding or connecting. It exists only until then. */
export class Opener {
  readonly #core: Core;
  readonly #transport: Transport;
  readonly #cancelled = new AbortController();
  #timer: Timer | undefined;
  #isExpected = false;
  #work: Promise<void> | undefined;

  constructor(core: Core, transport: Transport = core.transport) {
    this.#core = core;
    this.#transport = transport;
  }

  /** Whether a socket is on its way, so that a close can still send what was written. */
  get isPending(): boolean {
    return this.#isExpected || this.#work !== undefined;
  }

  /** Aborts when the channel closes. */
  get signal(): AbortSignal {
    return this.#cancelled.signal;
  }

  /** Starts the connect timeout, which a bootstrap does before the look-up. */
  expect(remote: SocketAddress): void {
    const core = this.#core;
    const timeout = core.settings.connectTimeout;
    if (this.#isExpected || !core.isOpen) return;
    this.#isExpected = true;
    if (timeout === 0) return;
    this.#timer = core.loop.schedule(() => {
      const message = `Cannot connect to ${remote}: no answer within CONNECT_TIMEOUT_MILLIS (${timeout} ms)`;
      core.closeForcibly(new ConnectTimeoutError(message, { code: "ETIMEDOUT" }));
    }, timeout);
  }

  /** Stops opening. The result settles once any socket that was on its way is closed. */
  cancel(): Promise<void> | undefined {
    this.#timer?.cancel();
    this.#cancelled.abort(this.#core.closeCause);
    return this.#work;
  }

  bind(address: SocketAddress, promise: ChannelPromise): void {
    const core = this.#core;
    const transport = this.#transport;
    if (!this.#may("bind", address, core.socket !== undefined, promise)) return;
    this.#open(promise, false, async () => {
      try {
        if (!transport.bind) throw new Error(`${transport.name} cannot choose its local address`);
        return await transport.bind(bindable(address), { options: core.config.socketOptions, signal: this.signal });
      } catch (error) {
        throw wrapError(`bind ${address}`, error, BindError);
      }
    });
  }

  connect(remote: SocketAddress, local: SocketAddress | undefined, promise: ChannelPromise): void {
    const core = this.#core;
    const transport = this.#transport;
    const { socket } = core;
    if (!this.#may("connect to", remote, core.remoteAddress !== undefined, promise)) return;
    core.peerName = remote.hostname;
    this.expect(remote);
    this.#open(promise, true, async () => {
      try {
        if (!(socket ? socket.connect : transport.connect)) throw new Error(`${transport.name} cannot connect`);
        if (socket && local) throw new Error(`the channel is already bound to ${socket.localAddress}`);
        if (socket) return await socket.connect!(remote, this.signal), socket;
        const options = core.config.socketOptions;
        const localAddress = local && bindable(local);
        return await raceConnect(
          alternatives.get(remote) ?? [remote],
          (address, signal) => transport.connect!(address, { options, localAddress, signal }),
          this.signal,
        );
      } catch (error) {
        throw wrapError(`connect to ${remote}`, error, ConnectError);
      }
    });
  }

  #may(action: string, address: SocketAddress, isDone: boolean, promise: ChannelPromise): boolean {
    const core = this.#core;
    let error;
    if (!(address instanceof SocketAddress)) {
      error = new TypeError(`Cannot ${action} ${describeType(address)}: expected a SocketAddress`);
    } else if (this.signal.aborted || !(core.isOpen || this.#isExpected)) error = core.closedError("open");
    else if (!core.isRegistered) error = new Error(`Cannot ${action} ${address}: the channel is not registered`);
    else if (isDone || this.#work) error = new Error(`Cannot ${action} ${address}: ${core.channel} already has`);
    if (error) promise.tryFailure(error);
    return !error;
  }

  #open(promise: ChannelPromise, isConnect: boolean, open: () => Promise<TransportSocket>): void {
    const core = this.#core;
    const bound = core.socket;
    // A failure is reported after the close, so that whoever awaits it finds the socket already freed.
    const fail = (): unknown => core.closeFuture.addListener(() => promise.tryFailure(failureOf(core)));
    const run = async (): Promise<void> => {
      try {
        const socket = await open();
        if (this.signal.aborted) return void (socket === bound || await socket.close());
        core.adopt(socket, isConnect || core.transport.kind !== "stream");
      } catch (error) {
        if (!this.signal.aborted) core.closeCause ??= error;
      }
    };
    this.#work = run();
    this.#work.then(() => {
      this.#work = undefined;
      if (this.signal.aborted || !core.socket || (isConnect && !core.remoteAddress) || core.closeCause !== undefined) {
        core.closeForcibly();
        return fail();
      }
      this.#timer?.cancel();
      core.opener = undefined;
      promise.trySuccess();
      if (isConnect) core.activate();
      else core.loop.enqueue(() => core.activate());
    });
  }
}

/** Why a channel that was being opened is closed. */
export function failureOf(core: Core): unknown {
  return core.closeCause ?? core.closedError("open");
}
