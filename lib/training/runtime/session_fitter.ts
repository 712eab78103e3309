/** Takes a client's steps in a session of ONNX Runtime. */
import { bytesOf, elementCount, type Tensor } from "../../core/tensor.ts";
import type { Graph } from "../../formats/onnx/model.ts";
import { type FitInputs, type FitResult, type Fitter, startOf } from "../fitter.ts";
import { withoutHints } from "../graph.ts";
import { TARGET } from "../loss.ts";
import type { Network } from "../network.ts";
import { ADAM_RATES, adamRates } from "../optimizer.ts";
import type { Program } from "../program.ts";
import type { Slot, Step } from "../step.ts";
import { type Batch, BatchCheck } from "../vet.ts";
import type { Session } from "./runtime.ts";
import { allOf } from "./sessions.ts";
import { Stack } from "./stack.ts";

/** One call into the runtime cannot be interrupted, so it takes only so many steps and inputs. */
const MOST_STEPS = 64;
const MOST_BYTES = 2 ** 21;

/** The output with the loss of each step. */
const LOSSES = "covey/losses";

/** The name of the stack that an input of one step is taken from. */
const stackOf = (name: string): string => `covey/stack/${name}`;

/** The names of a slot's values before the first step and after the last. */
const inputOf = ({ name, next }: Slot): string => next ? `covey/before/${name}` : name;
const outputOf = ({ name }: Slot): string => `covey/after/${name}`;

/**
 * One call into the runtime copies every output to JavaScript, which for a small batch takes longer
 * than the step. So the step is the body of a `Scan`, and weights come out once for many steps.
 */
export function repeatedStep({ graph, slots, feeds, perStep }: Step, network: Network): Graph {
  const infoOf = new Map(network.graph.inputs.map((info) => [info.name, info]));
  const carried = slots.filter(({ next }) => next);
  const stacked = perStep.map(({ name, dtype, shape }) => (
    { name: stackOf(name), dtype, shape: ["steps", ...shape!] }
  ));
  const outputs = [...carried.map(outputOf), LOSSES];
  return {
    nodes: [{
      op: "Scan",
      name: "covey/steps",
      inputs: [...carried.map(inputOf), ...stacked.map(({ name }) => name)],
      outputs,
      attributes: {
        body: { graph: { ...graph, nodes: graph.nodes.map(withoutHints) } },
        num_scan_inputs: stacked.length,
      },
    }],
    initializers: new Map(),
    inputs: [
      ...slots.map((slot) => ({ ...infoOf.get(slot.weight), name: inputOf(slot) })),
      ...feeds,
      ...stacked,
    ],
    outputs: outputs.map((name) => ({ name })),
  };
}

export class SessionFitter implements Fitter {
  readonly #stacks: Map<string, Stack>;
  /** Where optimizer state starts. It is never written. */
  readonly #zeros: Float32Array;

  /** `session` runs the `repeatedStep`. */
  constructor(
    readonly program: Program,
    readonly network: Network,
    readonly step: Step,
    readonly session: Session,
  ) {
    this.#stacks = new Map(step.perStep.map((it) => [stackOf(it.name), new Stack(it.dtype!)]));
    const zeroed = step.slots.filter(({ initial }) => initial === "zero");
    this.#zeros = new Float32Array(
      Math.max(0, ...zeroed.map(({ weight }) => elementCount(network.shapes.get(weight)![0]))),
    );
  }

  #startOf(slot: Slot, inputs: FitInputs): Tensor {
    const [shape] = this.network.shapes.get(slot.weight)!;
    if (slot.initial !== "zero") return startOf(this.program.name, slot, shape, inputs);
    return { dtype: "float32", shape, data: this.#zeros.subarray(0, elementCount(shape)) };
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
    for (const { name, count, draw } of this.step.noise) {
      draw(push(name, [count(x.shape[0])]) as Float32Array, random);
    }
    if (this.#stacks.has(stackOf(ADAM_RATES[0]))) {
      adamRates(lr, t).forEach((value, i) => push(ADAM_RATES[i], [])[0] = value);
    }
    return bytes;
  }

  async fit(given: FitInputs, first: Batch, rest: Iterator<Batch>): Promise<FitResult> {
    const { slots } = this.step;
    const [inputs, check] = [{ ...given.feeds }, new BatchCheck(this.program, this.network)];
    for (const slot of slots) inputs[inputOf(slot)] = this.#startOf(slot, given);
    const total = { steps: 0, samples: 0, loss: 0 };
    const waiting = { steps: 0, bytes: 0, batchSize: 0 };
    const flush = async () => {
      for (const [name, stack] of this.#stacks) inputs[name] = stack.take();
      const outputs = await this.session.run(inputs);
      for (const slot of slots) if (slot.next) inputs[inputOf(slot)] = outputs[outputOf(slot)];
      for (const loss of outputs[LOSSES].data) total.loss += Number(loss) * waiting.batchSize;
      waiting.steps = waiting.bytes = 0;
    };
    // A fit that failed may have left steps behind.
    for (const stack of this.#stacks.values()) stack.take();
    for (const batch of allOf(first, rest)) {
      check.vet(batch);
      const [size] = batch.x.shape;
      const full = waiting.steps === MOST_STEPS || waiting.bytes >= MOST_BYTES;
      if (full || (waiting.steps > 0 && size !== waiting.batchSize)) await flush();
      waiting.bytes += this.#stack(batch, ++total.steps, given);
      waiting.steps++;
      waiting.batchSize = size;
      total.samples += size;
    }
    await flush();
    const trained = slots.filter(({ initial, next }) => initial === "weight" && next);
    return {
      weights: Object.fromEntries(trained.map((slot) => [slot.weight, inputs[inputOf(slot)]])),
      steps: total.steps,
      loss: total.loss / total.samples,
    };
  }

  close(): Promise<void> {
    return this.session.close();
  }
}
