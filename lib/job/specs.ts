/** Turns the component specs of one config file into parts. */
import { isAbsolute, join, normalize, resolve, sep } from "node:path";
import { z } from "../deps/zod.ts";
import { type Kind, type Part } from "../core/part.ts";
import { nearest } from "../core/suggest.ts";
import { statOf } from "../formats/files.ts";
import type { Entry, Tools } from "./catalog/entry.ts";
import { moduleUrl } from "./catalog/named_class.ts";
import { findEntry, sideOf } from "./catalog/table.ts";
import { type Findings, isRecord, type Place } from "./findings.ts";
import { type HostedSite, isMovable } from "./hosted_site.ts";
import { explainUnknownClass } from "./unknown_class.ts";

/** What the specs of a whole job have in common. */
export interface JobContext {
  findings: Findings;
  name: string;
  clients: readonly string[];
  python: string;
  /** The text values given with `--set`: as paths, they start from the working directory. */
  typed: ReadonlySet<unknown>;
  /** Collects the files and folders that the run reads. */
  inputs: Set<string>;
  /** Collects the reasons why clients cannot run on another machine. */
  localOnly: Set<string>;
  /** Collects the configs that have Python classes. */
  hosted: HostedSite[];
}

const SPEC_KEYS = ["id", "path", "class_path", "name", "class", "args", "disabled", "config_type"];
const CLASS_PATH = /^[\p{L}_][\p{L}\w-]*(\.[\p{L}\w$-]+)+$/u;

export function classPathOf(spec: Record<string, unknown>): unknown {
  return spec.path ?? spec.class_path ?? spec.name;
}

function argumentsOf(spec: Record<string, unknown>): unknown {
  const args = spec.args ?? {};
  return isRecord(args) && "class_attributes" in args ? args.class_attributes : args;
}

export class SpecReader {
  /** The ids that arguments name, to be checked once all components are known. */
  readonly references: { id: string; kind: Kind; place: Place }[] = [];
  /** The ids that `Tools.claim` has taken over. */
  readonly claimed: Set<string> = new Set();
  /** The kinds that each built-in can be. A user's class is asked for its methods instead. */
  readonly builtinKinds: Map<Part, Kind[]> = new Map();
  readonly #customDir: string;

  constructor(
    readonly job: JobContext,
    readonly side: "server" | "client",
    readonly folder: string,
    readonly specById: (id: string) => Record<string, unknown> | undefined,
    readonly hosted: HostedSite,
  ) {
    this.#customDir = join(folder, "custom");
  }

  /** The part; `null` for a disabled component; `undefined` if it is switched off or has a problem. */
  read(
    spec: unknown,
    kind: Kind,
    place: Place,
    findings = this.job.findings,
  ): Part | null | undefined {
    const part = this.#read(spec, kind, place, findings);
    if (part && !this.hosted.classes.some((member) => member.part === part)) {
      this.hosted.addCovey(place, part);
    }
    return part;
  }

