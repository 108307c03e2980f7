import type { SocketAddress } from "./address/address.ts";
import type { Channel } from "./channel.ts";
import type { Transport } from "./transport.ts";

/** An accepted connection on its way to another thread. */
export interface Ticket {
  readonly fd: number;
}

/** How a listener's transport gets connections onto worker threads. */
export type ThreadSupport =
  & {
    /** The URL of a module that exports this object as `threads`. */
    readonly module: string;
  }
  & (
    | {
      readonly mode: "handOver";
      /** Takes the descriptor out of an accepted channel, which closes without it. */
      detach(child: Channel): Ticket;
      attach(ticket: Ticket): Channel;
    }
    | {
      readonly mode: "sharePort";
      /** Throws where the port could not be shared. */
      check(address: SocketAddress): void;
      newListener(): Channel;
    }
  );

export const threadSupport: WeakMap<Transport, ThreadSupport> = new WeakMap();

/** Room for 16 million descriptors. The system backs only the pages that are touched. */
const LEDGER_BYTES = 2 << 20;

/**
 * The raw descriptors that one worker owns, as bits in shared memory. Nothing closes them when a thread ends, so its
 * parent does. Whoever clears a bit closes that descriptor, which therefore closes only once.
 */
export class Ledger {
  /** This thread's ledger, if it is a worker. */
  static current: Ledger | undefined;
  /** Set by the transport that makes raw descriptors, when its module loads. */
  static closer: { module: string; close(fd: number): void; sever(fd: number): void } | undefined;
  readonly bits: Int32Array;

  constructor(bits: Int32Array = new Int32Array(new SharedArrayBuffer(LEDGER_BYTES))) {
    this.bits = bits;
  }

  add(fd: number): void {
    Atomics.or(this.bits, fd >> 5, 1 << fd);
  }

  remove(fd: number): boolean {
    return (Atomics.and(this.bits, fd >> 5, ~(1 << fd)) & 1 << fd) !== 0;
  }

  /** Closes each descriptor. While its thread may still use the number, it is only disconnected, and stays taken. */
  clear(action: "close" | "sever"): void {
    for (let word = 0; word < this.bits.length; word++) {
      if (this.bits[word] === 0) continue;
      for (let fd = word << 5; fd < word + 1 << 5; fd++) if (this.remove(fd)) Ledger.closer?.[action](fd);
    }
  }
}
