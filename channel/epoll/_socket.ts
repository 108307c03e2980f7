import type { SocketAddress } from "../address/address.ts";
import { ChannelOption } from "../config/option.ts";
import type { Core } from "../core/_core.ts";
import type { OpenRequest, SocketEvents } from "../transport.ts";
import { check, CLOEXEC, closeFd, libc, NONBLOCK, own } from "./_libc.ts";
import { closeAfterLingering } from "./_linger.ts";
import { getSocketOption, setSocketOption } from "./_options.ts";
import { AF_UNIX, encode, SOCK_STREAM } from "./_sockaddr.ts";
import type { Batch } from "./poller/_batch.ts";
import { BROKEN, IN, OUT, Poller, type Watcher } from "./poller/_poller.ts";

/** The few sockets with a positive `SO_LINGER`, by descriptor. */
const lingerSeconds = new Map<number, number>();
let serials = 0;

function nextSerial(): number {
  serials = (serials + 1) & 0x3fffffff;
  return serials;
}

/** Opens a socket for an address's family, applies the options and binds it, or leaves no descriptor behind. */
export function openSocket(family: number, options: OpenRequest["options"], local?: SocketAddress): number {
  const fd = own(libc.socket(family, SOCK_STREAM | NONBLOCK | CLOEXEC, 0));
  try {
    for (const [option, value] of options) setSocketOption(fd, family, option, value);
    const sockaddr = local && encode(local);
    if (sockaddr && sockaddr[0] !== family) throw new Error(`the local address ${local} is of another family`);
    if (sockaddr) check(libc.bind(fd, sockaddr, sockaddr.length));
    return fd;
  } catch (error) {
    closeFd(fd);
    throw error;
  }
}

/** A descriptor and its place in the poller. */
export abstract class EpollSocket implements Watcher {
  readonly fd: number;
  readonly family: number;
  readonly serial: number = nextSerial();
  protected events!: SocketEvents;
  protected isClosed = false;
  #wanted = 0;
  #armed = 0;

  constructor(fd: number, family: number) {
    this.fd = fd;
    this.family = family;
  }

  /** The socket can take more output, or has failed. */
  protected onWritable(): void {}

  prepare(_events: number, _receives: Batch): void {}

  protected get isReading(): boolean {
    return (this.#wanted & IN) !== 0;
  }

  start(events: SocketEvents): void {
    this.events = events;
  }

  setReading(isOn: boolean): void {
    if (isOn) this.want(IN);
    else this.#wanted &= ~IN;
  }

  /** Adds an event now. One that is no longer wanted is removed only if it fires, as most pauses end before that. */
  protected want(event: number): void {
    this.#wanted |= event;
    if ((this.#armed & event) === 0 && !this.#armsLater()) this.#arm();
  }

  /** New sockets join a busy poller's set together, for the same reason as a batch. */
  #armsLater(): boolean {
    return this.#wanted === IN && this.#armed === 0 && !this.isClosed && (Poller.current?.admit(this) ?? false);
  }

  join(): void {
    try {
      if (this.#wanted !== this.#armed) this.#arm();
    } catch (error) {
      (this.events as Core).input.failLater(error);
    }
  }

  protected notify(): void {
    if (this.isReading) this.events.readable();
  }

  protected notifyLater(): void {
    queueMicrotask(() => this.notify());
  }

  ready(events: number): void {
    // Input goes first, so that what a peer sent before it failed is delivered before a write can close the channel.
    if (events & (IN | BROKEN)) this.notify();
    if (this.#wanted & OUT && events & (OUT | BROKEN)) {
      this.#wanted &= ~OUT;
      this.onWritable();
    }
    if (this.#wanted !== this.#armed) this.#arm();
  }

  #arm(): void {
    if (this.isClosed) return;
    Poller.add(this).change(this, this.#armed, this.#wanted);
    this.#armed = this.#wanted;
  }

  setOption(option: ChannelOption<unknown>, value: unknown): boolean {
    const isSet = setSocketOption(this.fd, this.family, option, value);
    if (option !== ChannelOption.SO_LINGER || this.family === AF_UNIX) return isSet;
    if (value as number > 0) lingerSeconds.set(this.fd, value as number);
    else lingerSeconds.delete(this.fd);
    return isSet;
  }

  getOption(option: ChannelOption<unknown>): unknown {
    return getSocketOption(this.fd, this.family, option);
  }

  /** Stops using the descriptor, without closing it. */
  detach(): Promise<void> | undefined {
    this.#wanted = 0;
    if (this.#armed !== 0) this.#arm();
    return this.#leave();
  }

  /**
   * Closing takes the descriptor out of the poller's set. While a child process between fork and exec shares it, its events
   * still come, and their serial shows that they are stale.
   */
  close(): Promise<void> | undefined {
    if (this.isClosed) return undefined;
    const seconds = lingerSeconds.get(this.fd);
    if (seconds !== undefined) return this.#closeSlowly(seconds);
    const leaving = this.#leave();
    this.closeDescriptor();
    return leaving;
  }

  protected closeDescriptor(): void {
    closeFd(this.fd);
  }

  async #closeSlowly(seconds: number): Promise<void> {
    await Promise.all([this.detach(), closeAfterLingering(this.fd, seconds)]);
  }

  #leave(): Promise<void> | undefined {
    this.#wanted = 0;
    this.isClosed = true;
    lingerSeconds.delete(this.fd);
    return Poller.current?.remove(this);
  }
}
