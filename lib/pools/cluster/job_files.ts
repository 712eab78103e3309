/** Decides which of the job's files go to the workers, and refuses a job whose files cannot. */
import { basename, dirname, isAbsolute, join, relative, resolve, sep } from "node:path";
import { fileURLToPath } from "node:url";
import { partsIn } from "../../core/build.ts";
import { CoveyError, InputError } from "../../core/errors.ts";
import { isBuiltin } from "../../core/part.ts";
import { WORKSPACE_ENTRIES as ENTRIES } from "../../core/records.ts";
import { SITE_NAME } from "../../core/site_plan.ts";
import { statOf } from "../../formats/files.ts";
import { decodePlain, encodePlain } from "../../formats/plain.ts";
import type { Setup } from "../pool.ts";
import { strayImports } from "./imports.ts";
import { replaceStrings } from "./paths.ts";
import { readTree, type Tree } from "./trees.ts";

/** What a cluster must know of a job beyond its `Setup`. */
export interface JobFiles {
  /** The folder of each of `Setup.apps`, absolute. */
  folders: string[];
  /** The files and folders that the job names as inputs, absolute. */
  inputs: string[];
}

/** A file or folder that goes to the workers. Its tree has one entry at the top, of its name. */
export interface SentPath {
  path: string;
  tree: Tree;
}

const NEVER_SENT = /^\.|^(node_modules|__pycache__)$/;

export function cannotMove(reasons: string[]): InputError {
  return new InputError(["The clients cannot run on a cluster:", ...reasons].join("\n  "));
}

function isWithin(folder: string, path: string): boolean {
  return path === folder || path.startsWith(folder.endsWith(sep) ? folder : folder + sep);
}

function realPath(path: string): string {
  return statOf(path) ? Deno.realPathSync(path) : resolve(path);
}

/** `secrets` are real paths of files to leave out. */
function readSentPath(path: string, workspace: string, secrets: string[]): SentPath {
  const root = realPath(path);
  if (root === realPath(workspace)) {
    throw new InputError(`${path}: is also the workspace. Choose another with -w.`);
  }
  const isPrivate = (real: string): boolean =>
    NEVER_SENT.test(basename(real)) || secrets.includes(real) || real === realPath(workspace) ||
    !!statOf(join(real, ENTRIES.own));
  const admit = (inner: string, isLink: boolean): boolean => {
    if (inner === path) return true;
    if (NEVER_SENT.test(basename(inner)) || !statOf(inner)) return false;
    const real = realPath(inner);
    if (!isLink) return !isPrivate(real);
    const refuse = (why: string): never => {
      throw new InputError(`${inner}: is a link to ${real}, ${why}. Put a copy in its place.`);
    };
    if (!isWithin(root, real)) refuse("outside the folder that workers get");
    if (isWithin(real, realPath(dirname(inner)))) refuse("which holds the link itself");
    for (let above = real; above !== root; above = dirname(above)) {
      if (isPrivate(above)) refuse("which is never sent to workers");
    }
    return true;
  };
  return { path, tree: readTree(dirname(path), admit, [basename(path)]) };
}

/** The absolute paths in the arguments of the clients' components. */
function namedPaths({ apps }: Setup): Set<string> {
  const paths = new Set<string>();
  for (const { args, origin, name } of partsIn(apps.map((app) => app.parts))) {
    replaceStrings(decodePlain(encodePlain(args, `${origin ?? name}: args`)), (text) => {
      if (isAbsolute(text) && text.length > 1) paths.add(resolve(text));
      return text;
    });
  }
  return paths;
}

async function gather(
  { folders, inputs }: JobFiles,
  setup: Setup,
  secrets: string[],
  warn: (message: string) => void,
): Promise<SentPath[]> {
  const parts = [...partsIn(setup.apps.map((app) => app.parts))];
  const modules = [...new Set(parts.filter((it) => !isBuiltin(it)).map((it) => it.module))];
  const named = [...namedPaths(setup)];
  const wanted = [...named, ...modules.map((url) => fileURLToPath(url))];
  const roots = [...new Set([...folders, ...inputs])]
    .filter((root) => statOf(root) && wanted.some((path) => isWithin(root, path)));
  const places = roots
    .filter((root) => !roots.some((other) => other !== root && isWithin(other, root)))
    .map((root) => readSentPath(root, setup.workspace, secrets.map(realPath)));
  const isSent = (path: string): boolean =>
    places.some((it) => it.tree.has(relative(dirname(it.path), path).replaceAll(sep, "/")));

  const reasons = modules.length > 0 ? await strayImports(modules, isSent) : [];
  for (const path of wanted) {
    // The app may be in the workspace, or the workspace in the app.
    const home = roots.find((root) => isWithin(root, path));
    const isOutput = isWithin(setup.workspace, path) && !(home && isWithin(setup.workspace, home));
    if (isOutput || isSent(path) || !(statOf(path) || path.includes(SITE_NAME))) continue;
    if (!home) warn(`${path} is outside the app's folder, so each worker must have its own.`);
    else if (statOf(path)) reasons.push(`${path}: is hidden or secret, so workers do not get it.`);
  }
  if (reasons.length > 0) throw new InputError(reasons.join("\n  "));
  return places;
}

/**
 * The app folders and inputs that the clients' components are in or name. Built-in components get
 * their data through `Pool.share`, so a job of those sends no file. `secrets` are never sent.
 */
export async function packJobFiles(...args: Parameters<typeof gather>): Promise<SentPath[]> {
  try {
    return await gather(...args);
  } catch (error) {
    throw error instanceof CoveyError ? cannotMove([error.message]) : error;
  }
}
