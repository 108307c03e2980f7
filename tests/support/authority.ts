import { Buffer } from "node:buffer";
import { sign, X509Certificate } from "node:crypto";
import { type Issued, openssl } from "./pki.ts";
import type { Scope } from "./scope.ts";

export const CA = "basicConstraints=critical,CA:TRUE\nkeyUsage=critical,keyCertSign,cRLSign";
export const SAN = "subjectAltName=DNS:svc.test";

const curve = (name: string) => ["EC", "-pkeyopt", `ec_paramgen_curve:${name}`];
const rsa = (
  bits: number,
  primes = 2,
) => ["RSA", "-pkeyopt", `rsa_keygen_bits:${bits}`, "-pkeyopt", `rsa_keygen_primes:${primes}`];
const KEYS = {
  "P-256": curve("P-256"),
  "P-384": curve("P-384"),
  "P-521": curve("P-521"),
  "P-192": curve("P-192"),
  "secp256k1": curve("secp256k1"),
  "brainpool": curve("brainpoolP256r1"),
  "RSA-1024": rsa(1024),
  "RSA-2047": rsa(2047),
  "RSA-2048": rsa(2048),
  "RSA-4096": rsa(4096, 4), // More primes are found sooner. Only an authority's key may have them.
  "RSA-8192": rsa(8192, 5),
  "RSA-PSS": ["RSA-PSS"],
  "Ed25519": ["ED25519"],
  "Ed448": ["ED448"],
};
const DATES = {
  current: ["20200101000000Z", "20700101000000Z"],
  expired: ["20200101000000Z", "20210101000000Z"],
  future: ["20690101000000Z", "20700101000000Z"],
};

export type KeyType = keyof typeof KEYS;

export interface Recipe {
  /** With none it signs itself. */
  by?: Issued;
  key?: KeyType;
  /** Gives it the key of another certificate. */
  keyOf?: Issued;
  subject?: string;
  dates?: keyof typeof DATES | [Date, Date];
  /** More flags for `openssl ca`. */
  flags?: string[];
}

/** RSA keys are slow to make, so each test takes the same ones. */
const rsaKeys = new Map<string, string>();

/** Issues certificates and revocation lists with `openssl ca`. */
export class Authority {
  readonly #config: string;
  readonly #made = new Map<KeyType, number>();

  constructor(readonly t: Scope) {
    this.#config = this.file(`[ca]\ndefault_ca=d\n[d]\ndatabase=${this.file("")}\nnew_certs_dir=${t.tempPath("")}
rand_serial=yes\nunique_subject=no\ndefault_md=default\ndefault_crl_days=2\npolicy=p\n[p]\ncommonName=optional\n`);
  }

  file(text: string): string {
    const path = this.t.tempPath();
    Deno.writeTextFileSync(path, text);
    return path;
  }

  /** With no extensions, it is of version 1. */
  issue(name: string, extensions: string, recipe: Recipe = {}): Issued {
    const { by, key = "P-256", keyOf, subject = `/CN=${name}`, dates = "current", flags = [] } = recipe;
    const privateKey = keyOf?.privateKey ?? this.#newKey(key), keyFile = this.file(privateKey);
    const [from, to] = typeof dates === "string"
      ? DATES[dates]
      : dates.map((date) => date.toISOString().replace(/[-:T]|\.\d+/g, ""));
    const certificate = openssl(
      ...["ca", "-batch", "-notext", "-preserveDN", "-config", this.#config, "-startdate", from, "-enddate", to],
      ...["-in", this.file(openssl("req", "-new", "-utf8", "-key", keyFile, "-subj", subject))],
      ...by ? ["-cert", by.certFile, "-keyfile", by.keyFile] : ["-selfsign", "-keyfile", keyFile],
      ...extensions ? ["-extfile", this.file(extensions)] : [],
      ...flags,
    );
    return { certificate, privateKey, certFile: this.file(certificate), keyFile };
  }

  /** A list of all that were revoked so far, with these. */
  revocationList(by: Issued, revoked: Issued[] = [], ...flags: string[]): string {
    const signer = ["ca", "-config", this.#config, "-cert", by.certFile, "-keyfile", by.keyFile];
    for (const { certFile } of revoked) openssl(...signer, "-revoke", certFile);
    return openssl(...signer, "-gencrl", ...flags);
  }

  #newKey(type: KeyType): string {
    const make = () => openssl("genpkey", "-algorithm", ...KEYS[type]);
    if (!type.startsWith("RSA")) return make();
    const name = `${type} ${this.#made.set(type, (this.#made.get(type) ?? 0) + 1).get(type)}`;
    return rsaKeys.get(name) ?? rsaKeys.set(name, make()).get(name)!;
  }
}

export const pems = (all: Issued[]) => all.map(({ certificate }) => certificate).join("");

/** Changes the signed part of a certificate in ways that the openssl command will not, and signs it again with P-256. */
export function altered(issued: Issued, by: Issued, change: (fields: Buffer) => Uint8Array): Issued {
  const wrap = (tag: number, ...parts: Uint8Array[]) => {
    const body = Buffer.concat(parts), { length } = body;
    const size = length < 0x80 ? [length] : length < 0x100 ? [0x81, length] : [0x82, length >> 8, length];
    return Buffer.concat([Buffer.from([tag, ...size]), body]);
  };
  const { raw } = new X509Certificate(issued.certificate), start = 6 + (raw[5] & 0x7f);
  const signed = wrap(0x30, change(raw.subarray(start, start + raw.readUIntBE(6, start - 6))));
  const algorithm = Buffer.from("300a06082a8648ce3d040302", "hex");
  const whole = wrap(0x30, signed, algorithm, wrap(3, Buffer.of(0), sign("sha256", signed, by.privateKey)));
  const certificate = `-----BEGIN CERTIFICATE-----\n${
    whole.toString("base64").replace(/.{64}(?!$)/g, "$&\n")
  }\n-----END CERTIFICATE-----\n`;
  Deno.writeTextFileSync(issued.certFile, certificate);
  return { ...issued, certificate };
}

/** Gives a P-256 certificate an issuerUniqueID, which follows its key. */
export const withUniqueId = (issued: Issued, by: Issued) =>
  altered(issued, by, (fields) => {
    const at = fields.indexOf("03420004", 0, "hex") + 68;
    return Buffer.concat([fields.subarray(0, at), Buffer.of(0x81, 2, 0, 7), fields.subarray(at)]);
  });
