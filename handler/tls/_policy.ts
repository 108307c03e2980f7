import type { X509Certificate } from "node:crypto";
import type { SecureContextOptions } from "node:tls";

/** Whether a server asks for a client's certificate. One that is sent must be trusted, even when it is optional. */
export type ClientAuth = "none" | "optional" | "required";

/** A version of TLS. */
export type TlsVersion = "TLSv1.2" | "TLSv1.3";

/** What a built context holds. */
export interface Policy {
  readonly isServer: boolean;
  readonly credentials: SecureContextOptions;
  readonly roots: readonly X509Certificate[];
  readonly clientAuth: ClientAuth;
  readonly protocols: readonly string[];
  readonly isInsecure: boolean;
  readonly handshakeTimeout: number;
  /** By lower-case name, or by `*.` and a parent domain. */
  readonly byName: ReadonlyMap<string, Policy>;
}

export function policyFor(policy: Policy, serverName: string): Policy {
  const name = serverName.toLowerCase().replace(/\.$/, "");
  return policy.byName.get(name) ?? policy.byName.get(name.replace(/^[^.]+/, "*")) ?? policy;
}
