import type { SocketAddress } from "./address/address.ts";
import type { EventLoop } from "./loop/event_loop.ts";
import type { ChannelPromise } from "./loop/future.ts";

/** The half of a channel that faces the transport. The pipeline's head calls it; calling it skips every handler. */
export interface Unsafe {
  /** Joins an event loop, runs the waiting `handlerAdded` calls, and later fires `channelRegistered`. */
  register(eventLoop: EventLoop, promise: ChannelPromise): void;
  /** Opens a bound socket. */
  bind(localAddress: SocketAddress, promise: ChannelPromise): void;
  /** Opens a connected socket. */
  connect(remoteAddress: SocketAddress, localAddress: SocketAddress | undefined, promise: ChannelPromise): void;
  /** Forgets a datagram socket's peer, or closes. */
  disconnect(promise: ChannelPromise): void;
  /** Sends what was written, and closes. */
  close(promise: ChannelPromise): void;
  /** Closes at once. */
  closeForcibly(): void;
  /** Sends what was written, and then the end of output. */
  shutdownOutput(promise: ChannelPromise): void;
  /** Leaves the event loop. */
  deregister(promise: ChannelPromise): void;
  /** Asks the socket for one message. */
  beginRead(): void;
  /** Queues a message. */
  write(message: unknown, promise: ChannelPromise): void;
  /** Starts sending the queued messages. */
  flush(): void;
}
