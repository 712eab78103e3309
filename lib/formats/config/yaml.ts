/**
 * YAML as OmegaConf reads it. The `yaml` package gives the syntax tree. Scalars are typed here,
 * because OmegaConf's rules are those of neither YAML 1.1 (`1e-3`, `y`, dates) nor 1.2 (`yes`).
 */
import { yaml } from "../../deps/yaml.ts";
import { cycleAt, Deferred, Float, type Node, Resolver, type Scalar } from "./tree.ts";
import { errorAt, MAX_DEPTH, type Place, TOO_DEEP } from "./value.ts";
import { interpolate } from "./yaml_interpolation.ts";

const TAG_PREFIX = "tag:yaml.org,2002:";
const NULL = /^(~|null|Null|NULL|)$/;
const TRUE = /^(yes|Yes|YES|true|True|TRUE|on|On|ON)$/;
const FALSE = /^(no|No|NO|false|False|FALSE|off|Off|OFF)$/;
const INTEGER = /^[-+]?(0b[01_]+|0x[\da-fA-F_]+|0[0-7_]*|[1-9][\d_]*(:[0-5]?\d)*)$/;
const FLOATS = [
  /^[-+]?\d[\d_]*(\.[\d_]*)?[eE][-+]?\d+$/,
  /^[-+]?\d[\d_]*(:[0-5]?\d)*\.[\d_]*$/,
  /^\.\d[\d_]*([eE][-+]\d+)?$/,
  /^([-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN))$/,
];

/**
 * Text that is copied from a web page may have these special spaces, which YAML would treat as
 * letters.
 */
const NO_BREAK_REMEDY = "Replace the no-break spaces (U+00A0) on this line with plain ones.";
const REMEDIES: Partial<Record<yaml.ErrorCode, string>> = {
  TAB_AS_INDENT: "Indent with spaces.",
  MULTIPLE_DOCS: "Remove the --- line, and what follows it.",
  BAD_DQ_ESCAPE: "Write \\\\, or use single quotes.",
};

/** Numbers may have underscores, and may be in base 60, as `1:30` is. */
function numberOf(text: string, octal: boolean): number {
  const digits = text.replace(/^[-+]|_/g, "").replace(/^\.inf$/i, "Infinity");
  const size = octal && /^0\d/.test(digits)
    ? parseInt(digits, 8)
    : digits.split(":").reduce((sum, part) => 60 * sum + Number(part), 0);
  return text.startsWith("-") ? -size : size;
}

/** What a scalar means when it has no quotes. */
function typed(text: string): Scalar {
  if (NULL.test(text)) return null;
  if (TRUE.test(text) || FALSE.test(text)) return TRUE.test(text);
  if (INTEGER.test(text)) return numberOf(text, true) || 0;
  return FLOATS.some((form) => form.test(text)) ? new Float(numberOf(text, false)) : text;
}

/** The scalar as the type that `tag` names, or `undefined` if it cannot be one. */
function tagged(text: string, tag: string): Scalar | undefined {
  if (tag === "str" || tag === "!") return text;
  const value = typed(text);
  if (typeof value === "number") {
    return tag === "int" ? value : tag === "float" ? new Float(value) : undefined;
  }
  if (typeof value === "string") return undefined;
  return tag === (value === null ? "null" : value instanceof Float ? "float" : "bool")
    ? value
    : undefined;
}

class Builder {
  readonly resolver = new Resolver();
  readonly #anchors = new Map<string, yaml.Node>();
  readonly #targets = new Map<yaml.Alias, yaml.Node>();
  readonly #open = new Set<unknown>();

  constructor(readonly path: string, readonly text: string) {}

  placeOf(syntax: unknown): Place {
    const offset = yaml.isNode(syntax) ? syntax.range?.[0] ?? 0 : 0;
    return { path: this.path, text: this.text, offset };
  }

  /** Ties each alias to the last anchor of its name that comes before it. */
  link(syntax: unknown, depth = 0): void {
    if (yaml.isAlias(syntax)) {
      const target = this.#anchors.get(syntax.source);
      if (!target) {
        throw errorAt(
          this.placeOf(syntax),
          `no anchor &${syntax.source} comes before this alias. Add one, or put text in quotes.`,
        );
      }
      this.#targets.set(syntax, target);
    } else if (yaml.isNode(syntax) && syntax.anchor) this.#anchors.set(syntax.anchor, syntax);
    if (!yaml.isCollection(syntax)) return;
    if (depth >= MAX_DEPTH) throw errorAt(this.placeOf(syntax), TOO_DEEP);
    for (const item of syntax.items) {
      for (const child of yaml.isPair(item) ? [item.key, item.value] : [item]) {
        this.link(child, depth + 1);
      }
    }
  }

