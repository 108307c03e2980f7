let secret: Uint8Array | undefined;

/** Random bytes that a thread shares with the workers of its groups, so that they all derive the same ticket keys. */
export function groupSecret(): Uint8Array {
  return secret ??= crypto.getRandomValues(new Uint8Array(32));
}

export function adoptGroupSecret(parents: Uint8Array): void {
  secret = parents;
}
