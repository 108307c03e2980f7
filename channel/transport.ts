import type { ByteBuf } from "../buffer/byte_buf.ts";
import type { SocketAddress } from "./address/address.ts";
import type { Channel } from "./channel.ts";
import type { ChannelOption } from "./config/option.ts";
import type { FileRegion } from "./message/file_region.ts";

/** What a channel carries: a stream of bytes, datagrams, or accepted channels. */
export type TransportKind = "stream" | "datagram" | "listener";

/** What a transport needs to open a socket. */
export interface OpenRequest {
  /** The socket options that were set, in order. */
  readonly options: ReadonlyMap<ChannelOption<unknown>, unknown>;
  /** The address to connect from. */
  readonly localAddress?: SocketAddress;
  /** Aborts when the socket is no longer wanted. It means nothing once the socket has been returned. */
  readonly signal: AbortSignal;
}

/**
 * Opens the sockets of one class of channel. The state machine, the outbound buffer, flow control and the lossless
 * close are the channel's; a transport supplies only raw operations, and may throw or reject with raw errors.
 */
export interface Transport {
  /** The channel class's name, for messages. */
  readonly name: string;
  /** What its channels carry. */
  readonly kind: TransportKind;
  /** Whether writes reach the socket as the messages they are. Otherwise only bytes and file regions may be written. */
  readonly sendsMessages?: boolean;
  /** The transport of the channels that a listener accepts. */
  readonly children?: Transport;
  /** Whether its sockets can honour a socket option with this value. */
  supports(option: ChannelOption<unknown>, value: unknown): boolean;
  /** Opens a bound socket. */
  bind?(address: SocketAddress, request: OpenRequest): TransportSocket | Promise<TransportSocket>;
  /** Opens a connected socket. One channel may make several attempts at once, and keeps one. */
  connect?(address: SocketAddress, request: OpenRequest): Promise<TransportSocket>;
}

/**
 * An open socket, driven by its channel. The contract is readiness: a socket built on completions keeps a finished
 * read until `read` is called. It never calls its {@linkcode SocketEvents} callbacks from inside these methods.
 */
export interface TransportSocket {
  /** This end. */
  readonly localAddress: SocketAddress | undefined;
  /** The other end, once connected. */
  readonly remoteAddress: SocketAddress | undefined;
  /** Called once, before any reading or writing. */
  start(events: SocketEvents): void;
  /** While on, the socket calls `events.readable()` whenever `read` may have something. */
  setReading(isOn: boolean): void;
  /** The next buffer, datagram or accepted channel; undefined if there is none yet; null at the end of input. */
  read(): unknown;
  /** Writes from the front of the queue. After returning false it calls `events.writable()` to go on. */
  write?(queue: OutboundQueue): boolean;
  /** Like `write`, for a file region at the front. Without this method the channel turns the region into bytes. */
  writeFile?(queue: OutboundQueue, region: FileRegion, remaining: number): boolean;
  /** Sends the end of output. */
  shutdownOutput?(): void | Promise<void>;
  /** Connects a socket that is already bound. */
  connect?(address: SocketAddress, signal: AbortSignal): void | Promise<void>;
  /** Forgets the peer of a datagram socket. Without this method, disconnecting closes. */
  disconnect?(): void;
  /** The bytes that were written but that the peer has not acknowledged. */
  unsentBytes?(): number;
  /** Lets the process exit while the socket is open. */
  unref?(): void;
  /** Sets an option that the transport supports, or returns false if this socket cannot take it now. */
  setOption?(option: ChannelOption<unknown>, value: unknown): boolean;
  /** An option's value, if the socket knows it. */
  getOption?(option: ChannelOption<unknown>): unknown;
  /** Frees the socket. Called once; the channel's `closeFuture` waits for the result. */
  close(): void | Promise<void>;
}

/** The channel, as its socket sees it. */
export interface SocketEvents {
  /** The channel, which is the parent of those that a listener accepts. */
  readonly channel: Channel;
  /** An empty buffer for one read from a stream. */
  allocateReadBuffer(): ByteBuf;
  /** `read` may have something. */
  readable(): void;
  /** A write that returned false can go on, or has failed with `error`. */
  writable(error?: unknown): void;
}

/** The flushed writes of a channel, oldest first. */
export interface OutboundQueue {
  /** The oldest write. */
  readonly first: OutboundEntry | undefined;
  /** Copies as many leading bytes as fit into `target`, or a range of it, and returns the count. Nothing is removed. */
  gather(target: Uint8Array, start?: number, end?: number): number;
  /** Reports that bytes from the front were sent, which completes the writes that they finish. */
  advance(bytes: number): void;
  /** Completes the first write, or fails only that one, and releases its message. */
  remove(error?: unknown): void;
}

/** One flushed write. */
export interface OutboundEntry {
  /** What was written, for a transport that `sendsMessages`. Retain it to keep it after `remove`. */
  readonly message: unknown;
  /** The next flushed write. */
  readonly next: OutboundEntry | undefined;
  /** The number of bytes still to send. */
  readonly length: number;
  /** Those bytes, without a copy, until the queue moves past them or the socket closes. Undefined for a file. */
  bytes(): Uint8Array | undefined;
}

/** A socket that is connected before its channel exists. */
export interface AcceptedSocket {
  /** The socket. */
  readonly socket: TransportSocket;
  /** The listener that accepted it. */
  readonly parent?: Channel;
}
