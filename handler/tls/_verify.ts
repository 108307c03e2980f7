import type { X509Certificate } from "node:crypto";
import type { DetailedPeerCertificate, TLSSocket } from "node:tls";
import { contentOf, der, itemsOf } from "./_der.ts";
import { builtIn } from "./_node.ts";
import { failure } from "./errors.ts";

const LONGEST_CHAIN = 10;
const VERSION_3 = "160,3,2,1,2";
const PURPOSES = { server: "1.3.6.1.5.5.7.3.1", client: "1.3.6.1.5.5.7.3.2" };

/** The certificates that the peer presented, its own first. */
export function peerChain(socket: TLSSocket): X509Certificate[] {
  const { X509Certificate } = builtIn("node:crypto");
  const seen = new Set<DetailedPeerCertificate>();
  for (let it = socket.getPeerCertificate(true); it?.raw && !seen.has(it); it = it.issuerCertificate) seen.add(it);
  return [...seen].slice(0, LONGEST_CHAIN).map(({ raw }) => new X509Certificate(raw));
}

function dateFailure({ subject, validFrom, validTo }: X509Certificate): Error | undefined {
  if (Date.now() > Date.parse(validTo)) return failure("CERT_HAS_EXPIRED", `${subject} was valid until ${validTo}`);
  if (Date.now() < Date.parse(validFrom)) return failure("CERT_NOT_YET_VALID", `${subject} is valid from ${validFrom}`);
}

/** Why the engine did not accept the peer's certificate, if that is what happened. */
function rejectionOf(socket: TLSSocket): Error | undefined {
  if (!socket.authorizationError) return undefined;
  const code = String(socket.authorizationError);
  return peerChain(socket).map(dateFailure).find(Boolean) ?? failure(code, code);
}

function isSignedBy(certificate: X509Certificate, issuer: X509Certificate): boolean {
  try {
    if (certificate.issuer !== issuer.subject) return false;
    const key = issuer.publicKey;
    const { verify, constants } = builtIn("node:crypto");
    if (key.asymmetricKeyType !== "ec" && certificate.verify(key)) return true;
    // That method misses RSA-PSS signatures, and some curves.
    const pss = { key, padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: constants.RSA_PSS_SALTLEN_DIGEST };
    const scheme = key.asymmetricKeyType === "ec" ? key : pss;
    const [signed, , signature] = itemsOf(certificate.raw);
    return ["sha256", "sha384", "sha512"].some((hash) =>
      verify(hash, signed, scheme, contentOf(signature).subarray(1))
    );
  } catch {
    return false;
  }
}

/**
 * Deno's node:tls does not make a peer prove that it has the key of a certificate that the engine cannot parse: one of
 * version 1, or a good one with its unsigned parts bent out of shape. So those are refused here.
 */
function checkForm({ raw }: X509Certificate): void {
  const [signed, , signature] = itemsOf(raw);
  const [version, , algorithm] = itemsOf(signed);
  if (version.join() !== VERSION_3) {
    throw failure("UNSUPPORTED_CERT_VERSION", "its certificate is not of version 3; issue one with a subjectAltName");
  }
  const canonical = der(
    0x30,
    der(0x30, contentOf(signed)),
    algorithm,
    der(0x03, [0], contentOf(signature).subarray(1)),
  );
  if (!raw.equals(Uint8Array.from(canonical))) throw failure("BAD_CERT_ENCODING", "its certificate is badly encoded");
}

/** Throws unless the engine accepted the peer's certificate, and so do the checks that Deno's node:tls leaves out. */
export function verifyPeer(
  socket: TLSSocket,
  chain: X509Certificate[],
  roots: readonly X509Certificate[],
  peer: keyof typeof PURPOSES,
): void {
  checkForm(chain[0]);
  if (!socket.authorized) throw rejectionOf(socket) ?? new Error("its certificate was not verified");
  // The engine matches a server's chain to own roots by name alone if any part of it is badly encoded. And servers
  // share their ticket keys, so a resumed session may have been verified against other roots.
  if (roots.length === 0 || (peer === "client" && !socket.isSessionReused())) return;
  const purposes: string[] | undefined = chain[0].keyUsage;
  if (purposes?.length && !purposes.includes(PURPOSES[peer])) {
    throw failure("INVALID_PURPOSE", `its certificate is not for a ${peer}`);
  }
  verifyChain(chain, roots);
}

function verifyChain([leaf, ...others]: X509Certificate[], roots: readonly X509Certificate[]): void {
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
