/** Lets the caller stop a wait. The wait then fails with the signal's reason. */
export interface AbortOptions {
  /** Ends the wait when it aborts. */
  signal?: AbortSignal;
}

/** Follows `promise` until the signal aborts; then calls `onAbort` and rejects with the reason. */
export function abortable<T>(promise: Promise<T>, signal: AbortSignal | undefined, onAbort?: () => void): Promise<T> {
  if (!signal) return promise;
  return new Promise((resolve, reject) => {
    const abort = (): void => {
      onAbort?.();
      reject(signal.reason);
    };
    if (signal.aborted) abort();
    else signal.addEventListener("abort", abort, { once: true });
    promise.finally(() => signal.removeEventListener("abort", abort)).then(resolve, reject);
  });
}
