/** A Client API script that imports PyTorch, and is restarted for each of its 60 tasks. */
import { runCovey } from "../harness/covey.ts";
import { inBench } from "../harness/paths.ts";
import { PYTHON } from "../harness/peers.ts";
import { type Cost, measure } from "../harness/process.ts";
import { race } from "../harness/race.ts";
import { atMost, costText, secondsOf, type Workload } from "../harness/rows.ts";

const CLIENTS = 20;
const ROUNDS = 3;

export const scriptSwaps: Workload = {
  name: "script-swaps",
  about: "a PyTorch script, 20 clients, -t 2, against one import of PyTorch",
  needsPeers: true,
  async *run(options) {
    const runOnCovey = async (): Promise<Cost> => {
      const job = inBench("jobs", "torch-script");
      const run = await runCovey({
        job,
        clients: CLIENTS,
        threads: 2,
        flags: ["--python", PYTHON],
      });
      if (run.updates !== CLIENTS * ROUNDS) throw new Error(`Only ${run.updates} updates counted.`);
      return run;
    };
    const importTorch = (): Promise<Cost> => measure({ command: [PYTHON, "-c", "import torch"] });
    const [covey, torch] = await race([
      { name: "Covey", runs: 3, run: runOnCovey },
      { name: "`import torch`", runs: 3, run: importTorch },
    ], options);
    yield {
      workload: "A script that imports PyTorch, 20 clients, 3 rounds, `-t 2`",
      covey: costText(covey),
      peer: `${torch.name}: ${costText(torch)}`,
      ...atMost(4, secondsOf(covey) / secondsOf(torch), "time"),
      data: [covey, torch],
    };
  },
};
