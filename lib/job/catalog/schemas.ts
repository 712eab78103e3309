/** Argument types that several entries share. */
import { z } from "../../deps/zod.ts";
import { type Reference } from "../../core/part.ts";
import type { Tools } from "./entry.ts";

/** The package of most of NVFlare's built-ins. */
export const APP_COMMON = "nvflare.app_common";

export function count(fallback: number): z.ZodType<number> {
  return z.int().min(0).default(fallback);
}

export function seconds(fallback: number): z.ZodType<number> {
  return z.number().min(0).default(fallback);
}

export function regex(): z.ZodType<string> {
  return z.string().refine((source) => {
    try {
      return !!new RegExp(source);
    } catch {
      return false;
    }
  }, "is not a valid regular expression.");
}

/** Weights by client name. */
export function siteWeights(): z.ZodType<Record<string, number> | null | undefined> {
  return z.record(z.string(), z.number().min(0)).nullish();
}

/** The id of a component that must be there. */
export function needed(
  tools: Tools,
  kind: Parameters<Tools["reference"]>[0],
  id: string,
): z.ZodType<Reference> {
  return z.string().min(1).prefault(id).transform((id) => tools.reference(kind).parse(id)!);
}

/** Arguments that only tune NVFlare's own machinery. They are accepted, and noted when given. */
export function inert<Name extends string>(
  tools: Tools,
  ...names: Name[]
): Record<Name, z.ZodType<unknown>> {
  const entries = names.map((name) => [
    name,
    z.unknown().transform(() => {
      tools.note(`${name} has no effect in Covey.`);
      tools.unused(name, "it tunes a part of NVFlare that Covey does not have", "routine");
    }).optional(),
  ]);
  return Object.fromEntries(entries);
}
