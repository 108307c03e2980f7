/** The codes that Deno's error classes stand for on every system. */
const CODES: ReadonlyMap<unknown, string> = new Map([
  [Deno.errors.AddrInUse, "EADDRINUSE"],
  [Deno.errors.AddrNotAvailable, "EADDRNOTAVAIL"],
  [Deno.errors.BrokenPipe, "EPIPE"],
  [Deno.errors.ConnectionAborted, "ECONNABORTED"],
  [Deno.errors.ConnectionRefused, "ECONNREFUSED"],
  [Deno.errors.ConnectionReset, "ECONNRESET"],
  [Deno.errors.NotConnected, "ENOTCONN"],
  [Deno.errors.TimedOut, "ETIMEDOUT"],
]);

/** Windows reports a reset as an abort too. */
const RESETS: readonly unknown[] = ["ECONNRESET", "EPIPE", "ECONNABORTED", "ENOTCONN"];

export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return CODES.get(error?.constructor) ?? (typeof code === "string" ? code : undefined);
}

/** Whether a socket's error says that the peer has gone without a goodbye. */
export function isReset(error: unknown): boolean {
  return RESETS.includes(codeOf(error));
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : Deno.inspect(error);
}

/** Calls a user's code now, and gives `failed` what it throws, or later what its promise rejects with. */
export function attempt(call: () => unknown, failed: (error: unknown) => unknown): void {
  try {
    const result = call();
    if (result instanceof Promise) result.catch(failed);
  } catch (error) {
    failed(error);
  }
}

/** Whether an error says that its channel is of no more use. */
export function isFatal(error: unknown): boolean {
  return error instanceof Error && (error as { isFatal?: unknown }).isFatal === true;
}

/** The name of an object's class, or of the nearest base class that has one. It never trusts an own property. */
export function classNameOf(value: object): string {
  for (let type = Object.getPrototypeOf(value); type !== null; type = Object.getPrototypeOf(type)) {
    if (typeof type.constructor === "function" && type.constructor.name) return type.constructor.name;
  }
  return "Object";
}

/** Names a value's type for an error message. */
export function describeType(value: unknown): string {
  if (value === null || value === undefined) return String(value);
  const name = typeof value === "object" ? classNameOf(value) : typeof value;
  return `${/^[aeio]/i.test(name) ? "an" : "a"} ${name}`;
}

/** The error for a message that reached a place where only bytes can go. */
export function unwritableError(message: unknown): TypeError {
  const advice = typeof message === "string" ? "add a StringEncoder" : "add an encoder";
  return new TypeError(`Cannot write ${describeType(message)}: write a ByteBuf or a Uint8Array, or ${advice}`);
}
