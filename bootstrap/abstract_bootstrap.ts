import { InetSocketAddress, SocketAddress } from "../channel/address/address.ts";
import { type AttributeKey, checkKey } from "../channel/attribute.ts";
import { Channel } from "../channel/channel.ts";
import { type ChannelOption, checkOption } from "../channel/config/option.ts";
import { coreOf } from "../channel/core/_core.ts";
import { failureOf } from "../channel/core/_opener.ts";
import type { Loop } from "../channel/loop/_loop.ts";
import { EventLoopGroup } from "../channel/loop/event_loop_group.ts";
import { type ChannelFuture, ChannelPromise, futures } from "../channel/loop/future.ts";
import { checkHandler } from "../channel/pipeline/_sharing.ts";
import type { HandlerOrInitializer } from "../channel/pipeline/handler.ts";
import { describeType } from "../internal/errors.ts";

/** A channel that is bound to an Internet address. */
export type BoundChannel<C extends Channel = Channel> = C & { readonly localAddress: InetSocketAddress };

/** A snapshot of what both kinds of bootstrap were given. */
export interface AbstractBootstrapConfig {
  /** The group for the channel. */
  readonly group?: EventLoopGroup;
  /** What makes the channel. */
  readonly channelFactory?: () => Channel;
  /** The channel's handler. */
  readonly handler?: HandlerOrInitializer;
  /** The address to bind, or to connect from. */
  readonly localAddress?: SocketAddress;
  /** The channel's options, in the order given. */
  readonly options: ReadonlyMap<ChannelOption<unknown>, unknown>;
  /** The channel's attributes. */
  readonly attrs: ReadonlyMap<AttributeKey<unknown>, unknown>;
}

export function toAddress([first, port]: readonly unknown[]): SocketAddress {
  if (first instanceof SocketAddress) return first;
  if (typeof first === "number" && port === undefined) return new InetSocketAddress("0.0.0.0", first);
  if (typeof first === "string") return new InetSocketAddress(first, port as number);
  throw new TypeError(
    `Cannot use ${describeType(first)} as an address: expected a host and a port, or a SocketAddress`,
  );
}

/** A copy of a map with one entry set as the last, or removed by `null`. */
export function withEntry<K>(map: ReadonlyMap<K, unknown>, key: K, value: unknown): Map<K, unknown> {
  const copy = new Map(map);
  copy.delete(key);
  return value === null ? copy : copy.set(key, value);
}

export function withOption<T>(
  options: AbstractBootstrapConfig["options"],
  option: ChannelOption<T>,
  value: T | null,
): Map<ChannelOption<unknown>, unknown> {
  checkOption(option);
  return withEntry(options, option, value === null ? null : option.validate(value));
}

/** What `Bootstrap` and `ServerBootstrap` share. `C` is the class of channel, and `S` the type of `config`. */
export abstract class AbstractBootstrap<C extends Channel, S extends AbstractBootstrapConfig> {
  #config: S;

  /** Starts from a configuration. @internal */
  protected constructor(config: S) {
    this.#config = Object.freeze(config);
  }

  /** What the bootstrap has been given so far. Later changes do not affect it, nor channels already started. */
  get config(): S {
    return this.#config;
  }

  /** Sets the group that runs the channel. It can be set once. */
  group(group: EventLoopGroup): this {
    if (this.config.group) throw new Error("Cannot set the group twice");
    return this.with({ group: checkGroup(group) });
  }

  /** Sets an option of the channel, or removes it with `null`. A bad value throws here. */
  option<T>(option: ChannelOption<T>, value: NoInfer<T> | null): this {
    return this.with({ options: withOption(this.config.options, option, value) });
  }

  /** Sets an attribute of the channel, or removes it with `null`. */
  attr<T>(key: AttributeKey<T>, value: NoInfer<T> | null): this {
    return this.with({ attrs: withEntry(this.config.attrs, checkKey(key), value) });
  }

  /** Sets the channel's handler or initializer. */
  handler(handler: HandlerOrInitializer): this {
    return this.with({ handler: checkHandler(handler) });
  }

  /** Sets the address that `bind()` uses, or that a connect starts from. A port alone means every IPv4 interface. */
  localAddress(...address: [port: number] | [host: string, port: number] | [address: SocketAddress]): this {
    return this.with({ localAddress: toAddress(address) });
  }

