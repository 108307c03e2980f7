import { ByteBuf } from "../../buffer/byte_buf.ts";
import { discard } from "../../internal/counted.ts";
import { parseIp, toAsciiName, withoutDot, withoutZone } from "../../internal/ip.ts";
import { checkLooksLikeTls, ClientHello } from "./_client_hello.ts";
import type { Engine, EngineEvents, EngineFactory } from "./_provider.ts";
import { failure } from "./errors.ts";

const NOTHING = new Uint8Array();

/** What a built context holds. */
export interface Policy {
  readonly isServer: boolean;
  readonly isInsecure: boolean;
  readonly engines: EngineFactory;
  readonly handshakeTimeout: number;
  /** By lower-case name, or by `*.` and a parent domain. */
  readonly byName: ReadonlyMap<string, Policy>;
}

/** A name as SNI has it, or undefined for an address or for what is no host name. */
export function toServerName(host: string): string | undefined {
  const name = host === "" || parseIp(host) ? undefined : toAsciiName(host);
  return name && withoutDot(name);
}

/** Starts a channel's engine, and feeds it. A server's starts once the hello has said which context is wanted. */
export class Connection {
  engine: Engine | undefined;
  /** On a server, the very name that chose the context, whatever else the client says later. */
  serverName: string | undefined;
  hasInput = false;
  hasEnd = false;
  readonly #policy: Policy;
  readonly #events: EngineEvents;
  #hello: ClientHello | undefined;

  constructor(policy: Policy, events: EngineEvents) {
    this.#policy = policy;
    this.#events = events;
  }

  connect(host: string, address: string): void {
    const parsed = parseIp(host);
    const ip = parsed && withoutZone(parsed);
    const name = toServerName(host);
    if (!ip && !name && !this.#policy.isInsecure) {
      const problem = host ? `${JSON.stringify(host)} is not a host name` : "this client's context has no host name";
      throw failure("ERR_TLS_NO_HOST", `${problem} to verify; pass one to newHandler()`);
    }
    this.serverName = name;
    this.engine = this.#policy.engines.connect(this.#events, { name, ip, key: `${name ?? ip} ${address}` });
    this.engine.feed(NOTHING);
  }

  /** Takes over ciphertext. */
  feed(message: ByteBuf | Uint8Array): void {
    if (this.engine && this.hasInput) return this.engine.feed(message);
    try {
      const bytes = message instanceof ByteBuf ? message.unsafeView() : message;
      if (bytes.length === 0) return;
      const isFirst = !this.hasInput;
      this.hasInput = true;
      if (isFirst) checkLooksLikeTls(bytes);
      if (this.engine) this.engine.feed(message instanceof ByteBuf ? message.retain() : message);
      else this.#accept(bytes);
    } finally {
      discard(message);
    }
  }

  feedEnd(): void {
    this.hasEnd = true;
    if (this.engine) this.engine.feedEnd();
    else this.#events.ended();
  }

  destroy(): void {
    this.engine?.destroy();
    this.#hello?.takeReceived().release();
    this.#hello = undefined;
  }

  #accept(bytes: Uint8Array): void {
    const hello = this.#hello ??= new ClientHello(this.#events.allocator());
    const sent = hello.add(bytes);
    if (sent === undefined) return;
    const name = toServerName(sent);
    const { byName } = this.#policy;
    const named = name === undefined ? undefined : byName.get(name) ?? byName.get(name.replace(/^[^.]+/, "*"));
    this.serverName = name;
    this.engine = (named ?? this.#policy).engines.accept(this.#events);
    this.#hello = undefined;
    this.engine.feed(hello.takeReceived());
  }
}
