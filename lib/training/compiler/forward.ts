/** Runs a graph once in compiled form, so that it can be compared with ONNX Runtime. */
import { numbersOf, type Tensor, type Weights } from "../../core/tensor.ts";
import { directForm } from "../autodiff/direct_form.ts";
import type { Network } from "../network.ts";
import { Emitter, valueOf } from "./emitter.ts";
import { fastestMachine, vetWork } from "./fastest_machine.ts";
import { isWhole, lower } from "./lower.ts";
import { allocate } from "./view.ts";

/** The graph's first output, or `undefined` if the compiler does not take the graph. */
export function compiledOutput({ graph, shapes }: Network, inputs: Weights): Tensor | undefined {
  const given = graph.inputs.map(({ name }) => ({
    name,
    ...inputs[name],
    view: allocate(inputs[name].shape),
  }));
  const [e, machine] = [new Emitter(), fastestMachine()];
  try {
    const values = new Map(
      given.map(({ name, view, dtype }) => [name, valueOf(view, isWhole(dtype))]),
    );
    const [output] = lower(e, directForm(graph, new Map(shapes)), values);
    const target = machine.lasting(output.shape);
    e.store(target, output);
    vetWork(machine, () => e.instructions, given[0].shape[0]);
    const plan = machine.plan(e.instructions, given.map(({ view }) => view.block));
    given.forEach((tensor, i) => machine.floats.set(numbersOf(tensor), plan.inputs[i]));
    plan.run();
    const start = target.block.address! / 4;
    return {
      dtype: "float32",
      shape: output.shape,
      data: machine.floats.slice(start, start + target.block.size),
    };
  } catch {
    // Training meets the same obstacle, and then runs on ONNX Runtime.
    return undefined;
  } finally {
    machine.runner.close?.();
  }
}
