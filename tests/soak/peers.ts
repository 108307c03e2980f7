import {
  Bootstrap,
  type ByteBuf,
  type Channel,
  ChannelOption as O,
  type EventLoopGroup,
  messages,
  type SocketAddress,
  type SslHandler,
} from "@sluice/net";
import { EpollSocketChannel } from "@sluice/net/epoll";
import { payload } from "../support/bytes.ts";
import { Random } from "../support/random.ts";

const BYTES = payload(1 << 20);
const pause = (millis: number) => new Promise((resolve) => setTimeout(resolve, millis));

export class WrongBytes extends Error {}

/** The clients of a server that echoes frames, each behind a 4-byte length. */
export class Peers {
  readonly #random = new Random(1);

  constructor(
    readonly group: EventLoopGroup,
    readonly type: new () => Channel,
    readonly address: SocketAddress,
    readonly newTls: (() => SslHandler) | undefined,
  ) {}

  /** One connection of a random kind: most are honest and verified. */
  async visit(): Promise<void> {
    const roll = this.#random.below(100);
    if (roll < 70) await this.honest();
    else if (roll < 75) await this.#trickle();
    else if (roll < 78) await this.#stall();
    else if (roll < 89) await this.#reset();
    else await this.#rubbish();
  }

  async honest(): Promise<void> {
    await using channel = await this.connect();
    await this.exchange(channel, this.#random.chance(1) ? 300_000 : this.#random.below(3000));
  }

  /** Sends a frame in pieces of up to `piece` bytes, and checks its echo. */
  async exchange(channel: Channel, size: number, piece = Infinity): Promise<void> {
    const frame = this.#frame(size), replies = messages<ByteBuf>(channel);
    for (let at = 0; at < frame.length; at += piece) {
      channel.writeAndFlush(frame.subarray(at, at + piece)).addListener(() => {});
      if (piece < frame.length) await pause(1);
    }
    for (let at = 0; at < frame.length;) {
      using reply = await replies.receive();
      if (!reply) throw new Error("The server closed before its reply was whole");
      if (!reply.equals(frame.subarray(at, at += reply.readableBytes))) throw new WrongBytes();
    }
  }

  connect({ type = this.type, isSecure = true, reads = true } = {}): PromiseLike<Channel> {
    return new Bootstrap().group(this.group).channel(type).option(O.AUTO_READ, reads).handler((channel) => {
      if (this.newTls && isSecure) channel.pipeline.addLast(this.newTls());
      messages(channel);
    }).connect(this.address);
  }

  #frame(size: number): Uint8Array {
    const start = this.#random.below(1000), frame = BYTES.slice(start, start + 4 + size);
    new DataView(frame.buffer).setUint32(0, size);
    return frame;
  }

  async #trickle(): Promise<void> {
    await using channel = await this.connect();
    await this.exchange(channel, 8, 1);
  }

  /** Sends much, reads nothing, and goes quiet until the server gives up or it does. */
  async #stall(): Promise<void> {
    const channel = await this.connect({ reads: false });
    channel.writeAndFlush(this.#frame(500_000).subarray(0, this.#random.pick([2, 400_000, 500_004]))).addListener(
      () => {},
    );
    await pause(this.#random.below(50));
    await channel.abort();
  }

  async #reset(): Promise<void> {
    const channel = await this.connect({ type: EpollSocketChannel, reads: false });
    channel.config.setOption(O.SO_LINGER, 0);
    const written = channel.writeAndFlush(this.#frame(2000)).addListener(() => {});
    if (this.#random.chance(50)) await written;
    await channel.abort();
  }

  async #rubbish(): Promise<void> {
    const channel = await this.connect({ isSecure: this.#random.chance(30) }),
      bytes = this.#random.bytes(1 + this.#random.below(500));
    if (this.#random.chance(50)) bytes.set([22, 3].slice(0, bytes.length));
    channel.write(bytes).addListener(() => {});
    await channel.close();
  }
}
