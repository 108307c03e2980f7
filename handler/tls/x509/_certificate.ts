import { decodeLatin1 } from "../../../internal/text.ts";
import {
  BIT_STRING,
  BOOLEAN,
  DerReader,
  hasShortestLength,
  INTEGER,
  isCanonical,
  type Item,
  numberOf,
  OCTET_STRING,
  SEQUENCE,
} from "./_der.ts";
import { DIRECTORY, type Name, NAME_KINDS, readDirectory, readName } from "./_names.ts";

export const KEY_USAGE = "2.5.29.15";
export const ALTERNATIVE_NAMES = "2.5.29.17";
export const BASIC_CONSTRAINTS = "2.5.29.19";
export const NAME_CONSTRAINTS = "2.5.29.30";
export const DISTRIBUTION_POINTS = "2.5.29.31";
export const EXTENDED_KEY_USAGE = "2.5.29.37";
export const NETSCAPE_TYPE = "2.16.840.1.113730.1.1";
const TIMESTAMPS = "1.3.6.1.4.1.11129.2.4.2";

/** The tag that Deno expects the value of each of these extensions to have. */
const VALUE_TAGS = new Map([
  [ALTERNATIVE_NAMES, SEQUENCE],
  [BASIC_CONSTRAINTS, SEQUENCE],
  [NAME_CONSTRAINTS, SEQUENCE],
  [DISTRIBUTION_POINTS, SEQUENCE],
  [EXTENDED_KEY_USAGE, SEQUENCE],
  [TIMESTAMPS, OCTET_STRING],
]);

const UTC_TIME = 0x17;

/** The parts of an X.509 certificate (RFC 5280, 4.1) that decide whether it is trusted. */
export class Certificate {
  readonly raw: Uint8Array;
  /** The bytes under the signature. */
  readonly signed: Uint8Array;
  readonly algorithm: Item;
  readonly signature: Uint8Array;
  readonly version: number;
  readonly issuer: Name;
  readonly subject: Name;
  readonly notBefore: number;
  readonly notAfter: number;
  /** Its `SubjectPublicKeyInfo`. */
  readonly publicKey: Uint8Array;
  readonly criticalExtensions: string[] = [];
  /** What its basic constraints say, if it has any. */
  readonly isAuthority: boolean | undefined;
  /** How many intermediates may come under it. */
  readonly longestPath: number = Infinity;
  /** The first eight bits of each. */
  readonly keyUsage: number | undefined;
  readonly netscapeType: number | undefined;
  readonly purposes: string[] | undefined;
  readonly alternativeNames: Item[];
  /** The subtrees of its name constraints. */
  readonly permitted: Item[] = [];
  readonly excluded: Item[] = [];
  readonly #extensions = new Map<string, Uint8Array>();
  /** Whether it has a part that Deno's engine takes for bad encoding, although its lengths are right. */
  #isBeyondDeno = false;

  /** Throws for what is not a certificate. */
  constructor(raw: Uint8Array) {
    const outer = DerReader.inside(raw);
    const signed = outer.read(SEQUENCE);
    const fields = new DerReader(signed.content);
    const version = fields.optional(0xa0);
    this.raw = raw;
    this.signed = signed.bytes;
    this.algorithm = outer.read(SEQUENCE);
    this.signature = wholeBytes(outer.last(BIT_STRING));
    this.version = version ? numberOf(new DerReader(version.content).last(INTEGER)) + 1 : 1;
    if (version && version.content.length !== 3) throw new RangeError("its version is not one byte");
    fields.read(INTEGER);
    if (fields.read(SEQUENCE).content.toHex() !== this.algorithm.content.toHex()) {
      throw new RangeError("it names two signature algorithms");
    }
    this.issuer = readName(fields.read(SEQUENCE).content);
    const validity = fields.enter();
    this.notBefore = readTime(validity.read());
    this.notAfter = readTime(validity.last());
    this.subject = readName(fields.read(SEQUENCE).content);
    this.publicKey = fields.read(SEQUENCE).bytes;
    const key = DerReader.inside(this.publicKey);
    key.read(SEQUENCE);
    wholeBytes(key.last(BIT_STRING));
    const uniqueIdentifiers = [fields.optional(0x81), fields.optional(0x82)];
    this.#isBeyondDeno = uniqueIdentifiers.some(Boolean);
    if (!fields.isEmpty) this.#readExtensions(DerReader.inside(fields.last(0xa3).content));

    const constraints = this.#inside(BASIC_CONSTRAINTS);
    this.isAuthority = constraints && isTrue(constraints.optional(BOOLEAN));
    if (constraints?.isEmpty === false) this.longestPath = numberOf(constraints.last(INTEGER));
    this.keyUsage = this.#bits(KEY_USAGE);
    this.netscapeType = this.#bits(NETSCAPE_TYPE);
    this.purposes = this.#inside(EXTENDED_KEY_USAGE)?.rest().map(({ bytes }) => new DerReader(bytes).objectId());
    this.alternativeNames = this.#inside(ALTERNATIVE_NAMES)?.rest() ?? [];
    for (const name of this.alternativeNames) {
      // Deno would show a name with an odd tag as a real one, although no constraint has applied to it.
      if (!NAME_KINDS.includes(name.tag)) throw new RangeError("it has a name of no known kind");
      if (name.tag === DIRECTORY) readDirectory(name);
    }
    const names = this.#inside(NAME_CONSTRAINTS);
    if (!names) return;
    this.permitted = readSubtrees(names.optional(0xa0));
    this.excluded = readSubtrees(names.optional(0xa1));
    names.end();
  }

