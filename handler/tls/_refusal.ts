import { escapeControls } from "../../internal/text.ts";
import { failure, SslError } from "./errors.ts";
import { toPeerCertificate } from "./peer_certificate.ts";

const UNTRUSTED = "its certificate is not trusted";

/** Why a peer's certificate is refused, in the same words on every provider. The codes are those of Node.js. */
const REASONS = {
  CERT_HAS_EXPIRED: "its certificate has expired",
  CERT_NOT_YET_VALID: "its certificate is not valid yet",
  CERT_REVOKED: "its certificate is revoked",
  ERR_TLS_CERT_ALTNAME_INVALID: "its certificate is for another name",
  DEPTH_ZERO_SELF_SIGNED_CERT: `${UNTRUSTED}, being self-signed`,
  SELF_SIGNED_CERT_IN_CHAIN: `${UNTRUSTED}: its chain ends in an unknown root`,
  UNABLE_TO_VERIFY_LEAF_SIGNATURE: `${UNTRUSTED}: no trusted root has signed it`,
  UNABLE_TO_GET_ISSUER_CERT_LOCALLY: `${UNTRUSTED}: no trusted root has signed its chain`,
  CERT_SIGNATURE_FAILURE: `${UNTRUSTED}: a signature is not that of the issuer whom it names`,
  INVALID_CA: `${UNTRUSTED}: an issuer is not an authority that may sign certificates`,
  PATH_LENGTH_EXCEEDED: `${UNTRUSTED}: its chain is longer than an authority allows`,
  PERMITTED_VIOLATION: `${UNTRUSTED}: it has a name that its authority may not sign for`,
  EXCLUDED_VIOLATION: `${UNTRUSTED}: it has a name that its authority may not sign for`,
  UNSUPPORTED_CONSTRAINT_TYPE: `${UNTRUSTED}: its names cannot be checked against its authority's constraints`,
  INVALID_PURPOSE: "its certificate is for another purpose, by its key usage or extended key usage",
  UNHANDLED_CRITICAL_EXTENSION: "its certificate has an unknown critical extension",
  EE_KEY_TOO_SMALL: "its key is too weak",
  CA_KEY_TOO_SMALL: "the key of its authority is too weak",
  CA_MD_TOO_WEAK: "its certificate is signed with too weak a hash",
  UNABLE_TO_GET_CRL: "there is no revocation list for an issuer in its chain",
  CRL_HAS_EXPIRED: "a revocation list for its chain has expired",
  CRL_NOT_YET_VALID: "a revocation list for its chain is not valid yet",
  CRL_SIGNATURE_FAILURE: "a revocation list for its chain is not signed by its issuer",
};

export type RefusalCode = keyof typeof REASONS;

export function noCertificate(): Error {
  return failure("PEER_DID_NOT_RETURN", "it sent no certificate, and one is required");
}

/** The error for a refused chain, which names the certificate that is at fault. */
export function refusal(code: RefusalCode, culprit: Uint8Array): Error {
  return failure(code, `${REASONS[code]} (${describe(culprit, code)})`);
}

/** A certificate's subject on one line, with the part of it that a refusal is about. */
export function describe(certificate: Uint8Array, code?: RefusalCode): string {
  try {
    const { subject, issuer, subjectAltName, notBefore, notAfter } = toPeerCertificate(certificate);
    let text = subject || "a certificate with no subject";
    if (code === "CERT_HAS_EXPIRED") text += ` was valid until ${notAfter.toISOString()}`;
    else if (code === "CERT_NOT_YET_VALID") text += ` is valid from ${notBefore.toISOString()}`;
    else if (/^(UNABLE_TO|CRL)_/.test(code ?? "")) text += `, issued by ${issuer}`;
    else if (/ALTNAME|VIOLATION/.test(code ?? "") && subjectAltName) text += `, for ${subjectAltName}`;
    return escapeControls(text.replaceAll("\n", ", ").slice(0, 400));
  } catch {
    return "a certificate that cannot be read";
  }
}

export function keyMismatch(certificate: Uint8Array): SslError {
  return new SslError(`Cannot use the private key: it does not match the certificate of ${describe(certificate)}`);
}
