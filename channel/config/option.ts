import { type ByteBufAllocator, PooledByteBufAllocator, UnpooledByteBufAllocator } from "../../buffer/allocator.ts";
import { checkBoolean, checkInteger, checkMillis } from "../../internal/checks.ts";
import { allowedEnv } from "../../internal/runtime.ts";
import { log } from "../logger.ts";
import { AdaptiveRecvByteBufAllocator, type RecvByteBufAllocator } from "./recv_allocator.ts";
import { estimateSize, type MessageSizeEstimator } from "./size_estimator.ts";

/** A channel stops being writable above `high` pending bytes, and is writable again below `low` or when empty. */
export interface WriteBufferWaterMark {
  /** The lower mark. */
  readonly low: number;
  /** The upper mark. */
  readonly high: number;
}

/** What makes an option. */
export interface OptionDefinition<T> {
  /** Returns the value to keep, or throws if the given one is bad. */
  validate?(value: T): T;
  /** The value until one is set. */
  defaultValue?: T;
}

const registry = new Map<string, ChannelOption<unknown>>();
const INT32 = 0x7fffffff;

function defaultAllocator(): ByteBufAllocator {
  const variable = "SLUICE_ALLOCATOR";
  const choice = allowedEnv(variable);
  if (choice === "unpooled") return UnpooledByteBufAllocator.DEFAULT;
  if (choice && choice !== "pooled") log("warn", `Cannot use ${variable}=${choice}: expected pooled or unpooled`);
  return PooledByteBufAllocator.DEFAULT;
}

/**
 * A typed setting of a channel, which validates its own values.
 *
 * @example
 * ```ts
 * import { Bootstrap, ChannelOption } from "@sluice/net";
 *
 * new Bootstrap().option(ChannelOption.CONNECT_TIMEOUT_MILLIS, 5000);
 * ```
 */
export class ChannelOption<T> {
  /** The unique name. */
  readonly name: string;
  /** The value until one is set; undefined where the system or the kind of channel decides. */
  readonly defaultValue: T | undefined;
  readonly #definition: OptionDefinition<T>;

  private constructor(name: string, definition: OptionDefinition<T>) {
    this.name = name;
    this.defaultValue = definition.defaultValue;
    this.#definition = definition;
  }

  /** Registers a new option, for a transport of your own. Throws if the name is taken. */
  static newInstance<T>(name: string, definition: OptionDefinition<T> = {}): ChannelOption<T> {
    if (typeof name !== "string" || name === "") throw new TypeError("Cannot make an option without a name");
    if (registry.has(name)) throw new Error(`Cannot make the option "${name}": the name is taken`);
    const option = new ChannelOption(name, definition);
    registry.set(name, option);
    return option;
  }

  /** The option with this name, registered on first use. */
  static valueOf<T>(name: string): ChannelOption<T> {
    return registry.get(name) as ChannelOption<T> | undefined ?? ChannelOption.newInstance(name);
  }

  /** Whether an option has this name. */
  static exists(name: string): boolean {
    return registry.has(name);
  }

  /** Returns the value to keep, or throws an error that names the option and its rule. */
  validate(value: T): T {
    if (value === undefined || value === null) throw new TypeError(`Cannot set ${this.name} to ${value}`);
    return this.#definition.validate?.(value) ?? value;
  }

  /** The name. */
  toString(): string {
    return this.name;
  }

