// Each event is one bit, so that finding the next handler for it is a mask test.
import type { ChannelHandler } from "./handler.ts";
import type { InputEnd } from "./stage.ts";

export const REGISTERED = 1 << 0;
export const UNREGISTERED = 1 << 1;
export const ACTIVE = 1 << 2;
export const INACTIVE = 1 << 3;
export const MESSAGE = 1 << 4;
export const READ_COMPLETE = 1 << 5;
export const WRITABILITY = 1 << 6;
export const USER_EVENT = 1 << 7;
export const EXCEPTION = 1 << 8;
export const BIND = 1 << 9;
export const CONNECT = 1 << 10;
export const DISCONNECT = 1 << 11;
export const CLOSE = 1 << 12;
export const SHUTDOWN_OUTPUT = 1 << 13;
export const DEREGISTER = 1 << 14;
export const READ = 1 << 15;
export const WRITE = 1 << 16;
export const FLUSH = 1 << 17;
// Two events that handlers cannot swallow. They travel in order, so they reach the tail after every message.
export const INPUT_ENDED = 1 << 18;
export const TEARDOWN = 1 << 19;

export const LIFE_CYCLE = REGISTERED | ACTIVE | INACTIVE | UNREGISTERED;
export const LAST_EVENTS = INACTIVE | UNREGISTERED | TEARDOWN;
export const ALL_INBOUND = (BIND - 1) | INPUT_ENDED | TEARDOWN;

/** The end of input of a channel that this end closes or shuts down. */
export const CUT_OFF: InputEnd = Object.freeze({ isWhole: false, failure: undefined });

/** The peer's end of input, which is whole unless there is a failure. */
export function endOf(failure: unknown): InputEnd {
  return { isWhole: failure === undefined, failure };
}

const METHODS = [
  "channelRegistered",
  "channelUnregistered",
  "channelActive",
  "channelInactive",
  "channelRead",
  "channelReadComplete",
  "channelWritabilityChanged",
  "userEventTriggered",
  "exceptionCaught",
  "bind",
  "connect",
  "disconnect",
  "close",
  "shutdownOutput",
  "deregister",
  "read",
  "write",
  "flush",
] as const;

type Method = (...parameters: unknown[]) => unknown;

/** The adapters' methods, which only forward and so are skipped. */
export const forwarders: Set<unknown> = new Set();

function bitIf(method: unknown, event: number): number {
  return typeof method === "function" && !forwarders.has(method) ? event : 0;
}

/** Each name is spelt out, since a loop over `METHODS` is much slower, for every handler of every connection. */
export function eventsOf(handler: ChannelHandler): number {
  return bitIf(handler.channelRegistered, REGISTERED) |
    bitIf(handler.channelUnregistered, UNREGISTERED) |
    bitIf(handler.channelActive, ACTIVE) |
    bitIf(handler.channelInactive, INACTIVE) |
    bitIf(handler.channelRead, MESSAGE) |
    bitIf(handler.channelReadComplete, READ_COMPLETE) |
    bitIf(handler.channelWritabilityChanged, WRITABILITY) |
    bitIf(handler.userEventTriggered, USER_EVENT) |
    bitIf(handler.exceptionCaught, EXCEPTION) |
    bitIf(handler.bind, BIND) |
    bitIf(handler.connect, CONNECT) |
    bitIf(handler.disconnect, DISCONNECT) |
    bitIf(handler.close, CLOSE) |
    bitIf(handler.shutdownOutput, SHUTDOWN_OUTPUT) |
    bitIf(handler.deregister, DEREGISTER) |
    bitIf(handler.read, READ) |
    bitIf(handler.write, WRITE) |
    bitIf(handler.flush, FLUSH);
}

export function methodFor(handler: ChannelHandler, event: number): Method {
  return handler[METHODS[31 - Math.clz32(event)]] as Method;
}
