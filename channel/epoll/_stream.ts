import { type ByteBuf, internals } from "../../buffer/byte_buf.ts";
import type { Entry } from "../_write_queue.ts";
import { InetSocketAddress, type SocketAddress } from "../address.ts";
import { type FileRegion, shortFileError } from "../file_region.ts";
import { abortable } from "../loop/abort.ts";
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
  own,
  systemError,
} from "./_libc.ts";
import { takeError } from "./_options.ts";
import { OUT } from "./_poller.ts";
import { offered, sendEntries } from "./_send.ts";
import { authorize, encode, localAddressOf } from "./_sockaddr.ts";
import { EpollSocket } from "./_socket.ts";

const SHUT_WR = 1, SIOCOUTQ = 0x5411n;
/** Keeps one `sendfile` from holding the thread for long. */
const FILE_STEP = 256 << 10;
const fileOffset = new BigInt64Array(1), queued = new Int32Array(1);

export class EpollStream extends EpollSocket implements TransportSocket {
  localAddress: SocketAddress | undefined;
  remoteAddress: SocketAddress | undefined;
  #onConnected: (() => void) | undefined;
  #file = -1;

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
    this.remoteAddress = address.ip === undefined ? address : new InetSocketAddress(address.ip, address.port!);
  }

  read(): ByteBuf | null | undefined {
    const buf = this.events.allocateReadBuffer(), memory = internals.memory(buf);
    const length = libc.recv(this.fd, memory.bytes as Uint8Array<ArrayBuffer>, memory.capacity, 0);
    if (length > 0) {
      internals.filled(buf, length);
      return buf;
    }
    const failure = errno[0];
    buf.release();
    if (length === 0) return null;
    if (failure !== EAGAIN && failure !== EINTR) throw systemError(failure);
    return undefined;
  }

  write(queue: OutboundQueue): boolean {
    const sent = sendEntries(this.fd, queue.first as Entry);
    if (sent < 0) return this.#retry();
    const isFull = sent < offered;
    if (isFull) this.want(OUT);
    queue.advance(sent);
    return !isFull;
  }

  /** `sendfile` cannot be told to skip SIGPIPE, but Deno ignores that signal. */
  writeFile(queue: OutboundQueue, region: FileRegion, remaining: number): boolean {
    if (this.#file < 0) {
      Deno.openSync(region.path).close(); // Deno checks the read permission, which libc would not.
      this.#file = own(libc.open(cString(region.path), CLOEXEC));
    }
    fileOffset[0] = BigInt(region.position + region.count - remaining);
    const sent = libc.sendfile(this.fd, this.#file, fileOffset, BigInt(Math.min(remaining, FILE_STEP)));
    if (sent < 0) return this.#retry();
    if (sent === 0) throw shortFileError(region);
    if (sent === remaining) this.#closeFile();
    queue.advance(sent);
    return true;
  }

  /** After a write that failed: true to try again now, or false to wait. */
  #retry(): boolean {
    if (errno[0] === EINTR) return true;
    if (errno[0] !== EAGAIN) throw systemError();
    this.want(OUT);
    return false;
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
    this.#closeFile();
    return super.close();
  }

  #closeFile(): void {
    if (this.#file >= 0) closeFd(this.#file);
    this.#file = -1;
  }
}
