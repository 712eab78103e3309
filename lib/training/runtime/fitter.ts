/** Drives one training session through a client's batches. */
import { RunError } from "../../core/errors.ts";
import type { Random } from "../../core/random.ts";
import { bytesOf, elementCount, type Tensor, type Weights } from "../../core/tensor.ts";
import { TARGET } from "../loss.ts";
import { ADAM_RATES, adamRates, type OptimizerOptions } from "../optimizer.ts";
import type { Network } from "../network.ts";
import type { Program } from "../program.ts";
import type { Session } from "./runtime.ts";
import { Stack } from "./stack.ts";
import { LOSSES, stackOf, type Steps } from "../step.ts";
import { type Batch, vetBatch, vetWeights } from "../vet.ts";

export interface FitExtras {
  /** The source of dropout masks and other noise. */
  random: Random;
  /** A tensor for each trained weight. Needed if, and only if, the trainer is `corrected`. */
  correction?: Weights;
}

export interface FitResult {
  /** New tensors, which belong to the caller. */
  weights: Weights;
  steps: number;
  /** The mean over all samples, each measured before the step that it was in. */
  loss: number;
}

/** One call into the runtime cannot be interrupted, so it takes only so many steps and inputs. */
const MOST_STEPS = 64;
const MOST_BYTES = 2 ** 21;

export class Fitter {
  readonly #stacks: Map<string, Stack>;
  /** Where optimizer state starts. It is never written. */
  readonly #zeros: Float32Array;

  constructor(
    readonly program: Program,
    readonly network: Network,
    readonly options: OptimizerOptions,
    readonly steps: Steps,
    readonly session: Session,
  ) {
    const stacked = steps.graph.inputs.slice(steps.slots.length);
    this.#stacks = new Map(stacked.map(({ name, dtype }) => [name, new Stack(dtype!)]));
    const zeroed = steps.slots.filter(({ initial }) => initial === "zero");
    this.#zeros = new Float32Array(
      Math.max(0, ...zeroed.map(({ weight }) => elementCount(network.shapes.get(weight)![0]))),
    );
  }

  #startingInputs(weights: Weights, correction: Weights = {}): Record<string, Tensor> {
    const { program: { name, statistics }, network: { graph } } = this;
    const start = vetWeights(name, graph, weights);
    const trained = { inputs: graph.inputs.filter((input) => !statistics.includes(input.name)) };
    const offsets = this.options.corrected
      ? vetWeights(name, trained, correction, "corrections")
      : {};
    return Object.fromEntries(this.steps.slots.map(({ input, weight, initial }) => {
      const tensor = (initial === "correction" ? offsets : start)[weight];
      const data = initial === "zero" ? this.#zeros.subarray(0, tensor.data.length) : tensor.data;
      return [input, { ...tensor, data }];
    }));
  }

  /** Copies in all that step `t` reads, and returns how many bytes that is. */
  #stack({ x, y }: Batch, t: number, random: Random): number {
    let bytes = 0;
    const push = (name: string, shape: number[]) => {
      const room = this.#stacks.get(stackOf(name))!.push(shape);
      bytes += room.byteLength;
      return room;
    };
    bytesOf(push(this.network.graph.inputs[0].name, x.shape)).set(bytesOf(x.data));
    bytesOf(push(TARGET, [y.data.length])).set(bytesOf(y.data));
    for (const { name, count, draw } of this.steps.noise) {
      draw(push(name, [count(x.shape[0])]) as Float32Array, random);
    }
    if (this.options.optimizer === "adam") {
      adamRates(this.options.lr, t).forEach((value, i) => push(ADAM_RATES[i], [])[0] = value);
    }
    return bytes;
  }

  /** `batches` has at least one, and none that is empty. */
  async fit(weights: Weights, batches: Iterable<Batch>, extras: FitExtras): Promise<FitResult> {
    if (extras.correction && !this.options.corrected) {
      throw new RunError("A correction needs a trainer that was opened with corrected: true.");
    }
    const inputs = this.#startingInputs(weights, extras.correction);
    const total = { steps: 0, samples: 0, loss: 0 };
    const waiting = { steps: 0, bytes: 0, batchSize: 0 };
    const flush = async () => {
      for (const [name, stack] of this.#stacks) inputs[name] = stack.take();
      const outputs = await this.session.run(inputs);
      for (const { input, output } of this.steps.slots) if (output) inputs[input] = outputs[output];
      for (const loss of outputs[LOSSES].data) total.loss += Number(loss) * waiting.batchSize;
      waiting.steps = waiting.bytes = 0;
    };
    // A fit that failed may have left steps behind.
    for (const stack of this.#stacks.values()) stack.take();
    for (const batch of batches) {
      vetBatch(this.program, this.network, batch);
      const [size] = batch.x.shape;
      const full = waiting.steps === MOST_STEPS || waiting.bytes >= MOST_BYTES;
      if (full || (waiting.steps > 0 && size !== waiting.batchSize)) await flush();
      waiting.bytes += this.#stack(batch, ++total.steps, extras.random);
      waiting.steps++;
      waiting.batchSize = size;
      total.samples += size;
    }
    await flush();
    const trained = this.steps.slots.filter(({ initial, output }) =>
      initial === "weight" && output
    );
    return {
      weights: Object.fromEntries(trained.map(({ weight, input }) => [weight, inputs[input]])),
      steps: total.steps,
      loss: total.loss / total.samples,
    };
  }
}
