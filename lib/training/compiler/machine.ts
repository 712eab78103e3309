/**
 * A Wasm memory with the kernels that work on it. The memory holds first the blocks that last, then
 * the blocks of whichever plan is running, and then the constants and tables of all plans.
 */
import { elementCount } from "../../core/tensor.ts";
import { viewsIn } from "./formula.ts";
import { type Instruction, type Product, sourcesOf, Unsupported, workOf } from "./instructions.ts";
import { linkLoop } from "./kernels/link_loop.ts";
import { linkProducts } from "./kernels/link_product.ts";
import type { Entries, KernelCall, Linked, Linker, Runner } from "./kernels/linker.ts";
import { WASM_RUNNER } from "./kernels/wasm_tiles.ts";
import { alignedBytes, place } from "./placement.ts";
import { allocate, type Block, isWithinBlock, sameLayout, type View } from "./view.ts";

const PAGE_BYTES = 2 ** 16;
const LARGE_BYTES = 2 ** 23;

/** Kernels keep addresses in 32 bits, and the distances between them with a sign. */
const MOST_BYTES = 2 ** 32 - PAGE_BYTES;
const MOST_BLOCK_BYTES = 2 ** 31;

/** A kernel may read a whole vector at the end of the last block. */
const SLACK_BYTES = 64;

/** Each batch size has tables of its own. Beyond this, all plans are dropped. */
const MOST_TABLE_BYTES = 2 ** 27;

/** Wasm does this many operations in about the time that a call of machine code takes. */
const LEAST_FOREIGN_WORK = 10_000;

/** A further thread pays for its start when it gets about this many multiplications. */
const THREAD_WORK = 2 ** 23;

/** The kernels that this thread has compiled. All machines share their code. */
const modules = new Map<string, WebAssembly.Module>();

/** Instructions that are ready to run. */
export interface Plan {
  /** The plan must not run once the machine's `generation` differs from this. */
  generation: number;
  run(): void;
  /** Where each of the plan's inputs starts in `floats`. */
  inputs: number[];
}

/** Cuts a list wherever two neighbours do not belong `together`. */
function runsOf<T>(items: T[], together: (a: T, b: T) => boolean): T[][] {
  const runs: T[][] = [];
  items.forEach((item, i) =>
    i > 0 && together(items[i - 1], item) ? runs.at(-1)!.push(item) : runs.push([item])
  );
  return runs;
}

/** Whether two products write parts of one tensor, as those of a convolution do. */
function fillOneBlock(a: Instruction, b: Instruction): boolean {
  return a.kind === "product" && b.kind === "product" && a.target.block === b.target.block;
}

export class Machine implements Linker {
  readonly memory = new WebAssembly.Memory({ initial: 1 });
  /** The memory as numbers. It is replaced when the memory grows. */
  floats = new Float32Array(this.memory.buffer);
  /** Raised whenever all plans have been dropped. */
  generation = 0;
  readonly #kernels = new Map<string, KernelCall["run"]>();
  readonly #tables = new Map<string | Block, number>();
  #offsets = new Map<Block, number>();
  #lastingEnd = 0;
  #tablesStart = 0;
  #tableBytes = 0;
  #end = 0;

  constructor(readonly runner: Runner) {}

