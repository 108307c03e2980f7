import type { Engine, EngineEvents, EngineFactory, Settings, Target } from "../handler/tls/_provider.ts";
import { parsing } from "../handler/tls/errors.ts";
import { messageOf } from "../internal/errors.ts";
import { encodeText } from "../internal/text.ts";
import { callbacks } from "./_callbacks.ts";
import { useCiphers } from "./_ciphers.ts";
import { OpenSslEngine, WANTS_INPUT } from "./_engine.ts";
import { type Identity, readCertificate, readIdentity, unusable, useIdentity } from "./_identity.ts";
import { check, cString, lib, parse, type Pointer } from "./_libssl.ts";
import { Owned } from "./_owned.ts";
import { SessionCache, ticketKeys } from "./_sessions.ts";
import { Shared } from "./_shared.ts";

const SET_MODE = 33;
const SEND_ONLY_OWN_CHAIN = 0x08n;
/** Without it, a read may stop with bytes left in the shared BIO. */
const READ_PAST_HANDSHAKES = 0x04n;
const RELEASE_IDLE_BUFFERS = 0x10n;
const SET_CACHE_MODE = 44;
const NO_CACHE = 0n;
const REPORT_CLIENT_SESSIONS = 0x301n;
const SET_TICKET_KEYS = 59;
const NO_COMPRESSION = 1n << 17n;
const NO_RENEGOTIATION = 1n << 30n;
const VERIFY_PEER = 1;
const REQUIRE_CERTIFICATE = 2;
/** Lets a trusted certificate end a chain even if it is not self-signed. Its issuer's list could then not be checked. */
const PARTIAL_CHAIN = 0x80000n;
const CHECK_ALL_REVOCATION = 0x0cn;

/** About what OpenSSL allocates for a context, and for each byte of its certificates and lists. */
const CONTEXT_BYTES = 32 << 10;
const PARSED_BYTES = 8;

/** The OpenSSL provider: one `SSL_CTX`. */
export class OpenSslContext implements EngineFactory {
  readonly pointer: Pointer;
  readonly protocols: Uint8Array;
  readonly keyLog: Settings["keyLog"];
  readonly sessions: SessionCache = new SessionCache();
  /** The collector cannot see native memory. This stands for it, so that dropped contexts are freed in time. */
  readonly ballast: ArrayBuffer;

  constructor(settings: Settings) {
    const names = settings.protocols.map((name) => String.fromCharCode(name.length) + name).join("");
    const parsed = [...settings.roots, ...settings.revocationLists].reduce((sum, { length }) => sum + length, 0);
    this.protocols = new Uint8Array(new ArrayBuffer(names.length));
    this.protocols.set(encodeText(names, "latin1"));
    this.keyLog = settings.keyLog;
    this.ballast = new ArrayBuffer(CONTEXT_BYTES + PARSED_BYTES * parsed);
    const shared = Shared.current;
    const [pointer, holder] = Owned.createContext(this);
    const temporary = new DisposableStack();
    this.pointer = pointer;
    try {
      this.#configure(settings, shared, temporary);
    } catch (error) {
      holder.free();
      throw error;
    } finally {
      temporary.dispose();
      lib.ERR_clear_error();
    }
  }

  accept(events: EngineEvents): Engine {
    return new OpenSslEngine(this, events, undefined);
  }

  connect(events: EngineEvents, target: Target): Engine {
    return new OpenSslEngine(this, events, target);
  }

  #configure(settings: Settings, shared: Shared, temporary: DisposableStack): void {
    const { pointer, protocols } = this;
    lib.SSL_CTX_ctrl(pointer, SET_MODE, READ_PAST_HANDSHAKES | SEND_ONLY_OWN_CHAIN | RELEASE_IDLE_BUFFERS, null);
    lib.SSL_CTX_set_options(pointer, NO_COMPRESSION | NO_RENEGOTIATION);
    useCiphers(pointer, settings);
    if (settings.identity) {
      const identity = readIdentity(settings.identity, temporary);
      useIdentity(pointer, identity);
      rehearse(identity, settings, temporary);
    }
    if (settings.isServer ? settings.clientAuth !== "none" : !settings.isInsecure) {
      useTrust(pointer, settings, shared, temporary);
    }
    if (settings.isServer) useTickets(pointer, settings);
    else {
      lib.SSL_CTX_ctrl(pointer, SET_CACHE_MODE, REPORT_CLIENT_SESSIONS, null);
      lib.SSL_CTX_sess_set_new_cb(pointer, callbacks.sessionArrived.pointer);
    }
    if (settings.keyLog) lib.SSL_CTX_set_keylog_callback(pointer, callbacks.logKey.pointer);
    if (protocols.length === 0) return;
    if (settings.isServer) lib.SSL_CTX_set_alpn_select_cb(pointer, callbacks.selectProtocol.pointer, null);
    else lib.SSL_CTX_set_alpn_protos(pointer, protocols, protocols.length);
  }
}

