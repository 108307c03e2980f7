import { ipToBytes, zoneOf } from "../../internal/ip.ts";
import { DomainSocketAddress, InetSocketAddress, type SocketAddress } from "../address/address.ts";
import { UnknownHostError } from "../errors.ts";
import { check, cString, libc } from "./_libc.ts";

export const AF_UNIX = 1;
export const AF_INET = 2;
export const AF_INET6 = 10;
export const SOCK_STREAM = 1;
const LONGEST_PATH = 107;

/** A `sockaddr_storage` and its length, for calls that return an address. */
export const storage: Uint8Array<ArrayBuffer> = new Uint8Array(128);
export const storageLength: Int32Array<ArrayBuffer> = new Int32Array(1);

/** The `sockaddr` of a resolved address. Its first byte is the family. */
export function encode(address: SocketAddress): Uint8Array<ArrayBuffer> {
  if (address instanceof DomainSocketAddress) {
    const path = new TextEncoder().encode(address.path);
    if (path.length === 0 || path.length > LONGEST_PATH) {
      throw new RangeError(`a socket path must have 1 to ${LONGEST_PATH} bytes, and this has ${path.length}`);
    }
    return Uint8Array.of(AF_UNIX, 0, ...path, ...(path[0] === 0 ? [] : [0]));
  }
  const ip = ipToBytes(address.ip!);
  const zone = zoneOf(address.ip);
  const isIpv4 = ip.length === 4;
  const bytes = new Uint8Array(isIpv4 ? 16 : 28);
  const view = new DataView(bytes.buffer);
  bytes[0] = isIpv4 ? AF_INET : AF_INET6;
  view.setUint16(2, address.port!);
  bytes.set(ip, isIpv4 ? 4 : 8);
  if (zone) view.setUint32(24, Number(zone) || libc.if_nametoindex(cString(zone)), true);
  return bytes;
}

/** An IPv4 address and a port in one number. */
export type PackedAddress = number;

/** The last IP that was unpacked. Behind a load balancer, every peer has the same. */
let recent = { bits: -1, ip: "" };

export function pack(bytes: Uint8Array): PackedAddress {
  const bits = (bytes[4] << 24 | bytes[5] << 16 | bytes[6] << 8 | bytes[7]) >>> 0;
  return bits * 0x10000 + (bytes[2] << 8 | bytes[3]);
}

export function unpack(packed: PackedAddress): SocketAddress {
  const bits = Math.floor(packed / 0x10000);
  if (bits !== recent.bits) {
    recent = { bits, ip: [bits >>> 24, bits >> 16 & 255, bits >> 8 & 255, bits & 255].join(".") };
  }
  return new InetSocketAddress(recent.ip, packed - bits * 0x10000);
}

export function decode(bytes: Uint8Array, length: number): SocketAddress {
  if (bytes[0] === AF_INET) return unpack(pack(bytes));
  if (bytes[0] === AF_UNIX) {
    const path = new TextDecoder().decode(bytes.subarray(2, length));
    return new DomainSocketAddress(path.slice(0, 1) + path.slice(1).split("\0")[0]);
  }
  const view = new DataView(bytes.buffer, bytes.byteOffset);
  const zone = view.getUint32(24, true);
  const groups = Array.from({ length: 8 }, (_, i) => view.getUint16(8 + 2 * i).toString(16));
  return new InetSocketAddress(groups.join(":") + (zone ? `%${zone}` : ""), view.getUint16(2));
}

export function localAddressOf(fd: number): SocketAddress {
  storageLength[0] = storage.length;
  check(libc.getsockname(fd, storage, storageLength));
  return decode(storage, storageLength[0]);
}

/** The peer of a new TCP connection. For a wildcard the kernel picks a local address, which only it can name. */
export function peerAddressOf(fd: number, dialled: SocketAddress): SocketAddress {
  storageLength[0] = storage.length;
  const isWildcard = dialled.ip === "0.0.0.0" || dialled.ip === "::";
  if (isWildcard && libc.getpeername(fd, storage, storageLength) === 0) return decode(storage, storageLength[0]);
  return new InetSocketAddress(dialled.ip!, dialled.port!);
}

/** The offsets in a 64-bit `struct addrinfo`. */
const AI_SOCKTYPE = 8;
const AI_ADDRLEN = 16;
const AI_ADDR = 24;
const AI_NEXT = 40;
const AI_SIZE = 48;

/** The addresses that the system has for a name. */
export async function lookUp(name: string): Promise<string[]> {
  const hints = new Uint8Array(AI_SIZE);
  const result = new BigUint64Array(1);
  const ips = new Set<string>();
  hints[AI_SOCKTYPE] = SOCK_STREAM;
  const status = await libc.getaddrinfo(cString(name), null, hints, result);
  if (status !== 0) {
    const reason = Deno.UnsafePointerView.getCString(libc.gai_strerror(status)!);
    throw new UnknownHostError(`Cannot resolve ${name}: ${reason}`);
  }
  const list = Deno.UnsafePointer.create(result[0]);
  for (let node = list; node !== null;) {
    const view = new Deno.UnsafePointerView(node);
    const bytes = new Uint8Array(view.getUint32(AI_ADDRLEN));
    Deno.UnsafePointerView.copyInto(view.getPointer(AI_ADDR)!, bytes);
    ips.add(decode(bytes, bytes.length).ip!);
    node = view.getPointer(AI_NEXT);
  }
  libc.freeaddrinfo(list);
  return [...ips];
}
