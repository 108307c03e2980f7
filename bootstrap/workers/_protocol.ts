import type { LogLevel } from "../../channel/logger.ts";
import type { Ticket } from "../../channel/threads/_support.ts";

/** A server, as a worker needs to know it. */
export interface ServerSpec {
  readonly id: number;
  readonly transportModule: string;
  readonly handlerModule: string;
  readonly childOptions: [name: string, value: unknown][];
  readonly childAttrs: [name: string, value: unknown][];
  readonly slots: Int32Array;
}

export interface ListenSpec {
  readonly host: string;
  readonly port: number;
  readonly options: [name: string, value: unknown][];
}

/** The memory that a worker shares with its group. */
export interface SharedState {
  readonly counters: Float64Array;
  readonly connections: Int32Array;
  readonly ledger: Int32Array;
}

/** What a group tells a worker, which handles all but "exit" strictly in order. */
export type Command =
  | { type: "start"; index: number; shared: SharedState; secret: Uint8Array }
  | { type: "serve"; spec: ServerSpec }
  | { type: "listen"; id: number; listen: ListenSpec }
  | { type: "accepting"; id: number; isOn: boolean }
  | { type: "connection"; id: number; ticket: Ticket }
  | { type: "unserve"; id: number }
  | { type: "message"; message: unknown }
  | { type: "shutDown"; timeout: number }
  | { type: "exit" };

/** What a worker tells its group. */
export type Report =
  | { type: "reply"; request: number; result?: unknown; failure?: { message: string; code?: string; cause: unknown } }
  | { type: "log"; level: LogLevel; message: string; details: unknown[] }
  | { type: "idle" }
  | { type: "exit" };

export const WORKER_NAME = "sluice-worker";
