import { describe, refusal, type RefusalCode } from "../handler/tls/_refusal.ts";
import { failure } from "../handler/tls/errors.ts";
import { bytesFrom, certificateBytes, lib, onLoad, type Pointer, serialize, textAt } from "./_libssl.ts";
import { sessionDeadline } from "./_sessions.ts";

/** What OpenSSL asks for and reports during a call. No user's code may run until that call has returned. */
export interface Notes {
  /** A server's ALPN names, as on the wire, in memory that does not move. */
  readonly protocols: Uint8Array;
  refusal?: Error;
  /** The newest session that the server has given to this client. */
  session?: Uint8Array;
  keyLines?: string[];
}

/** The notes of the connection whose call is running. */
export const running: { notes: Notes | undefined } = { notes: undefined };

const REFUSALS: Record<number, RefusalCode> = {
  2: "UNABLE_TO_GET_ISSUER_CERT_LOCALLY",
  3: "UNABLE_TO_GET_CRL",
  7: "CERT_SIGNATURE_FAILURE",
  8: "CRL_SIGNATURE_FAILURE",
  9: "CERT_NOT_YET_VALID",
  10: "CERT_HAS_EXPIRED",
  11: "CRL_NOT_YET_VALID",
  12: "CRL_HAS_EXPIRED",
  18: "DEPTH_ZERO_SELF_SIGNED_CERT",
  19: "SELF_SIGNED_CERT_IN_CHAIN",
  20: "UNABLE_TO_GET_ISSUER_CERT_LOCALLY",
  23: "CERT_REVOKED",
  25: "PATH_LENGTH_EXCEEDED",
  26: "INVALID_PURPOSE",
  32: "INVALID_CA",
  34: "UNHANDLED_CRITICAL_EXTENSION",
  47: "PERMITTED_VIOLATION",
  48: "EXCLUDED_VIOLATION",
  51: "UNSUPPORTED_CONSTRAINT_TYPE",
  53: "UNSUPPORTED_CONSTRAINT_TYPE",
  62: "ERR_TLS_CERT_ALTNAME_INVALID",
  64: "ERR_TLS_CERT_ALTNAME_INVALID",
  66: "EE_KEY_TOO_SMALL",
  67: "CA_KEY_TOO_SMALL",
  68: "CA_MD_TOO_WEAK",
  79: "INVALID_CA",
};

const NEGOTIATED = 1;
const ALPN_AGREED = 0;
const ALPN_FATAL = 2;
const TICKET_IS_GOOD = 5;
const TICKET_IS_GOOD_BUT_OLD = 6;
const IGNORE_AND_RENEW = 2;
const USE = 3;
const USE_AND_RENEW = 4;

function refusalIn(store: Pointer): Error {
  const number = lib.X509_STORE_CTX_get_error(store);
  const current = lib.X509_STORE_CTX_get_current_cert(store);
  const culprit = current ? certificateBytes(current) : new Uint8Array();
  const code = REFUSALS[number];
  const isAlone = code === "UNABLE_TO_GET_ISSUER_CERT_LOCALLY" && lib.X509_STORE_CTX_get_error_depth(store) === 0;
  if (code) return refusal(isAlone ? "UNABLE_TO_VERIFY_LEAF_SIGNATURE" : code, culprit);
  const reason = textAt(lib.X509_verify_cert_error_string(BigInt(number)));
  return failure("CERT_REJECTED", `its certificate is not trusted: ${reason} (${describe(culprit)})`);
}

/** It only takes a note. The verdict is OpenSSL's. */
function verified(isGood: number, store: Pointer): number {
  if (!isGood) running.notes!.refusal = refusalIn(store);
  return isGood;
}

function selectProtocol(_ssl: Pointer, name: Pointer, nameLength: Pointer, offered: Pointer, length: number): number {
  const { protocols } = running.notes!;
  const outcome = lib.SSL_select_next_proto(name, nameLength, protocols, protocols.length, offered, length);
  return outcome === NEGOTIATED ? ALPN_AGREED : ALPN_FATAL;
}

/** Returning 0 leaves the session to OpenSSL to free. */
function sessionArrived(_ssl: Pointer, session: Pointer): number {
  running.notes!.session = serialize((bio) => lib.PEM_write_bio_SSL_SESSION(bio, session));
  return 0;
}

function logKey(_ssl: Pointer, line: Pointer): void {
  (running.notes!.keyLines ??= []).push(`${textAt(line)}\n`);
}

/**
 * Each resumed session gets a new ticket, so a client could stay for ever on a certificate that has expired. A ticket
 * therefore carries the deadline of the handshake that verified it.
 */
function stampTicket(ssl: Pointer): number {
  if (lib.SSL_session_reused(ssl)) return 1;
  return lib.SSL_SESSION_set1_ticket_appdata(lib.SSL_get_session(ssl), Float64Array.of(sessionDeadline(ssl)), 8n);
}

function checkTicket(_ssl: Pointer, session: Pointer, _name: Pointer, _length: bigint, status: number): number {
  if (status !== TICKET_IS_GOOD && status !== TICKET_IS_GOOD_BUT_OLD) return IGNORE_AND_RENEW;
  const stamp = bytesFrom((address, length) => lib.SSL_SESSION_get0_ticket_appdata(session, address, length));
  if (stamp.length !== 8 || Date.now() >= new Float64Array(stamp.buffer)[0]) return IGNORE_AND_RENEW;
  return status === TICKET_IS_GOOD ? USE : USE_AND_RENEW;
}

function makeCallbacks() {
  const P = "pointer";
  const { UnsafeCallback } = Deno;
  return {
    verified: new UnsafeCallback({ parameters: ["i32", P], result: "i32" }, verified),
    selectProtocol: new UnsafeCallback({ parameters: [P, P, P, P, "u32"], result: "i32" }, selectProtocol),
    sessionArrived: new UnsafeCallback({ parameters: [P, P], result: "i32" }, sessionArrived),
    logKey: new UnsafeCallback({ parameters: [P, P], result: "void" }, logKey),
    stampTicket: new UnsafeCallback({ parameters: [P], result: "i32" }, stampTicket),
    checkTicket: new UnsafeCallback({ parameters: [P, P, P, "usize", "i32"], result: "i32" }, checkTicket),
  };
}

/** One of each serves the thread. They do not keep it alive. */
export let callbacks: Record<keyof ReturnType<typeof makeCallbacks>, { readonly pointer: Pointer }>;

onLoad(() => callbacks = makeCallbacks());
