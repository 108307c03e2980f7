/** How far the channel is on its way to being closed. */
type Phase =
  | "open"
  /** `close()` was called, and the request is passing the handlers. */
  | "closing"
  /** The request has reached the socket, which is sending what is left. */
  | "draining"
  /** Everything is sent, and the socket waits for the peer to take it. */
  | "lingering"
  /** A write failed, and what the peer sent before is being read. */
  | "failing"
  /** The socket is given up. */
  | "closed";

/** `ready` means that the socket can carry data, and `active` that the handlers were told so. */
type Link = "none" | "ready" | "active";

/** `joining` lasts until `channelRegistered`, and `leaving` from `closeFuture` to `channelUnregistered`. */
type Membership = "none" | "joining" | "joined" | "leaving" | "ended";

type Input =
  | "open"
  /** The socket is no longer read, but what was read is still handled. */
  | "stopped"
  /** The end of input is passing the handlers. */
  | "ended"
  | "delivered"
  /** The library gave the rest up, as at a shutdown. No message is passed on, but a reader keeps those that it has ready. */
  | "abandoned"
  /** The user closed the channel, so no message is handled, wherever it waits. */
  | "dropping"
  /** A shutdown or a timeout has dropped what waited. Now `channelInactive` may pass on what a handler has collected. */
  | "parting";

type Output =
  | "open"
  /** New writes are refused, but handlers may finish earlier ones and send a trailer. */
  | "ending"
  /** Every write is refused, and the queue is being sent. */
  | "draining"
  | "shut";

/** The states that may follow each state. Any other transition is refused, and changes nothing. */
type Table<S extends string> = Readonly<Record<S, readonly S[]>>;

const PHASES: Table<Phase> = {
  open: ["closing", "failing", "closed"],
  closing: ["draining", "closed"],
  draining: ["lingering", "closed"],
  lingering: ["closed"],
  failing: ["closed"],
  closed: [],
};

const LINKS: Table<Link> = {
  none: ["ready"],
  ready: ["active"],
  active: [],
};

const MEMBERSHIPS: Table<Membership> = {
  none: ["joining", "ended"],
  joining: ["joined", "none", "leaving"],
  joined: ["none", "leaving"],
  leaving: ["ended"],
  ended: [],
};

const INPUTS: Table<Input> = {
  open: ["stopped", "ended", "dropping"],
  stopped: ["ended", "abandoned", "dropping"],
  ended: ["delivered", "abandoned", "dropping"],
  delivered: ["dropping"],
  abandoned: ["dropping", "parting"],
  dropping: ["parting"],
  parting: ["abandoned", "dropping"],
};

const OUTPUTS: Table<Output> = {
  open: ["ending", "draining", "shut"],
  ending: ["open", "draining", "shut"],
  draining: ["shut"],
  shut: [],
};

/**
 * The only owner of a channel's state. A transition calls nothing, and returns whether it took place. The caller acts on
 * it afterwards, so a handler or a listener that re-enters always finds a consistent channel.
 *
 * It is the base class of the core, and not a field of it, to save each connection an object.
 */
export class LifeCycle {
  #phase: Phase = "open";
  #link: Link = "none";
  #membership: Membership = "none";
  #input: Input = "open";
  #output: Output = "open";
  #cause: unknown;

  get phase(): Phase {
    return this.#phase;
  }

  get membership(): Membership {
    return this.#membership;
  }

  get inputState(): Input {
    return this.#input;
  }

  get outputState(): Output {
    return this.#output;
  }

  /** The first error that ended the input, the output or the channel. */
  get cause(): unknown {
    return this.#cause;
  }

  get isOpen(): boolean {
    return this.#phase === "open";
  }

  get isRegistered(): boolean {
    return this.#membership !== "none" && this.#membership !== "ended";
  }

  /** Whether the channel has been reported as closed. */
  get isOver(): boolean {
    return this.#membership === "leaving" || this.#membership === "ended";
  }

  /** Whether the socket can carry data. */
  get isReady(): boolean {
    return this.#link !== "none" && this.#phase !== "closed";
  }

  /** Whether the handlers have had `channelActive`. */
  get wasActive(): boolean {
    return this.#link === "active";
  }

  /** Whether the handlers expect input. */
  get isStarted(): boolean {
    return this.#link === "active" && this.#membership === "joined";
  }

  get dropsInput(): boolean {
    return this.#input === "dropping" || this.#input === "abandoned";
  }

  /** Whether the queue still takes writes, if only from handlers that are finishing. */
  get takesWrites(): boolean {
    return this.#output === "open" || this.#output === "ending";
  }

  /** Keeps the first cause. One that comes after the last events, while the socket lingers, closed nothing. */
  blame(cause: unknown): void {
    if (this.#cause === undefined && !this.isOver) this.#cause = cause;
  }

  enterPhase(next: Phase): boolean {
    if (!PHASES[this.#phase].includes(next)) return false;
    this.#phase = next;
    this.enterInput("stopped");
    if (next === "closing") this.enterOutput("ending");
    else if (next === "draining") this.enterOutput("draining");
    else this.enterOutput("shut");
    return true;
  }

  enterLink(next: Link): boolean {
    if (!LINKS[this.#link].includes(next)) return false;
    this.#link = next;
    return true;
  }

  enterMembership(next: Membership): boolean {
    if (!MEMBERSHIPS[this.#membership].includes(next)) return false;
    this.#membership = next;
    return true;
  }

  enterInput(next: Input): boolean {
    if (!INPUTS[this.#input].includes(next)) return false;
    this.#input = next;
    return true;
  }

  enterOutput(next: Output): boolean {
    // A handler may refuse a shutdownOutput(), but not a close().
    if (!OUTPUTS[this.#output].includes(next) || (next === "open" && !this.isOpen)) return false;
    this.#output = next;
    return true;
  }
}