  /** An alias is built anew, since a relative `${.a}` in it means something else in each place. */
  build(written: unknown, parents: Node[]): Node {
    const [syntax, place] = [this.#follow(written), this.placeOf(written)];
    this.resolver.spend(place, 1);
    if (yaml.isScalar(syntax)) {
      const value = this.#scalar(syntax);
      if (typeof value !== "string" || !value.includes("${")) return value;
      const scope = { resolver: this.resolver, parents, place };
      return new Deferred(place, () => interpolate(value, scope));
    }
    if (!yaml.isCollection(syntax)) return null;
    if (syntax.tag && !/^(!|tag:yaml.org,2002:(map|seq))$/.test(syntax.tag)) {
      throw this.#badTag(syntax);
    }
    const container: Node[] | Map<string, Node> = yaml.isMap(syntax) ? new Map() : [];
    const inner = [...parents, container];
    this.#within(syntax, place, () => {
      if (Array.isArray(container)) {
        for (const item of syntax.items) container.push(this.build(item, inner));
      } else {
        for (const [key, value] of this.#fields(syntax)) {
          container.set(key, this.build(value, inner));
        }
      }
    });
    return container;
  }

  #follow(syntax: unknown): unknown {
    return yaml.isAlias(syntax) ? this.#targets.get(syntax) : syntax;
  }

  #within(syntax: unknown, place: Place, visit: () => void): void {
    if (this.#open.has(syntax)) throw cycleAt(place);
    if (this.#open.size >= MAX_DEPTH) throw errorAt(place, TOO_DEEP);
    this.#open.add(syntax);
    visit();
    this.#open.delete(syntax);
  }

  #badTag(syntax: yaml.Node): Error {
    const tag = syntax.tag?.replace(TAG_PREFIX, "!!");
    return errorAt(this.placeOf(syntax), `this value cannot be read as ${tag}. Remove the tag.`);
  }

  #scalar(syntax: yaml.Scalar): Scalar {
    const text = syntax.source ?? "";
    this.resolver.spend(this.placeOf(syntax), 0, text.length);
    if (!syntax.tag) return syntax.type === "PLAIN" ? typed(text) : text;
    const value = tagged(text, syntax.tag.replace(TAG_PREFIX, ""));
    if (value === undefined) throw this.#badTag(syntax);
    return value;
  }

  /** A mapping's keys: those that `<<` brings in, and then its own, which win. */
  #fields(mapping: unknown): Map<string, unknown> {
    if (!yaml.isMap(mapping)) {
      throw errorAt(this.placeOf(mapping), "<< merges only mappings. Give it an alias of one.");
    }
    const [merged, own] = [new Map<string, unknown>(), new Map<string, unknown>()];
    for (const pair of mapping.items) {
      const [key, place] = [this.#follow(pair.key), this.placeOf(pair.key ?? mapping)];
      if (!yaml.isScalar(key) || (key.type === "PLAIN" && !key.source)) {
        throw errorAt(place, "a key must be text. If this is a value, put it in quotes.");
      }
      const name = key.source ?? "";
      if (key.type === "PLAIN" && name.startsWith("\u00a0")) {
        throw errorAt(place, `this key is not indented as it seems. ${NO_BREAK_REMEDY}`);
      }
      this.resolver.spend(place, 1);
      if (name === "<<" && key.type === "PLAIN") {
        const value = this.#follow(pair.value);
        for (const source of yaml.isSeq(value) ? value.items.toReversed() : [value ?? key]) {
          this.#within(this.#follow(source), place, () => {
            const fields = this.#fields(this.#follow(source));
            this.resolver.spend(place, 1 + fields.size);
            for (const field of fields) merged.set(...field);
          });
        }
      } else if (own.has(name)) throw errorAt(place, `the key "${name}" is repeated. Remove one.`);
      else own.set(name, pair.value);
    }
    for (const name of own.keys()) merged.delete(name);
    return new Map([...merged, ...own]);
  }
}

/** A YAML file as plain data. An empty one gives `{}`. */
export function parseYaml(
  text: string,
  path: string,
  overrides: Record<string, unknown> = {},
): unknown {
  const { contents, errors } = yaml.parseDocument(text, {
    schema: "failsafe",
    resolveKnownTags: false,
    uniqueKeys: false,
    prettyErrors: false,
  });
  for (const { code, message, pos } of errors) {
    const place = { path, text, offset: pos[0] };
    if (code === "RESOURCE_EXHAUSTION") throw errorAt(place, TOO_DEEP);
    const problem = message[0].toLowerCase() + message.slice(1).replace(/; please use .*/, "");
    const remedy = /^.*\u00a0/.test(text.slice(pos[0]))
      ? NO_BREAK_REMEDY
      : REMEDIES[code] ?? "Check the indentation, and put text with symbols in quotes.";
    throw errorAt(place, `${problem}. ${remedy}`);
  }
  const builder = new Builder(path, text);
  builder.link(contents);
  const root = builder.build(contents, []) ?? new Map();
  builder.resolver.override(root, overrides);
  return builder.resolver.plain(root, builder.placeOf(contents));
}
