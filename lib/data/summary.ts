/** What was found in a data set, in words. */
import type { FederatedData, Partition } from "./samples.ts";

function sharesOf({ offsets }: Partition): Uint32Array {
  return offsets.slice(1).map((end, client) => end - offsets[client]);
}

export function sizesOf({ train, test, partition }: FederatedData): string {
  const sizes = sharesOf(partition).sort();
  const empty = sizes.lastIndexOf(0) + 1;
  return `${train.count} training and ${test.count} test samples. A client holds ` +
    `${sizes[0]} to ${sizes.at(-1)}${empty > 0 ? `; ${empty} of ${sizes.length} have none` : ""}.`;
}
