// Certificates as authorities and tutorials make them, for verdicts_test.ts.
import { Buffer } from "node:buffer";
import { altered, type Authority, CA, type KeyType, type Recipe, SAN, withUniqueId } from "../../support/authority.ts";
import type { Issued } from "../../support/pki.ts";

export interface Certificates {
  leaf: Issued;
  /** What the peer sends after it. */
  chain?: Issued[];
  trusted: Issued[];
}

/** A verdict is the reason for a refusal, or null. It may differ by the role of the peer that is judged. */
type Verdict = RegExp | null;
export type Verdicts = Verdict | { server: Verdict; client: Verdict };

export interface SetUp {
  name: string;
  make(pki: Authority): Certificates;
  /** That of `openssl verify`, which the test checks. */
  verdict?: Verdicts;
  /** Where a provider differs on purpose. docs/tls.md lists each of these. */
  differs?: { default?: Verdicts; OpenSSL?: Verdicts };
  host?: string;
  /** For a set-up whose outcome depends on the version of TLS. */
  version?: "1.2" | "1.3";
}

const EXPIRED = /has expired/, PURPOSE = /another purpose/, NOT_CA = /not an authority/;
const UNKNOWN = /no trusted root has signed|unknown root/, OUTSIDE = /may not sign for/;
const NAME = { server: /another name/, client: null };
const OTHER_PROVIDER = /use provider\(OpenSsl\)/;
const both = (verdicts: Verdicts) => ({ default: verdicts, OpenSSL: verdicts });

/** A leaf straight under a root. */
const direct = (leaf = SAN, root = CA, leafRecipe: Recipe = {}, rootRecipe: Recipe = {}) => (pki: Authority) => {
  const by = pki.issue("root", root, rootRecipe);
  return { leaf: pki.issue("leaf", leaf, { by, ...leafRecipe }), trusted: [by] };
};

/** A leaf under intermediates, of which the first is under the root. */
const under = (middles: string[], recipe: Recipe = {}, leaf = SAN, top = CA) => (pki: Authority) => {
  const root = pki.issue("root", top), chain: Issued[] = [];
  for (const it of middles) chain.unshift(pki.issue(`middle${chain.length}`, it, { by: chain[0] ?? root, ...recipe }));
  return { leaf: pki.issue("leaf", leaf, { by: chain[0] }), chain, trusted: [root] };
};

const pinned = (extensions: string, recipe: Recipe = {}) => (pki: Authority) => {
  const leaf = pki.issue("leaf", extensions, recipe);
  return { leaf, trusted: [leaf] };
};

/** Changes what is sent or trusted. */
const but =
  (base: SetUp["make"], change: (made: Required<Certificates>, pki: Authority) => Partial<Certificates>) =>
  (pki: Authority) => {
    const made = { chain: [], ...base(pki) };
    return { ...made, ...change(made, pki) };
  };

const leafWith = (extensions: string) => direct(`${SAN}\n${extensions}`);
const signedBy = (key: KeyType, ...flags: string[]) => direct(SAN, CA, { flags }, { key });
const constrained = (constraints: string, leaf = SAN, subject?: string) =>
  direct(leaf, `${CA}\nnameConstraints=critical,${constraints}`, { subject });
const named = (names: string, subject?: string) => direct(`subjectAltName=${names}`, CA, { subject });
const replacing = (base: SetUp["make"], from: string, to: string) =>
  but(base, ({ leaf, trusted }) => ({
    leaf: altered(leaf, trusted[0], (fields) => Buffer.from(fields.toString("hex").replace(from, to), "hex")),
  }));
const WITH_MAILBOX = constrained("permitted;email:acme.test", SAN, "/CN=a/emailAddress=a@acme.test");
const NOT_AUTHORITY = "basicConstraints=CA:FALSE";
const PSS = ["-sigopt", "rsa_padding_mode:pss"];
const IN_ACME = "permitted;dirName:acme\n[acme]\nO=Acme";

/** A new root that an old one has signed too. */
const crossSigned = (oldDates: Recipe["dates"], trust: "old" | "new" | "both") => (pki: Authority) => {
  const old = pki.issue("old", CA, { dates: oldDates }), root = pki.issue("root", CA);
  const cross = pki.issue("root", CA, { by: old, keyOf: root }), middle = pki.issue("middle", CA, { by: root });
  const trusted = { old: [old], new: [root], both: [old, root] }[trust];
  return { leaf: pki.issue("leaf", SAN, { by: middle }), chain: [middle, cross], trusted };
};

