/** The setting `freeze`: patterns for the tensors that are neither trained nor sent. */
import { InputError } from "../../core/errors.ts";
import { suggest } from "../../core/suggest.ts";

/** The tensors of one kind that are federated, with the setting and by the file alone. */
export interface Choice {
  chosen: string[];
  byFile: string[];
  /** On guesses that the setting has not settled. */
  notes: string[];
}

/** Whether a pattern fits a tensor's name or one of its modules. `*` stands for any text. */
function matches(pattern: string, name: string): boolean {
  const fits = (text: string) => {
    const [first, ...rest] = pattern.split("*");
    const last = rest.pop();
    if (last === undefined) return text === first;
    let at = first.length;
    for (const part of rest) {
      const found = text.indexOf(part, at);
      if (found < 0) return false;
      at = found + part.length;
    }
    return text.startsWith(first) && text.endsWith(last) && at <= text.length - last.length;
  };
  return withModules(name).some(fits);
}

/** `a.b.c` gives `a`, `a.b` and `a.b.c`. */
function withModules(name: string): string[] {
  return [...name.matchAll(/\.|$/g)].map(({ index }) => name.slice(0, index));
}

/**
 * Whether the patterns freeze a tensor that has these names. The last pattern that matches decides,
 * and one that starts with `!` trains. With no match, the answer is `undefined`.
 */
export function isFrozenBy(patterns: string[], names: string[]): boolean | undefined {
  const last = patterns.findLast((pattern) =>
    names.some((name) => matches(pattern.replace(/^!/, ""), name))
  );
  return last === undefined ? undefined : !last.startsWith("!");
}

/** Refuses a pattern that matches none of the model's `names`. */
export function vetPatterns(patterns: string[], names: string[]): void {
  const idle = patterns.find((pattern) => isFrozenBy([pattern], names) === undefined);
  if (idle === undefined) return;
  const word = idle.replace(/^!/, "");
  const hint = names.some((name) => matches(`*.${word}`, name))
    ? `A pattern starts at the beginning of a name: did you mean "${idle.replace(word, "*.$&")}"?`
    : suggest(word, new Set(names.flatMap(withModules)));
  throw new InputError(`"${idle}" in freeze matches none of its weights. ${hint}`);
}
