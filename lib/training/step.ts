/** The training graph: forward pass, loss, backward pass and optimizer, repeated over batches. */
import type { Graph, ValueInfo } from "../formats/onnx/model.ts";
import { differentiate } from "./autodiff/backward.ts";
import { batchLast } from "./autodiff/batch_last.ts";
import { Builder } from "./builder.ts";
import { withoutHints } from "./graph.ts";
import { addLoss, type Loss, TARGET } from "./loss.ts";
import { type Noise, trainingGraph } from "./autodiff/modes.ts";
import { ADAM_RATES, type OptimizerOptions, update } from "./optimizer.ts";
import { type Network, outputShapeOf } from "./network.ts";

/** An input that is shaped like a weight. */
interface Slot {
  input: string;
  weight: string;
  /** What it holds as a fit begins. */
  initial: "weight" | "zero" | "correction";
  /** The output that holds its next value, if steps change it. */
  output?: string;
}

export interface Steps {
  /** Runs a step for each entry of its stacked inputs: samples, labels, noise and Adam's rates. */
  graph: Graph;
  slots: Slot[];
  noise: Noise[];
}

/** The output with the loss of each step. */
export const LOSSES = "covey/losses";

/** The name of the stack that an input of one step is taken from. */
export function stackOf(name: string): string {
  return `covey/stack/${name}`;
}

export function targetInput(loss: Loss): ValueInfo {
  return { name: TARGET, dtype: loss === "mse" ? "float32" : "int32", shape: [""] };
}

/**
 * One call into the runtime copies every output to JavaScript, which for a small batch takes longer
 * than the step. So the step is the body of a `Scan`, and weights come out once for many steps.
 */
export function buildSteps(
  network: Network,
  { loss, statistics }: { loss: Loss; statistics: string[] },
  options: OptimizerOptions,
): Steps {
  const shapes = new Map(network.shapes);
  const [samples, ...weights] = network.graph.inputs;
  const training = trainingGraph(network.graph, shapes, statistics);
  const g = new Builder("step", batchLast(training.graph, shapes));
  for (const node of g.base.nodes) g.push(node);
  const objective = addLoss(g, loss, outputShapeOf(network));
  const trained = weights.map(({ name }) => name).filter((name) => !statistics.includes(name));
  const gradients = differentiate(g, shapes, trained, objective.gradient);

  const carried: { slot: Slot; now: ValueInfo; next: string }[] = [];
  const fixed: Slot[] = [];
  for (const info of weights) {
    const weight = info.name;
    const hold = (initial: Slot["initial"]): string => {
      fixed.push({ input: g.fresh(), weight, initial });
      return fixed.at(-1)!.input;
    };
    const carry = (initial: Slot["initial"], name: string, next: string): string => {
      const slot = { input: g.fresh(), weight, initial, output: g.fresh() };
      carried.push({ slot, now: { ...info, name }, next });
      return next;
    };
    const gradient = gradients.get(weight);
    const next = gradient && update(g, weight, gradient, {
      start: () => hold("weight"),
      correction: () => hold("correction"),
      carry: (advance, name = g.fresh()) => carry("zero", name, advance(name)),
    }, options);
    carry("weight", weight, next ?? g.op("Identity", [training.statistics.get(weight) ?? weight]));
  }

  const scalars = options.optimizer === "adam" ? ADAM_RATES : [];
  const stacked: ValueInfo[] = [
    samples,
    targetInput(loss),
    ...training.noise.map(({ name }): ValueInfo => ({ name, dtype: "float32", shape: [""] })),
    ...scalars.map((name): ValueInfo => ({ name, dtype: "float32", shape: [] })),
  ];
  const body = g.finish({
    inputs: [...carried.map(({ now }) => now), ...stacked],
    outputs: [...carried.map(({ next }) => next), objective.loss].map((name) => ({ name })),
  });
  const slots = [...carried.map(({ slot }) => slot), ...fixed];
  const outputs = [...carried.map(({ slot }) => slot.output!), LOSSES];
  const infoOf = new Map(weights.map((info) => [info.name, info]));
  const graph: Graph = {
    nodes: [{
      op: "Scan",
      name: "covey/steps",
      inputs: [...carried.map(({ slot }) => slot.input), ...stacked.map((s) => stackOf(s.name))],
      outputs,
      attributes: {
        body: { graph: { ...body, nodes: body.nodes.map(withoutHints) } },
        num_scan_inputs: stacked.length,
      },
    }],
    initializers: new Map(),
    inputs: [
      ...slots.map(({ input, weight }) => ({ ...infoOf.get(weight), name: input })),
      ...stacked.map(({ name, dtype, shape }) => ({
        name: stackOf(name),
        dtype,
        shape: ["steps", ...shape!],
      })),
    ],
    outputs: outputs.map((name) => ({ name })),
  };
  return { graph, slots, noise: training.noise };
}
