import type { Part } from "./part.ts";

/** In a client's arguments, this text becomes its name when the component is built. */
export const SITE_NAME = "{SITE_NAME}";

/** What one config file describes, validated. Each part is one object wherever it appears. */
export interface SitePlan {
  /** The config file, for messages. */
  file: string;
  /** Every top-level part, in the order of the file. */
  parts: Part[];
  /** By id. A disabled component is `null`. */
  components: Map<string, Part | null>;
  /** By task name. */
  taskFilters: Map<string, Part[]>;
  resultFilters: Map<string, Part[]>;
}

export interface ClientPlan extends SitePlan {
  executors: { pattern: string; executor: Part }[];
}

export interface ServerPlan extends SitePlan {
  workflows: { id: string; workflow: Part }[];
}
