/**
 * Decides whether a checkpoint belongs to the run that is about to start.
 *
 * A user's job is compared argument by argument. So is a bundled job, unless another version of
 * Covey wrote the checkpoint. Its configs are Covey's own and change between versions, so it is
 * then compared by its settings, which are the variables that `--set` reaches.
 */
import { basename, dirname } from "node:path";
import { InputError } from "../core/errors.ts";
import { VERSION } from "../core/version.ts";
import { isBundled } from "../job/bundled.ts";
import { Findings, Place } from "../job/findings.ts";
import { readJobFolder } from "../job/folder.ts";
import type { Plan } from "../job/plan.ts";
import { variablesOf } from "../job/variables.ts";
import { addValue, type Fingerprint, isPlace } from "./fingerprint.ts";
import { type BundledRun, firstReleaseRun } from "./first_release.ts";

/** What a later version needs to know about a fingerprint. Its keys are part of the stored format. */
export interface Origin {
  version: string;
  bundled?: BundledRun;
}

export interface RunDescription {
  job: Fingerprint;
  origin?: Origin;
}

const ROUNDS = /: workflows\[(\d+)\]\.args\.(num_?)?rounds$/i;
const SETTING = "the setting ";
const FILE = "the file ";
const MOST_SHOWN = 8;

export async function originOf(
  { configs }: Plan,
  set: Record<string, unknown> = {},
  workspace: string,
): Promise<Origin> {
  const { folder, place } = configs[0];
  // A job object may borrow a bundled job's folder, but its configs are the user's.
  if (place.file === "job.server" || !await isBundled(dirname(folder))) return { version: VERSION };
  const flatten = (variables: [string, unknown][]): Fingerprint => {
    const print: Fingerprint = new Map();
    for (const [name, value] of variables) {
      addValue(print, value, new Place(name), { folder, workspace });
    }
    return print;
  };
  const { server, apps } = await readJobFolder(dirname(folder), {}, new Findings());
  const written = [server, ...apps.map(({ config }) => config)]
    .flatMap(({ values }) => variablesOf(values));
  const bundled = {
    name: basename(dirname(folder)),
    settings: flatten(Object.entries({ ...Object.fromEntries(written), ...set })),
    defaults: flatten(written),
  };
  return { version: VERSION, bundled };
}

/** The fingerprints of two runs of a bundled job, with its settings in place of its configs. */
function bySettings(
  [saved, now]: Fingerprint[],
  before: BundledRun,
  after: BundledRun,
): Fingerprint[] {
  const isDefault = ({ settings, defaults }: BundledRun, name: string): boolean =>
    settings.get(name) === defaults.get(name);
  /** Left alone in both runs, where one version lacks the setting or leaves its value to Covey. */
  const isUntouched = (name: string): boolean =>
    isDefault(before, name) && isDefault(after, name) &&
    (!before.defaults.has(name) || ["null", "auto"].includes(after.defaults.get(name) ?? "null"));
  return ([[saved, before], [now, after]] as const).map(([print, { settings }]) =>
    new Map([
      ...[...print].filter(([key]) => !isPlace(key)),
      ...[...settings].filter(([name]) => !isUntouched(name))
        .map(([name, value]) => [SETTING + name, value] as const),
    ])
  );
}

/** The two fingerprints, without what differs only because another version of Covey made one. */
function comparable(saved: RunDescription, now: RunDescription): Fingerprint[] {
  if (saved.origin?.version === VERSION) return [saved.job, now.job];
  const after = now.origin?.bundled;
  const before = saved.origin
    ? saved.origin.bundled
    : after && firstReleaseRun(after.name, saved.job);
  const sameJob = after && before?.name === after.name;
  const prints = [saved.job, now.job];
  const [old, present] = sameJob ? bySettings(prints, before, after) : prints;
  // This version may look at inputs that the other did not, and a bundled job may have more files.
  const inputOf = (key: string): string => key.split("/")[0];
  const known = new Set([...old.keys()].map(inputOf));
  const isAdded = (key: string): boolean =>
    key.startsWith(FILE) && !old.has(key) && (!!sameJob || !known.has(inputOf(key)));
  return [old, new Map([...present].filter(([key]) => !isAdded(key)))];
}

/** How two runs differ, in words. Workflows from number `reached` on may get more rounds. */
export function differences(saved: RunDescription, now: RunDescription, reached: number): string[] {
  const [old, present] = comparable(saved, now);
  const cosine = [...old].some(([key, value]) => /lr_schedule$/.test(key) && /cosine/.test(value));
  return [...new Set([...old.keys(), ...present.keys()])].flatMap((key) => {
    const [before, after] = [old.get(key), present.get(key)];
    const workflow = key === `${SETTING}rounds` ? 0 : Number(ROUNDS.exec(key)?.[1]);
    if (before === after) return [];
    if (workflow >= reached && Number(after) > Number(before)) {
      return cosine
        ? `${key} was ${before}, and the cosine schedule of lr is spread over that`
        : [];
    }
    if (/^the (file|list)/.test(key)) {
      return `${key} ${!before ? "is new" : !after ? "is gone" : "has changed"}`;
    }
    return `${key} was ${before ?? "not given"}, and is now ${after ?? "not given"}`;
  });
}

/** Refuses to resume a different run. */
export function assertSameRun(
  saved: RunDescription,
  now: RunDescription,
  reached: number,
  workspace: string,
): void {
  const found = differences(saved, now, reached);
  if (found.length === 0) return;
  const more = found.length > MOST_SHOWN ? [`and ${found.length - MOST_SHOWN} more`] : [];
  throw new InputError(
    [
      `${workspace}: holds a different run, which cannot be resumed:`,
      ...found.slice(0, MOST_SHOWN),
      ...more,
    ].join("\n  ") +
      "\nUndo that, or leave out --resume to start afresh. Only the number of rounds may grow.",
  );
}
