import type { SocketAddress } from "../address/address.ts";
import type { Channel } from "../channel.ts";
import type { OpenRequest, Transport } from "../transport.ts";

/** An accepted connection on its way to another thread. */
export interface Ticket {
  readonly fd: number;
}

/** A port that every worker can listen on. */
export interface SharedPort {
  readonly localAddress: SocketAddress;
  /** What the workers bind. */
  readonly port: number;
  release?(): Promise<void>;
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
      /** Finds the port, or throws where it could not be shared. */
      reserve(address: SocketAddress, request: OpenRequest): Promise<SharedPort>;
      newListener(): Channel;
    }
  );

export const threadSupport: WeakMap<Transport, ThreadSupport> = new WeakMap();
