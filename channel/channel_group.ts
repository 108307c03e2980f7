import { ByteBuf, internals } from "../buffer/byte_buf.ts";
import { release, retain } from "../buffer/reference_counted.ts";
import { describeType } from "../internal/errors.ts";
import { Channel } from "./channel.ts";
import { sendBatcher } from "./loop/_send_batches.ts";
import type { ChannelFuture } from "./loop/future.ts";
import { DatagramPacket } from "./message/datagram_packet.ts";

/**
 * A set of open channels, for broadcasts. A member leaves when it closes. Each has its own outbound buffer, so a slow
 * one delays nobody; skip it with a filter on `isWritable`, or let `MAX_PENDING_WRITE_BYTES` close it.
 *
 * @example
 * ```ts
 * import { ChannelGroup, EmbeddedChannel, Unpooled } from "@sluice/net";
 *
 * const room = new ChannelGroup().add(new EmbeddedChannel()).add(new EmbeddedChannel());
 * room.writeAndFlush(Unpooled.copiedBuffer("to all"), (member) => member.isWritable);
 * await room.close();
 * ```
 */
export class ChannelGroup implements Iterable<Channel>, AsyncDisposable {
  readonly #members = new Set<Channel>();
  readonly #leave = ({ channel }: ChannelFuture): boolean => this.#members.delete(channel);

  /** The number of members. */
  get size(): number {
    return this.#members.size;
  }

  /** Adds a channel, unless it is a member or has closed. */
  add(channel: Channel): this {
    if (!(channel instanceof Channel)) throw new TypeError(`Cannot add ${describeType(channel)} to a channel group`);
    if (this.has(channel)) return this;
    this.#members.add(channel);
    channel.closeFuture.addListener(this.#leave);
    return this;
  }

  /** Removes a channel, and returns whether it was a member. */
  delete(channel: Channel): boolean {
    channel.closeFuture.removeListener(this.#leave);
    return this.#members.delete(channel);
  }

  /** Whether a channel is a member. */
  has(channel: Channel): boolean {
    return this.#members.has(channel);
  }

  /**
   * Writes to each member that passes the filter, except listeners. Each gets its own view of a buffer, which is copied
   * only if that member's handlers change it. Any other message is the same object for all, so no handler may change it.
   */
  write(message: unknown, filter?: (member: Channel) => boolean): ChannelFuture[] {
    return this.#send("write", message, filter);
  }

  /** Flushes every member. */
  flush(): this {
    inBatches([...this], (member) => member.flush());
    return this;
  }

  /** Like {@linkcode ChannelGroup.write}, and flushes. */
  writeAndFlush(message: unknown, filter?: (member: Channel) => boolean): ChannelFuture[] {
    return this.#send("writeAndFlush", message, filter);
  }

  /** Closes every member without loss. */
  async close(): Promise<void> {
    await Promise.all([...this].map((member) => member.close()));
  }

  /** The members, oldest first. */
  [Symbol.iterator](): Iterator<Channel> {
    return this.#members.values();
  }

  /** Closes every member without loss. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #send(method: "write" | "writeAndFlush", message: unknown, filter?: (member: Channel) => boolean): ChannelFuture[] {
    // A composite is joined once, and not for each member.
    const joined = message instanceof ByteBuf && !internals.memory(message).isContiguous ? message.copy() : undefined;
    try {
      const members = [...this].filter((member) => member.metadata.kind !== "listener" && (!filter || filter(member)));
      const futures: ChannelFuture[] = [];
      inBatches(members, (member) => futures.push(member[method](shareOf(joined ?? message))));
      return futures;
    } finally {
      joined?.release();
      release(message);
    }
  }
}

function inBatches(members: Channel[], write: (member: Channel) => unknown): void {
  const { size } = sendBatcher;
  for (let at = 0; at < members.length; at += size) {
    sendBatcher.run(() => members.slice(at, at + size).forEach(write));
  }
}

function shareOf(message: unknown): unknown {
  if (message instanceof ByteBuf) return internals.borrow(message);
  const isPlainPacket = message instanceof DatagramPacket && message.constructor === DatagramPacket;
  if (isPlainPacket) return new DatagramPacket(internals.borrow(message.content), message.recipient, message.sender);
  return retain(message);
}
