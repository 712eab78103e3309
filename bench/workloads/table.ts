import type { Workload } from "../harness/rows.ts";
import { aggregation } from "./aggregation.ts";
import { bucketing } from "./bucketing.ts";
import { checkpoints } from "./checkpoints.ts";
import { classes } from "./classes.ts";
import { cluster, clusterCosts } from "./cluster.ts";
import { flat } from "./flat.ts";
import { heart } from "./heart.ts";
import { hello, helloLarge, helloOneThread } from "./hello.ts";
import { loading } from "./loading.ts";
import { niidBench } from "./niid_bench.ts";
import { pfllib } from "./pfllib.ts";
import { hundredThousand, memoryByClients, million, tenThousand } from "./scale.ts";
import { scriptSwaps } from "./script_swaps.ts";
import { steady } from "./steady/workloads.ts";
import { lenet, mlp } from "./training.ts";

const WORKLOADS = [
  hello,
  helloOneThread,
  helloLarge,
  classes,
  scriptSwaps,
  memoryByClients,
  tenThousand,
  hundredThousand,
  million,
  aggregation,
  mlp,
  lenet,
  ...steady,
  loading,
  flat,
  checkpoints,
  cluster,
  clusterCosts,
  heart,
  niidBench,
  bucketing,
  pfllib,
];

export function listWorkloads(): string {
  return WORKLOADS.map(({ name, about, long }) =>
    `${name.padEnd(18)}${about}${long ? " (only when named)" : ""}`
  ).concat(`${"steady".padEnd(18)}All workloads whose names start with steady-`).join("\n");
}

export function chooseWorkloads(names: string[]): Workload[] {
  if (names.length === 0) return WORKLOADS.filter(({ long }) => !long);
  return names.flatMap((name) => {
    const chosen = WORKLOADS.filter((it) => it.name === name || it.group === name);
    if (chosen.length > 0) return chosen;
    throw new Error(`There is no workload "${name}". Choose from:\n${listWorkloads()}`);
  });
}
