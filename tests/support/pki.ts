import { lacks } from "./process.ts";
import { notLinux, onWindows, type Scope } from "./scope.ts";

export function openssl(...args: string[]): string {
  const { success, stdout, stderr } = new Deno.Command("openssl", { args }).outputSync();
  if (!success) throw new Error(new TextDecoder().decode(stderr));
  return new TextDecoder().decode(stdout);
}

/** On Windows it ends its lines with CRLF, and the one that comes with macOS is LibreSSL, which has other flags. */
export const noOpenssl = onWindows || lacks("openssl") || (notLinux && !openssl("version").startsWith("OpenSSL"));

export interface Issued {
  certificate: string;
  privateKey: string;
  certFile: string;
  keyFile: string;
}

const KEYS = {
  ec: ["ec", "-pkeyopt", "ec_paramgen_curve:P-256"],
  p384: ["ec", "-pkeyopt", "ec_paramgen_curve:P-384"],
  rsa: ["rsa:2048"],
  ed25519: ["ed25519"],
};

/** Makes a certificate with openssl: an authority's if `isCa`, and of version 1 if `isV1`. */
export function issue(
  t: Scope,
  name: string,
  given: { by?: Issued; isCa?: boolean; isV1?: boolean; key?: keyof typeof KEYS; sign?: string[] } = {},
): Issued {
  const [certFile, keyFile, request, extensions] = [1, 2, 3, 4].map(() => t.tempPath()), { by, key = "ec" } = given;
  openssl(
    "req",
    "-new",
    "-nodes",
    "-newkey",
    ...KEYS[key],
    "-subj",
    `/CN=${name}`,
    "-keyout",
    keyFile,
    "-out",
    request,
  );
  Deno.writeTextFileSync(extensions, given.isCa ? "basicConstraints=critical,CA:true" : `subjectAltName=DNS:${name}`);
  const signer = by ? ["-CA", by.certFile, "-CAkey", by.keyFile] : ["-signkey", keyFile];
  openssl(
    "x509",
    "-req",
    "-in",
    request,
    "-days",
    "2",
    "-out",
    certFile,
    ...signer,
    ...given.sign ?? [],
    ...given.isV1 ? [] : ["-extfile", extensions],
  );
  return {
    certificate: Deno.readTextFileSync(certFile),
    privateKey: Deno.readTextFileSync(keyFile),
    certFile,
    keyFile,
  };
}
