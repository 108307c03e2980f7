import type { Memory } from "../../buffer/_memory.ts";
import { type ByteBuf, internals } from "../../buffer/byte_buf.ts";
import type { SocketAddress } from "../address/address.ts";
import { ChannelOption } from "../config/option.ts";
import type { Entry } from "../core/_write_queue.ts";
import { log } from "../logger.ts";
import { awaitTurn, takeTurn } from "../loop/_turns.ts";
import type { OutboundQueue } from "../transport.ts";
import { fromDeno } from "./_addresses.ts";
import { CompletionSocket } from "./_completion_socket.ts";
import { type Handle, handleOf, isDeferred, unrefRead, writeTo } from "./_operations.ts";
import { countCompletion, type Member, readSoon, WRITE, writeSoon } from "./_together.ts";

/** Deno has no `writev`, so writes of under half this length are joined into one of at most this. */
const JOIN_LIMIT = 65536;
/** A stream that has waited in line gets one write in a round, so that one takes all that has piled up, to this limit. */
const BUSY_JOIN_LIMIT = 1 << 20;
/** The most of those at a time. A peer that stops reading pins the copy, though the bytes may be a group's. */
const MOST_BUSY_JOINS = 16;

const busyJoins = new Set<DenoStream>();

export class DenoStream extends CompletionSocket<number | null> implements Member {
  readonly localAddress: SocketAddress;
  readonly #conn: Deno.Conn;
  readonly handle: Handle;
  #lastRead: Promise<unknown> | undefined;
  #isUnref = false;
  #remoteAddress: SocketAddress | undefined;
  #incoming: ByteBuf | undefined;
  #queue: OutboundQueue | undefined;
  /** The memory that the pending write reads, which must not go back to the pool before it ends. */
  #outgoing: Memory | undefined;
  /** Whether the channel has asked for a write that has not begun. */
  #isWriteDue = false;
  #isAnswerPaid = false;
  /** How the last write got its turn. */
  #write: "answer" | "prompt" | "waited" = "prompt";
  /** What the pending write has offered, or afterwards what the kernel had no room for. */
  #offered = 0;
  #writing: Promise<void> | undefined;
  #deferredOptions: Map<ChannelOption<unknown>, unknown> | undefined;
  readonly #wrote = this.#onWritten.bind(this);

  /** `listening` is the address of the listener that accepted it. A Unix socket's own idea of that may be a passing name. */
  constructor(conn: Deno.Conn, listening?: SocketAddress, remoteAddress?: SocketAddress) {
    super();
    this.#conn = conn;
    this.#remoteAddress = remoteAddress;
    this.handle = handleOf(conn);
    const { hostname } = conn.localAddr as Deno.NetAddr;
    this.localAddress = listening && listening.ip === hostname ? listening : fromDeno(conn.localAddr);
    // A client's first read waits a turn, so that the code which awaited the connect runs before any message arrives.
    if (!listening) this.streak = Infinity;
    try {
      this.setOption(ChannelOption.TCP_NODELAY, true);
    } catch {
      // Some systems refuse options on a connection that was already reset. The first read reports that.
    }
  }

  get remoteAddress(): SocketAddress {
    return this.#remoteAddress ??= fromDeno(this.#conn.remoteAddr);
  }

  protected begin(): void {
    readSoon(this);
  }