  get isSelfIssued(): boolean {
    return this.subject.key === this.issuer.key;
  }

  /** Whether it is strict DER, in every part that Deno reads before it takes the public key out. */
  get isStrictlyEncoded(): boolean {
    try {
      return !this.#isBeyondDeno && isCanonical(this.raw) && [...VALUE_TAGS].every(([id, tag]) => {
        const value = this.#extensions.get(id);
        return value === undefined || hasShortestLength(new DerReader(value).last(tag));
      });
    } catch {
      return false;
    }
  }

  #readExtensions(list: DerReader): void {
    while (!list.isEmpty) {
      const extension = list.enter();
      const id = extension.objectId();
      const isCritical = extension.optional(BOOLEAN);
      if (isTrue(isCritical)) this.criticalExtensions.push(id);
      if (isCritical && !/^(00|ff)$/.test(isCritical.content.toHex())) this.#isBeyondDeno = true;
      const isRead = VALUE_TAGS.has(id) || id === KEY_USAGE || id === NETSCAPE_TYPE;
      if (isRead && this.#extensions.has(id)) throw new RangeError(`it has the extension ${id} twice`);
      this.#extensions.set(id, extension.last(OCTET_STRING).content);
    }
  }

  #inside(id: string): DerReader | undefined {
    const value = this.#extensions.get(id);
    return value && new DerReader(value).enter();
  }

  #bits(id: string): number | undefined {
    const value = this.#extensions.get(id);
    if (!value) return undefined;
    const [unused, first = 0, second] = new DerReader(value).read(BIT_STRING).content;
    if (!(unused < 8)) throw new RangeError("it has an invalid bit string");
    return second === undefined ? first >> unused << unused : first;
  }
}

/** A certificate, or undefined if it cannot be read. */
export function tryCertificate(raw: Uint8Array): Certificate | undefined {
  try {
    return new Certificate(raw);
  } catch {
    return undefined;
  }
}

/** Those of the others that a certificate names as its issuers, and that they name in turn. */
export function ancestorsOf(certificate: Certificate, others: readonly Certificate[]): Certificate[] {
  const bySubject = Map.groupBy(others, ({ subject }) => subject.key);
  const names = new Set([certificate.issuer.key]);
  for (const name of names) for (const { issuer } of bySubject.get(name) ?? []) names.add(issuer.key);
  return others.filter(({ subject }) => names.has(subject.key));
}

/** A key store may hold other certificates than those of its key's chain. This tells which are in the chain. */
export function inChainOf(leaf: Uint8Array, others: readonly Uint8Array[]): boolean[] {
  const [own, ...read] = [leaf, ...others].map(tryCertificate);
  const ancestors = own && ancestorsOf(own, read.flatMap((other) => other ?? []));
  return read.map((other) => !ancestors || !other || ancestors.includes(other));
}

function wholeBytes({ content }: Item): Uint8Array {
  if (content[0] !== 0) throw new RangeError("it has a bit string that is not whole bytes");
  return content.subarray(1);
}

/** A boolean may be left out for false. */
function isTrue(flag: Item | undefined): boolean {
  return flag?.content.some((byte) => byte !== 0) ?? false;
}

function readTime({ tag, content }: Item): number {
  let text = decodeLatin1(content);
  if (tag === UTC_TIME) text = (text < "50" ? "20" : "19") + text;
  const time = Date.parse(text.replace(/^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)Z$/, "$1-$2-$3T$4:$5:$6Z"));
  // The parser rolls a 31st of February over.
  if (new Date(time).toJSON()?.replace(/[-:T]|\.000/g, "") !== text) throw new RangeError("it has an invalid date");
  return time;
}

/** A subtree with a minimum or a maximum, which RFC 5280 forbids, makes its certificate unreadable. */
function readSubtrees(list: Item | undefined): Item[] {
  return (list ? new DerReader(list.content).rest(SEQUENCE) : []).map(({ content }) => {
    const subtree = new DerReader(content);
    const base = subtree.read();
    const minimum = subtree.optional(0x80);
    if (!subtree.isEmpty || (minimum && numberOf(minimum) !== 0)) throw new RangeError("it has a bounded subtree");
    return base;
  });
}