const USAGES: SetUp[] = [
  { name: "no usages", make: direct() },
  { name: "digitalSignature", make: leafWith("keyUsage=critical,digitalSignature") },
  {
    name: "the usages of a public authority",
    make: direct(
      `${SAN}\nkeyUsage=critical,digitalSignature,keyEncipherment\nextendedKeyUsage=serverAuth,clientAuth
basicConstraints=critical,CA:FALSE\ncertificatePolicies=2.23.140.1.2.1\ncrlDistributionPoints=URI:http://ca.test/crl
authorityInfoAccess=OCSP;URI:http://ca.test`,
      CA,
      { key: "RSA-2048" },
    ),
  },
  {
    name: "keyEncipherment alone",
    make: direct(`${SAN}\nkeyUsage=keyEncipherment`, CA, { key: "RSA-2048" }),
    verdict: { server: null, client: PURPOSE },
  },
  {
    name: "nonRepudiation alone",
    make: direct(`${SAN}\nkeyUsage=nonRepudiation`, CA, { key: "RSA-2048" }),
    verdict: PURPOSE,
  },
  { name: "serverAuth", make: leafWith("extendedKeyUsage=serverAuth"), verdict: { server: null, client: PURPOSE } },
  { name: "clientAuth", make: leafWith("extendedKeyUsage=clientAuth"), verdict: { server: PURPOSE, client: null } },
  { name: "codeSigning", make: leafWith("extendedKeyUsage=codeSigning"), verdict: PURPOSE },
  { name: "anyExtendedKeyUsage", make: leafWith("extendedKeyUsage=anyExtendedKeyUsage"), verdict: PURPOSE },
  { name: "nsCertType=server", make: leafWith("nsCertType=server"), verdict: { server: null, client: PURPOSE } },
  { name: "nsCertType=client", make: leafWith("nsCertType=client"), verdict: { server: PURPOSE, client: null } },
  { name: "a leaf with CA:TRUE", make: leafWith("basicConstraints=critical,CA:TRUE") },
  {
    name: "an intermediate for servers",
    make: under([`${CA}\nextendedKeyUsage=serverAuth`]),
    verdict: { server: null, client: PURPOSE },
  },
  { name: "a root for e-mail", make: direct(SAN, `${CA}\nextendedKeyUsage=emailProtection`), verdict: PURPOSE },
  { name: "an unknown extension", make: leafWith("1.3.6.1.4.1.99999.1=DER:0500") },
  {
    name: "an unknown critical extension",
    make: leafWith("1.3.6.1.4.1.99999.1=critical,DER:0500"),
    verdict: /critical extension/,
  },
  {
    name: "one on an intermediate",
    make: under([`${CA}\n1.3.6.1.4.1.99999.1=critical,DER:0500`]),
    verdict: /critical ext/,
  },
  {
    name: "critical policies",
    make: leafWith("certificatePolicies=critical,2.23.140.1.2.1"),
    differs: { default: OTHER_PROVIDER },
  },
  { name: "critical policies on an intermediate", make: under([`${CA}\ncertificatePolicies=critical,2.5.29.32.0`]) },
  {
    name: "a leaf of version 1",
    make: direct("", CA, { subject: "/CN=svc.test" }),
    differs: { default: OTHER_PROVIDER },
  },
  {
    name: "a leaf with a needlessly long length in its names",
    make: direct(`subjectAltName=DER:30810a8208${Buffer.from("svc.test").toString("hex")}`),
    differs: { default: OTHER_PROVIDER },
  },
  {
    name: "extensions under two close UUIDs",
    make: leafWith([1, 2].map((last) => `2.25.32980073569858662929564197851150617291${last}=DER:0500`).join("\n")),
  },
  { name: "a root whose CA:TRUE is not strict DER", make: direct(SAN, "basicConstraints=DER:3003010101") },
  { name: "a root with a critical noCheck", make: direct(SAN, `${CA}\nnoCheck=critical,ignored`) },
  {
    name: "a root for gated cryptography",
    make: direct(SAN, `${CA}\nextendedKeyUsage=nsSGC`),
    verdict: { server: null, client: PURPOSE },
  },
  { name: "a root with keyCertSign in its unused bits", make: direct(SAN, "keyUsage=DER:03020784"), verdict: NOT_CA },
  {
    name: "a leaf with a unique identifier",
    make: but(direct(), ({ leaf, trusted }) => ({ leaf: withUniqueId(leaf, trusted[0]) })),
    differs: { default: OTHER_PROVIDER },
  },
  { name: "a root with one", make: but(direct(), ({ trusted: [root] }) => ({ trusted: [withUniqueId(root, root)] })) },
  {
    name: "a leaf whose critical flag is not strict DER",
    make: replacing(named("critical,DNS:svc.test"), "551d110101ff", "551d11010101"),
    differs: { default: OTHER_PROVIDER },
  },
  { name: "a root of version 1", make: direct(SAN, "") },
  { name: "that root, sent too", make: but(direct(SAN, ""), ({ trusted }) => ({ chain: trusted })) },
  { name: "an intermediate of version 1", make: under([""]), verdict: NOT_CA },
];

