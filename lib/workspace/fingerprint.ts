/** What makes one run the same as another, in terms that can name a difference. */
import { basename, join } from "node:path";
import { crc32 } from "node:zlib";
import { statOf } from "../formats/files.ts";
import { isRecord, Place } from "../job/findings.ts";
import type { Plan } from "../job/plan.ts";
import { STRUCTURE } from "../job/variables.ts";
import { markOf } from "./line_file.ts";

/** Values by what they are, such as `the seed` or a place in a config. Checkpoints store its keys. */
export type Fingerprint = Map<string, string>;

/** Inputs are read up to this many bytes in all. The rest are known by size and time of change. */
const READ_BYTES = 256 * 2 ** 20;
const MAX_FILES = 2000;
export const BACK_END = "the aggregation back end";

export function digest(content: string): string {
  return `${content.length}:${crc32(content).toString(16)}`;
}

export function checksum(path: string): string {
  using file = Deno.openSync(path);
  const { length, crc } = markOf(file, Infinity);
  return `${length}:${crc.toString(16)}`;
}

function addFiles(print: Fingerprint, inputs: string[], workspace: string): void {
  let [bytes, files] = [0, 0];
  const visit = (path: string, name: string, depth: number): void => {
    const info = statOf(path);
    if (path === workspace || ++files > MAX_FILES) return;
    if (info?.isDirectory && depth < 8) {
      const names = [...Deno.readDirSync(path)].map((entry) => entry.name).sort();
      for (
        const inner of names.filter((inner) => !/^(\.|__pycache__$|node_modules$)|~$/.test(inner))
      ) {
        visit(join(path, inner), `${name}/${inner}`, depth + 1);
      }
    } else if (info?.isFile) {
      const read = (bytes += info.size) <= READ_BYTES;
      const key = `the file ${name}`;
      const content = read ? checksum(path) : `${info.size}@${info.mtime?.getTime()}`;
      print.set(key, (print.get(key) ?? "") + content);
    }
  };
  for (const input of inputs) visit(input, basename(input), 0);
}

/** Adds each leaf of a config's value under its place. `folder` is that of the config's app. */
export function addValue(
  print: Fingerprint,
  root: unknown,
  place: Place,
  { folder, workspace }: { folder: string; workspace: string },
): void {
  const visit = (value: unknown, at: Place): void => {
    if (Array.isArray(value)) value.forEach((item, i) => visit(item, at.at(i)));
    else if (isRecord(value)) { for (const key in value) visit(value[key], at.at(key)); }
    else if (typeof value === "function") print.set(`${at}`, `the code ${digest(String(value))}`);
    else if (typeof value === "object" && value) visit(value.constructor, at);
    else {
      // A job or a workspace that has been moved is still the same.
      const text = typeof value !== "string"
        ? value
        : value.replaceAll(workspace, "WORKSPACE").replaceAll(folder, "APP");
      print.set(`${at}`, String(text));
    }
  };
  visit(root, place);
}

/** Whether a key is a place in a config, and not a file or a fact such as the seed. */
export function isPlace(key: string): boolean {
  return !key.startsWith("the ");
}

export function fingerprint(
  plan: Plan,
  run: { seed: number; aggregate: string; workspace: string },
): Fingerprint {
  const { clients } = plan;
  const print: Fingerprint = new Map([
    ["the seed", `${run.seed}`],
    ["the number of clients", `${clients.length}`],
    [
      "the list of clients",
      digest(clients.map((site) => `${site}/${plan.appOf(site)}`).join("\n")),
    ],
    [BACK_END, run.aggregate],
  ]);
  for (const { place, folder, values } of plan.configs) {
    // A variable is compared where it is used, so a variable that sets the number of rounds may be
    // raised too.
    const app = plan.apps.length > 1 ? `${basename(folder)}/` : "";
    for (const key of STRUCTURE) {
      if (!(key in values)) continue;
      const at = new Place(app + basename(place.file), key);
      addValue(print, values[key], at, { folder, workspace: run.workspace });
    }
  }
  addFiles(print, plan.inputs, run.workspace);
  return print;
}
