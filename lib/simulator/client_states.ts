import { requireMemory } from "../aggregation/kernels/memory.ts";
import { messageOf, RunError } from "../core/errors.ts";
import { suggest } from "../core/suggest.ts";
import type { Plan } from "../job/plan.ts";
import type { ClientTask, EncodedResult, TaskBatch } from "../pools/pool.ts";
import type { SavedClients } from "../workspace/checkpoints.ts";

/** Below this many bytes of state, nobody asks how much memory there is. */
const SURELY_FITS = 2 ** 26;

/** All that the server keeps of each client between tasks. */
export class ClientStates {
  readonly names: readonly string[];
  /** Raised at each restore; see `TaskBatch.generation`. */
  generation = 0;
  readonly #plan: Plan;
  /** 1 for each client that must get END_RUN, because it has run and listens to events. */
  #owed: Uint8Array;
  #states = new Map<number, Uint8Array>();
  #bytes = 0;
  #indices?: Map<string, number>;

  constructor(plan: Plan) {
    this.#plan = plan;
    this.names = Object.freeze(plan.clients);
    this.#owed = new Uint8Array(plan.clients.length);
  }

  indexOf(site: string): number {
    this.#indices ??= new Map(this.names.map((name, index) => [name, index]));
    const index = this.#indices.get(site);
    if (index !== undefined) return index;
    throw new RangeError(
      `There is no client "${site}". ${suggest(String(site), this.names.slice(0, 1000))}`,
    );
  }

  /** The clients' indices, each once. */
  indicesOf(sites: readonly string[]): Uint32Array {
    if (sites === this.names) return new Uint32Array(sites.length).map((_, index) => index);
    if (new Set(sites).size < sites.length) {
      throw new RangeError("A task's targets name a client twice.");
    }
    const indices = new Uint32Array(sites.length);
    for (let i = 0; i < sites.length; i++) indices[i] = this.indexOf(sites[i]);
    return indices;
  }

  clientTask(index: number): ClientTask {
    const site = this.names[index];
    return { index, site, app: this.#plan.appOf(site), state: this.#states.get(index) };
  }

  update({ clientTasks }: TaskBatch, results: EncodedResult[]): void {
    results.forEach(({ state, listens }, i) => {
      const { index } = clientTasks[i];
      this.#bytes += (state?.length ?? 0) - (this.#states.get(index)?.length ?? 0);
      if (state) this.#states.set(index, state);
      else this.#states.delete(index);
      if (listens) this.#owed[index] = 1;
    });
    if (this.#bytes > SURELY_FITS) this.#checkMemory();
  }

  /** For state whose size nobody has declared: a run that fails is better than one that is killed. */
  #checkMemory(): void {
    try {
      requireMemory(
        2 * this.#bytes,
        `The state of ${this.#states.size} clients, with its copy in a checkpoint,`,
        "Use fewer clients, or keep less in state.",
      );
    } catch (error) {
      throw new RunError(messageOf(error));
    }
  }

  owedEnding(all: boolean): Uint32Array {
    return this.indicesOf(this.names).filter((index) => all || this.#owed[index] === 1);
  }

  save(): SavedClients {
    return { owed: this.#owed, states: this.#states };
  }

  restore({ owed, states }: SavedClients): void {
    this.#owed = owed;
    this.#states = states;
    this.#bytes = states.values().reduce((sum, state) => sum + state.length, 0);
    this.generation++;
  }
}
