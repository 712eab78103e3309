/** One client's samples as whole tensors, for executors other than the ONNX trainer. */
import type { ClientData } from "../core/client.ts";
import { RunError } from "../core/errors.ts";
import { type Tensor, zeros } from "../core/tensor.ts";
import { batches } from "./batches.ts";
import { type FederatedData, samplesOf, testSamplesOf } from "./samples.ts";

export function clientData(data: FederatedData, client: number, split: string): ClientData {
  if (split !== "train" && split !== "test") {
    throw new RunError(`A client's data has the splits "train" and "test", not "${split}".`);
  }
  const own = split === "test" ? testSamplesOf(data, client) : undefined;
  if (split === "test" && !data.ownTests && !data.heldTests) {
    throw new RunError(
      "Clients have no test samples. Set client_test, or give each site a test file.",
    );
  }
  const samples = own ? own.samples : data.train;
  const rows = split === "train" ? samplesOf(data, client) : own?.rows ?? new Uint32Array();
  const count = rows.length;
  // A client without samples still gets tensors of the right form.
  const [{ x, y }] = batches(samples, count > 0 ? rows : Uint32Array.of(0), {
    batchSize: count || 1,
  });
  const kept = (it: Tensor): Tensor => count > 0 ? it : zeros(it.dtype, it.shape.with(0, 0));
  const classes = data.classes && [...data.classes];
  return { count, x: kept(x), y: kept(y), classes };
}
