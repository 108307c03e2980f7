// Each option's range and the channels that it is for, and the strategies that size reads and messages.
import { assert, assertEquals, assertMatch, assertThrows } from "@std/assert";
import * as net from "@sluice/net";
import { test } from "../../support/scope.ts";
import { Puppet } from "../../support/scripted.ts";

const O = net.ChannelOption;
const INT32 = 2 ** 31 - 1;
const channelOf = (kind: net.TransportKind) => new net.Channel({ name: kind, kind, supports: () => false });

test("a numeric option takes exactly its range", () => {
  const ranges: [min: number, max: number, ...net.ChannelOption<number>[]][] = [
    [1, INT32, O.WRITE_SPIN_COUNT, O.MAX_MESSAGES_PER_READ, O.SO_RCVBUF, O.SO_SNDBUF],
    [0, INT32, O.MAX_CONNECTIONS, O.SO_BACKLOG, O.TCP_USER_TIMEOUT],
    [0, Number.MAX_SAFE_INTEGER, O.PAUSE_READS_AT_PENDING_BYTES, O.MAX_PENDING_WRITE_BYTES],
    [-INT32, 65535, O.SO_LINGER],
    [1, 32767, O.TCP_KEEPIDLE, O.TCP_KEEPINTVL],
    [1, 127, O.TCP_KEEPCNT],
  ];
  for (const [min, max, ...options] of ranges) {
    for (const option of options) {
      assertEquals([option.validate(min), option.validate(max)], [min, max]);
      for (const bad of [min - 1, max + 1, 1.5]) assertThrows(() => option.validate(bad), RangeError, option.name);
    }
  }
});

test("an option needs a name, and a value that is neither null nor undefined", () => {
  for (const name of ["", 1]) assertThrows(() => O.newInstance(name as string), TypeError, "name");
  for (const value of [null, undefined]) assertThrows(() => O.valueOf("ANY").validate(value), TypeError, "ANY");
});

test("the water marks may meet but not cross, and are copied when set", () => {
  const { config } = channelOf("stream");
  const marks = { low: 10, high: 10 };
  config.writeBufferWaterMark = marks;
  marks.high = 20;
  assertThrows(() => config.setOption(O.WRITE_BUFFER_LOW_WATER_MARK, 11), RangeError);
  assertThrows(() => config.setOption(O.WRITE_BUFFER_HIGH_WATER_MARK, 9), RangeError);
  assertThrows(() => config.writeBufferWaterMark = { low: -1, high: 0 }, RangeError);
  assertEquals(config.writeBufferWaterMark, { low: 10, high: 10 });
});

test("each kind of channel honours the options that the manual gives it", () => {
  const manual = Deno.readTextFileSync(new URL("../../../docs/options.md", import.meta.url));
  const rows = [...manual.matchAll(/^\| `(\w+)` +\|[^|]+\| (All|Listeners|Streams|Streams, UDP) +\|/gm)];
  assertEquals(rows.length, 14);
  for (const [kind, word] of [["stream", "Streams"], ["datagram", "UDP"], ["listener", "Listeners"]] as const) {
    const options = channelOf(kind).config.getOptions();
    for (const [, name, users] of rows) {
      assertEquals(options.has(O.valueOf(name)), users === "All" || users.includes(word), `${name} for ${word}`);
    }
    assertEquals(options.get(O.MAX_MESSAGES_PER_READ), kind === "datagram" ? 1 : 16);
  }
});

test("an option that cannot be honoured has no value, and does not stop the ones after it", (t) => {
  const { config } = channelOf("datagram");
  assert(!config.setOptions([[O.TCP_NODELAY, true], [O.AUTO_READ, false]]));
  assertEquals([config.getOption(O.TCP_NODELAY), config.autoRead], [undefined, false]);
  assertMatch(t.takeLogs(), /TCP_NODELAY.*only the stream channels/);
});

test("an option that the new socket refuses is forgotten, and one without a value is not listed", async (t) => {
  const socket = Object.assign(new Puppet(), { setOption: (option: unknown) => option === O.SO_SNDBUF });
  const connect = () => Promise.resolve(socket);
  const channel = new net.Channel({ name: "Own", kind: "stream", supports: () => true, connect });
  const { config } = await new net.Bootstrap().group(t.group).channelFactory(() => channel).handler({})
    .option(O.SO_SNDBUF, 1).option(O.SO_RCVBUF, 2).connect("127.0.0.1", 1);
  assertEquals([config.getOption(O.SO_SNDBUF), config.getOptions().has(O.SO_RCVBUF)], [1, false]);
  assertMatch(t.takeLogs(), /^Own cannot honour SO_RCVBUF = 2/);
});

test("receive allocators keep within their bounds, and refuse impossible ones", () => {
  const sizes = (allocator: net.RecvByteBufAllocator) => {
    const handle = allocator.newHandle();
    const after = (bytes: number) => {
      for (let i = 0; i < 100; i++) handle.record(bytes);
      return handle.guess();
    };
    return [handle.guess(), after(1), after(2 ** 30), allocator.newHandle().guess()];
  };
  const adaptive = (options: object) => new net.AdaptiveRecvByteBufAllocator(options);
  assertEquals(sizes(adaptive({ minimum: 100, initial: 150, maximum: 3000 })), [150, 100, 3000, 150]);
  assertEquals(sizes(adaptive({ minimum: 2000 })), [2000, 2000, 65536, 2000]);
  assertEquals(sizes(adaptive({ maximum: 500 })), [500, 64, 500, 500]);
  assertEquals(sizes(new net.FixedRecvByteBufAllocator(7)), [7, 7, 7, 7]);
  for (const bad of [{ minimum: 0 }, { maximum: 2 ** 30 + 1 }, { initial: 63 }, { initial: 65537 }]) {
    assertThrows(() => adaptive(bad), RangeError, Object.keys(bad)[0]);
  }
  for (const bad of [0, 2 ** 30 + 1]) assertThrows(() => new net.FixedRecvByteBufAllocator(bad), RangeError);
});

test("a message that a handler holds counts for its text and plain data, or for what the estimator says", () => {
  const weigh = (message: unknown, estimator?: net.MessageSizeEstimator) => {
    const channel = new net.EmbeddedChannel({
      write: (ctx, message, promise) => new net.PendingWriteQueue(ctx).add(message, promise),
    });
    if (estimator) channel.config.setOption(O.MESSAGE_SIZE_ESTIMATOR, estimator);
    channel.write(message);
    return channel.pendingWriteBytes;
  };
  const text = "x".repeat(1000);
  const cases: [unknown, number, net.MessageSizeEstimator?][] = [
    [text, 1000],
    [null, 8],
    [new ArrayBuffer(1000), 1000],
    [[new ArrayBuffer(1000)], 8 + 1000],
    [new Uint16Array(1000), 8],
    [[net.Unpooled.copiedBuffer(text), new Uint8Array(1000), null], 3 * 8 + 2000],
    [{ key: [{ key: text }] }, 5 * 8 + 1006],
    [[Object.assign(new Map(), { text })], 3 * 8 + 1004],
    [text, 5, () => 5],
  ];
  for (const [message, size, estimator] of cases) assertEquals(weigh(message, estimator) - weigh(""), size);
});
