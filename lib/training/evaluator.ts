import { RunError } from "../core/errors.ts";
import type { Weights } from "../core/tensor.ts";
import { batchLast } from "./autodiff/batch_last.ts";
import { Builder } from "./builder.ts";
import { LazySession } from "./runtime/lazy_session.ts";
import { addLoss, TARGET } from "./loss.ts";
import { inferenceGraph } from "./autodiff/modes.ts";
import { type Network, outputShapeOf } from "./network.ts";
import { type Program, unpack } from "./program.ts";
import { loadRuntime, openSession, type RuntimeChoice, type Session } from "./runtime/runtime.ts";
import { targetInput } from "./step.ts";
import { type Batch, vetBatch, vetWeights } from "./vet.ts";

/** Means over all samples. Only cross-entropy has an accuracy, from 0 to 1. */
export interface Evaluation {
  loss: number;
  accuracy?: number;
}

export interface Evaluator {
  /** Runs in inference mode: no dropout, and batch norm uses its running statistics. */
  evaluate(weights: Weights, batches: Iterable<Batch>): Promise<Evaluation>;
  /** Frees the session. */
  close(): Promise<void>;
}

interface Scorer {
  network: Network;
  session: Session;
  /** The outputs with the loss and, if there is one, the accuracy. */
  measures: string[];
}

async function score(
  program: Program,
  { network, session, measures }: Scorer,
  weights: Weights,
  batches: Iterable<Batch>,
): Promise<Evaluation> {
  const inputs = vetWeights(program.name, network.graph, weights);
  const sums = measures.map(() => 0);
  let count = 0;
  for (const { x, y } of batches) {
    vetBatch(program, network, { x, y });
    inputs[network.graph.inputs[0].name] = x;
    inputs[TARGET] = { ...y, shape: [y.data.length] };
    const outputs = await session.run(inputs);
    const [loss, accuracy] = measures.map((name) => Number(outputs[name].data[0]) * y.data.length);
    sums[0] += loss;
    if (measures.length > 1) sums[1] += Math.round(accuracy);
    count += y.data.length;
  }
  const [loss, accuracy] = sums.map((sum) => sum / count);
  return measures.length > 1 ? { loss, accuracy } : { loss };
}

/** `threads` applies to the native runtime only. */
export async function openEvaluator(
  program: Program,
  { runtime: choice, threads = 1 }: { runtime?: RuntimeChoice; threads?: number } = {},
): Promise<Evaluator> {
  const runtime = await loadRuntime(choice);
  const lazySession = new LazySession(program, async ({ x }): Promise<Scorer> => {
    const { network, engine } = await unpack(program, runtime, x.shape.slice(1));
    const g = new Builder(
      "score",
      batchLast(inferenceGraph(network.graph), new Map(network.shapes)),
    );
    for (const node of g.base.nodes) g.push(node);
    const { loss, accuracy } = addLoss(g, program.loss, outputShapeOf(network));
    const measures = accuracy ? [loss, accuracy] : [loss];
    const graph = g.finish({
      inputs: [...g.base.inputs, targetInput(program.loss)],
      outputs: measures.map((name) => ({ name })),
    });
    const session = await openSession(engine, graph, { intraOpNumThreads: threads });
    return { network, session, measures };
  });
  return {
    async evaluate(weights, batches) {
      const result = await lazySession.use(
        batches,
        (scorer, all) => score(program, scorer, weights, all),
      );
      if (!result) throw new RunError(`There are no samples to evaluate ${program.name} on.`);
      return result;
    },
    close: () => lazySession.close(),
  };
}
