/** Something that a loop must see closed before it terminates. It deletes itself through `Loop.leave`. */
export interface Resident {
  /** Its neighbours in its loop's ring, while it is in one. */
  before: Resident | undefined;
  after: Resident | undefined;
  shutDown(): void;
  giveUp(): void;
}

/** The residents of one loop, oldest first. They link to each other, which takes a third of the memory of a `Set`. */
export class Residents {
  /** Stands between the newest and the oldest. */
  readonly #end: Resident = { before: undefined, after: undefined, shutDown() {}, giveUp() {} };

  constructor() {
    this.#end.before = this.#end;
    this.#end.after = this.#end;
  }

  get isEmpty(): boolean {
    return this.#end.after === this.#end;
  }

  add(resident: Resident): void {
    if (resident.after !== undefined) return;
    const newest = this.#end.before!;
    resident.before = newest;
    resident.after = this.#end;
    newest.after = resident;
    this.#end.before = resident;
  }

  delete(resident: Resident): void {
    const { before, after } = resident;
    if (before === undefined || after === undefined) return;
    before.after = after;
    after.before = before;
    resident.before = undefined;
    resident.after = undefined;
  }

  toArray(): Resident[] {
    const all = [];
    for (let resident = this.#end.after!; resident !== this.#end; resident = resident.after!) all.push(resident);
    return all;
  }
}
