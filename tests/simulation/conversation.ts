import { AsyncLocalStorage } from "node:async_hooks";
import * as net from "@sluice/net";
import type { Random } from "../support/random.ts";
import type { Tls } from "../support/providers.ts";
import * as parts from "./handlers.ts";
import { LinkEnd } from "./link.ts";

const O = net.ChannelOption;
const TRANSPORT: net.Transport = { name: "Link", kind: "stream", supports: () => false };
const owner = new AsyncLocalStorage<string>();

export class Planned extends Error {}

/** What the conversations of one schedule share. */
export interface World {
  readonly random: Random;
  readonly group: net.EventLoopGroup;
  readonly peers: net.EventLoopGroup;
  readonly alloc: net.ByteBufAllocator;
  readonly trace: string[];
  /** The errors that were thrown and have not turned up. */
  readonly missing: Set<unknown>;
  readonly logs: string[];
  isShuttingDown: boolean;
  expect(holds: unknown, problem: string): void;
  sawError(error: unknown): void;
}

/** A channel with a random pipeline, and a plain peer. Both number what they send, so that any loss or mix-up shows. */
export class Conversation implements parts.Stagehand {
  readonly random: Random;
  pauses = 0;
  mayReorder = false;
  mayFollowTrailer = false;
  readonly #near: LinkEnd;
  readonly #far: LinkEnd;
  readonly #channel: net.Channel;
  readonly #peer: net.Channel;
  readonly #framing: parts.Framing;
  readonly #tls: net.SslHandler | undefined;
  readonly #gates: (() => void)[] = [];
  readonly #futures: net.ChannelFuture[] = [];
  readonly #events: string[] = [];
  #reader: net.MessageReader | undefined;
  #trailer: net.ChannelFuture | undefined;
  #sent = 0;
  /** How many of the peer's messages are in the kernel, or past it. */
  #arrived = 0;
  #decoded = 0;
  #consumed = 0;
  #written = 0;
  #heard = "";
  #isConsuming = false;
  #isLooping = false;
  #isFramerSkipping = false;
  #isClosed = false;
  #isAborted = false;

