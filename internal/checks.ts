/** Returns a whole number within a range, or throws an error that names the setting. */
export function checkInteger(name: string, value: unknown, min: number, max: number = Number.MAX_SAFE_INTEGER): number {
  if (Number.isInteger(value) && (value as number) >= min && (value as number) <= max) return value as number;
  const range = max === Number.MAX_SAFE_INTEGER ? `of ${min} or more` : `from ${min} to ${max}`;
  const Type = typeof value === "number" ? RangeError : TypeError;
  throw new Type(`Cannot set ${name} to ${Deno.inspect(value)}: expected a whole number ${range}`);
}

/** Returns a time in milliseconds, which may have a fraction, or throws an error that names the setting. */
export function checkMillis(name: string, value: unknown): number {
  if (typeof value === "number" && value >= 0) return value;
  const Type = typeof value === "number" ? RangeError : TypeError;
  throw new Type(`Cannot set ${name} to ${Deno.inspect(value)}: expected milliseconds, 0 or more`);
}

export function checkBoolean(name: string, value: unknown): boolean {
  if (typeof value === "boolean") return value;
  throw new TypeError(`Cannot set ${name} to ${Deno.inspect(value)}: expected true or false`);
}

/** Returns an options object, or throws if it is not one or has a key that would be ignored. */
export function checkOptions<T extends object>(owner: string, options: T, ...keys: (keyof T & string)[]): T {
  const expected = `{ ${keys.join(", ")} }`;
  if (typeof options !== "object" || options === null) {
    throw new TypeError(`Cannot configure ${owner} with ${Deno.inspect(options)}: expected an object with ${expected}`);
  }
  const unknown = Object.keys(options).find((key) => !(keys as string[]).includes(key));
  if (unknown) throw new TypeError(`Cannot configure ${owner} with "${unknown}": its options are ${expected}`);
  return options;
}
