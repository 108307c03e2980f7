/**
 * The epoll transport: Linux sockets through libc, in TypeScript alone. It needs `--allow-ffi`. Changing the class
 * given to `.channel()` is the whole migration.
 *
 * @module
 */
import "../../internal/runtime.ts";
import { load } from "./_libc.ts";

export { EpollServerSocketChannel } from "./server_socket_channel.ts";
export { EpollSocketChannel } from "./socket_channel.ts";

/** Says whether the epoll transport works here. Neither property throws or prompts. */
export const Epoll: {
  /** Whether the epoll channels can be used. */
  readonly isAvailable: boolean;
  /** Why they cannot, and what to use instead. */
  readonly unavailabilityCause: Error | undefined;
} = {
  get isAvailable() {
    return load() === undefined;
  },
  get unavailabilityCause() {
    return load();
  },
};
