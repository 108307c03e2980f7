import { ByteBuf } from "../../buffer/byte_buf.ts";
import { checkInteger, checkOptions } from "../../internal/checks.ts";
import { describeType, isReset } from "../../internal/errors.ts";
import { lacksZone, localIpFor, zoneOf } from "../../internal/ip.ts";
import { requireVersion } from "../../internal/runtime.ts";
import { InetSocketAddress, type SocketAddress } from "../address/address.ts";
import { Channel } from "../channel.ts";
import { ChannelOption } from "../config/option.ts";
import { coreOf } from "../core/_core.ts";
import { wrapError } from "../errors.ts";
import { DatagramPacket } from "../message/datagram_packet.ts";
import type { OpenRequest, OutboundQueue, Transport } from "../transport.ts";
import { explainLookup, fromDeno, hasUnstableNet, toDeno } from "./_addresses.ts";
import { CompletionSocket } from "./_completion_socket.ts";

/** Larger than any UDP payload, so that none is ever cut short. */
const RECEIVE_SIZE = 65536;
const { SO_BROADCAST, SO_REUSEADDR, IP_MULTICAST_LOOP_DISABLED } = ChannelOption;

/** How to join a multicast group. */
export interface MulticastOptions {
  /** The IPv4 address, or for IPv6 the index, of the interface. By default the system chooses. */
  networkInterface?: string | number;
  /** The hops that the channel's IPv4 multicast datagrams may take from now on: 1. */
  ttl?: number;
}

/** The parts of Deno's unstable datagram API in use, whose types exist only under `--unstable-net`. */
interface Udp {
  readonly addr: Deno.NetAddr;
  receive(into: Uint8Array): Promise<[Uint8Array, Deno.NetAddr]>;
  send(bytes: Uint8Array, to: Deno.NetAddr): Promise<number>;
  joinMulticastV4(group: string, localIp: string): Promise<Membership>;
  joinMulticastV6(group: string, interfaceIndex: number): Promise<Membership>;
  close(): void;
}

interface Membership {
  leave(): Promise<void>;
  setTTL(ttl: number): Promise<void>;
}

class DenoDatagramSocket extends CompletionSocket<[Uint8Array, Deno.NetAddr]> {
  readonly localAddress: SocketAddress;
  remoteAddress: SocketAddress | undefined;
  readonly #udp: Udp;
  readonly #opened: OpenRequest["options"];
  readonly #localZone: string | undefined;
  readonly #incoming = new Uint8Array(RECEIVE_SIZE);
  readonly #groups = new Map<string, Membership>();
  #sending: Promise<void> | undefined;