const ALGORITHMS: SetUp[] = [
  ...(["P-384", "RSA-2048", "Ed25519"] as const).map((key) => ({
    name: `a leaf of ${key}`,
    make: direct(SAN, CA, { key }),
  })),
  { name: "a leaf of P-521", make: direct(SAN, CA, { key: "P-521" }), version: "1.3" },
  {
    name: "a leaf of P-521 with TLS 1.2",
    make: direct(SAN, CA, { key: "P-521" }),
    version: "1.2",
    differs: { default: { server: /HandshakeFailure/, client: null } },
  },
  {
    name: "a leaf of RSA-PSS",
    make: direct(SAN, CA, { key: "RSA-PSS" }),
    differs: { default: /HandshakeFailure|sent no certificate/ },
  },
  ...(["P-256", "P-384", "P-521", "RSA-2048"] as const).flatMap((key) =>
    ["sha256", "sha384", "sha512"].map((hash) => ({
      name: `a root of ${key} with ${hash}`,
      make: signedBy(key, "-md", hash),
    }))
  ),
  ...(["RSA-4096", "RSA-PSS", "Ed25519", "Ed448"] as const).map((key) => ({
    name: `a root of ${key}`,
    make: signedBy(key),
  })),
  { name: "an intermediate of P-521", make: under([CA, CA], { key: "P-521" }) },
  { name: "SHA-224", make: signedBy("RSA-2048", "-md", "sha224") },
  { name: "PSS padding", make: signedBy("RSA-2048", ...PSS, "-sigopt", "rsa_pss_saltlen:digest", "-md", "sha384") },
  { name: "PSS padding with the longest salt", make: signedBy("RSA-2048", ...PSS) },
  {
    name: "a root of RSA-8192",
    make: signedBy("RSA-8192"),
    differs: { default: { server: OTHER_PROVIDER, client: null } },
  },
  { name: "a root on a Brainpool curve", make: signedBy("brainpool"), differs: { default: OTHER_PROVIDER } },
  { name: "a root on secp256k1", make: signedBy("secp256k1"), differs: { default: OTHER_PROVIDER } },
  { name: "a root of RSA-2047", make: signedBy("RSA-2047"), differs: { default: /authority is too weak/ } },
  { name: "SHA-3", make: signedBy("RSA-2048", "-md", "sha3-256"), differs: { default: OTHER_PROVIDER } },
  {
    name: "a root that signed itself with SHA-1",
    make: direct(SAN, CA, {}, { key: "RSA-2048", flags: ["-md", "sha1"] }),
  },
  { name: "SHA-1", make: signedBy("RSA-2048", "-md", "sha1"), differs: both(/too weak a hash/) },
  { name: "SHA-1 on P-384", make: signedBy("P-384", "-md", "sha1"), differs: both(/too weak a hash/) },
  {
    name: "PSS padding with another hash for its mask",
    make: signedBy("RSA-2048", ...PSS, "-sigopt", "rsa_mgf1_md:sha1"),
    differs: { default: OTHER_PROVIDER },
  },
  { name: "MD5", make: signedBy("RSA-2048", "-md", "md5"), differs: both(/too weak a hash/) },
  { name: "a root of RSA-1024", make: signedBy("RSA-1024"), differs: both(/authority is too weak/) },
  {
    name: "a root of P-192",
    make: signedBy("P-192"),
    differs: { OpenSSL: /authority is too weak/, default: /too weak|OpenSsl/ },
  },
  {
    name: "a leaf of RSA-1024",
    make: direct(SAN, CA, { key: "RSA-1024" }),
    differs: both(/key is too weak/),
  },
];

