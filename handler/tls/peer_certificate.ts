import { builtIn } from "./_node.ts";
import { toPem } from "./_pem.ts";

/** The certificate that a peer presented. */
export interface PeerCertificate {
  /** The subject, one attribute a line, such as `CN=device-7`. */
  readonly subject: string;
  /** The issuer, in the same form. */
  readonly issuer: string;
  /** The alternative names, such as `DNS:localhost, IP Address:127.0.0.1`. */
  readonly subjectAltName: string | undefined;
  /** When it became valid. */
  readonly notBefore: Date;
  /** When it expires. */
  readonly notAfter: Date;
  /** Its SHA-256 hash, as hex pairs with colons. */
  readonly fingerprint256: string;
  /** The whole certificate. */
  readonly pem: string;
}

export function toPeerCertificate(raw: Uint8Array): PeerCertificate {
  const { X509Certificate } = builtIn("node:crypto");
  const { subject, issuer, subjectAltName, fingerprint256, validFrom, validTo } = new X509Certificate(raw);
  const notBefore = new Date(validFrom);
  const notAfter = new Date(validTo);
  return { subject, issuer, subjectAltName, notBefore, notAfter, fingerprint256, pem: toPem(raw) };
}