  constructor(address: SocketAddress, options: OpenRequest["options"]) {
    super();
    const { listenDatagram } = Deno as unknown as { listenDatagram(options: object): Udp };
    const loopback = !options.get(IP_MULTICAST_LOOP_DISABLED);
    const reuseAddress = options.get(SO_REUSEADDR) === true;
    this.#udp = listenDatagram({ transport: "udp", ...toDeno(address), reuseAddress, loopback });
    this.#opened = new Map(options);
    this.#localZone = zoneOf(address.ip);
    this.localAddress = fromDeno(this.#udp.addr);
  }

  protected begin(): void {
    this.follow(this.#udp.receive(this.#incoming));
  }

  protected finish([bytes, from]: [Uint8Array, Deno.NetAddr]): DatagramPacket | undefined {
    const sender = fromDeno({ ...from, hostname: this.#withZone(from.hostname) });
    // Deno cannot connect a UDP socket, so the filter that the kernel would apply is here.
    if (this.remoteAddress && !this.remoteAddress.equals(sender)) return undefined;
    const content = this.events.channel.alloc.buffer(bytes.length).writeBytes(bytes);
    return new DatagramPacket(content, this.localAddress, sender);
  }

  /** Deno reports a link-local sender without its zone. It is the peer's, or else that of this end. */
  #withZone(ip: string): string {
    return lacksZone(ip) && this.#zone !== undefined ? `${ip}%${this.#zone}` : ip;
  }

  get #zone(): string | undefined {
    return this.remoteAddress ? zoneOf(this.remoteAddress.ip) : this.#localZone;
  }

  /** Windows reports here that an earlier datagram was not delivered. */
  protected override isHarmless(error: unknown): boolean {
    return isReset(error);
  }

  protected abandon(): void {}

  write(queue: OutboundQueue): boolean {
    const done = (error?: unknown): void => {
      this.#sending = undefined;
      if (this.isClosed) return;
      queue.remove(error);
      this.events.writable();
    };
    this.#sending = this.#send(queue.first!.message).then(done, done);
    return false;
  }

  async #send(message: unknown): Promise<void> {
    const isBytes = message instanceof ByteBuf || message instanceof Uint8Array;
    const packet = isBytes ? new DatagramPacket(message) : message;
    if (!(packet instanceof DatagramPacket)) {
      throw new TypeError(`Cannot send ${describeType(message)}: write a DatagramPacket, or add an encoder`);
    }
    const recipient = packet.recipient ?? this.remoteAddress;
    if (!recipient) throw new TypeError("Cannot send a datagram without a recipient: the channel is not connected");
    const content = packet.content.retain();
    try {
      const to = toDeno(recipient);
      const isMapped = this.localAddress.ip!.includes(":") && recipient.ip?.includes(".");
      if (isMapped) to.hostname = `::ffff:${to.hostname}`;
      await this.#udp.send(content.unsafeView(), { transport: "udp", ...to });
    } catch (error) {
      throw wrapError(`send ${content.readableBytes} bytes to ${recipient}`, explainLookup(recipient, error));
    } finally {
      content.release();
    }
  }

  connect(address: SocketAddress): void {
    this.remoteAddress = checkPeer(address);
  }

  disconnect(): void {
    this.remoteAddress = undefined;
  }

  async join(group: InetSocketAddress, { networkInterface: via, ttl }: MulticastOptions): Promise<void> {
    if (ttl !== undefined && group.family !== "IPv4") throw new TypeError("Deno sets a TTL only for IPv4");
    if (ttl !== undefined) checkInteger("ttl", ttl, 0, 255);
    const membership = group.family === "IPv4"
      ? await this.#udp.joinMulticastV4(group.ip!, String(via ?? "0.0.0.0"))
      : await this.#udp.joinMulticastV6(group.ip!, Number(via ?? 0));
    this.#groups.set(`${group.ip} ${via}`, membership);
    if (ttl !== undefined) await membership.setTTL(ttl);
  }

  async leave(group: InetSocketAddress, { networkInterface: via }: MulticastOptions): Promise<void> {
    const key = `${group.ip} ${via}`;
    const membership = this.#groups.get(key);
    if (!membership) throw new Error("the channel has not joined it");
    this.#groups.delete(key);
    await membership.leave();
  }

  /** Deno takes these options only when the socket opens. */
  setOption(option: ChannelOption<unknown>, value: unknown): boolean {
    return option === SO_BROADCAST || value === (this.#opened.get(option) ?? false);
  }

  getOption(option: ChannelOption<unknown>): unknown {
    return option === SO_BROADCAST ? true : undefined;
  }

  protected free(): Promise<void> | undefined {
    this.#udp.close();
    return this.#sending;
  }
}

function checkPeer(address: SocketAddress): SocketAddress {
  toDeno(address);
  if (address.ip === undefined) {
    throw new Error("a datagram channel needs its peer's IP address, and permission for it");
  }
  return address;
}

const DENO_DATAGRAM: Transport = {
  name: "DenoDatagramChannel",
  kind: "datagram",
  sendsMessages: true,
  supports: (option, value) =>
    option === SO_BROADCAST ? value === true : option === SO_REUSEADDR || option === IP_MULTICAST_LOOP_DISABLED,
  bind: (address, { options }) => new DenoDatagramSocket(address, options),

  connect(address, { options, localAddress }) {
    const host = localIpFor(checkPeer(address).ip!);
    const socket = new DenoDatagramSocket(localAddress ?? new InetSocketAddress(host, 0), options);
    socket.connect(address);
    return Promise.resolve(socket);
  },
};

/**
 * A UDP socket, which reads and writes `DatagramPacket`s. It needs `--unstable-net`. A failed send fails only its own
 * future.
 *
 * @example
 * ```ts
 * import { Bootstrap, DenoDatagramChannel, EventLoopGroup, LoggingHandler } from "@sluice/net";
 *
 * await using group = new EventLoopGroup();
 * const channel = await new Bootstrap().group(group).channel(DenoDatagramChannel).handler(new LoggingHandler()).bind(5353);
 * await channel.joinGroup("224.0.0.251");
 * ```
 */
export class DenoDatagramChannel extends Channel {
  /** Makes an unbound channel. Throws without `--unstable-net`. */
  constructor() {
    requireVersion(DENO_DATAGRAM.name);
    if (!hasUnstableNet()) throw new Error("Cannot use DenoDatagramChannel: run Deno with --unstable-net");
    super(DENO_DATAGRAM);
  }

  /** Joins the multicast group with this IP address. */
  joinGroup(group: string, options: MulticastOptions = {}): Promise<void> {
    return this.#membership("join", group, options);
  }

  /** Leaves a group that was joined on the same interface. */
  leaveGroup(group: string, options: Pick<MulticastOptions, "networkInterface"> = {}): Promise<void> {
    return this.#membership("leave", group, options);
  }

  async #membership(action: "join" | "leave", group: string, options: MulticastOptions): Promise<void> {
    const address = new InetSocketAddress(group, 0);
    const socket = coreOf(this).socket;
    try {
      if (address.isUnresolved) throw new TypeError("expected an IP address");
      if (!(socket instanceof DenoDatagramSocket)) throw new Error("the channel is not bound");
      await socket[action](address, checkOptions("a membership", options, "networkInterface", "ttl"));
    } catch (error) {
      throw wrapError(`${action} the group ${group}`, error);
    }
  }
}
