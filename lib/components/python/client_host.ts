/**
 * A client that has Python classes. Its whole task runs in Python, through NVFlare's events and
 * filters, which call back for the executors and filters that Covey runs. See _covey/host/client.py.
 */
import { toUpdate } from "../../core/checks.ts";
import type { ClientEngine, ClientEvent, Executor } from "../../core/client.ts";
import { createRandom } from "../../core/random.ts";
import type { PlainData, Task, TaskResult, Update } from "../../core/task.ts";
import { clientEnvironment } from "../../python_bridge/environment.ts";
import { HostProcess } from "../../python_bridge/host_process.ts";
import { type HostedConfig, type Key, POLL_TASK } from "../../python_bridge/hosted_config.ts";
import { drawSeed } from "../../python_bridge/process.ts";
import { filterMethods, rolesOf } from "./covey_components.ts";

export class PythonClientHost implements Executor {
  #process?: HostProcess;
  /** SWAP_IN is passed on with the next real task, so that a poll fires no event. */
  #swapsIn = false;
  /** A peer also works between tasks. What it records waits here, and goes with the next result. */
  #metrics: [name: string, value: number][] = [];
  #notices: PlainData[] = [];

  constructor(private readonly config: HostedConfig) {}

  async onEvent(event: ClientEvent, ctx: ClientEngine): Promise<void> {
    if (event === "START_RUN") await this.#start(ctx);
    else if (event === "SWAP_IN") this.#swapsIn = true;
    else if (event === "ABOUT_TO_END_RUN" && this.#process?.alive) await this.#call("end", {}, ctx);
    else if (event === "SWAP_OUT" && this.#process) {
      try {
        if (this.#process.alive) await this.#call("swap_out", {}, ctx);
      } finally {
        await this.#process.exit();
      }
    }
  }

  async execute(task: Task, ctx: ClientEngine): Promise<TaskResult> {
    if (!this.#process?.alive) {
      ctx.log.warn(
        "Python is started again after its crash, so its classes have lost their memory.",
      );
      await this.#process?.kill();
      await this.#start(ctx);
    }
    if (task.name !== POLL_TASK) return await this.#call("execute", { task }, ctx);
    return await this.#collect(
      this.#process!.call("poll", { ...task.meta, timeout: ctx.taskTimeout }),
      ctx,
    );
  }

  #call<T>(method: string, args: object, ctx: ClientEngine): Promise<T> {
    const swapsIn = this.#swapsIn;
    this.#swapsIn = false;
    const seed = drawSeed(ctx.random);
    return this.#collect(this.#process!.call<T>(method, { ...args, swapsIn, seed }), ctx);
  }

  /** Waits for a call, and then hands over all that has been recorded. */
  async #collect<T>(call: Promise<T>, ctx: ClientEngine): Promise<T> {
    try {
      return await call;
    } finally {
      for (const [name, value] of this.#metrics.splice(0)) ctx.metric(name, value);
      for (const notice of this.#notices.splice(0)) ctx.notify(notice);
    }
  }

  /** The `ctx` of an executor that Python calls, which may be between two of Covey's tasks. */
  #contextFor(ctx: ClientEngine, { name, round }: Task, notices: PlainData[]): ClientEngine {
    const own: Partial<ClientEngine> = {
      metric: (name, value) => void this.#metrics.push([name, value]),
      notify: (notice) => void notices.push(notice),
      ...this.config.peers && { random: createRandom(ctx.seed, "peer", ctx.site, name, round) },
    };
    return new Proxy(ctx, { get: (_, field) => Reflect.get(field in own ? own : ctx, field) });
  }

  async #runExecutor(key: Key, task: Task, ctx: ClientEngine): Promise<[Update, PlainData[]]> {
    const notices: PlainData[] = [];
    try {
      const executor = ctx.component<Executor>(key);
      const result = await executor.execute(task, this.#contextFor(ctx, task, notices));
      return [toUpdate(result, ctx.site), notices];
    } finally {
      this.#notices = this.#notices.concat(notices);
    }
  }

  #start(ctx: ClientEngine): Promise<void> {
    const { config } = this;
    const { site, runDir, log, signal } = ctx;
    this.#process = new HostProcess({
      config,
      role: "client",
      cwd: runDir,
      env: clientEnvironment(config.clients.length, ctx.gpuIds),
      // The same at each restart, so that a class splits its data alike every time.
      seed: drawSeed(createRandom(ctx.seed, "python", site)),
      log,
      signal,
      methods: {
        ...filterMethods(() => ctx),
        execute: ({ key, task }: { key: Key; task: Task }) => this.#runExecutor(key, task, ctx),
        metric: ({ name, value }: { name: string; value: number }) =>
          this.#metrics.push([name, value]),
        data: ({ split }: { split: "train" | "test" }) => ctx.data(split),
        notice: (notice: PlainData) => this.#notices.push(notice),
      },
    });
    const roles = rolesOf(config, ctx);
    return this.#collect(this.#process.call("start", { config, site, runDir, roles }), ctx);
  }
}
