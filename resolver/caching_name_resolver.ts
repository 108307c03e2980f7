import { UnknownHostError } from "../channel/errors.ts";
import { abortable, type AbortOptions } from "../internal/abort.ts";
import { checkInteger, checkMillis, checkOptions } from "../internal/checks.ts";
import { ipv4First } from "../internal/ip.ts";
import { remember } from "../internal/remember.ts";
import { DefaultNameResolver } from "./default_name_resolver.ts";
import { type LateAnswer, lateListeners } from "./dns/_late_answers.ts";
import { InetNameResolver, leavesLocalhostToSystem, type NameResolver } from "./name_resolver.ts";

/** How long answers are kept. Deno does not report a record's own lifetime, so these stand in for it. */
export interface NameCacheOptions {
  /** Milliseconds to keep addresses: 30,000. */
  ttlMillis?: number;
  /** Milliseconds to remember that a name has none: 1,000. A failing server is never remembered. */
  negativeTtlMillis?: number;
  /** The most names to keep: 1,024. The one that was used longest ago goes first. */
  maxEntries?: number;
}

interface Query {
  readonly answer: Promise<string[]>;
  readonly stop: AbortController;
  waiters: number;
  /** Set if the answer is partial. The query then goes on, with or without waiters. */
  late?: LateAnswer;
}

export function checkCacheOptions(options: NameCacheOptions): Required<NameCacheOptions> {
  const { ttlMillis, negativeTtlMillis, maxEntries } = checkOptions(
    "a name cache",
    options,
    "ttlMillis",
    "negativeTtlMillis",
    "maxEntries",
  );
  return {
    ttlMillis: checkMillis("ttlMillis", ttlMillis ?? 30_000),
    negativeTtlMillis: checkMillis("negativeTtlMillis", negativeTtlMillis ?? 1000),
    maxEntries: checkInteger("maxEntries", maxEntries ?? 1024, 1),
  };
}

/**
 * Keeps another resolver's answers for a while, and lets concurrent look-ups of a name share one query.
 *
 * @example
 * ```ts
 * import { CachingNameResolver, DefaultNameResolver } from "@sluice/net";
 *
 * const resolver = new CachingNameResolver(new DefaultNameResolver(), { ttlMillis: 5000 });
 * ```
 */
export class CachingNameResolver extends InetNameResolver {
  readonly #inner: NameResolver<string>;
  readonly #options: Required<NameCacheOptions>;
  readonly #cache = new Map<string, { answer: Promise<string[]>; expires: number }>();
  readonly #queries = new Map<string, Query>();

  /** Wraps a resolver, and closes it with itself. */
  constructor(inner: NameResolver<string>, options: NameCacheOptions = {}) {
    super();
    this.#inner = inner;
    this.#options = checkCacheOptions(options);
    if (leavesLocalhostToSystem.has(inner)) leavesLocalhostToSystem.add(this);
  }

  /** Answers from the cache, or joins or starts a query. The query stops when its last waiter has aborted. */
  protected async doResolveAll(name: string, { signal }: AbortOptions): Promise<string[]> {
    const cached = this.#cache.get(name);
    if (cached && cached.expires > performance.now()) {
      remember(this.#cache, name, cached, this.#options.maxEntries);
      return [...await cached.answer];
    }
    const query = this.#queries.get(name) ?? this.#start(name);
    query.waiters++;
    const leave = (): void => {
      if (--query.waiters > 0 || query.late || this.#queries.get(name) !== query) return;
      this.#queries.delete(name);
      query.stop.abort();
    };
    const ips = await abortable(query.answer, signal, leave);
    if (query.late && signal) lateListeners.get(signal)?.(query.late);
    return [...ips];
  }

  /** Forgets every answer. */
  clear(): void {
    this.#cache.clear();
  }

  /** Stops the running queries, forgets every answer and closes the wrapped resolver. */
  override close(): void {
    for (const [name, { stop }] of this.#queries) {
      stop.abort(new UnknownHostError(`Cannot resolve ${name}: the resolver was closed`));
    }
    this.#queries.clear();
    this.clear();
    this.#inner.close();
  }

  #start(name: string): Query {
    const stop = new AbortController();
    lateListeners.set(stop.signal, (late) => query.late = this.#trusted(late));
    const answer = this.#inner.resolveAll(name, { signal: stop.signal });
    const query: Query = { answer, stop, waiters: 0 };
    this.#queries.set(name, query);
    this.#keep(name, query);
    return query;
  }

  /** Another resolver may filter its answers, and a late one would pass it by. Then the answer stays partial. */
  async #trusted(late: LateAnswer): LateAnswer {
    const ips = await late;
    return this.#inner.constructor === DefaultNameResolver || ips?.length === 0 ? ips : undefined;
  }

  /** Keeps the outcome of a query once it is whole. */
  async #keep(name: string, query: Query): Promise<void> {
    const { ttlMillis, negativeTtlMillis, maxEntries } = this.#options;
    let { answer } = query;
    let millis = 0;
    try {
      const ips = await answer;
      const more = query.late ? await query.late : [];
      if (more) millis = ttlMillis;
      if (more?.length) answer = Promise.resolve(ipv4First([...ips, ...more]));
    } catch (error) {
      if (isMissingName(error)) millis = negativeTtlMillis;
    }
    if (query.stop.signal.aborted) return;
    this.#queries.delete(name);
    if (millis > 0) remember(this.#cache, name, { answer, expires: performance.now() + millis }, maxEntries);
  }
}

function isMissingName(error: unknown): boolean {
  return error instanceof UnknownHostError && (!error.cause || error.cause instanceof Deno.errors.NotFound);
}
