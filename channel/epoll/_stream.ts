import { type ByteBuf, internals } from "../../buffer/byte_buf.ts";
import { abortable } from "../../internal/abort.ts";
import { isSelfConnected, selfConnectError } from "../address/_self_connect.ts";
import type { SocketAddress } from "../address/address.ts";
import { ChannelOption } from "../config/option.ts";
import type { Entry } from "../core/_write_queue.ts";
import { type FileRegion, shortFileError } from "../message/file_region.ts";
import type { OutboundQueue, TransportSocket } from "../transport.ts";
import {
  check,
  CLOEXEC,
  closeFd,
  cString,
  EAGAIN,
  EINPROGRESS,
  EINTR,
  errno,
  libc,
  orErrno,
  own,
  systemError,
} from "./_libc.ts";
import { takeError } from "./_options.ts";
import { authorize } from "./_permissions.ts";
import { offered, sendEntries } from "./_send.ts";
import { encode, localAddressOf, type PackedAddress, peerAddressOf, unpack } from "./_sockaddr.ts";
import { EpollSocket } from "./_socket.ts";
import type { Batch, BatchMember } from "./poller/_batch.ts";
import { IN, OUT, Poller } from "./poller/_poller.ts";

const SHUT_WR = 1;
const SIOCOUTQ = 0x5411n;
/** Keeps one `sendfile` from holding the thread for long. */
const FILE_STEP = 256 << 10;
const fileOffset = new BigInt64Array(1);
const queued = new Int32Array(1);
// What few streams have at any time is kept here, and not in a field of each.
const connecting = new WeakMap<EpollStream, () => void>();
const openFiles = new Map<EpollStream, number>();
/** How often the socket whose event is being handled has been read. */
let readsForEvent: number | undefined;

export class EpollStream extends EpollSocket implements TransportSocket, BatchMember {
  localAddress: SocketAddress | undefined;
  /** An accepted IPv4 peer stays a number until someone asks for it. */
  #remote: SocketAddress | PackedAddress | undefined;
  /** What a batch received ahead of `read`: a buffer, or else 0 or a negated `errno`. */
  #incoming: ByteBuf | number | undefined;
  #retriesToSkip = 0;
  /** The queue of a send that waits in a batch. */
  #sending: OutboundQueue | undefined;

  constructor(fd: number, family: number, local?: SocketAddress, remote?: SocketAddress | PackedAddress) {
    super(fd, family);
    this.localAddress = local;
    this.#remote = remote;
  }

