import { Queue } from "../../internal/queue.ts";
import { MESSAGE, READ_COMPLETE } from "./_events.ts";

/** The inbound events that wait at one context, and why. It exists only while they must wait. */
export class HeldEvents {
  holds = 0;
  isReplaying = false;
  /** Whether one of the holds is a pending `channelRead`. */
  isAwaiting = false;
  messages = 0;
  #events: Queue<[event: number, argument: unknown]> | undefined;

  push(event: number, argument: unknown): void {
    const events = this.#events ??= new Queue();
    if (event === READ_COMPLETE && events.peekLast()?.[0] === event) return;
    events.push([event, argument]);
    if (event === MESSAGE) this.messages++;
  }

  shift(): [event: number, argument: unknown] | undefined {
    const next = this.#events?.shift();
    if (next?.[0] === MESSAGE) this.messages--;
    return next;
  }

  /** Takes the messages out, and leaves the other events. */
  takeMessages(): unknown[] {
    const all = this.#events?.takeAll() ?? [];
    for (const entry of all) if (entry[0] !== MESSAGE) this.#events!.push(entry);
    this.messages = 0;
    return all.filter(([event]) => event === MESSAGE).map(([, message]) => message);
  }
}
