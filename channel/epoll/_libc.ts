import { versionFault } from "../../internal/runtime.ts";
import { Ledger } from "../threads/_ledger.ts";

const SYMBOLS = {
  __errno_location: { parameters: [], result: "pointer" },
  strerror: { parameters: ["i32"], result: "pointer" },
  socket: { parameters: ["i32", "i32", "i32"], result: "i32" },
  bind: { parameters: ["i32", "buffer", "u32"], result: "i32" },
  listen: { parameters: ["i32", "i32"], result: "i32" },
  accept4: { parameters: ["i32", "buffer", "buffer", "i32"], result: "i32" },
  connect: { parameters: ["i32", "buffer", "u32"], result: "i32" },
  getsockname: { parameters: ["i32", "buffer", "buffer"], result: "i32" },
  getpeername: { parameters: ["i32", "buffer", "buffer"], result: "i32" },
  getsockopt: { parameters: ["i32", "i32", "i32", "buffer", "buffer"], result: "i32" },
  setsockopt: { parameters: ["i32", "i32", "i32", "buffer", "u32"], result: "i32" },
  // Sizes stay below 2 GiB and travel in registers, so 32-bit types avoid a bigint on every call.
  recv: { parameters: ["i32", "buffer", "u32", "i32"], result: "i32" },
  send: { parameters: ["i32", "buffer", "u32", "i32"], result: "i32" },
  // An address that is already known saves the look at a buffer, which matters between back-to-back calls.
  recvAt: { name: "recv", parameters: ["i32", "u64", "u32", "i32"], result: "i32" },
  sendAt: { name: "send", parameters: ["i32", "u64", "u32", "i32"], result: "i32" },
  // Libc has no functions for these three.
  setUpRing: { name: "syscall", parameters: ["u32", "u32", "buffer"], result: "i32" },
  submit: { name: "syscall", parameters: ["u32", "u64", "u32", "u64"], result: "i32" },
  destroyRing: { name: "syscall", parameters: ["u32", "u64"], result: "i32" },
  sigaction: { parameters: ["i32", "pointer", "buffer"], result: "i32" },
  sendmsg: { parameters: ["i32", "buffer", "i32"], result: "i32" },
  sendfile: { parameters: ["i32", "i32", "buffer", "usize"], result: "i32" },
  ioctl: { parameters: ["i32", "u64", "buffer"], result: "i32" },
  open: { parameters: ["buffer", "i32"], result: "i32" },
  pipe2: { parameters: ["buffer", "i32"], result: "i32" },
  shutdown: { parameters: ["i32", "i32"], result: "i32" },
  close: { parameters: ["i32"], result: "i32" },
  epoll_create1: { parameters: ["i32"], result: "i32" },
  epoll_ctl: { parameters: ["i32", "i32", "i32", "buffer"], result: "i32" },
  epoll_wait: { parameters: ["i32", "buffer", "i32", "i32"], result: "i32" },
  clock_gettime: { parameters: ["i32", "buffer"], result: "i32" },
  ppoll: { parameters: ["buffer", "u32", "buffer", "pointer"], result: "i32" },
  if_nametoindex: { parameters: ["buffer"], result: "u32" },
  freeaddrinfo: { parameters: ["pointer"], result: "void" },
  gai_strerror: { parameters: ["i32"], result: "pointer" },
  // These three may block, so they run on another thread. Deno keeps their buffers alive until they return.
  getaddrinfo: { parameters: ["buffer", "pointer", "buffer", "buffer"], result: "i32", nonblocking: true },
  malloc_trim: { parameters: ["u32"], result: "i32", nonblocking: true },
  poll: { parameters: ["buffer", "u64", "i32"], result: "i32", nonblocking: true },
} as const;

export const SYSCALLS = Deno.build.arch === "x86_64"
  ? { io_setup: 206, io_destroy: 207, io_submit: 209 }
  : { io_setup: 0, io_destroy: 1, io_submit: 2 };

export const EINTR = 4;
export const EAGAIN = 11;
export const EINPROGRESS = 115;
export const SHUT_RDWR = 2;
const SOL_SOCKET = 1;
const SO_LINGER = 13;
export const CLOEXEC = 0o2000000;
export const NONBLOCK = 0o4000;

