/**
 * Covey's side of a Python workflow: it runs the tasks that the workflow hands over, returns the
 * replies in a fixed order, and keeps the record of rounds. See _covey/host/scheduler.py.
 */
import { RunError } from "../../core/errors.ts";
import type { Attendance, Engine, Reply, ServerEvent } from "../../core/server.ts";
import type { PlainData, Task, Update } from "../../core/task.ts";
import type { Weights } from "../../core/tensor.ts";
import type { HostProcess, Methods } from "../../python_bridge/host_process.ts";
import { POLL_TASK } from "../../python_bridge/hosted_config.ts";
import { addScore, scoresOf } from "../workflows/cross_site_scores.ts";

type Content = Pick<Task, "weights" | "meta" | "bytes">;

/** Python's calls. A `model` is sent only if one of Covey's components may look at it. */
interface Calls {
  /** Without `weights`, a task has the same as the one that was added before it. */
  addTask: { site: string; weights?: Weights; meta: PlainData; bytes?: number };
  runTasks: { name: string };
  poll: { sites: string[]; meta: PlainData };
  record: { site: string; as: keyof Attendance; owner?: string };
  recordPeer: { site: string; update: Update };
  advanceClock: { to: number };
  startRound: { round: number; numRounds: number; model?: Weights };
  finishRound: { model?: Weights };
  fire: { event: ServerEvent; model?: Weights; update?: Update };
}

export class WorkflowRun {
  /** The tasks that wait for `runTasks`, by client. */
  #tasks = new Map<string, Content>();
  #lastWeights: Weights = {};
  /** The replies that the workflow has not yet taken, without their weights. A client has one. */
  readonly #replies = new Map<string, Reply>();
  /** The last reply, if the client failed. It is recorded once the workflow has gone on after it. */
  #failed?: Reply;

  constructor(private readonly ctx: Engine, private readonly process: HostProcess) {}

  /** The calls that Python may make, each passed to the workflow that is running. */
  static methods(current: () => WorkflowRun): Methods {
    const names: (keyof Calls)[] = [
      "addTask",
      "runTasks",
      "poll",
      "record",
      "recordPeer",
      "advanceClock",
      "startRound",
      "finishRound",
      "fire",
    ];
    return Object.fromEntries(names.map((name) => [name, (args: never) => current()[name](args)]));
  }

  addTask({ site, weights = this.#lastWeights, meta, bytes }: Calls["addTask"]): void {
    this.#tasks.set(site, { weights: this.#lastWeights = weights, meta, bytes });
  }

  runTasks({ name }: Calls["runTasks"]): Promise<void> {
    this.#skipFailure();
    const tasks = this.#tasks;
    this.#tasks = new Map();
    return this.ctx.dispatchPrepared({ name }, tasks, (reply) => {
      const { site, seconds, update } = reply;
      // A Python class that raises still answers, with a return code that the workflow acts on.
      const error = reply.error ??
        (update?.meta.error && update.meta.shareable
          ? new RunError(`${site}, round ${reply.task.round}, task "${name}": ${update.meta.error}`)
          : undefined);
      this.#replies.set(site, { ...reply, error, update: update && { ...update, weights: {} } });
      return this.process.call("reply", { site, seconds, update });
    });
  }

  poll({ sites, meta }: Calls["poll"]): Promise<void> {
    const tasks = new Map(sites.map((site) => [site, { weights: {}, meta }]));
    return this.ctx.dispatchPrepared({ name: POLL_TASK, background: true }, tasks, (reply) => {
      if (reply.error) throw reply.error;
      return this.process.call("polled", { site: reply.site, update: reply.update });
    });
  }

  /** `owner` is the one whose model was validated, in a cross-site evaluation. */
  record({ site, as, owner }: Calls["record"]): void {
    const { ctx } = this;
    const reply = this.#replies.get(site)!;
    this.#replies.delete(site);
    this.#skipFailure();
    if (as === "failed") return void (this.#failed = reply);
    if (owner !== undefined && as === "counted" && reply.update) {
      const { metrics } = reply.update;
      addScore(ctx.state, { ...reply.update, meta: { model_owner: owner } });
      ctx.publish("crossSite", scoresOf(ctx.state));
      // Plain names would pass for the last round's. Clients' models are only in the table.
      const shown = ctx.clients.includes(owner) ? [] : Object.entries(metrics);
      reply.update.metrics = Object.fromEntries(
        shown.map(([name, it]) => [`${owner}/${name}`, it]),
      );
    }
    ctx.record(reply, as);
  }

  /** Records training that a client did for its peers, with no task from the server. */
  recordPeer({ site, update }: Calls["recordPeer"]): void {
    const { ctx } = this;
    const task = { name: "", round: ctx.round, numRounds: ctx.numRounds, weights: {}, meta: {} };
    const index = ctx.clients.indexOf(site);
    ctx.record({ site, index, task, update, seconds: 0, bytesDown: 0, bytesUp: 0 }, "counted");
  }

  advanceClock({ to }: Calls["advanceClock"]): Promise<void> {
    return this.ctx.sleep(Math.max(0, to - this.ctx.now));
  }

  startRound({ round, numRounds, model }: Calls["startRound"]): Promise<void> {
    this.#skipFailure();
    if (model) this.ctx.weights = model;
    return this.ctx.startRound(round, numRounds);
  }

  finishRound({ model }: Calls["finishRound"]): Promise<void> {
    this.#skipFailure();
    if (model) this.ctx.weights = model;
    return this.ctx.finishRound();
  }

  fire({ event, model, update }: Calls["fire"]): Promise<void> {
    if (model) this.ctx.weights = model;
    return this.ctx.fire(event, update);
  }

  /** Called once it is clear that the workflow goes on after a client's error. */
  #skipFailure(): void {
    const reply = this.#failed;
    if (!reply) return;
    this.#failed = undefined;
    this.ctx.log.warn(`Going on without ${reply.site}. ${reply.error?.message}`);
    this.ctx.record(reply, "failed");
  }

  /** Waits for the workflow, which gives the global model if that is one of tensors. */
  async finish(workflow: Promise<Weights | null>): Promise<void> {
    try {
      this.ctx.weights = await workflow ?? this.ctx.weights;
      this.#skipFailure();
    } catch (error) {
      const cause = this.#failed?.error;
      if (!cause || !(error instanceof RunError)) throw error;
      throw new RunError(`${cause.message}\n${error.message}`);
    }
  }
}