  /** Throws an error that names whatever is missing. */
  validate(): this {
    const missing = this.missing().join(", ");
    if (missing) throw new Error(`Cannot start the bootstrap: call ${missing} first`);
    return this;
  }

  /** Makes a channel and registers it, without binding or connecting. */
  register(): ChannelFuture<C> {
    return this.start((_channel, promise) => promise.trySuccess());
  }

  /** Makes a channel and binds it to a port on every IPv4 interface, or on a host. Port 0 picks a free one. */
  bind(...address: [port: number] | [host: string, port: number] | [InetSocketAddress]): ChannelFuture<BoundChannel<C>>;
  /** Makes a channel and binds it to an address, by default the one given to `localAddress`. */
  bind(address?: SocketAddress): ChannelFuture<C>;
  bind(...address: unknown[]): ChannelFuture<C> {
    const local = address[0] === undefined ? this.config.localAddress : toAddress(address);
    this.validate();
    if (!local) throw new Error("Cannot bind: pass an address, or call localAddress() first");
    return this.start((channel, promise) => channel.bind(local, promise));
  }

  /** Changes the configuration. @internal */
  protected with(change: Partial<S> | Partial<AbstractBootstrapConfig>): this {
    this.#config = Object.freeze({ ...this.#config, ...change });
    return this;
  }

  /** Sets the factory, once. @internal */
  protected withFactory(channelFactory: () => Channel, given: unknown): this {
    if (typeof given !== "function") throw new TypeError(`Cannot make channels with ${describeType(given)}`);
    if (this.config.channelFactory) throw new Error("Cannot set the channel class or factory twice");
    return this.with({ channelFactory });
  }

  /** The calls that must still be made. @internal */
  protected missing(): string[] {
    return [...this.config.group ? [] : ["group()"], ...this.config.channelFactory ? [] : ["channel()"]];
  }

  /** Checks a new channel and readies it. The operation waits for a returned promise. @internal */
  protected abstract prepare(channel: Channel, config: S): Promise<void> | void;

  /** Makes, sets up and registers a channel, then runs an operation on it. Any failure closes it. @internal */
  protected start(
    operate: (channel: Channel, promise: ChannelPromise) => unknown,
    onRegistered?: (channel: Channel) => void,
  ): ChannelFuture<C> {
    const config = this.validate().config;
    let channel: Channel;
    try {
      channel = config.channelFactory!();
      if (!(channel instanceof Channel)) throw new TypeError(`Cannot use ${describeType(channel)} as a channel`);
    } catch (error) {
      channel = new Channel({ name: "Channel", kind: "stream", supports: () => false });
      channel.abort();
      const failed = new ChannelPromise(channel as C);
      futures.markOperation(failed);
      return failed.setFailure(error);
    }
    const core = coreOf(channel);
    const result = new ChannelPromise(channel as C);
    const operated = channel.newPromise();
    const registered = channel.newPromise();
    const fail = (error: unknown): void => core.closeForcibly(error);
    const finish = (): void => {
      channel.closeFuture.removeListener(finish);
      if (operated.isSuccess && core.cause === undefined) result.trySuccess();
      else result.tryFailure(failureOf(core));
    };
    futures.markOperation(result);
    channel.closeFuture.addListener(finish);
    operated.addListener(({ isSuccess, cause }) => {
      if (!isSuccess) return fail(cause);
      core.pipeline.whenSetUp(() => {
        if (core.cause === undefined) finish();
      });
    });
    try {
      core.moveTo(config.group!.next() as Loop);
      channel.config.setOptions(config.options);
      for (const [key, value] of config.attrs) channel.attr(key).set(value);
      if (config.handler) channel.pipeline.addLast(config.handler);
      const prepared = this.prepare(channel, config);
      const run = (): void => core.execute(() => operate(channel, operated));
      prepared?.catch(fail);
      registered.addListener(({ isSuccess, cause }) => {
        if (!isSuccess) fail(cause);
        else if (prepared) prepared.then(run, fail);
        else run();
      });
      core.register(core.loop, registered);
      onRegistered?.(channel);
    } catch (error) {
      fail(error);
    }
    return result;
  }
}

export function checkGroup(group: EventLoopGroup): EventLoopGroup {
  if (group instanceof EventLoopGroup) return group;
  const hint = "A WorkerEventLoopGroup runs only a server's children, as in .group(new EventLoopGroup(), workers)";
  throw new TypeError(`Cannot use ${describeType(group)} here: expected an EventLoopGroup. ${hint}`);
}
