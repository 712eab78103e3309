/** The training graph: forward pass, loss, backward pass and optimizer, repeated over batches. */
import { RunError } from "../core/errors.ts";
import type { Graph, ValueInfo } from "../formats/onnx/model.ts";
import { differentiate } from "./autodiff/backward.ts";
import { batchLast } from "./autodiff/batch_last.ts";
import { type Noise, trainingGraph } from "./autodiff/modes.ts";
import { Builder } from "./builder.ts";
import { downstream, inputsOf, withoutHints } from "./graph.ts";
import { addLoss, type LossForm, targetInput } from "./loss.ts";
import { type Network, outputShapeOf } from "./network.ts";
import { feedInputs, type Objective, withObjective } from "./objective.ts";
import { ADAM_RATES, type Factors, type Optimizer, totalNorm, update } from "./optimizer.ts";
import { renameNodes } from "./rename.ts";

/** All that decides a training graph, besides the model. */
export interface StepForm {
  /** Without one, a step leaves the gradient in place of each trained weight. */
  optimizer?: Optimizer;
  /** Each is a constant of the graph, or the name of one of its inputs. */
  factors?: Factors<number | string>;
  /** The weights to train. By default, all but the statistics. */
  only?: string[];
  /** What to minimise, in place of the program's plain loss. */
  objective?: Objective;
}

/** An input that is shaped like a weight. */
export interface Slot {
  input: string;
  weight: string;
  /** What it holds as a fit begins. */
  initial: "weight" | "zero" | "anchor" | "correction";
  /** The output that holds its next value, if steps change it. */
  output?: string;
}

export interface Steps {
  /** Runs a step for each entry of its stacked inputs. */
  graph: Graph;
  slots: Slot[];
  /** The samples, labels, noise and Adam's rates of the steps. */
  stacked: ValueInfo[];
  noise: Noise[];
}

/** The output with the loss of each step. */
export const LOSSES = "covey/losses";

/** What keeps SAM from dividing by a norm of 0. */
const SHARPNESS_EPSILON = 1e-12;

/** The name of the stack that an input of one step is taken from. */
export function stackOf(name: string): string {
  return `covey/stack/${name}`;
}

type Model = LossForm & { statistics: string[] };

/** One forward and backward pass in training mode. */
interface Pass {
  g: Builder;
  loss: string;
  gradients: Map<string, string>;
  noise: Noise[];
  /** The value of each running statistic after the step. */
  statistics: Map<string, string>;
}

function buildPass(network: Network, model: Model, { only, objective }: StepForm): Pass {
  const shapes = new Map(network.shapes);
  let training!: ReturnType<typeof trainingGraph>;
  const inMode = (graph: Graph) =>
    (training = trainingGraph(graph, shapes, model.statistics)).graph;
  const forward = objective
    ? withObjective(network, shapes, objective, inMode)
    : inMode(network.graph);
  const g = new Builder("step", batchLast(forward, shapes));
  for (const node of g.base.nodes) g.push(node);
  const { loss, gradient } = objective
    ? { loss: g.base.outputs[0].name, gradient: g.nameOf(1) }
    : addLoss(g, model.loss, outputShapeOf(network));
  const trained = (only ?? network.graph.inputs.slice(1).map(({ name }) => name))
    .filter((name) => !model.statistics.includes(name));
  const gradients = differentiate(g, shapes, trained, gradient);
  if (gradients.size === 0 && (only || objective)) {
    throw new RunError("The loss depends on none of the weights that are trained.");
  }
  return { ...training, g, loss, gradients };
}

/** Repeats the pass at w + `distance` · g / ‖g‖, with the same noise, and gives those gradients. */
function uphillGradients({ g, gradients }: Pass, distance: number | string): Map<string, string> {
  const { nodes } = g.finish({ outputs: [...gradients.values()].map((name) => ({ name })) });
  const changed = downstream(nodes, gradients.keys(), inputsOf);
  const rename = (name: string) => changed.has(name) ? `covey/uphill/${name}` : name;
  const scale = g.div(distance, g.add(totalNorm(g, [...gradients.values()]), SHARPNESS_EPSILON));
  for (const [weight, gradient] of gradients) {
    g.assign([rename(weight)], "Add", [weight, g.mul(gradient, scale)]);
  }
  const repeated = nodes.filter(({ outputs }) => outputs.some((name) => changed.has(name)));
  for (const node of renameNodes(repeated, rename)) g.push(node);
  return new Map([...gradients].map(([weight, gradient]) => [weight, rename(gradient)]));
}

