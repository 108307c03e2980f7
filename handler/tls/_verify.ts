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

function isSignedBy(certificate: X509Certificate, issuer: X509Certificate): boolean {
  try {
    return certificate.issuer === issuer.subject && certificate.verify(issuer.publicKey);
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
    if (Date.now() > Date.parse(subject.validTo)) throw failure("CERT_HAS_EXPIRED", `valid until ${subject.validTo}`);
    if (Date.now() < Date.parse(subject.validFrom)) throw failure("CERT_NOT_YET_VALID", `from ${subject.validFrom}`);
    if (roots.some((root) => root.raw.equals(subject.raw) || isSignedBy(subject, root))) return;
    current = others.find((issuer) => issuer.ca && isSignedBy(subject, issuer));
    others = others.filter((it) => it !== current);
  }
  throw failure("CERT_SIGNATURE_FAILURE", "no chain of signatures leads to one");
}
