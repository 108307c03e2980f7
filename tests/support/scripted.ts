import * as net from "@sluice/net";
import { utf8 } from "./bytes.ts";

export const lines = () => [new net.LineBasedFrameDecoder(), new net.StringDecoder()];

/** Everything that an embedded channel has ready in one direction, with buffers as text. */
function drain(next: () => unknown): unknown[] {
  const all = [];
  for (let message = next(); message !== undefined; message = next()) {
    all.push(message instanceof net.ByteBuf ? message.toString() : message);
    net.release(message);
  }
  return all;
}

export const inbound = (channel: net.EmbeddedChannel) => drain(() => channel.readInbound());
export const outbound = (channel: net.EmbeddedChannel) => drain(() => channel.readOutbound());

/** A channel whose last handler puts every write in a queue. `more` has that handler's other methods. */
export function queueing(more: net.ChannelHandler = {}, ...before: net.ChannelHandler[]) {
  const channel = new net.EmbeddedChannel(...before);
  channel.pipeline.addLast("queueing", { write: (_ctx, message, promise) => queue.add(message, promise), ...more });
  const queue: net.PendingWriteQueue = new net.PendingWriteQueue(channel.pipeline.context("queueing")!);
  return { channel, queue };
}

/** A socket that does what the test says, when it says. It takes no write until `take`. */
export class Puppet implements net.TransportSocket {
  readonly localAddress = undefined;
  readonly remoteAddress = undefined;
  readonly sent: number[] = [];
  isReading = false;
  isClosed = false;
  readonly #input: (string | Error | null)[] = [];
  #events!: net.SocketEvents;
  #queue: net.OutboundQueue | undefined;

  /** A registered channel on a new puppet. */
  static async open(loop: net.EventLoop, ...handlers: net.HandlerOrInitializer[]) {
    const socket = new Puppet();
    const channel = new net.Channel({ name: "Puppet", kind: "stream", supports: () => false }, { socket });
    channel.pipeline.addLast(...handlers);
    await loop.register(channel);
    return { socket, channel };
  }

  start(events: net.SocketEvents) {
    this.#events = events;
  }

  setReading(isOn: boolean) {
    this.isReading = isOn;
    queueMicrotask(() => this.#notify());
  }

  read() {
    const next = this.#input.shift();
    queueMicrotask(() => this.#notify());
    if (next instanceof Error) throw next;
    return typeof next === "string" ? this.#events.allocateReadBuffer().writeBytes(utf8(next)) : next;
  }

  write(queue: net.OutboundQueue) {
    this.#queue = queue;
    return false;
  }

  close() {
    this.isClosed = true;
  }

  /** Gives the kernel text, an error, or `null` for the end of input. */
  receive(...input: (string | Error | null)[]) {
    this.#input.push(...input);
    this.#notify();
  }

  /** Takes bytes of the write that is blocked. */
  take(limit = 1 << 20) {
    const bytes = new Uint8Array(limit);
    const length = this.#queue!.gather(bytes);
    for (const byte of bytes.subarray(0, length)) this.sent.push(byte);
    this.#queue!.advance(length);
    this.#events.writable();
  }

  failWrite() {
    this.#events.writable(new Deno.errors.BrokenPipe("Broken pipe"));
  }

  #notify() {
    if (this.isReading && !this.isClosed && this.#input.length > 0) this.#events.readable();
  }
}
