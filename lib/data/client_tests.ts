/** The samples that a client tests on: those of its own test file, or some that it holds out. */
import { InputError } from "../core/errors.ts";
import { createRandom, shuffle } from "../core/random.ts";
import { NOBODY, pack } from "./partition.ts";
import { type FederatedData, rowsOf } from "./samples.ts";

/**
 * Moves `share` of each client's training samples into `heldTests`, unless it has test samples of
 * its own. A client with two samples or more keeps at least one for each purpose.
 */
export function holdOutOnClients(
  data: FederatedData,
  share: number,
  clients: readonly string[],
  seed: number,
): Pick<FederatedData, "partition" | "heldTests"> {
  if (!(share > 0 && share < 1)) {
    throw new InputError(`client_test must be above 0 and below 1, such as 0.2, not ${share}.`);
  }
  const [kept, held] = [0, 1].map(() => new Int32Array(data.train.count).fill(NOBODY));
  for (const [client, name] of clients.entries()) {
    const rows = rowsOf(data.partition, client).slice();
    const hasOwn = data.ownTests && rowsOf(data.ownTests, client).length > 0;
    const wanted = hasOwn ? 0 : Math.max(1, Math.round(share * rows.length));
    const count = Math.min(wanted, rows.length - 1);
    shuffle(rows, createRandom(seed, "client test", name));
    rows.forEach((row, i) => (i < count ? held : kept)[row] = client);
  }
  return { partition: pack(kept, clients.length), heldTests: pack(held, clients.length) };
}
