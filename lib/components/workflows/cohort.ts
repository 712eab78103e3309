/** Who is asked in a round. */
import { type Random, sample } from "../../core/random.ts";

/**
 * `size` of the `able` clients, each set as likely as any other, in the order of `clients`. The draw
 * is from all clients, and only the others are replaced, so that one client's lack of data does not
 * change everybody's turns.
 */
export function sampleCohort(
  clients: readonly string[],
  able: readonly string[],
  size: number,
  random: Random,
): readonly string[] {
  if (size >= able.length) return able;
  const drawn = sample(clients, size, random);
  if (able.length === clients.length) return drawn;
  const chosen = new Set(drawn);
  const others = able.filter((site) => !chosen.has(site));
  for (const site of sample(others, size - (able.length - others.length), random)) chosen.add(site);
  return able.filter((site) => chosen.has(site));
}
