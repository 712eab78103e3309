/** Checks one config file, whose variables are resolved, and makes the site's plan. */
import { z } from "../deps/zod.ts";
import { partsIn } from "../core/build.ts";
import { Findings, isRecord, type Place } from "./findings.ts";
import { isReference, type Kind, type Part } from "../core/part.ts";
import type { ClientPlan, ServerPlan, SitePlan } from "../core/site_plan.ts";
import { nearest, suggest } from "../core/suggest.ts";
import { POLL_TASK } from "../python_bridge/hosted_config.ts";
import type { ConfigFile } from "./folder.ts";
import { findEntry } from "./catalog/table.ts";
import { HostedSite, isMovable } from "./hosted_site.ts";
import { classPathOf, type JobContext, SpecReader } from "./specs.ts";
import { STRUCTURE } from "./variables.ts";

const TASKS = z.array(z.string().min(1)).min(1);
const CHAINS = z.array(z.strictObject({
  tasks: TASKS,
  filters: z.array(z.unknown()).min(1),
  direction: z.string().toLowerCase().pipe(z.enum(["in", "out", "inout"])).nullish(),
})).nullish();
const COMPONENTS = z.array(z.looseObject({ id: z.string().min(1) })).nullish();
const WORKFLOWS = z.array(z.unknown()).min(1);
const EXECUTORS = z.array(z.looseObject({ tasks: TASKS, executor: z.unknown().nonoptional() })).min(
  1,
);

class SiteReader {
  readonly specs: SpecReader;
  readonly hosted: HostedSite;
  readonly #config: ConfigFile;
  readonly #findings: Findings;
  /** The top-level parts, by the key that they stand under. */
  readonly #parts = new Map<string, Part[]>();
  readonly #components = new Map<string, Part | null>();

  constructor(
    config: ConfigFile,
    side: "server" | "client",
    job: JobContext,
    movesBuiltins: boolean,
  ) {
    const { values, place, folder } = this.#config = config;
    const findings = this.#findings = job.findings;
    const listed = Array.isArray(values.components) ? values.components.filter(isRecord) : [];
    const { python, clients, name: jobName } = job;
    this.hosted = new HostedSite(config, { side, python, clients, jobName }, movesBuiltins);
    const specById = (id: string) => listed.find((spec) => spec.id === id);
    this.specs = new SpecReader(job, side, folder, specById, this.hosted);
    if (values.format_version !== 2) {
      findings.problem(place.at("format_version"), "must be the number 2.");
    }
    for (const [key, value] of Object.entries(values)) {
      const best = Array.isArray(value) && value.some(isRecord) && nearest(key, STRUCTURE);
      if (best && !(best in values)) {
        findings.warn(place.at(key), `is only a variable. Did you mean "${best}"?`);
      }
    }
    const foreign = side === "server" ? "executors" : "workflows";
    if (foreign in values) {
      findings.warn(place.at(foreign), `has no effect in the ${side}'s config.`);
    }
  }

  list<T>(key: string, schema: z.ZodType<T[] | null | undefined>): [T, Place][] {
    const place = this.#config.place.at(key);
    const items = this.#findings.parse(schema, this.#config.values[key], place) ?? [];
    return items.map((item, i) => [item, place.at(i)]);
  }

  /** A component that cannot be disabled. */
  required(key: string, spec: unknown, kind: Kind, place: Place): Part | undefined {
    const part = this.specs.read(spec, kind, place);
    if (part === null) {
      return this.#findings.problem(place, `a ${kind} cannot be disabled. Remove it.`);
    }
    if (part) this.#keep(key, part);
    return part;
  }

