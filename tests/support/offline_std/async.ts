// Stands in for the parts of @std/async that the tests use.

export function delay(millis: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, millis));
}

export function deadline<T>(promise: Promise<T>, millis: number): Promise<T> {
  const signal = AbortSignal.timeout(millis);
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    signal.addEventListener("abort", abort);
    promise.finally(() => signal.removeEventListener("abort", abort)).then(resolve, reject);
  });
}
