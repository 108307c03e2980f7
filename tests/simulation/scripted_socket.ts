import type { OutboundQueue, SocketEvents, TransportSocket } from "@sluice/net";
import type { Random } from "../support/random.ts";

/** The byte at a position of either direction's stream. */
export const byteAt = (position: number) => position * 7 + (position >> 8) & 0xff;

/** A socket whose peer and kernel do only what the script says. It is written against the public API alone. */
export class ScriptedSocket implements TransportSocket {
  readonly localAddress = undefined;
  readonly remoteAddress = undefined;
  readonly wire: number[] = [];
  /** The bytes that the peer has sent, and those of them that the channel has read. */
  sent = 0;
  taken = 0;
  isEnded = false;
  isReset = false;
  isReading = false;
  fins = 0;
  closes = 0;
  #events!: SocketEvents;
  #room = 0;
  #blocked: OutboundQueue | undefined;

  /** With `isCompletion`, a write always finishes in a later step, as on the Deno transport. */
  constructor(readonly random: Random, readonly isCompletion: boolean, readonly fail: (problem: string) => void) {}

  start(events: SocketEvents) {
    this.#events = events;
  }

  setReading(isOn: boolean) {
    this.isReading = isOn;
  }

  read() {
    if (!this.isReading || this.closes > 0) this.fail("read from a socket that was not reading");
    if (this.isReset) throw new Deno.errors.ConnectionReset();
    if (this.taken === this.sent) return this.isEnded ? null : undefined;
    const buf = this.#events.allocateReadBuffer();
    const length = Math.min(buf.writableBytes, this.sent - this.taken, 1 + this.random.below(40));
    for (let i = 0; i < length; i++) buf.writeByte(byteAt(this.taken++));
    return buf;
  }

  write(queue: OutboundQueue) {
    if (this.#blocked || this.fins + this.closes > 0) this.fail("wrote to a socket that could take no write");
    if (this.isCompletion || (this.#room === 0 && !this.isReset)) return !(this.#blocked = queue);
    this.#send(queue);
    return true;
  }

  shutdownOutput() {
    this.fins++;
    return this.isCompletion ? Promise.resolve() : undefined;
  }

  close() {
    this.closes++;
    return this.isCompletion ? Promise.resolve() : undefined;
  }

  /** Reports input, if there is any and the channel wants it. */
  poll() {
    if (this.isReading && this.closes === 0 && (this.taken < this.sent || this.isEnded || this.isReset)) {
      this.#events.readable();
    }
  }

  /** The peer reads, which makes room. */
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
    const bytes = new Uint8Array(Math.min(this.#room, 1 + this.random.below(200))), length = queue.gather(bytes);
    this.wire.push(...bytes.subarray(0, length));
    this.#room -= length;
    queue.advance(length);
  }
}
