import { sample } from "../../core/random.ts";
import type { Broadcast, Engine, Workflow } from "../../core/server.ts";
import type { PlainData } from "../../core/task.ts";

interface Args extends Pick<Broadcast, "minReplies" | "timeout" | "ignoreErrors"> {
  task: string;
  /** What a script gets as its `params`. It need not be tensors. */
  data: PlainData;
  meta: PlainData;
  /** Default: all. */
  clients?: number;
}

/** Gives clients one task that has no model, such as preparing their data. Metrics are recorded. */
export class SingleTask implements Workflow {
  constructor(private readonly args: Args) {}

  async run(ctx: Engine): Promise<void> {
    const { task: name, data, meta, clients = Infinity, minReplies, timeout, ignoreErrors } =
      this.args;
    const task = { name, weights: {}, meta: { ...meta, data_kind: "WEIGHTS", data } };
    await ctx.forEachRound({ numRounds: 1 }, async () => {
      const count = Math.min(clients, ctx.clients.length);
      const targets = sample(ctx.clients, count, ctx.roundStream("cohort"));
      await ctx.broadcast(
        { ...task, targets, minReplies, timeout, ignoreErrors },
        ({ site, meta }) => {
          if (meta.data !== undefined) ctx.log(`${site} answered`, meta.data);
        },
      );
    });
  }
}
