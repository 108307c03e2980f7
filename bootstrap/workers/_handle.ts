import { log } from "../../channel/logger.ts";
import { COUNTERS } from "../../channel/loop/_loop.ts";
import { Ledger } from "../../channel/threads/_ledger.ts";
import { groupSecret } from "../../internal/group_secret.ts";
import { type Command, type Report, WORKER_NAME } from "./_protocol.ts";
import { WORKER_URL } from "./_thread.ts";

/** How long a worker gets to answer the request to exit. */
const EXIT_MILLIS = 1000;

export interface WorkerEvents {
  idle(worker: WorkerHandle): void;
  died(worker: WorkerHandle, cause: Error): void;
}

/** One worker thread, as its group sees it. */
export class WorkerHandle {
  readonly index: number;
  readonly startedAt: number = performance.now();
  readonly counters: Float64Array = new Float64Array(new SharedArrayBuffer(8 * COUNTERS));
  readonly connections: Int32Array = new Int32Array(new SharedArrayBuffer(4));
  readonly ledger: Ledger = Ledger.forWorker();
  /** The servers whose handler has loaded here. */
  readonly serving: Set<number> = new Set();
  readonly #worker: Worker;
  readonly #requests = new Map<number, PromiseWithResolvers<unknown>>();
  readonly #ended = Promise.withResolvers<void>();
  #exitTimer: ReturnType<typeof setTimeout> | undefined;
  #requestsMade = 0;
  #stopCause: Error | undefined;

  constructor(index: number, events: WorkerEvents) {
    this.index = index;
    this.#worker = new Worker(WORKER_URL, { type: "module", name: WORKER_NAME });
    this.#worker.onerror = (event) => {
      event.preventDefault();
      this.#died(new Error(event.message), events);
    };
    this.#worker.onmessage = ({ data }: MessageEvent<Report>) => {
      if (data.type === "log") log(data.level, data.message, ...data.details);
      else if (data.type === "exit") this.#died(new Error("it called close() or Deno.exit()"), events);
      else if (data.type === "idle") events.idle(this);
      else if (data.type === "reply") this.#replied(data);
    };
    const { counters, connections, ledger } = this;
    this.tell({ type: "start", index, shared: { counters, connections, ledger: ledger.bits }, secret: groupSecret() });
  }

  tell(command: Command): void {
    if (!this.#stopCause) this.#worker.postMessage({ command });
  }

  ask(command: Command): Promise<unknown> {
    if (this.#stopCause) return Promise.reject(this.#stopCause);
    const reply = Promise.withResolvers<unknown>();
    const request = this.#requestsMade++;
    this.#worker.postMessage({ command, request });
    this.#requests.set(request, reply);
    return reply.promise;
  }

  /**
   * Ends the thread. Deno cannot interrupt running code, and a descriptor that is closed under it could be reused and get
   * its bytes. So the thread is asked first, and the sockets of one that does not answer are only disconnected.
   */
  stop(): Promise<void> {
    if (!this.#stopCause) {
      this.tell({ type: "exit" });
      this.#failRequests(new Error(`Worker ${this.index} was stopped`));
      this.#exitTimer = setTimeout(() => this.#end("sever"), EXIT_MILLIS);
    }
    return this.#ended.promise;
  }

  #died(cause: Error, events: WorkerEvents): void {
    const wasExpected = this.#stopCause !== undefined;
    this.#failRequests(new Error(`Worker ${this.index} died: ${cause.message}`, { cause }));
    this.#end("close");
    if (!wasExpected) events.died(this, cause);
  }

  #failRequests(cause: Error): void {
    this.#stopCause ??= cause;
    for (const { reject } of this.#requests.values()) reject(cause);
    this.#requests.clear();
  }

  #end(descriptors: "close" | "sever"): void {
    clearTimeout(this.#exitTimer);
    this.#worker.terminate();
    this.ledger.clear(descriptors);
    this.#ended.resolve();
  }

  #replied({ request, result, failure }: Report & { type: "reply" }): void {
    const reply = this.#requests.get(request);
    this.#requests.delete(request);
    if (failure) {
      reply?.reject(Object.assign(new Error(failure.message, { cause: failure.cause }), { code: failure.code }));
    } else reply?.resolve(result);
  }
}
