/** Turns parts into components: `loadClasses` once for each thread, `SiteComponents` for each site. */
import { buildWithSettings } from "./declared_settings.ts";
import { CoveyError, explain, InputError } from "./errors.ts";
import { isBuiltin, isPart, isReference, type Kind, labelOf, type Part } from "./part.ts";
import { SITE_NAME, type SitePlan } from "./site_plan.ts";
import { suggest } from "./suggest.ts";

type Class = new (args: Record<string, unknown>) => object;
export type Classes = Map<Part, Class>;

const METHODS: Record<Kind, string[]> = {
  "workflow": ["run"],
  "aggregator": ["accept", "aggregate"],
  "persistor": ["load", "save"],
  "algorithm": ["step"],
  "executor": ["execute"],
  "task filter": ["filterTask"],
  "result filter": ["filterResult"],
  "device model": ["turn"],
  "component": [],
};

function isPlain(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null &&
    Object.getPrototypeOf(value) === Object.prototype;
}

/** Every part in `value`. A nested part comes before the part that contains it. */
export function partsIn(value: unknown, found: Set<Part> = new Set()): Set<Part> {
  if (isPart(value)) return partsIn(value.args, found).add(value);
  if (Array.isArray(value) || isPlain(value)) {
    for (const item of Object.values(value)) partsIn(item, found);
  }
  return found;
}

function requireMethods(part: Part, has: (method: string) => boolean): void {
  if (!part.kinds) return;
  for (const kind of part.kinds) {
    const missing = METHODS[kind].find((method) => !has(method));
    if (!missing) continue;
    throw new InputError(
      `${part.origin}: ${part.name} has no method ${missing}(), which every ${kind} needs.`,
    );
  }
}

/**
 * Whether instances may have the method. A method that is written as a field is not on the
 * prototype, so the class's source is searched too.
 */
function mayHave(type: Class, method: string): boolean {
  for (let c = type; c !== Function.prototype; c = Object.getPrototypeOf(c)) {
    if (method in c.prototype || String(c).includes(method)) return true;
  }
  return false;
}

async function loadClass(part: Part): Promise<Class> {
  if (isBuiltin(part)) return (await import(import.meta.resolve(`../${part.module}`)))[part.name];
  const file = decodeURI(part.module.replace(/^file:\/\/|\?.*/g, ""));
  let exports: Record<string, unknown>;
  try {
    exports = await import(part.module);
  } catch (cause) {
    throw new InputError(`${part.origin}: cannot import ${file}\n${explain(cause)}`, { cause });
  }
  const type = exports[part.name];
  if (typeof type !== "function" || !type.prototype) {
    if (part.name === "default") {
      throw new InputError(
        `${part.origin}: ${file} has no class as its default export. Write "export default class".`,
      );
    }
    const classes = Object.keys(exports).filter((name) => name !== part.name);
    throw new InputError(
      `${part.origin}: ${file} exports no class "${part.name}". ` +
        (classes.length > 0 ? suggest(part.name, classes) : `Write "export class ${part.name}".`),
    );
  }
  requireMethods(part, (method) => mayHave(type as Class, method));
  return type as Class;
}

/** Imports every class that the plans name. Throws an `InputError` for one that is not there. */
export async function loadClasses(plans: SitePlan[]): Promise<Classes> {
  const classes: Classes = new Map();
  for (const part of partsIn(plans.map((plan) => plan.parts))) {
    if (part.live === undefined) classes.set(part, await loadClass(part));
    else if (typeof part.live === "function") classes.set(part, part.live as Class);
  }
  return classes;
}

/** The components of one site. */
export class SiteComponents {
  /** Each component with its part, in the order of building: nested ones before their parents. */
  readonly built: Map<Part, object> = new Map();
  readonly #plan: SitePlan;
  readonly #classes: Classes;
  readonly #site: string;

  constructor(plan: SitePlan, classes: Classes, site: string) {
    this.#plan = plan;
    this.#classes = classes;
    this.#site = site;
  }

  /** The component for a part, built when it is first asked for. */
  get<T>(part: Part): T {
    let component = this.built.get(part);
    if (component) return component as T;
    const type = this.#classes.get(part);
    const args = this.#fill(part.args) as Record<string, unknown>;
    try {
      if (!type) component = part.live!;
      else if (!part.settingsOf) component = new type(args);
      else component = buildWithSettings(type, args, `${part.origin}: ${part.settingsOf}.`);
    } catch (cause) {
      if (cause instanceof CoveyError) throw cause;
      const message = `${part.origin}: the constructor of ${labelOf(part)} failed\n${
        explain(cause)
      }`;
      throw new InputError(message, { cause });
    }
    requireMethods(part, (method) => typeof Reflect.get(component, method) === "function");
    this.built.set(part, component);
    return component as T;
  }

  byId<T>(id: string): T {
    const { components, file } = this.#plan;
    const part = components.get(id);
    if (part === undefined) {
      throw new RangeError(`${file} has no component "${id}". ${suggest(id, components.keys())}`);
    }
    return part === null ? null as T : this.get(part);
  }

  /** A copy of the arguments for this site alone, with components in place of their parts. */
  #fill(value: unknown): unknown {
    if (typeof value === "string" && value.includes(SITE_NAME)) {
      return value.split(SITE_NAME).join(this.#site);
    }
    if (typeof value !== "object" || value === null) return value;
    if (isPart(value)) return this.get(value);
    if (isReference(value)) return this.byId(value.$reference) ?? undefined;
    if (Array.isArray(value)) return value.map((item) => this.#fill(item));
    if (!isPlain(value)) return value;
    const copy = { ...value };
    for (const key in copy) {
      const filled = this.#fill(copy[key]);
      if (filled !== copy[key]) copy[key] = filled;
    }
    return copy;
  }
}
