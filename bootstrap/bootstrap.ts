import { SocketAddress } from "../channel/address/address.ts";
import type { Channel } from "../channel/channel.ts";
import { type Core, coreOf } from "../channel/core/_core.ts";
import type { EventLoopGroup } from "../channel/loop/event_loop_group.ts";
import { type ChannelFuture, type ChannelPromise, futures } from "../channel/loop/future.ts";
import type { AbortOptions } from "../internal/abort.ts";
import { checkOptions } from "../internal/checks.ts";
import { describeType } from "../internal/errors.ts";
import { AddressResolverGroup, DefaultAddressResolverGroup } from "../resolver/resolver_group.ts";
import { findRoute, needsRoute } from "./_route.ts";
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
      (channel, promise) => resolveAndConnect(coreOf(channel), resolver, remote, local, promise),
      (channel) => coreOf(channel).opener.expect(remote),
    );
    if (signal) abortWith(signal, future);
    return future;
  }

  /** The calls that must still be made. @internal */
  protected override missing(): string[] {
    return [...super.missing(), ...this.config.handler ? [] : ["handler()"]];
  }

  /** Rejects a listener. @internal */
  protected prepare(channel: Channel): void {
    const { transport } = coreOf(channel);
    if (transport.kind === "listener") throw new TypeError(`Cannot use ${transport.name} here: use a ServerBootstrap`);
  }
}

function abortWith(signal: AbortSignal, future: ChannelFuture): void {
  const abort = (): void => {
    future.addListener(() => {}); // The caller knows of this failure.
    coreOf(future.channel).closeForcibly(signal.reason);
  };
  if (signal.aborted) return abort();
  signal.addEventListener("abort", abort);
  futures.whenDone(future, () => signal.removeEventListener("abort", abort));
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
    const { signal } = core.opener;
    signal.throwIfAborted();
    if (needsRoute(resolver, remote)) remote = await findRoute(resolver, remote, signal);
    core.channel.connect(remote, local, promise);
  } catch (error) {
    promise.tryFailure(error);
  }
}
