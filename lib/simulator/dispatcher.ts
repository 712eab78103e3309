/** Carries one task to its clients and back: the server's filters, the devices and the pool. */
import { filteredTask, filteredUpdate } from "../core/checks.ts";
import { RunError } from "../core/errors.ts";
import type { DeviceModel, Reply } from "../core/server.ts";
import type { Filter, PlainData, Task, Update } from "../core/task.ts";
import { assertWeights, byteSize, cloneWeights } from "../core/tensor.ts";
import { decodePlain, encodeUnlessEmpty } from "../formats/plain.ts";
import type { Order, Outcome, Pool, Turn } from "../pools/pool.ts";
import type { Roster } from "./client_states.ts";
import { Scheduler, type Slice } from "./scheduler.ts";

/** What the server does to a task's traffic. */
export interface Hooks {
  /** Each takes the client's name, and returns a replacement or nothing. */
  taskFilters: ((task: Task, site: string) => ReturnType<NonNullable<Filter["filterTask"]>>)[];
  resultFilters:
    ((update: Update, task: Task) => ReturnType<NonNullable<Filter["filterResult"]>>)[];
  devices?: DeviceModel;
  /** Sees what a client recorded during its turn, whether or not its update will count. */
  heard(site: string, outcome: Outcome): void;
  /** Called after each few replies. */
  progressed(): void;
}

interface Target {
  index: number;
  device?: ReturnType<DeviceModel["turn"]>;
}

function sizeOf({ bytes, weights, meta }: Task | Update): number {
  return (bytes ?? byteSize(weights)) + byteSize(meta);
}

function toOrder({ name, round, numRounds, weights, meta }: Task): Order {
  return { name, round, numRounds, weights, meta: encodeUnlessEmpty(meta, "the task's meta") };
}

export class Dispatcher {
  readonly scheduler: Scheduler;
  #active = false;

  constructor(pool: Pool, readonly roster: Roster, private readonly signal: AbortSignal) {
    this.scheduler = new Scheduler(pool, (batch, outcomes) => roster.update(batch, outcomes));
  }

  /** `key` is the task's name for random streams. Replies come in the order of `targets`. */
  async dispatch(
    task: Task,
    key: string,
    targets: readonly string[],
    hooks: Hooks,
    onReply: (reply: Reply) => void | Promise<void>,
  ): Promise<void> {
    if (this.#active) throw new Error("Two broadcasts overlap. Await each one before the next.");
    const { roster } = this;
    const indices = roster.indicesOf(targets);
    assertWeights(task.weights, "The weights that the workflow sends");
    const common = { order: toOrder(task), bytesDown: sizeOf(task) };

    const filtered = async (site: string): Promise<typeof common> => {
      const { meta } = common.order;
      let own: Task = {
        ...task,
        weights: cloneWeights(task.weights),
        meta: meta ? decodePlain<PlainData>(meta) : {},
      };
      for (const filter of hooks.taskFilters) own = filteredTask(own, await filter(own, site));
      return { order: toOrder(own), bytesDown: sizeOf(own) };
    };

    const slice = async (from: number, most: number): Promise<Slice> => {
      const alone = hooks.taskFilters.length > 0;
      const { order, bytesDown } = alone ? await filtered(targets[from]) : common;
      const chosen: Target[] = [];
      const turns: Turn[] = [];
      for (const index of indices.subarray(from, from + (alone ? 1 : most))) {
        const device = hooks.devices?.turn(roster.names[index], key);
        chosen.push({ index, device });
        if (!device?.dropped) turns.push(roster.turn(index));
      }
      const consume = async (outcomes: Outcome[]): Promise<void> => {
        let next = 0;
        for (const { index, device } of chosen) {
          const site = roster.names[index];
          const reply: Reply = { site, index, task, seconds: Infinity, bytesDown, bytesUp: 0 };
          if (!device?.dropped) {
            const outcome = outcomes[next++];
            const update = this.#read(outcome, reply, hooks);
            reply.seconds = outcome.seconds +
              (device?.seconds(update?.work ?? update?.steps ?? 0, bytesDown, reply.bytesUp) ?? 0);
            for (const filter of update ? hooks.resultFilters : []) {
              reply.update = filteredUpdate(reply.update!, await filter(reply.update!, task));
            }
          }
          await onReply(reply);
        }
        hooks.progressed();
      };
      return { batch: { order, key, epoch: roster.epoch, turns }, size: chosen.length, consume };
    };

    this.#active = true;
    try {
      const bytesPerTurn = byteSize(task.weights) + byteSize(task.meta);
      await this.scheduler.run(
        { task: task.name, count: indices.length, bytesPerTurn },
        slice,
        this.signal,
      );
    } finally {
      this.#active = false;
    }
  }

  /** Fills in a reply from a client's outcome, and returns its update. */
  #read(outcome: Outcome, reply: Reply, hooks: Hooks): Update | undefined {
    const { site } = reply;
    hooks.heard(site, outcome);
    if (outcome.fatal) throw new RunError(outcome.error);
    if (!outcome.update) return void (reply.error = new RunError(outcome.error));
    const { weights, kind, steps, work, metrics, meta, bytes } = outcome.update;
    reply.update = {
      site,
      weights,
      kind,
      steps,
      work,
      metrics,
      meta: meta ? decodePlain(meta) : {},
      bytes,
    };
    reply.bytesUp = sizeOf(reply.update);
    return reply.update;
  }

  /** Gives END_RUN to the clients that are owed it. All get it, even if one of them fails. */
  async endClients(all: boolean, heard: Hooks["heard"]): Promise<void> {
    const { roster } = this;
    const indices = roster.owedEnding(all);
    let failure: string | undefined;
    await this.scheduler.run({ task: "", count: indices.length, bytesPerTurn: 0 }, (from, most) => {
      const turns = Array.from(indices.subarray(from, from + most), (index) => roster.turn(index));
      const consume = (outcomes: Outcome[]): void =>
        outcomes.forEach((outcome, i) => {
          heard(turns[i].site, outcome);
          failure ??= outcome.error;
        });
      return { batch: { key: "end", epoch: roster.epoch, turns }, size: turns.length, consume };
    }, this.signal);
    if (failure) throw new RunError(failure);
  }
}
