import type { z } from "../../deps/zod.ts";
import type { Part } from "../../core/part.ts";
import { type Choice, choose, refuseArgument } from "./choices.ts";
import type { Tools } from "./entry.ts";
import { type ClassSettings, isUsersClass, usersClass } from "./named_class.ts";

/** An argument that names one of `choices`, or a class of the user's. */
export interface ClassChoice<T> {
  argument: string;
  /** What users call the argument. */
  setting: string;
  choices: Record<string, Choice<T>>;
  /** Further forms that it may take, for messages. */
  others?: string[];
  /** `given` has the names of the settings that the job gives the class. */
  ofClass(own: Part, title: string, given: string[]): T;
}

/** What `value` names, or `undefined` once an issue has been added. */
export function chooseClass<T>(
  { argument, setting, choices, others = [], ofClass }: ClassChoice<T>,
  value: unknown,
  { settings, tools, context }: { settings: ClassSettings; tools: Tools; context: z.RefinementCtx },
): T | undefined {
  let refused = false;
  const addIssue = (message: string): undefined => {
    refused = true;
    refuseArgument(context, argument, message);
  };
  if (isUsersClass(value)) {
    const own = usersClass(value, tools, setting, settings);
    if (typeof own === "string") return addIssue(own);
    return ofClass(own, own.label ?? own.name, Object.keys(settings));
  }
  if (typeof value !== "string") return addIssue("must be a name, a .ts file or a class.");
  const orFile = (it: string): void => addIssue(it.replace(/(Choose from: .*)\.$/, "$1; FILE.ts."));
  const chosen = choose(value, choices, { addIssue: orFile }, others, settings);
  return refused ? undefined : chosen;
}
