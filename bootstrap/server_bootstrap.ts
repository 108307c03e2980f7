import { type AttributeKey, checkKey } from "../channel/attribute.ts";
import type { Channel } from "../channel/channel.ts";
import { honours, warnUnhonoured } from "../channel/config/_config.ts";
import { defaultSettings, withSetting } from "../channel/config/_settings.ts";
import type { ChannelOption } from "../channel/config/option.ts";
import { coreOf } from "../channel/core/_core.ts";
import type { EventLoopGroup } from "../channel/loop/event_loop_group.ts";
import type { HandlerOrInitializer } from "../channel/pipeline/handler.ts";
import { Acceptor, checkChildHandler, loadHandlerModule, startChild } from "./_acceptor.ts";
import { Slots } from "./_slots.ts";
import {
  AbstractBootstrap,
  type AbstractBootstrapConfig,
  checkGroup,
  withEntry,
  withOption,
} from "./abstract_bootstrap.ts";
import { checkCloneable, closureError, serveOnWorkers } from "./workers/_server.ts";
import { poolOf, WorkerEventLoopGroup } from "./workers/worker_event_loop_group.ts";

/** A snapshot of what a {@linkcode ServerBootstrap} was given. */
export interface ServerBootstrapConfig extends AbstractBootstrapConfig {
  /** The group for accepted channels. */
  readonly childGroup?: EventLoopGroup | WorkerEventLoopGroup;
  /** Their handler, or the module that exports it. */
  readonly childHandler?: HandlerOrInitializer | URL;
  /** Their options, in the order given. */
  readonly childOptions: ReadonlyMap<ChannelOption<unknown>, unknown>;
  /** Their attributes. */
  readonly childAttrs: ReadonlyMap<AttributeKey<unknown>, unknown>;
}

/**
 * Makes servers. `option`, `attr` and `handler` apply to the listening channel, and their `child` forms to each
 * accepted one.
 *
 * @example
 * ```ts
 * import { DenoServerSocketChannel, EventLoopGroup, ServerBootstrap } from "@sluice/net";
 *
 * await using group = new EventLoopGroup();
 * const server = await new ServerBootstrap()
 *   .group(group)
 *   .channel(DenoServerSocketChannel)
 *   .childHandler({ channelRead: (ctx, message) => ctx.writeAndFlush(message) })
 *   .bind("127.0.0.1", 0);
 * console.log(`Echoing on port ${server.localAddress.port}`);
 * ```
 */
export class ServerBootstrap extends AbstractBootstrap<Channel, ServerBootstrapConfig> {
  /** Makes an empty bootstrap. */
  constructor() {
    super({ options: new Map(), attrs: new Map(), childOptions: new Map(), childAttrs: new Map() });
  }

  /** Sets the group that accepts, and the one that runs accepted channels (by default the same). It can be set once. */
  override group(group: EventLoopGroup, childGroup: EventLoopGroup | WorkerEventLoopGroup = group): this {
    if (!(childGroup instanceof WorkerEventLoopGroup)) checkGroup(childGroup);
    return super.group(group).with({ childGroup });
  }

  /** Sets the class of the listening channel, and so the transport. It can be set once. */
  channel(type: new () => Channel): this {
    return this.withFactory(() => new type(), type);
  }

  /** Like {@linkcode ServerBootstrap.channel}, for a channel whose constructor takes arguments. */
  channelFactory(factory: () => Channel): this {
    return this.withFactory(factory, factory);
  }

  /** Sets an option of each accepted channel, or removes it with `null`. A bad value throws here. */
  childOption<T>(option: ChannelOption<T>, value: NoInfer<T> | null): this {
    return this.with({ childOptions: withOption(this.config.childOptions, option, value) });
  }

  /** Sets an attribute of each accepted channel, or removes it with `null`. */
  childAttr<T>(key: AttributeKey<T>, value: NoInfer<T> | null): this {
    return this.with({ childAttrs: withEntry(this.config.childAttrs, checkKey(key), value) });
  }

  /**
   * Sets the initializer or sharable handler of each accepted channel, or the URL of a module that has one as its
   * default export. Worker threads need the URL.
   */
  childHandler(handler: HandlerOrInitializer | URL): this {
    return this.with({ childHandler: handler instanceof URL ? new URL(handler) : checkChildHandler(handler) });
  }

  /** An independent copy. */
  clone(): ServerBootstrap {
    return new ServerBootstrap().with(this.config);
  }

  /** Throws an error that names whatever is missing, or could not reach a worker thread. */
  override validate(): this {
    const { childGroup, childHandler, childOptions, childAttrs } = super.validate().config;
    // Water marks that contradict each other throw here, rather than for each connection.
    [...childOptions].reduce((settings, entry) => withSetting(settings, ...entry), defaultSettings("stream", true));
    if (!(childGroup instanceof WorkerEventLoopGroup)) return this;
    if (!(childHandler instanceof URL)) throw closureError();
    for (const [option, value] of childOptions) checkCloneable(`child option ${option}`, value);
    for (const [key, value] of childAttrs) checkCloneable(`child attribute "${key}"`, value);
    return this;
  }

  /** The calls that must still be made. @internal */
  protected override missing(): string[] {
    return [...super.missing(), ...this.config.childHandler ? [] : ["childHandler()"]];
  }

  /** Loads the child handler and adds the acceptor. @internal */
  protected async prepare(channel: Channel, config: ServerBootstrapConfig): Promise<void> {
    const core = coreOf(channel);
    const { transport, pipeline } = core;
    const { childGroup, childHandler } = config;
    const attrs = [...config.childAttrs];
    if (transport.kind !== "listener") {
      throw new TypeError(`Cannot listen with ${transport.name}: use a server channel`);
    }
    const options = [...config.childOptions].filter(([option, value]) => {
      const isHonoured = !transport.children || honours(transport.children, option, value);
      if (!isHonoured) warnUnhonoured(core.loop, transport.children!, option, value);
      return isHonoured;
    });
    const isThreaded = childGroup instanceof WorkerEventLoopGroup;
    const slots = Slots.create(isThreaded ? childGroup.size : 0);
    let acceptor: Acceptor | undefined;
    const settingsChanged = (): void => {
      slots.setLimit(core.settings.maxConnections);
      core.execute(() => acceptor?.admit());
    };
    core.overseer = { settingsChanged };
    settingsChanged();

    if (isThreaded) {
      acceptor = await serveOnWorkers(poolOf(childGroup), core, slots, String(childHandler), options, attrs);
    } else {
      const handler = await (childHandler instanceof URL ? loadHandlerModule(childHandler.href) : undefined);
      const setup = { handler: handler?.default ?? childHandler as HandlerOrInitializer, options, attrs };
      const nextLoop = childGroup!.next.bind(childGroup);
      // A socket that lingers after its close keeps its slot.
      const admit = (): void => acceptor!.admit();
      const overseer = {
        freed(): void {
          slots.free(0);
          core.runInScope(admit);
        },
      };
      acceptor = new Acceptor(slots, (child) => {
        if (!slots.take(0)) return false;
        coreOf(child).overseer = overseer;
        startChild(child, nextLoop, setup);
        return true;
      });
    }
    // After the user's initializer, so that the acceptor is last.
    await new Promise<void>((resolve) => pipeline.whenSetUp(resolve));
    if (acceptor) pipeline.addLast(acceptor);
  }
}
