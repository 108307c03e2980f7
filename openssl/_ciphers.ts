import type { Settings } from "../handler/tls/_provider.ts";
import { SslError } from "../handler/tls/errors.ts";
import { check, cString, itemsOf, lib, type Pointer, textAt } from "./_libssl.ts";

export const TLS_1_3 = 0x304;
const TLS_1_2 = 0x303;
const SET_MIN_VERSION = 123;
const SET_MAX_VERSION = 124;
const GET_MIN_VERSION = 130;
const CHOOSE_DH_GROUP = 118;
const PREFER_OWN_ORDER = 1n << 22n;
/** 112 bits: no RSA key under 2,048 bits, and no SHA-1 signature. */
const SECURITY_LEVEL = 2;
/** The TLS 1.2 suites of the default provider: all have forward secrecy and authenticated encryption. */
const DEFAULT_SUITES = "ECDHE+AESGCM:ECDHE+CHACHA20";
const NEVER = "!aNULL:!eNULL:!PSK:!SRP";

/** OpenSSL's name for a suite. Only those of TLS 1.3 begin with TLS_. */
function ownName(name: string): string {
  const own = textAt(lib.OPENSSL_cipher_name(cString(name)));
  return own === "(NONE)" ? name : own;
}

/** Sets the versions and the suites. A system's own higher minimums stay. */
export function useCiphers(context: Pointer, { minVersion, ciphers }: Pick<Settings, "minVersion" | "ciphers">): void {
  const names = ciphers?.map(ownName);
  const modern = names?.filter((name) => name.startsWith("TLS_"));
  const older = names?.filter((name) => !name.startsWith("TLS_")).join(":") ?? DEFAULT_SUITES;
  const wanted = minVersion === "TLSv1.3" || older === "" ? TLS_1_3 : TLS_1_2;
  const oldest = Math.max(wanted, lib.SSL_CTX_ctrl(context, GET_MIN_VERSION, 0n, null));
  check(lib.SSL_CTX_ctrl(context, SET_MIN_VERSION, BigInt(oldest), null));
  lib.SSL_CTX_set_security_level(context, Math.max(SECURITY_LEVEL, lib.SSL_CTX_get_security_level(context)));
  if (modern) lib.SSL_CTX_set_ciphersuites(context, cString(modern.join(":")));
  if (older) lib.SSL_CTX_set_cipher_list(context, cString(`${older}:${NEVER}`));
  lib.ERR_clear_error(); // It skips the names that it does not know, so the outcome is checked instead.
  if (!names) return;
  const taken = itemsOf(lib.SSL_CTX_get_ciphers(context)).map((suite) => textAt(lib.SSL_CIPHER_get_name(suite)));
  const missing = names.findIndex((name) => !taken.includes(name));
  if (missing >= 0) {
    throw new SslError(`Cannot use ${ciphers![missing]}: OpenSSL has no such suite that both verifies and encrypts`);
  }
  if (older && oldest === TLS_1_3) throw new SslError(`Cannot use ${older}: TLS 1.2 is below the minimum protocol`);
  if (modern!.length === 0) check(lib.SSL_CTX_ctrl(context, SET_MAX_VERSION, BigInt(TLS_1_2), null));
  lib.SSL_CTX_ctrl(context, CHOOSE_DH_GROUP, 1n, null);
  lib.SSL_CTX_set_options(context, PREFER_OWN_ORDER);
}
