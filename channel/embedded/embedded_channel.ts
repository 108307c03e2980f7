import { retain } from "../../buffer/reference_counted.ts";
import { checkMillis } from "../../internal/checks.ts";
import { discard } from "../../internal/counted.ts";
import { Queue } from "../../internal/queue.ts";
import { SocketAddress } from "../address/address.ts";
import { Channel } from "../channel.ts";
import { ChannelOption } from "../config/option.ts";
import { type Core, coreOf } from "../core/_core.ts";
import { log } from "../logger.ts";
import type { HandlerOrInitializer } from "../pipeline/handler.ts";
import type { Transport, TransportSocket } from "../transport.ts";
import { VirtualLoop } from "./_virtual_loop.ts";

class EmbeddedAddress extends SocketAddress {
  override toString(): string {
    return "embedded";
  }
}

const ADDRESS = new EmbeddedAddress();
const TRANSPORT: Transport = { name: "EmbeddedChannel", kind: "stream", sendsMessages: true, supports: () => false };

function socketInto(written: Queue<unknown>): TransportSocket {
  return {
    localAddress: ADDRESS,
    remoteAddress: ADDRESS,
    start() {},
    setReading() {},
    read() {},
    close() {},
    write(queue) {
      while (queue.first) {
        written.push(retain(queue.first.message));
        queue.remove();
      }
      return true;
    },
  };
}

/**
 * A channel with no socket and a virtual clock, for testing handlers. Messages that pass the last handler and writes
 * that pass the first are kept for the test to read. An error that no handler takes is thrown by the next call.
 *
 * @example
 * ```ts
 * import { EmbeddedChannel, LineBasedFrameDecoder, StringDecoder, Unpooled } from "@sluice/net";
 *
 * const channel = new EmbeddedChannel(new LineBasedFrameDecoder(), new StringDecoder());
 * channel.writeInbound(Unpooled.copiedBuffer("one\ntwo\n"));
 * console.log(channel.readInbound<string>()); // one
 * channel.finishAndReleaseAll();
 * ```
 */
export class EmbeddedChannel extends Channel {
  readonly #loop = new VirtualLoop((error) => this.#errors.push(error));
  readonly #inbound = new Queue<unknown>();
  readonly #outbound: Queue<unknown>;
  readonly #errors: unknown[] = [];

  /** Makes an active channel with these handlers. */
  constructor(...handlers: HandlerOrInitializer[]) {
    const written = new Queue<unknown>();
    super(TRANSPORT, { socket: socketInto(written) });
    this.#outbound = written;
    this.config.setOption(ChannelOption.PAUSE_READS_AT_PENDING_BYTES, 0);
    this.#core.closer.neverLinger();
    this.#core.pipeline.unhandled = {
      message: (message) => this.#inbound.push(message),
      error: (error) => this.#errors.push(error),
    };
    this.pipeline.addLast(...handlers);
    this.#loop.register(this);
    this.runPendingTasks();
  }

  get #core(): Core {
    return coreOf(this);
  }

  /** Delivers messages as one read, whatever `AUTO_READ` says. Returns whether `readInbound` has something. */
  writeInbound(...messages: unknown[]): boolean {
    if (!this.#core.input.isHandled) {
      messages.forEach(discard);
      throw this.#core.closedError("deliver to");
    }
    this.#core.readInScope(() => {
      for (const message of messages) this.pipeline.fireChannelRead(message);
      this.pipeline.fireChannelReadComplete();
    });
    this.runPendingTasks();
    return this.#inbound.length > 0;
  }

  /** Writes and flushes messages, throwing if a write fails. Returns whether `readOutbound` has something. */
  writeOutbound(...messages: unknown[]): boolean {
    for (const message of messages) {
      this.write(message).addListener(({ isSuccess, cause }) => isSuccess || this.#errors.push(cause));
    }
    this.flush();
    this.#loop.advance(0);
    if (this.#core.output.hasUnflushed) this.flush(); // A handler has passed a write on in a task.
    this.runPendingTasks();
    return this.#outbound.length > 0;
  }

  /** The oldest message that passed the last handler. The caller owns it. */
  readInbound<T = unknown>(): T | undefined {
    return this.#inbound.shift() as T | undefined;
  }

  /** The oldest flushed write that passed the first handler. The caller owns it. */
  readOutbound<T = unknown>(): T | undefined {
    return this.#outbound.shift() as T | undefined;
  }

  /** Runs the loop's tasks and due timers, and throws the first error that no handler took. */
  runPendingTasks(): void {
    this.advanceTimeBy(0);
  }

  /** Moves the virtual clock, running each timer at its time, and throws the first error that no handler took. */
  advanceTimeBy(millis: number): void {
    this.#loop.advance(checkMillis("the time to advance by", millis));
    if (this.#errors.length === 0) return;
    const [first, ...others] = new Set(this.#errors.splice(0));
    for (const error of others) log("warn", `No handler took a further error on ${this}`, error);
    throw first;
  }

  /**
   * Resolves once every async `channelRead` has settled, and every initializer has settled or waits for its next
   * message. Then it acts as `runPendingTasks`.
   */
  async settle(): Promise<void> {
    let flow;
    do {
      await new Promise((resolve) => setTimeout(resolve));
      flow = this.#core.pipeline.flow;
    } while (flow?.isRunning && !flow.awaitsInput);
    this.runPendingTasks();
  }

  /** Ends the input, as a peer's half-close does. */
  shutdownInput(): void {
    this.#core.readInScope(() => this.#core.input.end());
    this.runPendingTasks();
  }

  /** Ends the input and closes. Returns whether any message is left to read, in either direction. */
  finish(): boolean {
    this.#core.readInScope(() => this.#core.input.end());
    this.#core.closer.closeGently();
    this.runPendingTasks();
    return this.#inbound.length + this.#outbound.length > 0;
  }

  /** Like {@linkcode EmbeddedChannel.finish}, and releases the messages that were left. */
  finishAndReleaseAll(): boolean {
    try {
      return this.finish();
    } finally {
      [...this.#inbound.takeAll(), ...this.#outbound.takeAll()].forEach(discard);
    }
  }
}
