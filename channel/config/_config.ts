import type { ByteBufAllocator } from "../../buffer/allocator.ts";
import type { Core } from "../core/_core.ts";
import { wrapError } from "../errors.ts";
import { log } from "../logger.ts";
import type { Loop } from "../loop/_loop.ts";
import type { Transport } from "../transport.ts";
import { CORE_OPTIONS, withSetting } from "./_settings.ts";
import type { ChannelConfig } from "./channel_config.ts";
import { allOptions, ChannelOption, checkOption, type WriteBufferWaterMark } from "./option.ts";

const NO_OPTIONS: ReadonlyMap<ChannelOption<unknown>, unknown> = new Map();

export function honours(transport: Transport, option: ChannelOption<unknown>, value: unknown): boolean {
  return CORE_OPTIONS.get(option)?.[1].includes(transport.kind) ?? transport.supports(option, value);
}

/** Warns, once for each group, of an option that has no effect. */
export function warnUnhonoured(
  loop: Loop,
  transport: Transport,
  option: ChannelOption<unknown>,
  value: unknown,
  advice: string = adviceFor(transport, option, value),
): void {
  const warning = `${transport.name} cannot honour ${option} = ${Deno.inspect(value, { depth: 0 })}: ${advice}`;
  if (!loop.warned.has(warning)) log("warn", warning);
  if (!loop.isTerminated) loop.warned.add(warning);
}

function adviceFor(transport: Transport, option: ChannelOption<unknown>, value: unknown): string {
  if (transport.children && honours(transport.children, option, value)) return "set it with childOption()";
  if (option === ChannelOption.MAX_CONNECTIONS || option === ChannelOption.SO_BACKLOG) {
    return "it belongs to a server channel, so set it with ServerBootstrap.option()";
  }
  const kinds = CORE_OPTIONS.get(option)?.[1];
  if (kinds) return `it applies to ${kinds.join(" and ")} channels`;
  if (option === ChannelOption.IP_MULTICAST_LOOP_DISABLED) return "it belongs to DenoDatagramChannel";
  if (option === ChannelOption.SO_BROADCAST) {
    return "Deno always allows broadcasts, and only DenoDatagramChannel sends any";
  }
  if (!/^(SO|TCP|IP)_/.test(option.name)) return "only a transport written for that option can";
  if (transport.kind === "datagram") return "only the stream channels of the epoll transport can";
  const unstable = option === ChannelOption.SO_REUSEPORT ? ", as can a Deno listener on Linux with --unstable-net" : "";
  return `the epoll transport (@sluice/net/epoll) can${unstable}`;
}

export class Config implements ChannelConfig {
  readonly #core: Core;
  #socketOptions: Map<ChannelOption<unknown>, unknown> | undefined;

  constructor(core: Core) {
    this.#core = core;
  }

  /** The socket options that were set, in order. */
  get socketOptions(): ReadonlyMap<ChannelOption<unknown>, unknown> {
    return this.#socketOptions ?? NO_OPTIONS;
  }

  getOption<T>(option: ChannelOption<T>): T | undefined {
    const { settings, socket, transport } = this.#core;
    const row = CORE_OPTIONS.get(checkOption(option));
    if (row) return settings[row[0]] as T;
    const known = socket?.getOption?.(option) ?? this.#socketOptions?.get(option);
    return (known ?? (transport.supports(option, option.defaultValue) ? option.defaultValue : undefined)) as T;
  }

  setOption<T>(option: ChannelOption<T>, value: T): boolean {
    const core = this.#core;
    value = checkOption(option).validate(value);
    if (!honours(core.transport, option, value)) {
      warnUnhonoured(core.loop, core.transport, option, value);
      return false;
    }
    if (CORE_OPTIONS.has(option)) core.changeSettings(withSetting(core.settings, option, value));
    else if (core.socket && !this.#apply(option, value)) return false;
    else {
      this.#socketOptions ??= new Map();
      this.#socketOptions.set(option, value);
    }
    return true;
  }

  getOptions(): Map<ChannelOption<unknown>, unknown> {
    const options = new Map<ChannelOption<unknown>, unknown>();
    for (const option of allOptions()) {
      const value = this.getOption(option);
      if (value !== undefined && honours(this.#core.transport, option, value)) options.set(option, value);
    }
    return options;
  }

  setOptions(options: Iterable<readonly [ChannelOption<unknown>, unknown]>): boolean {
    let all = true;
    for (const [option, value] of options) all = this.setOption(option, value) && all;
    return all;
  }

  /** Gives a new socket the options, which may have changed while it was being opened. */
  applyToSocket(): void {
    for (const [option, value] of this.socketOptions) {
      if (!this.#apply(option, value)) this.#socketOptions!.delete(option);
    }
  }

  #apply(option: ChannelOption<unknown>, value: unknown): boolean {
    const { socket, loop, transport, localAddress } = this.#core;
    try {
      if (socket!.setOption?.(option, value)) return true;
    } catch (error) {
      throw wrapError(`set ${option} on ${this.#core.channel}`, error);
    }
    const advice = localAddress?.path === undefined ? "set it before the socket opens" : "it needs a TCP socket";
    warnUnhonoured(loop, transport, option, value, advice);
    return false;
  }

  get autoRead(): boolean {
    return this.#core.settings.autoRead;
  }

  set autoRead(value: boolean) {
    this.setOption(ChannelOption.AUTO_READ, value);
  }

  get autoClose(): boolean {
    return this.#core.settings.autoClose;
  }

  set autoClose(value: boolean) {
    this.setOption(ChannelOption.AUTO_CLOSE, value);
  }

  get allowHalfClosure(): boolean {
    return this.#core.settings.allowHalfClosure;
  }

  set allowHalfClosure(value: boolean) {
    this.setOption(ChannelOption.ALLOW_HALF_CLOSURE, value);
  }

  get connectTimeoutMillis(): number {
    return this.#core.settings.connectTimeout;
  }

  set connectTimeoutMillis(value: number) {
    this.setOption(ChannelOption.CONNECT_TIMEOUT_MILLIS, value);
  }

  get writeBufferWaterMark(): WriteBufferWaterMark {
    return this.#core.settings.waterMark;
  }

  set writeBufferWaterMark(value: WriteBufferWaterMark) {
    this.setOption(ChannelOption.WRITE_BUFFER_WATER_MARK, value);
  }

  get allocator(): ByteBufAllocator {
    return this.#core.settings.allocator;
  }

  set allocator(value: ByteBufAllocator) {
    this.setOption(ChannelOption.ALLOCATOR, value);
  }
}
