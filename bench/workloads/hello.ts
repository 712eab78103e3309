/** jobs/hello-numpy-sag, the same folder on Covey and on NVFlare. */
import { cpSync } from "node:fs";
import { join } from "node:path";
import { readWeights } from "../../lib/formats/tensors/weights_file.ts";
import { digestOf } from "../harness/covey.ts";
import type { Options } from "../harness/options.ts";
import { DENO, inBench, inScratch, ROOT } from "../harness/paths.ts";
import { NVFLARE, peerEnv } from "../harness/peers.ts";
import { type Cost, measure } from "../harness/process.ts";
import { type Entry, race } from "../harness/race.ts";
import { memoryRow, speedRow, type Workload } from "../harness/rows.ts";
import { assertModel, firstModel, largeLength, ROUNDS, runAdding, TINY } from "./arithmetic.ts";

interface Heat {
  threads: number;
  length: number;
  /** How often Covey and NVFlare run. */
  runs: [number, number];
}

/** A copy of the job with other values for its variables. */
function copyJob(folder: string, variables: object): string {
  const job = join(folder, "hello-numpy-sag");
  cpSync(join(ROOT, "jobs", "hello-numpy-sag"), job, { recursive: true });
  const path = join(job, "app", "config", "config_fed_server.json");
  const config = { ...JSON.parse(Deno.readTextFileSync(path)), ...variables };
  Deno.writeTextFileSync(path, JSON.stringify(config));
  return job;
}

/** Two processes that only write a model for each site in each round. */
function onlyFiles(sites: number, length: number, rounds: number): Promise<Cost> {
  return inScratch((cwd) =>
    measure(...[Math.floor(sites / 2), Math.ceil(sites / 2)].map((files) => ({
      command: [...DENO, inBench("probes", "files.ts"), `${files}`, `${4 * length}`, `${rounds}`],
      cwd,
    })))
  );
}

function raceHello({ length, runs, ...heat }: Heat, options: Options): Promise<Entry<Cost>[]> {
  const [clients, rounds] = options.quick ? [2, 1] : [8, ROUNDS];
  const threads = Math.min(heat.threads, clients);
  return inScratch(async (folder) => {
    const checkpoint = length === TINY ? null : await firstModel(length);
    const job = copyJob(folder, { rounds, checkpoint });
    const covey = () => runAdding({ job, clients, threads, length, rounds, set: {} });
    const nvflare = () =>
      inScratch(async (cwd) => {
        const command = [...NVFLARE, job, "-w", "run", "-n", `${clients}`, "-t", `${threads}`];
        const cost = await measure({ command, cwd, env: peerEnv(1) });
        const model = await readWeights(join(cwd, "run/server/simulate_job/models/server.npy"));
        assertModel("NVFlare", digestOf(model), length, rounds);
        return cost;
      });
    const files = () => onlyFiles(clients + 1, length, rounds);
    return race([
      { name: "Covey", runs: runs[0], run: covey },
      ...length === TINY ? [] : [{ name: "Its files alone", runs: runs[0], run: files }],
      { name: "NVFlare", runs: runs[1], peer: true, run: nvflare },
    ], options);
  });
}

export const hello: Workload = {
  name: "hello",
  about: "hello-numpy-sag, 8 clients, -t 8, against NVFlare",
  needsPeers: true,
  async *run(options) {
    const [covey, nvflare] = await raceHello({ threads: 8, length: TINY, runs: [5, 3] }, options);
    yield {
      ...speedRow("hello-numpy-sag, 8 clients, `-t 8`", covey, nvflare, 50),
      note: "both run the same job folder, which leaves NVFlare's polling at its defaults.",
    };
  },
};

export const helloOneThread: Workload = {
  name: "hello-t1",
  about: "the same with -t 1",
  needsPeers: true,
  async *run(options) {
    const [covey, nvflare] = await raceHello({ threads: 1, length: TINY, runs: [5, 1] }, options);
    yield {
      ...speedRow("hello-numpy-sag, 8 clients, `-t 1`", covey, nvflare, 200),
      note: "NVFlare ends a round 10 s after the second reply, so it may run fewer than the 8 " +
        "tasks that Covey runs.",
    };
  },
};

export const helloLarge: Workload = {
  name: "hello-64mb",
  about: "the same with a 64 MB model and -t 8: time and memory",
  needsPeers: true,
  async *run(options) {
    const length = largeLength(options);
    const [covey, files, nvflare] = await raceHello({ threads: 8, length, runs: [5, 3] }, options);
    yield speedRow("hello-numpy-sag, 64 MB model, `-t 8`", covey, nvflare, 15);
    yield memoryRow("hello-numpy-sag, 64 MB model, `-t 8`: memory", covey, nvflare, 1 / 3);
    yield speedRow("hello-numpy-sag, 64 MB model, `-t 8`: writing", covey, files);
  },
};
