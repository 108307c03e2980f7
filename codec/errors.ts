import { classNameOf, messageOf } from "../internal/errors.ts";

const fatalErrors = new WeakSet<DecoderError>();

/** Input could not be decoded. What a `decode` method throws arrives as the `cause` of one of these. */
export class DecoderError extends Error {
  /** The class name. */
  override name = "DecoderError";

  /** Whether the decoder has stopped for good and drops further input, so that the channel should be closed. */
  get isFatal(): boolean {
    return fatalErrors.has(this);
  }
}

/** A frame is over the decoder's limit. The built-in decoders skip it and go on. */
export class TooLongFrameError extends DecoderError {
  /** The class name. */
  override name = "TooLongFrameError";
  /** The frame's length, or as much of it as had arrived. */
  readonly size: number;
  /** The limit. */
  readonly limit: number;

  /** Makes an error that gives both numbers. */
  constructor(size: number, limit: number) {
    super(`Cannot decode a frame of ${size} bytes or more: the limit is ${limit}`);
    this.size = size;
    this.limit = limit;
  }
}

/**
 * The input has an impossible frame, or ended inside one. No later frame can be found, so the decoder drops all further
 * input. If no handler takes the error, the channel closes.
 */
export class CorruptedFrameError extends DecoderError {
  /** The class name. */
  override name = "CorruptedFrameError";
}

/** A message could not be encoded. It fails only that write. */
export class EncoderError extends Error {
  /** The class name. */
  override name = "EncoderError";
}

export function markFatal(error: DecoderError): void {
  fatalErrors.add(error);
}

export function toDecoderError(owner: object, cause: unknown): DecoderError {
  if (cause instanceof DecoderError) return cause;
  return new DecoderError(`Cannot decode with ${classNameOf(owner)}: ${messageOf(cause)}`, { cause });
}

export function toEncoderError(owner: object, cause: unknown): EncoderError {
  if (cause instanceof EncoderError) return cause;
  return new EncoderError(`Cannot encode with ${classNameOf(owner)}: ${messageOf(cause)}`, { cause });
}

/** Rejects an `async` codec method, whose output would come too late and be lost. */
export function checkSynchronous(result: unknown): void {
  if (result === undefined || !(result instanceof Promise)) return;
  result.catch(() => {});
  throw new TypeError("a codec method must not be async; await in the channelRead of a later handler");
}
