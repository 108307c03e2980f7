// DNS queries through `Deno.resolveDns` that can be stopped.
import { abortable } from "../../internal/abort.ts";
import { hasSpareDescriptors } from "../../internal/udp.ts";

/** Several times what a thread needs, since a busy server may take some while it starts. */
const SPARE_DESCRIPTORS = 48;

/** A DNS server, in the form that `Deno.resolveDns` takes. */
export interface NameServer {
  /** The IP address. */
  ipAddr: string;
  /** The port; 53 by default. */
  port?: number;
}

interface Records {
  A: string[];
  AAAA: string[];
  SRV: Deno.SrvRecord[];
}

export type RecordType = keyof Records;

export interface Question<T extends RecordType = RecordType> {
  readonly name: string;
  readonly type: T;
  readonly nameServer: NameServer | undefined;
}

export async function query<T extends RecordType>(question: Question<T>, signal: AbortSignal): Promise<Records[T]> {
  const { name, type, nameServer } = question;
  try {
    return await Deno.resolveDns(name, type, { nameServer, signal }) as Records[T];
  } catch (error) {
    if (!(error instanceof Deno.errors.TimedOut)) throw error;
    // Deno panics if a thread cannot get its descriptors. A query that outlasts a shutdown is the lesser harm.
    const hasThread = PatientThread.isRunning || await hasSpareDescriptors(SPARE_DESCRIPTORS);
    signal.throwIfAborted();
    if (hasThread) return await PatientThread.ask(question, signal) as Records[T];
    return await abortable(Deno.resolveDns(name, type, { nameServer }), signal) as Records[T];
  }
}

const THREAD_SOURCE = `onmessage = ({ data: { id, name, type, nameServer } }) =>
  Deno.resolveDns(name, type, { nameServer }).then(
    (records) => postMessage({ id, records }),
    ({ name, message }) => postMessage({ id, failure: { name, message } }),
  );`;

interface Reply {
  readonly id: number;
  readonly records?: unknown;
  readonly failure?: { name: string; message: string };
}

/**
 * Asks a slow server. Deno waits only a second for each try of a query that has a signal, and one without keeps the
 * process alive for as long as it takes. So those run on a thread, which ends when nobody waits for it.
 */
class PatientThread {
  static #current: PatientThread | undefined;
  readonly #worker = new Worker(`data:text/javascript,${encodeURIComponent(THREAD_SOURCE)}`, { type: "module" });
  readonly #waiters = new Map<number, PromiseWithResolvers<unknown>>();
  #asked = 0;

  private constructor() {
    this.#worker.onmessage = ({ data: { id, records, failure } }: MessageEvent<Reply>) => {
      if (!failure) return this.#waiters.get(id)?.resolve(records);
      const Type = Deno.errors[failure.name as keyof typeof Deno.errors] ?? Error;
      this.#waiters.get(id)?.reject(new Type(failure.message));
    };
    this.#worker.onerror = (event) => {
      event.preventDefault();
      for (const { reject } of this.#waiters.values()) reject(new Error(event.message));
    };
  }

  static get isRunning(): boolean {
    return PatientThread.#current !== undefined;
  }

  static async ask(question: Question, signal: AbortSignal): Promise<unknown> {
    PatientThread.#current ??= new PatientThread();
    const thread = PatientThread.#current;
    const id = thread.#asked++;
    const reply = Promise.withResolvers<unknown>();
    thread.#waiters.set(id, reply);
    thread.#worker.postMessage({ id, ...question });
    try {
      return await abortable(reply.promise, signal);
    } finally {
      thread.#forget(id);
    }
  }

  #forget(id: number): void {
    this.#waiters.delete(id);
    if (this.#waiters.size > 0) return;
    PatientThread.#current = undefined;
    this.#worker.terminate();
  }
}
