import { InputError } from "../../core/errors.ts";
import type { PlainData, TaskResult, Update } from "../../core/task.ts";
import { numbersOf, type Tensor, type Weights } from "../../core/tensor.ts";
import type { Activations } from "../../training/local_trainer.ts";
import type { LossFunction } from "../../training/objective.ts";
import type { AlgorithmContext, FederatedAlgorithm, LocalRound, ModelInfo } from "../interface.ts";

/** Each sample's label and features. */
function* rowsOf({ values, labels }: Activations): Generator<[string, ArrayLike<number>]> {
  const [all, classes] = [numbersOf(values), numbersOf(labels)];
  const width = all.length / classes.length;
  for (let i = 0; i < classes.length; i++) {
    yield [`${classes[i]}`, all.subarray(i * width, (i + 1) * width)];
  }
}

/** Weighted means of vectors, by class. */
class ClassMeans {
  readonly counts: Record<string, number> = {};
  readonly #sums = new Map<string, Float64Array>();

  add(label: string, vector: ArrayLike<number>, count: number): void {
    const sum = this.#sums.get(label) ?? new Float64Array(vector.length);
    for (let i = 0; i < sum.length; i++) sum[i] += count * vector[i];
    this.#sums.set(label, sum);
    this.counts[label] = (this.counts[label] ?? 0) + count;
  }

  get means(): Weights {
    return Object.fromEntries([...this.#sums].map(([label, sum]): [string, Tensor] => {
      const data = Float32Array.from(sum, (value) => value / this.counts[label]);
      return [label, { dtype: "float32", shape: [sum.length], data }];
    }));
  }
}

function nearest(prototypes: Weights, features: ArrayLike<number>): string | undefined {
  let [best, least]: [string | undefined, number] = [undefined, Infinity];
  for (const label in prototypes) {
    const prototype = numbersOf(prototypes[label]);
    let squares = 0;
    for (let i = 0; i < prototype.length; i++) squares += (prototype[i] - features[i]) ** 2;
    if (squares < least) [best, least] = [label, squares];
  }
  return best;
}

/**
 * Tan et al., "FedProto: Federated Prototype Learning across Heterogeneous Clients" (2022). Each
 * client keeps its model, and sends a prototype for each of its classes: the mean of the head's
 * input. The server averages those by samples. Clients add λ times the mean squared distance from
 * the global prototype to their loss, and classify by the nearest one.
 */
export default class FedProto implements FederatedAlgorithm {
  static settings = { lambda: { default: 1, min: 0 }, head: { type: "string" } } as const;
  readonly traits = { sendsNoWeights: true, noGlobalModel: true };
  readonly head?: string;
  #received = new ClassMeans();

  constructor(private readonly args: { lambda: number; head?: string }) {
    this.head = args.head;
  }

  check({ classes }: ModelInfo): void {
    if (classes) return;
    throw new InputError(
      "FedProto needs data with one class for each sample. Choose another algorithm.",
    );
  }

  stateBytes(model: ModelInfo): number {
    return model.bytes();
  }

  taskWeights(): Weights {
    return {};
  }

  taskMeta({ state }: AlgorithmContext): PlainData {
    return { prototypes: state.prototypes ?? {} };
  }

  #loss(prototypes: Weights): LossFunction | undefined {
    const [any] = Object.values(prototypes);
    if (!any) return undefined;
    return ({ loss, features, target, constant }) => {
      const byClass = Array.from({ length: target.shape[1]! }, (_, label) => prototypes[label]);
      const rows = byClass.map((it) => it ? [...numbersOf(it)] : Array(any.data.length).fill(0));
      // A class without a prototype pulls at nothing.
      const known = target.matmul(constant(byClass.map((it) => [it ? 1 : 0])));
      const distance = features.flatten().sub(target.matmul(constant(rows))).mul(known);
      return loss.add(distance.square().mean().mul(this.args.lambda));
    };
  }

  async client({ task, state, train, activations }: LocalRound): Promise<TaskResult> {
    const loss = this.#loss(task.meta.prototypes);
    const { weights } = await train({ weights: state.model, loss });
    state.model = weights;
    const own = new ClassMeans();
    for (const [label, row] of rowsOf(await activations({ weights }))) own.add(label, row, 1);
    return { meta: { prototypes: own.means, counts: own.counts } };
  }

  observe({ meta: { prototypes, counts } }: Update): void {
    for (const label in prototypes) {
      this.#received.add(label, prototypes[label].data, counts[label]);
    }
  }

  step(_: unknown, { state, weights }: AlgorithmContext): Weights {
    state.prototypes = { ...state.prototypes, ...this.#received.means };
    this.#received = new ClassMeans();
    return weights;
  }

  personal({ state }: LocalRound): Weights | undefined {
    return state.model;
  }

  async test(local: LocalRound, weights: Weights): Promise<Record<string, number>> {
    const rows = [...rowsOf(await local.activations({ weights, split: "test" }))];
    const right = rows.filter(([label, row]) => nearest(local.task.meta.prototypes, row) === label);
    const { loss } = await local.evaluate({ weights });
    return { accuracy: right.length / rows.length, loss };
  }
}
