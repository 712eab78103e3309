/** What was found in a data set, in words. */
import { listNames } from "../core/suggest.ts";
import { formatShape } from "../core/tensor.ts";
import type { FederatedData, Partition } from "./samples.ts";

/** Up to this many clients are listed one by one. */
const MOST_LISTED = 12;

function sizesOf({ offsets }: Partition, clients: readonly string[]): string {
  const sizes = offsets.slice(1).map((end, client) => end - offsets[client]);
  if (clients.length <= MOST_LISTED) {
    return clients.map((it, i) => `${it} has ${sizes[i]}`).join(", ");
  }
  sizes.sort();
  const empty = sizes.lastIndexOf(0) + 1;
  return `a client has ${sizes[0]} to ${sizes.at(-1)}, and the median is ` +
    `${sizes[sizes.length >> 1]}${empty > 0 ? `; ${empty} of ${sizes.length} have none` : ""}`;
}

function labelsOf({ classes, train }: FederatedData): string {
  if (!classes) return `A label has the shape ${formatShape(train.y.shape.slice(1))}.`;
  const counts = new Uint32Array(classes.length);
  for (const label of train.y.data) counts[Number(label)]++;
  const listed = listNames(classes.map((name, i) => `${name} (${counts[i]})`));
  return `${classes.length} classes, with their training samples: ${listed}.`;
}

export function summaryOf(data: FederatedData, path: string, clients: readonly string[]): string[] {
  const { train, test, heldOut, partition, ownTests, heldTests } = data;
  const shares: [string, Partition | undefined][] = [
    ["Training samples", partition],
    ["Test samples of the clients' own", ownTests],
    ["Samples that the clients hold out", heldTests],
  ];
  return [
    `${path}: ${train.count} training and ${test.count} test samples${
      heldOut ? " (held out)" : ""
    }.`,
    `A sample has the shape ${
      formatShape(train.x.shape.slice(1))
    }, and is kept as ${train.x.dtype}.`,
    labelsOf(data),
    ...shares.flatMap(([what, rows]) => rows ? `${what}: ${sizesOf(rows, clients)}.` : []),
  ];
}
