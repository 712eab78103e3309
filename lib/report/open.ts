/** Opens workspaces that anyone may have named, edited or cut short. */
import { join } from "node:path";
import { z } from "../deps/zod.ts";
import { InputError } from "../core/errors.ts";
import { WORKSPACE_ENTRIES as ENTRIES } from "../core/records.ts";
import { readInput, reasonOf, statOf } from "../formats/files.ts";
import type { Target } from "./curves.ts";
import { decoderFor, readLines } from "./lines.ts";
import { readRun, type Run, type Summary } from "./run.ts";

const MAX_RESULT_BYTES = 2 ** 28;
const MAX_CLIENTS = 10_000_000;

const amount = z.number().min(0);
/** JSON has `null` for NaN and the infinities. */
const measure = z.number().nullable();
const byName = <T extends z.ZodType>(value: T) => z.record(z.string(), value);

const RESULT = z.object({
  format: z.literal(1),
  status: z.enum(["finished", "failed", "interrupted"]),
  job: z.string(),
  rounds: amount,
  clients: z.int().min(0).max(MAX_CLIENTS),
  seed: z.number().optional(),
  threads: amount.optional(),
  seconds: amount.optional(),
  simulatedSeconds: amount.optional(),
  skippedErrors: amount.optional(),
  settings: byName(z.unknown()),
  command: z.array(z.string()).optional(),
  metrics: byName(measure),
  error: z.string().optional(),
  details: z.object({
    labels: z.object({
      classes: z.array(z.string()),
      sites: z.array(z.string()),
      counts: z.array(z.array(amount)),
    }).refine(({ sites, counts }) => sites.length === counts.length).optional(),
    crossSite: byName(byName(byName(measure))).optional(),
    privacy: z.object({
      delta: measure,
      noise: measure,
      clip: measure,
      rate: measure,
      targetEpsilon: measure.optional(),
    }).optional(),
  }),
});

function readResult(path: string): Summary {
  const refuse = (reason: string): never => {
    throw new InputError(`${path}: ${reason}. Run the job again, or name another workspace.`);
  };
  const bytes = readInput(path, MAX_RESULT_BYTES);
  let result;
  try {
    result = JSON.parse(decoderFor(bytes).decode(bytes));
  } catch {
    refuse("is not valid JSON");
  }
  if (result?.format > 1) {
    throw new InputError(`${path}: was written by a newer Covey. Upgrade to read it.`);
  }
  const fault = RESULT.safeParse(result).error?.issues[0].path.join(".");
  if (fault !== undefined) refuse(`is not a result of Covey's${fault && `: look at "${fault}"`}`);
  // Not Zod's copy, which would lack a metric named `__proto__`.
  return result;
}

function countLines(path: string): number {
  return readLines(path).reduce((lines) => lines + 1, 0);
}

function isWorkspace(folder: string): boolean {
  return [ENTRIES.result, ENTRIES.clients].some((name) => statOf(join(folder, name))) &&
    [ENTRIES.own, ENTRIES.metrics].some((name) => statOf(join(folder, name)));
}

/** A workspace one or two levels below, as in a sweep's folder. */
function workspaceIn(folder: string, depth: number): string | undefined {
  const inner = [...Deno.readDirSync(folder)].filter((entry) => entry.isDirectory)
    .map(({ name }) => join(folder, name)).sort().slice(0, 20);
  return inner.find(isWorkspace) ??
    (depth > 1 ? inner.map((it) => workspaceIn(it, depth - 1)).find(Boolean) : undefined);
}

function notAWorkspace(folder: string): InputError {
  let inner;
  try {
    inner = workspaceIn(folder, 2);
  } catch (error) {
    return new InputError(`${folder}: cannot be read: ${reasonOf(error)}.`);
  }
  return new InputError(
    `${folder}: is not a workspace, since it has no ${ENTRIES.result}. ` +
      (inner ? `Did you mean ${inner}?` : "Name the folder that a run was given with -w."),
  );
}

function readSummary(folder: string): Summary {
  if (!statOf(folder)?.isDirectory) {
    throw new InputError(
      `${folder}: is not a folder. Name the folder that a run was given with -w.`,
    );
  }
  const result = join(folder, ENTRIES.result);
  if (statOf(result)) return readResult(result);
  if (!isWorkspace(folder)) throw notAWorkspace(folder);
  return {
    status: "unfinished",
    job: folder,
    rounds: countLines(join(folder, ENTRIES.rounds)),
    clients: countLines(join(folder, ENTRIES.clients)),
    settings: {},
    metrics: {},
    details: {},
  };
}

/** `among` is as for `readRun`. */
export function openRun(folder: string, among: number, target?: Target): Run {
  return readRun(folder, readSummary(folder), among, target);
}