const CHAINS: SetUp[] = [
  { name: "three intermediates", make: under([CA, CA, CA]) },
  { name: "those in reverse", make: but(under([CA, CA, CA]), ({ chain }) => ({ chain: chain.toReversed() })) },
  { name: "the root first", make: but(under([CA]), ({ chain, trusted }) => ({ chain: [...trusted, ...chain] })) },
  { name: "each twice", make: but(under([CA, CA]), ({ chain, leaf }) => ({ chain: [leaf, ...chain, ...chain] })) },
  {
    name: "spares: expired, of version 1 and of an odd key",
    make: but(under([CA]), ({ chain }, pki) => ({
      chain: [
        pki.issue("a", CA, { dates: "expired" }),
        pki.issue("b", ""),
        pki.issue("c", CA, { key: "brainpool" }),
        ...chain,
      ],
    })),
  },
  { name: "a missing intermediate", make: but(under([CA]), () => ({ chain: [] })), verdict: UNKNOWN },
  { name: "a missing upper one", make: but(under([CA, CA]), ({ chain }) => ({ chain: [chain[0]] })), verdict: UNKNOWN },
  { name: "another root", make: but(direct(), (_, pki) => ({ trusted: [pki.issue("other", CA)] })), verdict: UNKNOWN },
  {
    name: "another root, and its own is sent",
    make: but(direct(), ({ trusted }, pki) => ({ chain: trusted, trusted: [pki.issue("other", CA)] })),
    verdict: /unknown root/,
  },
  {
    name: "a root of the same name",
    make: but(direct(), (_, pki) => ({ trusted: [pki.issue("root", CA)] })),
    verdict: /not trusted/,
  },
  {
    name: "both roots of that name",
    make: but(direct(), ({ trusted }, pki) => ({ trusted: [pki.issue("root", CA), ...trusted] })),
  },
  {
    name: "an intermediate of the same name",
    make: but(under([CA]), (_, pki) => ({ leaf: pki.issue("leaf", SAN, { by: pki.issue("middle0", CA) }) })),
    verdict: /not trusted/,
  },
  {
    name: "one of P-521 of the same name",
    make: but(under([CA], { key: "P-521" }), (_, pki) => ({
      leaf: pki.issue("leaf", SAN, { by: pki.issue("middle0", CA, { key: "P-521" }) }),
    })),
    verdict: /not trusted/,
  },
  {
    name: "a root whose name has other spacing and case",
    make: but(direct(), ({ trusted }, pki) => ({ trusted: [pki.issue(" ROOT ", CA, { keyOf: trusted[0] })] })),
  },
  { name: "a trusted intermediate", make: but(under([CA]), ({ chain }) => ({ trusted: chain })) },
  {
    name: "it and its root, and none sent",
    make: but(under([CA]), ({ chain, trusted }) => ({ chain: [], trusted: [...trusted, ...chain] })),
  },
  {
    name: "twelve trusted roots",
    make: but(
      direct(),
      ({ trusted }, pki) => ({
        trusted: [...Array.from({ length: 11 }, (_, i) => pki.issue(`r${i}`, CA)), ...trusted],
      }),
    ),
  },
  { name: "an intermediate with CA:FALSE", make: under([NOT_AUTHORITY]), verdict: NOT_CA },
  { name: "one with no basic constraints", make: under(["keyUsage=keyCertSign"]), verdict: NOT_CA },
  {
    name: "one without keyCertSign",
    make: under(["basicConstraints=CA:TRUE\nkeyUsage=digitalSignature"]),
    verdict: NOT_CA,
  },
  { name: "a root with only keyCertSign", make: direct(SAN, "keyUsage=keyCertSign") },
  { name: "a root with only nsCertType", make: direct(SAN, "nsCertType=sslCA") },
  { name: "a root with neither", make: direct(SAN, "subjectKeyIdentifier=hash"), verdict: NOT_CA },
  { name: "pathlen 0 over a leaf", make: under(["basicConstraints=CA:TRUE,pathlen:0"]) },
  {
    name: "pathlen 0 over an intermediate",
    make: under(["basicConstraints=CA:TRUE,pathlen:0", CA]),
    verdict: /longer than/,
  },
  {
    name: "pathlen 0 over a new key of the root",
    make: under([CA], { subject: "/CN=root" }, SAN, "basicConstraints=CA:TRUE,pathlen:0"),
  },
  { name: "a root's pathlen 1, met", make: under([CA], {}, SAN, "basicConstraints=CA:TRUE,pathlen:1") },
  {
    name: "a root's pathlen 1, passed",
    make: under([CA, CA], {}, SAN, "basicConstraints=CA:TRUE,pathlen:1"),
    verdict: /longer than/,
  },
  { name: "cross-signed, with the old root trusted", make: crossSigned("current", "old") },
  { name: "cross-signed, with the new root trusted", make: crossSigned("current", "new") },
  { name: "cross-signed by an expired root, with both trusted", make: crossSigned("expired", "both") },
  {
    name: "cross-signed by an expired root, which alone is trusted",
    make: crossSigned("expired", "old"),
    verdict: EXPIRED,
  },
  {
    name: "a leaf with the subject of its root",
    make: direct(`${SAN}\nauthorityKeyIdentifier=none`, CA, { subject: "/CN=root" }),
    verdict: /self-signed/,
    differs: { default: null },
  },
];

