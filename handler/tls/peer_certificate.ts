import { parseIp } from "../../internal/ip.ts";
import { decodeLatin1, escapeControls } from "../../internal/text.ts";
import { builtIn } from "./_node.ts";
import { type Certificate, tryCertificate } from "./x509/_certificate.ts";
import type { Item } from "./x509/_der.ts";
import { DIRECTORY, DNS, EMAIL, formatName, IP, readDirectory, URI } from "./x509/_names.ts";
import { toPem } from "./x509/_pem.ts";

/** The certificate that a peer presented. */
export interface PeerCertificate {
  /** The subject, one attribute a line, such as `CN=device-7`. Control characters are escaped. */
  readonly subject: string;
  /** The issuer, in the same form. */
  readonly issuer: string;
  /** The alternative names, such as `DNS:localhost, IP Address:127.0.0.1`. None holds the start of another. */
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

function isPlain(name: Item): boolean {
  if (name.tag !== DIRECTORY) return !(name.tag in TEXT_KINDS) || PLAIN.test(decodeLatin1(name.content));
  // Another name in the list could begin only with a comma and a colon, which hex may hide.
  const directory = readDirectory(name);
  return directory.isPlain && directory.attributes.every(([, text]) => !/,.*:|^#[\da-f]+$/s.test(text));
}

function formatAlternativeName(name: Item): string {
  const { tag, content } = name;
  if (tag === IP) {
    if (content.length !== 4 && content.length !== 16) return "IP Address:<invalid>";
    const address = content.length === 4 ? content.join(".") : content.toHex().replace(/(.{4})(?!$)/g, "$1:");
    return `IP Address:${parseIp(address)}`;
  }
  if (!(tag in TEXT_KINDS)) return `${tag === DIRECTORY ? "DirName" : "othername"}:<unsupported>`;
  const text = decodeLatin1(content);
  return `${TEXT_KINDS[tag]}:${isPlain(name) ? text : JSON.stringify(text).replaceAll(",", "\\u002c")}`;
}

function shownByDeno(raw: Uint8Array): Shown {
  const { subject, issuer, subjectAltName, validFrom, validTo } = new (builtIn("node:crypto").X509Certificate)(raw);
  const dates = { notBefore: new Date(validFrom), notAfter: new Date(validTo) };
  return { subject: subject ?? "", issuer: issuer ?? "", subjectAltName, ...dates };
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
  const hasPlainNames = alternativeNames.every(isPlain);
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

/** With no way to tell its values apart, each name is one line, and there are no alternative ones. */
function showUnreadable(raw: Uint8Array): Shown {
  const { subject, issuer, ...rest } = shownByDeno(raw);
  return { ...rest, subject: escapeControls(subject), issuer: escapeControls(issuer), subjectAltName: undefined };
}

export function toPeerCertificate(raw: Uint8Array): PeerCertificate {
  const certificate = tryCertificate(raw);
  const digest = builtIn("node:crypto").createHash("sha256").update(raw).digest("hex");
  const fingerprint256 = digest.toUpperCase().replace(/(..)(?!$)/g, "$1:");
  return { ...certificate ? show(certificate) : showUnreadable(raw), fingerprint256, pem: toPem(raw) };
}
