/** Checks the forward pass that Covey will train against the user's graph on ONNX Runtime. */
import { InputError } from "../../core/errors.ts";
import { numbersOf, type Tensor, type Weights } from "../../core/tensor.ts";
import type { Graph } from "../../formats/onnx/model.ts";
import { batchLast } from "../autodiff/batch_last.ts";
import { inferenceGraph } from "../autodiff/modes.ts";
import { describe, producersOf, prune, range } from "../graph.ts";
import type { Network } from "../network.ts";
import { Refusal } from "../runtime/runtime.ts";
import { forInference } from "./export.ts";
import { probe, runTrial, samples, scaleOf, type Trial } from "./probe.ts";

/** A share of the largest output. Rounding stays far below it, even in a deep network. */
const TOLERANCE = 2e-3;

/** The user's graph with one output, and the weights that make Covey's forward pass equal to it. */
export interface Reference {
  graph: Graph;
  opsets: Map<string, number>;
  weights: Weights;
  /** Whether training will use the compiler, which must then agree too. */
  compiled: boolean;
}

function agree(expected: Tensor, actual: Tensor): boolean {
  const [a, b] = [numbersOf(expected), numbersOf(actual)];
  const allowed = TOLERANCE * scaleOf(a) + 1e-6;
  return a.length === b.length &&
    a.every((value, i) => !Number.isFinite(value) || Math.abs(value - b[i]) <= allowed);
}

async function compareCompiled(network: Network, inputs: Weights, expected: Tensor): Promise<void> {
  const { compiledOutput }: typeof import("../compiler/forward.ts") = await import(
    import.meta.resolve("../compiler/forward.ts")
  );
  if (agree(expected, compiledOutput(network, inputs) ?? expected)) return;
  throw new InputError(
    "Covey's compiled form of it gives other outputs than the file does on ONNX Runtime, so " +
      "training it would be wrong. Set runtime=node",
  );
}

/**
 * Throws if `network`, which was made from `forward`, gives other outputs than the reference on a
 * batch of made-up samples. Returns the reason if the runtime cannot run the reference.
 */
export async function compare(
  reference: Reference,
  forward: Graph,
  network: Network,
  trial: Trial,
  batchSize: number,
): Promise<string | undefined> {
  const batch = samples(forward, trial, range(0, batchSize));
  const theirs = forInference(prune(reference.graph), {});
  const plain = inferenceGraph(network.graph);
  const ours = batchLast(plain, new Map(network.shapes));
  const names = theirs.inputs.map(({ name }) => name);
  const parts = names.length === 1
    ? new Map([[names[0], batch]])
    : (await probe(forward, trial, [batch], { values: names })).at(0)!.values;
  const feeds = [Object.fromEntries(parts), { ...reference.weights, [ours.inputs[0].name]: batch }];
  const engines = [{ ...trial.engine, opsets: reference.opsets }, trial.engine];
  const run = async (side: 0 | 1, wanted: string[]): Promise<Tensor[]> => {
    const graph = { ...side ? ours : theirs, outputs: wanted.map((name) => ({ name })) };
    const [results] = await runTrial(engines[side], graph, [feeds[side]]);
    return wanted.map((name) => results[name]);
  };

  let expected: Tensor;
  try {
    [expected] = await run(0, [theirs.outputs[0].name]);
  } catch (error) {
    if (error instanceof Refusal) return error.message;
    throw error;
  }
  if (agree(expected, (await run(1, [ours.outputs[0].name]))[0])) {
    if (reference.compiled) await compareCompiled({ ...network, graph: plain }, feeds[1], expected);
    return undefined;
  }

  // Most values keep their names, so the first that differs tells where the two part.
  const [producers, kept] = [producersOf(theirs.nodes), producersOf(ours.nodes)];
  const shared = [...producers.keys()].filter((name) => name !== "" && kept.has(name));
  const [before, after] = [await run(0, shared), await run(1, shared)];
  const first = shared.find((_, i) => !agree(before[i], after[i]));
  throw new InputError(
    "Covey's form of it gives other outputs than the file does on ONNX Runtime" +
      `${first ? `, from ${describe(producers.get(first)!)} on` : ""}, so training it would be ` +
      "wrong. Export it in opset 18 or later, or write that layer in another way",
  );
}
