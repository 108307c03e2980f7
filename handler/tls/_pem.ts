import type { X509Certificate } from "node:crypto";
import { describeType, messageOf } from "../../internal/errors.ts";
import { builtIn } from "./_node.ts";
import { SslError } from "./errors.ts";

/** PEM text, or the bytes of a PEM file. */
export type Pem = string | Uint8Array;

interface Block {
  readonly label: string;
  readonly isEncrypted: boolean;
  /** The block alone, in the one form that every parser takes. */
  readonly text: string;
}

export function formatPem(label: string, base64: string): string {
  return `-----BEGIN ${label}-----\n${base64.match(/.{1,64}/g)?.join("\n") ?? ""}\n-----END ${label}-----\n`;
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
    isEncrypted: label.includes("ENCRYPTED") || body.includes("ENCRYPTED"),
    text: formatPem(label, body.replace(/\s/g, "")),
  }));
  if (blocks.length !== text.split("-----BEGIN").length - 1) {
    throw new SslError(`Cannot read the ${what}: a PEM block has no matching END line`);
  }
  if (blocks.length > 0) return blocks;
  const isDer = pem instanceof Uint8Array && pem[0] === 0x30;
  const isPath = /^[^\n]{1,255}\.\w{2,4}$/.test(text);
  const hint = isDer ? "; it looks like DER, so convert it" : isPath ? "; pass the file's content, not its path" : "";
  throw new SslError(`Cannot read the ${what}: it has no PEM block${hint}`);
}

function parsing<T>(what: string, parse: () => T): T {
  try {
    return parse();
  } catch (cause) {
    throw new SslError(`Cannot read the ${what}: it is damaged or of an unsupported kind (${messageOf(cause)})`, {
      cause,
    });
  }
}

export function readCertificates(pem: Pem, what: string): X509Certificate[] {
  const blocks = blocksOf(pem, what);
  const found = blocks.filter(({ label }) => /^(X509 )?CERTIFICATE$/.test(label));
  if (found.length === 0) {
    const hint = blocks[0].label.endsWith("PRIVATE KEY") ? "; are the certificate and the key swapped?" : "";
    throw new SslError(`Cannot read the ${what}: it holds a ${blocks[0].label} and no CERTIFICATE${hint}`);
  }
  const { X509Certificate } = builtIn("node:crypto");
  return found.map(({ text }) => parsing(what, () => new X509Certificate(text.replaceAll("X509 ", ""))));
}

/** Returns a chain, with the key's certificate first, and the key, both as clean PEM. */
export function readIdentity(certificate: Pem, privateKey: Pem): { cert: string; key: string } {
  const chain = readCertificates(certificate, "certificate");
  const blocks = blocksOf(privateKey, "private key");
  const block = blocks.find(({ label }) => label.endsWith("PRIVATE KEY"));
  if (!block) throw new SslError(`Cannot read the private key: it holds a ${blocks[0].label} and no PRIVATE KEY`);
  if (block.isEncrypted) {
    throw new SslError("Cannot read the private key: it is encrypted; decrypt it with openssl pkey");
  }
  const key = parsing("private key", () => builtIn("node:crypto").createPrivateKey(block.text));
  const leaf = chain.find((it) => parsing("certificate", () => it.checkPrivateKey(key)));
  if (!leaf) throw new SslError(`Cannot use the private key: it does not match the certificate of ${chain[0].subject}`);
  return { cert: [leaf, ...chain.filter((it) => it !== leaf)].map(toPem).join(""), key: block.text };
}

export function toPem(certificate: X509Certificate): string {
  return formatPem("CERTIFICATE", certificate.raw.toString("base64"));
}
