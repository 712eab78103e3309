/** Tests the global and the personal models on each client's own samples. */
import { join } from "node:path";
import { OWN_TASKS } from "../../algorithms/halves/protocol.ts";
import type { ServerHalf } from "../../algorithms/halves/server_half.ts";
import type { Engine } from "../../core/server.ts";
import type { Update } from "../../core/task.ts";
import { type FederatedData, type Samples, testSamplesOf } from "../../data/samples.ts";
import { writeWeights } from "../../formats/tensors/weights_file.ts";
import type { Scores } from "../../training/metrics.ts";

type Metrics = Record<string, number>;

interface Score {
  site: string;
  samples: number;
  metrics: Metrics;
}

/** The mean of the tenth of the values that are worst, which is at least one of them. */
function worstTenth(values: number[], higherIsBetter: boolean): number {
  const worst = values.toSorted((a, b) => higherIsBetter ? a - b : b - a)
    .slice(0, Math.ceil(values.length / 10));
  return worst.reduce((sum, value) => sum + value) / worst.length;
}

function standardDeviation(values: number[]): number {
  const mean = values.reduce((sum, value) => sum + value) / values.length;
  return Math.sqrt(values.reduce((sum, value) => sum + (value - mean) ** 2, 0) / values.length);
}

/** Each metric's mean, weighted by samples. A client for which it is undefined is left out. */
export function weightedMeans(scores: Score[]): Metrics {
  const sums = new Map<string, { sum: number; weight: number }>();
  for (const { samples, metrics } of scores) {
    for (const [name, value] of Object.entries(metrics).filter(([, it]) => !Number.isNaN(it))) {
      const { sum, weight } = sums.get(name) ?? { sum: 0, weight: 0 };
      sums.set(name, { sum: sum + samples * value, weight: weight + samples });
    }
  }
  return Object.fromEntries([...sums].map(([name, { sum, weight }]) => [name, sum / weight]));
}

/** Records each client's metrics under `prefix`, and their summary on the server. */
export function recordScores(scores: Score[], prefix: string, ctx: Engine): void {
  for (const { site, metrics } of scores) {
    for (const name in metrics) ctx.clientMetric(site, prefix + name, metrics[name]);
  }
  const means = weightedMeans(scores);
  const headline = "accuracy" in means ? "accuracy" : "loss";
  for (const name of new Set([headline, ...Object.keys(means)].filter((it) => it in means))) {
    ctx.metric(`client_${prefix}${name}`, means[name]);
    if (name !== headline) continue;
    const values = scores.map(({ metrics }) => metrics[name]).filter((it) => !Number.isNaN(it));
    ctx.metric(`client_${prefix}${name}_std`, standardDeviation(values));
    ctx.metric(`client_${prefix}${name}_worst`, worstTenth(values, name === "accuracy"));
  }
}

export class ClientTests {
  /** The clients that have test samples of their own. */
  readonly #own: { site: string; samples: Samples; rows: Uint32Array }[];
  #toldOfCommonTest = false;

  constructor(data: FederatedData, clients: readonly string[]) {
    this.#own = !data.ownTests && !data.heldTests ? [] : clients.flatMap((site, index) => {
      const split = testSamplesOf(data, index);
      return split ? { site, ...split } : [];
    });
  }

  async testGlobal(
    evaluate: (samples: Samples, rows: Uint32Array) => Promise<Scores>,
  ): Promise<Score[]> {
    const scores: Score[] = [];
    for (const { site, samples, rows } of this.#own) {
      scores.push({ site, samples: rows.length, metrics: { ...await evaluate(samples, rows) } });
    }
    return scores;
  }

  async testPersonal(algorithm: ServerHalf, ctx: Engine): Promise<Score[]> {
    const common = this.#own.length === 0;
    if (common && !this.#toldOfCommonTest) {
      this.#toldOfCommonTest = true;
      ctx.log.warn(
        "The clients have no test samples of their own, so their personal models are tested on " +
          "the common test set. Set client_test=0.25 to test each on data like its own.",
      );
    }
    const scores: Score[] = [];
    const sites = common ? ctx.clients : this.#own.map(({ site }) => site);
    await inquire(algorithm, OWN_TASKS.test, sites, ctx, ({ site, steps, metrics }) => {
      scores.push({ site, samples: steps, metrics });
    });
    return scores;
  }
}

/** Tests and stored models are the researcher's, so they take no time and no traffic. */
function inquire(
  algorithm: ServerHalf,
  name: string,
  sites: readonly string[],
  ctx: Engine,
  onUpdate: (update: Update) => void | Promise<void>,
): Promise<void> {
  const able = new Set(algorithm.candidates);
  const targets = sites.filter((site) => able.has(site));
  return ctx.inquire({ ...algorithm.taskFor(targets, ctx), name, free: true }, targets, onUpdate);
}

/** Writes each client's own model to `folder`, one at a time. */
export async function savePersonalModels(
  algorithm: ServerHalf,
  { folder, extension }: { folder: string; extension: string },
  ctx: Engine,
): Promise<void> {
  await inquire(
    algorithm,
    OWN_TASKS.personal,
    ctx.clients,
    ctx,
    ({ site, weights }) => writeWeights(join(folder, site + extension), weights),
  );
  ctx.announce("personal", folder);
}
