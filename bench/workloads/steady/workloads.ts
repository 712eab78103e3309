/** Training once start-up is over, against hand-written loops in JAX and PyTorch. */
import assert from "node:assert/strict";
import type { Weights } from "../../../lib/core/tensor.ts";
import type { Options } from "../../harness/options.ts";
import { inBench, inScratch } from "../../harness/paths.ts";
import type { Cost } from "../../harness/process.ts";
import { type Contender, type Entry, medianOf, race } from "../../harness/race.ts";
import { atLeast, atMost, fastest, figure, type Row, runCount } from "../../harness/rows.ts";
import { secondsOf, type Workload } from "../../harness/rows.ts";
import { trainCovey, type Trained, trainPeer } from "./contenders.ts";
import { disagreement } from "./disagreement.ts";
import { type Inputs, prepareInputs } from "./inputs.ts";
import { QUICK, type Training, TRAININGS } from "./trainings.ts";

interface Run extends Cost {
  /** Of a step on one core, with both cores busy. */
  stepMs: number;
  /** With the weights of Covey's first run. */
  disagreement: number;
}

/** The rounds in which the contenders load, compile and warm up. */
const UNTIMED_ROUNDS = 2;
const CORES = 2;
const RUNS = 3;
const USER_FILE = inBench("jobs", "own_fed_avg.ts");
const PEERS = { JAX: "steady_jax", PyTorch: "steady_torch" };

function stepMsOf({ rounds, clients, steps }: Training, roundEnds: number[]): number {
  assert.equal(roundEnds.length, rounds, "The end of a round was not recorded.");
  const seconds = roundEnds[rounds - 1] - roundEnds[UNTIMED_ROUNDS - 1];
  return 1000 * CORES * seconds / ((rounds - UNTIMED_ROUNDS) * clients * steps);
}

/** Covey comes first, then the user's file if there is one, then the peers. */
function contenders(training: Training, inputs: Inputs): Contender<Run>[] {
  let coveys: Weights | undefined;
  const contender = (name: string, train: () => Promise<Trained>): Contender<Run> => ({
    name,
    runs: RUNS,
    peer: name in PEERS,
    async run() {
      const { weights, roundEnds, ...cost } = await train();
      const share = disagreement(inputs.first, coveys ??= weights, weights);
      assert(
        share <= training.tolerance,
        `The weights of ${name} differ from Covey's by ${share} of the distance that they ` +
          `moved, and the limit is ${training.tolerance}.`,
      );
      return { ...cost, stepMs: stepMsOf(training, roundEnds), disagreement: share };
    },
  });
  const algorithms = { Covey: "fedavg", ...training.userFile && { "The user's file": USER_FILE } };
  return [
    ...Object.entries(algorithms)
      .map(([name, algorithm]) => contender(name, () => trainCovey(training, inputs, algorithm))),
    ...Object.entries(PEERS)
      .map(([name, module]) => contender(name, () => trainPeer(training, inputs, module))),
  ];
}

function stepOf(entry: Entry<Run>): number {
  return medianOf(entry, (run) => run.stepMs);
}

function timesText(entry: Entry<Run>): string {
  const [step, whole] = [stepOf(entry), secondsOf(entry)].map(figure);
  return `${step} ms a step, ${whole} s in all (${runCount(entry)})`;
}

/** Each of the two ratios is against the peer that is faster by that measure. */
function peersRow(training: Training, covey: Entry<Run>, peers: Entry<Run>[]): Row {
  const { title, rounds, clients, steps, batchSize, lr, target, tolerance } = training;
  const [steady, whole] = [peers.toSorted((a, b) => stepOf(a) - stepOf(b)), fastest(peers)];
  const shares = peers.map(({ name, runs }) =>
    `${runs[0].disagreement.toExponential(1)} (${name})`
  );
  const agreement = ` The final weights differ from Covey's by these shares of the distance that ` +
    `they moved, which may be up to ${tolerance}: ${shares.join(", ")}.`;
  return {
    workload: title,
    covey: timesText(covey),
    peer: whole && steady.map((peer) => `${peer.name}: ${timesText(peer)}`).join("; "),
    ...atLeast(target, whole && stepOf(steady[0]) / stepOf(covey), "steady speed"),
    wholeRatio: whole && secondsOf(whole) / secondsOf(covey),
    note: `${rounds} rounds in which ${figure(clients)} clients take ${steps} steps each, batch ` +
      `${batchSize}, lr ${lr}.${whole ? agreement : ""}`,
    data: [covey, ...peers],
  };
}

function userFileRow({ title }: Training, file: Entry<Run>, builtIn: Entry<Run>): Row {
  return {
    workload: `${title}: FedAvg as a user's file`,
    covey: timesText(file),
    peer: `Built in: ${timesText(builtIn)}`,
    ...atMost(1.1, stepOf(file) / stepOf(builtIn), "steady time"),
    wholeRatio: secondsOf(file) / secondsOf(builtIn),
    data: [file, builtIn],
  };
}

async function* measureTraining(full: Training, options: Options): AsyncIterable<Row> {
  const training = options.quick ? { ...full, ...QUICK } : full;
  const entries = await inScratch(async (folder) =>
    race(contenders(training, await prepareInputs(training, folder)), options)
  );
  const [covey, file] = entries;
  yield peersRow(training, covey, entries.filter(({ name }) => name in PEERS));
  if (training.userFile) yield userFileRow(training, file, covey);
}

export const steady: Workload[] = TRAININGS.map((training) => ({
  name: `steady-${training.network}`,
  group: "steady",
  about: `${training.title}, after start-up, against JAX and PyTorch`,
  needsPeers: true,
  peersMakeInputs: true,
  run: (options) => measureTraining(training, options),
}));