  #read(spec: unknown, kind: Kind, place: Place, findings: Findings): Part | null | undefined {
    const origin = String(place);
    const own = (name: string, args: Record<string, unknown>, from: Partial<Part>): Part => (
      { $part: true, module: "", name, args, origin, kinds: [kind], ...from }
    );
    if (typeof spec === "function") return own(spec.name, {}, { live: spec });
    if (typeof spec !== "object" || spec === null || Array.isArray(spec)) {
      return findings.problem(
        place,
        'must be a component, such as { "path": "module.Class", "args": {} }.',
      );
    }
    if (
      !isRecord(spec) ||
      Object.entries(spec).some(([key, value]) => key !== "class" && typeof value === "function")
    ) {
      return own(isRecord(spec) ? `the ${kind}` : spec.constructor.name, {}, { live: spec });
    }
    if (spec.disabled === true) {
      findings.unused.set(origin, { reason: "its component is disabled", concern: "routine" });
      return null;
    }
    for (const key of Object.keys(spec).filter((key) => !SPEC_KEYS.includes(key))) {
      const best = nearest(key, SPEC_KEYS);
      if (best) {
        findings.problem(place.at(key), `is not part of a component. Did you mean "${best}"?`);
      } else findings.note(place.at(key), "is not part of a component, and has no effect.");
    }
    const args = argumentsOf(spec);
    if (!isRecord(args)) {
      return findings.problem(place.at("args"), "must be an object of arguments by name.");
    }
    if (typeof spec.class === "function") {
      return own(spec.class.name, this.#userArguments(args, place, findings), { live: spec.class });
    }

    const path = classPathOf(spec);
    if (typeof path !== "string") {
      return findings.problem(place, 'needs a "path", such as "module.Class".');
    }
    const module = this.#findModule(path);
    if (module) {
      this.job.inputs.add(this.#customDir);
      return own(path.split(".").at(-1)!, this.#userArguments(args, place, findings), { module });
    }
    const entry = findEntry(path);
    if (entry && !(this.hosted.movesBuiltins && isMovable(entry))) {
      return this.#builtin(entry, args, kind, place, findings);
    }
    if (path.startsWith("covey.") || !(CLASS_PATH.test(path) || /^\w+$/.test(path))) {
      const key = ["path", "class_path", "name"].find((key) => spec[key] === path)!;
      return findings.problem(place.at(key), explainUnknownClass(path, kind));
    }
    return this.hosted.addClass(place, kind, {
      // An older path or a short name may mean nothing to the NVFlare that is installed.
      path: entry?.paths.find((known) => known.split(".").at(-1) === path.split(".").at(-1)) ??
        path,
      args: this.#pythonArguments({ ...this.#coveyDefaults(entry), ...args }, place, findings),
      builtin: !!entry,
    });
  }

  /** The defaults in which a built-in differs from NVFlare's class, so that it acts alike in Python. */
  #coveyDefaults(entry?: Entry): Record<string, unknown> {
    const findsPersistor = entry?.paths[0].endsWith(".ScatterAndGather");
    return findsPersistor && this.specById("persistor") ? { persistor_id: "persistor" } : {};
  }

  /** Python builds the classes that are nested in a class's arguments, except those of Covey's. */
  #pythonArguments(
    args: Record<string, unknown>,
    place: Place,
    findings: Findings,
  ): Record<string, unknown> {
    return Object.fromEntries(
      Object.entries(args).map(([name, value]) => {
        const path = isRecord(value) ? classPathOf(value) : undefined;
        const isCoveys = (isRecord(value) && typeof value.class === "function") ||
          (typeof path === "string" && (path.startsWith("covey.") || this.#findModule(path)));
        if (!isCoveys) return [name, value];
        const at = place.at("args", name);
        return [name, this.read(value, "component", at, findings) ? { $covey: at.path } : null];
      }),
    );
  }

  #findModule(path: string): string | undefined {
    if (!CLASS_PATH.test(path)) return undefined;
    for (const extension of [".ts", ".js", ".mts", ".mjs"]) {
      const file = join(this.#customDir, ...path.split(".").slice(0, -1)) + extension;
      const info = statOf(file);
      if (info?.isFile) return moduleUrl(file, info.mtime?.getTime());
    }
  }

  /**
   * An argument that is itself a component is built first. Components inside lists or deeper
   * objects are passed on as plain data.
   */
  #userArguments(
    args: Record<string, unknown>,
    place: Place,
    findings: Findings,
  ): Record<string, unknown> {
    return Object.fromEntries(
      Object.entries(args).map(([key, value]) => {
        if (!isRecord(value) || (value.config_type ?? "component") !== "component") {
          return [key, value];
        }
        const path = classPathOf(value);
        const isSpec = typeof value.class === "function" || (typeof path === "string" &&
          (findEntry(path) || this.#findModule(path) ||
            ("args" in value && CLASS_PATH.test(path))));
        return [
          key,
          isSpec ? this.read(value, "component", place.at("args", key), findings) : value,
        ];
      }),
    );
  }

  #builtin(
    entry: Entry,
    args: Record<string, unknown>,
    kind: Kind,
    place: Place,
    findings: Findings,
  ): Part | undefined {
    const name = entry.paths[0].split(".").at(-1);
    if (kind !== "component" && !entry.kinds.includes(kind)) {
      return findings.problem(
        place,
        `${name} is no ${kind}. Use it as: ${entry.kinds.join(", ")}.`,
      );
    }
    if ((sideOf(entry) ?? this.side) !== this.side) {
      return findings.problem(
        place,
        `${name} runs on the ${sideOf(entry)}. Move it to that config.`,
      );
    }
    const part = findings.parse(
      entry.args(this.#tools(args, place, findings)),
      args,
      place.at("args"),
    );
    if (!part) return undefined;
    if (entry.localOnly) this.job.localOnly.add(`${place}: ${entry.localOnly}`);
    const labelled = {
      ...part,
      label: name,
      origin: String(place),
      kinds: [...new Set([kind, ...entry.kinds.filter((k) => k === "device model")])],
    };
    this.builtinKinds.set(labelled, entry.kinds);
    return labelled;
  }

  #tools(args: Record<string, unknown>, place: Place, findings: Findings): Tools {
    const { clients, python, typed, inputs } = this.job;
    const placeOf = (value: unknown): Place => {
      const key = Object.keys(args).find((key) => args[key] === value);
      return key === undefined ? place : place.at("args", key);
    };
    return {
      clients,
      jobName: this.job.name,
      python,
      customDir: this.#customDir,
      input: (base = "app", ending) =>
        z.string().min(1).transform((text) => {
          const path = ending ? text.replace(ending, "") : text;
          const inJob = resolve(base === "app" ? this.folder : this.#customDir, path);
          const full = typed.has(text) && (statOf(path) || !statOf(inJob)) ? resolve(path) : inJob;
          if (typed.has(text) && full !== resolve(path)) {
            findings.warn(
              placeOf(text),
              `the working directory has no ${path}, so the job's own is used.`,
            );
          }
          inputs.add(full);
          return full;
        }),
      output: () =>
        z.string().refine(
          (path) => !isAbsolute(path) && normalize(path).split(sep)[0] !== "..",
          "must be a relative path that stays inside the run's folder.",
        ),
      reference: (kind) =>
        z.string().nullable().transform((id) => {
          if (!id) return undefined;
          this.references.push({ id, kind, place: placeOf(id) });
          return { $reference: id };
        }),
      nested: (kind) =>
        z.unknown().transform((spec, context) => {
          const part = this.read(spec, kind, placeOf(spec), findings);
          if (!part) context.addIssue(`needs a working ${kind}.`);
          return part ?? z.NEVER;
        }),
      claim: (id) => {
        const spec = this.specById(id);
        const [path, args] = spec ? [classPathOf(spec), argumentsOf(spec)] : [];
        if (typeof path !== "string" || !isRecord(args)) return undefined;
        this.claimed.add(id);
        return { path, args };
      },
      has: (id) => this.specById(id) !== undefined,
      pathOf: (id) => {
        const spec = id === undefined ? undefined : this.specById(id);
        return spec && String(classPathOf(spec));
      },
      checkLater: (check) => findings.checkLater(place.at("args"), check),
      note: (message) => findings.note(place, message),
      unused: (argument, reason, concern = "notice") =>
        void findings.unused.set(`${place.at("args", argument)}`, { reason, concern }),
    };
  }
}
