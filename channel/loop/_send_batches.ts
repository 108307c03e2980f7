/** How code that writes to many channels lets a transport send for them at once. */
export interface SendBatcher {
  /** How many channels to write to in one batch. */
  readonly size: number;
  /** Runs `write`, and has made its sends when it returns. */
  run(write: () => void): void;
}

export let sendBatcher: SendBatcher = { size: Infinity, run: (write) => write() };

/** Called by a transport that can batch, when its module loads. */
export function setSendBatcher(batcher: SendBatcher): void {
  sendBatcher = batcher;
}