const DATES: SetUp[] = [
  { name: "an expired leaf", make: direct(SAN, CA, { dates: "expired" }), verdict: /has expired \(CN=leaf/ },
  { name: "a leaf from the future", make: direct(SAN, CA, { dates: "future" }), verdict: /not valid yet/ },
  { name: "an expired intermediate", make: under([CA], { dates: "expired" }), verdict: /has expired \(CN=middle0/ },
  {
    name: "an expired intermediate before its renewal",
    make: but(under([CA], { dates: "expired" }), ({ chain, trusted }, pki) => ({
      chain: [...chain, pki.issue("middle0", CA, { by: trusted[0], keyOf: chain[0] })],
    })),
  },
  {
    name: "a leaf that ends on the 31st of February",
    make: replacing(direct(), Buffer.from("20700101").toString("hex"), Buffer.from("20700231").toString("hex")),
    verdict: /badly encoded|notAfter field/,
  },
  { name: "an expired root", make: direct(SAN, CA, {}, { dates: "expired" }), verdict: /has expired \(CN=root/ },
  { name: "a root from the future", make: direct(SAN, CA, {}, { dates: "future" }), verdict: /not valid yet/ },
  {
    name: "an expired root before its renewal",
    make: but(direct(SAN, CA, {}, { dates: "expired" }), ({ trusted }, pki) => ({
      trusted: [...trusted, pki.issue("root", CA, { keyOf: trusted[0] })],
    })),
  },
];

const PINS: SetUp[] = [
  { name: "a pinned leaf", make: pinned(`${SAN}\n${NOT_AUTHORITY}\nkeyUsage=digitalSignature`) },
  {
    name: "a pinned leaf from req -x509",
    make: pinned("basicConstraints=critical,CA:TRUE", { subject: "/CN=svc.test" }),
  },
  { name: "a pinned leaf that a root issued", make: but(direct(), ({ leaf }) => ({ trusted: [leaf] })) },
  { name: "a pinned leaf that has expired", make: pinned(SAN, { dates: "expired" }), verdict: EXPIRED },
  {
    name: "a pinned leaf for servers",
    make: pinned(`${SAN}\nextendedKeyUsage=serverAuth`),
    verdict: { server: null, client: PURPOSE },
  },
  { name: "a pinned leaf for another name", make: pinned("subjectAltName=DNS:other.test"), verdict: NAME },
  { name: "a leaf that a pinned leaf issued", make: direct(SAN, `${SAN}\n${NOT_AUTHORITY}`), verdict: NOT_CA },
  {
    name: "a self-signed stranger",
    make: but(pinned(SAN), (_, pki) => ({ trusted: [pki.issue("root", CA)] })),
    verdict: /self-signed/,
  },
  {
    name: "one with a pinned name",
    make: but(pinned(SAN), (_, pki) => ({ trusted: [pki.issue("leaf", SAN)] })),
    verdict: /self-signed/,
  },
];

const CONSTRAINTS: SetUp[] = [
  { name: "a permitted domain", make: constrained("permitted;DNS:TEST") },
  { name: "a permitted domain with a dot", make: constrained("permitted;DNS:.test") },
  { name: "a domain with a dot is not itself", make: constrained("permitted;DNS:.svc.test"), verdict: OUTSIDE },
  { name: "a domain that only ends alike", make: constrained("permitted;DNS:vc.test"), verdict: OUTSIDE },
  {
    name: "one name of two outside",
    make: constrained("permitted;DNS:svc.test", `${SAN},DNS:b.test`),
    verdict: OUTSIDE,
  },
  { name: "an excluded domain", make: constrained("permitted;DNS:test,excluded;DNS:svc.test"), verdict: OUTSIDE },
  {
    name: "an intermediate's constraints",
    make: under([`${CA}\nnameConstraints=permitted;DNS:corp.test`, CA]),
    verdict: OUTSIDE,
  },
  {
    name: "a root's over an intermediate's name",
    make: under([`${CA}\nsubjectAltName=DNS:a.example`], {}, SAN, `${CA}\nnameConstraints=permitted;DNS:test`),
    verdict: OUTSIDE,
  },
  {
    name: "a leaf outside, with its root's subject",
    make: constrained("permitted;DNS:corp.test", SAN, "/CN=root"),
    verdict: OUTSIDE,
  },
  { name: "every domain excluded", make: constrained("DER:3006a10430028200"), verdict: OUTSIDE },
  { name: "a permitted CN", make: constrained("permitted;DNS:test", NOT_AUTHORITY, "/CN=svc.test") },
  {
    name: "a CN outside",
    make: constrained("permitted;DNS:corp.test", NOT_AUTHORITY, "/CN=svc.test"),
    verdict: OUTSIDE,
  },
  {
    name: "an excluded CN",
    make: constrained("excluded;DNS:svc.test", "subjectAltName=IP:10.0.0.1", "/CN=svc.test"),
    verdict: OUTSIDE,
  },
  { name: "a CN outside, beside a DNS name", make: constrained("permitted;DNS:svc.test", SAN, "/CN=a.example") },
  { name: "a permitted address", make: constrained("permitted;IP:10.0.0.0/255.0.0.0", `${SAN},IP:10.1.2.3`) },
  {
    name: "an address outside",
    make: constrained("permitted;IP:10.0.0.0/255.128.0.0", `${SAN},IP:10.129.2.3`),
    verdict: OUTSIDE,
  },
  {
    name: "an address of the other family",
    make: constrained("permitted;IP:0.0.0.0/0.0.0.0", `${SAN},IP:::1`),
    verdict: OUTSIDE,
  },
  {
    name: "a CN that is no host",
    make: direct(NOT_AUTHORITY, `${CA}\nnameConstraints=permitted;DNS:test`, { subject: "/CN=J.R." }),
    verdict: NAME,
  },
  {
    name: "a wildcard CN outside",
    make: constrained("permitted;DNS:corp.test", NOT_AUTHORITY, "/CN=*.svc.test"),
    host: "a.svc.test",
    differs: { default: OUTSIDE },
  },
  { name: "a subtree with its minimum of 0 spelt out", make: constrained("DER:300da00b3009820474657374800100") },
  {
    name: "a permitted international mailbox",
    make: constrained("permitted;email:acme.test", `${SAN},otherName:1.3.6.1.5.5.7.8.9;UTF8:a@acme.test`),
  },
  { name: "a permitted mailbox", make: constrained("permitted;email:acme.test", `${SAN},email:a@ACME.test`) },
  {
    name: "another mailbox",
    make: constrained("permitted;email:b@acme.test", `${SAN},email:a@acme.test`),
    verdict: OUTSIDE,
  },
  {
    name: "a subject's mailbox outside",
    make: constrained("permitted;email:.acme.test", SAN, "/CN=a/emailAddress=a@acme.test"),
    verdict: OUTSIDE,
  },
  {
    name: "an address of 5 bytes",
    make: constrained("excluded;IP:0.0.0.0/0.0.0.0", "subjectAltName=DER:301182087376632e7465737487050a00000100"),
    verdict: /cannot be checked/,
  },
  {
    name: "a subtree of 3 bytes",
    make: constrained("DER:3009a107300587030a0000", `${SAN},IP:10.0.0.1`),
    verdict: /cannot be checked/,
  },
  { name: "a subject's permitted mailbox", make: WITH_MAILBOX },
  ...["0c", "12"].map((tag) => ({
    name: `a subject's mailbox with the tag ${tag}`,
    make: replacing(WITH_MAILBOX, "160b6140", `${tag}0b6140`),
    verdict: /cannot be checked/,
  })),
  {
    name: "a numeric CN outside",
    make: replacing(
      constrained("permitted;DNS:test", "subjectAltName=IP:10.0.0.1", "/CN=svc.test/CN=10.1"),
      "0c0431302e31",
      "120431302e31",
    ),
    verdict: OUTSIDE,
  },
  {
    name: "a permitted URI with a colon in its path",
    make: constrained("permitted;URI:acme.test", `${SAN},URI:spiffe://acme.test/ns:web`),
    verdict: OUTSIDE,
    differs: { default: null },
  },
  {
    name: "a permitted URI",
    make: constrained("permitted;URI:acme.test", `${SAN},URI:spiffe://acme.test/web,URI:https://acme.test:8443`),
  },
  {
    name: "a URI outside",
    make: constrained("permitted;URI:acme.test", `${SAN},URI:spiffe://a.acme.test/web`),
    verdict: OUTSIDE,
  },
  { name: "a permitted subject", make: constrained(IN_ACME, SAN, "/O=acme/CN=leaf") },
  { name: "a subject outside", make: constrained(IN_ACME, SAN, "/O=Acme Two/CN=leaf"), verdict: OUTSIDE },
  {
    name: "a kind of name that cannot be judged",
    make: constrained("permitted;RID:1.2.3", `${SAN},RID:1.2.3`),
    verdict: /cannot be checked/,
  },
];

const NAMES: SetUp[] = [
  { name: "the last of several names", make: named("DNS:a.test,IP:10.0.0.1,DNS:SVC.test") },
  { name: "another name under a root of P-521", make: signedBy("P-521"), host: "other.test", verdict: NAME },
  { name: "no subject", make: named("critical,DNS:svc.test", "/") },
  { name: "a name only as CN", make: direct(NOT_AUTHORITY, CA, { subject: "/O=Müller/CN=svc.test" }) },
  {
    name: "a CN behind a byte-order mark",
    make: direct(NOT_AUTHORITY, CA, { subject: "/CN=\uFEFFsvc.test" }),
    verdict: NAME,
  },
  { name: "a CN beside an address", make: named("IP:10.0.0.1", "/CN=svc.test") },
  { name: "a CN beside another name", make: named("DNS:other.test", "/CN=svc.test"), verdict: NAME },
  { name: "a name inside a URI", make: named("@names\n[names]\nURI=http://a.test/, DNS:svc.test"), verdict: NAME },
  {
    name: "a name inside a name",
    make: named("@names\n[names]\nDNS=a.test, DNS:svc.test", "/CN=svc.test"),
    verdict: NAME,
  },
  { name: "a wildcard", make: named("DNS:*.svc.test"), host: "a.svc.test" },
  { name: "a wildcard in a CN", make: direct(NOT_AUTHORITY, CA, { subject: "/CN=*.svc.test" }), host: "a.svc.test" },
  { name: "a wildcard for part of a label", make: named("DNS:db*.svc.test"), host: "db1.svc.test" },
  { name: "a wildcard and its parent", make: named("DNS:*.svc.test"), verdict: NAME },
  { name: "a wildcard and two labels", make: named("DNS:*.svc.test"), host: "a.b.svc.test", verdict: NAME },
  { name: "a wildcard under a top-level domain", make: named("DNS:*.test"), verdict: NAME },
  {
    name: "a wildcard and an underscore",
    make: named("DNS:*.svc.test"),
    host: "my_db.svc.test",
    verdict: NAME,
    differs: { default: null },
  },
  { name: "an IPv4 address", make: named("IP:127.0.0.1"), host: "127.0.0.1" },
  { name: "an IPv6 address", make: named("IP:0:0:0:0:0:0:0:1"), host: "::1" },
  { name: "another address", make: named("IP:127.0.0.2"), host: "127.0.0.1", verdict: NAME },
  {
    name: "an address as a DNS name and as CN",
    make: named("DNS:127.0.0.1", "/CN=127.0.0.1"),
    host: "127.0.0.1",
    verdict: NAME,
  },
];

export const SET_UPS = { USAGES, ALGORITHMS, CHAINS, DATES, PINS, CONSTRAINTS, NAMES };
