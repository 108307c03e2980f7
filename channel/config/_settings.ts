import type { ByteBufAllocator } from "../../buffer/allocator.ts";
import { checkInteger } from "../../internal/checks.ts";
import type { TransportKind } from "../transport.ts";
import { ChannelOption, type WriteBufferWaterMark } from "./option.ts";
import type { RecvByteBufAllocator } from "./recv_allocator.ts";
import type { MessageSizeEstimator } from "./size_estimator.ts";

/** The values of the options that the core honours itself, as plain fields for the hot paths. */
export class Settings {
  connectTimeout: number = ChannelOption.CONNECT_TIMEOUT_MILLIS.defaultValue!;
  closeTimeout: number = ChannelOption.CLOSE_TIMEOUT_MILLIS.defaultValue!;
  autoRead = true;
  autoClose = true;
  allowHalfClosure = false;
  writeSpinCount: number = ChannelOption.WRITE_SPIN_COUNT.defaultValue!;
  maxMessagesPerRead: number;
  pauseReadsAt: number;
  maxPending: number = ChannelOption.MAX_PENDING_WRITE_BYTES.defaultValue!;
  maxConnections = 0;
  waterMark: WriteBufferWaterMark = ChannelOption.WRITE_BUFFER_WATER_MARK.defaultValue!;
  allocator: ByteBufAllocator = ChannelOption.ALLOCATOR.defaultValue!;
  recvAllocator: RecvByteBufAllocator = ChannelOption.RCVBUF_ALLOCATOR.defaultValue!;
  estimator: MessageSizeEstimator = ChannelOption.MESSAGE_SIZE_ESTIMATOR.defaultValue!;

  constructor(kind: TransportKind, isAccepted: boolean) {
    this.maxMessagesPerRead = kind === "datagram" ? 1 : 16;
    this.pauseReadsAt = isAccepted ? 4 << 20 : 0;
  }

  get lowWaterMark(): number {
    return this.waterMark.low;
  }

  set lowWaterMark(low: number) {
    const { high } = this.waterMark;
    this.waterMark = Object.freeze({ low: checkInteger("WRITE_BUFFER_LOW_WATER_MARK", low, 0, high), high });
  }

  get highWaterMark(): number {
    return this.waterMark.high;
  }

  set highWaterMark(high: number) {
    const { low } = this.waterMark;
    this.waterMark = Object.freeze({ low, high: checkInteger("WRITE_BUFFER_HIGH_WATER_MARK", high, low) });
  }
}

const ALL: TransportKind[] = ["stream", "datagram", "listener"];
const WRITERS: TransportKind[] = ["stream", "datagram"];

const shared = new Map<string, Settings>();

/** The defaults, which channels share until one changes an option. */
export function defaultSettings(kind: TransportKind, isAccepted: boolean): Settings {
  const key = isAccepted ? "accepted" : kind;
  if (!shared.has(key)) shared.set(key, new Settings(kind, isAccepted));
  return shared.get(key)!;
}

/** Each core option's field, and the kinds of channel where it has an effect. */
export const CORE_OPTIONS: ReadonlyMap<ChannelOption<unknown>, [field: keyof Settings, kinds: TransportKind[]]> =
  new Map<
    ChannelOption<unknown>,
    [keyof Settings, TransportKind[]]
  >([
    [ChannelOption.CONNECT_TIMEOUT_MILLIS, ["connectTimeout", WRITERS]],
    [ChannelOption.CLOSE_TIMEOUT_MILLIS, ["closeTimeout", WRITERS]],
    [ChannelOption.AUTO_READ, ["autoRead", ALL]],
    [ChannelOption.AUTO_CLOSE, ["autoClose", ["stream"]]],
    [ChannelOption.ALLOW_HALF_CLOSURE, ["allowHalfClosure", ["stream"]]],
    [ChannelOption.WRITE_SPIN_COUNT, ["writeSpinCount", WRITERS]],
    [ChannelOption.MAX_MESSAGES_PER_READ, ["maxMessagesPerRead", ALL]],
    [ChannelOption.PAUSE_READS_AT_PENDING_BYTES, ["pauseReadsAt", WRITERS]],
    [ChannelOption.MAX_PENDING_WRITE_BYTES, ["maxPending", WRITERS]],
    [ChannelOption.MAX_CONNECTIONS, ["maxConnections", ["listener"]]],
    [ChannelOption.WRITE_BUFFER_WATER_MARK, ["waterMark", WRITERS]],
    [ChannelOption.WRITE_BUFFER_HIGH_WATER_MARK, ["highWaterMark", WRITERS]],
    [ChannelOption.WRITE_BUFFER_LOW_WATER_MARK, ["lowWaterMark", WRITERS]],
    [ChannelOption.ALLOCATOR, ["allocator", ALL]],
    [ChannelOption.RCVBUF_ALLOCATOR, ["recvAllocator", ["stream"]]],
    [ChannelOption.MESSAGE_SIZE_ESTIMATOR, ["estimator", WRITERS]],
  ]);

/** A copy with one validated option changed, or the same settings if it is no core option. */
export function withSetting(settings: Settings, option: ChannelOption<unknown>, value: unknown): Settings {
  const row = CORE_OPTIONS.get(option);
  return row ? Object.assign(new Settings("stream", false), settings, { [row[0]]: value }) : settings;
}