/** The name of each error, and the class that Deno gives it. */
const ERRORS: Record<number, [code: string, type?: keyof typeof Deno.errors]> = {
  1: ["EPERM", "PermissionDenied"],
  2: ["ENOENT", "NotFound"],
  9: ["EBADF"],
  11: ["EAGAIN", "WouldBlock"],
  12: ["ENOMEM"],
  13: ["EACCES", "PermissionDenied"],
  20: ["ENOTDIR", "NotADirectory"],
  22: ["EINVAL"],
  23: ["ENFILE"],
  24: ["EMFILE"],
  28: ["ENOSPC"],
  32: ["EPIPE", "BrokenPipe"],
  97: ["EAFNOSUPPORT"],
  98: ["EADDRINUSE", "AddrInUse"],
  99: ["EADDRNOTAVAIL", "AddrNotAvailable"],
  101: ["ENETUNREACH", "NetworkUnreachable"],
  103: ["ECONNABORTED", "ConnectionAborted"],
  104: ["ECONNRESET", "ConnectionReset"],
  105: ["ENOBUFS"],
  107: ["ENOTCONN", "NotConnected"],
  110: ["ETIMEDOUT", "TimedOut"],
  111: ["ECONNREFUSED", "ConnectionRefused"],
  113: ["EHOSTUNREACH"],
};

export let libc: Deno.DynamicLibrary<typeof SYMBOLS>["symbols"];
/** A view of this thread's `errno`. Read it straight after the call that failed. */
export let errno: Int32Array;

/** Loads libc if need be, and returns why that is not possible. Never prompts. */
export function load(): Error | undefined {
  if (libc) return undefined;
  if (versionFault) return new Error(`Cannot use the epoll transport: ${versionFault}`);
  const refusal = (reason: string, cause?: unknown): Error =>
    new Error(
      `Cannot use the epoll transport: ${reason}. DenoServerSocketChannel and DenoSocketChannel work everywhere`,
      cause ? { cause } : undefined,
    );
  const { os, arch } = Deno.build;
  if (os !== "linux" || (arch !== "x86_64" && arch !== "aarch64")) {
    return refusal(`it knows the struct layouts of Linux on x86-64 and ARM64, and this is ${os} on ${arch}`);
  }
  try {
    if (Deno.permissions.querySync({ name: "ffi" }).state !== "granted") {
      return refusal("it calls libc, so run Deno with --allow-ffi (without a list of paths)");
    }
    const { symbols } = Deno.dlopen("libc.so.6", SYMBOLS);
    errno = new Int32Array(Deno.UnsafePointerView.getArrayBuffer(symbols.__errno_location()!, 4));
    libc = symbols;
  } catch (error) {
    return refusal(`libc.so.6 did not load (${error})`, error);
  }
}

export function requireLibc(): void {
  const cause = load();
  if (cause) throw cause;
}

/** An error with the class, code and text that Deno's own sockets would give. */
export function systemError(number: number = errno[0]): Error {
  const [code = `E${number}`, type] = ERRORS[number] ?? [];
  const text = `${Deno.UnsafePointerView.getCString(libc.strerror(number)!)} (os error ${number})`;
  return Object.assign(new (type ? Deno.errors[type] : Error)(text), { code });
}

export function check(result: number): number {
  if (result < 0) throw systemError();
  return result;
}

/** A call's result, or its `errno` negated. */
export function orErrno(result: number): number {
  return result < 0 ? -errno[0] : result;
}

/** Checks a new descriptor, and enters it in the thread's ledger. */
export function own(fd: number): number {
  check(fd);
  Ledger.current.add(fd);
  return fd;
}

/** Whether the caller must now close a descriptor: false once that was done for the thread as it ended. */
export function disown(fd: number): boolean {
  return Ledger.current.remove(fd);
}

/** Linux frees the descriptor even when `close` reports an error, so it is never tried again. */
export function closeFd(fd: number): void {
  if (disown(fd)) libc.close(fd);
}

const CLOCK_MONOTONIC = 1;
/** A `struct timespec`, in 32-bit words. */
const time = new Uint32Array(new ArrayBuffer(16));

/** Milliseconds, at a quarter of the cost of `performance.now()`. */
export function now(): number {
  libc.clock_gettime(CLOCK_MONOTONIC, time);
  return time[0] * 1000 + time[2] / 1e6;
}

export function cString(text: string): Uint8Array<ArrayBuffer> {
  return new TextEncoder().encode(`${text}\0`);
}

export function addressOf(view: Uint8Array | BigUint64Array): bigint {
  return Deno.UnsafePointer.value(Deno.UnsafePointer.of(view as Uint8Array<ArrayBuffer>));
}

/** Closes what an ended thread has left, without the wait that a positive `SO_LINGER` asks for. */
function closeAtOnce(fd: number): void {
  const linger = new Int32Array(2);
  if (libc?.getsockopt(fd, SOL_SOCKET, SO_LINGER, linger, Int32Array.of(8)) === 0 && linger[1] > 0) {
    libc.setsockopt(fd, SOL_SOCKET, SO_LINGER, linger.fill(0), 8);
  }
  libc?.close(fd);
}

// Loading now, where it is allowed, keeps the library's handle out of the resource sanitizer of a user's first test.
load();
Ledger.closer = {
  module: import.meta.url,
  close: closeAtOnce,
  destroyRing: (context) => libc?.destroyRing(SYSCALLS.io_destroy, context),
  sever: (fd) => libc?.shutdown(fd, SHUT_RDWR),
};
