import { attempt } from "../internal/errors.ts";

/** The severity of a log line. */
export type LogLevel = "debug" | "info" | "warn" | "error";

/** Where log lines go. `console` fits, as do most logging libraries. */
export type Logger = Record<LogLevel, (message: string, ...details: unknown[]) => void>;

let current: Logger = console;

/**
 * Replaces this thread's logger, which gets the library's warnings and `LoggingHandler`'s lines, and returns the
 * previous one. The default is `console`.
 *
 * @example
 * ```ts
 * import { setLogger } from "@sluice/net";
 *
 * setLogger({ debug() {}, info() {}, warn: console.warn, error: console.error });
 * ```
 */
export function setLogger(logger: Logger): Logger {
  for (const level of ["debug", "info", "warn", "error"] as const) {
    if (typeof logger?.[level] !== "function") throw new TypeError(`Cannot use a logger that has no ${level}() method`);
  }
  const previous = current;
  current = logger;
  return previous;
}

/** Writes a line to this thread's logger, as the library's own handlers do. A logger that throws harms no caller. */
export function log(level: LogLevel, message: string, ...details: unknown[]): void {
  const failed = (error: unknown): void => console.error("The logger threw while logging:", message, error);
  attempt(() => current[level](message, ...details), failed);
}

/** Runs a user's callback where a throw or a rejection has nobody to go to. Unlike `attempt`, it makes no closure. */
export function runLogged<A>(what: string, callback: (argument: A) => unknown, argument: A): void {
  try {
    const result = callback(argument);
    if (result instanceof Promise) result.catch((error) => log("warn", `${what} failed`, error));
  } catch (error) {
    log("warn", `${what} failed`, error);
  }
}