  prepareRead(): Uint8Array | undefined {
    if (!this.isStillWanted()) return undefined;
    try {
      this.#incoming = this.events.allocateReadBuffer();
      const { bytes, capacity } = internals.memory(this.#incoming);
      return bytes.length === capacity ? bytes : bytes.subarray(0, capacity);
    } catch (error) {
      this.follow(Promise.reject(error));
    }
  }

  readStarted(operation: Promise<number | null>): void {
    this.#lastRead = operation;
    if (isDeferred(operation)) this.streak = 0;
    if (this.#isUnref) unrefRead(this.handle, operation);
    this.follow(operation);
  }

  protected finish(length: number | null): ByteBuf | null {
    countCompletion();
    if (!length) {
      this.abandon();
      return null;
    }
    const buf = this.#incoming!;
    this.#incoming = undefined;
    this.#isAnswerPaid = true;
    internals.filled(buf, length);
    if (buf.writableBytes > 0) this.streak = 0;
    return buf;
  }

  protected abandon(): void {
    this.#incoming?.release();
    this.#incoming = undefined;
  }

  write(queue: OutboundQueue): boolean {
    this.#write = this.#isAnswerPaid ? "answer" : takeTurn() ? "prompt" : "waited";
    this.#isAnswerPaid = false;
    this.#queue = queue;
    this.#isWriteDue = true;
    if (this.#write === "waited") awaitTurn(WRITE, this);
    else writeSoon(this);
    return false;
  }

  prepareWrite(): Uint8Array | undefined {
    if (!this.#isWriteDue) return undefined;
    this.#isWriteDue = false;
    try {
      const bytes = this.#takeBytes();
      this.#offered = bytes.length;
      return bytes;
    } catch (error) {
      this.writeStarted(Promise.reject(error));
    }
  }

  writeStarted(operation: Promise<number>): void {
    this.#writing = operation.then(this.#wrote, this.#wrote);
  }

  /** The bytes at the front of the queue. Their memory is kept in `#outgoing`. */
  #takeBytes(): Uint8Array {
    const first = this.#queue!.first as Entry;
    const mayJoinMore = this.#write === "waited" && this.#offered === 0 && busyJoins.size < MOST_BUSY_JOINS;
    const limit = mayJoinMore ? BUSY_JOIN_LIMIT : JOIN_LIMIT;
    if (first.length >= limit / 2 || first.next?.memory === undefined) {
      const bytes = first.bytes()!;
      this.#outgoing = first.memory!.retain();
      return bytes;
    }
    let size = 0;
    for (let entry: Entry | undefined = first; entry?.memory && size < limit; entry = entry.next) {
      size += entry.length;
    }
    if (limit > JOIN_LIMIT && size > JOIN_LIMIT) busyJoins.add(this);
    this.#outgoing = internals.memory(this.events.channel.alloc.buffer(Math.min(size, limit)));
    const joined = this.#outgoing.view(0, this.#outgoing.capacity);
    this.#queue!.gather(joined);
    return joined;
  }

  #onWritten(result: unknown): void {
    if (this.#write !== "answer") countCompletion();
    if (busyJoins.size > 0) busyJoins.delete(this);
    this.#outgoing?.release();
    this.#outgoing = undefined;
    this.#writing = undefined;
    if (this.isClosed) return;
    if (this.#deferredOptions) this.#applyDeferredOptions();
    if (typeof result !== "number") return this.events.writable(result);
    this.#offered -= result;
    this.#queue!.advance(result);
    this.events.writable();
  }

  shutdownOutput(): Promise<void> {
    const closing = this.#conn.closeWrite();
    const ended = (): void => {
      this.#writing = undefined;
      if (this.#deferredOptions && !this.isClosed) this.#applyDeferredOptions();
    };
    this.#writing = closing.then(ended, ended);
    return closing;
  }

  setOption(option: ChannelOption<unknown>, value: unknown): boolean {
    if (this.localAddress.path !== undefined) return false;
    const conn = this.#conn as Deno.TcpConn;
    // Deno refuses to set an option while a write is pending.
    if (this.#writing) this.#deferredOptions = new Map(this.#deferredOptions).set(option, value);
    else if (option === ChannelOption.TCP_NODELAY) conn.setNoDelay(value as boolean);
    else conn.setKeepAlive(value as boolean);
    return true;
  }

  #applyDeferredOptions(): void {
    const options = this.#deferredOptions!;
    this.#deferredOptions = undefined;
    try {
      for (const [option, value] of options) this.setOption(option, value);
    } catch (error) {
      log("warn", `Cannot set an option on ${this.events.channel}`, error);
    }
  }

  unref(): void {
    this.#isUnref = true;
    if (this.#lastRead) unrefRead(this.handle, this.#lastRead);
  }

  protected free(): Promise<void> | undefined {
    const bytes = this.prepareWrite();
    if (bytes) this.writeStarted(writeTo(this.handle, bytes)); // What was flushed before an abort gets its one try.
    this.#conn.close();
    return this.#writing;
  }
}
