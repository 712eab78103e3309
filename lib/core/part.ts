/** What a component is for. It decides where the component may stand, and which methods it needs. */
export type Kind =
  | "workflow"
  | "aggregator"
  | "persistor"
  | "algorithm"
  | "executor"
  | "task filter"
  | "result filter"
  | "device model"
  | "component";

/**
 * The validated description of a component, as plain data that can be sent to a worker. Parts and
 * references anywhere in `args` are built first.
 */
export interface Part {
  $part: true;
  /** A path below `lib/` for a built-in, else the URL of the user's module. */
  module: string;
  /** The class, as the module exports it. */
  name: string;
  args: Record<string, unknown>;
  /** What the job calls it, if that is not `name`. For logs and errors. */
  label?: string;
  /** Where the job asks for it, such as `app/config/config_fed_server.json: workflows[0]`. */
  origin?: string;
  /** What the job uses it as. */
  kinds?: Kind[];
  /** A class or an object from the caller's own thread, in place of `module`. */
  live?: object;
  /** Makes `args` the class's declared settings, which users give as this name, a dot and theirs. */
  settingsOf?: string;
}

/** Stands for the entry of `components` with this id. */
export interface Reference {
  $reference: string;
}

type Built<T> = T | Part | Reference | (T extends (infer Item)[] ? Built<Item>[] : never);

/**
 * The part for a built-in class, with its arguments checked against the constructor's:
 * `part<typeof NPTrainer>("components/executors/np_trainer.ts", "NPTrainer", { delta: 1 })`.
 * The module is named, not imported, so that a job loads only what it uses.
 */
export function part<Class extends new (args: never) => unknown>(
  module: string,
  name: string,
  args?: Class extends new (args: infer Args) => unknown ? { [K in keyof Args]: Built<Args[K]> }
    : never,
): Part {
  return { $part: true, module, name, args: (args ?? {}) as Record<string, unknown> };
}

export function isPart(value: unknown): value is Part {
  return typeof value === "object" && value !== null && "$part" in value;
}

export function isReference(value: unknown): value is Reference {
  return typeof value === "object" && value !== null && "$reference" in value;
}

export function labelOf({ label, name }: Part): string {
  return label ?? name;
}

/** Whether the class ships with Covey. */
export function isBuiltin({ module, live }: Part): boolean {
  return live === undefined && !URL.canParse(module);
}