  get remoteAddress(): SocketAddress | undefined {
    if (typeof this.#remote === "number") this.#remote = unpack(this.#remote);
    return this.#remote;
  }

  async connect(address: SocketAddress, signal: AbortSignal): Promise<void> {
    const candidates = await abortable(authorize(address), signal);
    await this.connectResolved(candidates.find((it) => encode(it)[0] === this.family) ?? candidates[0], signal);
  }

  async connectResolved(address: SocketAddress, signal: AbortSignal): Promise<void> {
    signal.throwIfAborted();
    const sockaddr = encode(address);
    if (libc.connect(this.fd, sockaddr, sockaddr.length) < 0) {
      // An interrupted connect goes on in the background, like one in progress.
      if (errno[0] !== EINPROGRESS && errno[0] !== EINTR) throw systemError();
      const connected = new Promise<void>((resolve) => connecting.set(this, resolve));
      this.want(OUT);
      await abortable(connected, signal);
      signal.throwIfAborted();
      const failure = takeError(this.fd);
      if (failure !== 0) throw systemError(failure);
    }
    this.localAddress = localAddressOf(this.fd);
    this.#remote = address.ip === undefined ? address : peerAddressOf(this.fd, address);
    if (!isSelfConnected(this)) return;
    this.setOption(ChannelOption.SO_LINGER, 0);
    throw selfConnectError();
  }

  override prepare(events: number, receives: Batch): void {
    if ((events & IN) === 0 || !this.isReading || this.#incoming !== undefined) return;
    try {
      const buf = this.events.allocateReadBuffer();
      this.#incoming = buf;
      receives.addReceive(this, internals.memory(buf));
    } catch {
      // The allocator fails again in `read`, where the channel reports it.
    }
  }

  override ready(events: number): void {
    readsForEvent = 0;
    super.ready(events);
    readsForEvent = undefined;
  }

  received(result: number): void {
    this.#incoming = settle(this.#incoming as ByteBuf, result);
  }

  override setReading(isOn: boolean): void {
    super.setReading(isOn);
    // The kernel no longer has what a batch received just before a pause, so no event would come for it.
    if (isOn && this.#incoming !== undefined) this.notifyLater();
  }

  read(): ByteBuf | null | undefined {
    const isRetry = readsForEvent !== undefined && readsForEvent++ > 0;
    if (this.#incoming === undefined && isRetry && this.#skipsRetry()) return undefined;
    const result = this.#incoming ?? this.#receive();
    this.#incoming = undefined;
    if (typeof result !== "number") return result;
    // Messages that fill the buffer exactly make every second read a vain one.
    this.#retriesToSkip = isRetry ? 15 : 0;
    if (result !== 0 && result !== -EAGAIN && result !== -EINTR) throw systemError(-result);
    return result === 0 ? null : undefined;
  }

  /** Whether to leave any more input for the poller to report, so that it joins the next batch or saves a vain read. */
  #skipsRetry(): boolean {
    if (Poller.current?.isBatching) return true;
    if (this.#retriesToSkip === 0) return false;
    this.#retriesToSkip--;
    return true;
  }

  #receive(): ByteBuf | number {
    const buf = this.events.allocateReadBuffer();
    const { bytes, capacity } = internals.memory(buf);
    return settle(buf, orErrno(libc.recv(this.fd, bytes as Uint8Array<ArrayBuffer>, capacity, 0)));
  }

  write(queue: OutboundQueue): boolean {
    const poller = Poller.current;
    if (!poller?.isBatching || poller.sends.isFull || !poller.sends.addSend(this, queue)) {
      return this.#advance(queue, orErrno(sendEntries(this.fd, queue.first as Entry)), offered);
    }
    this.#sending = queue;
    return false;
  }

  sent(result: number, offered: number): void {
    const queue = this.#sending!;
    this.#sending = undefined;
    try {
      if (!this.isClosed && this.#advance(queue, result, offered)) this.events.writable();
    } catch (error) {
      this.events.writable(error);
    }
  }

  /** Takes the result of a send, and returns whether the socket may have room for more. */
  #advance(queue: OutboundQueue, result: number, offered: number): boolean {
    if (result === -EINTR) return true;
    if (result < 0 && result !== -EAGAIN) throw systemError(-result);
    if (result < offered) this.want(OUT);
    if (result > 0) queue.advance(result);
    return result >= offered;
  }

  /** `sendfile` cannot be told to skip SIGPIPE, but Deno ignores that signal. */
  writeFile(queue: OutboundQueue, region: FileRegion, remaining: number): boolean {
    if (!openFiles.has(this)) {
      Deno.openSync(region.path).close(); // Deno checks the read permission, which libc would not.
      openFiles.set(this, own(libc.open(cString(region.path), CLOEXEC)));
    }
    fileOffset[0] = BigInt(region.position + region.count - remaining);
    const length = BigInt(Math.min(remaining, FILE_STEP));
    const sent = orErrno(libc.sendfile(this.fd, openFiles.get(this)!, fileOffset, length));
    if (sent === 0) throw shortFileError(region);
    if (sent === remaining) this.#closeFile();
    return this.#advance(queue, sent, 1);
  }

  protected override onWritable(): void {
    const onConnected = connecting.get(this);
    connecting.delete(this);
    if (onConnected) onConnected();
    else this.events.writable();
  }

  shutdownOutput(): void {
    check(libc.shutdown(this.fd, SHUT_WR));
  }

  unsentBytes(): number {
    return libc.ioctl(this.fd, SIOCOUTQ, queued) < 0 ? 0 : queued[0];
  }

  override close(): Promise<void> | undefined {
    // The batch must not use the descriptor once it is closed, and what was flushed before an abort gets its one try.
    if (this.#sending) Poller.sendNow();
    if (typeof this.#incoming === "object") this.#incoming.release();
    this.#incoming = undefined;
    this.#closeFile();
    return super.close();
  }

  protected override closeDescriptor(): void {
    if (Poller.current) Poller.current.closeSoon(this.fd);
    else closeFd(this.fd);
  }

  #closeFile(): void {
    const file = openFiles.get(this);
    if (file === undefined) return;
    openFiles.delete(this);
    closeFd(file);
  }
}

/** The buffer of a receive that got bytes, or else its result. */
function settle(buf: ByteBuf, result: number): ByteBuf | number {
  if (result <= 0) {
    buf.release();
    return result;
  }
  internals.filled(buf, result);
  return buf;
}
