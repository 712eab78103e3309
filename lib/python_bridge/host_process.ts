/** A process that hosts Python classes, and the calls that go both ways. See _covey/host/calls.py. */
import { join } from "node:path";
import { explain, RunError } from "../core/errors.ts";
import type { Log, PlainData } from "../core/task.ts";
import { clientEnvironment } from "./environment.ts";
import { HOST_SOURCES } from "./host_sources.ts";
import type { HostedConfig } from "./hosted_config.ts";
import { type Launch, PythonProcess } from "./process.ts";

type Message =
  | { type: "call"; id?: number; method: string; args: PlainData }
  | { type: "return"; id: number; value?: unknown; error?: string };

/** What Python may call. A method that it does not wait for must not be asynchronous. */
export type Methods = Record<string, (args: never) => unknown>;

interface Options extends Pick<Launch, "cwd" | "site" | "env" | "seed" | "signal"> {
  config: HostedConfig;
  /** The module of `_covey.host` that answers the calls. */
  role: "check" | "client" | "server";
  log: Log;
  methods?: Methods;
}

/** Ample for Python to close its files and exit, on a busy machine too. */
const EXITING_MS = 10_000;

/** The modules of the classes that are named anywhere in `value`. */
function modulesIn(value: unknown): string[] {
  if (typeof value !== "object" || value === null) return [];
  const { path, class_path = path } = value as Record<string, unknown>;
  const module = typeof class_path === "string" && /^(\w+(\.\w+)*)\.\w+$/.exec(class_path)?.[1];
  return [...module ? [module] : [], ...Object.values(value).flatMap(modulesIn)];
}

/** What is the same for every process of this config and role. */
export function hostLaunch(
  config: HostedConfig,
  role: Options["role"],
): Omit<Launch, "seed" | "settings" | "log" | "signal"> {
  return {
    python: config.python,
    command: [null, "-m", "_covey.host", role],
    customDir: join(config.app, "custom"),
    env: clientEnvironment(config.clients.length, []),
    sources: HOST_SOURCES,
    installedNvflare: true,
    forkServer: config.forkServer,
    // The other roles start only once, so nothing is gained by importing ahead of them.
    modules: role === "client" ? modulesIn(config.components) : [],
  };
}

export class HostProcess {
  readonly #process: PythonProcess;
  readonly #methods: Methods;
  readonly #log: Log;
  readonly #waiting = new Map<number, PromiseWithResolvers<unknown>>();
  #calls = 0;
  /** Messages are written one after another, since each takes several writes. */
  #sending: Promise<unknown> = Promise.resolve();
  /** Why no call can be answered any more. */
  #ended?: Error;

  constructor({ config, role, log, methods, ...launch }: Options) {
    this.#log = log;
    this.#methods = {
      log: ({ level, message }: { level: keyof Log; message: string }) => log[level](message),
      ...methods,
    };
    this.#process = new PythonProcess({
      ...hostLaunch(config, role),
      ...launch,
      settings: {},
      log,
    });
    this.#read();
  }

  get alive(): boolean {
    return !this.#ended;
  }

  #send(message: Message): Promise<void> {
    const sent = this.#sending.then(() => this.#process.send(message, "What Python is sent"));
    this.#sending = sent.catch(() => {});
    return sent;
  }

  /** Rejects with a `RunError` that has the Python traceback. */
  async call<T = void>(method: string, args: object = {}): Promise<T> {
    if (this.#ended) throw this.#ended;
    const id = ++this.#calls;
    const answer = Promise.withResolvers<unknown>();
    this.#waiting.set(id, answer);
    this.#send({ type: "call", id, method, args }).catch(answer.reject);
    try {
      return await answer.promise as T;
    } finally {
      this.#waiting.delete(id);
    }
  }

  /** A call that has no answer. Python handles it before any later one. */
  tell(method: string, args: object): void {
    this.#send({ type: "call", method, args }).catch((error) => this.#log.warn(explain(error)));
  }

  async #read(): Promise<void> {
    for (let message; (message = await this.#process.receive<Message>());) {
      if (message.type === "call") this.#answer(message.method, message.args, message.id);
      else if (message.error === undefined) this.#waiting.get(message.id)?.resolve(message.value);
      else this.#waiting.get(message.id)?.reject(new RunError(message.error));
    }
    this.#ended = new RunError(`Python ${await this.#process.describeExit()}`);
    for (const { reject } of this.#waiting.values()) reject(this.#ended);
  }

  async #answer(method: string, args: PlainData, id?: number): Promise<void> {
    try {
      const value = await this.#methods[method](args as never);
      if (id !== undefined) await this.#send({ type: "return", id, value });
    } catch (error) {
      if (id === undefined) this.#log.warn(explain(error));
      else await this.#send({ type: "return", id, error: explain(error) });
    }
  }

  /** Lets Python exit as a program does, so that the files that it has open are written whole. */
  async exit(): Promise<void> {
    this.tell("exit", {});
    if (!await this.#process.finishesWithin(EXITING_MS, this.#process.ended)) {
      this.#log.warn(
        `Python was killed, since it had not exited after ${EXITING_MS / 1000} s. ` +
          "A class may have left a thread running.",
      );
    }
    await this.kill();
  }

  kill(): Promise<void> {
    return this.#process.close();
  }
}