function useTrust(context: Pointer, settings: Settings, shared: Shared, temporary: DisposableStack): void {
  const { roots, revocationLists, clientAuth } = settings;
  const checksRevocation = revocationLists.length > 0;
  if (roots.length === 0 && checksRevocation) check(lib.SSL_CTX_set_default_verify_paths(context));
  else if (roots.length === 0) lib.SSL_CTX_set1_cert_store(context, shared.systemRoots);
  const store = lib.SSL_CTX_get_cert_store(context);
  for (const bytes of roots) {
    const root = readCertificate(bytes, "trusted certificate", temporary);
    check(lib.X509_STORE_add_cert(store, root));
    if (settings.namesRoots) check(lib.SSL_CTX_add_client_CA(context, root));
  }
  for (const bytes of revocationLists) {
    const list = parsing("revocation list", () => parse(bytes, (bio) => lib.d2i_X509_CRL_bio(bio, null)));
    check(lib.X509_STORE_add_crl(store, temporary.adopt(list, lib.X509_CRL_free)));
  }
  const flags = checksRevocation ? CHECK_ALL_REVOCATION : PARTIAL_CHAIN;
  check(lib.X509_VERIFY_PARAM_set_flags(lib.SSL_CTX_get0_param(context), flags));
  const mode = VERIFY_PEER | (clientAuth === "required" ? REQUIRE_CERTIFICATE : 0);
  lib.SSL_CTX_set_verify(context, mode, callbacks.verified.pointer);
}

/** A server keeps no sessions: they are all in its clients' tickets. */
function useTickets(context: Pointer, settings: Settings): void {
  const keys = ticketKeys(settings);
  lib.SSL_CTX_ctrl(context, SET_CACHE_MODE, NO_CACHE, null);
  check(lib.SSL_CTX_ctrlWithBytes(context, SET_TICKET_KEYS, BigInt(keys.length), keys));
  check(lib.SSL_CTX_set_num_tickets(context, 1n));
  check(lib.SSL_CTX_set_session_id_context(context, cString(""), 1)); // With none, it resumes no verified client.
  if (settings.clientAuth === "none") return;
  check(lib.SSL_CTX_set_session_ticket_cb(context, callbacks.stampTicket.pointer, callbacks.checkTicket.pointer, null));
}

/** Shakes hands in memory with a peer that takes anything, to find an identity that no handshake could use. */
function rehearse(identity: Identity, settings: Settings, temporary: DisposableStack): void {
  const suites = { ...settings, ciphers: settings.isServer ? settings.ciphers : undefined };
  const [client, server] = [false, true].map((isServer) => {
    const [context, holder] = Owned.createContext(temporary);
    temporary.defer(() => holder.free());
    useCiphers(context, suites);
    if (isServer) useIdentity(context, identity);
    return temporary.adopt(Owned.create(context, temporary), (end) => end.free()).ssl;
  });
  const [up, down] = [0, 1].map(() => check(lib.BIO_new(lib.BIO_s_mem())));
  lib.SSL_set_bio(client, down, up);
  lib.BIO_up_ref(up);
  lib.BIO_up_ref(down);
  lib.SSL_set_bio(server, up, down);
  lib.SSL_set_connect_state(client);
  lib.SSL_set_accept_state(server);
  try {
    // The server's answer to the hello is where it needs its key.
    for (const end of [client, server]) {
      const result = lib.SSL_do_handshake(end);
      if (lib.SSL_get_error(end, result) !== WANTS_INPUT) check(result);
    }
  } catch (cause) {
    const where = suites.ciphers ? "these cipher suites" : "TLS";
    throw unusable(identity, `its key is of no use with ${where} (${messageOf(cause)})`, cause);
  }
}