  #keep(key: string, part: Part): void {
    this.#parts.set(key, [...this.#parts.get(key) ?? [], part]);
  }

  #filters(key: string, kind: Kind, direction: "in" | "out"): Map<string, Part[]> {
    const byTask = new Map<string, Part[]>();
    for (const [chain, place] of this.list(key, CHAINS)) {
      const keys: string[] = [];
      const filters = chain.filters.flatMap((spec, i) => {
        const part = this.required(key, spec, kind, place.at("filters", i));
        if (part) keys.push(place.at("filters", i).path);
        return part ?? [];
      });
      this.hosted.config.filters.push({
        table: kind === "task filter" ? "task" : "result",
        tasks: chain.tasks,
        direction: chain.direction ?? direction,
        keys,
      });
      if (![direction, "inout"].includes(chain.direction ?? direction)) {
        // Clients that send tasks to each other filter in both directions.
        if (this.specs.side === "server" || !this.hosted.movesBuiltins) {
          this.#findings.warn(
            place.at("direction"),
            `these filters never run: here, only "${direction}" occurs.`,
          );
        }
        continue;
      }
      for (const task of chain.tasks) {
        if (task.includes("*")) {
          this.#findings.warn(
            place.at("tasks"),
            `filters take exact task names, so "${task}" matches no task.`,
          );
        }
        if (byTask.has(task)) {
          this.#findings.problem(
            place.at("tasks"),
            `"${task}" already has filters. Put them in one list.`,
          );
        }
        byTask.set(task, filters);
      }
    }
    return byTask;
  }

  #readComponents(): void {
    // Another component may claim this one, and its problems then do not count. That is known only
    // when all have been read, so each has its own findings.
    const read = this.list("components", COMPONENTS).map(([spec, place]) => {
      const findings = new Findings();
      return {
        id: spec.id,
        place,
        findings,
        part: this.specs.read(spec, "component", place, findings),
      };
    });
    const ids = new Set<string>();
    for (const { id, place, findings, part } of read) {
      if (ids.has(id)) {
        this.#findings.problem(place.at("id"), `"${id}" is used twice. Give each its own id.`);
      }
      ids.add(id);
      if (this.specs.claimed.has(id)) {
        this.hosted.remove(place);
        continue;
      }
      this.hosted.name(place, id);
      this.#findings.absorb(findings);
      this.#components.set(id, part ?? null);
      if (part) this.#keep("components", part);
    }
  }

  #checkReferences(): void {
    for (const { id, kind, place } of this.specs.references) {
      const part = this.#components.get(id);
      const kinds = part && this.specs.builtinKinds.get(part);
      if (part === undefined) {
        this.#findings.problem(
          place,
          `there is no ${kind} with the id "${id}" in components. ${
            suggest(id, this.#components.keys())
          }`,
        );
      } else if (part === null && this.specs.specById(id)?.disabled && kind !== "persistor") {
        this.#findings.problem(place, `the ${kind} "${id}" is disabled. Enable it.`);
      } else if (kinds && kind !== "component" && !kinds.includes(kind)) {
        this.#findings.problem(place, `"${id}" is no ${kind}. Use it as: ${kinds.join(", ")}.`);
      } else part?.kinds?.push(kind);
    }
    for (const [id, part] of this.#components) {
      if (part && this.#reaches(part, id, new Set())) {
        this.#findings.problem(
          this.#config.place.at("components"),
          `"${id}" refers to itself, directly or not.`,
        );
      }
    }
  }

  #reaches(from: Part, id: string, seen: Set<string>): boolean {
    const references = [...partsIn(from)].flatMap((part) =>
      Object.values(part.args).filter(isReference)
    );
    return references.some(({ $reference: next }) => {
      const part = !seen.has(next) && this.#components.get(next);
      return next === id || (!!part && this.#reaches(part, id, seen.add(next)));
    });
  }

  /** Reads the rest, once the workflows or executors have been read. */
  finish(): SitePlan {
    const server = this.specs.side === "server";
    const taskFilters = this.#filters("task_data_filters", "task filter", server ? "out" : "in");
    const resultFilters = this.#filters(
      "task_result_filters",
      "result filter",
      server ? "in" : "out",
    );
    this.#readComponents();
    this.#checkReferences();
    const parts = Object.keys(this.#config.values).flatMap((key) => this.#parts.get(key) ?? []);
    if (this.hosted.classes.length > 0) {
      for (const [key, part] of this.hosted.finish()) this.#components.set(key, part);
    }
    return {
      file: this.#config.place.file,
      parts,
      components: this.#components,
      taskFilters,
      resultFilters,
    };
  }
}

