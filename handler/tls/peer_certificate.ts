import { builtIn } from "./_node.ts";
import { Certificate } from "./x509/_certificate.ts";
import { formatName } from "./x509/_names.ts";
import { toPem } from "./x509/_pem.ts";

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
  const certificate = new (builtIn("node:crypto").X509Certificate)(raw);
  const { subjectAltName, fingerprint256, validFrom, validTo } = certificate;
  const [subject, issuer] = (["subject", "issuer"] as const).map((field) => {
    try {
      return certificate[field];
    } catch {
      return formatName(new Certificate(raw)[field]); // Deno cannot show the older kinds of string.
    }
  });
  const notBefore = new Date(validFrom);
  const notAfter = new Date(validTo);
  return { subject, issuer, subjectAltName, notBefore, notAfter, fingerprint256, pem: toPem(raw) };
}
