import { ipToBytes } from "../../../internal/ip.ts";
import { decodeLatin1 } from "../../../internal/text.ts";
import { builtIn } from "../_node.ts";
import type { Target } from "../_provider.ts";
import { refusal, type RefusalCode } from "../_refusal.ts";
import {
  ALTERNATIVE_NAMES,
  BASIC_CONSTRAINTS,
  type Certificate,
  DISTRIBUTION_POINTS,
  EXTENDED_KEY_USAGE,
  KEY_USAGE,
  NAME_CONSTRAINTS,
  NETSCAPE_TYPE,
} from "./_certificate.ts";
import { constraintFault, hostsInCommonName, namesOf } from "./_constraints.ts";
import { COMMON_NAME, DNS, IP, valuesOf } from "./_names.ts";
import { hasWeakHash, hasWeakKey } from "./_signature.ts";

// The rules of `openssl verify -purpose`, for a path from a peer's certificate up to a trusted one.

export type Role = "server" | "client";

const SIGNS = 0x80;
const ENCRYPTS_KEYS = 0x20;
const AGREES_ON_KEYS = 0x08;
const SIGNS_CERTIFICATES = 0x04;
const NETSCAPE_AUTHORITY = 0x04;

/** Two purposes of the 1990s that also mean a server. */
const GATED_CRYPTO = ["2.16.840.1.113730.4.1", "1.3.6.1.4.1.311.10.3.3"];

const ROLES = {
  server: {
    purposes: ["1.3.6.1.5.5.7.3.1", ...GATED_CRYPTO],
    keyUsage: SIGNS | ENCRYPTS_KEYS | AGREES_ON_KEYS,
    netscapeType: 0x40,
  },
  client: { purposes: ["1.3.6.1.5.5.7.3.2"], keyUsage: SIGNS | AGREES_ON_KEYS, netscapeType: 0x80 },
};

/** The extensions that Deno lets a peer's own certificate mark as critical. */
export const KNOWN_TO_DENO: readonly string[] = [
  KEY_USAGE,
  ALTERNATIVE_NAMES,
  BASIC_CONSTRAINTS,
  NAME_CONSTRAINTS,
  DISTRIBUTION_POINTS,
  EXTENDED_KEY_USAGE,
];
/** Policies, their mappings, constraints and inhibition. They ask nothing of a verifier that requires no policy. */
const POLICIES = ["2.5.29.32", "2.5.29.33", "2.5.29.36", "2.5.29.54"];
const OCSP_NO_CHECK = "1.3.6.1.5.5.7.48.1.5";
const KNOWN = [...KNOWN_TO_DENO, ...POLICIES, OCSP_NO_CHECK, NETSCAPE_TYPE];

/** Usage bits that are absent allow everything. */
function allows(bits: number | undefined, wanted: number): boolean {
  return bits === undefined || (bits & wanted) !== 0;
}

/** A trusted certificate may also say so in the ways that came before basic constraints. */
function mayIssue(certificate: Certificate, isTrusted: boolean): boolean {
  const { isAuthority, keyUsage, netscapeType = 0, version } = certificate;
  if (!allows(keyUsage, SIGNS_CERTIFICATES)) return false;
  if (isAuthority !== undefined || !isTrusted) return isAuthority === true;
  return (version === 1 && certificate.isSelfIssued) || keyUsage !== undefined ||
    (netscapeType & NETSCAPE_AUTHORITY) !== 0;
}

export function dateFault({ notBefore, notAfter }: Certificate): RefusalCode | undefined {
  if (Date.now() > notAfter) return "CERT_HAS_EXPIRED";
  return Date.now() < notBefore ? "CERT_NOT_YET_VALID" : undefined;
}

/** What is wrong with one certificate of a path, apart from its dates and its place. */
export function usageFault(certificate: Certificate, role: Role, isLeaf: boolean): RefusalCode | undefined {
  const { purposes, keyUsage, netscapeType } = ROLES[role];
  if (hasWeakKey(certificate)) return isLeaf ? "EE_KEY_TOO_SMALL" : "CA_KEY_TOO_SMALL";
  if (certificate.criticalExtensions.some((id) => !KNOWN.includes(id))) return "UNHANDLED_CRITICAL_EXTENSION";
  if (certificate.purposes?.some((id) => purposes.includes(id)) === false) return "INVALID_PURPOSE";
  if (!isLeaf) return undefined;
  const isForRole = allows(certificate.keyUsage, keyUsage) && allows(certificate.netscapeType, netscapeType);
  return isForRole ? undefined : "INVALID_PURPOSE";
}

function placeFault(path: readonly Certificate[], at: number, isTrusted: boolean): RefusalCode | undefined {
  const certificate = path[at];
  if (!isTrusted && hasWeakHash(certificate)) return "CA_MD_TOO_WEAK";
  if (at === 0) return undefined;
  if (!mayIssue(certificate, isTrusted)) return "INVALID_CA";
  const intermediates = path.slice(1, at).filter(({ isSelfIssued }) => !isSelfIssued);
  return intermediates.length > certificate.longestPath ? "PATH_LENGTH_EXCEEDED" : undefined;
}

function namesFault(path: readonly Certificate[], at: number): RefusalCode | undefined {
  const certificate = path[at];
  if (at > 0 && certificate.isSelfIssued) return undefined;
  const names = () => [...namesOf(certificate), ...at === 0 ? hostsInCommonName(certificate) : []];
  return path.slice(at + 1).map((authority) => constraintFault(names, authority)).find(Boolean);
}

/** The first thing that is wrong with a path, apart from its signatures. `isRooted` says that its last one is trusted. */
export function pathFault(path: readonly Certificate[], role: Role, isRooted: boolean): Error | undefined {
  for (const [at, certificate] of path.entries()) {
    const code = placeFault(path, at, isRooted && at === path.length - 1) ?? dateFault(certificate) ??
      usageFault(certificate, role, at === 0) ?? namesFault(path, at);
    if (code) return refusal(code, certificate.raw);
  }
}

/**
 * Deno matches the name, but is given only the real DNS names. On its own it splits them out of one string, in which a
 * comma inside another name would pass for the start of a new one.
 */
function isFor({ alternativeNames, subject }: Certificate, { name, ip }: Target): boolean {
  if (ip) return alternativeNames.some(({ tag, content }) => tag === IP && content.toHex() === ipToBytes(ip).toHex());
  const dnsNames = alternativeNames.filter(({ tag }) => tag === DNS).map(({ content }) => decodeLatin1(content));
  const given = dnsNames.length > 0 ? dnsNames : valuesOf(subject, COMMON_NAME);
  const patterns = given.filter((pattern) => /^[\w*.-]*[\w-]$/.test(pattern));
  const subjectaltname = patterns.map((pattern) => `DNS:${pattern}`).join(", ");
  return builtIn("node:tls").checkServerIdentity(name!, { subjectaltname } as never) === undefined;
}

export function hostFault(leaf: Certificate, target: Target): Error | undefined {
  return isFor(leaf, target) ? undefined : refusal("ERR_TLS_CERT_ALTNAME_INVALID", leaf.raw);
}
