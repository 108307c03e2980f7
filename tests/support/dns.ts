import { Buffer } from "node:buffer";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { Unpooled } from "@sluice/net";

/** A DNS server on loopback. A name maps to its addresses, with IPv6 as 32 hex digits. */
export async function startDns(records: Record<string, string[]>) {
  const socket = createSocket("udp4"), queries: string[] = [];
  const server = { queries, isSilent: (_query: string) => false };
  socket.on("message", (packet, from) => {
    const query = Unpooled.copiedBuffer(packet).skipBytes(12), labels = [];
    for (let length; (length = query.readUnsignedByte());) labels.push(query.readString(length));
    const name = labels.join(".").toLowerCase(), type = query.readShort(), end = query.skipBytes(2).readerIndex;
    const key = `${type === 1 ? "A" : "AAAA"} ${name}`;
    queries.push(key);
    if (server.isSilent(key)) return;
    const answers = (records[name] ?? []).filter((ip) => ip.includes(".") === (type === 1));
    const reply = Unpooled.copiedBuffer(packet.subarray(0, end)).setShort(2, records[name] ? 0x8180 : 0x8183);
    reply.setShort(6, answers.length).setInt(8, 0);
    for (const ip of answers) {
      const data = type === 1 ? Uint8Array.from(ip.split("."), Number) : Buffer.from(ip, "hex");
      reply.writeShort(0xc00c).writeShort(type).writeShort(1).writeInt(60).writeShort(data.length).writeBytes(data);
    }
    socket.send(reply.toUint8Array(), from.port, from.address);
  });
  await once(socket.bind(0, "127.0.0.1"), "listening");
  return Object.assign(server, {
    nameServer: { ipAddr: "127.0.0.1", port: socket.address().port },
    [Symbol.asyncDispose]: () => new Promise<void>((resolve) => socket.close(resolve)),
  });
}

export const IPV6_LOOPBACK = "1".padStart(32, "0");
