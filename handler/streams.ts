import { ByteBuf } from "../buffer/byte_buf.ts";
import type { Channel } from "../channel/channel.ts";
import { ClosedChannelError } from "../channel/errors.ts";
import { holdOpen, messages } from "./message_reader.ts";

/** A channel as a pair of web streams. */
export interface ChannelStreams<R, W> {
  /** The messages, with each `ByteBuf` copied to a `Uint8Array`. Cancelling it closes the channel. */
  readonly readable: ReadableStream<R>;
  /** Writes and flushes each chunk. Closing it ends the output, and aborting it aborts the channel. */
  readonly writable: WritableStream<W>;
}

/**
 * A channel as web streams, with backpressure and errors both ways. It reads through `messages(channel)`, so call it
 * when you would call that. After the peer's end of input, the channel waits for a locked `writable` to be closed.
 *
 * @example
 * ```ts
 * import { type Channel, streams } from "@sluice/net";
 *
 * async function compress(channel: Channel): Promise<void> {
 *   const { readable, writable } = streams(channel);
 *   await readable.pipeThrough(new CompressionStream("gzip")).pipeTo(writable);
 * }
 * ```
 */
export function streams<R = Uint8Array<ArrayBuffer>, W = Uint8Array>(channel: Channel): ChannelStreams<R, W> {
  const reader = messages(channel);
  let iterator = reader[Symbol.asyncIterator]();
  const recheck = holdOpen(reader, () => writable.locked && !channel.isOutputShutdown);
  let isCancelled = false;
  const readable = new ReadableStream<R>({
    async pull(controller) {
      const { done, value } = await iterator.next();
      const chunk = value instanceof ByteBuf ? takeBytes(value) : value;
      if (isCancelled) return;
      if (done) controller.close();
      else controller.enqueue(chunk as R);
    },
    async cancel() {
      isCancelled = true;
      await channel.close();
      await iterator.return!();
    },
  }, { highWaterMark: 0 });
  const writable: WritableStream<W> = new WritableStream<W>({
    start(controller) {
      controller.signal.addEventListener("abort", () => channel.abort());
      channel.closeFuture.addListener(() => controller.error(ClosedChannelError.of(channel, "write to")));
    },
    async write(chunk) {
      await channel.writeAndFlush(chunk);
    },
    async close() {
      await channel.shutdownOutput().finally(recheck);
    },
    async abort() {
      await channel.closeFuture;
    },
  });
  channel.closeFuture.addListener(() => {
    if (readable.locked) return;
    // Nobody is reading. Leaving the loop lets the reader log the errors that wait, and a later read begins another.
    iterator.return!();
    iterator = reader[Symbol.asyncIterator]();
  });
  return { readable, writable };
}

function takeBytes(buf: ByteBuf): Uint8Array {
  const bytes = buf.toUint8Array();
  buf.release();
  return bytes;
}
