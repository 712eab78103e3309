/**
 * Keeps track of which settings of a job take effect. Whoever knows that a place in a config has no
 * effect declares it here. The variables that are used only in such places have none either.
 */
import { InputError } from "../core/errors.ts";
import type { Concern } from "../core/server.ts";
import { findEntry } from "./catalog/table.ts";
import { isRecord, type Unused } from "./findings.ts";
import type { ConfigFile } from "./folder.ts";
import { classPathOf } from "./specs.ts";
import { usesOfVariables, visitValues } from "./variable_uses.ts";
import { STRUCTURE, variablesOf } from "./variables.ts";

/** Variables that promise privacy or robustness by their names alone. */
const PROTECTIVE = /^(dp_.+|.*privacy.*|aggregator|attack|attackers)$/i;

/** Top-level keys that only NVFlare's own machinery reads, and those that are remarks. */
const HOUSEKEEPING = new RegExp(
  "timeout|heart_?beat|interval|period|chunk|stream|resend|retr(y|ies)|" +
    "^(client|handlers|description|comment|[_$#/].*)$",
  "i",
);

/** What NVFlare's workflows call the arguments of `covey.Rounds`. */
const SYNONYMS: Record<string, string> = {
  deadline: "train_timeout",
  clients_per_round: "num_clients",
  mu: "fedprox_mu",
};

/** Values that ask for nothing, so that nobody is misled if they are not used. */
const OFF: unknown[] = [undefined, null, false, 0, "", "none"];

interface Variable {
  name: string;
  value: unknown;
  /** Where it is defined. */
  place: string;
  /** The places among the components that use it. */
  uses: string[];
}

export interface SettingsSource {
  /** Each config that the run reads, before and after its variables were replaced. */
  configs: { written: ConfigFile; resolved: ConfigFile }[];
  set: Record<string, unknown>;
  /** Whether the job ships with Covey, so that the user has given only what is in `set`. */
  bundled: boolean;
}

