import { dirname, join } from "node:path";
import { changeOf } from "../../aggregation/arithmetic.ts";
import type { ClientEngine, ClientEvent, Executor } from "../../core/client.ts";
import { RunError } from "../../core/errors.ts";
import { createRandom } from "../../core/random.ts";
import { listNames } from "../../core/suggest.ts";
import type { Task, TaskResult } from "../../core/task.ts";
import type { Weights } from "../../core/tensor.ts";
import { RUN_FOLDER, statOf } from "../../formats/files.ts";
import type { Summary } from "../../formats/tensorboard.ts";
import { type Command, fillSecrets } from "../../python_bridge/command.ts";
import { clientEnvironment } from "../../python_bridge/environment.ts";
import { drawSeed, PythonProcess } from "../../python_bridge/process.ts";

interface Args {
  python: string;
  command: Command;
  /** What messages call the script. */
  name: string;
  customDir: string;
  /** The folder of the run's fork server, if it has one. */
  forkServer?: string;
  /** How many clients share the machine. */
  clients: number;
  /** What the script takes and gives as its `params`. */
  format: "numpy" | "pytorch" | "keras_layer_weights";
  /** Whether a whole model from the script goes on as its change from the task's. */
  sendsChange: boolean;
  trainWithEvaluation: boolean;
  /** Whether a Lightning script must validate the global model before it trains. */
  requiresMetrics?: boolean;
  /** Whether Python will get a result's meta again, and so must know which numbers are floats. */
  metaReturns?: boolean;
  tasks: { train: string; evaluate: string; submit: string };
  /** Set for a command that expects to start in the app's folder. */
  launcher?: {
    /** Whether the script lasts for more than one task. */
    once: boolean;
    /** Real seconds that it has to exit by itself. */
    shutdownSeconds: number;
    /** Runs each time that it has ended. */
    cleanUp?: Command;
  };
}

type Result = Required<Omit<TaskResult, "bytes">>;

/** An exception that the script did not catch. Its exit status may not show it. */
interface Crash {
  traceback: string;
  /** Whether it ends the process, which one in another thread does not. */
  fatal: boolean;
}

/** The script's side of the conversation, which python/_covey/session.py describes. */
type Message =
  | { type: "ready"; alone: boolean }
  | { type: "result" } & Result
  | { type: "analytics"; summary: Summary }
  | { type: "notice"; text: string }
  | { type: "data"; split: "train" | "test" }
  | { type: "failure" } & Crash;

/** Ample for Python to close its files and exit, on a busy machine too. */
const LEAST_SHUTDOWN_SECONDS = 10;

/** The tensors that the task had too, as changes from those. */
function asChange(weights: Weights, sent: Weights): Weights {
  const shared = Object.entries(weights).filter(([name]) => Object.hasOwn(sent, name));
  if (shared.length > 0) return changeOf({ weights: Object.fromEntries(shared) }, sent);
  throw new RunError(
    `params_transfer_type is DIFF, but the script sent ${listNames(Object.keys(weights))} ` +
      `and the model has ${listNames(Object.keys(sent))}. Use the model's names.`,
  );
}

async function record(analytics: Summary, ctx: ClientEngine): Promise<void> {
  if (analytics.type === "SCALAR") ctx.metric(analytics.tag, analytics.value);
  if (analytics.type === "IMAGE") {
    const { checkSummary }: typeof import("../../formats/tensorboard.ts") = await import(
      import.meta.resolve("../../formats/tensorboard.ts")
    );
    checkSummary(analytics);
  }
  ctx.notify({ analytics });
}

/** Runs a script written for NVFlare's Client API, in a Python process that starts when needed. */
export class PythonScript implements Executor {
  /** Between tasks, a script that is waiting for the next. */
  #script?: PythonProcess;
  /** False for the first rank of a distributed script, whose other ranks never end by themselves. */
  #alone = true;
  #crash?: Crash;

  constructor(private readonly args: Args) {}

  async execute(task: Task, ctx: ClientEngine): Promise<TaskResult> {
    const { sendsChange, tasks, launcher } = this.args;
    const waiting = this.#script;
    const script = waiting ?? this.#start(this.args.command, ctx);
    this.#script = undefined;
    const result = await this.#closeAfter(
      this.#converse(script, !!waiting, task, ctx),
      script,
      ctx,
    );
    if (launcher?.once === false) await this.#dismiss("leave", ctx);

