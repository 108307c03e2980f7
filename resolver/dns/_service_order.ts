/** Orders SRV records as RFC 2782 says: the lowest priority first, and within one a random draw by weight. */
export function inServiceOrder(records: readonly Deno.SrvRecord[]): Deno.SrvRecord[] {
  // Sorting by these keys is the same as drawing one record after another. A weight of 0 is drawn first very rarely.
  const keyOf = ({ weight }: Deno.SrvRecord): number => -Math.log(1 - Math.random()) / (weight || 0.001);
  return records
    .map((record) => ({ record, key: keyOf(record) }))
    .sort((a, b) => a.record.priority - b.record.priority || a.key - b.key)
    .map(({ record }) => record);
}
