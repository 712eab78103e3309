/** What makes one run the same as another, in terms that can name a difference. */
import { basename, join } from "node:path";
import { crc32 } from "node:zlib";
import { InputError } from "../core/errors.ts";
import { statOf } from "../formats/files.ts";
import { isRecord, Place } from "../job/findings.ts";
import type { Plan } from "../job/plan.ts";
import { STRUCTURE } from "../job/variables.ts";
import { markOf } from "./line_file.ts";

/** Values by what they are, such as `the seed` or a place in a config. */
export type Fingerprint = Map<string, string>;

/** Inputs are read up to this many bytes in all. The rest are known by size and time of change. */
const READ_BYTES = 256 * 2 ** 20;
const MAX_FILES = 2000;
const ROUNDS = /: workflows\[(\d+)\]\.args\.(num_?)?rounds$/i;

function digest(content: string): string {
  return `${content.length}:${crc32(content).toString(16)}`;
}

function checksum(path: string): string {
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
    ["the aggregation back end", run.aggregate],
  ]);
  for (const { place, folder, values } of plan.configs) {
    const visit = (value: unknown, at: Place): void => {
      if (Array.isArray(value)) value.forEach((item, i) => visit(item, at.at(i)));
      else if (isRecord(value)) { for (const key in value) visit(value[key], at.at(key)); }
      else if (typeof value === "function") print.set(`${at}`, `the code ${digest(String(value))}`);
      else if (typeof value === "object" && value) visit(value.constructor, at);
      else {
        // A job or a workspace that has been moved is still the same.
        const text = typeof value !== "string"
          ? value
          : value.replaceAll(run.workspace, "WORKSPACE").replaceAll(folder, "APP");
        print.set(`${at}`, String(text));
      }
    };
    // Variables count where they are used. So more rounds may be asked for through one.
    const app = plan.apps.length > 1 ? `${basename(folder)}/` : "";
    for (const key of STRUCTURE) {
      if (key in values) visit(values[key], new Place(app + basename(place.file), key));
    }
  }
  addFiles(print, plan.inputs, run.workspace);
  return print;
}

/** Refuses to resume a different run. Workflows from number `reached` on may get more rounds. */
export function assertSameRun(
  saved: Fingerprint,
  now: Fingerprint,
  reached: number,
  workspace: string,
): void {
  const differences = [...new Set([...saved.keys(), ...now.keys()])].flatMap((key) => {
    const [before, after] = [saved.get(key), now.get(key)];
    const workflow = Number(ROUNDS.exec(key)?.[1]);
    if (before === after || (workflow >= reached && Number(after) > Number(before))) return [];
    if (/^the (file|list)/.test(key)) {
      return `${key} ${!before ? "is new" : !after ? "is gone" : "has changed"}`;
    }
    return `${key} was ${before ?? "not given"}, and is now ${after ?? "not given"}`;
  });
  if (differences.length === 0) return;
  const more = differences.length > 8 ? [`and ${differences.length - 8} more`] : [];
  throw new InputError(
    [
      `${workspace}: holds a different run, which cannot be resumed:`,
      ...differences.slice(0, 8),
      ...more,
    ].join("\n  ") +
      "\nUndo that, or leave out --resume to start afresh. Only the number of rounds may grow.",
  );
}
