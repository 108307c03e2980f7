import { parseIp } from "../../internal/ip.ts";
import { decodeLatin1 } from "../../internal/text.ts";
import { builtIn } from "./_node.ts";
import { type Certificate, tryCertificate } from "./x509/_certificate.ts";
import type { Item } from "./x509/_der.ts";
import { DIRECTORY, DNS, EMAIL, formatName, IP, URI } from "./x509/_names.ts";
import { toPem } from "./x509/_pem.ts";

/** The certificate that a peer presented. */
export interface PeerCertificate {
  /** The subject, one attribute a line, such as `CN=device-7`. Control characters are escaped. */
  readonly subject: string;
  /** The issuer, in the same form. */
  readonly issuer: string;
  /** The alternative names, such as `DNS:localhost, IP Address:127.0.0.1`. One with a comma is a JSON string. */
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

type Shown = Pick<PeerCertificate, "subject" | "issuer" | "subjectAltName" | "notBefore" | "notAfter">;

const TEXT_KINDS: Record<number, string> = { [DNS]: "DNS", [EMAIL]: "email", [URI]: "URI" };
/** Visible ASCII, without commas and quotes. */
const PLAIN = /^[ !#-+\--~]*$/;

function isPlain({ tag, content }: Item): boolean {
  return tag in TEXT_KINDS ? PLAIN.test(decodeLatin1(content)) : tag !== DIRECTORY;
}

function formatAlternativeName(name: Item): string {
  const { tag, content } = name;
  if (tag === IP) {
    const address = content.length === 4 ? content.join(".") : content.toHex().replace(/(.{4})(?!$)/g, "$1:");
    return `IP Address:${parseIp(address) ?? "<invalid>"}`;
  }
  if (!(tag in TEXT_KINDS)) return `${tag === DIRECTORY ? "DirName" : "othername"}:<unsupported>`;
  const text = decodeLatin1(content);
  return `${TEXT_KINDS[tag]}:${isPlain(name) ? text : JSON.stringify(text).replaceAll(",", "\\u002c")}`;
}

function shownByDeno(raw: Uint8Array): Shown {
  const { subject, issuer, subjectAltName, validFrom, validTo } = new (builtIn("node:crypto").X509Certificate)(raw);
  return { subject, issuer, subjectAltName, notBefore: new Date(validFrom), notAfter: new Date(validTo) };
}

/** Deno escapes nothing, so one value could pass for several, and it throws for some good certificates. */
function show(certificate: Certificate): Shown {
  const { raw, subject, issuer, alternativeNames, notBefore, notAfter } = certificate;
  let plain: Shown | undefined;
  try {
    plain = shownByDeno(raw);
  } catch {
    plain = undefined;
  }
  const hasPlainNames = alternativeNames.every((name) => isPlain(name) || isPlainDirectory(name));
  return {
    subject: plain && subject.isPlain ? plain.subject : formatName(subject),
    issuer: plain && issuer.isPlain ? plain.issuer : formatName(issuer),
    subjectAltName: plain && hasPlainNames
      ? plain.subjectAltName
      : alternativeNames.map(formatAlternativeName).join(", ") || undefined,
    notBefore: new Date(notBefore),
    notAfter: new Date(notAfter),
  };
}

/** Another name in the list could begin only with a colon. */
function isPlainDirectory({ tag, content }: Item): boolean {
  return tag === DIRECTORY && !content.includes(0x3a);
}

export function toPeerCertificate(raw: Uint8Array): PeerCertificate {
  const certificate = tryCertificate(raw);
  const digest = builtIn("node:crypto").createHash("sha256").update(raw).digest("hex");
  const fingerprint256 = digest.toUpperCase().replace(/(..)(?!$)/g, "$1:");
  return { ...certificate ? show(certificate) : shownByDeno(raw), fingerprint256, pem: toPem(raw) };
}
