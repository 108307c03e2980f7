import type { ByteBufAllocator } from "../../buffer/allocator.ts";
import type { ChannelOption, WriteBufferWaterMark } from "./option.ts";

/** A channel's options. A change takes effect on a live channel. */
export interface ChannelConfig {
  /** An option's value, read from the kernel where the transport can; undefined where it is not known. */
  getOption<T>(option: ChannelOption<T>): T | undefined;
  /** Sets an option. A bad value throws; an option that the channel cannot honour logs a warning and returns false. */
  setOption<T>(option: ChannelOption<T>, value: NoInfer<T>): boolean;
  /** Every option that the channel honours and knows the value of. */
  getOptions(): Map<ChannelOption<unknown>, unknown>;
  /** Sets options in order, and returns whether all were honoured. */
  setOptions(options: Iterable<readonly [ChannelOption<unknown>, unknown]>): boolean;
  /** `AUTO_READ`. */
  autoRead: boolean;
  /** `AUTO_CLOSE`. */
  autoClose: boolean;
  /** `ALLOW_HALF_CLOSURE`. */
  allowHalfClosure: boolean;
  /** `CONNECT_TIMEOUT_MILLIS`. */
  connectTimeoutMillis: number;
  /** `WRITE_BUFFER_WATER_MARK`. */
  writeBufferWaterMark: WriteBufferWaterMark;
  /** `ALLOCATOR`. */
  allocator: ByteBufAllocator;
}