  static #flag(name: string, defaultValue?: boolean): ChannelOption<boolean> {
    return this.newInstance(name, { defaultValue, validate: (value) => checkBoolean(name, value) });
  }

  static #integer(name: string, min: number, max?: number, defaultValue?: number): ChannelOption<number> {
    return this.newInstance(name, { defaultValue, validate: (value) => checkInteger(name, value, min, max) });
  }

  static #millis(name: string): ChannelOption<number> {
    return this.newInstance(name, { defaultValue: 30_000, validate: (value) => checkMillis(name, value) });
  }

  static #strategy<T>(
    name: string,
    defaultValue: T,
    expected: string,
    method: (value: T) => unknown,
  ): ChannelOption<T> {
    const validate = (value: T): T => {
      if (value && typeof method(value) === "function") return value;
      throw new TypeError(`Cannot set ${name} to ${Deno.inspect(value)}: expected ${expected}`);
    };
    return this.newInstance(name, { defaultValue, validate });
  }

  /** How long a connect may take, its look-up included: 30,000. 0 is off. */
  static readonly CONNECT_TIMEOUT_MILLIS: ChannelOption<number> = this.#millis("CONNECT_TIMEOUT_MILLIS");
  /** How long a close waits without progress before it fails the remaining writes: 30,000. 0 is off. */
  static readonly CLOSE_TIMEOUT_MILLIS: ChannelOption<number> = this.#millis("CLOSE_TIMEOUT_MILLIS");
  /** Whether the channel reads by itself: true. When false, each `read()` delivers one message. */
  static readonly AUTO_READ: ChannelOption<boolean> = this.#flag("AUTO_READ", true);
  /** Whether a failed socket write closes the channel, rather than only its output: true. */
  static readonly AUTO_CLOSE: ChannelOption<boolean> = this.#flag("AUTO_CLOSE", true);
  /** Whether the channel stays open after the peer's end of input: false. */
  static readonly ALLOW_HALF_CLOSURE: ChannelOption<boolean> = this.#flag("ALLOW_HALF_CLOSURE", false);
  /** The socket writes for one channel before others get a turn: 16. */
  static readonly WRITE_SPIN_COUNT: ChannelOption<number> = this.#integer("WRITE_SPIN_COUNT", 1, INT32, 16);
  /** The reads for one channel before others get a turn: 16 for streams and listeners, otherwise 1. */
  static readonly MAX_MESSAGES_PER_READ: ChannelOption<number> = this.#integer("MAX_MESSAGES_PER_READ", 1, INT32);
  /** Reading stops while more bytes wait to be written: 4 MiB for accepted channels, otherwise 0, which is off. */
  static readonly PAUSE_READS_AT_PENDING_BYTES: ChannelOption<number> = this.#integer(
    "PAUSE_READS_AT_PENDING_BYTES",
    0,
  );
  /** A write made while more bytes wait fails, and closes the channel: 256 MiB. 0 is off. */
  static readonly MAX_PENDING_WRITE_BYTES: ChannelOption<number> = this.#integer(
    "MAX_PENDING_WRITE_BYTES",
    0,
    undefined,
    256 << 20,
  );
  /** A server stops accepting while this many of its connections are open: 0, which is off. */
  static readonly MAX_CONNECTIONS: ChannelOption<number> = this.#integer("MAX_CONNECTIONS", 0, INT32, 0);
  /** Both water marks: 32 KiB and 64 KiB. */
  static readonly WRITE_BUFFER_WATER_MARK: ChannelOption<WriteBufferWaterMark> = this.newInstance<WriteBufferWaterMark>(
    "WRITE_BUFFER_WATER_MARK",
    {
      defaultValue: Object.freeze({ low: 32768, high: 65536 }),
      validate: ({ low, high }) =>
        Object.freeze({
          low: checkInteger("WRITE_BUFFER_WATER_MARK.low", low, 0),
          high: checkInteger("WRITE_BUFFER_WATER_MARK.high", high, low),
        }),
    },
  );
  /** The upper water mark alone, which must not be below the lower. */
  static readonly WRITE_BUFFER_HIGH_WATER_MARK: ChannelOption<number> = this.#integer(
    "WRITE_BUFFER_HIGH_WATER_MARK",
    0,
  );
  /** The lower water mark alone, which must not be above the upper. */
  static readonly WRITE_BUFFER_LOW_WATER_MARK: ChannelOption<number> = this.#integer("WRITE_BUFFER_LOW_WATER_MARK", 0);
  /** Where the channel's buffers come from: the shared pool, unless `SLUICE_ALLOCATOR=unpooled`. */
  static readonly ALLOCATOR: ChannelOption<ByteBufAllocator> = this.#strategy(
    "ALLOCATOR",
    defaultAllocator(),
    "a ByteBufAllocator",
    (value) => value.buffer,
  );
  /** How large each read is: adaptive. */
  static readonly RCVBUF_ALLOCATOR: ChannelOption<RecvByteBufAllocator> = this.#strategy<RecvByteBufAllocator>(
    "RCVBUF_ALLOCATOR",
    new AdaptiveRecvByteBufAllocator(),
    "a RecvByteBufAllocator",
    (value) => value.newHandle,
  );
  /** What a waiting message counts for: its bytes, 0 for a file region, else 8; at a handler, its text and data. */
  static readonly MESSAGE_SIZE_ESTIMATOR: ChannelOption<MessageSizeEstimator> = this.#strategy(
    "MESSAGE_SIZE_ESTIMATOR",
    estimateSize,
    "a function",
    (value) => value,
  );

  /** Whether small writes go out at once: true. */
  static readonly TCP_NODELAY: ChannelOption<boolean> = this.#flag("TCP_NODELAY", true);
  /** Whether the system probes an idle peer: false. */
  static readonly SO_KEEPALIVE: ChannelOption<boolean> = this.#flag("SO_KEEPALIVE", false);
  /** How many connections may wait to be accepted: the system's maximum. */
  static readonly SO_BACKLOG: ChannelOption<number> = this.#integer("SO_BACKLOG", 0, INT32);
  /** Whether an address can be bound again while old connections linger: true for listeners. */
  static readonly SO_REUSEADDR: ChannelOption<boolean> = this.#flag("SO_REUSEADDR");
  /** Whether several sockets may bind one port. */
  static readonly SO_REUSEPORT: ChannelOption<boolean> = this.#flag("SO_REUSEPORT");
  /** The kernel's receive buffer. Linux reports twice what was set. */
  static readonly SO_RCVBUF: ChannelOption<number> = this.#integer("SO_RCVBUF", 1, INT32);
  /** The kernel's send buffer. Linux reports twice what was set. */
  static readonly SO_SNDBUF: ChannelOption<number> = this.#integer("SO_SNDBUF", 1, INT32);
  /** Seconds that the kernel's close waits for unsent bytes. Negative is off; 0 makes a close reset the connection. */
  static readonly SO_LINGER: ChannelOption<number> = this.#integer("SO_LINGER", -INT32, 65535);
  /** The IP type of service, or the IPv6 traffic class. */
  static readonly IP_TOS: ChannelOption<number> = this.#integer("IP_TOS", 0, 255);
  /** Whether datagrams may go to a broadcast address. */
  static readonly SO_BROADCAST: ChannelOption<boolean> = this.#flag("SO_BROADCAST");
  /** Idle seconds before the first keep-alive probe. */
  static readonly TCP_KEEPIDLE: ChannelOption<number> = this.#integer("TCP_KEEPIDLE", 1, 32767);
  /** Seconds between keep-alive probes. */
  static readonly TCP_KEEPINTVL: ChannelOption<number> = this.#integer("TCP_KEEPINTVL", 1, 32767);
  /** Unanswered keep-alive probes before the connection is dropped. */
  static readonly TCP_KEEPCNT: ChannelOption<number> = this.#integer("TCP_KEEPCNT", 1, 127);
  /** Milliseconds that sent bytes may stay unacknowledged before the connection is dropped. 0 is the system's. */
  static readonly TCP_USER_TIMEOUT: ChannelOption<number> = this.#integer("TCP_USER_TIMEOUT", 0, INT32);
  /** Whether this host is kept from receiving its own multicast datagrams: false. */
  static readonly IP_MULTICAST_LOOP_DISABLED: ChannelOption<boolean> = this.#flag("IP_MULTICAST_LOOP_DISABLED", false);
}

export function allOptions(): Iterable<ChannelOption<unknown>> {
  return registry.values();
}

export function checkOption<T>(option: ChannelOption<T>): ChannelOption<T> {
  if (option instanceof ChannelOption) return option;
  throw new TypeError(`Cannot use ${Deno.inspect(option)} as an option: expected a ChannelOption`);
}
