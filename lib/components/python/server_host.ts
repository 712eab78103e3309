/** The process that hosts the server's Python classes. See _covey/host/server.py. */
import { toUpdate } from "../../core/checks.ts";
import { RunError } from "../../core/errors.ts";
import { createRandom } from "../../core/random.ts";
import type {
  Aggregate,
  Aggregator,
  Algorithm,
  Engine,
  EngineListener,
  Persistor,
  PrepareContext,
  ServerEvent,
  ServerListener,
} from "../../core/server.ts";
import type { Update } from "../../core/task.ts";
import type { Weights } from "../../core/tensor.ts";
import { HostProcess, type Methods } from "../../python_bridge/host_process.ts";
import type { HostedConfig, Key } from "../../python_bridge/hosted_config.ts";
import { drawSeed } from "../../python_bridge/process.ts";
import { filterMethods, rolesOf } from "./covey_components.ts";
import { WorkflowRun } from "./workflow_run.ts";

/** A call from Python to one of Covey's components. `model` is the global model, if it has changed. */
interface ComponentCall {
  key: Key;
  model?: Weights;
  site: string;
  update: Update;
  aggregate: Required<Aggregate>;
}

export class PythonServerHost implements EngineListener {
  readonly hearsContributions = true;
  #process!: HostProcess;
  #ctx!: Engine;
  #starting?: Promise<void>;
  /** Present while a Python workflow runs. It fires NVFlare's events by itself. */
  #workflow?: WorkflowRun;

  constructor(private readonly config: HostedConfig) {}

  /** Python takes a while to import NVFlare, which it does while the run is being prepared. */
  prepare({ seed, log, signal }: PrepareContext): void {
    const workflow = (): WorkflowRun => {
      if (this.#workflow) return this.#workflow;
      throw new RunError("Only a workflow can send tasks, and only while it runs.");
    };
    this.#process = new HostProcess({
      site: "server",
      config: this.config,
      role: "server",
      seed: drawSeed(createRandom(seed, "python", "server")),
      log,
      signal,
      methods: {
        ...filterMethods(() => this.#ctx),
        ...this.#componentMethods(),
        ...WorkflowRun.methods(workflow),
        metric: ({ name, value }: { name: string; value: number }) => this.#ctx.metric(name, value),
        announce: ({ what, path }: { what: string; path: string }) =>
          this.#ctx.announce(what, path),
      },
    });
  }

  #componentMethods(): Methods {
    const using =
      <T>(use: (component: T, call: ComponentCall, ctx: Engine) => unknown) =>
      (call: ComponentCall): unknown => {
        if (call.model) this.#ctx.weights = call.model;
        return use(this.#ctx.component<T>(call.key), call, this.#ctx);
      };
    return {
      accept: using<Aggregator>((it, { update, site }, ctx) =>
        it.accept(toUpdate(update, site), ctx)
      ),
      aggregate: using<Aggregator>((it, _, ctx) => it.aggregate(ctx)),
      load: using<Persistor>((it, _, ctx) => it.load(ctx)),
      save: using<Persistor>((it, _, ctx) => it.save(ctx.weights, ctx)),
      taskMeta: using<Algorithm>((it, _, ctx) => it.taskMeta?.(ctx) ?? {}),
      observe: using<Algorithm>((it, { update, site }, ctx) =>
        it.observe?.(toUpdate(update, site), ctx)
      ),
      step: using<Algorithm>((it, { aggregate }, ctx) => it.step(aggregate, ctx)),
    };
  }

  #start(ctx: Engine): Promise<void> {
    const { config } = this;
    this.#ctx = ctx;
    ctx.onNotice((site, notice) => this.#process.tell("notice", { site, notice }));
    const roles = rolesOf(config, ctx);
    // TensorBoard's receiver is in most jobs, and is not worth sending the model for.
    const watchesModel = Object.keys(roles).map((key) => ctx.component<ServerListener>(key))
      .some((it) => it.onEvent && it.constructor.name !== "TensorBoardReceiver");
    return this.#process.call("start", { config, runDir: ctx.runDir, roles, watchesModel });
  }

  /** Calls a method of _covey/host/server.py, with what it needs to know of the run. */
  async call<T>(method: string, args: object, ctx: Engine): Promise<T> {
    await (this.#starting ??= this.#start(ctx));
    return await this.#process.call<T>(method, { ...args, round: ctx.round });
  }

  async runWorkflow(key: Key, ctx: Engine): Promise<void> {
    const run = this.#workflow = new WorkflowRun(ctx, this.#process);
    try {
      await run.finish(this.call("run_workflow", { key, now: ctx.now }, ctx));
    } finally {
      this.#workflow = undefined;
    }
  }

  async onEvent(event: ServerEvent, ctx: Engine, update?: Update): Promise<void> {
    if (this.#workflow) return;
    if (event === "START_RUN") return await (this.#starting ??= this.#start(ctx));
    if (!this.#process.alive) return;
    const model = EVENTS_WITH_MODEL.includes(event) ? ctx.weights : undefined;
    try {
      await this.call("event", { event, model, update, numRounds: ctx.numRounds }, ctx);
    } finally {
      if (event === "END_RUN") await this.#process.exit();
    }
  }
}

/** The events before which one of Covey's workflows may have changed the global model. */
const EVENTS_WITH_MODEL: ServerEvent[] = ["ROUND_STARTED", "AFTER_AGGREGATION", "ROUND_DONE"];
