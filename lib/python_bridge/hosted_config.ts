/** A site's config, as the process that hosts its Python classes gets it. */
import type { Kind } from "../core/part.ts";

/** Every component is known by its place in the config, such as `components[2]`. */
export type Key = string;

export interface HostedComponent {
  key: Key;
  /** What other components know it by, if it has an id. */
  id?: string;
  /** What the job uses it as. */
  kinds: Kind[];
  /** The class path or short name. It is absent for a component that Covey runs. */
  path?: string;
  /** A component that Covey runs appears in here as `{ $covey: key }`. */
  args?: Record<string, unknown>;
}

export interface HostedFilters {
  table: "task" | "result";
  tasks: string[];
  direction: "in" | "out" | "inout";
  keys: Key[];
}

export interface HostedConfig {
  side: "server" | "client";
  /** `--python`. */
  python: string;
  /** The folder of a fork server, which has imported NVFlare already, if there is one. */
  forkServer?: string;
  jobName: string;
  clients: readonly string[];
  /** The app's folder, absolute. */
  app: string;
  /** The config file, absolute. It is absent for a job that was given as an object. */
  file?: string;
  /** The config's top-level variables, of which NVFlare reads some as settings. */
  variables: Record<string, unknown>;
  /** In the order of the file. */
  components: HostedComponent[];
  executors: { tasks: string[]; key: Key }[];
  filters: HostedFilters[];
  /** Whether clients exchange messages outside tasks. They must then all be running at once. */
  peers: boolean;
  /** For the server: the clients that host Python classes too. */
  hostedClients?: string[];
}

/** A task of Covey's own, which asks a client what it has done since it was last asked. */
export const POLL_TASK = "covey:poll";
