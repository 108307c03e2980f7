import type { OutboundQueue, SocketEvents, TransportSocket } from "@sluice/net";
import type { Random } from "../support/random.ts";

/** One end of a connection in memory, which moves bytes only when the script says. */
export class LinkEnd implements TransportSocket {
  readonly localAddress = undefined;
  readonly remoteAddress = undefined;
  other!: LinkEnd;
  /** What the kernel has received and the channel has not read. */
  readonly received: number[] = [];
  hasFin = false;
  isReset = false;
  isReading = false;
  closes = 0;
  onRead = () => {};
  #events!: SocketEvents;
  #room = 0;
  #blocked: OutboundQueue | undefined;

  /** With `isCompletion`, a write always finishes in a later step, as on the Deno transport. */
  constructor(readonly random: Random, readonly isCompletion: boolean) {}

  static pair(random: Random): [LinkEnd, LinkEnd] {
    const near = new LinkEnd(random, random.chance(50));
    const far = new LinkEnd(random, false);
    near.other = far;
    far.other = near;
    return [near, far];
  }

  start(events: SocketEvents) {
    this.#events = events;
  }

  setReading(isOn: boolean) {
    this.isReading = isOn;
    if (isOn && this.isReset) queueMicrotask(() => this.poll());
  }

  read() {
    this.onRead();
    if (this.received.length === 0) {
      if (this.isReset) throw new Deno.errors.ConnectionReset();
      return this.hasFin ? null : undefined;
    }
    const buf = this.#events.allocateReadBuffer();
    const length = Math.min(buf.writableBytes, 1 + this.random.below(300));
    if (this.isReset) queueMicrotask(() => this.poll());
    return buf.writeBytes(Uint8Array.from(this.received.splice(0, length)));
  }

  write(queue: OutboundQueue) {
    if (this.isCompletion || (this.#room === 0 && !this.isReset)) {
      this.#blocked = queue;
      return false;
    }
    this.#send(queue);
    return true;
  }

  shutdownOutput() {
    this.other.hasFin = true;
  }

  close() {
    this.closes++;
    this.other.hasFin = true;
    return this.isCompletion ? Promise.resolve() : undefined;
  }

  reset() {
    this.isReset = true;
    this.other.isReset = true;
    queueMicrotask(() => this.poll());
  }

  /** Reports input, if there is any and the channel wants it. */
  poll() {
    const hasNews = this.received.length > 0 || this.hasFin || this.isReset;
    if (this.isReading && this.closes === 0 && hasNews) this.#events.readable();
  }

  /** The network makes room. */
  drain(bytes: number) {
    const queue = this.#blocked;
    this.#room += bytes;
    this.#blocked = undefined;
    if (!queue || this.closes > 0) return;
    if (this.isReset) return this.#events.writable(new Deno.errors.BrokenPipe());
    if (this.isCompletion) this.#send(queue);
    this.#events.writable();
  }

  #send(queue: OutboundQueue) {
    if (this.isReset) throw new Deno.errors.BrokenPipe();
    const bytes = new Uint8Array(Math.min(this.#room, 1 + this.random.below(400)));
    const length = queue.gather(bytes);
    this.other.received.push(...bytes.subarray(0, length));
    this.#room -= length;
    queue.advance(length);
  }
}
