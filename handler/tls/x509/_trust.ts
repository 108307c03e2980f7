import { builtIn } from "../_node.ts";
import { describe, refusal } from "../_refusal.ts";
import { failure, USE_OPENSSL } from "../errors.ts";
import type { Certificate } from "./_certificate.ts";
import { pathFault, type Role } from "./_rules.ts";
import { checkSignature, hasWeakHash, type SignatureVerdict } from "./_signature.ts";

// What a peer's chain may cost, whatever it holds.
const LONGEST_PATH = 10;
const MOST_STEPS = 200;
const MOST_SIGNATURES = 32;
const MOST_REMEMBERED = 1024;

type Path = readonly Certificate[];

/** Why a chain is refused, or undefined if it is not. */
export type Verdict = Error | undefined;

/** The line of issuers that a chain names, as far as it goes. */
export function lineOf([leaf, ...others]: Path): Certificate[] {
  const line = [leaf];
  while (line.length < LONGEST_PATH && !line.at(-1)!.isSelfIssued) {
    const issuer = others.find((it) => it.subject.key === line.at(-1)!.issuer.key && !line.includes(it));
    if (!issuer) break;
    line.push(issuer);
  }
  return line;
}

/** The error for a chain that leads to no trusted root. */
export function unknownIssuer(chain: Path): Error {
  const line = lineOf(chain);
  const { raw, isSelfIssued } = line.at(-1)!;
  if (line.length === 1) {
    return refusal(isSelfIssued ? "DEPTH_ZERO_SELF_SIGNED_CERT" : "UNABLE_TO_VERIFY_LEAF_SIGNATURE", raw);
  }
  return refusal(isSelfIssued ? "SELF_SIGNED_CERT_IN_CHAIN" : "UNABLE_TO_GET_ISSUER_CERT_LOCALLY", raw);
}

function digestOf(...parts: Uint8Array[]): string {
  const hash = builtIn("node:crypto").createHash("sha256");
  for (const part of parts) hash.update(part);
  return hash.digest("base64");
}

function linkOf(path: Path, at: number): string {
  return digestOf(path[at].raw, path[at + 1].publicKey);
}

/**
 * Judges chains against the certificates of `trust()`. Deno's verdict cannot stand for that:
 *
 * - A client matches a chain to its roots by name alone, as soon as one certificate in it is badly encoded.
 * - A server checks nothing of a pinned certificate, nor of a resumed session, which may be from any server of the thread.
 * - Every root counts as an authority that never expires, and each is parsed again for each connection.
 */
export class Trust {
  readonly #bySubject: Map<string, Certificate[]>;
  readonly #digests: Set<string>;
  /** The signatures that were good, oldest first. One costs more than all the rest of a handshake. */
  readonly #goodLinks = new Set<string>();

  constructor(roots: readonly Certificate[]) {
    const distinct = new Map(roots.map((root) => [digestOf(root.raw), root]));
    this.#digests = new Set(distinct.keys());
    this.#bySubject = Map.groupBy(distinct.values(), ({ subject }) => subject.key);
  }

  /** `isSigned` says that Deno has just found good signatures along some path from this chain to one of these roots. */
  judge(chain: Path, role: Role, isSigned: boolean): Verdict | Promise<Verdict> {
    const [leaf, ...others] = chain;
    if (this.#digests.has(digestOf(leaf.raw))) return pathFault([leaf], role, true);
    const untrusted = new Map(others.map((other) => [digestOf(other.raw), other]));
    for (const digest of untrusted.keys()) if (this.#digests.has(digest)) untrusted.delete(digest);
    const { paths, isAll } = this.#pathsByName(leaf, [...untrusted.values()]);
    if (isSigned && isAll && paths.length === 1) {
      for (let at = 0; at < paths[0].length - 1; at++) this.#remember(linkOf(paths[0], at));
    }
    return this.#choose(chain, paths, role, new Map());
  }

  #pathsByName(leaf: Certificate, others: Path): { paths: Path[]; isAll: boolean } {
    const bySubject = Map.groupBy(others, ({ subject }) => subject.key);
    const paths: Path[] = [];
    const starts: Path[] = [[leaf]];
    for (const start of starts) {
      const { key } = start.at(-1)!.issuer;
      for (const root of this.#bySubject.get(key) ?? []) paths.push([...start, root]);
      for (const issuer of bySubject.get(key) ?? []) if (!start.includes(issuer)) starts.push([...start, issuer]);
      if (starts.length + paths.length > MOST_STEPS || start.length === LONGEST_PATH) return { paths, isAll: false };
    }
    return { paths, isAll: true };
  }

  /** Accepts any path that is sound. Otherwise the fault of one with good signatures is the true reason. */
  #choose(chain: Path, paths: Path[], role: Role, checked: Map<string, SignatureVerdict>): Verdict | Promise<Verdict> {
    let fault: Error | undefined;
    let forged: Certificate | undefined;
    for (const path of paths) {
      const broken = this.#firstBrokenLink(path, checked);
      if (broken instanceof Promise) return broken.then(() => this.#choose(chain, paths, role, checked));
      if (broken?.verdict === false) forged ??= broken.certificate;
      else {
        const found = broken ? uncheckable(broken.certificate) : pathFault(path, role, true);
        if (!found) return undefined;
        fault ??= found;
      }
    }
    if (fault || !forged || forged.isSelfIssued) return fault ?? unknownIssuer(chain);
    return refusal("CERT_SIGNATURE_FAILURE", forged.raw);
  }

  /** It works down from the root, so that no key is used before an authority has vouched for it. */
  #firstBrokenLink(
    path: Path,
    checked: Map<string, SignatureVerdict>,
  ): { certificate: Certificate; verdict: SignatureVerdict } | Promise<unknown> | undefined {
    for (let at = path.length - 2; at >= 0; at--) {
      const link = linkOf(path, at);
      if (this.#goodLinks.has(link)) continue;
      const verdict = checked.get(link) ?? (checked.size < MOST_SIGNATURES && checkSignature(path[at], path[at + 1]));
      if (verdict instanceof Promise) return verdict.then((it) => checked.set(link, it));
      checked.set(link, verdict);
      if (verdict !== true) return { certificate: path[at], verdict };
      this.#remember(link);
    }
  }

  #remember(link: string): void {
    this.#goodLinks.add(link);
    if (this.#goodLinks.size > MOST_REMEMBERED) this.#goodLinks.delete(this.#goodLinks.values().next().value!);
  }
}

function uncheckable(certificate: Certificate): Error {
  if (hasWeakHash(certificate)) return refusal("CA_MD_TOO_WEAK", certificate.raw);
  const reason = `Deno cannot check the kind of signature that is on its certificate (${describe(certificate.raw)})`;
  return failure("UNSUPPORTED_SIGNATURE_ALGORITHM", `${reason}; ${USE_OPENSSL}`);
}
