import type { z } from "../../deps/zod.ts";
import type { Kind, Part, Reference } from "../../core/part.ts";
import type { Concern } from "../../core/server.ts";

/** What an argument schema can ask about the job that it stands in. */
export interface Tools {
  /** Every client's name. */
  clients: readonly string[];
  jobName: string;
  /** `--python`, else `python3`. */
  python: string;
  /** The absolute path of the app's `custom/`, which may not exist. */
  customDir: string;
  /**
   * A path to a file or folder that the run reads, made absolute: from the working directory if it
   * came from `--set`, else from the app's folder (or from `custom/`). It need not exist. A resume
   * checks that its content has not changed. What matches `ending` is no part of the path.
   */
  input(base?: "app" | "custom", ending?: RegExp): z.ZodType<string, string>;
  /** A relative path that stays inside the site's run folder. */
  output(): z.ZodType<string, string>;
  /** The id of an entry of `components` of that kind. `""` and `null` give `undefined`. */
  reference(kind: Kind): z.ZodType<Reference | undefined, string | null>;
  /** A component of that kind, written in place. */
  nested(kind: Kind): z.ZodType<Part>;
  /**
   * Takes over the entry of `components` with this id, which is then not built: for what only
   * describes something, such as a Python class. Gives its class path and arguments as written.
   */
  claim(id: string): { path: string; args: Record<string, unknown> } | undefined;
  /** Whether `components` has an entry with this id. */
  has(id: string): boolean;
  /** The class path of the entry of `components` with this id, as it is written. */
  pathOf(id: string | undefined): string | undefined;
  /** Runs a check that needs a module of its own, once all is read. It may throw an `InputError`. */
  checkLater(check: () => Promise<void>): void;
  /** Says that an argument is accepted but has no effect here, in `covey check` and the log. */
  note(message: string): void;
  /**
   * Declares that an argument has no effect, whether or not it was given. `reason` completes "has
   * no effect: ...". The default concern is `notice`.
   */
  unused(argument: string, reason: string, concern?: Concern): void;
}

/** A built-in component, as jobs name it. */
export interface Entry {
  /**
   * Its class paths: `covey.X` for Covey's own, and NVFlare's current path followed by older ones.
   * The last segment of each also serves as a short `name`.
   */
  paths: string[];
  /** What it can be used as. Anything may stand in `components`. */
  kinds: Kind[];
  /** Where it can run. Default: the side that its kinds imply, and both for filters. */
  side?: "server" | "client";
  /** Why its clients cannot run on another machine, if they cannot. */
  localOnly?: string;
  /** Checks the job's `args` and maps them to a part, or to none if they switch it off. Use `z.strictObject`. */
  args(tools: Tools): z.ZodType<Part | undefined>;
}
