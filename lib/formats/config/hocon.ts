/**
 * HOCON's merging and substitutions.
 *
 * The parser is our own because neither of npm's will do. `hocon-parser` misreads some of NVFlare's
 * job templates. `@pushcorn/hocon-parser` reads nearly all, but lets a file fetch URLs and run
 * code, and departs from pyhocon's dialect (to it, `True` is text).
 */
import { nearest } from "../../core/suggest.ts";
import {
  Deferred,
  environment,
  isScalar,
  type Node,
  pythonText,
  Resolver,
  type Value,
} from "./tree.ts";
import { errorAt, type Place } from "./value.ts";
import {
  type Expression,
  type Field,
  parseHoconSyntax,
  type Part,
  type Substitution,
} from "./hocon_syntax.ts";

type Fields = Map<string, Node>;

class Document extends Resolver {
  readonly root: Node;

  constructor(syntax: Expression) {
    super();
    this.root = this.#define(syntax, undefined);
  }

  /** A key's value once `expression` is set on it. Objects merge; anything else replaces. */
  #define(expression: Expression, earlier: Node | undefined): Node {
    if (expression.kind === "scalar") return expression.value;
    const parts = expression.kind === "join" ? expression.parts : [{ value: expression, gap: "" }];
    return new Deferred(expression.place, () => this.#join(parts, earlier, expression.place));
  }

  #join(parts: Part[], earlier: Node | undefined, place: Place): Value | undefined {
    // An object that is written out stays as syntax, since its fields need the values they replace.
    const present = parts.flatMap(({ value: part, gap }) => {
      const value = part.kind === "object"
        ? { fields: part.fields }
        : this.#evaluate(part, earlier);
      return value === undefined ? [] : [{ value, gap }];
    });
    const values = present.map(({ value }) => value);
    if (values.length === 0) return this.force(earlier);
    if (values.every(isScalar)) {
      if (values.length === 1) return values[0];
      const texts = values.map((value, i) => {
        return pythonText(value ?? "") + (i < values.length - 1 ? present[i].gap : "");
      });
      for (const text of texts) this.spend(place, 0, text.length);
      return texts.join("");
    }
    if (values.every(Array.isArray)) {
      for (const list of values) this.spend(place, values.length > 1 ? list.length : 0);
      return values.length > 1 ? values.flat() : values[0];
    }
    let merged = this.force(earlier);
    for (const value of values) {
      if (isScalar(value) || Array.isArray(value)) {
        throw errorAt(
          place,
          "text, lists and objects cannot be joined to each other. " +
            "Add the missing comma, quotes or [brackets].",
        );
      }
      merged = value instanceof Map
        ? this.#merge(merged, value, place)
        : this.#extend(merged, value.fields, place);
    }
    return merged;
  }

  #evaluate(expression: Expression, earlier: Node | undefined): Value | undefined {
    switch (expression.kind) {
      case "list":
        return expression.items.map((item) => this.#define(item, undefined));
      case "substitution":
        return this.#substitute(expression, earlier);
      default:
        return this.force(this.#define(expression, earlier));
    }
  }

  #copy(base: Value | undefined, place: Place): Fields {
    if (!(base instanceof Map)) return new Map();
    this.spend(place, base.size);
    return new Map(base);
  }

  #extend(base: Value | undefined, fields: Field[], place: Place): Fields {
    const result = this.#copy(base, place);
    for (const [key, group] of Map.groupBy(fields, ([key]) => key)) {
      // A run of objects is one step, or each of `a.b = 1`, `a.c = 2`, ... would copy the last.
      let run: Field[] | undefined;
      for (const [, value] of group) {
        if (value.kind === "object" && run) {
          for (const field of value.fields) run.push(field);
          continue;
        }
        run = value.kind === "object" ? [...value.fields] : undefined;
        const step: Expression = run ? { kind: "object", fields: run, place: value.place } : value;
        result.set(key, this.#define(step, result.get(key)));
      }
    }
    return result;
  }

  #merge(base: Value | undefined, over: Fields, place: Place): Fields {
    if (!(base instanceof Map)) return over;
    const result = this.#copy(base, place);
    this.spend(place, over.size);
    for (const [key, node] of over) {
      const merged = () => {
        const value = this.force(node);
        if (value instanceof Map) return this.#merge(this.force(base.get(key)), value, place);
        return value === undefined ? this.force(base.get(key)) : value;
      };
      result.set(key, base.has(key) ? new Deferred(place, merged) : node);
    }
    return result;
  }

  #substitute(
    { path, optional, withinEarlier, place }: Substitution & { place: Place },
    earlier: Node | undefined,
  ): Value | undefined {
    let value = this.force(withinEarlier ? earlier : this.root);
    let missing: [key: string, known: Iterable<string>] | undefined;
    for (const key of withinEarlier ?? path) {
      if (value instanceof Map && !value.has(key)) missing = [key, value.keys()];
      value = value instanceof Map ? this.force(value.get(key)) : undefined;
    }
    const name = path.join(".");
    if (value === undefined) value = environment(name);
    if (value !== undefined || optional) return value;
    const guess = missing && nearest(...missing);
    throw errorAt(
      place,
      `\${${name}} is not set ${withinEarlier ? "before this line" : "in the file"} or in the ` +
        `environment. ${guess ? `Did you mean "${guess}"?` : `Set it, or write \${?${name}}.`}`,
    );
  }
}

/** A HOCON file as plain data. */
export function parseHocon(
  text: string,
  path: string,
  overrides: Record<string, unknown> = {},
): unknown {
  const syntax = parseHoconSyntax(text, path);
  const document = new Document(syntax);
  document.override(document.root, overrides);
  return document.plain(document.root, syntax.place);
}
