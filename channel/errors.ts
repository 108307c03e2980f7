import { codeOf, isReset, messageOf } from "../internal/errors.ts";
import type { Channel } from "./channel.ts";

/** A socket operation failed. The message names the operation and the address, and `cause` is the original error. */
export class SocketError extends Error {
  /** The class name. */
  override name = "SocketError";
  /** The system's name for the failure, such as `ECONNRESET`, where there is one. */
  readonly code: string | undefined;

  /** Makes an error whose code is by default that of its cause. */
  constructor(message: string, options: ErrorOptions & { code?: string } = {}) {
    super(message, options);
    this.code = options.code ?? codeOf(options.cause);
  }
}

/** An address could not be bound. */
export class BindError extends SocketError {
  /** The class name. */
  override name = "BindError";
}

/** A connection could not be made. After several addresses failed, `cause` is an `AggregateError`. */
export class ConnectError extends SocketError {
  /** The class name. */
  override name = "ConnectError";
}

/** `CONNECT_TIMEOUT_MILLIS` passed before a connection was made. */
export class ConnectTimeoutError extends ConnectError {
  /** The class name. */
  override name = "ConnectTimeoutError";
}

/** The channel, or its output, closed before the operation could finish. `cause` is what closed it, if known. */
export class ClosedChannelError extends Error {
  /** The class name. */
  override name = "ClosedChannelError";

  /** The error for an action, such as "write to", that a channel's close prevents. It carries the `closeCause`. */
  static of(channel: Channel, action: string): ClosedChannelError {
    const cause = channel.closeCause;
    const state = channel.isOpen ? "its output is shut down" : "it is closed";
    const reason = cause instanceof Error ? ` (${cause.message})` : "";
    const options = cause === undefined ? undefined : { cause };
    const error = new ClosedChannelError(`Cannot ${action} ${channel}: ${state}${reason}`, options);
    subjects.set(error, channel);
    return error;
  }
}

/** A close or a shutdown has timed out. Unlike any other close, it loses writes that nobody chose to give up. */
export class CloseTimeoutError extends ClosedChannelError {}

/** The timeout was the one that the caller of the shutdown chose, so it is not logged for each channel. */
export class ShutdownTimeoutError extends CloseTimeoutError {}

/** The channel that each error from `ClosedChannelError.of` or `streamError` is about. */
const subjects = new WeakMap<Error, Channel>();

/** Whether an error says no more than that this channel is closed. */
export function isCloseOf(channel: Channel, error: unknown): boolean {
  return error instanceof ClosedChannelError && (subjects.get(error) ?? channel) === channel;
}

/** The error for an operation on a connection's socket. */
export function streamError(channel: Channel, action: string, cause: unknown): Error {
  const error = wrapError(`${action} ${channel.remoteAddress ?? channel}`, cause);
  subjects.set(error, channel);
  return error;
}

/** Whether an error is this channel's reset by its peer, or says that the reset ended something, such as a handshake. */
export function isResetOf(channel: Channel, error: unknown): boolean {
  const isItself = (it: unknown): boolean => it instanceof SocketError && subjects.get(it) === channel && isReset(it);
  return isItself(error) || (error instanceof Error && isItself(error.cause));
}

/** A write was made while more than `MAX_PENDING_WRITE_BYTES` were already waiting. */
export class WriteOverflowError extends Error {
  /** The class name. */
  override name = "WriteOverflowError";
}

/** A host name has no address, or could not be looked up. */
export class UnknownHostError extends Error {
  /** The class name. */
  override name = "UnknownHostError";
}

/** A resolver or a transport was given a kind of address that it does not handle. */
export class UnsupportedAddressTypeError extends TypeError {
  /** The class name. */
  override name = "UnsupportedAddressTypeError";
}

/** Gives an error from a transport the operation and the address, unless it is already one of ours. */
export function wrapError(action: string, cause: unknown, Type: typeof SocketError = SocketError): Error {
  const isOurs = cause instanceof SocketError || cause instanceof UnknownHostError ||
    cause instanceof UnsupportedAddressTypeError;
  return isOurs ? cause : new Type(`Cannot ${action}: ${messageOf(cause)}`, { cause });
}
