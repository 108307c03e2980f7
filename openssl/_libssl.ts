import { failure, SslError } from "../handler/tls/errors.ts";
import { versionFault } from "../internal/runtime.ts";
import { SYMBOLS } from "./_symbols.ts";

export type Pointer = Deno.PointerValue;

/** Otherwise OpenSSL frees its own tables when the process exits, under the workers that still use them. */
const INIT_NO_ATEXIT = 0x80000n;
const BIO_RESET = 1;
const SSL_LIBRARY = 20;
const FIRST_ALERT = 1000;

export let lib: Deno.DynamicLibrary<typeof SYMBOLS>["symbols"];
const afterLoad: (() => void)[] = [];

/** Runs a task as the library loads. */
export function onLoad(task: () => void): void {
  afterLoad.push(task);
}

/** Loads libssl if need be, and returns why that is not possible. Never prompts. */
export function load(): SslError | undefined {
  if (lib) return undefined;
  if (versionFault) return new SslError(`Cannot use OpenSSL: ${versionFault}`);
  const refusal = (reason: string, cause?: unknown): SslError =>
    new SslError(`Cannot use OpenSSL: ${reason}. The default provider works everywhere`, cause ? { cause } : undefined);
  const { os } = Deno.build;
  if (os !== "linux") return refusal(`it needs Linux, and this is ${os}`);
  try {
    const { state, partial } = Deno.permissions.querySync({ name: "ffi" });
    if (state !== "granted" || partial) {
      return refusal("it calls libssl, so run Deno with --allow-ffi (without a list of paths, or --deny-ffi)");
    }
    const library = Deno.dlopen("libssl.so.3", SYMBOLS);
    if (library.symbols.OPENSSL_init_ssl(INIT_NO_ATEXIT, null) !== 1) {
      library.close();
      return refusal("it did not start; check its openssl.cnf");
    }
    lib = library.symbols;
  } catch (error) {
    return refusal(`libssl.so.3 did not load (${error}); install OpenSSL 3`, error);
  }
  for (const task of afterLoad) task();
}

export function cString(text: string): Uint8Array {
  return new TextEncoder().encode(`${text}\0`);
}

export function textAt(pointer: Pointer): string {
  return pointer ? Deno.UnsafePointerView.getCString(pointer) : "";
}

/**
 * The first error of the call that has just failed. It empties the thread's queue, where a leftover would be blamed on
 * the next connection.
 */
export function takeError(): Error {
  const number = lib.ERR_get_error();
  lib.ERR_clear_error();
  const reason = textAt(lib.ERR_reason_error_string(BigInt(number))) || "an unknown error";
  const isSsl = number >>> 23 === SSL_LIBRARY;
  const code = `${isSsl ? "ERR_SSL" : "ERR_OSSL"}_${reason.toUpperCase().replace(/\W/g, "_")}`;
  if (!isSsl || (number & 0x3ffff) < FIRST_ALERT) return failure(code, reason);
  // In the words of the default provider.
  const alert = reason.replace(/^\S+( alert)?/, "").replace(/ (ca$|\w)/g, (_, start) => start.toUpperCase());
  return failure(code, `received fatal alert: ${alert}`);
}

/** A call's result, unless that is zero, negative or null. */
export function check<T extends number | Pointer>(result: T): NonNullable<T> {
  if (!result || (typeof result === "number" && result < 0)) throw takeError();
  return result;
}

export function empty(bio: Pointer): void {
  lib.BIO_ctrl(bio, BIO_RESET, 0n, null);
}

function withBio<T>(use: (bio: Pointer) => T): T {
  const bio = check(lib.BIO_new(lib.BIO_s_mem()));
  try {
    return use(bio);
  } finally {
    lib.BIO_free(bio);
  }
}

/** Makes an object from bytes. The caller frees it. */
export function parse(bytes: Uint8Array, read: (bio: Pointer) => Pointer): Pointer {
  return withBio((bio) => {
    lib.BIO_write(bio, bytes, bytes.length);
    return check(read(bio));
  });
}

export function serialize(write: (bio: Pointer) => number): Uint8Array {
  return withBio((bio) => {
    check(write(bio));
    const bytes = new Uint8Array(lib.BIO_ctrl_pending(bio));
    lib.BIO_read(bio, bytes, bytes.length);
    return bytes;
  });
}

export function certificateBytes(certificate: Pointer): Uint8Array {
  return serialize((bio) => lib.i2d_X509_bio(bio, certificate));
}

/** The items of a stack, which may be null. */
export function itemsOf(stack: Pointer): Pointer[] {
  return Array.from({ length: stack ? lib.OPENSSL_sk_num(stack) : 0 }, (_, i) => lib.OPENSSL_sk_value(stack, i));
}

const address = new BigUint64Array(new ArrayBuffer(8));
const length = new BigUint64Array(new ArrayBuffer(8));

/** A copy of the bytes whose address and length a call stores through two pointers. */
export function bytesFrom(get: (address: BigUint64Array, length: BigUint64Array) => unknown): Uint8Array {
  length[0] = 0n;
  get(address, length);
  const bytes = new Uint8Array(Number(length[0]));
  if (bytes.length > 0) Deno.UnsafePointerView.copyInto(Deno.UnsafePointer.create(address[0])!, bytes);
  return bytes;
}