/**
 * One call into the runtime copies every output to JavaScript, which for a small batch takes longer
 * than the step. So the step is the body of a `Scan`, and weights come out once for many steps.
 */
export function buildSteps(network: Network, model: Model, form: StepForm = {}): Steps {
  const { optimizer, factors = {}, objective } = form;
  const [samples, ...weights] = network.graph.inputs;
  const pass = buildPass(network, model, form);
  const { g, noise } = pass;
  const gradients = factors.sharpness ? uphillGradients(pass, factors.sharpness) : pass.gradients;

  const infoOf = new Map(weights.map((info) => [info.name, info]));
  const carried: { slot: Slot; now: ValueInfo; next: string }[] = [];
  const fixed: Slot[] = [];
  const hold = (weight: string, initial: Slot["initial"], input = g.fresh()): string => {
    fixed.push({ input, weight, initial });
    return input;
  };
  const carry = (weight: string, initial: Slot["initial"], name: string, next: string): string => {
    const slot = { input: g.fresh(), weight, initial, output: g.fresh() };
    carried.push({ slot, now: { ...infoOf.get(weight), name }, next });
    return next;
  };
  const parameters = [...gradients].map(([weight, gradient]) => ({
    weight,
    gradient,
    anchor: () => hold(weight, "anchor"),
    correction: () => hold(weight, "correction"),
    carry: (advance: (previous: string) => string, name = g.fresh()) =>
      carry(weight, "zero", name, advance(name)),
  }));
  const updated = optimizer
    ? update(g, parameters, optimizer, factors)
    : parameters.map(({ gradient }) => g.op("Identity", [gradient]));
  parameters.forEach(({ weight }, i) => carry(weight, "weight", weight, updated[i]));
  for (const { name } of weights.filter(({ name }) => !gradients.has(name))) {
    const statistic = optimizer && pass.statistics.get(name);
    if (statistic) carry(name, "weight", name, g.op("Identity", [statistic]));
    else hold(name, "weight", name);
  }

  const scalar = (name: string): ValueInfo => ({ name, dtype: "float32", shape: [] });
  const perStep: ValueInfo[] = [
    samples,
    targetInput(model.loss),
    ...noise.map(({ name }): ValueInfo => ({ name, dtype: "float32", shape: [""] })),
    ...(optimizer?.startsWith("adam") ? ADAM_RATES.map(scalar) : []),
  ];
  const loss = objective ? g.op("Identity", [pass.loss]) : pass.loss;
  const body = g.finish({
    inputs: [...carried.map(({ now }) => now), ...perStep],
    outputs: [...carried.map(({ next }) => next), loss].map((name) => ({ name })),
  });
  const slots = [...carried.map(({ slot }) => slot), ...fixed];
  const stacked = perStep.map(({ name, dtype, shape }) => (
    { name: stackOf(name), dtype, shape: ["steps", ...shape!] }
  ));
  const outputs = [...carried.map(({ slot }) => slot.output!), LOSSES];
  const graph: Graph = {
    nodes: [{
      op: "Scan",
      name: "covey/steps",
      inputs: [...carried.map(({ slot }) => slot.input), ...stacked.map(({ name }) => name)],
      outputs,
      attributes: {
        body: { graph: { ...body, nodes: body.nodes.map(withoutHints) } },
        num_scan_inputs: stacked.length,
      },
    }],
    initializers: new Map(),
    inputs: [
      ...slots.map(({ input, weight }) => ({ ...infoOf.get(weight), name: input })),
      ...Object.values(factors).filter((factor) => typeof factor === "string").map(scalar),
      ...feedInputs(objective),
      ...stacked,
    ],
    outputs: outputs.map((name) => ({ name })),
  };
  return { graph, slots, stacked, noise };
}
