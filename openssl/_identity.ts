import type { KeyedChain, Pkcs12 } from "../handler/tls/_provider.ts";
import { describe, keyMismatch } from "../handler/tls/_refusal.ts";
import { parsing, SslError, unreadable, wrongPassphrase } from "../handler/tls/errors.ts";
import { unpack } from "../handler/tls/node/_identity.ts";
import { inChainOf } from "../handler/tls/x509/_certificate.ts";
import { codeOf, messageOf } from "../internal/errors.ts";
import { certificateBytes, check, cString, itemsOf, lib, parse, type Pointer } from "./_libssl.ts";

const ADD_CHAIN_CERTIFICATE = 89;
const KEEP_OWN_REFERENCE = 1n;

/** A key with its certificate and the rest of its chain. The stack that they were read with frees them. */
export interface Identity {
  readonly key: Pointer;
  readonly leaf: Pointer;
  readonly others: Pointer[];
}

export function readCertificate(bytes: Uint8Array, what: string, stack: DisposableStack): Pointer {
  return stack.adopt(parsing(what, () => parse(bytes, (bio) => lib.d2i_X509_bio(bio, null))), lib.X509_free);
}

export function readIdentity(identity: KeyedChain | Pkcs12, stack: DisposableStack): Identity {
  if (!("pkcs12" in identity)) return readKeyed(identity, stack);
  const { key, leaf, others } = readArchive(identity, stack);
  const isWanted = inChainOf(certificateBytes(leaf), others.map(certificateBytes));
  return { key, leaf, others: others.filter((_, i) => isWanted[i]) };
}

function readKeyed(identity: KeyedChain, stack: DisposableStack): Identity {
  const chain = identity.chain.map((bytes) => readCertificate(bytes, "certificate", stack));
  const key = stack.adopt(readKey(identity), lib.EVP_PKEY_free);
  const leaf = chain.find((certificate) => lib.X509_check_private_key(certificate, key) === 1);
  lib.ERR_clear_error();
  if (!leaf) throw keyMismatch(identity.chain[0]);
  return { key, leaf, others: chain.filter((certificate) => certificate !== leaf) };
}

function readKey({ key, passphrase }: KeyedChain): Pointer {
  try {
    // Given no passphrase at all, OpenSSL would ask the terminal for one.
    return parse(cString(key), (bio) => lib.PEM_read_bio_PrivateKey(bio, null, null, cString(passphrase ?? "")));
  } catch (cause) {
    const isOfUnknownKind = passphrase === undefined || codeOf(cause) === "ERR_OSSL_UNSUPPORTED_ENCRYPTION";
    throw isOfUnknownKind ? unreadable("private key", cause) : wrongPassphrase("private key", cause, passphrase);
  }
}

function readArchive(archive: Pkcs12, stack: DisposableStack): Identity {
  const what = "PKCS#12 file";
  const file = parsing(what, () => parse(archive.pkcs12, (bio) => lib.d2i_PKCS12_bio(bio, null)));
  stack.adopt(file, lib.PKCS12_free);
  const slots = [new BigUint64Array(1), new BigUint64Array(1), new BigUint64Array(1)] as const;
  try {
    check(lib.PKCS12_parse(file, cString(archive.passphrase ?? ""), ...slots));
  } catch (cause) {
    if (/MAC_VERIFY|DECRYPT/.test(codeOf(cause)!)) throw wrongPassphrase(what, cause, archive.passphrase);
    // Older tools encrypt with RC2, which OpenSSL 3 has left out, and Deno has not.
    return readKeyed(unpack(archive), stack);
  }
  const [key, leaf, others] = slots.map(([address]) => Deno.UnsafePointer.create(address));
  stack.adopt(key, lib.EVP_PKEY_free);
  stack.adopt(leaf, lib.X509_free);
  stack.defer(() => lib.OPENSSL_sk_pop_free(others, lib.addressOfX509Free));
  if (!key || !leaf) throw new SslError(`Cannot read the ${what}: it holds no key with its certificate`);
  return { key, leaf, others: itemsOf(others) };
}

export function useIdentity(context: Pointer, identity: Identity): void {
  try {
    check(lib.SSL_CTX_use_certificate(context, identity.leaf));
    check(lib.SSL_CTX_use_PrivateKey(context, identity.key));
    for (const other of identity.others) {
      check(lib.SSL_CTX_ctrl(context, ADD_CHAIN_CERTIFICATE, KEEP_OWN_REFERENCE, other));
    }
  } catch (cause) {
    const reason = messageOf(cause)
      .replace("ee key too small", "its key is too weak")
      .replace("ca key too small", "the key of its authority is too weak")
      .replace("ca md too weak", "it is signed with too weak a hash");
    throw unusable(identity, reason, cause);
  }
}

export function unusable({ leaf }: Identity, reason: string, cause: unknown): SslError {
  return new SslError(`Cannot use the certificate of ${describe(certificateBytes(leaf))}: ${reason}`, { cause });
}
