/**
 * Compares the aggregation back ends with a memory copy, on this machine's default adapter:
 *
 *     deno bench -A bench/aggregate_bench.ts
 *
 * An iteration is a whole round: every update is checked and folded, and the mean is read back.
 */
import { openBackend } from "../lib/aggregation/kernels/backend.ts";
import { createRandom } from "../lib/core/random.ts";
import { cloneWeights, type Weights } from "../lib/core/tensor.ts";

const WORKLOADS = [
  { group: "16 updates of 64 MB", clients: 16, tensors: 1, length: 2 ** 24 },
  { group: "100 updates of 200 tensors of 4 KB", clients: 100, tensors: 200, length: 1024 },
  { group: "100,000 updates of 9 numbers", clients: 100_000, tensors: 1, length: 9 },
];

function randomWeights(tensors: number, length: number) {
  const random = createRandom(0, "bench");
  return Object.fromEntries(Array.from({ length: tensors }, (_, index) => {
    const data = new Float32Array(length).map(() => random() - 0.5);
    return [`layer${index}`, { dtype: "float32" as const, shape: [length], data }];
  }));
}

const backends = [await openBackend("cpu")];
const gpu = await openBackend("webgpu");
if (gpu.name === "webgpu") backends.push(gpu);
else console.log(`WebGPU is left out. It would fall back to the ${gpu.description}.`);

for (const { group, clients, tensors, length } of WORKLOADS) {
  const model = randomWeights(tensors, length);
  // Two updates in turn, so that a large one does not stay in the cache.
  const updates: Weights[] = [cloneWeights(model), cloneWeights(model)];
  const options = { group, n: 3, warmup: 1 };

  Deno.bench({ ...options, name: "memory copy", baseline: true }, () => {
    for (let client = 0; client < clients; client++) {
      const update = updates[client % 2];
      for (const name in model) model[name].data.set(update[name].data as Float32Array);
    }
  });

  for (const backend of backends) {
    const mean = backend.createMean(() => model);
    Deno.bench({ ...options, name: backend.description }, async () => {
      for (let client = 0; client < clients; client++) {
        const wait = mean.add("site", updates[client % 2], 1 + client % 5);
        if (wait) await wait;
      }
      await mean.finish();
    });
  }
}
