// Reads and writes on a `Deno.Conn`. Its methods wrap Deno's own operations in async functions and a set, which costs
// 6% of an echo. The operations are not a documented API, so the methods are the fallback.

interface Primitives {
  read?(rid: number, bytes: Uint8Array): Promise<number>;
  write?(rid: number, bytes: Uint8Array): Promise<number>;
  unrefOpPromise?(operation: Promise<unknown>): void;
  internalRidSymbol?: symbol;
}

const runtime = Deno as unknown as { internal: symbol } & Record<symbol, { core?: Primitives } | undefined>;
const { read, write, unrefOpPromise, internalRidSymbol } = runtime[runtime.internal]?.core ?? {};
const PROMISE_ID = Symbol.for("Deno.core.internalPromiseId");

/** Deno's number for a connection, or else the connection. */
export type Handle = number | Deno.Conn;

export function handleOf(conn: Deno.Conn): Handle {
  const rid = read && write && unrefOpPromise && internalRidSymbol && Reflect.get(conn, internalRidSymbol);
  return typeof rid === "number" ? rid : conn;
}

/** Gives 0 or null at the end of input. */
export function readFrom(handle: Handle, bytes: Uint8Array): Promise<number | null> {
  return typeof handle === "number" ? read!(handle, bytes) : handle.read(bytes);
}

export function writeTo(handle: Handle, bytes: Uint8Array): Promise<number> {
  return typeof handle === "number" ? write!(handle, bytes) : handle.write(bytes);
}

/** Whether an operation is known to end only in a later turn of Deno's loop. */
export function isDeferred(operation: Promise<unknown>): boolean {
  return PROMISE_ID in operation;
}

/** Lets the process exit while a read is pending. */
export function unrefRead(handle: Handle, operation: Promise<unknown>): void {
  if (typeof handle !== "number") handle.unref();
  else if (isDeferred(operation)) unrefOpPromise!(operation);
}
