import { type ByteBuf, internals } from "../../buffer/byte_buf.ts";
import { abortable } from "../../internal/abort.ts";
import { isSelfConnected, selfConnectError } from "../address/_self_connect.ts";
import type { SocketAddress } from "../address/address.ts";
import { ChannelOption } from "../config/option.ts";
import type { Entry } from "../core/_write_queue.ts";
import { type FileRegion, shortFileError } from "../message/file_region.ts";
import type { OutboundQueue, TransportSocket } from "../transport.ts";
import { type Batch, BATCH_BYTES, type BatchMember } from "./_batch.ts";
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
import { IN, OUT, Poller } from "./_poller.ts";
import { offered, sendEntries } from "./_send.ts";
import { encode, localAddressOf, type PackedAddress, peerAddressOf, unpack } from "./_sockaddr.ts";
import { EpollSocket } from "./_socket.ts";

const SHUT_WR = 1;
const SIOCOUTQ = 0x5411n;
/** Keeps one `sendfile` from holding the thread for long. */
const FILE_STEP = 256 << 10;
const fileOffset = new BigInt64Array(1);
const queued = new Int32Array(1);
// What few streams have at any time is kept here, and not in a field of each.
const connecting = new WeakMap<EpollStream, () => void>();
const openFiles = new Map<EpollStream, number>();
/** Whether the socket that is being handled has been read since it became ready. */
let hasRead = false;

export class EpollStream extends EpollSocket implements TransportSocket, BatchMember {
  localAddress: SocketAddress | undefined;
  /** An accepted IPv4 peer stays a number until someone asks for it. */
  #remote: SocketAddress | PackedAddress | undefined;
  /** What a batch received ahead of `read`: a buffer, or else 0 or a negated `errno`. */
  #incoming: ByteBuf | number | undefined;
  #isBulk = false;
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
    if ((events & IN) === 0 || !this.isReading || this.#isBulk || this.#incoming !== undefined) return;
    try {
      const buf = this.events.allocateReadBuffer();
      this.#isBulk = buf.capacity > BATCH_BYTES;
      if (this.#isBulk) buf.release();
      else {
        this.#incoming = buf;
        receives.add(this, buf.capacity);
      }
    } catch {
      // The allocator fails again in `read`, where the channel reports it.
    }
  }

  override ready(events: number): void {
    hasRead = false;
    super.ready(events);
  }

  received(result: number, bytes: Uint8Array, at: number): void {
    const buf = this.#incoming as ByteBuf;
    if (result > 0) internals.memory(buf).copyFrom(0, bytes, at, result);
    this.#incoming = settle(buf, result);
  }

  override setReading(isOn: boolean): void {
    super.setReading(isOn);
    // The kernel no longer has what a batch received just before a pause, so no event would come for it.
    if (isOn && this.#incoming !== undefined) queueMicrotask(this.#notify.bind(this));
  }

  #notify(): void {
    if (this.isReading) this.events.readable();
  }

  read(): ByteBuf | null | undefined {
    const isRetry = hasRead;
    hasRead = true;
    if (this.#incoming === undefined && isRetry && this.#retriesToSkip > 0) {
      this.#retriesToSkip--;
      return undefined;
    }
    const result = this.#incoming ?? this.#receive();
    this.#incoming = undefined;
    if (typeof result !== "number") {
      this.#isBulk = result.capacity > BATCH_BYTES;
      return result;
    }
    // Messages that fill the buffer exactly make every second read a vain one. The poller reports whatever is left.
    this.#retriesToSkip = isRetry ? 15 : 0;
    if (result !== 0 && result !== -EAGAIN && result !== -EINTR) throw systemError(-result);
    return result === 0 ? null : undefined;
  }

  #receive(): ByteBuf | number {
    const buf = this.events.allocateReadBuffer();
    const { bytes, capacity } = internals.memory(buf);
    return settle(buf, orErrno(libc.recv(this.fd, bytes as Uint8Array<ArrayBuffer>, capacity, 0)));
  }

  write(queue: OutboundQueue): boolean {
    const first = queue.first as Entry;
    const poller = Poller.current;
    if (first.length > BATCH_BYTES || !poller?.isBatching) {
      return this.#advance(queue, orErrno(sendEntries(this.fd, first)), offered);
    }
    poller.sends.addSend(this, queue);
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
    if (this.#sending) Poller.current!.sends.send();
    if (typeof this.#incoming === "object") this.#incoming.release();
    this.#incoming = undefined;
    this.#closeFile();
    return super.close();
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
