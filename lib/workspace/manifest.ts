/** `.covey/files.json`, which says whose each file of a workspace was when its last run ended. */
import { join } from "node:path";
import { z } from "../deps/zod.ts";
import { InputError } from "../core/errors.ts";
import { WORKSPACE_ENTRIES as ENTRIES } from "../core/records.ts";
import { lstatOf } from "../formats/entries.ts";
import { statOf, writeAtomic } from "../formats/files.ts";
import { stampOf } from "../formats/written_files.ts";
import { checksum } from "./fingerprint.ts";

export const MANIFEST = `${ENTRIES.own}/files.json`;
/** The names of the sites, which a user's edit of `clients.txt` must not change. */
export const SITES = `${ENTRIES.own}/sites.txt`;
export const CHECKPOINTS = `${ENTRIES.own}/checkpoints`;

/** Paths are relative to the workspace, with `/` between folders. */
const SCHEMA = z.object({
  format: z.literal(1),
  status: z.enum(["running", "finished", "failed", "interrupted"]),
  /** The user's files that lay among Covey's when the run began. */
  others: z.array(z.string()),
  /** Covey's files when the run ended. */
  files: z.array(z.string()).optional(),
  /** The stamp of each of those files, and perhaps its checksum. The first release has none. */
  stamps: z.array(z.array(z.string())).optional(),
  /** Files that the job's code or the user may have written. The first release has no such list. */
  unclear: z.array(z.string()).optional(),
  /** How many rounds the run completed. */
  rounds: z.number().optional(),
});

export type Manifest = z.infer<typeof SCHEMA>;

/** Checksums let Covey know its files in a copy of a workspace. They are made up to these limits. */
const [CHECKED_BYTES, CHECKED_FILES] = [64 * 2 ** 20, 1000];

/** What a run that was killed leaves. It also stands in for a manifest that is lost or damaged. */
const UNKNOWN: Manifest = { format: 1, status: "running", others: [], unclear: [] };

/** Gives `undefined` if Covey has never run in the workspace. */
export function readManifest(root: string): Manifest | undefined {
  if (!statOf(join(root, MANIFEST))) return statOf(join(root, CHECKPOINTS)) && UNKNOWN;
  let content;
  try {
    content = JSON.parse(Deno.readTextFileSync(join(root, MANIFEST)));
  } catch {
    return UNKNOWN;
  }
  if (!(content?.format > 1)) return SCHEMA.safeParse(content).data ?? UNKNOWN;
  throw new InputError(
    `${root}: was written by a newer Covey. Upgrade, or choose another workspace with -w.`,
  );
}

export function writeManifest(root: string, manifest: Omit<Manifest, "format" | "stamps">): void {
  let bytes = 0;
  const stamps = manifest.files?.map((name, index) => {
    const path = join(root, name);
    const stamp = stampOf(path) ?? "";
    const info = index < CHECKED_FILES ? lstatOf(path) : undefined;
    if (!info?.isFile || bytes + info.size > CHECKED_BYTES) return [stamp];
    bytes += info.size;
    return [stamp, checksum(path)];
  });
  writeAtomic(join(root, MANIFEST), JSON.stringify({ format: 1, ...manifest, stamps }));
}

/** Whether a file is still as an entry of `stamps` describes it. */
export function isUnchanged(path: string, [stamp, sum]: string[] = []): boolean {
  return stampOf(path) === stamp || (!!sum && !!lstatOf(path)?.isFile && checksum(path) === sum);
}
