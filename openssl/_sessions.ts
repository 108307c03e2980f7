import { builtIn } from "../handler/tls/_node.ts";
import type { Settings } from "../handler/tls/_provider.ts";
import { groupSecret } from "../internal/group_secret.ts";
import { remember } from "../internal/remember.ts";
import { itemsOf, lib, type Pointer } from "./_libssl.ts";

const DAY = 86_400_000;
const MOST_SERVERS = 256;
/** A name, a key for the MAC and one for the cipher. */
const TICKET_KEY_BYTES = 16 + 32 + 32;

/** Until when a handshake's verdict on the peer may be reused: for a day, while no certificate in its chain expires. */
export function sessionDeadline(ssl: Pointer): number {
  const [days, seconds] = [new Int32Array(1), new Int32Array(1)];
  const lifetimes = itemsOf(lib.SSL_get0_verified_chain(ssl)).map((certificate) => {
    if (!lib.ASN1_TIME_diff(days, seconds, null, lib.X509_get0_notAfter(certificate))) return 0;
    return days[0] * DAY + (seconds[0] - 1) * 1000;
  });
  return Date.now() + Math.min(DAY, ...lifetimes);
}

/**
 * A server's ticket keys. Contexts with the same settings have the same, also on the workers of a group. Any other has its
 * own, so that no session gets past a new certificate, other roots or a newer revocation list.
 */
export function ticketKeys(settings: Settings): Uint8Array {
  const { createHash, hkdfSync } = builtIn("node:crypto");
  const text = JSON.stringify(settings, function (this: Record<string, unknown>, name, value) {
    return this[name] instanceof Uint8Array ? this[name].toBase64() : value;
  });
  const digest = createHash("sha256").update(text).digest();
  return new Uint8Array(hkdfSync("sha256", groupSecret(), "session tickets", digest, TICKET_KEY_BYTES));
}

export interface StoredSession {
  readonly bytes: Uint8Array;
  readonly deadline: number;
}

/** A client context's newest session with each server. They are kept as bytes, so there is nothing native to free. */
export class SessionCache {
  readonly #sessions = new Map<string, StoredSession>();

  get(server: string): StoredSession | undefined {
    const session = this.#sessions.get(server);
    if (session && Date.now() < session.deadline) return session;
    this.forget(server);
  }

  put(server: string, session: StoredSession): void {
    remember(this.#sessions, server, session, MOST_SERVERS);
  }

  forget(server: string): void {
    this.#sessions.delete(server);
  }
}
