import { toAsciiName } from "../../../internal/ip.ts";
import { decodeLatin1 } from "../../../internal/text.ts";
import type { RefusalCode } from "../_refusal.ts";
import type { Certificate } from "./_certificate.ts";
import { DerReader, type Item } from "./_der.ts";
import {
  COMMON_NAME,
  DIRECTORY,
  DNS,
  EMAIL,
  IP,
  mailboxesOf,
  OTHER,
  readDirectory,
  textOf,
  URI,
  valuesOf,
} from "./_names.ts";

/** The most pairs of a name and a subtree that one certificate may cost. */
const MOST_COMPARISONS = 1 << 18;
const INTERNATIONAL_EMAIL = "1.3.6.1.5.5.7.8.9";

/** A name or a subtree, as text in which those of its kind can be compared. */
type Entry = readonly [kind: number, text: string];

function toEntry(item: Item): Entry {
  const { tag, content } = item;
  if (tag === DIRECTORY) return [tag, readDirectory(item).key];
  const other = new DerReader(content);
  if (tag === OTHER && other.objectId() === INTERNATIONAL_EMAIL) {
    const mailbox = textOf(other.enter(0xa0).last()) ?? "";
    const start = mailbox.lastIndexOf("@") + 1;
    return [EMAIL, mailbox.slice(0, start) + (toAsciiName(mailbox.slice(start)) ?? mailbox.slice(start))];
  }
  return [tag, decodeLatin1(content)];
}

/** A client falls back on the common name of a certificate with no DNS name, so the constraints must reach it too. */
export function hostsInCommonName({ alternativeNames, subject }: Certificate): Entry[] {
  if (alternativeNames.some(({ tag }) => tag === DNS)) return [];
  const hosts = valuesOf(subject, COMMON_NAME).filter((name) => /^[\w*-]+(\.[\w*-]+)+$/.test(name));
  return hosts.map((name) => [DNS, name]);
}

export function namesOf({ alternativeNames, subject }: Certificate): Entry[] {
  const names = alternativeNames.map(toEntry);
  if (subject.key !== "") names.push([DIRECTORY, subject.key]);
  return names.concat(mailboxesOf(subject).map((address) => [EMAIL, address]));
}

/** A subtree with a leading dot is every host under it. One without is that host alone. */
function isHostIn(host: string, subtree: string): boolean {
  const [lowerHost, lowerSubtree] = [host.toLowerCase(), subtree.toLowerCase()];
  return subtree.startsWith(".") ? lowerHost.endsWith(lowerSubtree) : lowerHost === lowerSubtree;
}

function isAddressIn(address: string, subtree: string): boolean {
  const { length } = address;
  if (![4, 16].includes(length) || ![8, 32].includes(subtree.length)) throw new RangeError("not an address");
  const differs = (i: number): number =>
    (address.charCodeAt(i) ^ subtree.charCodeAt(i)) & subtree.charCodeAt(length + i);
  return subtree.length === 2 * length && [...address].every((_, i) => differs(i) === 0);
}

function isMailboxIn(mailbox: string, subtree: string): boolean {
  const at = mailbox.lastIndexOf("@");
  if (at < 0) throw new RangeError("not a mailbox");
  const subtreeAt = subtree.lastIndexOf("@");
  if (subtreeAt > 0 && subtree.slice(0, subtreeAt) !== mailbox.slice(0, at)) return false;
  return isHostIn(mailbox.slice(at + 1), subtree.slice(subtreeAt + 1));
}

/** Throws for a name that cannot be judged. */
function isIn([kind, name]: Entry, subtree: string): boolean {
  switch (kind) {
    case DNS:
      return subtree === "" || isHostIn(name, subtree) || isHostIn(name, `.${subtree}`);
    case IP:
      return isAddressIn(name, subtree);
    case DIRECTORY:
      return name.startsWith(subtree);
    case EMAIL:
      return isMailboxIn(name, subtree);
    case URI:
      return isHostIn(/^[^:]*:\/\/([\w.-]+)(?::\d*)?(?:\/|$)/.exec(name)![1], subtree);
    default:
      throw new RangeError("an unknown kind of name");
  }
}

/** Checks names against an authority's name constraints (RFC 5280, 4.2.1.10). */
export function constraintFault(names: () => Entry[], authority: Certificate): RefusalCode | undefined {
  const count = authority.permitted.length + authority.excluded.length;
  if (count === 0) return undefined;
  try {
    const permitted = authority.permitted.map(toEntry);
    const excluded = authority.excluded.map(toEntry);
    const all = names();
    if (all.length * count > MOST_COMPARISONS) return "UNSUPPORTED_CONSTRAINT_TYPE";
    for (const name of all) {
      const allowed = permitted.filter(([kind]) => kind === name[0]);
      if (allowed.length > 0 && !allowed.some(([, subtree]) => isIn(name, subtree))) return "PERMITTED_VIOLATION";
      if (excluded.some(([kind, subtree]) => kind === name[0] && isIn(name, subtree))) return "EXCLUDED_VIOLATION";
    }
  } catch {
    return "UNSUPPORTED_CONSTRAINT_TYPE";
  }
}
