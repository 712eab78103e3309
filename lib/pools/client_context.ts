import { join } from "node:path";
import { checkMetric, checkSeconds } from "../core/checks.ts";
import { type ClientData, type ClientEngine, WITHOUT_DATA } from "../core/client.ts";
import { RunError } from "../core/errors.ts";
import { createLog, type LogEntry } from "../core/log.ts";
import { createRandom, type Random } from "../core/random.ts";
import { suggest } from "../core/suggest.ts";
import type { Log, PlainData } from "../core/task.ts";
import { cloneTensor, type Weights } from "../core/tensor.ts";
import type { FederatedData } from "../data/samples.ts";
import { makeFolder, RUN_FOLDER } from "../formats/files.ts";
import type { ClientTask, EncodedResult, Setup, WorkerSlot } from "./pool.ts";

/** What a thread provides to the contexts of its clients. */
export interface ThreadServices {
  setup: Pick<Setup, "seed" | "workspace" | "logLevel" | "taskTimeout">;
  slot: WorkerSlot;
  shared: Map<string, unknown>;
  signal: AbortSignal;
  gpu(): Promise<GPUDevice | null>;
  log(entry: LogEntry): void;
}

/** A client's `ctx`. Its methods are fields, so that they can be passed around on their own. */
export class SiteContext implements ClientEngine {
  readonly site: string;
  readonly index: number;
  readonly component: <T>(id: string) => T;
  state: PlainData = {};
  /** The component that is running, for the log. */
  source = "ClientRunner";
  /** Where the task under way collects its time, metrics and notices. */
  result: EncodedResult = { seconds: 0, ms: 0, listens: false };
  cores = 1;
  sentWeights?: Weights;
  copy = cloneTensor;
  readonly #thread: ThreadServices;
  #key = "";
  #stage = "";
  #random?: Random;
  #log?: Log;
  #runDir?: string;

  constructor(
    { site, index }: ClientTask,
    thread: ThreadServices,
    component: <T>(id: string) => T,
  ) {
    this.site = site;
    this.index = index;
    this.component = component;
    this.#thread = thread;
  }

  /**
   * Each event and each task has its own random stream, so the extra events of a swap do not change
   * the numbers that a task draws.
   */
  useStream(key: string, stage: string): void {
    this.#key = key;
    this.#stage = stage;
    this.#random = undefined;
  }

  readonly random = (): number =>
    (this.#random ??= createRandom(this.seed, "client", this.site, this.#key, this.#stage))();

  readonly sleep = (seconds: number): Promise<void> => {
    checkSeconds(seconds);
    // Only sleeping during a task counts. The number of other events depends on `-t`, which must
    // not affect the result.
    if (this.#stage === "task") this.result.seconds += seconds;
    return Promise.resolve();
  };

  readonly metric = (name: string, value: number): void => {
    checkMetric(name, value);
    (this.result.metrics ??= []).push([name, value]);
  };

  readonly gpu = (): Promise<GPUDevice | null> => this.#thread.gpu();

  readonly shared = <T>(key: string): T => {
    const { shared } = this.#thread;
    this.reportRead(key);
    if (shared.has(key)) return shared.get(key) as T;
    throw new RangeError(`The server shares nothing as "${key}". ${suggest(key, shared.keys())}`);
  };

  peek<T>(key: string): T | undefined {
    return this.#thread.shared.get(key) as T | undefined;
  }

  readonly data = async (split = "train"): Promise<ClientData> => {
    const training = this.peek<{ data: FederatedData }>("training");
    if (!training) {
      throw new RunError(
        "The client has no share of any data. Make covey.Training the server's persistor.",
      );
    }
    if (split === "train") this.reportRead("training");
    const { clientData }: typeof import("../data/client_data.ts") = await import(
      import.meta.resolve("../data/client_data.ts")
    );
    return clientData(training.data, this.index, split);
  };

  /** Tells the server, once in a task, that something which it offers has been read. */
  readonly reportRead = (name: string): void => {
    if (!this.result.reads?.includes(name)) (this.result.reads ??= []).push(name);
  };

  get clientsWithoutData(): number[] | undefined {
    return this.peek(WITHOUT_DATA);
  }

  notify(notice: PlainData): void {
    (this.result.notices ??= []).push(notice);
  }

  get log(): Log {
    return this.#log ??= createLog(this.#thread.setup.logLevel, (level, message) => {
      this.#thread.log({ time: Date.now(), site: this.site, source: this.source, level, message });
    });
  }

  get runDir(): string {
    return this.#runDir ??= makeFolder(join(this.#thread.setup.workspace, this.site, RUN_FOLDER));
  }

  get seed(): number {
    return this.#thread.setup.seed;
  }

  get taskTimeout(): number {
    return this.#thread.setup.taskTimeout;
  }

  get signal(): AbortSignal {
    return this.#thread.signal;
  }

  get gpuIds(): readonly number[] {
    return this.#thread.slot.gpuIds;
  }

  get resident(): boolean {
    return this.#thread.slot.resident;
  }
}
