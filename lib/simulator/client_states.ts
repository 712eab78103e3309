import { suggest } from "../core/suggest.ts";
import type { Plan } from "../job/plan.ts";
import type { ClientTask, EncodedResult, TaskBatch } from "../pools/pool.ts";
import type { SavedClients } from "../workspace/checkpoints.ts";

/** All that the server keeps of each client between tasks. */
export class ClientStates {
  readonly names: readonly string[];
  /** Raised at each restore; see `TaskBatch.generation`. */
  generation = 0;
  readonly #plan: Plan;
  /** 1 for a client that has run and listens to events, and so is owed END_RUN. */
  #owed: Uint8Array;
  #states = new Map<number, Uint8Array>();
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
    return Uint32Array.from(sites, (site) => this.indexOf(site));
  }

  clientTask(index: number): ClientTask {
    const site = this.names[index];
    return { index, site, app: this.#plan.appOf(site), state: this.#states.get(index) };
  }

  update({ clientTasks }: TaskBatch, results: EncodedResult[]): void {
    results.forEach(({ state, listens }, i) => {
      const { index } = clientTasks[i];
      if (state) this.#states.set(index, state);
      else this.#states.delete(index);
      if (listens) this.#owed[index] = 1;
    });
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
    this.generation++;
  }
}