  #reserve(bytes: number): number {
    const missing = this.#end + bytes + SLACK_BYTES - this.memory.buffer.byteLength;
    if (this.#end + bytes > MOST_BYTES) throw new Unsupported("a step that needs more than 4 GiB");
    if (missing > 0) {
      // Growing is slow, and pages cost nothing until they are touched.
      const room = MOST_BYTES + PAGE_BYTES - this.memory.buffer.byteLength;
      this.memory.grow(Math.ceil(Math.min(missing + this.#end / 4, room) / PAGE_BYTES));
      this.floats = new Float32Array(this.memory.buffer);
      if (this.floats.byteLength > LARGE_BYTES) this.runner.onLargeMemory?.(this.memory.buffer);
    }
    return (this.#end += bytes) - bytes;
  }

  /** A tensor that lasts from step to step. All are made before the first plan. */
  lasting(shape: number[], order?: number[]): View {
    const view = allocate(shape, order);
    view.block.address = this.#reserve(alignedBytes(view.block.size));
    this.#lastingEnd = this.#tablesStart = this.#end;
    return view;
  }

  #keep(key: string | Block | undefined, make: () => Int32Array | Float32Array): number {
    const known = key === undefined ? undefined : this.#tables.get(key);
    if (known !== undefined) return known;
    const words = make();
    const address = this.#reserve(alignedBytes(words.length));
    new Uint8Array(this.memory.buffer, address)
      .set(new Uint8Array(words.buffer, words.byteOffset, words.byteLength));
    if (key !== undefined) this.#tables.set(key, address);
    if (typeof key !== "object") this.#tableBytes += words.byteLength;
    return address;
  }

  table(make: () => ArrayLike<number>, key?: string): number {
    return this.#keep(key, () => Int32Array.from(make()));
  }

  addressOf({ block, offset }: View): number {
    const start = block.data
      ? this.#keep(block, () => new Float32Array(block.data!))
      : block.address ?? this.#lastingEnd + (this.#offsets.get(block) ?? 0);
    return start + 4 * offset;
  }

  kernel(key: string, build: () => WebAssembly.Module): KernelCall["run"] {
    if (!this.#kernels.has(key)) {
      if (!modules.has(key)) modules.set(key, build());
      const imports = { env: { memory: this.memory }, Math } as unknown as WebAssembly.Imports;
      this.#kernels.set(
        key,
        new WebAssembly.Instance(modules.get(key)!, imports).exports.run as KernelCall["run"],
      );
    }
    return this.#kernels.get(key)!;
  }

  /** Drops all plans, and leaves `bytes` for the blocks of the next ones. */
  #restart(bytes: number): void {
    this.generation++;
    this.#tables.clear();
    this.#tableBytes = 0;
    this.#end = this.#tablesStart = this.#lastingEnd;
    this.#reserve(bytes);
    this.#tablesStart = this.#end;
  }

  /** Whether a loop copies a tensor onto itself, as one does whose target took its source's place. */
  #isIdle(instruction: Instruction): boolean {
    if (instruction.kind !== "loop" || instruction.combine) return false;
    const [source] = viewsIn(instruction.formula);
    return source === instruction.formula && sameLayout(source, instruction.target) &&
      this.addressOf(source) === this.addressOf(instruction.target);
  }

  /** Links a group. Small work goes to machine code only if it `follows` other such work. */
  #link(group: Instruction[], cores: number, follows: boolean): Linked[] {
    const [first] = group;
    const runnerFor = (work: number) =>
      follows || work >= LEAST_FOREIGN_WORK ? this.runner : WASM_RUNNER;
    if (first.kind === "product") {
      const work = workOf(group);
      const threads = Math.min(cores, Math.ceil(work / THREAD_WORK));
      return linkProducts(this, runnerFor(work), group as Product[], threads);
    }
    if (first.kind === "loop") {
      return this.#isIdle(first)
        ? []
        : linkLoop(this, runnerFor(elementCount(first.target.shape)), first);
    }
    const starts = [first.target, ...first.sources].map((view) => this.addressOf(view) / 4);
    return [{ run: () => first.run(this.floats, starts), address: 0 }];
  }

  /** Joins each run of entries into one call. */
  callsOf(linked: Linked[]): KernelCall[] {
    const runs = runsOf(linked, (a, b) => "entries" in a && "entries" in b);
    return runs.map((run) =>
      "run" in run[0]
        ? run[0]
        : this.runner.callOf!(this, { entries: run.flatMap((it) => (it as Entries).entries) })
    );
  }

  /** `inputs` are the blocks that the caller fills before each run. Large products use `cores`. */
  plan(instructions: Instruction[], inputs: Block[] = [], cores = 1): Plan {
    // Machine code checks no address, so every view is checked here.
    for (const view of instructions.flatMap((it) => [it.target, ...sourcesOf(it)])) {
      if (4 * view.block.size >= MOST_BLOCK_BYTES) throw new Unsupported("a tensor of 2 GiB");
      if (!view.shape.includes(0) && !isWithinBlock(view)) throw new Unsupported("a stray view");
    }
    const { offsets, bytes } = place(instructions, inputs);
    const room = this.#tablesStart - this.#lastingEnd;
    if (bytes > room || this.#tableBytes > MOST_TABLE_BYTES) this.#restart(Math.max(bytes, room));
    this.#offsets = offsets;
    const linked: Linked[] = [];
    for (const group of runsOf(instructions, fillOneBlock)) {
      const follows = "entries" in (linked.at(-1) ?? {});
      for (const part of this.#link(group, cores, follows)) linked.push(part);
    }
    const calls = this.callsOf(linked);
    return {
      generation: this.generation,
      run() {
        for (const { run, address } of calls) run(address);
      },
      inputs: inputs.map((block) => (this.#lastingEnd + offsets.get(block)!) / 4),
    };
  }
}
