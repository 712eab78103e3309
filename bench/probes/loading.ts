/** Loads a data set as a run would, and prints what that alone has cost. */
import { cpuUsage, memoryUsage } from "node:process";
import { type DataSettings, loadFederatedData } from "../../lib/data/federated.ts";

export interface Request extends Partial<DataSettings> {
  path: string;
  input: number[];
  classes: number;
  clients: number;
}

export interface Loading {
  /** Of all threads, the garbage collector's included. */
  cpuSeconds: number;
  /** How far the process's peak memory lies above its memory before. */
  peakBytes: number;
  samples: number;
  /** What the features take once they are loaded. */
  featureBytes: number;
}

/** `maxRSS` would not do, since it starts at the size of the process that started this one. */
function peakMemory(): number {
  const [, kibibytes] = Deno.readTextFileSync("/proc/self/status").match(/^VmHWM:\s*(\d+)/m)!;
  return 1024 * Number(kibibytes);
}

const { input, classes, clients, ...settings }: Request = JSON.parse(Deno.args[0]);
const [cpuBefore, bytesBefore] = [cpuUsage(), memoryUsage.rss()];
const { train, test } = await loadFederatedData({
  partition: "iid",
  ...settings,
  clients: Array.from({ length: clients }, (_, i) => `site-${i + 1}`),
  seed: 0,
  model: { input: { dtype: "float32", shape: input }, outputShape: [classes] },
  loss: "cross_entropy",
  log: { info() {}, warn() {} },
});
const { user, system } = cpuUsage(cpuBefore);
const loading: Loading = {
  cpuSeconds: (user + system) / 1e6,
  peakBytes: peakMemory() - bytesBefore,
  samples: train.count + test.count,
  featureBytes: train.x.data.byteLength + test.x.data.byteLength,
};
console.log(JSON.stringify(loading));
