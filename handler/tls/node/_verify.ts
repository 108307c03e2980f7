import type { DetailedPeerCertificate, TLSSocket } from "node:tls";
import { describe, refusal } from "../_refusal.ts";
import { failure, USE_OPENSSL } from "../errors.ts";
import { ancestorsOf, type Certificate, tryCertificate } from "../x509/_certificate.ts";
import { constraintFault, hostsInCommonName } from "../x509/_constraints.ts";
import { pathFault, usageFault } from "../x509/_rules.ts";
import { lineOf, unknownIssuer, type Verdict } from "../x509/_trust.ts";

/** What is used, where it is there, of the handle behind one of Deno's sockets. */
interface Handle {
  getPeerCertificateChain?(): { certificates: Uint8Array[] } | null;
  verifyError?(): unknown;
}

export function handleOf(socket: TLSSocket): Handle {
  return Reflect.get(socket, "ssl") ?? {};
}

/** The certificates that the peer presented, its own first. The public way parses each, and throws for some good ones. */
export function presentedBy(socket: TLSSocket): Uint8Array[] {
  const handle = handleOf(socket);
  if (handle.getPeerCertificateChain) return handle.getPeerCertificateChain()?.certificates ?? [];
  const seen = new Set<DetailedPeerCertificate>();
  for (let it = socket.getPeerCertificate(true); it?.raw && !seen.has(it); it = it.issuerCertificate) seen.add(it);
  return [...seen].map(({ raw }) => raw);
}

/**
 * Reads a chain, leaving out unreadable spares. Deno does not make a peer prove that it has the key of a certificate
 * that its engine cannot parse, and nothing here could do that instead. So this throws for such a one.
 */
export function readChain([raw, ...others]: readonly Uint8Array[]): Certificate[] {
  const leaf = raw && tryCertificate(raw);
  if (leaf && leaf.version !== 3) {
    const reason = `its certificate is not of version 3 (${describe(raw)}), so Deno cannot tell that it has the key`;
    throw failure("UNSUPPORTED_CERT_VERSION", `${reason}; issue one with a subjectAltName, or ${USE_OPENSSL}`);
  }
  if (!leaf?.isStrictlyEncoded) {
    const reason =
      "its certificate is badly encoded or has a unique identifier, so Deno cannot tell that it has the key";
    throw failure("BAD_CERT_ENCODING", `${reason}; issue it again, or ${USE_OPENSSL}`);
  }
  return [leaf, ...others.flatMap((other) => tryCertificate(other) ?? [])];
}

/** What Deno leaves out when it accepts a server by its own roots: the key usage, and constraints on a common name. */
export function overlookedFault([leaf, ...others]: readonly Certificate[], isWhole: boolean): Verdict {
  // A certificate that could not be read may have constraints, or lead to one that has.
  if (!isWhole && hostsInCommonName(leaf).length > 0) return refusal("UNSUPPORTED_CONSTRAINT_TYPE", leaf.raw);
  const code = usageFault(leaf, "server", true) ??
    ancestorsOf(leaf, others).map((authority) => constraintFault(() => hostsInCommonName(leaf), authority)).find(
      Boolean,
    );
  return code && refusal(code, leaf.raw);
}

/** Why Deno has refused a server by its own roots. Its codes for that are catch-alls. */
export function explainRejection(chain: readonly Certificate[], code: string): Error {
  const line = lineOf(chain);
  const fault = pathFault(line, "server", line.at(-1)!.isSelfIssued);
  if (fault) return fault;
  const [{ isAuthority, isSelfIssued, raw }] = chain;
  if (isAuthority && !isSelfIssued) {
    const reason = `Deno takes no certificate with CA:TRUE for a server's (${describe(raw)})`;
    return failure("INVALID_PURPOSE", `${reason}; name its root in trust(), or ${USE_OPENSSL}`);
  }
  if (code !== "UNABLE_TO_VERIFY_LEAF_SIGNATURE") return unknownIssuer(chain);
  return vagueRejection(code, ` (${describe(raw, code)})`);
}

export function vagueRejection(code: string, detail: string = ""): Error {
  return failure(code, `its certificate is not trusted: Deno finds no sound path from it to its roots${detail}`);
}
