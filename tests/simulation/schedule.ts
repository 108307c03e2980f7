import * as net from "@sluice/net";
import { Random } from "../support/random.ts";
import { byteAt, ScriptedSocket } from "./scripted_socket.ts";

const O = net.ChannelOption;
const TRANSPORT: net.Transport = { name: "Scripted", kind: "stream", supports: () => false };
const turn = () => new Promise((resolve) => setImmediate(resolve));

/** What the faulty handlers throw. */
export class Planned extends Error {}

/** Cuts the stream into pieces, and loses none of it. */
class Chunker extends net.ByteToMessageDecoder<net.ByteBuf> {
  constructor(readonly size: number) {
    super();
  }

  decode(_ctx: unknown, input: net.ByteBuf, out: net.ByteBuf[]) {
    if (input.readableBytes >= this.size) out.push(input.readRetainedSlice(this.size));
  }

  override decodeLast(_ctx: unknown, input: net.ByteBuf, out: net.ByteBuf[]) {
    if (input.isReadable) out.push(input.readRetainedSlice(input.readableBytes));
  }
}

/** One channel on the real core, driven through one seeded order of events. */
export class Schedule {
  readonly #random: Random;
  readonly #problems: string[] = [];
  readonly #trace: string[] = [];
  readonly #group = new net.EventLoopGroup();
  readonly #alloc = new net.PooledByteBufAllocator();
  readonly #socket: ScriptedSocket;
  readonly #channel: net.Channel;
  readonly #gates: (() => void)[] = [];
  readonly #futures: { future: net.ChannelFuture; calls: number; end?: number }[] = [];
  readonly #events: string[] = [];
  #received = 0;
  #written = 0;
  #outboundDepth = 0;
  /** Whether input, or output, may rightly be lost: the script closed the channel, or broke the connection. */
  #isClosed = false;
  #isBroken = false;
  #isShuttingDown = false;

