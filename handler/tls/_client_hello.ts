import type { ByteBufAllocator } from "../../buffer/allocator.ts";
import type { ByteBuf } from "../../buffer/byte_buf.ts";
import { failure } from "./errors.ts";

const ALERT = 21;
const HANDSHAKE = 22;
const SERVER_NAME = 0;
export const RECORD_HEADER = 5;
/** Of its plaintext. Encrypted, it is a little longer. */
export const LONGEST_RECORD = 16384;
/** The most that is buffered in search of a server name. */
const LONGEST_HELLO = 65536 + 1024;

/** Throws unless the first bytes from a peer can begin a TLS record. */
export function checkLooksLikeTls(bytes: Uint8Array): void {
  if ((bytes[0] === HANDSHAKE || bytes[0] === ALERT) && (bytes.length < 2 || bytes[1] === 3)) return;
  const text = String.fromCharCode(...bytes.subarray(0, 8)).replace(/[^ -~]/g, ".");
  throw failure("ERR_SSL_NOT_TLS", `it sent plaintext, not TLS, starting "${text}"`);
}

/** Reads a ClientHello (RFC 8446, 4.1.2) as it arrives, for its server name. The engine judges everything else. */
export class ClientHello {
  readonly #received: ByteBuf;
  /** The handshake message, joined from its records. */
  #message: ByteBuf | undefined;
  readonly #allocator: ByteBufAllocator;

  constructor(allocator: ByteBufAllocator) {
    this.#received = allocator.buffer();
    this.#allocator = allocator;
  }

  /** Returns the name, or "" if there is none or it cannot be read, or undefined to wait for more. */
  add(bytes: Uint8Array): string | undefined {
    const received = this.#received.writeBytes(bytes);
    const message = this.#message ??= this.#allocator.buffer();
    while (received.readableBytes >= RECORD_HEADER) {
      const length = received.getUnsignedShort(received.readerIndex + 3);
      if (received.getUnsignedByte(received.readerIndex) !== HANDSHAKE || length > LONGEST_RECORD) return "";
      if (received.readableBytes < RECORD_HEADER + length) break;
      message.writeBytes(received.skipBytes(RECORD_HEADER), length);
      if (message.readableBytes >= 4 && message.readableBytes >= 4 + message.getUnsignedMedium(1)) {
        return nameIn(message);
      }
    }
    return received.writerIndex > LONGEST_HELLO ? "" : undefined;
  }

  /** Every byte so far, for the engine. */
  takeReceived(): ByteBuf {
    this.#message?.release();
    return this.#received.resetReaderIndex();
  }
}

function nameIn(hello: ByteBuf): string {
  try {
    hello.skipBytes(4 + 2 + 32); // header, version, random
    hello.skipBytes(hello.readUnsignedByte()); // session id
    hello.skipBytes(hello.readUnsignedShort()); // cipher suites
    hello.skipBytes(hello.readUnsignedByte()); // compression methods
    for (const extensions = hello.readSlice(hello.readUnsignedShort()); extensions.isReadable;) {
      const type = extensions.readUnsignedShort();
      const body = extensions.readSlice(extensions.readUnsignedShort());
      if (type === SERVER_NAME) return body.readString(body.skipBytes(3).readUnsignedShort(), "latin1");
    }
  } catch {
    // A hello that is cut short has no name.
  }
  return "";
}
