// The device protocol: a 2-byte length, a 1-byte type and a payload.
import {
  type ByteBuf,
  type ChannelHandler,
  type ChannelHandlerContext,
  LengthFieldBasedFrameDecoder,
  LengthFieldPrepender,
  MessageToByteEncoder,
  MessageToMessageDecoder,
} from "@sluice/net";

export type Packet =
  | { type: "login"; device: string; token: string }
  | { type: "reading"; sequence: number; value: number }
  | { type: "stored"; sequence: number }
  | { type: "error"; reason: string }
  | { type: "welcome" | "ping" | "pong" };

const TYPES = ["login", "reading", "stored", "error", "welcome", "ping", "pong"] as const;

class PacketDecoder extends MessageToMessageDecoder<ByteBuf, Packet> {
  protected decode(_ctx: ChannelHandlerContext, frame: ByteBuf, out: Packet[]): void {
    const code = frame.readUnsignedByte();
    const type = TYPES[code];
    const text = () => frame.readString(frame.readUnsignedShort());
    if (type === undefined) throw new Error(`unknown packet type ${code}`);
    else if (type === "login") out.push({ type, device: text(), token: text() });
    else if (type === "reading") out.push({ type, sequence: frame.readUnsignedInt(), value: frame.readDouble() });
    else if (type === "stored") out.push({ type, sequence: frame.readUnsignedInt() });
    else if (type === "error") out.push({ type, reason: text() });
    else out.push({ type });
  }
}

class PacketEncoder extends MessageToByteEncoder<Packet> {
  protected encode(_ctx: ChannelHandlerContext, packet: Packet, out: ByteBuf): void {
    const text = (value: string) => {
      const at = out.writerIndex;
      out.writeShort(0).writeString(value).setShort(at, out.writerIndex - at - 2);
    };
    out.writeByte(TYPES.indexOf(packet.type));
    if (packet.type === "login") [packet.device, packet.token].forEach(text);
    else if (packet.type === "reading") out.writeInt(packet.sequence).writeDouble(packet.value);
    else if (packet.type === "stored") out.writeInt(packet.sequence);
    else if (packet.type === "error") text(packet.reason);
  }
}

/** The handlers that turn one channel's bytes into packets and back. */
export function packetCodec(): ChannelHandler[] {
  return [
    new LengthFieldBasedFrameDecoder({ lengthFieldLength: 2, initialBytesToStrip: 2, maxFrameLength: 1024 }),
    new LengthFieldPrepender({ lengthFieldLength: 2 }),
    new PacketDecoder(),
    new PacketEncoder(),
  ];
}
