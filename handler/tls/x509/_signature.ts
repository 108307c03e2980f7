import { builtIn } from "../_node.ts";
import type { Certificate } from "./_certificate.ts";
import { BIT_STRING, DerReader, INTEGER, numberOf } from "./_der.ts";

export const RSA = "1.2.840.113549.1.1.1";
export const ED25519 = "1.3.101.112";
export const P256 = "1.2.840.10045.3.1.7";
export const P384 = "1.3.132.0.34";
export const P521 = "1.3.132.0.35";
const RSA_PSS = "1.2.840.113549.1.1.10";
export const EC = "1.2.840.10045.2.1";
const ED448 = "1.3.101.113";
const SMALL_CURVES = ["1.2.840.10045.3.1.1", "1.3.132.0.8"];
const SMALLEST_RSA = 2048;
/** `node:crypto` reads no larger public key. */
const LARGEST_CHECKABLE_RSA = 4096;
const P521_BYTES = 66;

/** Each signature algorithm's type of key and its hash. */
const ALGORITHMS: Record<string, [key: string, hash: string | null]> = {
  "1.2.840.113549.1.1.4": [RSA, "md5"],
  "1.2.840.113549.1.1.5": [RSA, "sha1"],
  "1.2.840.113549.1.1.11": [RSA, "sha256"],
  "1.2.840.113549.1.1.12": [RSA, "sha384"],
  "1.2.840.113549.1.1.13": [RSA, "sha512"],
  "1.2.840.113549.1.1.14": [RSA, "sha224"],
  "1.2.840.10045.4.1": [EC, "sha1"],
  "1.2.840.10045.4.3.1": [EC, "sha224"],
  "1.2.840.10045.4.3.2": [EC, "sha256"],
  "1.2.840.10045.4.3.3": [EC, "sha384"],
  "1.2.840.10045.4.3.4": [EC, "sha512"],
  [ED25519]: [ED25519, null],
  [ED448]: [ED448, null],
};

const HASHES: Record<string, string> = {
  "2.16.840.1.101.3.4.2.1": "sha256",
  "2.16.840.1.101.3.4.2.2": "sha384",
  "2.16.840.1.101.3.4.2.3": "sha512",
  "2.16.840.1.101.3.4.2.4": "sha224",
};

export interface KeyKind {
  readonly type: string;
  readonly curve?: string;
  /** The size of an RSA key. */
  readonly bits?: number;
}

interface Scheme {
  readonly key: string;
  readonly hash: string | null;
  readonly saltLength?: number;
}

/** Whether a signature is good, or that `node:crypto` cannot tell. */
export type SignatureVerdict = boolean | "unknown";

export function keyKindOf({ publicKey }: Certificate): KeyKind {
  try {
    const info = DerReader.inside(publicKey);
    const algorithm = info.enter();
    const type = algorithm.objectId();
    if (type === EC) return { type, curve: algorithm.objectId() };
    if (type !== RSA && type !== RSA_PSS) return { type };
    const modulus = DerReader.inside(info.read(BIT_STRING).content.subarray(1)).read(INTEGER).content;
    const first = modulus.findIndex((byte) => byte !== 0);
    return { type, bits: 8 * (modulus.length - first) + 24 - Math.clz32(modulus[first]) };
  } catch {
    return { type: "unknown" };
  }
}

export function hasWeakKey(certificate: Certificate): boolean {
  const { bits = SMALLEST_RSA, curve = "" } = keyKindOf(certificate);
  return bits < SMALLEST_RSA || SMALL_CURVES.includes(curve);
}

export function hasOversizeKey(certificate: Certificate): boolean {
  return (keyKindOf(certificate).bits ?? 0) > LARGEST_CHECKABLE_RSA;
}

function schemeOf({ algorithm }: Certificate): Scheme | undefined {
  try {
    const reader = new DerReader(algorithm.content);
    const id = reader.objectId();
    if (id !== RSA_PSS) return ALGORITHMS[id] && { key: ALGORITHMS[id][0], hash: ALGORITHMS[id][1] };
    const parameters = reader.enter();
    const named = parameters.optional(0xa0);
    const hash = named ? HASHES[DerReader.inside(named.content).objectId()] : "sha1";
    const mask = parameters.optional(0xa1);
    const generator = mask && DerReader.inside(mask.content);
    generator?.objectId();
    if ((generator ? HASHES[generator.enter().objectId()] : "sha1") !== hash) return undefined;
    const salt = parameters.optional(0xa2);
    const saltLength = salt ? numberOf(new DerReader(salt.content).last(INTEGER)) : 20;
    return hash ? { key: RSA, hash, saltLength } : undefined;
  } catch {
    return undefined;
  }
}

export function hasWeakHash(certificate: Certificate): boolean {
  const hash = schemeOf(certificate)?.hash;
  return hash === "md5" || hash === "sha1";
}

export function checkSignature(
  certificate: Certificate,
  issuer: Certificate,
): SignatureVerdict | Promise<SignatureVerdict> {
  const scheme = schemeOf(certificate);
  const { type, curve } = keyKindOf(issuer);
  if (!scheme || hasWeakHash(certificate)) return "unknown";
  if (scheme.key !== type && !(type === RSA_PSS && scheme.saltLength !== undefined)) return false;
  // `node:crypto` calls a good signature bad if its hash is less than half as long as the key.
  if (curve === P521 && scheme.hash === "sha256") return checkP521(certificate, issuer).catch(() => false);
  if (curve === P521 && scheme.hash === "sha224") return "unknown";
  // On other curves it also calls some good signatures bad.
  if (curve !== undefined && ![P256, P384, P521].includes(curve)) return "unknown";
  const { constants, createPublicKey, verify } = builtIn("node:crypto");
  const padding = scheme.saltLength === undefined ? undefined : constants.RSA_PKCS1_PSS_PADDING;
  try {
    const key = createPublicKey({
      key: builtIn("node:buffer").Buffer.from(issuer.publicKey),
      format: "der",
      type: "spki",
    });
    const options = { key, padding, saltLength: scheme.saltLength };
    return verify(scheme.hash, certificate.signed, options, certificate.signature);
  } catch {
    return "unknown";
  }
}

async function checkP521({ signed, signature }: Certificate, { publicKey }: Certificate): Promise<boolean> {
  const numbers = DerReader.inside(signature);
  const joined = new Uint8Array(2 * P521_BYTES);
  for (const [i, { content }] of [numbers.read(INTEGER), numbers.last(INTEGER)].entries()) {
    if (content.length > P521_BYTES) return false;
    joined.set(content, (i + 1) * P521_BYTES - content.length);
  }
  const curve = { name: "ECDSA", namedCurve: "P-521" };
  const key = await crypto.subtle.importKey("spki", Uint8Array.from(publicKey), curve, false, ["verify"]);
  return await crypto.subtle.verify({ name: "ECDSA", hash: "SHA-256" }, key, joined, Uint8Array.from(signed));
}
