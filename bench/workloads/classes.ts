/** A job whose executor, filter and aggregator are Python classes, on Covey and on NVFlare. */
import { join } from "node:path";
import { readWeights } from "../../lib/formats/tensors/weights_file.ts";
import { digestOf, runCovey } from "../harness/covey.ts";
import { inScratch, ROOT } from "../harness/paths.ts";
import { NVFLARE, peerEnv, PYTHON } from "../harness/peers.ts";
import { type Cost, measure } from "../harness/process.ts";
import { race } from "../harness/race.ts";
import { speedRow, type Workload } from "../harness/rows.ts";

const JOB = join(ROOT, "tests", "fixtures", "python_classes", "classes-executor");

export const classes: Workload = {
  name: "classes",
  about: "a job of Python classes, 3 clients, -t 3, against NVFlare",
  needsPeers: true,
  async *run(options) {
    const models = new Set<string>();
    const runOnCovey = async (): Promise<Cost> => {
      const run = await runCovey({ job: JOB, clients: 3, threads: 3, flags: ["--python", PYTHON] });
      models.add(run.model);
      return run;
    };
    const runOnNvflare = (): Promise<Cost> =>
      inScratch(async (cwd) => {
        const command = [...NVFLARE, JOB, "-w", "run", "-n", "3", "-t", "3"];
        const cost = await measure({ command, cwd, env: peerEnv(1) });
        const model = await readWeights(join(cwd, "run/server/simulate_job/models/server.npy"));
        models.add(digestOf(model));
        return cost;
      });
    const [covey, nvflare] = await race([
      { name: "Covey", runs: 5, run: runOnCovey },
      { name: "NVFlare", runs: 3, peer: true, run: runOnNvflare },
    ], options);
    if (models.size !== 1) throw new Error("Covey and NVFlare did not reach the same model.");
    yield speedRow("Python classes, 3 clients, `-t 3`", covey, nvflare, 8);
  },
};
