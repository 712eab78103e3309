/** A workspace that NVFlare's simulator left where a job.py wants its own. */
import { join, resolve, sep } from "node:path";
import { InputError } from "../core/errors.ts";
import { WORKSPACE_ENTRIES as ENTRIES } from "../core/records.ts";
import { rename } from "../formats/entries.ts";
import { reasonOf, statOf } from "../formats/files.ts";

/** Whether the folder is NVFlare's, and holds none of the paths that are `needed`. */
export function isMovableNvflareWorkspace(root: string, needed: string[]): boolean {
  const has = (name: string): boolean => !!statOf(join(root, name));
  return ["startup", "local", ENTRIES.server].every(has) && !has(join(ENTRIES.own, "files.json")) &&
    !needed.some((path) => (resolve(path) + sep).startsWith(root + sep));
}

/** Renames it, where NVFlare itself would delete it. Gives the new path. */
export function moveNvflareWorkspace(root: string): string {
  let number = 1;
  while (statOf(`${root}.nvflare-${number}`)) number++;
  const home = `${root}.nvflare-${number}`;
  try {
    rename(root, home);
  } catch (error) {
    throw new InputError(
      `${root}: is NVFlare's workspace, and cannot be moved aside: ${reasonOf(error)}. ` +
        "Delete it, or choose another workspace with -w.",
    );
  }
  return home;
}