  /** `extra` goes first in the pipeline, so that a test can plant a fault. */
  constructor(seed: number, extra: net.ChannelHandler = {}) {
    const random = this.#random = new Random(seed);
    this.#socket = new ScriptedSocket(random, random.chance(50), (problem) => this.#problems.push(problem));
    this.#channel = new net.Channel(TRANSPORT, { socket: this.#socket });
    this.#channel.config.setOptions([
      [O.ALLOCATOR, this.#alloc],
      [O.ALLOW_HALF_CLOSURE, random.chance(30)],
      [O.WRITE_BUFFER_WATER_MARK, { low: 100, high: 300 }],
      [O.PAUSE_READS_AT_PENDING_BYTES, random.pick([0, 500])],
      [O.WRITE_SPIN_COUNT, random.pick([1, 16])],
      [O.RCVBUF_ALLOCATOR, new net.FixedRecvByteBufAllocator(random.pick([4, 64]))],
    ]);
    const build = () =>
      this.#channel.pipeline.addLast(extra, this.#newHandler(), this.#newHandler()).addLast("sink", this.#sink());
    this.#channel.pipeline.addLast(random.chance(20) ? () => this.#gate().then(build) : build);
  }

  /** Returns what went wrong, and the steps that led there. */
  async run(): Promise<string | undefined> {
    const random = this.#random, socket = this.#socket, channel = this.#channel;
    const registered = channel.newPromise();
    channel.unsafe.register(this.#group.next(), registered);
    this.#track(registered);
    for (let steps = random.below(60); steps > 0; steps--) {
      this.#step();
      if (random.chance(10)) await turn();
      else for (let hops = random.below(4); hops > 0; hops--) await undefined;
    }
    // Now everything cooperates, so the channel must finish.
    socket.isEnded = true;
    for (let rounds = 0; !this.#events.includes("removed") || socket.closes === 0; rounds++) {
      if (rounds > 2000) return this.#report("it never finished");
      channel.config.autoRead = true;
      socket.poll();
      socket.drain(500);
      this.#gates.splice(0).forEach((open) => open());
      if (channel.isInputShutdown && channel.config.allowHalfClosure) channel.close();
      for (let hops = 0; hops < 8; hops++) await undefined;
      if (rounds % 4 === 3) await turn();
    }
    await this.#group.shutdownGracefully();
    this.#check();
    return this.#problems.length > 0 ? this.#report() : undefined;
  }

  #report(...problems: string[]): string {
    this.#channel.abort();
    this.#group.shutdownGracefully();
    return `${[...new Set([...this.#problems, ...problems])].join("; ")}\nafter: ${this.#trace.join(" ")}`;
  }

  #step(isInside = false) {
    const random = this.#random, socket = this.#socket, channel = this.#channel, { pipeline } = channel;
    const editable = () => pipeline.names.slice(1, -1);
    const byHandlers: [number, string, () => unknown][] = [
      [30, "write", () => this.#write()],
      [10, "flush", () => this.#outbound(() => channel.flush())],
      [10, "autoRead", () => this.#outbound(() => channel.config.autoRead = random.chance(50))],
      [10, "read", () => this.#outbound(() => channel.read())],
      [
        8,
        "add",
        () => pipeline.get("sink") && pipeline.addBefore(random.pick([...editable(), "sink"]), this.#newHandler()),
      ],
      [8, "remove", () => pipeline.get("sink") && editable().length > 0 && pipeline.remove(random.pick(editable()))],
      [
        5,
        "replace",
        () =>
          pipeline.get("sink") && editable().length > 0 &&
          pipeline.replace(random.pick(editable()), this.#newHandler()),
      ],
      [1, "shutdownOutput", () => this.#outbound(() => this.#track(channel.shutdownOutput()))],
      [1, "close", () => this.#outbound(() => (this.#isClosed = true) && this.#track(channel.close()))],
      [
        0.4,
        "abort",
        () => this.#outbound(() => (this.#isClosed = this.#isBroken = true) && this.#track(channel.abort())),
      ],
      [0.6, "shutdown", () => (this.#isShuttingDown = true) && this.#group.shutdownGracefully()],
    ];
    const byTheWorld: typeof byHandlers = [
      [30, "send", () => socket.isEnded || (socket.sent += random.below(60))],
      [50, "poll", () => socket.poll()],
      [25, "drain", () => socket.drain(1 + random.below(150))],
      [25, "settle", () => this.#gates.splice(random.below(this.#gates.length), 1)[0]?.()],
      [2, "fin", () => socket.isEnded = true],
      [0.8, "reset", () => socket.isReset = this.#isBroken = true],
    ];
    const choices = isInside ? byHandlers : [...byHandlers, ...byTheWorld];
    let roll = random.below(10 * choices.reduce((sum, [weight]) => sum + weight, 0)) / 10;
    const [, name, act] = choices.find(([weight]) => (roll -= weight) < 0) ?? choices[0];
    this.#trace.push(isInside ? `(${name})` : name);
    act();
  }

  #outbound(call: () => unknown) {
    this.#outboundDepth++;
    call();
    this.#outboundDepth--;
  }

  #write() {
    const random = this.#random, channel = this.#channel, isAccepted = !channel.isOutputShutdown;
    const bytes = Uint8Array.from({ length: random.below(120) }, (_, i) => byteAt(this.#written + i));
    const pooled = (part: Uint8Array) => this.#alloc.buffer().writeBytes(part);
    const message = random.pick([
      () => bytes,
      () => pooled(bytes),
      () => net.Unpooled.wrappedBuffer(...random.split(bytes, 50).map(pooled)),
    ])();
    if (isAccepted) this.#written += bytes.length;
    const end = isAccepted ? this.#written : undefined;
    this.#outbound(() => {
      const future = this.#track(random.chance(50) ? channel.write(message) : channel.writeAndFlush(message), end);
      if (!isAccepted && !(future.cause instanceof net.ClosedChannelError)) {
        this.#problems.push("a late write was not refused");
      }
      if (random.chance(10)) future.addListener(() => channel.isOpen && this.#write());
    });
  }

  #track(future: net.ChannelFuture, end?: number): net.ChannelFuture {
    const record = { future, calls: 0, end };
    this.#futures.push(record);
    return future.addListener(() => {
      record.calls++;
      if (future.isSuccess && end !== undefined && this.#socket.wire.length < end) {
        this.#problems.push("a write succeeded unsent");
      }
    });
  }

  #gate(): Promise<void> {
    return new Promise((resolve) => this.#gates.push(resolve));
  }

  /** A handler that passes every byte on, in its own awkward way. */
  #newHandler(): net.ChannelHandler {
    const random = this.#random,
      misbehave = () => {
        if (random.chance(20)) throw new Planned();
      };
    return random.pick<() => net.ChannelHandler>([
      () => new Chunker(1 + random.below(12)),
      () => ({ channelRead: (ctx, message) => ctx.fireChannelRead(message) && misbehave() }),
      () => ({ channelRead: (ctx, message) => this.#gate().then(() => ctx.fireChannelRead(message) && misbehave()) }),
      () => ({
        channelRead: (ctx, message) => ctx.fireChannelRead(message) && (random.chance(30) ? this.#gate() : undefined),
      }),
      () => ({ channelReadComplete: (ctx) => ctx.fireChannelReadComplete() && Promise.resolve().then(misbehave) }),
    ])();
  }

  #sink(): net.ChannelHandler<net.ByteBuf> {
    const note = (event: string) => () => {
      if (this.#outboundDepth > 0) this.#problems.push(`${event} fired inside an outbound call`);
      if (event !== "writability") this.#events.push(event);
    };
    return {
      handlerAdded: note("added"),
      channelRegistered: note("registered"),
      channelActive: note("active"),
      channelInactive: note("inactive"),
      channelUnregistered: note("unregistered"),
      handlerRemoved: note("removed"),
      channelWritabilityChanged: note("writability"),
      userEventTriggered: note("inputShutdown"),
      exceptionCaught: (_ctx, error) => {
        const isExpected = error instanceof Planned || (error instanceof net.SocketError && this.#socket.isReset);
        if (!isExpected) this.#problems.push(`unexpected ${error}`);
      },
      channelRead: (_ctx, message) => {
        using buf = message;
        if (this.#events.at(-1) !== "read") note("read")();
        // Once the channel is closed or broken its decoders drop what they hold, so what follows has gaps.
        while (buf.isReadable && !this.#isClosed && !this.#isBroken) {
          if (buf.readUnsignedByte() !== byteAt(this.#received++)) this.#problems.push("input came out of order");
        }
        if (this.#random.chance(30)) this.#step(true);
      },
    };
  }

  #check() {
    const socket = this.#socket, expect = (holds: unknown, problem: string) => holds || this.#problems.push(problem);
    const isWhole = !this.#isClosed && !this.#isBroken, events = this.#events.join(" ");
    expect(!isWhole || this.#isShuttingDown || this.#received === socket.sent, "input was lost");
    expect(
      socket.wire.every((byte, i) => byte === byteAt(i)) && socket.wire.length <= this.#written,
      "output came out of order",
    );
    expect(this.#isBroken || socket.wire.length === this.#written, "output was lost");
    expect(this.#futures.every(({ future, calls }) => future.isDone && calls === 1), "a future did not settle once");
    expect(
      this.#isBroken || this.#futures.every(({ future, end }) => end === undefined || future.isSuccess),
      "a write failed",
    );
    expect(
      /^added registered (active (read )?(inputShutdown )?inactive )?unregistered removed$/.test(events),
      `events: ${events}`,
    );
    expect(socket.closes === 1 && socket.fins <= 1, "the socket did not end once");
    expect(this.#alloc.metrics.activeBuffers === 0, "a buffer was not released");
    expect(
      this.#group.metrics.openChannels === 0 && this.#group.metrics.pendingWriteBytes === 0,
      "the metrics are not back at 0",
    );
  }
}
