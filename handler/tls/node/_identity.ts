import type { KeyObject } from "node:crypto";
import { messageOf } from "../../../internal/errors.ts";
import { builtIn } from "../_node.ts";
import type { KeyedChain, Pkcs12 } from "../_provider.ts";
import { describe, keyMismatch } from "../_refusal.ts";
import { parsing, SslError, unreadable, USE_OPENSSL, wrongPassphrase } from "../errors.ts";
import { inChainOf, tryCertificate } from "../x509/_certificate.ts";
import { DerReader, INTEGER, numberOf, OCTET_STRING, SEQUENCE } from "../x509/_der.ts";
import { formatPem, fromPem, toPem } from "../x509/_pem.ts";
import { KNOWN_TO_DENO } from "../x509/_rules.ts";
import { EC, ED25519, hasWeakKey, keyKindOf, P256, P384, P521, RSA } from "../x509/_signature.ts";

const PBES2 = "1.2.840.113549.1.5.13";
const PBKDF2 = "1.2.840.113549.1.5.12";
const CIPHERS: Record<string, [name: string, keyLength: number]> = {
  "1.2.840.113549.3.7": ["des-ede3-cbc", 24],
  "2.16.840.1.101.3.4.1.2": ["aes-128-cbc", 16],
  "2.16.840.1.101.3.4.1.42": ["aes-256-cbc", 32],
};
const HASHES: Record<string, string> = {
  "1.2.840.113549.2.7": "sha1",
  "1.2.840.113549.2.9": "sha256",
  "1.2.840.113549.2.11": "sha512",
};

/** Deno unpacks the file into the fields that it would have taken PEM in. */
export function unpack({ pkcs12, passphrase }: Pkcs12): KeyedChain {
  try {
    const pfx = builtIn("node:buffer").Buffer.from(pkcs12);
    const { cert, key, ca = [] } = builtIn("node:tls").createSecureContext({ pfx, passphrase }).context;
    return { chain: [cert, ...ca].map(fromPem), key, passphrase: undefined };
  } catch (cause) {
    if (/mac verify|decrypt/i.test(messageOf(cause))) throw wrongPassphrase("PKCS#12 file", cause, passphrase);
    throw unreadable("PKCS#12 file", cause);
  }
}

/**
 * Takes the parameters of a PKCS#8 key under PBKDF2 to `node:crypto`, which on its own reads neither triple DES, the
 * default of `openssl req`, nor SHA-1, that of older tools. Returns undefined for a key of any other kind.
 */
function decrypterOf(pem: string): ((passphrase: string) => string) | undefined {
  try {
    const whole = DerReader.inside(fromPem(pem));
    const scheme = whole.enter();
    if (scheme.objectId() !== PBES2) return undefined;
    const steps = scheme.enter();
    const derivation = steps.enter();
    if (derivation.objectId() !== PBKDF2) return undefined;
    const parameters = derivation.enter();
    const salt = parameters.read(OCTET_STRING).content;
    const rounds = numberOf(parameters.read(INTEGER));
    parameters.optional(INTEGER);
    const hash = parameters.isEmpty ? "sha1" : HASHES[parameters.enter(SEQUENCE).objectId()];
    const encryption = steps.enter();
    const [cipher, keyLength] = CIPHERS[encryption.objectId()];
    const iv = encryption.last(OCTET_STRING).content;
    const { content } = whole.last(OCTET_STRING);
    if (!hash) return undefined;
    return (passphrase) => {
      const { createDecipheriv, pbkdf2Sync } = builtIn("node:crypto");
      const decipher = createDecipheriv(cipher, pbkdf2Sync(passphrase, salt, rounds, keyLength, hash), iv);
      const plain = Uint8Array.from([...decipher.update(content), ...decipher.final()]);
      DerReader.inside(plain); // A wrong passphrase gives valid padding now and then.
      return formatPem("PRIVATE KEY", plain.toBase64());
    };
  } catch {
    return undefined;
  }
}

function readKey({ key, passphrase }: KeyedChain): KeyObject {
  const decrypt = passphrase === undefined ? undefined : decrypterOf(key);
  try {
    if (decrypt) key = decrypt(passphrase!);
  } catch (cause) {
    throw wrongPassphrase("private key", cause, passphrase);
  }
  try {
    return builtIn("node:crypto").createPrivateKey(decrypt ? key : { key, passphrase });
  } catch (cause) {
    // Now and then a wrong passphrase gives valid padding, around what is then no key.
    if (passphrase !== undefined && /bad decrypt|invalid/.test(messageOf(cause))) {
      throw wrongPassphrase("private key", cause, passphrase);
    }
    throw new SslError(`${unreadable("private key", cause).message}; for one of a rare kind, ${USE_OPENSSL}`, {
      cause,
    });
  }
}

/** Why Deno's engine would fail every handshake with this certificate. */
function obstacleIn(raw: Uint8Array): string | undefined {
  const certificate = tryCertificate(raw);
  if (!certificate) return undefined;
  const { type, curve = "", bits } = keyKindOf(certificate);
  if (hasWeakKey(certificate)) return `its key is too weak${bits ? `, with ${bits} bits` : ""}`;
  if (type !== RSA && type !== ED25519 && ![P256, P384, P521].includes(curve)) {
    return `Deno signs only with RSA, P-256, P-384, P-521 and Ed25519 keys${type === EC ? "" : `; ${USE_OPENSSL}`}`;
  }
  const unknown = certificate.criticalExtensions.find((id) => !KNOWN_TO_DENO.includes(id));
  return unknown && `Deno does not know its critical extension ${unknown}; ${USE_OPENSSL}`;
}

/** Returns a chain, with the key's certificate first, and the key, both as Deno takes them. */
export function readIdentity(identity: KeyedChain | Pkcs12): { cert: string; key: string } {
  const keyed = "pkcs12" in identity ? unpack(identity) : identity;
  const { X509Certificate } = builtIn("node:crypto");
  const key = readKey(keyed);
  const leaf = keyed.chain.find((raw) => parsing("certificate", () => new X509Certificate(raw).checkPrivateKey(key)));
  const obstacle = obstacleIn(leaf ?? keyed.chain[0]);
  if (obstacle) throw new SslError(`Cannot use the certificate of ${describe(leaf ?? keyed.chain[0])}: ${obstacle}`);
  if (!leaf) throw keyMismatch(keyed.chain[0]);
  const others = keyed.chain.filter((raw) => raw !== leaf);
  const isWanted = "pkcs12" in identity ? inChainOf(leaf, others) : undefined;
  return {
    cert: [leaf, ...others.filter((_, i) => isWanted?.[i] ?? true)].map(toPem).join(""),
    key: keyed.passphrase === undefined ? keyed.key : `${key.export({ format: "pem", type: "pkcs8" })}`,
  };
}
