/** The options of a script's run: its own, unless the user has given others. */
import { join, resolve } from "node:path";
import type { RunRequest } from "../python_bridge/script_process.ts";
import { COMMAND, commandFor, type RecordedOptions } from "./command.ts";
import type { SimulateOptions } from "./options.ts";

function countClients({ clients = [], nClients = 0 }: RunRequest): number {
  return (typeof clients === "string" ? clients.split(",") : clients).length || nClients;
}

/** With `-w`, the script's first workspace is that folder, and its others are `run-2` and so on. */
export class WorkspaceChoice {
  readonly #named: string[] = [];

  constructor(private readonly given: string | undefined) {}

  for(named: string): string {
    if (this.given === undefined) return named;
    if (!this.#named.includes(named)) this.#named.push(named);
    const number = this.#named.indexOf(named) + 1;
    return resolve(number === 1 ? this.given : join(this.given, `run-${number}`));
  }
}

export function optionsForRun(
  given: SimulateOptions,
  request: RunRequest,
  workspace: string,
): RecordedOptions {
  const { args: _, ...rest } = given;
  const { clients, nClients } = given.clients?.length || given.nClients ? given : request;
  // NVFlare gives each client a thread to keep it alive, which Covey does when given no number.
  const keepsAllAlive = (request.threads ?? 0) >= (countClients(request) || Infinity);
  return {
    ...rest,
    job: request.job,
    workspace,
    clients,
    nClients,
    threads: given.threads ?? (keepsAllAlive || given.nats ? undefined : request.threads),
    gpu: given.gpu ?? request.gpu,
    maxClients: given.maxClients ?? request.maxClients,
    endRunForAll: given.endRunForAll ?? request.endRunForAll,
    [COMMAND]: commandFor(given) ?? null,
  };
}
