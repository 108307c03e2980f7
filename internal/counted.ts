interface Counted {
  readonly refCnt: number;
  retain(): unknown;
  release(): boolean;
}

/** It asks for a method, which data from a peer, such as parsed JSON, cannot have. */
export function isCounted(message: unknown): message is Counted {
  if (typeof message !== "object" || message === null) return false;
  const candidate = message as Partial<Counted>;
  return typeof candidate.refCnt === "number" && typeof candidate.release === "function";
}

/** Releases a message that is being dropped, where an earlier release by its sender must not stop the clean-up. */
export function discard(message: unknown): void {
  if (isCounted(message) && message.refCnt > 0) message.release();
}
