/**
 * TLS on the system's OpenSSL 3, in TypeScript alone. It needs Linux and `--allow-ffi`. Calling `provider(OpenSsl)` on an
 * `SslContextBuilder` is the whole migration.
 *
 * @module
 */
import "../internal/runtime.ts";
import { providers, type SslProvider } from "../handler/tls/_provider.ts";
import { OpenSslContext } from "./_context.ts";
import { load } from "./_libssl.ts";

/**
 * The OpenSSL provider, and whether it works here. Neither property throws or prompts.
 *
 * @example
 * ```ts
 * import { SslContextBuilder } from "@sluice/net";
 * import { OpenSsl } from "@sluice/net/openssl";
 *
 * const builder = SslContextBuilder.forClient();
 * if (OpenSsl.isAvailable) builder.provider(OpenSsl);
 * const context = builder.build();
 * ```
 */
export const OpenSsl: SslProvider & {
  /** Whether contexts can be built with it. */
  readonly isAvailable: boolean;
  /** Why they cannot, and what to use instead. */
  readonly unavailabilityCause: Error | undefined;
} = {
  name: "OpenSSL",
  get isAvailable() {
    return load() === undefined;
  },
  get unavailabilityCause() {
    return load();
  },
};

providers.set(OpenSsl, (settings) => {
  const cause = load();
  if (cause) throw cause;
  return new OpenSslContext(settings);
});

// Loading now, where it is allowed, keeps the library's handle out of the resource sanitizer of a user's first test.
load();
