import { z } from "../deps/zod.ts";
import type { Executor } from "../core/client.ts";
import { InputError } from "../core/errors.ts";
import type { LogEntry } from "../core/log.ts";
import type { JobDefinition } from "../job/definition.ts";
import { Findings, Place } from "../job/findings.ts";
import { findJobScript } from "../job/script.ts";
import type { NatsOptions } from "../pools/cluster/options.ts";

/** How far a run has come. */
export interface Progress {
  /** The workflow's id. */
  workflow: string;
  /** The round under way, as `metrics.jsonl` numbers it. */
  round: number;
  /** How many of the workflow's rounds are over. */
  roundsDone: number;
  /** How many rounds the workflow runs; 0 for tasks outside any round. */
  numRounds: number;
  /** How many of the round's clients have been heard from, or given up on. */
  clientsDone: number;
  /** How many clients have been asked in this round. */
  clientsAsked: number;
  /** How many of their updates counted. */
  clientsCounted: number;
  /** Whether the round has just ended. */
  roundOver: boolean;
  /** The latest value of each metric: the server's own, or else the mean over the clients. */
  metrics: Record<string, number>;
  /** The names in `metrics` that this round has measured, once it has ended. */
  measured?: string[];
}

/** What to run, and how. The command's flags have the same names. */
export interface SimulateOptions {
  /** A job's folder, a `job.py`, a bundled job's name, or the job as an object. */
  job: string | JobDefinition;
  /** The command-line arguments of a `job.py`. */
  args?: readonly string[];
  /** Where results go. Default: `simulator_workspace`. */
  workspace?: string;
  /** Makes the clients `site-1` to `site-N`. Default: those of the deploy map, or else two. */
  nClients?: number;
  /** The clients' names, as a list or with commas between. It wins over `nClients`. */
  clients?: string | readonly string[];
  /** How many Web Workers. Default: the clients or the cores, whichever are fewer. */
  threads?: number;
  /** GPU groups, such as `"0,1"`. */
  gpu?: string;
  /** More clients than this are refused. Default: 100. */
  maxClients?: number;
  /** Default: 0. */
  seed?: number;
  /** New values for top-level variables of the job's configs. */
  set?: Record<string, unknown>;
  /** Where updates are averaged. Default: `auto`, which is a hardware adapter or else the CPU. */
  aggregate?: "auto" | "webgpu" | "cpu";
  /** Runs clients in the calling thread. Default: only if one of their components is defined there. */
  inline?: boolean;
  /** Takes every task, in place of the job's executors. A class is built for each client. */
  executor?: Executor | (new (args: never) => Executor);
  /** Gives END_RUN also to clients that never had a task. */
  endRunForAll?: boolean;
  /** Real seconds after which a task counts as hung. Default: 3600, and none inline. 0 is none. */
  taskTimeout?: number;
  /** Goes on from the workspace's last checkpoint, if it has one. */
  resume?: boolean;
  /** The Python that runs Client API scripts. Default: `python3`. */
  python?: string;
  /** Runs the clients on the workers of a NATS server, given by its URL or with credentials. */
  nats?: string | NatsOptions;
  /** Stops the run, which then rejects with the signal's reason and can be resumed. */
  signal?: AbortSignal;
  /** Whether `ctx.log.debug` is recorded. */
  verbose?: boolean;
  /** Gets every log message. Default: warnings and errors go to the console. */
  onLog?(entry: LogEntry): void;
  /** Called as clients finish, and at the end of each round. */
  onProgress?(progress: Progress): void;
}

const callback = z.custom((value) => typeof value === "function", "must be a function.");

/** Refuses options that a type checker would have, since notebooks and JavaScript have none. */
export function checkOptions(options: SimulateOptions): void {
  const shape = {
    job: z.unknown().nonoptional(),
    args: z.array(z.string()).optional(),
    workspace: z.string().min(1).optional(),
    nClients: z.int().min(0).optional(),
    clients: z.union([z.string(), z.array(z.string())], "must be a list of names.").optional(),
    threads: z.int().min(0).optional(),
    gpu: z.string().optional(),
    maxClients: z.int().min(1).optional(),
    seed: z.int().optional(),
    set: z.record(z.string(), z.unknown()).optional(),
    aggregate: z.enum(["auto", "webgpu", "cpu"]).optional(),
    inline: z.boolean().optional(),
    executor: z.unknown().optional(),
    endRunForAll: z.boolean().optional(),
    taskTimeout: z.number().min(0).optional(),
    resume: z.boolean().optional(),
    python: z.string().min(1).optional(),
    nats: z.union([z.string().min(1), z.looseObject({ url: z.string().min(1) })], "needs a URL.")
      .optional(),
    signal: z.instanceof(AbortSignal).optional(),
    verbose: z.boolean().optional(),
    onLog: callback.optional(),
    onProgress: callback.optional(),
  } satisfies Record<keyof SimulateOptions, z.ZodType>;
  const findings = new Findings();
  findings.parse(z.strictObject(shape), options, new Place("options"));
  findings.throwIfAny();
  if (options.args?.length && !findJobScript(options.job)) {
    throw new InputError(
      `There are too many arguments: "${options.args[0]}" has no use, since only a job.py takes ` +
        "arguments of its own. Change the variables of other jobs with --set KEY=VALUE.",
    );
  }
}
