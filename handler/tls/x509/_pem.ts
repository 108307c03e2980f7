import { describeType } from "../../../internal/errors.ts";
import { builtIn } from "../_node.ts";
import type { KeyedChain } from "../_provider.ts";
import { parsing, SslError } from "../errors.ts";
import { tryCertificate } from "./_certificate.ts";
import { DerReader, SEQUENCE } from "./_der.ts";

/** PEM text, or the bytes of a PEM file. */
export type Pem = string | Uint8Array;

interface Block {
  readonly label: string;
  readonly base64: string;
  /** The cipher and IV from the headers of a key that is encrypted in OpenSSL's traditional form. */
  readonly cipher: string | undefined;
}

const OWN = "certificate";
const CIPHER_HEADERS = /^\s*Proc-Type:\s*4,ENCRYPTED\s+DEK-Info:\s*(\S+)/;

/** A block in the one form that every parser takes. */
export function formatPem(label: string, base64: string, headers = ""): string {
  return `-----BEGIN ${label}-----\n${headers}${base64.match(/.{1,64}/g)?.join("\n") ?? ""}\n-----END ${label}-----\n`;
}

/** A sequence of more than 127 bytes, which no text begins with, or a shorter one of exactly this length. */
function looksLikeDer(pem: Pem): pem is Uint8Array {
  return pem instanceof Uint8Array && pem[0] === 0x30 && (pem[1] >= 0x80 || pem[1] === pem.length - 2);
}

function toText(pem: Pem, what: string): string {
  if (typeof pem === "string") return pem;
  if (!(pem instanceof Uint8Array)) {
    throw new SslError(`Cannot read the ${what}: expected PEM, not ${describeType(pem)}`);
  }
  // Outside its comments PEM is ASCII, so dropping NUL bytes reads UTF-16 and UTF-32 in either byte order.
  return new TextDecoder("latin1").decode(pem.filter((byte) => byte !== 0));
}

/** Finds the blocks, whatever surrounds them and however their lines end or are indented. */
function blocksOf(pem: Pem, what: string): Block[] {
  const text = toText(pem, what).replace(/\\r|\\n/g, "\n"); // As in an environment variable.
  const blocks = [...text.matchAll(/-----BEGIN\s([A-Z0-9 ]+)-----([^]*?)-----END\s\1-----/g)].map((
    [, label, body],
  ) => ({
    label,
    base64: body.replace(CIPHER_HEADERS, "").replace(/\s/g, ""),
    cipher: CIPHER_HEADERS.exec(body)?.[1],
  }));
  if (blocks.length !== text.split("-----BEGIN").length - 1) {
    throw new SslError(`Cannot read the ${what}: a PEM block has no matching END line`);
  }
  if (blocks.length > 0) return blocks;
  const isPath = /^[^\n]{1,255}\.\w{2,4}$/.test(text);
  let hint = isPath ? "; pass the file's content, not its path" : "";
  if (looksLikeDer(pem)) hint = "; it looks like DER, so convert it";
  if (looksLikeDer(pem) && what === OWN) hint += ", or pass a PKCS#12 file as { pkcs12 }";
  throw new SslError(`Cannot read the ${what}: it has no PEM block${hint}`);
}

export function readCertificates(pem: Pem, what: string): Uint8Array[] {
  const blocks = blocksOf(pem, what);
  const found = blocks.filter(({ label }) => /^(X509 )?CERTIFICATE$/.test(label));
  if (found.length === 0) {
    const hint = what === OWN && blocks[0].label.endsWith("PRIVATE KEY")
      ? "; are the certificate and the key swapped?"
      : "";
    throw new SslError(`Cannot read the ${what}: it holds a ${blocks[0].label} and no CERTIFICATE${hint}`);
  }
  const { X509Certificate } = builtIn("node:crypto");
  // Each parser takes a few rare certificates that the other does not.
  const check = (raw: Uint8Array): Uint8Array => tryCertificate(raw)?.raw ?? new X509Certificate(raw).raw;
  return found.map(({ base64 }) => parsing(what, () => check(Uint8Array.fromBase64(base64))));
}

export function hasRevocationList(pem: Pem): boolean {
  return toText(pem, "PEM").includes("-----BEGIN X509 CRL");
}

/** Revocation lists as DER. Authorities publish them in that form, so it is taken too. */
export function readRevocationLists(list: Pem): Uint8Array[] {
  const what = "revocation list";
  if (looksLikeDer(list)) return parsing(what, () => new DerReader(list).rest(SEQUENCE).map(({ bytes }) => bytes));
  const blocks = blocksOf(list, what);
  const found = blocks.filter(({ label }) => label === "X509 CRL");
  if (found.length === 0) throw new SslError(`Cannot read the ${what}: it holds a ${blocks[0].label} and no X509 CRL`);
  return found.map(({ base64 }) => parsing(what, () => Uint8Array.fromBase64(base64)));
}

export function readKeyedChain(certificate: Pem, privateKey: Pem, passphrase: string | undefined): KeyedChain {
  const chain = readCertificates(certificate, OWN);
  const blocks = blocksOf(privateKey, "private key");
  const block = blocks.find(({ label }) => label.endsWith("PRIVATE KEY"));
  if (!block) throw new SslError(`Cannot read the private key: it holds a ${blocks[0].label} and no PRIVATE KEY`);
  const headers = block.cipher ? `Proc-Type: 4,ENCRYPTED\nDEK-Info: ${block.cipher}\n\n` : "";
  if (!headers && !block.label.includes("ENCRYPTED")) passphrase = undefined;
  else if (passphrase === undefined) {
    throw new SslError("Cannot read the private key: it is encrypted; pass its passphrase after it");
  }
  return { chain, key: formatPem(block.label, block.base64, headers), passphrase };
}

export function toPem(certificate: Uint8Array): string {
  return formatPem("CERTIFICATE", certificate.toBase64());
}

/** The content of one clean block that has no headers. */
export function fromPem(pem: string): Uint8Array {
  return Uint8Array.fromBase64(pem.split("-----")[2]);
}
