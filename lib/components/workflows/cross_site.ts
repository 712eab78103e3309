import { join } from "node:path";
import { crc32 } from "node:zlib";
import { InputError, RefusedUpdate, RunError } from "../../core/errors.ts";
import type {
  Broadcast,
  Engine,
  ServerContext,
  ServerListener,
  Workflow,
} from "../../core/server.ts";
import { assertWeights, type Weights } from "../../core/tensor.ts";
import { writeAtomic } from "../../formats/files.ts";
import { readWeights, writeWeights } from "../../formats/tensors/weights_file.ts";
import { addScore, type Scores, scoresOf } from "./cross_site_scores.ts";
import { isEmpty } from "./model.ts";

/** Finds the server's models that are to be validated. */
export interface ModelLocator {
  locate(ctx: ServerContext): Record<string, Weights> | Promise<Record<string, Weights>>;
}

/** Puts the results into words, for the server's log. */
export interface Formatter {
  format(scores: Scores): string;
}

interface Args extends Pick<Broadcast, "targets" | "timeout" | "ignoreErrors"> {
  /** The task that validates a model. */
  task: string;
  /** The task that asks a client for its own model. Without it, only the server's are validated. */
  submitTask?: string;
  submitTimeout?: number;
  locator?: ModelLocator;
  /** Goes before the names of the server's models. */
  prefix: string;
  formatter?: Formatter;
  /** Within the server's run folder. */
  folder: string;
  /** Whether a model's file is deleted once the model has been validated. */
  cleanUp?: boolean;
  /**
   * The workflow never calls this component. Naming it here gets it built, so that it receives the
   * run's events.
   */
  listener?: ServerListener;
}

/** File systems allow 255 bytes, and a file that is being written has a longer name. */
const MAX_NAME_BYTES = 220;

/** Any text as a file's name: without separators, and with a checksum for a tail that is cut. */
function fileName(text: string): string {
  const name = text.replace(/[/\\:%\p{Cc}]/gu, encodeURIComponent);
  const { read } = new TextEncoder().encodeInto(name, new Uint8Array(MAX_NAME_BYTES));
  return read === name.length ? name : `${name.slice(0, read)}~${crc32(text).toString(16)}`;
}

/** Every client validates every model. Models wait in files, so only one is in memory at a time. */
export class CrossSite implements Workflow {
  constructor(private readonly args: Args) {}

  prepare(): void {
    const { locator, formatter } = this.args;
    if (locator && typeof locator.locate !== "function") {
      throw new InputError("model_locator_id: that component has no method locate(ctx).");
    }
    if (formatter && typeof formatter.format !== "function") {
      throw new InputError("formatter_id: that component has no method format(scores).");
    }
  }

  async run(ctx: Engine): Promise<void> {
    const { formatter, cleanUp } = this.args;
    const servers = await this.#storeServerModels(ctx);
    const owners = [...servers, ...await this.#storeClientModels(ctx, servers)];
    if (owners.length === 0) ctx.log.warn("There is no model to validate.");
    for (const owner of owners) {
      await this.#validate(ctx, owner, servers.includes(owner));
      if (cleanUp) Deno.removeSync(this.#modelPath(ctx, owner));
    }
    const scores = scoresOf(ctx.state);
    ctx.publish("crossSite", scores);
    if (formatter) ctx.log(formatter.format(scores));
  }

  #modelPath({ runDir }: Engine, owner: string): string {
    return join(runDir, this.args.folder, "model_shareables", `${fileName(owner)}.npz`);
  }

  async #storeServerModels(ctx: Engine): Promise<string[]> {
    const { locator, prefix } = this.args;
    const models = await locator?.locate(ctx) ?? {};
    for (const [name, weights] of Object.entries(models)) {
      assertWeights(weights, `The model "${name}" that the locator found`);
      await writeWeights(this.#modelPath(ctx, prefix + name), weights);
    }
    return Object.keys(models).map((name) => prefix + name);
  }

  async #storeClientModels(ctx: Engine, servers: string[]): Promise<string[]> {
    const { submitTask: name, submitTimeout: timeout, targets, ignoreErrors } = this.args;
    if (!name) return [];
    const owners: string[] = [];
    const meta = { submit_model_name: "best_model" };
    const task = { name, weights: {}, meta, targets, timeout, ignoreErrors, streaming: true };
    const { late } = await ctx.broadcast(task, async ({ site, weights, kind }) => {
      if (isEmpty(weights)) return ctx.log(`${site} has no model to submit.`);
      if (kind !== "WEIGHTS") {
        throw new RefusedUpdate(`${site} submitted ${kind}, and validation needs a whole model.`);
      }
      if (servers.includes(site)) {
        throw new RunError(`A client and a server's model are both named "${site}". Rename one.`);
      }
      await writeWeights(this.#modelPath(ctx, site), weights);
      owners.push(site);
    });
    for (const site of late) ctx.log.warn(`${site} did not submit its model within ${timeout} s.`);
    return owners;
  }

  async #validate(ctx: Engine, owner: string, isServers: boolean): Promise<void> {
    const { task: name, targets, timeout, ignoreErrors, folder } = this.args;
    const weights = await readWeights(this.#modelPath(ctx, owner));
    const meta = { model_owner: owner };
    const task = { name, weights, meta, targets, timeout, ignoreErrors, streaming: true };
    const { late } = await ctx.broadcast(task, async (update) => {
      const { site, metrics } = update;
      if (Object.keys(metrics).length === 0) {
        if (update.steps === 0) return ctx.log(`${site} has no data to validate on.`);
        throw new RefusedUpdate(`${site} returned no metrics for the model of ${owner}.`);
      }
      const result = { ...update, weights: {}, meta: { ...update.meta, ...meta } };
      addScore(ctx.state, result);
      const file = `${fileName(`${site}_${owner}`)}.json`;
      writeAtomic(join(ctx.runDir, folder, "result_shareables", file), JSON.stringify(metrics));
      await ctx.fire("VALIDATION_RESULT_RECEIVED", result);
      // These go to `metrics.jsonl`. The owner's name is added, or they would be taken for the last
      // round's metrics.
      update.metrics = Object.fromEntries(
        Object.entries(isServers ? metrics : {}).map(([key, value]) => [`${owner}/${key}`, value]),
      );
    });
    for (const site of late) ctx.log.warn(`${site} did not validate ${owner} within ${timeout} s.`);
  }
}
