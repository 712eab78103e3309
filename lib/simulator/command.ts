import { parseValue } from "../job/variables.ts";
import { publicUrl } from "../pools/cluster/options.ts";
import type { SimulateOptions } from "./options.ts";

/** Where a job's folder is temporary, this holds the command that made it, or `null` if none did. */
export const COMMAND = Symbol("command");

export type RecordedOptions = SimulateOptions & { [COMMAND]?: string[] | null };

/** A value as `--set` reads it back. */
function spell(value: unknown): string {
  return typeof value === "string" && parseValue(value) === value ? value : JSON.stringify(value);
}

/** The arguments of `covey` for the same run, if it has any: a job in memory does not. */
export function commandFor(options: RecordedOptions): string[] | undefined {
  if (COMMAND in options) return options[COMMAND] ?? undefined;
  const { job, args = [], clients, set = {} } = options;
  const nats = typeof options.nats === "string" ? { url: options.nats } : options.nats;
  if (typeof job !== "string" || options.executor) return undefined;
  if (Object.values(set).some((value) => typeof value === "function")) return undefined;
  const flags: [string, string | number | boolean | undefined][] = [
    ["-w", options.workspace],
    ["-n", options.nClients],
    ["-c", typeof clients === "string" ? clients : clients?.join(",")],
    ["-t", options.threads],
    ["-gpu", options.gpu],
    ["-m", options.maxClients],
    ["--seed", options.seed],
    ...Object.entries(set).map((
      [key, value],
    ): [string, string] => ["--set", `${key}=${spell(value)}`]),
    ["--aggregate", options.aggregate],
    ["--inline", options.inline],
    ["--end_run_for_all", options.endRunForAll],
    ["--task-timeout", options.taskTimeout],
    ["--nats", nats && publicUrl(nats.url)],
    ["--nats-creds", nats?.creds],
    ["--nats-tls-ca", nats?.tlsCa],
    ["--nats-tls-cert", nats?.tlsCert],
    ["--nats-tls-key", nats?.tlsKey],
    ["--python", options.python],
  ];
  const words = flags.flatMap(([flag, value]) =>
    value === undefined || value === false ? [] : value === true ? [flag] : [flag, `${value}`]
  );
  return ["simulate", job, ...words, ...args.length > 0 ? ["--", ...args] : []];
}

/** The arguments of `covey` that go on with the run. */
export function resumeCommandFor(options: SimulateOptions): string[] {
  const { args = [] } = options;
  const words = commandFor(options)!;
  return words.toSpliced(words.length - (args.length && args.length + 1), 0, "--resume");
}
