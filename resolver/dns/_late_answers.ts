/** The further addresses that a look-up finds after it has answered, or undefined if some may still be missing. */
export type LateAnswer = Promise<string[] | undefined>;

/**
 * Who wants to know that an answer is partial, by the signal of the look-up. A listener is called before the answer is
 * given. The signal is the key because it passes through any resolver that wraps another.
 */
export const lateListeners: WeakMap<AbortSignal, (late: LateAnswer) => void> = new WeakMap();