function isWithin(place: string, outer: string): boolean {
  return place.startsWith(outer) && /^($|[.[])/.test(place.slice(outer.length));
}

/** A class is known by its name. */
function storable(value: unknown): unknown {
  return typeof value === "function" ? value.name : value;
}

function spell(given: unknown): string {
  const value = storable(given);
  return (typeof value === "string" ? value : JSON.stringify(value) ?? "").slice(0, 60);
}

export class Settings {
  readonly #source: SettingsSource;
  readonly #variables: Variable[] = [];
  /** Every value among the components, by its place. */
  readonly #values = new Map<string, unknown>();
  readonly #unused = new Map<string, Unused>();
  /** The settings that the user has been told of. */
  readonly #told = new Set<string>();

  constructor(source: SettingsSource) {
    this.#source = source;
    for (const { written, resolved: { values, place } } of source.configs) {
      const uses = usesOfVariables(written, source.set);
      for (const [name, value] of variablesOf(values)) {
        this.#variables.push({
          name,
          value,
          place: `${place.at(name)}`,
          uses: uses.get(name) ?? [],
        });
      }
      for (const key of STRUCTURE) {
        visitValues(values[key], place.at(key), (value, at) => this.#values.set(`${at}`, value));
      }
    }
  }

  /** The variables that have an effect, as far as is known now. */
  get effective(): Record<string, unknown> {
    const used = this.#variables.filter((variable) => this.#isUsed(variable));
    const first = Map.groupBy(used, ({ name }) => name);
    return Object.fromEntries([...first].map(([name, [{ value }]]) => [name, storable(value)]));
  }

  /** Declares that an argument, or a whole component, has no effect. The first reason is kept. */
  declare(place: string, unused: Unused): void {
    if (!this.#unused.has(place)) this.#unused.set(place, unused);
  }

  /**
   * Declares an argument of the component at `origin`. NVFlare's exported jobs spell out every
   * argument, so for its classes that is routine.
   */
  declareArgument(origin: string, argument: string, reason: string, concern?: Concern): void {
    const spec = this.#values.get(origin);
    const path = isRecord(spec) ? findEntry(String(classPathOf(spec)))?.paths[0] : undefined;
    concern ??= path?.startsWith("covey.") ? "notice" : "routine";
    // An algorithm's setting may be given with or without the prefix.
    for (const name of [argument, `algorithm.${argument}`, SYNONYMS[argument] ?? []].flat()) {
      this.declare(`${origin}.args.${name}`, { reason, concern });
    }
  }

  /**
   * A sentence for each setting of the user's that has no effect, unless an earlier call gave it.
   * Throws an `InputError` if one of them promises privacy or robustness.
   */
  takeNotices(): string[] {
    const news = [...this.#unusedVariables(), ...this.#unusedPlaces()]
      .filter(([setting]) => !this.#told.has(setting));
    for (const [setting] of news) this.#told.add(setting);
    const sentence = ([setting, { reason }]: [string, Unused]): string =>
      `${setting} has no effect: ${reason}.`;
    const refused = news.filter(([, { concern }]) => concern === "refusal");
    if (refused.length === 0) return news.map(sentence);
    throw new InputError([
      ...refused.map(sentence),
      "A privacy or robustness setting must take effect. Put it to use, or remove it.",
    ].join("\n"));
  }

  #causeAt(place: string): Unused | undefined {
    for (const [outer, unused] of this.#unused) if (isWithin(place, outer)) return unused;
  }

  #isUsed({ uses }: Variable): boolean {
    return uses.some((place) => !this.#causeAt(place));
  }

  /** Why nothing uses these definitions of one variable. Of several causes, the gravest. */
  #causeOf(name: string, definitions: Variable[]): Unused {
    const causes = definitions.flatMap(({ uses }) => uses.map((place) => this.#causeAt(place)!));
    return causes.find(({ concern }) => concern === "refusal") ??
      causes.find(({ concern }) => concern === "notice") ?? causes[0] ?? {
      reason: `no component of this run has "{${name}}" among its args`,
      concern: HOUSEKEEPING.test(name) ? "routine" : "notice",
    };
  }

  *#unusedVariables(): Generator<[setting: string, Unused]> {
    const { set, bundled } = this.#source;
    const protects = (name: string, value: unknown): boolean =>
      PROTECTIVE.test(name) && !OFF.includes(value) && value !== "mean";
    for (const [name, value] of Object.entries(set)) {
      const definitions = this.#variables.filter((variable) => variable.name === name);
      if ((value ?? null) === null || definitions.some((it) => this.#isUsed(it))) continue;
      const cause = this.#causeOf(name, definitions);
      // A component that gives a mere notice has judged the setting harmless.
      const judged = cause.concern === "notice" && definitions.some(({ uses }) => uses.length > 0);
      const concern = !judged && protects(name, value) ? "refusal" : cause.concern;
      yield [`--set ${name}=${spell(value)}`, { ...cause, concern }];
    }
    for (const variable of bundled ? [] : this.#variables) {
      const { name, value, place, uses } = variable;
      if (Object.hasOwn(set, name) || OFF.includes(value) || this.#isUsed(variable)) continue;
      const cause = this.#causeOf(name, [variable]);
      // Both configs often begin with the same variables.
      const usedElsewhere = this.#variables.some((other) =>
        other.name === name && spell(other.value) === spell(value) && this.#isUsed(other)
      );
      if (cause.concern === "routine" || usedElsewhere) continue;
      const refused = uses.length === 0 && protects(name, value);
      yield [place, refused ? { ...cause, concern: "refusal" } : cause];
    }
  }

  /** The components, and the arguments that are written in place. */
  *#unusedPlaces(): Generator<[setting: string, Unused]> {
    for (const [place, unused] of this.#source.bundled ? [] : this.#unused) {
      const value = this.#values.get(place);
      if (unused.concern === "routine" || OFF.includes(value)) continue;
      const isVariable = this.#variables.some(({ uses }) => uses.includes(place));
      if (!isVariable || unused.concern === "refusal") yield [place, unused];
    }
  }
}
