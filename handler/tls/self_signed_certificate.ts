import { checkOptions } from "../../internal/checks.ts";
import { ipToBytes, parseIp, toAsciiName, withoutDot } from "../../internal/ip.ts";
import { SslError } from "./errors.ts";
import { type Der, der } from "./x509/_der.ts";
import { formatPem } from "./x509/_pem.ts";

const DAY = 86_400_000;

const sequence = (...parts: Iterable<number>[]): Der => der(0x30, ...parts);
const objectId = (...bytes: number[]): Der => der(0x06, bytes);
const ascii = (text: string): Uint8Array => new TextEncoder().encode(text);

function unsigned(bytes: Uint8Array): Der {
  const digits = bytes.subarray(Math.max(0, bytes.findIndex((byte) => byte !== 0)));
  return der(0x02, digits[0] >= 0x80 ? [0] : [], digits);
}

/** RFC 5280 wants two-digit years until 2049. */
function time(date: Date): Der {
  const text = date.toISOString().replace(/[-:T]|\.\d+/g, "");
  return date.getUTCFullYear() < 2050 ? der(0x17, ascii(text.slice(2))) : der(0x18, ascii(text));
}

function extension(id: number, value: Der): Der {
  return sequence(objectId(0x55, 0x1d, id), der(0x04, value));
}

const ECDSA_WITH_SHA256 = sequence(objectId(0x2a, 0x86, 0x48, 0xce, 0x3d, 4, 3, 2));
const COMMON_NAME = [0x55, 4, 3];
const KEY_PURPOSE = [0x2b, 6, 1, 5, 5, 7, 3];
const ALTERNATIVE_NAMES = 17;
const BASIC_CONSTRAINTS = 19;
const EXTENDED_KEY_USAGE = 37;

/**
 * A fresh P-256 key and a certificate that it signed itself, for development and tests. It serves as a server's or a
 * client's identity, and as the other side's trust root.
 *
 * @example
 * ```ts
 * import { SelfSignedCertificate, SslContextBuilder } from "@sluice/net";
 *
 * const { certificate, privateKey } = await SelfSignedCertificate.create();
 * SslContextBuilder.forServer(certificate, privateKey).build();
 * ```
 */
export class SelfSignedCertificate {
  /** The certificate, as PEM. */
  readonly certificate: string;
  /** The key, as PKCS#8 PEM. */
  readonly privateKey: string;

  private constructor(certificate: Iterable<number>, privateKey: Iterable<number>) {
    this.certificate = formatPem("CERTIFICATE", btoa(String.fromCharCode(...certificate)));
    this.privateKey = formatPem("PRIVATE KEY", btoa(String.fromCharCode(...privateKey)));
  }

  /**
   * Makes one for a name, a wildcard or an IP address. `localhost` also covers 127.0.0.1 and ::1. By default it is valid
   * from yesterday, for a year.
   */
  static async create(
    hostname = "localhost",
    options: { notBefore?: Date; notAfter?: Date } = {},
  ): Promise<SelfSignedCertificate> {
    const { notBefore = new Date(Date.now() - DAY), notAfter = new Date(Date.now() + 365 * DAY) } = checkOptions(
      "a certificate",
      options,
      "notBefore",
      "notAfter",
    );
    const wildcard = hostname.startsWith("*.") ? "*." : "";
    const ip = parseIp(hostname);
    const base = withoutDot(toAsciiName(hostname.slice(wildcard.length)) ?? "");
    if (!ip && !base) throw new SslError(`Cannot make a certificate for ${Deno.inspect(hostname)}: not a host name`);
    const host = ip ?? wildcard + base;
    const ips = ip ? [ip] : host === "localhost" ? ["127.0.0.1", "::1"] : [];
    const name = sequence(der(0x31, sequence(objectId(...COMMON_NAME), der(0x0c, ascii(host.slice(0, 64))))));
    const keys = await crypto.subtle.generateKey({ name: "ECDSA", namedCurve: "P-256" }, true, ["sign"]);
    const extensions = sequence(
      extension(BASIC_CONSTRAINTS, sequence()),
      extension(EXTENDED_KEY_USAGE, sequence(objectId(...KEY_PURPOSE, 1), objectId(...KEY_PURPOSE, 2))),
      extension(
        ALTERNATIVE_NAMES,
        sequence(ip ? [] : der(0x82, ascii(host)), ...ips.map((it) => der(0x87, ipToBytes(it)))),
      ),
    );
    const body = sequence(
      der(0xa0, der(0x02, [2])), // version 3
      unsigned(crypto.getRandomValues(new Uint8Array(16))),
      ECDSA_WITH_SHA256,
      name,
      sequence(time(notBefore), time(notAfter)),
      name,
      new Uint8Array(await crypto.subtle.exportKey("spki", keys.publicKey)),
      der(0xa3, extensions),
    );
    const algorithm = { name: "ECDSA", hash: "SHA-256" };
    const raw = new Uint8Array(await crypto.subtle.sign(algorithm, keys.privateKey, Uint8Array.from(body)));
    const signature = der(0x03, [0], sequence(unsigned(raw.subarray(0, 32)), unsigned(raw.subarray(32))));
    const privateKey = new Uint8Array(await crypto.subtle.exportKey("pkcs8", keys.privateKey));
    return new SelfSignedCertificate(sequence(body, ECDSA_WITH_SHA256, signature), privateKey);
  }
}
