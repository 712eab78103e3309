/** Carries one task to its clients and back: the server's filters, the devices and the pool. */
import { filteredTask, filteredUpdate } from "../core/checks.ts";
import { RunError } from "../core/errors.ts";
import type { DeviceModel, OwnTask, Reply, SentAndReturned } from "../core/server.ts";
import type { GroupSum } from "../core/sums.ts";
import type { Filter, PlainData, Task, Update } from "../core/task.ts";
import { assertWeights, byteSize, cloneWeights, type Weights } from "../core/tensor.ts";
import { decodePlain, encodeUnlessEmpty } from "../formats/plain.ts";
import type { ClientTask, EncodedResult, EncodedTask, Pool, Summing } from "../pools/pool.ts";
import type { ClientStates } from "./client_states.ts";
import { Scheduler, type Slice } from "./scheduler.ts";

/** Lets workers sum groups of `size` consecutive targets. */
export interface WorkerSums extends Omit<Summing, "ends"> {
  size: number;
  /** Takes a sum, after the replies whose updates are in it. */
  addSum(sum: GroupSum): void | Promise<void>;
}

/** What the server does to a task's traffic. */
export interface Hooks {
  /** Each takes the client's name, and returns a replacement or nothing. */
  taskFilters: ((task: Task, site: string) => ReturnType<NonNullable<Filter["filterTask"]>>)[];
  resultFilters:
    ((update: Update, task: Task) => ReturnType<NonNullable<Filter["filterResult"]>>)[];
  /** Changes the updates in place. They then all wait for it, and meet the filters afterwards. */
  rewrite?(replies: SentAndReturned[]): Promise<void>;
  devices?: DeviceModel;
  /** Only for a task with no filter and no `rewrite`. */
  sums?: WorkerSums;
  /** Sees what a client recorded during its task, whether or not its update will count. */
  recordClientOutput(site: string, result: EncodedResult): void;
  /** Called after each few replies. */
  progressed(): void;
}

interface Target {
  index: number;
  device?: ReturnType<DeviceModel["turn"]>;
}

/** A task as it goes to some clients. */
interface Outgoing {
  encodedTask: EncodedTask;
  bytesDown: number;
  /** Present if it has been made or filtered for one client. */
  own?: OwnTask;
}

function sizeOf({ bytes, weights, meta }: Task | Update): number {
  return (bytes ?? byteSize(weights)) + byteSize(meta);
}

function encodeTask({ name, round, numRounds, weights, meta }: Task): EncodedTask {
  return { name, round, numRounds, weights, meta: encodeUnlessEmpty(meta, "the task's meta") };
}

/** For a batch of the `chosen` targets, which start at `from`, unless it holds part of a group. */
function summingOf(
  { size, rule, seconds }: WorkerSums,
  chosen: Target[],
  from: number,
  count: number,
): Summing | undefined {
  const to = from + chosen.length;
  if (from % size > 0 || (to % size > 0 && to < count)) return undefined;
  const ends: number[] = [];
  let last = -1;
  chosen.forEach(({ device }, i) => {
    if (!device?.dropped) last++;
    if ((i + 1) % size === 0 || i + 1 === chosen.length) ends.push(last);
  });
  return { rule, seconds, ends };
}

export class Dispatcher {
  readonly scheduler: Scheduler;
  #active = false;