    const subtracts = sendsChange && result.kind === "WEIGHTS" && task.name !== tasks.submit &&
      [result.weights, task.weights].every((weights) => Object.keys(weights).length > 0);
    if (!subtracts) return result;
    return { ...result, weights: asChange(result.weights, task.weights), kind: "WEIGHT_DIFF" };
  }

  async onEvent(event: ClientEvent, ctx: ClientEngine): Promise<void> {
    if (event === "END_RUN") await this.#dismiss("end", ctx);
    else if (event === "SWAP_OUT") await this.#dismiss("leave", ctx);
  }

  /**
   * A task lasts until the script asks for the next one, or exits. So what it does after sending
   * belongs to the same round, whether or not it is then swapped out.
   */
  async #converse(
    script: PythonProcess,
    isReady: boolean,
    task: Task,
    ctx: ClientEngine,
  ): Promise<Result> {
    if (isReady || await this.#hear(script, ctx)) {
      if (isReady) script.output.forget();
      await script.send({ ...task, type: "task", seed: drawSeed(ctx.random) }, "task");
      const answer = await this.#hear(script, ctx);
      if (answer?.type === "result") {
        const waits = !!await this.#hear(script, ctx);
        if (waits) this.#script = script;
        const { type: _, ...result } = answer;
        if (waits || (!this.#crash && await script.ended === 0)) return result;
      }
    }
    const { name } = this.args;
    const failure = await this.#failureOf(script, true);
    if (ctx.signal.aborted) throw new RunError(`${name} was stopped, since the run has ended.`);
    if (failure) throw new RunError(`${name} ${failure}`);
    throw new RunError(
      `${name} exited without answering the task. It must call flare.receive() and then ` +
        "flare.send(), usually in the loop `while flare.is_running():`.",
    );
  }

  /** The next `ready` or `result`. There is none once the script has ended or crashed. */
  async #hear(script: PythonProcess, ctx: ClientEngine): Promise<Message | undefined> {
    for (let message; (message = await script.receive<Message>());) {
      if (message.type === "ready") this.#alone = message.alone;
      if (message.type === "analytics") await record(message.summary, ctx);
      else if (message.type === "notice") ctx.log.warn(message.text);
      else if (message.type === "data") {
        const answer = await ctx.data(message.split).catch(({ message }) => ({ error: message }));
        await script.send(answer, "data");
      } else if (message.type !== "failure") return message;
      else {
        this.#crash = message;
        break;
      }
    }
  }

  /** How a script that has fallen silent failed, if it did. `ends` is whether it will exit. */
  async #failureOf(script: PythonProcess, ends: boolean): Promise<string | undefined> {
    const crash = this.#crash;
    // After a crash, other threads or ranks may never end.
    const ended = crash
      ? crash.fatal && this.#alone &&
        await script.finishesWithin(LEAST_SHUTDOWN_SECONDS * 1000, script.ended)
      : ends;
    if (ended && await script.ended !== 0) return await script.describeExit();
    return crash && `raised an exception:\n${crash.traceback}`;
  }

  /** After `end` the script's loop is over and it goes on; after `leave` it exits on the spot. */
  async #dismiss(order: "end" | "leave", ctx: ClientEngine): Promise<void> {
    const script = this.#script;
    this.#script = undefined;
    if (script) await this.#closeAfter(this.#awaitExit(script, order, ctx), script, ctx);
  }

  async #awaitExit(
    script: PythonProcess,
    order: "end" | "leave",
    ctx: ClientEngine,
  ): Promise<void> {
    const { name, launcher } = this.args;
    script.output.forget();
    await script.send({ type: order }, order);
    const failure = this.#hear(script, ctx).then(() => this.#failureOf(script, this.#alone));
    const seconds = Math.max(LEAST_SHUTDOWN_SECONDS, launcher?.shutdownSeconds ?? 0);
    const patient = order === "end" && !launcher;
    if (!patient && !await script.finishesWithin(seconds * 1000, failure)) {
      ctx.log.warn(`${name} was killed, since it had not exited ${seconds} s after its last task.`);
    } else if (await failure && !ctx.signal.aborted) {
      throw new RunError(`After its last task, ${name} ${await failure}`);
    }
  }

  /** Ends the script after `work`, and cleans up. An error of `work` comes before the clean-up's. */
  async #closeAfter<T>(work: Promise<T>, script: PythonProcess, ctx: ClientEngine): Promise<T> {
    const [outcome] = await Promise.allSettled([work]);
    const failure = this.#script ? undefined : await this.#close(script, ctx);
    if (failure && outcome.status === "fulfilled") throw new RunError(failure);
    if (failure) ctx.log.warn(failure);
    return await work;
  }

  /** Gives the failure of the clean-up, if there is one. */
  async #close(script: PythonProcess, ctx: ClientEngine): Promise<string | undefined> {
    await script.close();
    const command = this.args.launcher?.cleanUp;
    if (!command || ctx.signal.aborted) return undefined;
    const cleaner = this.#start(command, ctx);
    const failure = await this.#failureOf(cleaner, true);
    await cleaner.close();
    return failure && !ctx.signal.aborted ? `clean_up_script ${failure}` : undefined;
  }

  #start(command: Command, ctx: ClientEngine): PythonProcess {
    const { python, customDir, forkServer, launcher, tasks } = this.args;
    this.#crash = undefined;
    if (launcher) this.#linkApp(ctx.runDir);
    return new PythonProcess({
      python,
      command: fillSecrets(command),
      customDir,
      forkServer,
      cwd: ctx.runDir,
      env: clientEnvironment(this.args.clients, ctx.gpuIds),
      // The same at each restart, so that a script splits its data alike every time.
      seed: drawSeed(createRandom(ctx.seed, "python", ctx.site)),
      settings: {
        site_name: ctx.site,
        job_id: RUN_FOLDER,
        requires_metrics: !!this.args.requiresMetrics,
        meta_returns: !!this.args.metaReturns,
        TASK_EXCHANGE: {
          exchange_format: this.args.format,
          server_expected_format: "numpy",
          transfer_type: this.args.sendsChange ? "DIFF" : "FULL",
          train_with_eval: this.args.trainWithEvaluation,
          train_task_name: tasks.train,
          eval_task_name: tasks.evaluate,
          submit_model_task_name: tasks.submit,
        },
      },
      log: ctx.log,
      signal: ctx.signal,
    });
  }

  /**
   * Links the app's folders into the run's folder, so that paths such as `custom/data.csv` work
   * from there.
   */
  #linkApp(runDir: string): void {
    for (const name of ["custom", "config"]) {
      const [target, link] = [join(dirname(this.args.customDir), name), join(runDir, name)];
      if (!statOf(target)) continue;
      // A link from before a resume is made again, since the job may have been moved.
      if ([...Deno.readDirSync(runDir)].some((entry) => entry.name === name && entry.isSymlink)) {
        Deno.removeSync(link);
      }
      if (!statOf(link)) Deno.symlinkSync(target, link);
    }
  }
}
