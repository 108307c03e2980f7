import { Ledger } from "../channel/_threads.ts";
import { messageOf } from "../channel/errors.ts";
import { log } from "../channel/logger.ts";
import { COUNTERS } from "../channel/loop/_loop.ts";
import { WORKER_URL } from "./_worker.ts";
import { type Command, type Report, WORKER_NAME } from "./_worker_protocol.ts";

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
  readonly ledger: Ledger = new Ledger();
  /** The servers whose handler has loaded here. */
  readonly serving: Set<number> = new Set();
  readonly #worker: Worker;
  readonly #requests = new Map<number, PromiseWithResolvers<unknown>>();
  #requestsMade = 0;
  #stopCause: Error | undefined;

  constructor(index: number, events: WorkerEvents) {
    this.index = index;
    this.#worker = new Worker(WORKER_URL, { type: "module", name: WORKER_NAME });
    const died = (cause: Error): void => this.#stopCause ? undefined : events.died(this, cause);
    this.#worker.onerror = (event) => {
      event.preventDefault();
      died(new Error(event.message));
    };
    this.#worker.onmessage = ({ data }: MessageEvent<Report>) => {
      if (data.type === "log") log(data.level, data.message, ...data.details);
      else if (data.type === "exit") died(new Error("it called close() or Deno.exit()"));
      else if (data.type === "idle") events.idle(this);
      else if (data.type === "reply") this.#replied(data);
    };
    const { counters, connections, ledger } = this;
    this.tell({ type: "start", index, shared: { counters, connections, ledger: ledger.bits } });
  }

  tell(command: Command): void {
    if (!this.#stopCause) this.#worker.postMessage({ command });
  }

  ask(command: Command): Promise<unknown> {
    if (this.#stopCause) return Promise.reject(this.#stopCause);
    const reply = Promise.withResolvers<unknown>(), request = this.#requestsMade++;
    this.#worker.postMessage({ command, request });
    this.#requests.set(request, reply);
    return reply.promise;
  }

  /** Ends the thread, and closes the raw descriptors that it still owned. */
  stop(cause?: Error): void {
    if (this.#stopCause) return;
    this.#stopCause = new Error(`Worker ${this.index} stopped${cause ? `: ${messageOf(cause)}` : ""}`, { cause });
    this.#worker.terminate();
    this.ledger.closeAll();
    for (const { reject } of this.#requests.values()) reject(this.#stopCause);
    this.#requests.clear();
  }

  #replied({ request, result, failure }: Report & { type: "reply" }): void {
    const reply = this.#requests.get(request);
    this.#requests.delete(request);
    if (failure) {
      reply?.reject(Object.assign(new Error(failure.message, { cause: failure.cause }), { code: failure.code }));
    } else reply?.resolve(result);
  }
}
