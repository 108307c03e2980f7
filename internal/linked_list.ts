/** A value's place in a list. */
export interface Link<T> {
  readonly value: T;
  previous: Link<T> | undefined;
  next: Link<T> | undefined;
  isLinked: boolean;
}

/** A queue whose members can also leave from the middle. A `Set` would do, but finding its first member gets slow. */
export class LinkedList<T> {
  #first: Link<T> | undefined;
  #last: Link<T> | undefined;
  #length = 0;

  get length(): number {
    return this.#length;
  }

  push(value: T): Link<T> {
    const link: Link<T> = { value, previous: this.#last, next: undefined, isLinked: true };
    if (this.#last) this.#last.next = link;
    else this.#first = link;
    this.#last = link;
    this.#length++;
    return link;
  }

  shift(): T | undefined {
    const link = this.#first;
    if (link) this.delete(link);
    return link?.value;
  }

  /** Removes a member, and returns whether it was still there. */
  delete(link: Link<T>): boolean {
    if (!link.isLinked) return false;
    if (link.previous) link.previous.next = link.next;
    else this.#first = link.next;
    if (link.next) link.next.previous = link.previous;
    else this.#last = link.previous;
    link.previous = undefined;
    link.next = undefined;
    link.isLinked = false;
    this.#length--;
    return true;
  }
}
