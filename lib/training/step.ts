/** The training graph: forward pass, loss, backward pass and optimizer. */
import { RunError } from "../core/errors.ts";
import type { Graph, ValueInfo } from "../formats/onnx/model.ts";
import { differentiate } from "./autodiff/backward.ts";
import { batchLast } from "./autodiff/batch_last.ts";
import { DIRECT_RULES, directForm } from "./autodiff/direct_form.ts";
import { type Noise, trainingGraph } from "./autodiff/modes.ts";
import { RULES } from "./autodiff/rules/table.ts";
import { Builder } from "./builder.ts";
import { downstream, inputsOf } from "./graph.ts";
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
  name: string;
  weight: string;
  /** What it holds as a fit begins. */
  initial: "weight" | "zero" | "anchor" | "correction";
  /** The output that holds its next value, if steps change it. */
  next?: string;
}

export interface Step {
  /**
   * Its inputs are the slots that change and then `perStep`, and it reads the other slots and the
   * feeds from around it. Its outputs are the slots' next values, and then the loss.
   */
  graph: Graph;
  slots: Slot[];
  /** What stays the same throughout a fit: factors, and what the objective is fed. */
  feeds: ValueInfo[];
  /** The samples, the labels, the noise and Adam's rates. */
  perStep: ValueInfo[];
  noise: Noise[];
}

/** What will run a step. Each has the form of convolutions and poolings that suits it. */
export type StepRunner = "runtime" | "compiler";

/** What keeps SAM from dividing by a norm of 0. */
const SHARPNESS_EPSILON = 1e-12;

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

function buildPass(network: Network, model: Model, form: StepForm, runner: StepRunner): Pass {
  const { only, objective } = form;
  const shapes = new Map(network.shapes);
  let training!: ReturnType<typeof trainingGraph>;
  const inMode = (graph: Graph) =>
    (training = trainingGraph(graph, shapes, model.statistics)).graph;
  const forward = objective
    ? withObjective(network, shapes, objective, inMode)
    : inMode(network.graph);
  const [rewrite, rules] = runner === "compiler" ? [directForm, DIRECT_RULES] : [batchLast, RULES];
  const g = new Builder("step", rewrite(forward, shapes));
  for (const node of g.base.nodes) g.push(node);
  const { loss, gradient } = objective
    ? { loss: g.base.outputs[0].name, gradient: g.nameOf(1) }
    : addLoss(g, model.loss, outputShapeOf(network));
  const trained = (only ?? network.graph.inputs.slice(1).map(({ name }) => name))
    .filter((name) => !model.statistics.includes(name));
  const gradients = differentiate(g, shapes, trained, gradient, rules);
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

export function buildStep(
  network: Network,
  model: Model,
  form: StepForm = {},
  runner: StepRunner = "runtime",
): Step {
  const { optimizer, factors = {}, objective } = form;
  const [samples, ...weights] = network.graph.inputs;
  const pass = buildPass(network, model, form, runner);
  const { g, noise } = pass;
  const gradients = factors.sharpness ? uphillGradients(pass, factors.sharpness) : pass.gradients;

  const infoOf = new Map(weights.map((info) => [info.name, info]));
  const [carried, fixed]: Slot[][] = [[], []];
  const hold = (weight: string, initial: Slot["initial"], name = g.fresh()): string => {
    fixed.push({ name, weight, initial });
    return name;
  };
  const carry = (weight: string, initial: Slot["initial"], name: string, next: string): string => {
    carried.push({ name, weight, initial, next });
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
  const graph = g.finish({
    inputs: [...carried.map(({ name, weight }) => ({ ...infoOf.get(weight), name })), ...perStep],
    outputs: [...carried.map(({ next }) => next!), loss].map((name) => ({ name })),
  });
  const feeds = [
    ...Object.values(factors).filter((factor) => typeof factor === "string").map(scalar),
    ...feedInputs(objective),
  ];
  return { graph, slots: [...carried, ...fixed], feeds, perStep, noise };
}
