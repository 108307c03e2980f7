const keys = new Map<string, AttributeKey<unknown>>();

/**
 * Names a typed value that is kept on a channel.
 *
 * @example
 * ```ts
 * import { AttributeKey, EmbeddedChannel } from "@sluice/net";
 *
 * const USER = AttributeKey.valueOf<string>("user");
 * const channel = new EmbeddedChannel();
 * channel.attr(USER).set("ada");
 * console.log(channel.attr(USER).get()); // ada
 * ```
 */
export class AttributeKey<T> {
  /** The unique name. */
  readonly name: string;
  /** A number that no other key on this thread has. */
  readonly id: number = keys.size + 1;
  /** Carries the value type; never set. @internal */
  declare readonly valueType?: T;

  private constructor(name: string) {
    this.name = name;
  }

  /** The key with this name, made on first use. */
  static valueOf<T>(name: string): AttributeKey<T> {
    return keys.get(name) as AttributeKey<T> | undefined ?? AttributeKey.newInstance(name);
  }

  /** A new key. Throws if the name is taken. */
  static newInstance<T>(name: string): AttributeKey<T> {
    if (typeof name !== "string" || name === "") throw new TypeError("Cannot make an attribute key without a name");
    if (keys.has(name)) throw new Error(`Cannot make the attribute key "${name}": the name is taken`);
    const key = new AttributeKey<T>(name);
    keys.set(name, key);
    return key;
  }

  /** Whether a key has this name. */
  static exists(name: string): boolean {
    return keys.has(name);
  }

  /** The name. */
  toString(): string {
    return this.name;
  }
}

/** The value of one key on one channel. It is `undefined` until set. */
export interface Attribute<T> {
  /** The key. */
  readonly key: AttributeKey<T>;
  /** The value. */
  get(): T | undefined;
  /** Replaces the value. */
  set(value: T | undefined): void;
  /** Replaces the value, and returns the old one. */
  getAndSet(value: T | undefined): T | undefined;
  /** Sets the value if there is none, and returns the old one. */
  setIfAbsent(value: T): T | undefined;
  /** Replaces the value if it is `expected`, and returns whether it was. */
  compareAndSet(expected: T | undefined, value: T | undefined): boolean;
}

export class AttributeCell<T> implements Attribute<T> {
  readonly key: AttributeKey<T>;
  #value: T | undefined;

  constructor(key: AttributeKey<T>) {
    this.key = checkKey(key);
  }

  get(): T | undefined {
    return this.#value;
  }

  set(value: T | undefined): void {
    this.#value = value;
  }

  getAndSet(value: T | undefined): T | undefined {
    const old = this.#value;
    this.#value = value;
    return old;
  }

  setIfAbsent(value: T): T | undefined {
    return this.#value === undefined ? this.getAndSet(value) : this.#value;
  }

  compareAndSet(expected: T | undefined, value: T | undefined): boolean {
    if (!Object.is(this.#value, expected)) return false;
    this.#value = value;
    return true;
  }
}

export function checkKey<T>(key: AttributeKey<T>): AttributeKey<T> {
  if (key instanceof AttributeKey) return key;
  throw new TypeError(`Cannot use ${Deno.inspect(key)} as an attribute key: make one with AttributeKey.valueOf(name)`);
}
