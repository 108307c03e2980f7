import type { X509Certificate } from "node:crypto";
import type { DetailedPeerCertificate, TLSSocket } from "node:tls";
import { builtIn } from "./_node.ts";
import { failure } from "./errors.ts";

const LONGEST_CHAIN = 10;

/** The certificates that the peer presented, its own first. */
export function peerChain(socket: TLSSocket): X509Certificate[] {
  const { X509Certificate } = builtIn("node:crypto"), seen = new Set<DetailedPeerCertificate>();
  for (let it = socket.getPeerCertificate(true); it?.raw && !seen.has(it); it = it.issuerCertificate) seen.add(it);
  return [...seen].slice(0, LONGEST_CHAIN).map(({ raw }) => new X509Certificate(raw));
}

/** The content of the DER item at the start of some bytes. */
function contentOf(der: Uint8Array): Uint8Array {
  const lengthBytes = der[1] < 0x80 ? 0 : der[1] - 0x80, start = 2 + lengthBytes;
  const length = lengthBytes === 0 ? der[1] : der.subarray(2, start).reduce((sum, byte) => sum * 256 + byte, 0);
  return der.subarray(start, start + length);
}

function derItems(der: Uint8Array): Uint8Array[] {
  if (der.length === 0) return [];
  const content = contentOf(der), end = content.byteOffset + content.length - der.byteOffset;
  return [der.subarray(0, end), ...derItems(der.subarray(end))];
}

function dateFailure({ subject, validFrom, validTo }: X509Certificate): Error | undefined {
  if (Date.now() > Date.parse(validTo)) return failure("CERT_HAS_EXPIRED", `${subject} was valid until ${validTo}`);
  if (Date.now() < Date.parse(validFrom)) return failure("CERT_NOT_YET_VALID", `${subject} is valid from ${validFrom}`);
}

/** Why the engine did not accept the peer's certificate, if that is what happened. */
export function rejectionOf(socket: TLSSocket): Error | undefined {
  if (!socket.authorizationError) return undefined;
  const code = String(socket.authorizationError);
  return peerChain(socket).map(dateFailure).find(Boolean) ?? failure(code, code);
}

function isSignedBy(certificate: X509Certificate, issuer: X509Certificate): boolean {
  try {
    if (certificate.issuer !== issuer.subject) return false;
    const key = issuer.publicKey, { verify, constants } = builtIn("node:crypto");
    if (key.asymmetricKeyType !== "ec" && certificate.verify(key)) return true;
    // That method misses RSA-PSS signatures, and some curves.
    const pss = { key, padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: constants.RSA_PSS_SALTLEN_DIGEST };
    const scheme = key.asymmetricKeyType === "ec" ? key : pss;
    const [signed, , signature] = derItems(contentOf(certificate.raw));
    return ["sha256", "sha384", "sha512"].some((hash) =>
      verify(hash, signed, scheme, contentOf(signature).subarray(1))
    );
  } catch {
    return false;
  }
}

/**
 * Checks the dates and signatures from a peer's certificate to one of the user's roots, on top of the engine's checks.
 * Deno's node:tls needs this twice: its client matches a version 1 or badly encoded certificate to a root by name
 * alone, and its servers share ticket keys, so that a session verified against other roots can be resumed.
 */
export function verifyChain([leaf, ...others]: X509Certificate[], roots: readonly X509Certificate[]): void {
  for (let current: X509Certificate | undefined = leaf; current;) {
    const subject: X509Certificate = current;
    const outOfDate = dateFailure(subject);
    if (outOfDate) throw outOfDate;
    if (roots.some((root) => root.raw.equals(subject.raw) || isSignedBy(subject, root))) return;
    current = others.find((issuer) => issuer.ca && isSignedBy(subject, issuer));
    others = others.filter((it) => it !== current);
  }
  throw failure("CERT_SIGNATURE_FAILURE", "no chain of signatures leads to one");
}
