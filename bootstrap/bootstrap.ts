import { checkOptions } from "../internal/checks.ts";
import type { Core } from "../channel/core/_core.ts";
import { Opener } from "../channel/core/_opener.ts";
import { permitted } from "../channel/address/_permissions.ts";
import { alternatives } from "../channel/address/_race.ts";
import { SocketAddress } from "../channel/address/address.ts";
import type { Channel } from "../channel/channel.ts";
import { describeType, UnknownHostError } from "../channel/errors.ts";
import type { AbortOptions } from "../internal/abort.ts";
import type { EventLoopGroup } from "../channel/loop/event_loop_group.ts";
import type { ChannelFuture, ChannelPromise } from "../channel/loop/future.ts";
import { AddressResolverGroup, DefaultAddressResolverGroup, needsForbiddenLookup } from "../resolver/resolver_group.ts";
import { AbstractBootstrap, type AbstractBootstrapConfig, checkGroup, toAddress } from "./abstract_bootstrap.ts";

/** A snapshot of what a {@linkcode Bootstrap} was given. */
export interface BootstrapConfig extends AbstractBootstrapConfig {
  /** The address that `connect()` uses. */
  readonly remoteAddress?: SocketAddress;
  /** What resolves names. */
  readonly resolver: AddressResolverGroup;
}

/**
 * Makes clients, and datagram channels. One bootstrap can make any number.
 *
 * @example
 * ```ts
 * import { Bootstrap, DenoSocketChannel, EventLoopGroup, StringEncoder } from "@sluice/net";
 *
 * await using group = new EventLoopGroup();
 * await using channel = await new Bootstrap()
 *   .group(group)
 *   .channel(DenoSocketChannel)
 *   .handler((channel) => channel.pipeline.addLast(new StringEncoder()))
 *   .connect("localhost", 8007);
 * await channel.writeAndFlush("hello\n");
 * ```
 */
export class Bootstrap<C extends Channel = Channel> extends AbstractBootstrap<C, BootstrapConfig> {
  /** Makes an empty bootstrap. */
  constructor() {
    super({ options: new Map(), attrs: new Map(), resolver: DefaultAddressResolverGroup.INSTANCE });
  }

  /** Sets the class of channel, and so the transport. It can be set once. */
  channel<T extends Channel>(type: new () => T): Bootstrap<T> {
    return this.withFactory(() => new type(), type) as Bootstrap as Bootstrap<T>;
  }

  /** Like {@linkcode Bootstrap.channel}, for a channel whose constructor takes arguments. */
  channelFactory<T extends Channel>(factory: () => T): Bootstrap<T> {
    return this.withFactory(factory, factory) as Bootstrap as Bootstrap<T>;
  }

  /** Sets the address that `connect()` uses. */
  remoteAddress(...address: [host: string, port: number] | [address: SocketAddress]): this {
    return this.with({ remoteAddress: toAddress(address) });
  }

  /** Sets what resolves names, or restores the default with `null`. */
  resolver(group: AddressResolverGroup | null): this {
    if (group !== null && !(group instanceof AddressResolverGroup)) {
      throw new TypeError(`Cannot resolve with ${describeType(group)}: expected an AddressResolverGroup`);
    }
    return this.with({ resolver: group ?? DefaultAddressResolverGroup.INSTANCE });
  }

  /** An independent copy, on another group if one is given. */
  clone(group?: EventLoopGroup): Bootstrap<C> {
    return new Bootstrap<C>().with({ ...this.config, group: group ? checkGroup(group) : this.config.group });
  }

  /** Connects to a host, trying each of its addresses. The future waits for an async initializer too. */
  connect(host: string, port: number, options?: AbortOptions): ChannelFuture<C>;
  /** Connects to an address. */
  connect(remoteAddress: SocketAddress, options?: AbortOptions): ChannelFuture<C>;
  /** Connects to an address from a local one, which needs the epoll transport. */
  connect(remoteAddress: SocketAddress, localAddress?: SocketAddress, options?: AbortOptions): ChannelFuture<C>;
  /** Connects to the address given to `remoteAddress`. */
  connect(options?: AbortOptions): ChannelFuture<C>;
  connect(...given: unknown[]): ChannelFuture<C> {
    const parameters = given.filter((it) => it !== undefined);
    const last = parameters.at(-1);
    const hasOptions = typeof last === "object" && !(last instanceof SocketAddress);
    const { signal } = checkOptions("a connect", hasOptions ? parameters.pop() as AbortOptions : {}, "signal");
    const { remoteAddress, localAddress, resolver } = this.validate().config;
    if (typeof parameters[0] === "number") throw new TypeError("Cannot connect to a port alone: pass the host first");
    const remote = parameters.length > 0 ? toAddress(parameters) : remoteAddress;
    if (!remote) throw new Error("Cannot connect: pass an address, or call remoteAddress() first");
    const local = parameters[1] instanceof SocketAddress ? parameters[1] : localAddress;

    const future = this.start(
      (channel, promise) => resolveAndConnect(channel.unsafe as Core, resolver, remote, local, promise),
      ({ unsafe }) => ((unsafe as Core).opener ??= new Opener(unsafe as Core)).expect(remote),
    );
    const abort = (): void => (future.channel.unsafe as Core).closeForcibly(signal!.reason);
    if (signal?.aborted) abort();
    signal?.addEventListener("abort", abort);
    return signal ? future.addListener(() => signal.removeEventListener("abort", abort)) : future;
  }

  /** The calls that must still be made. @internal */
  protected override missing(): string[] {
    return [...super.missing(), ...this.config.handler ? [] : ["handler()"]];
  }

  /** Rejects a listener. @internal */
  protected prepare(channel: Channel): void {
    const { transport } = channel.unsafe as Core;
    if (transport.kind === "listener") throw new TypeError(`Cannot use ${transport.name} here: use a ServerBootstrap`);
  }
}

async function resolveAndConnect(
  core: Core,
  resolvers: AddressResolverGroup,
  remote: SocketAddress,
  local: SocketAddress | undefined,
  promise: ChannelPromise,
): Promise<void> {
  try {
    const resolver = resolvers.getResolver(core.loop);
    const signal = core.opener?.signal;
    signal?.throwIfAborted();
    if (resolver.isSupported(remote) && !resolver.isResolved(remote) && !needsForbiddenLookup(resolvers, remote)) {
      const addresses = permitted(await resolver.resolveAll(remote, { signal }));
      if (addresses.length === 0) throw new UnknownHostError(`Cannot resolve ${remote}: it has no address`);
      alternatives.set(remote = addresses[0], addresses);
    }
    core.channel.connect(remote, local, promise);
  } catch (error) {
    promise.tryFailure(error);
  }
}
