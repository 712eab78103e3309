/** Drives one training session through a client's batches. */
import type { Random } from "../../core/random.ts";
import { bytesOf, elementCount, type Tensor, type Weights } from "../../core/tensor.ts";
import { TARGET } from "../loss.ts";
import { ADAM_RATES, adamRates } from "../optimizer.ts";
import type { Network } from "../network.ts";
import type { Program } from "../program.ts";
import type { Session } from "./runtime.ts";
import { Stack } from "./stack.ts";
import { LOSSES, type Slot, stackOf, type Steps } from "../step.ts";
import { type Batch, vetBatch, vetTensor } from "../vet.ts";

/** All that a fit reads, besides the batches. */
export interface FitInputs {
  weights: Weights;
  /** What `mu` pulls towards. */
  anchor: Weights;
  correction: Weights;
  /** The graph's other inputs: factors, and what the objective is fed. */
  feeds: Record<string, Tensor>;
  /** For Adam, whose rates differ from step to step. */
  lr: number;
  /** The source of dropout masks and other noise. */
  random: Random;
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
    readonly steps: Steps,
    readonly session: Session,
  ) {
    this.#stacks = new Map(steps.stacked.map(({ name, dtype }) => [name, new Stack(dtype!)]));
    const zeroed = steps.slots.filter(({ initial }) => initial === "zero");
    this.#zeros = new Float32Array(
      Math.max(0, ...zeroed.map(({ weight }) => elementCount(network.shapes.get(weight)![0]))),
    );
  }

  #startOf({ weight, initial }: Slot, { weights, anchor, correction }: FitInputs): Tensor {
    const [shape] = this.network.shapes.get(weight)!;
    if (initial === "zero") {
      return { dtype: "float32", shape, data: this.#zeros.subarray(0, elementCount(shape)) };
    }
    const given = initial === "weight" ? weights : initial === "anchor" ? anchor : correction;
    const what = initial === "anchor" ? "anchor's weights" : `${initial}s`;
    return vetTensor(this.program.name, { name: weight, shape }, given, what);
  }

  /** Copies in all that step `t` reads, and returns how many bytes that is. */
  #stack({ x, y }: Batch, t: number, { lr, random }: FitInputs): number {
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
    if (this.#stacks.has(stackOf(ADAM_RATES[0]))) {
      adamRates(lr, t).forEach((value, i) => push(ADAM_RATES[i], [])[0] = value);
    }
    return bytes;
  }

  /** `batches` has at least one, and none that is empty. Gives only the weights that steps change. */
  async fit(given: FitInputs, batches: Iterable<Batch>): Promise<FitResult> {
    const inputs = { ...given.feeds };
    for (const slot of this.steps.slots) inputs[slot.input] = this.#startOf(slot, given);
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
      waiting.bytes += this.#stack(batch, ++total.steps, given);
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