  constructor(
    pool: Pool,
    readonly clientStates: ClientStates,
    private readonly signal: AbortSignal,
  ) {
    this.scheduler = new Scheduler(pool, (batch, results) => clientStates.update(batch, results));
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
    const { clientStates } = this;
    const indices = clientStates.indicesOf(targets);
    assertWeights(task.weights, "The weights that the workflow sends");
    const common: Outgoing = { encodedTask: encodeTask(task), bytesDown: sizeOf(task) };

    const cores = Math.max(1, Math.floor(navigator.hardwareConcurrency / indices.length));

    const held: { reply: Reply; sent: Weights }[] = [];
    const filterAndDeliver = async (reply: Reply): Promise<void> => {
      for (const filter of reply.update ? hooks.resultFilters : []) {
        reply.update = filteredUpdate(reply.update!, await filter(reply.update!, task));
      }
      await onReply(reply);
    };
    const deliver = hooks.resultFilters.length > 0 ? filterAndDeliver : onReply;

    const filtered = async (site: string): Promise<Outgoing> => {
      const { meta } = common.encodedTask;
      let own: OwnTask = {
        ...task,
        weights: cloneWeights(task.weights),
        meta: meta ? decodePlain<PlainData>(meta) : {},
      };
      for (const filter of hooks.taskFilters) own = filteredTask(own, await filter(own, site));
      return { encodedTask: encodeTask(own), bytesDown: sizeOf(own), own };
    };

    const slice = async (from: number, most: number): Promise<Slice> => {
      const alone = hooks.taskFilters.length > 0;
      const { encodedTask, bytesDown, own } = alone ? await filtered(targets[from]) : common;
      const chosen: Target[] = [];
      const clientTasks: ClientTask[] = [];
      for (const index of indices.subarray(from, from + (alone ? 1 : most))) {
        const device = hooks.devices?.turn(clientStates.names[index], key);
        chosen.push({ index, device });
        if (!device?.dropped) clientTasks.push(clientStates.clientTask(index));
      }
      const consume = async (results: EncodedResult[]): Promise<void> => {
        let next = 0;
        for (const { index, device } of chosen) {
          const site = clientStates.names[index];
          const reply: Reply = { site, index, task, seconds: Infinity, bytesDown, bytesUp: 0 };
          const result = device?.dropped ? undefined : results[next++];
          const update = result && this.#read(result, reply, hooks);
          // Each neighbour is sent the update, and sends one of the same size back.
          if (own?.neighbors !== undefined) reply.bytesDown = reply.bytesUp *= own.neighbors;
          if (result) {
            const work = update?.work ?? update?.steps ?? 0;
            reply.seconds = result.seconds +
              (device?.seconds(work, reply.bytesDown, reply.bytesUp) ?? 0);
          }
          if (hooks.rewrite) held.push({ reply, sent: encodedTask.weights });
          // Waiting for nothing would take longer than all else that a summed update needs.
          const work = hooks.rewrite ? undefined : deliver(reply);
          if (work) await work;
          if (result?.sums) { for (const sum of result.sums) await hooks.sums!.addSum(sum); }
        }
        hooks.progressed();
      };
      const summing = hooks.sums && summingOf(hooks.sums, chosen, from, indices.length);
      const { generation } = clientStates;
      return {
        batch: { encodedTask, key, generation, clientTasks, summing, cores },
        size: chosen.length,
        consume,
      };
    };

    this.#active = true;
    try {
      const bytesPerTask = byteSize(task.weights) + byteSize(task.meta);
      await this.scheduler.run(
        { task: task.name, count: indices.length, bytesPerTask, groupSize: hooks.sums?.size },
        slice,
        this.signal,
      );
      await hooks.rewrite?.(
        held.flatMap(({ reply: { update }, sent }) => update ? { update, sent } : []),
      );
      for (const { reply } of held) await deliver(reply);
    } finally {
      this.#active = false;
    }
  }

  /** Fills in a reply from a client's result, and returns its update. */
  #read(result: EncodedResult, reply: Reply, hooks: Hooks): Update | undefined {
    const { site } = reply;
    hooks.recordClientOutput(site, result);
    if (result.fatal) throw new RunError(result.error);
    if (!result.update) return void (reply.error = new RunError(result.error));
    const { weights, kind, steps, work, metrics, meta, bytes, summed } = result.update;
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
    if (summed) reply.update.summed = true;
    reply.bytesUp = sizeOf(reply.update);
    return reply.update;
  }

  /** Gives END_RUN to the clients that are owed it. All get it, even if one of them fails. */
  async endClients(all: boolean, recordClientOutput: Hooks["recordClientOutput"]): Promise<void> {
    const { clientStates } = this;
    const indices = clientStates.owedEnding(all);
    let failure: string | undefined;
    await this.scheduler.run({ task: "", count: indices.length, bytesPerTask: 0 }, (from, most) => {
      const clientTasks = Array.from(
        indices.subarray(from, from + most),
        (index) => clientStates.clientTask(index),
      );
      const consume = (results: EncodedResult[]): void =>
        results.forEach((result, i) => {
          recordClientOutput(clientTasks[i].site, result);
          failure ??= result.error;
        });
      return {
        batch: { key: "end", generation: clientStates.generation, clientTasks },
        size: clientTasks.length,
        consume,
      };
    }, this.signal);
    if (failure) throw new RunError(failure);
  }
}
