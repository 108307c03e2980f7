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

/** The cure for what the default provider cannot do. */
export const USE_OPENSSL = "use provider(OpenSsl), from @sluice/net/openssl";

export function failure(code: string, message: string): Error {
  return Object.assign(new Error(message), { code });
}

/** Throws an `SslError` about a builder's input if `parse` throws. */
export function parsing<T>(what: string, parse: () => T): T {
  try {
    return parse();
  } catch (cause) {
    throw unreadable(what, cause);
  }
}

export function unreadable(what: string, cause: unknown): SslError {
  const reason = `it is damaged or of an unsupported kind (${messageOf(cause)})`;
  return new SslError(`Cannot read the ${what}: ${reason}`, { cause });
}

export function wrongPassphrase(what: string, cause: unknown, passphrase: string | undefined): SslError {
  const reason = passphrase === undefined ? "it needs a passphrase" : "the passphrase is wrong, or the file is damaged";
  return new SslError(`Cannot read the ${what}: ${reason}`, { cause });
}
