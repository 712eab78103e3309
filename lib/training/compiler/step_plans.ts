/** Compiles a training step, for each batch size that it meets. */
import { elementCount } from "../../core/tensor.ts";
import type { Graph } from "../../formats/onnx/model.ts";
import { takesClasses, TARGET } from "../loss.ts";
import { type Network, outputShapeOf } from "../network.ts";
import type { Program } from "../program.ts";
import { PROBE_SIZES } from "../shapes.ts";
import type { Slot, Step } from "../step.ts";
import { Emitter, type Value, valueOf } from "./emitter.ts";
import { vetWork } from "./fastest_machine.ts";
import type { Instruction } from "./instructions.ts";
import { isWhole, lower, withoutRepeats } from "./lower.ts";
import type { Machine, Plan } from "./machine.ts";
import { firstAxisLast } from "./operators/convolution.ts";
import { canOverwrite, lifetimesOf } from "./placement.ts";
import { allocate, type Block, orderOf, type View } from "./view.ts";

/** Has each slot's next value take the slot's place, or be copied there at the end. */
function carry(instructions: Instruction[], pairs: [slot: View, next: View][]): void {
  const lifetimes = lifetimesOf(instructions);
  for (const [slot, next] of pairs) {
    const written = lifetimes.get(next.block)?.first;
    if (written === undefined) continue;
    const lastRead = lifetimes.get(slot.block)?.last ?? -1;
    if (
      lastRead < written ||
      (lastRead === written && canOverwrite(instructions[written], slot.block))
    ) {
      next.block.address = slot.block.address;
    } else instructions.push({ kind: "loop", target: slot, formula: next });
  }
}

export class StepPlans {
  /** The slots, the feeds and the loss, by their names in the step's graph. */
  readonly lasting = new Map<string, View>();
  readonly loss: View;
  readonly #graph: Graph;
  readonly #plans = new Map<string | number, Plan>();

  constructor(
    private readonly program: Program,
    private readonly network: Network,
    private readonly step: Step,
    readonly machine: Machine,
  ) {
    this.#graph = withoutRepeats(step.graph);
    const kernels = network.graph.nodes.filter(({ op }) => op === "Conv" || op === "ConvTranspose")
      .map(({ inputs }) => inputs[1]);
    for (const { name, weight } of step.slots) {
      const [shape] = network.shapes.get(weight)!;
      const order = kernels.includes(weight) ? firstAxisLast(shape.length) : undefined;
      this.lasting.set(name, machine.lasting(shape, order));
    }
    for (const { name, shape } of step.feeds) {
      this.lasting.set(name, machine.lasting(shape as number[]));
    }
    this.loss = machine.lasting([]);
    vetWork(machine, () => this.#lower(PROBE_SIZES[0]).instructions, PROBE_SIZES[0]);
  }

  #planned(key: string | number, make: () => Plan): Plan {
    const known = this.#plans.get(key);
    if (known?.generation === this.machine.generation) return known;
    const plan = make();
    for (const [other, { generation }] of this.#plans) {
      if (generation !== plan.generation) this.#plans.delete(other);
    }
    this.#plans.set(key, plan);
    return plan;
  }

  /** The plan of a step. Its inputs are those of `Step.perStep`. Any other plan may end with this call. */
  forBatch(size: number, cores: number): Plan {
    return this.#planned(
      cores === 1 ? size : `${size} on ${cores}`,
      () => this.#compile(size, cores),
    );
  }

  /** The plan that copies a row-major tensor, its one input, into a slot or out of it. */
  conversion({ name }: Slot, way: "in" | "out"): Plan {
    return this.#planned(`${way} ${name}`, () => {
      const slot = this.lasting.get(name)!;
      const plain = allocate(slot.shape);
      const [target, formula] = way === "in" ? [slot, plain] : [plain, slot];
      return this.machine.plan([{ kind: "loop", target, formula }], [plain.block]);
    });
  }

  #shapeOf(name: string, size: number): number[] {
    const { program, network, step } = this;
    if (name === network.graph.inputs[0].name) return network.shapes.get(name)![0].with(0, size);
    const output = outputShapeOf(network);
    const labels = elementCount(takesClasses(program.loss) ? output.slice(0, -1) : output);
    if (name === TARGET) return [size * labels];
    const noise = step.noise.find((it) => it.name === name);
    return noise ? [noise.count(size)] : [];
  }

  #compile(size: number, cores: number): Plan {
    const { instructions, given } = this.#lower(size);
    return this.machine.plan(instructions, given, cores);
  }

  /** The instructions of a step, and the blocks of the inputs that each step is given. */
  #lower(size: number): { instructions: Instruction[]; given: Block[] } {
    const { slots, perStep } = this.step;
    const e = new Emitter();
    const inputs = new Map([...this.lasting].map(([name, view]) => [name, valueOf(view)]));
    const given = perStep.map(({ name, dtype }) => {
      const view = allocate(this.#shapeOf(name, size));
      inputs.set(name, valueOf(view, isWhole(dtype!)));
      return view.block;
    });

    const taken = new Set<Block>(given);
    const pairs: [View, View][] = [];
    const slotOf = new Map(slots.map(({ name, next }) => [next, this.lasting.get(name)!]));
    const keep = (name: string, value: Value): void => {
      const slot = slotOf.get(name);
      if (!slot) return;
      const order = orderOf(slot);
      let next = e.arranged(e.reshape(value, slot.shape), order);
      const { block } = next;
      // Each slot needs a block of its own.
      if (
        block.data || block.address !== undefined || block.size !== slot.block.size ||
        taken.has(block)
      ) {
        e.loop(next = allocate(slot.shape, order), e.formula(e.reshape(value, slot.shape)));
      }
      taken.add(next.block);
      pairs.push([slot, next]);
    };
    const outputs = lower(e, this.#graph, inputs, keep);
    e.store(this.loss, e.reshape(outputs.at(-1)!, []));
    carry(e.instructions, pairs);
    return { instructions: e.instructions, given };
  }
}
