import { Buffer } from "node:buffer";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { Unpooled } from "@sluice/net";

type Records = Record<string, (string | Deno.SrvRecord)[]>;

const TYPES: Record<number, string> = { 1: "A", 28: "AAAA", 33: "SRV" };
const typeOf = (record: string | Deno.SrvRecord) => typeof record !== "string" ? 33 : record.includes(".") ? 1 : 28;

function dataOf(record: string | Deno.SrvRecord): Uint8Array {
  if (typeof record === "string") {
    return record.includes(".") ? Uint8Array.from(record.split("."), Number) : Buffer.from(record, "hex");
  }
  const data = Unpooled.buffer().writeShort(record.priority).writeShort(record.weight).writeShort(record.port);
  for (const label of record.target.split(".").filter(Boolean)) data.writeByte(label.length).writeString(label);
  return data.writeByte(0).toUint8Array();
}

/**
 * A DNS server on loopback. A name maps to its addresses, with IPv6 as 32 hex digits, and its SRV records. Its hooks get a
 * query as "A db.test".
 */
export async function startDns(records: Records, port = 0) {
  const socket = createSocket("udp4"), queries: string[] = [];
  const server = {
    queries,
    isSilent: (_query: string) => false,
    /** A response code to give instead of the answer. */
    failure: (_query: string): number | undefined => undefined,
    /** The reply waits for this. */
    hold: (_query: string): unknown => undefined,
  };
  let isClosed = false;
  socket.on("message", async (packet, from) => {
    const query = Unpooled.copiedBuffer(packet).skipBytes(12), labels = [];
    for (let length; (length = query.readUnsignedByte());) labels.push(query.readString(length));
    const name = labels.join(".").toLowerCase(), type = query.readShort(), end = query.skipBytes(2).readerIndex;
    const key = `${TYPES[type]} ${name}`;
    queries.push(key);
    if (server.isSilent(key)) return;
    await server.hold(key);
    const code = server.failure(key) ?? (records[name] ? 0 : 3);
    const answers = code === 0 ? records[name].filter((record) => typeOf(record) === type) : [];
    const reply = Unpooled.copiedBuffer(packet.subarray(0, end)).setShort(2, 0x8180 | code);
    reply.setShort(6, answers.length).setInt(8, 0);
    for (const data of answers.map(dataOf)) {
      reply.writeShort(0xc00c).writeShort(type).writeShort(1).writeInt(60).writeShort(data.length).writeBytes(data);
    }
    if (!isClosed) socket.send(reply.toUint8Array(), from.port, from.address);
  });
  await once(socket.bind(port, "127.0.0.1"), "listening");
  return Object.assign(server, {
    nameServer: { ipAddr: "127.0.0.1", port: socket.address().port },
    [Symbol.asyncDispose]() {
      isClosed = true;
      return new Promise<void>((resolve) => socket.close(resolve));
    },
  });
}

export const IPV6_LOOPBACK = "1".padStart(32, "0");
