import { vetUpdate } from "../../aggregation/kernels/vet.ts";
import type { Schedule, ScheduledWorkflow } from "../../aggregation/rules/schedule.ts";
import { shuffle } from "../../core/random.ts";
import type { Algorithm, Engine, Persistor } from "../../core/server.ts";
import { advanceModel, isDue, isEmpty, knownModel, loadModel } from "./model.ts";

interface Args {
  task: string;
  numRounds: number;
  order: "FIXED" | "RANDOM" | "RANDOM_WITHOUT_SAME_IN_A_ROW" | string[];
  /** Whether a result with `meta.early_termination` ends the relay. */
  mayStopEarly: boolean;
  algorithm: Algorithm;
  persistor?: Persistor;
  persistEvery: number;
  startRound?: number;
  /** How many clients a random order takes in each round. Default: all. */
  clientsPerRound?: number;
  /** Whether each client gets the `meta` that the last one sent. */
  relaysMeta?: boolean;
}

/** A relay: in each round the model passes through every client, each going on from the last. */
export class Cyclic implements ScheduledWorkflow {
  constructor(private readonly args: Args) {}

  schedule(clients: readonly string[]): Schedule {
    const { numRounds, algorithm, clientsPerRound = Infinity } = this.args;
    const updates = Math.min(clients.length, clientsPerRound);
    return { clients: clients.length, updates, numRounds, algorithm };
  }

  async run(ctx: Engine): Promise<void> {
    const { task, algorithm, persistor, persistEvery, mayStopEarly } = this.args;
    await loadModel(persistor, ctx);
    await ctx.forEachRound(this.args, async (round) => {
      for (const site of this.#order(ctx)) {
        let stop = false;
        const meta = { ...ctx.state.relayedMeta, ...algorithm.taskMeta?.(ctx) };
        await ctx.broadcast({ name: task, meta, targets: [site] }, async (update) => {
          if (update.meta.early_termination === true) {
            if (mayStopEarly) stop = true;
            else {ctx.log.warn(
                `${site} asked to stop the relay, which needs allow_early_termination.`,
              );}
          }
          if (this.args.relaysMeta) ctx.state.relayedMeta = update.meta;
          if (isEmpty(update.weights)) return;
          vetUpdate(site, update.weights, ctx.weights);
          await algorithm.observe?.(update, ctx);
          await advanceModel(update, algorithm, ctx, !!knownModel(persistor));
        });
        if (stop) return "stop";
      }
      if (isDue(round, persistEvery)) await persistor?.save(ctx.weights, ctx);
    });
    delete ctx.state.relayedMeta;
    await persistor?.save(ctx.weights, ctx);
  }

  #order(ctx: Engine): readonly string[] {
    const { clients, state } = ctx;
    const { order } = this.args;
    if (Array.isArray(order)) return order;
    if (order === "FIXED") return clients;
    const sites = shuffle([...clients], ctx.roundStream("relay")).slice(
      0,
      this.args.clientsPerRound,
    );
    if (order !== "RANDOM" && sites[0] === state.lastInRelay) sites.push(sites.shift()!);
    state.lastInRelay = sites.at(-1);
    return sites;
  }
}
