import { ByteBuf } from "../../buffer/byte_buf.ts";
import type { ReferenceCounted } from "../../buffer/reference_counted.ts";
import { Unpooled } from "../../buffer/unpooled.ts";
import { describeType } from "../../internal/errors.ts";
import { InetSocketAddress, type SocketAddress } from "../address/address.ts";

/**
 * One datagram and its addresses. It shares the count of its content.
 *
 * @example
 * ```ts
 * import { type ChannelHandler, DatagramPacket } from "@sluice/net";
 *
 * const echo: ChannelHandler<DatagramPacket> = {
 *   channelRead: (ctx, packet) => ctx.writeAndFlush(new DatagramPacket(packet.content, packet.sender)),
 * };
 * ```
 */
export class DatagramPacket implements ReferenceCounted, Disposable {
  /** The payload. */
  readonly content: ByteBuf;
  /** Where it goes; undefined for the peer of a connected channel. */
  readonly recipient: InetSocketAddress | undefined;
  /** Where it came from, on a received packet. */
  readonly sender: InetSocketAddress | undefined;

  /** Makes a packet, which takes over the content. */
  constructor(content: ByteBuf | Uint8Array, recipient?: SocketAddress, sender?: SocketAddress) {
    this.recipient = checkAddress(recipient);
    this.sender = checkAddress(sender);
    this.content = content instanceof ByteBuf ? content : Unpooled.wrappedBuffer(content);
  }

  /** The content's count. */
  get refCnt(): number {
    return this.content.refCnt;
  }

  /** Retains the content. */
  retain(): this {
    this.content.retain();
    return this;
  }

  /** Releases the content. */
  release(): boolean {
    return this.content.release();
  }

  /** Releases the content, unless it is already freed. */
  [Symbol.dispose](): void {
    this.content[Symbol.dispose]();
  }

  /** The addresses and the size. */
  toString(): string {
    return `DatagramPacket(${this.sender ?? "here"} -> ${
      this.recipient ?? "peer"
    }, ${this.content.readableBytes} bytes)`;
  }
}

function checkAddress(address: SocketAddress | undefined): InetSocketAddress | undefined {
  if (address === undefined || address instanceof InetSocketAddress) return address;
  throw new TypeError(`Cannot address a datagram with ${describeType(address)}: expected an InetSocketAddress`);
}
