import { suggest } from "../core/suggest.ts";
import type { Plan } from "../job/plan.ts";
import type { Batch, Outcome, Turn } from "../pools/pool.ts";
import type { RosterState } from "../workspace/checkpoints.ts";

/** All that the server keeps of each client between tasks. */
export class Roster {
  readonly names: readonly string[];
  /** Raised at each restore; see `Batch.epoch`. */
  epoch = 0;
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

  turn(index: number): Turn {
    const site = this.names[index];
    return { index, site, app: this.#plan.appOf(site), state: this.#states.get(index) };
  }

  update({ turns }: Batch, outcomes: Outcome[]): void {
    outcomes.forEach(({ state, listens }, i) => {
      const { index } = turns[i];
      if (state) this.#states.set(index, state);
      else this.#states.delete(index);
      if (listens) this.#owed[index] = 1;
    });
  }

  owedEnding(all: boolean): Uint32Array {
    return this.indicesOf(this.names).filter((index) => all || this.#owed[index] === 1);
  }

  save(): RosterState {
    return { owed: this.#owed, states: this.#states };
  }

  restore({ owed, states }: RosterState): void {
    this.#owed = owed;
    this.#states = states;
    this.epoch++;
  }
}
