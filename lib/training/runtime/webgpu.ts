/** Training steps on the WebGPU provider. */
import { createRandom } from "../../core/random.ts";
import { mapWeights, numbersOf, type Weights, zeros } from "../../core/tensor.ts";
import type { FitInputs } from "../fitter.ts";
import { callProvider, guarded, withFallback } from "./gpu_session.ts";
import { range } from "../graph.ts";
import { samples } from "../import/probe.ts";
import { takesClasses } from "../loss.ts";
import { type Network, outputShapeOf } from "../network.ts";
import { type Engine, loadWeb, openSession, type Session } from "./runtime.ts";
import { repeatedStep, SessionFitter } from "./session_fitter.ts";

/** The same in every worker and round, so that all come to the same choice. */
function madeUpWeights({ graph, shapes }: Network, statistics: string[]): Weights {
  const random = createRandom(0, "webgpu");
  return Object.fromEntries(
    graph.inputs.slice(1).map(({ name }) => {
      const tensor = zeros("float32", shapes.get(name)![0]);
      const scale = 1 / Math.sqrt(tensor.data.length / (tensor.shape[0] ?? 1));
      const draw = () => statistics.includes(name) ? 1 : (2 * random() - 1) * scale;
      return [name, { ...tensor, data: Float32Array.from(numbersOf(tensor), draw) }];
    }),
  );
}

/** The weights after one step on made-up samples. */
async function trialStep(
  fitter: SessionFitter,
  inputs: FitInputs,
  weights: Weights,
): Promise<Weights> {
  const { network, program: { loss } } = fitter;
  const sampleShape = network.shapes.get(network.graph.inputs[0].name)![0].slice(1);
  const output = [3, ...outputShapeOf(network)];
  const batch = {
    x: samples(network.graph, { sampleShape }, range(0, 3)),
    y: takesClasses(loss) ? zeros("int32", output.slice(0, -1)) : zeros("float32", output),
  };
  const correction = mapWeights(weights, ({ shape }) => zeros("float32", shape));
  const madeUp = { ...inputs, weights, anchor: weights, correction, random: createRandom(0) };
  return (await fitter.fit(madeUp, batch, [].values())).weights;
}

function distance(a: Weights, b: Weights): number {
  let sum = 0;
  for (const name in a) {
    const other = numbersOf(b[name]);
    numbersOf(a[name]).forEach((value, i) => sum += (value - other[i]) ** 2);
  }
  return Math.sqrt(sum);
}

/**
 * A fitter like `cpu` on the device. Throws, with the reason, if the graph does not allow one. If a
 * later step fails there, it and all after it run in the session that `replace` opens.
 */
export async function onWebGpu(
  cpu: SessionFitter,
  inputs: FitInputs,
  opsets: Engine["opsets"],
  device: GPUDevice,
  replace: (error: unknown) => Promise<Session>,
): Promise<SessionFitter> {
  const { program, network, step } = cpu;
  const { nodes } = step.graph;
  if (nodes.some(({ op, outputs }) => op === "MaxPool" && outputs.length > 1)) {
    throw new Error("the gradient of a large MaxPool needs its indices, which the provider lacks");
  }
  // On the device these add in no fixed order, and a run would not repeat.
  const forceCpuNodeNames = nodes.filter(({ op }) => op.startsWith("Scatter")).map((n) => n.name);
  const provider = { name: "webgpu", device, forceCpuNodeNames };
  const engine = { runtime: await loadWeb("webgpu"), opsets };
  const open = (): Promise<Session> =>
    openSession(engine, repeatedStep(step, network), { executionProviders: [provider] });
  const session = guarded(device, await callProvider(device, open));
  try {
    const gpu = new SessionFitter(program, network, step, session);
    const start = madeUpWeights(network, program.statistics);
    const [expected, actual] = [
      await trialStep(cpu, inputs, start),
      await trialStep(gpu, inputs, start),
    ];
    // A fitter without an optimizer gives gradients, which are compared with their own size.
    const none = mapWeights(expected, ({ shape }) => zeros("float32", shape));
    const change = Math.min(distance(expected, start), distance(expected, none));
    // Adam scales rounding errors in gradients that are 0 up to whole steps, hence the margin.
    if (distance(actual, expected) <= 0.05 * change) {
      return new SessionFitter(program, network, step, withFallback(session, replace));
    }
    throw new Error("a trial step on the device gave other weights than on the processor");
  } catch (error) {
    await session.close();
    throw error;
  }
}