function readServer(reader: SiteReader): ServerPlan {
  const { job } = reader.specs;
  const workflows: ServerPlan["workflows"] = [];
  for (const [spec, place] of reader.list("workflows", WORKFLOWS)) {
    const workflow = reader.required("workflows", spec, "workflow", place);
    if (!workflow) continue;
    const written = isRecord(spec) ? spec : {};
    const id = String(
      written.id ?? String(classPathOf(written) ?? workflow.name).split(".").at(-1),
    );
    if (reader.specs.specById(id) || workflows.some((other) => other.id === id)) {
      job.findings.problem(place.at("id"), `"${id}" is used twice. Give each its own id.`);
    }
    reader.hosted.name(place, id);
    workflows.push({ id, workflow });
  }
  return { ...reader.finish(), workflows };
}

function readClient(reader: SiteReader): ClientPlan {
  const { specs: { job }, hosted } = reader;
  const executors: ClientPlan["executors"] = [];
  for (const [entry, place] of reader.list("executors", EXECUTORS)) {
    const executor = reader.required("executors", entry.executor, "executor", place.at("executor"));
    if (executor) {
      hosted.config.executors.push({ tasks: entry.tasks, key: place.at("executor").path });
    }
    for (const pattern of entry.tasks) {
      if (executors.some((other) => other.pattern === pattern)) {
        job.findings.problem(
          place.at("tasks"),
          `"${pattern}" already has an executor. Remove one of them.`,
        );
      }
      if (executor) executors.push({ pattern, executor });
    }
  }
  const plan = reader.finish();
  if (hosted.classes.length === 0) return { ...plan, executors };
  // Python takes every task, and applies the filters.
  const patterns = [...executors.map(({ pattern }) => pattern), POLL_TASK];
  return {
    ...plan,
    executors: patterns.map((pattern) => ({ pattern, executor: hosted.host })),
    taskFilters: new Map(),
    resultFilters: new Map(),
  };
}

/** Whether NVFlare's own classes must run in Python too, beside the Python classes of a config. */
function needsNvflareClasses({ hosted, specs }: SiteReader, { values }: ConfigFile): boolean {
  // A filter sees only what passes through it.
  if (hosted.classes.every(({ key }) => /^task_\w+_filters/.test(key))) return false;
  if (specs.side === "client" || hosted.classes.some(({ key }) => /^workflows\[\d+\]$/.test(key))) {
    return true;
  }
  return [values.workflows].flat().filter(isRecord).some((spec) => {
    const entry = findEntry(String(classPathOf(spec)));
    return entry && isMovable(entry);
  });
}

/**
 * Whether a class is a Python one is known only once the whole config has been read, since a
 * built-in may take it over. So a config with such classes may be read a second time.
 */
function planSite<Plan>(
  config: ConfigFile,
  side: "server" | "client",
  job: JobContext,
  read: (reader: SiteReader) => Plan,
): Plan {
  let findings = new Findings();
  let reader = new SiteReader(config, side, { ...job, findings }, false);
  let plan = read(reader);
  if (needsNvflareClasses(reader, config)) {
    findings = new Findings();
    reader = new SiteReader(config, side, { ...job, findings }, true);
    plan = read(reader);
  }
  job.findings.absorb(findings);
  if (reader.hosted.classes.length > 0) job.hosted.push(reader.hosted);
  return plan;
}

export function planServer(config: ConfigFile, job: JobContext): ServerPlan {
  return planSite(config, "server", job, readServer);
}

export function planClient(config: ConfigFile, job: JobContext): ClientPlan {
  return planSite(config, "client", job, readClient);
}
