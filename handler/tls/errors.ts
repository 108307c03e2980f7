import { codeOf, messageOf } from "../../internal/errors.ts";

/** TLS failed, or was set up wrongly. */
export class SslError extends Error {
  /** The class name. */
  override name = "SslError";
  /** A name for the failure, such as `CERT_HAS_EXPIRED`, where there is one. */
  readonly code: string | undefined;

  /** Makes an error whose code is by default that of its cause. */
  constructor(message: string, options: ErrorOptions & { code?: string } = {}) {
    super(message, options);
    this.code = options.code ?? codeOf(options.cause);
  }
}

/** The handshake failed or timed out. */
export class SslHandshakeError extends SslError {
  /** The class name. */
  override name = "SslHandshakeError";
}

const UNTRUSTED = "its certificate is not trusted";
const REASONS: [code: RegExp, reason: string][] = [
  [/CERT_HAS_EXPIRED/, "its certificate has expired"],
  [/CERT_NOT_YET_VALID/, "its certificate is not valid yet"],
  [/ALTNAME_INVALID/, "its certificate is for another name"],
  [/SELF_SIGNED/, `${UNTRUSTED}, being self-signed`],
  [/UNABLE_TO_(GET_ISSUER|VERIFY)|CERT_SIGNATURE/, `${UNTRUSTED}: no trusted root has signed it`],
  [/PEER_DID_NOT_RETURN/, "it sent no certificate"],
];

/** Says in plain words what the engine's error means. */
export function explain(error: unknown): string {
  const reason = REASONS.find(([code]) => code.test(codeOf(error) ?? ""))?.[1];
  return reason ? `${reason} (${messageOf(error)})` : messageOf(error);
}

export function failure(code: string, message: string): Error {
  return Object.assign(new Error(message), { code });
}
