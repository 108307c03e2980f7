import { InetSocketAddress, ServiceAddress } from "../channel/address/address.ts";
import { UnknownHostError } from "../channel/errors.ts";
import { abortable, type AbortOptions } from "../internal/abort.ts";
import { checkOptions } from "../internal/checks.ts";
import { messageOf } from "../internal/errors.ts";
import { withoutDot } from "../internal/ip.ts";
import { type LateAnswer, lateListeners } from "./dns/_late_answers.ts";
import { type NameServer, query, type Question } from "./dns/_query.ts";
import { mayAskAgain, serverFailure } from "./dns/_response_code.ts";
import { inServiceOrder } from "./dns/_service_order.ts";
import { InetNameResolver } from "./name_resolver.ts";

/**
 * How long an answer waits for the other family once A, or AAAA, has come. Some servers ignore AAAA, which must cost
 * little. A missing A is more likely a lost packet, and is worth waiting for the retry.
 */
const OTHER_FAMILY_MILLIS = { A: 250, AAAA: 3000 };
/** How long the other query then goes on, if someone can use a late answer. */
const LATE_MILLIS = 4000;

/** The query for one family, and what has come of it. */
interface Family {
  readonly question: Question<"A" | "AAAA">;
  ips: string[];
  failure?: unknown;
}

export function checkNameServer(server: NameServer | undefined): NameServer | undefined {
  if (server === undefined) return undefined;
  const { ipAddr, port = 53 } = checkOptions("a name server", server, "ipAddr", "port");
  const { ip } = new InetSocketAddress(ipAddr, port);
  if (!ip) throw new TypeError(`Cannot use "${ipAddr}" as a name server: expected an IP address`);
  return { ipAddr: ip, port };
}

/**
 * Looks up A, AAAA and SRV records with `Deno.resolveDns`. IPv4 addresses come first. It needs net permission for the
 * name server, and keeps no cache. For the answers that `Deno.connect` would get, use `SystemNameResolver`.
 *
 * @example
 * ```ts
 * import { DefaultNameResolver } from "@sluice/net";
 *
 * const resolver = new DefaultNameResolver({ nameServer: { ipAddr: "127.0.0.1", port: 5353 } });
 * console.log(await resolver.resolveAll("localhost")); // [ "127.0.0.1", "::1" ]
 * ```
 */
export class DefaultNameResolver extends InetNameResolver {
  readonly #nameServer: NameServer | undefined;
  readonly #running = new Set<AbortController>();

  /** Asks `nameServer`, or else the system's servers. */
  constructor(options: { nameServer?: NameServer } = {}) {
    super();
    this.#nameServer = checkNameServer(checkOptions("DefaultNameResolver", options, "nameServer").nameServer);
  }

  /**
   * The hosts and ports of a service, such as `_ldap._tcp.example.com`, in the order to try them: by priority, and
   * within one by a new draw by weight. The hosts are not resolved.
   */
  async resolveService(name: string, { signal }: AbortOptions = {}): Promise<InetSocketAddress[]> {
    const question = { name: new ServiceAddress(name).name, type: "SRV", nameServer: this.#nameServer } as const;
    const stop = this.#begin(signal);
    try {
      const records = await query(question, stop.signal).catch(async (failure) => {
        throw await explain([{ question, failure }], "it has no SRV record", stop.signal);
      });
      const offered = records.filter(({ target }) => target !== ".");
      if (offered.length === 0) throw new UnknownHostError(`Cannot resolve ${name}: the service is not offered`);
      // With its dot a name would not be found in the hosts file.
      return inServiceOrder(offered).map(({ target, port }) => new InetSocketAddress(withoutDot(target), port));
    } finally {
      stop.abort();
    }
  }

  /** Stops the running queries. */
  override close(): void {
    for (const stop of this.#running) stop.abort(new UnknownHostError("Cannot resolve: the resolver was closed"));
  }

  /** Asks for both families at once. */
  protected async doResolveAll(name: string, { signal }: AbortOptions): Promise<string[]> {
    const stop = this.#begin(signal);
    const nameServer = this.#nameServer;
    const families = (["A", "AAAA"] as const).map((type): Family => ({
      question: { name, type, nameServer },
      ips: [],
    }));
    const enough = Promise.withResolvers<void>();
    let timer: ReturnType<typeof setTimeout> | undefined;
    let late: LateAnswer | undefined;
    const asking = Promise.all(families.map(async (family) => {
      try {
        family.ips = await query(family.question, stop.signal);
      } catch (error) {
        family.failure = error;
      }
      if (family.ips.length === 0 || stop.signal.aborted) return;
      timer ??= setTimeout(enough.resolve, OTHER_FAMILY_MILLIS[family.question.type]);
    }));
    try {
      await abortable(Promise.race([asking, enough.promise]), stop.signal);
      const [missing, alsoMissing] = families.filter(({ ips }) => ips.length === 0);
      if (alsoMissing) throw await explain(families, "it has no address", stop.signal);
      const listener = signal && lateListeners.get(signal);
      late = missing && listener && awaitLate(missing, asking, stop);
      if (late) listener!(late);
      return [...new Set(families.flatMap(({ ips }) => ips))];
    } finally {
      clearTimeout(timer);
      if (!late) stop.abort();
    }
  }

  /** Starts a look-up, which ends when the result is aborted. */
  #begin(signal: AbortSignal | undefined): AbortController {
    const stop = new AbortController();
    const follow = (): void => stop.abort(signal!.reason);
    signal?.throwIfAborted();
    signal?.addEventListener("abort", follow, { signal: stop.signal });
    this.#running.add(stop);
    stop.signal.addEventListener("abort", () => this.#running.delete(stop));
    return stop;
  }
}

async function awaitLate(family: Family, asking: Promise<unknown>, stop: AbortController): LateAnswer {
  const timer = setTimeout(() => stop.abort(), LATE_MILLIS);
  try {
    await asking;
    if (family.failure === undefined) return family.ips;
    const isAbsent = isNotFound(family.failure) && !await serverFailure(family.question, stop.signal);
    return isAbsent && !stop.signal.aborted ? [] : undefined;
  } finally {
    clearTimeout(timer);
    stop.abort();
  }
}

function isNotFound(failure: unknown): boolean {
  return failure === undefined || failure instanceof Deno.errors.NotFound;
}

/** The error for queries that found nothing. Its cause is a `NotFound` only if no server is known to have failed. */
async function explain(
  outcomes: { question: Question; failure?: unknown }[],
  absence: string,
  signal: AbortSignal,
): Promise<UnknownHostError> {
  const fault = outcomes.find(({ failure }) => !isNotFound(failure))?.failure ??
    (await Promise.all(outcomes.map(({ question }) => serverFailure(question, signal)))).find(Boolean);
  signal.throwIfAborted();
  const [{ question, failure }] = outcomes;
  const doubt = mayAskAgain(question) ? "" : ", or the name server failed";
  const hint = question.name.includes("_") && question.type !== "SRV" ? ". Only the system resolves a name with _" : "";
  const reason = fault ? messageOf(fault) + hint : absence + doubt;
  return new UnknownHostError(`Cannot resolve ${question.name}: ${reason}`, { cause: fault ?? failure });
}
