/** Takes a client's steps with the compiled step. The weights stay in its memory between them. */
import { RunError } from "../../core/errors.ts";
import { nextTurn } from "../../core/guard.ts";
import { isBig, type Tensor, type Weights } from "../../core/tensor.ts";
import { type FitInputs, type FitResult, type Fitter, startOf } from "../fitter.ts";
import type { Network } from "../network.ts";
import { adamRates } from "../optimizer.ts";
import type { Program } from "../program.ts";
import type { Slot, Step } from "../step.ts";
import { type Batch, BatchCheck } from "../vet.ts";
import { obstacle } from "./instructions.ts";
import type { Machine, Plan } from "./machine.ts";
import { StepPlans } from "./step_plans.ts";
import { allocate, sameLayout } from "./view.ts";

/** After so long, a fit lets its thread hear signals and timeouts. */
const MOST_BUSY_MS = 100;

/** Where a slot lies in the machine's `floats`. */
interface Placed {
  slot: Slot;
  shape: number[];
  start: number;
  size: number;
  /** Whether its elements are in another order than a tensor's. */
  converted: boolean;
}

function write(floats: Float32Array, at: number, { data }: Tensor): void {
  if (!isBig(data)) return floats.set(data, at);
  for (let i = 0; i < data.length; i++) floats[at + i] = Number(data[i]);
}

export class CompiledFitter implements Fitter {
  readonly #plans: StepPlans;
  readonly #slots: Placed[];
  readonly #check: BatchCheck;

  constructor(
    private readonly program: Program,
    network: Network,
    private readonly step: Step,
    machine: Machine,
  ) {
    this.#plans = new StepPlans(program, network, step, machine);
    this.#check = new BatchCheck(program, network);
    this.#slots = step.slots.map((slot) => {
      const view = this.#plans.lasting.get(slot.name)!;
      const { shape, block: { address, size } } = view;
      const converted = !sameLayout(view, allocate(shape));
      return { slot, shape, start: address! / 4, size, converted };
    });
  }

  /** Throws `Unsupported` if a step on a batch of this size cannot be compiled. */
  prepare(batchSize: number, cores: number): void {
    this.#plans.forBatch(batchSize, cores);
  }

  #load(inputs: FitInputs): void {
    const { machine, lasting } = this.#plans;
    for (const { slot, shape, start, size, converted } of this.#slots) {
      if (slot.initial === "zero") {
        machine.floats.fill(0, start, start + size);
        continue;
      }
      const tensor = startOf(this.program.name, slot, shape, inputs);
      const plan = converted ? this.#plans.conversion(slot, "in") : undefined;
      write(machine.floats, plan?.inputs[0] ?? start, tensor);
      plan?.run();
    }
    for (const { name } of this.step.feeds) {
      write(machine.floats, lasting.get(name)!.block.address! / 4, inputs.feeds[name]);
    }
  }

  #unload({ copy }: FitInputs): Weights {
    const weights: Weights = {};
    for (const { slot, shape, start, size, converted } of this.#slots) {
      if (slot.initial !== "weight" || !slot.next) continue;
      const plan = converted ? this.#plans.conversion(slot, "out") : undefined;
      plan?.run();
      const from = plan?.inputs[0] ?? start;
      const data = this.#plans.machine.floats.subarray(from, from + size);
      weights[slot.weight] = copy({ dtype: "float32", shape, data });
    }
    return weights;
  }

  #planFor(size: number, cores: number): Plan {
    try {
      return this.#plans.forBatch(size, cores);
    } catch (error) {
      throw new RunError(
        `${this.program.name}: for a batch of ${size}, Covey does not compile ${
          obstacle(error)
        }. ` +
          "Set runtime=node.",
      );
    }
  }

  /** Takes step `t`, counted from 1, and gives its loss. */
  #take(batch: Batch, t: number, { lr, random, cores }: FitInputs): number {
    this.#check.vet(batch);
    const size = batch.x.shape[0];
    const plan = this.#planFor(size, cores);
    const { machine: { floats }, loss } = this.#plans;
    const { inputs } = plan;
    write(floats, inputs[0], batch.x);
    write(floats, inputs[1], batch.y);
    let next = 2;
    for (const { count, draw } of this.step.noise) {
      draw(floats.subarray(inputs[next], inputs[next++] + count(size)), random);
    }
    if (next < inputs.length) adamRates(lr, t).forEach((rate) => floats[inputs[next++]] = rate);
    plan.run();
    return floats[loss.block.address! / 4];
  }

  async fit(inputs: FitInputs, first: Batch, rest: Iterator<Batch>): Promise<FitResult> {
    this.#load(inputs);
    let [steps, samples, loss, since] = [0, 0, 0, Date.now()];
    for (let batch: Batch | undefined = first; batch; batch = rest.next().value) {
      loss += this.#take(batch, ++steps, inputs) * batch.x.shape[0];
      samples += batch.x.shape[0];
      if (Math.abs(Date.now() - since) > MOST_BUSY_MS) since = await nextTurn().then(Date.now);
    }
    return { weights: this.#unload(inputs), steps, loss: loss / samples };
  }

  close(): void {
    this.#plans.machine.runner.close?.();
  }
}
