import { Deadline } from "../../internal/deadline.ts";
import { describeType } from "../../internal/errors.ts";
import { bindable } from "../address/_permissions.ts";
import { type Connect, raceConnect, routes } from "../address/_race.ts";
import { SocketAddress } from "../address/address.ts";
import { BindError, ConnectError, ConnectTimeoutError, wrapError } from "../errors.ts";
import { type ChannelPromise, futures } from "../loop/future.ts";
import type { Transport, TransportSocket } from "../transport.ts";
import type { Core } from "./_core.ts";

/** Gets a channel its socket, by binding or connecting. */
export class Opener {
  readonly #core: Core;
  #transport: Transport;
  #remote: SocketAddress | undefined;
  // These exist only until the socket does.
  #cancelled: AbortController | undefined;
  #timeout: Deadline | undefined;
  #work: Promise<void> | undefined;
  #isExpected = false;

  constructor(core: Core) {
    this.#core = core;
    this.#transport = core.transport;
  }

  /** The address that was given to `connect`. */
  get remote(): SocketAddress | undefined {
    return this.#remote;
  }

  /** Whether a socket is on its way, so that a close can still send what was written. */
  get isPending(): boolean {
    return this.#isExpected || this.#work !== undefined;
  }

  /** Aborts if the channel closes before it has its socket. */
  get signal(): AbortSignal {
    this.#cancelled ??= new AbortController();
    if (this.#core.phase === "closed") this.#cancelled.abort(this.#core.cause);
    return this.#cancelled.signal;
  }

  /** Opens the socket in another way than the channel's transport does. */
  openWith(transport: Transport): void {
    this.#transport = transport;
  }

  /** Starts the connect timeout, which a bootstrap does before the look-up. */
  expect(remote: SocketAddress): void {
    const core = this.#core;
    const timeout = core.settings.connectTimeout;
    if (this.#isExpected || !core.isOpen) return;
    this.#isExpected = true;
    if (timeout === 0) return;
    this.#timeout = Deadline.after(core.loop, timeout, () => {
      const message = `Cannot connect to ${remote}: no answer within CONNECT_TIMEOUT_MILLIS (${timeout} ms)`;
      core.closeForcibly(new ConnectTimeoutError(message, { code: "ETIMEDOUT" }));
    });
  }

  /** Stops opening. The result settles once any socket that was on its way is closed. */
  cancel(): Promise<void> | undefined {
    this.#timeout?.cancel();
    this.#cancelled?.abort(this.#core.cause);
    return this.#work;
  }

  bind(address: SocketAddress, promise: ChannelPromise): void {
    const error = this.#refusal("bind", address, this.#core.socket !== undefined);
    if (error) promise.tryFailure(error);
    else this.#open(promise, false, () => this.#bind(address));
  }

  connect(remote: SocketAddress, local: SocketAddress | undefined, promise: ChannelPromise): void {
    const error = this.#refusal("connect to", remote, this.#core.remoteAddress !== undefined);
    if (error) {
      promise.tryFailure(error);
      return;
    }
    this.#remote = remote;
    this.expect(remote);
    this.#open(promise, true, () => this.#connect(remote, local));
  }

  #refusal(action: string, address: SocketAddress, isDone: boolean): Error | undefined {
    const core = this.#core;
    if (!(address instanceof SocketAddress)) {
      return new TypeError(`Cannot ${action} ${describeType(address)}: expected a SocketAddress`);
    }
    if (core.phase === "closed" || !(core.isOpen || this.#isExpected)) return core.closedError("open");
    if (!core.isRegistered) return new Error(`Cannot ${action} ${address}: the channel is not registered`);
    if (isDone || this.#work) return new Error(`Cannot ${action} ${address}: ${core.channel} already has an address`);
  }

  async #bind(address: SocketAddress): Promise<TransportSocket> {
    const transport = this.#transport;
    const options = this.#core.config.socketOptions;
    try {
      if (!transport.bind) throw new Error(`${transport.name} cannot choose its local address`);
      return await transport.bind(bindable(address), { options, signal: this.signal });
    } catch (error) {
      throw wrapError(`bind ${address}`, error, BindError);
    }
  }

  async #connect(remote: SocketAddress, local: SocketAddress | undefined): Promise<TransportSocket> {
    const transport = this.#transport;
    const { socket: bound, config } = this.#core;
    try {
      if (!(bound ?? transport).connect) throw new Error(`${transport.name} cannot connect`);
      if (bound && local) throw new Error(`the channel is already bound to ${bound.localAddress}`);
      if (bound) {
        await bound.connect!(remote, this.signal);
        return bound;
      }
      const request = { options: config.socketOptions, localAddress: local && bindable(local) };
      const connect: Connect = (address, signal) => transport.connect!(address, { ...request, signal });
      return await (routes.get(remote)?.(connect, this.signal) ?? raceConnect([remote], connect, this.signal));
    } catch (error) {
      throw wrapError(`connect to ${remote}`, error, ConnectError);
    }
  }

  #open(promise: ChannelPromise, isConnect: boolean, open: () => Promise<TransportSocket>): void {
    const core = this.#core;
    const bound = core.socket;
    let failure: unknown;
    const run = async (): Promise<void> => {
      try {
        const socket = await open();
        if (core.phase !== "closed") core.adopt(socket, isConnect || core.transport.kind !== "stream");
        else if (socket !== bound) await socket.close();
      } catch (error) {
        failure = error;
      }
    };
    core.captureScope();
    this.#work = run();
    this.#work.then(() => {
      this.#work = undefined;
      if (failure === undefined && core.phase !== "closed") return this.#opened(promise, isConnect);
      core.closeForcibly(failure);
      // The failure is reported after the close, so that whoever awaits it finds the socket already freed.
      futures.whenDone(core.closeFuture, () => promise.tryFailure(failureOf(core)));
    });
  }

  #opened(promise: ChannelPromise, isConnect: boolean): void {
    const core = this.#core;
    this.#timeout?.cancel();
    this.#timeout = undefined;
    this.#cancelled = undefined;
    this.#isExpected = false;
    promise.trySuccess();
    if (isConnect) core.activate(true);
    else core.execute(() => core.activate());
  }
}

/** Why a channel that was being opened is closed. */
export function failureOf(core: Core): unknown {
  return core.cause ?? core.closedError("open");
}
