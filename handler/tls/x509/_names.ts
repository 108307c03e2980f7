import { decodeLatin1, escapeControls } from "../../../internal/text.ts";
import { DerReader, type Item, SEQUENCE, SET } from "./_der.ts";

export const COMMON_NAME = "2.5.4.3";
const EMAIL_ADDRESS = "1.2.840.113549.1.9.1";

/** The tags of the kinds of `GeneralName` (RFC 5280, 4.2.1.6). */
export const OTHER = 0xa0;
export const EMAIL = 0x81;
export const DNS = 0x82;
export const DIRECTORY = 0xa4;
export const URI = 0x86;
export const IP = 0x87;
export const NAME_KINDS: readonly number[] = [OTHER, EMAIL, DNS, 0xa3, DIRECTORY, 0xa5, URI, IP, 0x88];

const UTF8_STRING = 12;
const NUMERIC_STRING = 18;
const IA5_STRING = 22;
const UNIVERSAL_STRING = 28;
const BMP_STRING = 30;
/** Printable, Teletex, IA5 and Visible strings. */
const BYTE_STRINGS = [19, 20, IA5_STRING, 26];

const SHORT_NAMES: Record<string, string> = {
  [COMMON_NAME]: "CN",
  "0.9.2342.19200300.100.1.25": "DC",
  "2.5.4.5": "serialNumber",
  "2.5.4.6": "C",
  "2.5.4.7": "L",
  "2.5.4.8": "ST",
  "2.5.4.10": "O",
  "2.5.4.11": "OU",
  [EMAIL_ADDRESS]: "emailAddress",
};

type Attribute = readonly [type: string, text: string, tag: number];

/** A subject or an issuer. */
export interface Name {
  /** Equal for names that match. It begins with the key of each name that this one lies under. */
  readonly key: string;
  readonly attributes: readonly Attribute[];
  /** Whether every value is simple text, in which nothing could pass for the start of another. */
  readonly isPlain: boolean;
}

export function textOf({ tag, content }: Item): string | undefined {
  if (tag === UTF8_STRING) return new TextDecoder("utf-8", { ignoreBOM: true }).decode(content);
  if (tag === BMP_STRING) return new TextDecoder("utf-16be", { ignoreBOM: true }).decode(content);
  if (tag === UNIVERSAL_STRING) {
    const view = new DataView(content.buffer, content.byteOffset, content.length);
    return Array.from({ length: content.length / 4 }, (_, i) => String.fromCodePoint(view.getUint32(4 * i))).join("");
  }
  return BYTE_STRINGS.includes(tag) ? decodeLatin1(content) : undefined;
}

/** Names match whatever their types of string, their ASCII case and their spacing. */
function fold(text: string): string {
  return text.replace(/[A-Z]+/g, (upper) => upper.toLowerCase()).split(/[\t-\r ]+/).filter(Boolean).join(" ");
}

function escapeValue(text: string): string {
  return escapeControls(text).replace(/(?<= )\+(?= )/g, "\\+");
}

export function readName(content: Uint8Array): Name {
  const attributes: Attribute[] = [];
  let isPlain = true;
  const parts = new DerReader(content).rest(SET).map((set) => {
    const pairs = new DerReader(set.content).rest(SEQUENCE);
    // Deno stops at an empty set, and joins the values of a larger one with " + ".
    isPlain &&= pairs.length > 0;
    const after = pairs.length > 1 ? " " : "";
    const keys = pairs.map((pair) => {
      const reader = new DerReader(pair.content);
      const type = reader.objectId();
      const value = reader.last();
      const text = textOf(value);
      const hex = text === undefined ? `#${value.bytes.toHex()}` : "";
      const shown = text ?? decodeLatin1(value.content);
      // A numeric string reads as text, though OpenSSL matches it by its bytes.
      attributes.push([type, text ?? (value.tag === NUMERIC_STRING ? shown : hex), value.tag]);
      isPlain &&= value.tag !== BMP_STRING && value.tag !== UNIVERSAL_STRING;
      isPlain &&= escapeValue(shown + after) === shown + after;
      return text === undefined ? type + hex : `${type}=${fold(text)}`;
    });
    return JSON.stringify(keys.sort());
  });
  return { key: parts.join(""), attributes, isPlain };
}

/** The name in a `GeneralName` of that kind. */
export function readDirectory({ content }: Item): Name {
  return readName(new DerReader(content).last(SEQUENCE).content);
}

export function valuesOf({ attributes }: Name, type: string): string[] {
  return attributes.filter(([other]) => other === type).map(([, text]) => text);
}

/** An address in another type of string than IA5 is malformed, and comes out empty. */
export function mailboxesOf({ attributes }: Name): string[] {
  return attributes.filter(([type]) => type === EMAIL_ADDRESS).map(([, text, tag]) => tag === IA5_STRING ? text : "");
}

/** One attribute a line. */
export function formatName({ attributes }: Name): string {
  return attributes.map(([type, text]) => `${SHORT_NAMES[type] ?? type}=${escapeValue(text)}`).join("\n");
}
