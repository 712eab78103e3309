/** Finds the files of a workspace that the next run reads, such as the model that it starts from. */
import { basename, dirname, join, resolve, sep } from "node:path";
import { RUN_FOLDER } from "../formats/files.ts";
import { isRecord } from "../job/findings.ts";
import type { Plan } from "../job/plan.ts";

/** Longer text is no path and no command line, and longer lists are data. */
const [LONGEST_TEXT, LONGEST_LIST] = [16_384, 1000];

function realPath(path: string): string | undefined {
  try {
    return Deno.realPathSync(path);
  } catch {
    return undefined;
  }
}

/** Each text in a config, and each word of it, since a script's arguments are one text. */
function* wordsIn(value: unknown): Generator<string> {
  if (typeof value === "string" && value.length <= LONGEST_TEXT) {
    yield value;
    for (const [word, , quoted] of value.matchAll(/(["'])(.*?)\1|[^\s=,"']+/g)) {
      yield quoted ?? word;
    }
  } else if (Array.isArray(value) || isRecord(value)) {
    for (const item of Object.values(value).slice(0, LONGEST_LIST)) yield* wordsIn(item);
  }
}

/**
 * Gives a test for whether the run may read a file of the workspace. Built-ins declare their
 * inputs. Users' components and scripts do not, so any path in the job's configs counts too.
 */
export function inputTest(plan: Plan, root: string): (name: string) => boolean {
  const top = realPath(root) + sep;
  const paths = new Set(plan.inputs);
  for (const { folder, values } of plan.configs) {
    paths.add(folder);
    for (const word of new Set(wordsIn(values))) {
      if (/[./\\]/.test(word)) paths.add(resolve(word)).add(resolve(folder, word));
    }
  }
  // The workspace, a site's folder and its run folder are named as places to write to.
  const isPlace = (path: string): boolean =>
    (top.startsWith(path + sep)) ||
    (!plan.inputs.includes(path) &&
      (basename(path) === RUN_FOLDER || dirname(path) + sep === top) &&
      Deno.statSync(path).isDirectory);
  const inputs = [...paths].flatMap((path) => realPath(path) ?? []).filter((path) =>
    !isPlace(path)
  );
  const realFolders = new Map<string, string>();
  return (name) => {
    const folder = dirname(name);
    if (!realFolders.has(folder)) realFolders.set(folder, realPath(join(root, folder)) ?? "");
    const path = join(realFolders.get(folder)!, basename(name));
    return paths.has(join(root, name)) ||
      inputs.some((input) => path === input || path.startsWith(input + sep));
  };
}
