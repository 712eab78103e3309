/** The algorithms by name or by file, for every entry that takes one. */
import { z } from "../../deps/zod.ts";
import type { ServerHalf } from "../../algorithms/halves/server_half.ts";
import { ALGORITHMS, namesFile } from "../../algorithms/table.ts";
import { type Part, part, type Reference } from "../../core/part.ts";
import { listNames, nearest } from "../../core/suggest.ts";
import { refuseArgument } from "./choices.ts";
import type { Tools } from "./entry.ts";
import { type ClassSettings, isUsersClass, usersClass } from "./named_class.ts";

export const SERVER_HALF = "algorithms/halves/server_half.ts";

/** The settings that may be given without `algorithm.`. Their defaults are each algorithm's own. */
export function plainSettings() {
  const decay = z.number().min(0).lt(1).nullish();
  return {
    mu: z.number().min(0).nullish(),
    server_lr: z.number().positive().nullish(),
    beta1: decay,
    beta2: decay,
    tau: z.number().positive().nullish(),
  };
}

/** A config may keep these values under any algorithm, without a notice. */
const USUAL: ClassSettings = { mu: 0.01, beta1: 0.9, beta2: 0.99, tau: 0.001 };

function serverHalf(algorithm: Part, given: string[], training?: Reference): Part {
  return part<typeof ServerHalf>(SERVER_HALF, "ServerHalf", { algorithm, given, training });
}

function builtinClass(name: string, args: ClassSettings): Part {
  const module = `algorithms/${ALGORITHMS[name].file}`;
  return { $part: true, module, name: "default", label: name, args, settingsOf: "algorithm" };
}

/** A built-in algorithm, for one of NVFlare's classes that stands for it. */
export function builtinAlgorithm(name: string, settings: ClassSettings = {}): Part {
  return serverHalf(builtinClass(name, settings), []);
}

/** The plain settings that the algorithm takes. The others are declared unused. */
function takePlain(
  name: string,
  args: Record<string, unknown>,
  settings: ClassSettings,
  tools: Tools,
): ClassSettings {
  const readers = new Map<string, string[]>();
  for (const [reader, { plain = [] }] of Object.entries(ALGORITHMS)) {
    for (const key of plain) readers.set(key, [...readers.get(key) ?? [], reader]);
  }
  const taken: ClassSettings = {};
  for (const [key, names] of readers) {
    const concern = args[key] === USUAL[key] ? "routine" : "notice";
    if (!names.includes(name)) {
      tools.unused(key, `it is for ${names.join(", ")}, and the algorithm is ${name}`, concern);
    } else if (key in settings) tools.unused(key, `algorithm.${key} is given too`, concern);
    else taken[key] = args[key];
  }
  return taken;
}

/** The component with this id, if it is a `covey.Training`. */
export function trainingReference(tools: Tools, id?: string): Reference | undefined {
  const isTraining = /^(covey\.)?Training$/.test(tools.pathOf(id) ?? "");
  return isTraining ? tools.reference("persistor").parse(id!) : undefined;
}

/** `persistor` is the id of the persistor that goes with the algorithm. */
export function chosenAlgorithm(
  args: Record<string, unknown>,
  settings: ClassSettings,
  { tools, context, persistor }: { tools: Tools; context: z.RefinementCtx; persistor?: string },
): Part {
  const { algorithm: choice } = args;
  const refuse = (why: string): never => refuseArgument(context, "algorithm", why);
  const training = trainingReference(tools, persistor);
  if (isUsersClass(choice)) {
    const own = usersClass(choice, tools, "algorithm", settings);
    if (typeof own === "string") return refuse(own);
    takePlain(own.label ?? `the class ${own.name}`, args, settings, tools);
    return serverHalf(own, Object.keys(settings), training);
  }
  if (typeof choice !== "string") {
    return refuse("must be a name, a .ts file or a class. Pass the class itself, not an instance.");
  }
  if (!Object.hasOwn(ALGORITHMS, choice)) {
    const names = Object.keys(ALGORITHMS);
    const near = nearest(choice, names);
    return refuse(
      `cannot be ${JSON.stringify(choice.slice(0, 60))}. ` +
        (near ? `Did you mean "${near}"?` : `Name a .ts file, or one of: ${listNames(names, 60)}.`),
    );
  }
  const all = { ...takePlain(choice, args, settings, tools), ...settings };
  for (const key of ALGORITHMS[choice].files ?? []) {
    if (namesFile(all[key])) all[key] = tools.input().parse(all[key]);
  }
  return serverHalf(builtinClass(choice, all), Object.keys(settings), training);
}
