// The server's side of RESP, the Redis protocol: commands in, replies out.
import {
  type ByteBuf,
  ByteToMessageDecoder,
  type ChannelHandlerContext,
  CorruptedFrameError,
  MessageToByteEncoder,
} from "@sluice/net";

const MAX_COMMAND = 64 << 20;
const MAX_LINE = 65536;
const MAX_ARGUMENTS = 1 << 20;
const LF = 10;
const CR = 13;
const DOLLAR = 36;
const STAR = 42;
const ZERO = 48;

/** Arguments and values are latin1 strings, one character a byte, which makes them binary-safe and good map keys. */
export type Command = string[];
export type Reply = string | number | bigint | null | { status: string } | { error: string };

export class RespDecoder extends ByteToMessageDecoder<Command> {
  // A command that arrives in pieces keeps its finished arguments here, so that nothing is parsed twice.
  #command: Command = [];
  #missing = 0;
  #size = 0;

  constructor() {
    super({ maxBufferedBytes: MAX_COMMAND + MAX_LINE });
  }

  protected decode(_ctx: ChannelHandlerContext, input: ByteBuf, out: Command[]): void {
    if (this.#missing === 0) {
      if (input.getByte(input.readerIndex) !== STAR) return decodeInline(input, out);
      const count = readLength(input, STAR, MAX_ARGUMENTS);
      if (count <= 0) return;
      this.#command = [];
      this.#missing = count;
      this.#size = 0;
    }
    for (; this.#missing > 0; this.#missing--) {
      const start = input.readerIndex;
      const length = readLength(input, DOLLAR, MAX_COMMAND - this.#size);
      if (length < 0 || input.readableBytes < length + 2) {
        input.readerIndex = start;
        return;
      }
      this.#command.push(input.readString(length, "latin1"));
      this.#size += length;
      if (input.readShort() !== (CR << 8 | LF)) throw new CorruptedFrameError("expected CRLF after a bulk string");
    }
    out.push(this.#command);
  }

  protected override decodeLast(): void {
    if (this.#missing > 0) throw new CorruptedFrameError("the input ended inside a command");
  }
}

/** Reads a line such as "$5\r\n", or returns -1 if it is not all there. */
function readLength(input: ByteBuf, marker: number, max: number): number {
  const start = input.readerIndex;
  const end = input.writerIndex;
  if (start < end && input.getByte(start) !== marker) {
    throw new CorruptedFrameError(`expected '${String.fromCharCode(marker)}'`);
  }
  let length = 0;
  for (let at = start + 1; at + 1 < end; at++) {
    const byte = input.getByte(at);
    if (byte === CR && at > start + 1 && input.getByte(at + 1) === LF) {
      input.readerIndex = at + 2;
      return length;
    }
    length = length * 10 + byte - ZERO;
    if (byte < ZERO || byte > ZERO + 9 || length > max || at > start + 20) {
      throw new CorruptedFrameError("invalid length");
    }
  }
  return -1;
}

/** A command as typed into telnet: words, or text in quotes. */
function decodeInline(input: ByteBuf, out: Command[]): void {
  const length = input.bytesBefore(LF);
  if ((length < 0 ? input.readableBytes : length) > MAX_LINE) throw new CorruptedFrameError("too big inline request");
  if (length < 0) return;
  const words = input.readString(length + 1, "latin1").matchAll(/"([^"]*)"|'([^']*)'|[^ \t\r\n]+/g);
  const command = Array.from(words, ([word, double, single]) => double ?? single ?? word);
  if (command.length > 0) out.push(command);
}

export class RespEncoder extends MessageToByteEncoder<Reply> {
  readonly sharable = true;

  protected encode(_ctx: ChannelHandlerContext, reply: Reply, out: ByteBuf): void {
    if (typeof reply === "string") {
      out.ensureWritable(reply.length + 16).writeByte(DOLLAR).writeString(`${reply.length}`).writeShort(CR << 8 | LF);
      out.writeString(reply, "latin1");
    } else if (reply === null) out.writeString("$-1");
    else if (typeof reply !== "object") out.writeString(`:${reply}`);
    else if ("status" in reply) out.writeString("+").writeString(reply.status);
    else out.writeString(`-ERR ${reply.error.replace(/[^ -~]/g, " ")}`);
    out.writeShort(CR << 8 | LF);
  }
}
