/** A classifier's metrics over many batches, as scikit-learn defines them. */
import { numbersOf, type Tensor } from "../core/tensor.ts";
import { IGNORED_LABEL } from "../data/labels.ts";
import type { Builder } from "./builder.ts";
import { channelsOf, type Loss, takesClasses, TARGET } from "./loss.ts";
import type { Metric } from "./metric_names.ts";

/** A metric that the labels leave undefined, such as the AUC of a single class, is left out. */
export type Scores = { [name in Metric]?: number };

/** One class or label against the rest. */
class Column {
  hits = 0;
  predicted = 0;
  actual = 0;
  count = 0;
  /** The model's scores where the label is another and where it is this one, batch by batch. */
  readonly scores: [Float32Array[], Float32Array[]] = [[], []];

  /** Keeps a batch's scores. `truthAt` gives `undefined` for a label that is ignored. */
  keep(count: number, scoreAt: (i: number) => number, truthAt: (i: number) => boolean | undefined) {
    const parts: [number[], number[]] = [[], []];
    for (let i = 0; i < count; i++) {
      const truth = truthAt(i);
      if (truth !== undefined) parts[Number(truth)].push(scoreAt(i));
    }
    parts.forEach((part, side) => this.scores[side].push(Float32Array.from(part)));
  }

  get recall(): number {
    return this.hits / this.actual;
  }

  get specificity(): number {
    return 1 - (this.predicted - this.hits) / (this.count - this.actual);
  }

  get f1(): number {
    return 2 * this.hits / (this.predicted + this.actual);
  }

  /** The chance that a positive outscores a negative, with ties counted as half. */
  get auc(): number {
    const [negatives, positives] = this.scores.map(sorted);
    let [below, notAbove, wins] = [0, 0, 0];
    for (const score of positives) {
      while (negatives[below] < score) below++;
      while (negatives[notAbove] <= score) notAbove++;
      wins += (below + notAbove) / 2;
    }
    return wins / positives.length / negatives.length;
  }
}

function sorted(parts: Float32Array[]): Float32Array {
  const all = new Float32Array(parts.reduce((sum, part) => sum + part.length, 0));
  parts.reduce((offset, part) => (all.set(part, offset), offset + part.length), 0);
  return all.sort();
}

/** Of those that are numbers. */
function mean(values: number[]): number {
  const known = values.filter((value) => !Number.isNaN(value));
  return known.reduce((a, b) => a + b, 0) / known.length;
}

export class Tally {
  readonly #metrics: readonly Metric[];
  readonly #classes: boolean;
  readonly #columns: Column[];
  /** Under `bce`, how many elements of one column follow each other. */
  readonly #run: number;
  #right = 0;
  #count = 0;
  /** The sum of −log p over the labels. */
  #surprise = 0;

  /** `outputShape` is a sample's, with any classes last. */
  constructor({ loss, metrics }: { loss: Loss; metrics?: Metric[] }, outputShape: number[]) {
    this.#metrics = loss === "mse" ? [] : metrics ?? ["accuracy"];
    this.#classes = takesClasses(loss);
    const channels = channelsOf(outputShape);
    const count = this.#classes ? outputShape.at(-1)! : channels.count;
    this.#run = channels.run;
    this.#columns = Array.from({ length: loss === "mse" ? 0 : count }, () => new Column());
  }

  #needs(metric: Metric): boolean {
    return this.#metrics.includes(metric);
  }

  /** Adds the values that `add` takes to a graph. All the logits leave it only if they must. */
  addOutputs(g: Builder, output: string): string[] {
    if (this.#metrics.length === 0) return [];
    if (!this.#classes) return [g.op("Identity", [output])];
    const logits = g.reshape(output, [-1, this.#columns.length]);
    const best = g.float(g.op("ArgMax", [logits], { axis: 1 }));
    const logChances = g.op("LogSoftmax", [logits]);
    const labels = g.op("Relu", [g.reshape(TARGET, [-1, 1])]);
    return [
      best,
      ...this.#needs("auc") ? [logChances] : [],
      ...this.#needs("perplexity")
        ? [g.op("GatherElements", [logChances, labels], { axis: 1 })]
        : [],
    ];
  }

  add(outputs: Tensor[], labels: Tensor): void {
    if (this.#metrics.length === 0) return;
    if (this.#classes) this.#addClasses(outputs.map(numbersOf), numbersOf(labels));
    else this.#addBinary(numbersOf(outputs[0]), numbersOf(labels));
  }

  #addClasses(outputs: ArrayLike<number>[], labels: ArrayLike<number>): void {
    const [columns, [best, logChances]] = [this.#columns, outputs];
    const picked = this.#needs("perplexity") ? outputs.at(-1) : undefined;
    for (let i = 0; i < labels.length; i++) {
      if (labels[i] === IGNORED_LABEL) continue;
      const right = Number(best[i] === labels[i]);
      this.#count++;
      this.#right += right;
      if (picked) this.#surprise -= picked[i];
      columns[labels[i]].actual++;
      columns[labels[i]].hits += right;
      columns[best[i]].predicted++;
    }
    if (!this.#needs("auc")) return;
    for (const column of this.#rated()) {
      const label = columns.indexOf(column);
      column.keep(
        labels.length,
        (i) => logChances[i * columns.length + label],
        (i) => labels[i] === IGNORED_LABEL ? undefined : labels[i] === label,
      );
    }
  }

  #addBinary(logits: ArrayLike<number>, targets: ArrayLike<number>): void {
    const [channels, run] = [this.#columns.length, this.#run];
    const count = targets.length / channels;
    for (const [channel, column] of this.#columns.entries()) {
      const at = (i: number) => (Math.floor(i / run) * channels + channel) * run + i % run;
      const truthAt = (i: number) =>
        targets[at(i)] === IGNORED_LABEL ? undefined : targets[at(i)] >= 0.5;
      for (let i = 0; i < count; i++) {
        const [truth, guess] = [truthAt(i), logits[at(i)] > 0];
        if (truth === undefined) continue;
        this.#count++;
        this.#right += Number(truth === guess);
        column.count++;
        column.actual += Number(truth);
        column.predicted += Number(guess);
        column.hits += Number(truth && guess);
      }
      if (this.#needs("auc")) column.keep(count, (i) => logits[at(i)], truthAt);
    }
  }

  /** Of two classes, the second is the positive one. More are averaged, each against the rest. */
  #rated(): Column[] {
    return this.#classes && this.#columns.length === 2 ? this.#columns.slice(1) : this.#columns;
  }

  #score(metric: Metric): number {
    if (metric === "accuracy") return this.#right / this.#count;
    if (metric === "perplexity") return Math.exp(this.#surprise / this.#count);
    // The Dice coefficient of all places together is their F1.
    if (metric !== "balanced_accuracy") {
      return mean(this.#rated().map((column) => metric === "auc" ? column.auc : column.f1));
    }
    return mean(
      this.#columns.map(({ recall, specificity }) =>
        this.#classes ? recall : mean([recall, specificity])
      ),
    );
  }

  scores(): Scores {
    const scores = this.#metrics.map((metric) => [metric, this.#score(metric)] as const);
    return Object.fromEntries(scores.filter(([, value]) => !Number.isNaN(value)));
  }
}
