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
import { IN, OUT } from "./_poller.ts";
import { offered, sendEntries } from "./_send.ts";
import { encode, localAddressOf, peerAddressOf } from "./_sockaddr.ts";
import { EpollSocket } from "./_socket.ts";

const SHUT_WR = 1;
const SIOCOUTQ = 0x5411n;
/** Keeps one `sendfile` from holding the thread for long. */
const FILE_STEP = 256 << 10;
const fileOffset = new BigInt64Array(1);
const queued = new Int32Array(1);

export class EpollStream extends EpollSocket implements TransportSocket, BatchMember {
  localAddress: SocketAddress | undefined;
  remoteAddress: SocketAddress | undefined;
  #onConnected: (() => void) | undefined;
  #file = -1;
  /** The buffer and the result of a receive that a batch made ahead of `read`. */
  #incoming: ByteBuf | undefined;
  #received = 0;
  #isBulk = false;
  #hasRead = false;
  #retriesToSkip = 0;
  /** The queue and the length of a send that waits in a batch. */
  #sending: OutboundQueue | undefined;
  #offered = 0;

  constructor(fd: number, family: number, local?: SocketAddress, remote?: SocketAddress) {
    super(fd, family);
    this.localAddress = local;
    this.remoteAddress = remote;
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
      const connected = new Promise<void>((resolve) => this.#onConnected = resolve);
      this.want(OUT);
      await abortable(connected, signal);
      signal.throwIfAborted();
      const failure = takeError(this.fd);
      if (failure !== 0) throw systemError(failure);
    }
    this.localAddress = localAddressOf(this.fd);
    this.remoteAddress = address.ip === undefined ? address : peerAddressOf(this.fd, address);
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
    this.#hasRead = false;
    super.ready(events);
  }

  received(result: number, bytes: Uint8Array, at: number): void {
    if (result > 0) internals.memory(this.#incoming!).copyFrom(0, bytes, at, result);
    this.#received = result;
  }

  override setReading(isOn: boolean): void {
    super.setReading(isOn);
    // The kernel no longer has what a batch received just before a pause, so no event would come for it.
    if (isOn && this.#incoming !== undefined) queueMicrotask(() => this.isReading && this.events.readable());
  }

  read(): ByteBuf | null | undefined {
    let buf = this.#incoming;
    let result = this.#received;
    this.#incoming = undefined;
    const isRetry = this.#hasRead;
    this.#hasRead = true;
    if (buf === undefined) {
      if (isRetry && this.#retriesToSkip > 0) {
        this.#retriesToSkip--;
        return undefined;
      }
      buf = this.events.allocateReadBuffer();
      const memory = internals.memory(buf);
      result = orErrno(libc.recv(this.fd, memory.bytes as Uint8Array<ArrayBuffer>, memory.capacity, 0));
    }
    if (result > 0) {
      this.#isBulk = buf.capacity > BATCH_BYTES;
      internals.filled(buf, result);
      return buf;
    }
    buf.release();
    // Messages that fill the buffer exactly make every second read a vain one. The poller reports whatever is left.
    this.#retriesToSkip = isRetry ? 15 : 0;
    if (result !== 0 && result !== -EAGAIN && result !== -EINTR) throw systemError(-result);
    return result === 0 ? null : undefined;
  }

  write(queue: OutboundQueue): boolean {
    const first = queue.first as Entry;
    const poller = this.poller;
    if (first.length > BATCH_BYTES || !poller?.isBatching) {
      return this.#advance(queue, orErrno(sendEntries(this.fd, first)), offered);
    }
    this.#offered = poller.sends.addSend(this, queue);
    this.#sending = queue;
    return false;
  }

  sent(result: number): void {
    const queue = this.#sending!;
    this.#sending = undefined;
    try {
      if (!this.isClosed && this.#advance(queue, result, this.#offered)) this.events.writable();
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
    if (this.#file < 0) {
      Deno.openSync(region.path).close(); // Deno checks the read permission, which libc would not.
      this.#file = own(libc.open(cString(region.path), CLOEXEC));
    }
    fileOffset[0] = BigInt(region.position + region.count - remaining);
    const sent = orErrno(libc.sendfile(this.fd, this.#file, fileOffset, BigInt(Math.min(remaining, FILE_STEP))));
    if (sent === 0) throw shortFileError(region);
    if (sent === remaining) this.#closeFile();
    return this.#advance(queue, sent, 1);
  }

  protected override onWritable(): void {
    const onConnected = this.#onConnected;
    this.#onConnected = undefined;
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
    if (this.#sending) this.poller!.sends.send();
    this.#incoming?.release();
    this.#incoming = undefined;
    this.#closeFile();
    return super.close();
  }

  #closeFile(): void {
    if (this.#file >= 0) closeFd(this.#file);
    this.#file = -1;
  }
}
