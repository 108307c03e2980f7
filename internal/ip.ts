const OCTET = "(?:25[0-5]|2[0-4]\\d|1\\d\\d|[1-9]?\\d)";
const IPV4 = new RegExp(`^${OCTET}(?:\\.${OCTET}){3}$`);

/** The canonical form of an IP literal (brackets and a `%zone` allowed), or undefined for anything else. */
export function parseIp(text: string): string | undefined {
  if (IPV4.test(text)) return text;
  const match = /^(?:\[(.*)\]|(.*))$/.exec(text);
  const [literal, zone, extra] = (match?.[1] ?? match?.[2] ?? "").split("%");
  if (!/^[\da-f.]*:[\da-f:.]*$/i.test(literal) || extra !== undefined) return undefined;
  if (zone !== undefined && !/^[\w.-]+$/.test(zone)) return undefined;
  const canonical = URL.parse(`http://[${literal}]`)?.hostname.slice(1, -1);
  if (canonical === undefined) return undefined;
  // A dual-stack listener sees IPv4 peers in this form, which users expect to compare with plain IPv4.
  if (/^::ffff:\w+:\w+$/.test(canonical)) return ipToBytes(canonical).subarray(12).join(".");
  return zone ? `${canonical}%${zone}` : canonical;
}

/** The 4 or 16 bytes of a canonical literal. */
export function ipToBytes(ip: string): Uint8Array<ArrayBuffer> {
  if (!ip.includes(":")) return Uint8Array.from(ip.split("."), Number);
  const [head, tail] = withoutZone(ip).split("::").map((half) => half ? half.split(":") : []);
  const groups = tail ? [...head, ...Array(8 - head.length - tail.length).fill("0"), ...tail] : head;
  return Uint8Array.from(groups.flatMap((group) => [parseInt(group, 16) >> 8, parseInt(group, 16) & 0xff]));
}

/** A host name in lower-case ASCII, with any trailing dot kept, or undefined if it cannot be one. */
export function toAsciiName(name: string): string | undefined {
  if (/[\s/\\?#@:%[\]]/.test(name)) return undefined;
  // The suffix stops the URL parser from reading a name such as "127.1" as a number.
  const ascii = URL.parse(`http://${name}.x`)?.hostname.slice(0, -2);
  const isValid = ascii !== undefined && withoutDot(ascii).length <= 253 &&
    /^(?:[\w-]{1,63}\.)*[\w-]{1,63}\.?$/.test(ascii);
  return isValid ? ascii : undefined;
}

/** A host name without its trailing dot, if it has one. */
export function withoutDot(name: string): string {
  return name.replace(/\.$/, "");
}

export function isLocalhost(asciiName: string): boolean {
  return /(?:^|\.)localhost\.?$/.test(asciiName);
}

export function joinHostPort(host: string, port: number): string {
  return host.includes(":") ? `[${host}]:${port}` : `${host}:${port}`;
}

/** Without repeats, and otherwise in the same order. */
export function ipv4First(ips: readonly string[]): string[] {
  return [...new Set(ips)].sort((a, b) => Number(a.includes(":")) - Number(b.includes(":")));
}

/** Whether a canonical literal is link-local, and does not say on which link. */
export function lacksZone(ip: string): boolean {
  return /^fe[89ab][\da-f]:[^%]*$/.test(ip);
}

export function zoneOf(ip: string | undefined): string | undefined {
  return ip?.split("%")[1];
}

export function withoutZone(ip: string): string {
  return ip.split("%")[0];
}

/** The address for a UDP socket that talks to one peer: loopback if the peer is, or else any of its family. */
export function localIpFor(peer: string): string {
  if (peer.includes(":")) return peer === "::1" ? peer : "::";
  return peer.startsWith("127.") ? "127.0.0.1" : "0.0.0.0";
}
