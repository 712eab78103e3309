/** Settings that are a name with numbers after it, such as `top_k:0.1`. */
import { z } from "../../deps/zod.ts";
import { nearest } from "../../core/suggest.ts";

/** One of the things that a setting can name. */
export interface Choice<T> {
  /** How to write it, for messages. */
  usage: string;
  /** `undefined` if the numbers do not suit it. Default values make a number optional. */
  make(...numbers: number[]): T | undefined;
  /** How many numbers it takes at most. Default: none. */
  numbers?: number;
  /** In place of `numbers`: their names, by which they may also be given as settings. */
  names?: string[];
}

const NUMBER = /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i;

/**
 * What `text` names, or else an issue with the remedy. `others` are further forms that it may take,
 * and `settings` has numbers by name.
 */
export function choose<T>(
  text: string,
  choices: Record<string, Choice<T>>,
  context: { addIssue(message: string): void },
  others: string[] = [],
  settings: Record<string, unknown> = {},
): T {
  const [name, ...parts] = text.toLowerCase().split(":").map((part) => part.trim());
  const refuse = (remedy: string): never => {
    context.addIssue(`cannot be ${JSON.stringify(text.slice(0, 60))}. ${remedy}`);
    return z.NEVER;
  };
  if (!Object.hasOwn(choices, name)) {
    const near = nearest(name, Object.keys(choices));
    if (near) return refuse(`Did you mean ${choices[near].usage}?`);
    const usages = [...others, ...Object.values(choices).map(({ usage }) => usage)];
    return refuse(`Choose from: ${usages.join("; ")}.`);
  }
  const { usage, make, names = [], numbers = names.length } = choices[name];
  const values = parts.map((part) => NUMBER.test(part) ? Number(part) : NaN);
  for (const [key, value] of Object.entries(settings)) {
    const place = names.indexOf(key);
    const has = names.length > 0 ? `only the settings ${names.join(", ")}` : "no settings";
    if (place < 0) return refuse(`It has ${has}, so ${key} would have no effect.`);
    if (place < parts.length) return refuse(`Its ${key} is given twice.`);
    values[place] = typeof value === "number" ? value : NaN;
  }
  // A number that was not given leaves a hole, which `every` skips.
  const fits = values.length <= numbers && values.every(Number.isFinite);
  return (fits ? make(...values) : undefined) ?? refuse(`Write ${usage}.`);
}

/** Whether a setting is left out, `null` or `none`. */
export function isOff(value: unknown): value is undefined | null {
  return value === undefined || value === null || /^\s*none\s*$/i.test(String(value));
}

/** A setting that may be off. */
export function optionalChoice<T>(choices: Record<string, Choice<T>>): z.ZodType<T | undefined> {
  return z.string().nullish().transform((text, context) =>
    isOff(text) ? undefined : choose(text, choices, context, ["none"])
  );
}

/** Stops a transform with a problem in one of its arguments. */
export function refuseArgument(context: z.RefinementCtx, name: string, message: string): never {
  context.addIssue({ code: "custom", path: [name], message });
  return z.NEVER;
}