  constructor(readonly world: World, readonly name: string, tls: Tls | undefined, readonly extra: net.ChannelHandler) {
    const { random } = world;
    this.random = random;
    [this.#near, this.#far] = LinkEnd.pair(random);
    this.#framing = random.pick(["lines", "lengths", "json"] as const);
    this.#tls = tls?.server.newHandler();
    this.#channel = owner.run(name, () => new net.Channel(TRANSPORT, { socket: this.#near }));
    this.#channel.config.setOptions([
      [O.ALLOCATOR, world.alloc],
      [O.ALLOW_HALF_CLOSURE, random.chance(30)],
      [O.WRITE_BUFFER_WATER_MARK, { low: 100, high: 300 }],
      [O.PAUSE_READS_AT_PENDING_BYTES, random.pick([0, 700])],
      [O.RCVBUF_ALLOCATOR, new net.FixedRecvByteBufAllocator(random.pick([7, 64, 256]))],
    ]);
    this.#channel.pipeline.addLast(() => this.#initialize());
    this.#near.onRead = () => {
      const mayRead = this.pauses === 0 || !this.#channel.isOpen || this.#tls?.handshakeFuture.isDone === false;
      this.expect(mayRead, "the socket was read during a pause");
    };
    this.#peer = new net.Channel(TRANSPORT, { socket: this.#far });
    this.#peer.config.allowHalfClosure = true;
    if (tls) this.#peer.pipeline.addLast(tls.client.newHandler("localhost"));
    this.#peer.pipeline.addLast(new net.StringDecoder(), {
      channelRead: (_ctx, text) => this.#heard += text,
      exceptionCaught() {},
    });
    this.#track(world.group.next().register(this.#channel));
    this.#track(world.peers.next().register(this.#peer));
  }

  get isFinished(): boolean {
    const isIdle = this.#gates.length === 0 && !this.#isLooping && this.#peer.closeFuture.isDone;
    return isIdle && this.#events.includes("removed") && this.#near.closes > 0;
  }

  expect(holds: unknown, problem: string) {
    this.world.expect(holds, problem);
  }

  gate(): Promise<void> {
    return new Promise((resolve) => this.#gates.push(resolve));
  }

  misbehave() {
    if (!this.random.chance(10)) return;
    const error = new Planned();
    this.world.missing.add(error);
    throw error;
  }

  // The pipeline

  #initialize(): unknown {
    const { pipeline } = this.#channel;
    const { random } = this;
    if (this.#tls) pipeline.addLast(this.#tls);
    if (random.chance(20)) pipeline.addLast(parts.newTrailer(this, (sent) => this.#trailer = this.#track(sent)));
    pipeline.addLast(this.extra);
    if (random.chance(30)) pipeline.addLast(parts.newHandler(this));
    pipeline.addLast("framer", parts.newFramer(this.#framing, random));
    pipeline.addLast(new net.StringDecoder({ framed: true }), new net.StringEncoder(), new parts.Words());
    pipeline.addLast("first", { channelRead: (ctx, word) => this.#countDecoded() ?? ctx.fireChannelRead(word) });
    for (let count = random.below(4); count > 0; count--) pipeline.addLast(parts.newHandler(this));
    pipeline.addLast("last", this.#recorder());
    const exceptionCaught = (_ctx: unknown, error: unknown) => this.world.sawError(error);
    return random.pick<() => unknown>([
      () => pipeline.addLast({ channelRead: (_ctx, word: string) => this.#consume(word), exceptionCaught }),
      () => pipeline.addLast({ channelRead: (_ctx, word: string) => this.#consumeSlowly(word), exceptionCaught }),
      () => this.#loop(),
    ])();
  }

  async #loop() {
    const reader = new net.MessageReader<string>({ readAhead: this.random.pick([0, 2, 16]) });
    this.#reader = reader as net.MessageReader;
    this.#channel.pipeline.addLast(reader);
    this.#isLooping = true;
    while (this.#isLooping) {
      try {
        for await (const word of reader) await this.#consumeSlowly(word);
        this.#isLooping = false;
      } catch (error) {
        this.world.sawError(error);
      }
    }
  }

  #recorder(): net.ChannelHandler {
    const note = (event: string) => {
      this.expect(owner.getStore() === this.name, `${event} ran with the store of ${owner.getStore()}`);
      this.#events.push(event);
    };
    return {
      channelActive: (ctx) => note("active") ?? ctx.fireChannelActive(),
      channelInactive: (ctx) => note("inactive") ?? ctx.fireChannelInactive(),
      channelUnregistered: (ctx) => note("unregistered") ?? ctx.fireChannelUnregistered(),
      handlerRemoved: () => note("removed"),
      channelRead: (ctx, word) => {
        this.expect(!this.#isClosed, "a message was passed on after close()");
        if (this.#events.at(-1) !== "read") note("read");
        ctx.fireChannelRead(word);
      },
    };
  }

  #countDecoded() {
    const isPaced = this.#channel.isOpen && !this.#near.isReset;
    this.expect(++this.#decoded - this.#consumed < 45 || !isPaced, "decoding ran far ahead of a busy handler");
  }

  #consume(word: string) {
    this.expect(owner.getStore() === this.name, `a message came with the store of ${owner.getStore()}`);
    // A loop resumes in a microtask, so it may already have been handed one message.
    this.expect(!this.#isClosed || this.#reader, "a message was handled after close()");
    this.expect(word === `${this.name}${this.#consumed++}`, "input came out of order");
    if (this.random.chance(30)) this.step(true);
  }

  async #consumeSlowly(word: string) {
    this.expect(!this.#isConsuming, "an async handler was entered twice");
    this.#isConsuming = true;
    const wasClosed = this.#isClosed;
    this.#consume(word);
    if (this.random.chance(50)) await this.gate();
    this.expect(!wasClosed || !this.#events.includes("late"), "a loop went on after close()");
    if (wasClosed) this.#events.push("late");
    this.#isConsuming = false;
  }

  // The script

  step(isInside = false) {
    const { random } = this;
    const channel = this.#channel;
    const byHandlers: [number, string, () => unknown][] = [
      [30, "write", () => this.#write()],
      [8, "flush", () => channel.flush()],
      [6, "autoRead", () => channel.config.autoRead = random.chance(60)],
      [6, "read", () => channel.read()],
      [14, "edit", () => this.#edit()],
      [5, "swap", () => this.#swapFramer()],
      [2, "mistake", () => this.#mistake()],
      [0.6, "shutdownOutput", () => this.#track(channel.shutdownOutput())],
      [1.2, "close", () => this.#close()],
      [0.3, "abort", () => this.#abort()],
    ];
    const byTheWorld: typeof byHandlers = [
      [35, "send", () => this.#send()],
      [50, "poll", () => this.#near.poll()],
      [25, "drain", () => this.#near.drain(1 + random.below(this.#tls ? 1500 : 150))],
      [20, "peer", () => this.#runPeer()],
      [35, "settle", () => this.#gates.splice(random.below(this.#gates.length), 1)[0]?.()],
      [1.5, "fin", () => this.#track(this.#peer.shutdownOutput())],
      [1, "reset", () => this.#near.reset()],
    ];
    const choices = isInside ? byHandlers : [...byHandlers, ...byTheWorld];
    let roll = random.below(10 * choices.reduce((sum, [weight]) => sum + weight, 0)) / 10;
    const [, name, act] = choices.find(([weight]) => (roll -= weight) < 0) ?? choices[0];
    this.world.trace.push(isInside ? `(${this.name}.${name})` : `${this.name}.${name}`);
    // Whatever the script does, it does as another connection would.
    if (isInside) act();
    else owner.run("stranger", act);
  }

  /** Now everything cooperates, so the channel must finish. */
  windDown() {
    const channel = this.#channel;
    if (!this.#peer.isOutputShutdown) this.#track(this.#peer.shutdownOutput());
    channel.config.autoRead = true;
    this.#runPeer();
    this.#near.poll();
    this.#near.drain(2000);
    for (const open of this.#gates.splice(0)) open();
    const isAnswered = this.#consumed === this.#sent && channel.isInputShutdown;
    if (channel.isOpen && channel.config.allowHalfClosure && isAnswered) this.#close();
  }

  #runPeer() {
    this.#far.poll();
    this.#far.drain(5000);
  }

  #send() {
    if (this.#peer.isOutputShutdown) return;
    if (this.random.chance(8)) {
      this.#isFramerSkipping = true;
      this.#track(this.#peer.write(parts.frame(this.#framing, "x".repeat(parts.LONGEST_FRAME + 1))));
    }
    const words = Array.from({ length: 1 + this.random.below(3) }, () => `${this.name}${this.#sent++}`);
    const count = this.#sent;
    this.#track(this.#peer.writeAndFlush(parts.frame(this.#framing, words.join(" ")))).addListener(({ isSuccess }) => {
      if (isSuccess) this.#arrived = count;
    });
    if (this.random.chance(70)) this.#far.drain(1000);
  }

  #write() {
    const { random } = this;
    const channel = this.#channel;
    const isAccepted = !channel.isOutputShutdown;
    const line = `${this.name}${isAccepted ? this.#written++ : "late"} ${"-".repeat(random.below(80))}\n`;
    const pooled = (text: string) => this.world.alloc.buffer().writeString(text);
    const message = random.pick<() => unknown>([
      () => line,
      () => new TextEncoder().encode(line),
      () => pooled(line),
      () => net.Unpooled.wrappedBuffer(pooled(line.slice(0, 2)), pooled(line.slice(2))),
    ])();
    const future = this.#track(random.chance(50) ? channel.write(message) : channel.writeAndFlush(message));
    future.addListener(({ isSuccess }) => {
      this.expect(isAccepted ? isSuccess || this.#isBroken : !isSuccess, "a write had the wrong outcome");
    });
  }

  #mistake() {
    this.#track(this.#channel.write(404)).addListener(({ cause }) => {
      const isClear = /a number.*add an encoder|Cannot write to/.test(`${cause}`);
      this.expect(isClear || this.#isBroken, `a mistake gave ${cause}`);
    });
  }

  #edit() {
    const { random } = this;
    const { pipeline } = this.#channel;
    if (!pipeline.get("last")) return;
    const { names } = pipeline;
    const editable = names.slice(names.indexOf("first") + 1, names.indexOf("last"));
    if (editable.length === 0 || (editable.length < 5 && random.chance(40))) {
      pipeline.addBefore(random.pick([...editable, "last"]), parts.newHandler(this));
    } else if (random.chance(50)) pipeline.remove(random.pick(editable));
    else pipeline.replace(random.pick(editable), parts.newHandler(this));
  }

  /** A new decoder cannot know that the old one was in the middle of skipping a frame. */
  #swapFramer() {
    const { pipeline } = this.#channel;
    if (this.#isFramerSkipping || !pipeline.get("framer")) return;
    pipeline.replace("framer", "framer", parts.newFramer(this.#framing, this.random));
  }

  #close() {
    this.#isClosed = true;
    this.#track(this.#channel.close());
    this.expect(!this.#channel.isOpen && !this.#channel.isWritable, "the channel was open after close()");
  }

  #abort() {
    this.#isClosed = true;
    this.#isAborted = true;
    this.#track(this.#channel.abort());
  }

  #track(future: net.ChannelFuture): net.ChannelFuture {
    this.#futures.push(future);
    return future.addListener(({ cause }) => this.world.missing.delete(cause));
  }

  // The verdict

  /** Whether output may rightly be lost. */
  get #isBroken(): boolean {
    return this.#isAborted || this.#near.isReset || (this.#tls !== undefined && !this.#tls.handshakeFuture.isSuccess);
  }

  async check() {
    const isCutShort = this.#isClosed || this.world.isShuttingDown;
    const due = this.#near.isReset ? this.#arrived : this.#sent;
    const isTlsReset = this.#tls !== undefined && this.#isBroken && !this.#tls.handshakeFuture.isSuccess;
    this.expect(isCutShort || isTlsReset || this.#consumed >= due, "input was lost");

    const heard = this.#heard.split("\n").slice(0, -1);
    const lines = heard.filter((line) => line !== "BYE");
    if (heard.includes("BYE")) this.expect(heard.at(-1) === "BYE" || this.mayFollowTrailer, "the trailer was not last");
    else this.expect(!this.#trailer?.isSuccess || this.#isBroken, "the trailer was lost");
    const numbers = lines.map((line) => Number(new RegExp(`^${this.name}(\\d+) -*$`).exec(line)?.[1]));
    if (this.mayReorder) numbers.sort((a, b) => a - b);
    const isInOrder = numbers.every((number, i) => number === i || (this.mayReorder && this.#isBroken && number > i));
    this.expect(isInOrder, "output came out of order");
    this.expect(this.#isBroken || numbers.length === this.#written, "output was lost");

    const events = this.#events.filter((event) => event !== "late").join(" ");
    this.expect(/^(active (read )?inactive )?unregistered removed$/.test(events), `events: ${events}`);
    this.expect(this.#futures.every(({ isDone }) => isDone), "a future did not settle");
    this.expect(this.#near.closes === 1, "the socket did not end once");
    // One log line stands for all the errors that nobody received from a reader.
    while (this.#reader?.pendingCount) {
      await this.#reader.receive().catch((error) => {
        const isLogged = this.world.logs.some((line) => line.startsWith("Nobody received"));
        if (isLogged) this.world.sawError(error);
      });
    }
  }

  giveUp() {
    this.#channel.abort();
    this.#peer.abort();
  }
}
