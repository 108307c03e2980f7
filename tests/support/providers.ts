import * as net from "@sluice/net";
import { OpenSsl } from "@sluice/net/openssl";

if (!OpenSsl.isAvailable && Deno.build.os === "linux" && Deno.env.get("CI")) throw OpenSsl.unavailabilityCause;

export const identity = await net.SelfSignedCertificate.create();

export type ProviderName = "default" | "OpenSSL";

/** The TLS provider of each end. */
export type Ends = readonly [server: ProviderName, client: ProviderName];

export const noLibssl = !OpenSsl.isAvailable;
export const PROVIDERS: ProviderName[] = noLibssl ? ["default"] : ["default", "OpenSSL"];
export const ALL_ENDS: Ends[] = PROVIDERS.flatMap((server) => PROVIDERS.map((client) => [server, client] as const));
export const LIKE_ENDS: Ends[] = PROVIDERS.map((name) => [name, name]);

export const nameOf = ([server, client]: Ends) => server === client ? server : `${client} client, ${server} server`;

const on = (name: ProviderName, builder: net.SslContextBuilder) =>
  name === "OpenSSL" ? builder.provider(OpenSsl) : builder;

/** Builders and contexts for a pair of providers. Each test has its own, so that it resumes no other's session. */
export class Tls {
  #server: net.SslContext | undefined;
  #client: net.SslContext | undefined;

  constructor(readonly ends: Ends = ["default", "default"]) {}

  forServer =
    ((...given: [never]) =>
      on(this.ends[0], net.SslContextBuilder.forServer(...given))) as typeof net.SslContextBuilder.forServer;
  forClient = () => on(this.ends[1], net.SslContextBuilder.forClient());
  serving = ({ certificate, privateKey }: { certificate: string; privateKey: string } = identity) =>
    this.forServer(certificate, privateKey);
  trusting = ({ certificate }: { certificate: string } = identity) => this.forClient().trust(certificate);

  get server() {
    return this.#server ??= this.serving().build();
  }

  get client() {
    return this.#client ??= this.trusting().build();
  }
}
