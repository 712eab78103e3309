/** From what a job's config says to the command that runs its script. */
import { isAbsolute, join, sep } from "node:path";
import { InputError } from "../core/errors.ts";
import { nearest } from "../core/suggest.ts";
import { readInput, statOf } from "../formats/files.ts";

/** A program and its arguments. `null` as the program is the user's Python. */
export type Command = [program: string | null, ...args: string[]];

/**
 * The search for a script stops at these limits, since a larger tree is likely to hold data and not
 * code.
 */
const MAX_FOLDERS = 2000;
const MAX_DEPTH = 8;

/** A command line's words, by a POSIX shell's rules for quotes. Nothing is expanded. */
export function splitWords(line: string): string[] {
  const words: string[] = [];
  let word: string | undefined;
  const pieces = line.matchAll(/([ \t\r\n]+)|'([^']*)'|"((?:[^"\\]|\\.)*)"|\\(.)|([^'"\\])|./gs);
  for (const [, space, single, double, escaped, plain] of pieces) {
    if (space) {
      if (word !== undefined) words.push(word);
      word = undefined;
      continue;
    }
    const text = single ?? double?.replace(/\\(["\\])/g, "$1") ?? escaped ?? plain;
    if (text === undefined) throw new InputError("has a quote or a backslash that is left open.");
    word = (word ?? "") + text;
  }
  return word === undefined ? words : [...words, word];
}

/** The Python files below a folder, the shallowest first. */
function pythonFiles(root: string): string[] {
  const files: string[] = [];
  const folders = statOf(root)?.isDirectory ? [{ path: root, depth: 0 }] : [];
  for (const { path, depth } of folders) {
    const entries = [...Deno.readDirSync(path)].sort((a, b) => a.name < b.name ? -1 : 1);
    for (const { name, isDirectory } of entries) {
      if (!isDirectory && name.endsWith(".py")) files.push(join(path, name));
      if (isDirectory && depth < MAX_DEPTH && folders.length < MAX_FOLDERS) {
        folders.push({ path: join(path, name), depth: depth + 1 });
      }
    }
  }
  return files;
}

/** The file anywhere in `custom/` whose path ends in `name`, which is how NVFlare finds a script. */
export function searchScript(name: string, customDir: string): string | undefined {
  return pythonFiles(customDir).find((file) => file.endsWith(sep + name) && statOf(file)?.isFile);
}

export function missingScript(path: string, customDir: string): InputError {
  const inside = (file: string): string => file.replace(customDir + sep, "");
  const best = nearest(inside(path), pythonFiles(customDir).map(inside));
  const remedy = best ? `Did you mean "${best}"?` : "Put it in the app's custom/ folder.";
  return new InputError(`there is no script ${path}. ${remedy}`);
}

/** The script that a command has the user's Python run, if it is sure which word that is. */
export function entryPointOf([program, ...words]: Command): string | undefined {
  const script = words.findIndex((word) => isAbsolute(word) && word.endsWith(".py"));
  const flags = words.slice(0, script).join(" ");
  const direct = /^(-[uBO]+ ?)*(-m torch\.distributed\.(run|launch)\b.*)?$/.test(flags);
  return program === null && direct ? words[script] : undefined;
}

/** Replaces NVFlare's `${secret:VARIABLE}` and `${secret:file:PATH}` in a command's arguments. */
export function fillSecrets([program, ...words]: Command): Command {
  const valueOf = (reference: string, file: string | undefined, name: string): string => {
    const value = file
      ? new TextDecoder().decode(readInput(name)).replace(/\n$/, "")
      : /^\w+$/.test(name) && Deno.env.get(name);
    if (typeof value === "string") return value;
    throw new InputError(`${reference} needs the environment variable ${name}. Set it.`);
  };
  return [program, ...words.map((word) => word.replace(/\$\{secret:(file:)?([^{}]*)\}/g, valueOf))];
}
