/** `covey init`: writes a new job or algorithm, all of it or none, and says what to do next. */
import { dirname, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { InputError } from "../../core/errors.ts";
import { reasonOf, statOf } from "../../formats/files.ts";
import { COVEY_ROOT, type Files, Unavailable } from "../../job/own_files.ts";
import { shellCommand } from "../../report/shell.ts";
import { coveyCommand, denoCommand } from "../invocation.ts";
import { plain, print } from "../terminal.ts";
import { algorithmFiles } from "./algorithm.ts";
import { STARTER, starterFiles } from "./starter.ts";

/** Files that a new deno.json or meta.json would hide, though it would not replace them. */
const RIVALS = new Map([
  ["deno.json", ["deno.jsonc"]],
  ["meta.json", ["meta.conf", "meta.yml", "meta.yaml"]],
]);

/** What a new user should look at, of the files that a job may have. */
const CONTENTS = {
  "app/custom/trainer.ts": "the executor: start here",
  "app/config/": "the server's and the clients' settings",
  "DATA.md": "where the data is from, and its licence",
  "trainer_test.ts": "the executor's test",
  "covey/": "a copy of Covey's types and test helper",
};

/** A broken link counts too: writing through it would make a file elsewhere. */
function isTaken(path: string): boolean {
  try {
    Deno.lstatSync(path);
    return true;
  } catch {
    return false;
  }
}

function assertRoom(dir: string, entries: string[]): void {
  if (isTaken(dir) && !statOf(dir)?.isDirectory) {
    throw new InputError(`${dir}: exists, and is not a folder. Name a new folder.`);
  }
  const rivals = entries.flatMap((name) => RIVALS.get(name) ?? []);
  const taken = [...entries, ...rivals].filter((name) => isTaken(join(dir, name))).sort();
  if (taken.length === 0) return;
  throw new InputError(
    `${dir}: already has ${taken.join(", ")}. Nothing was written. Name a new folder.`,
  );
}

/** After a failure, it removes exactly what it made. */
function writeNew(dir: string, files: Files): void {
  const made: string[] = [];
  const ensureFolder = (path: string): void => {
    if (isTaken(path) || path === dirname(path)) return;
    ensureFolder(dirname(path));
    Deno.mkdirSync(path);
    made.push(path);
  };
  try {
    for (const [name, bytes] of files) {
      const path = resolve(dir, name);
      ensureFolder(dirname(path));
      Deno.openSync(path, { write: true, createNew: true }).close();
      made.push(path);
      Deno.writeFileSync(path, bytes);
    }
  } catch (error) {
    for (const path of made.reverse()) Deno.removeSync(path);
    throw new InputError(`${dir}: cannot be written: ${reasonOf(error)}. Name another folder.`);
  }
}

function nextCommands(dir: string, hasTests: boolean): string[][] {
  // `cd` would take a leading dash for a flag.
  const enter = resolve(dir) === Deno.cwd() ? [] : [["cd", dir.replace(/^-/, "./-")]];
  const test = hasTests ? [[denoCommand(), "test"]] : [];
  return [...enter, [...coveyCommand(), "simulate", ".", "-n", "4"], ...test];
}

export async function init(dir: string, from: string = STARTER): Promise<void> {
  if (dir === "") throw new InputError('The folder\'s name is empty. Write "." for this folder.');
  const files = await starterFiles(COVEY_ROOT, from).catch((error) => {
    if (!(error instanceof Unavailable)) throw error;
    throw new InputError(
      `Cannot read the files for a new job:\n  ${error.message}\n` +
        "Check the connection, or install Covey again.",
    );
  });
  const paths = [...files.keys()];
  assertRoom(dir, [...new Set(paths.map((path) => path.split("/")[0]))]);
  writeNew(dir, files);
  const contents = Object.entries(CONTENTS)
    .filter(([start]) => paths.some((path) => path.startsWith(start)))
    .map(([path, meaning]) => `  ${path.padEnd(24)}${meaning}\n`).join("");
  const hasTests = paths.some((path) => path.endsWith("_test.ts"));
  print(plain(`Wrote a job to ${dir}\n\n${contents}\nRun it${hasTests ? " and test it" : ""}:\n`));
  for (const words of nextCommands(dir, hasTests)) print(plain(`  ${shellCommand(words)}`));
}

/** What `deno test` needs in order to import Covey from where it is. */
function importFlags(): string[] {
  if (COVEY_ROOT.protocol !== "file:") return ["--allow-import"];
  // Below node_modules, Deno runs TypeScript only with the package's own config.
  if (!COVEY_ROOT.pathname.includes("/node_modules/")) return [];
  return ["--config", fileURLToPath(new URL("deno.json", COVEY_ROOT))];
}

export function initAlgorithm(path: string): void {
  const [dir, files] = [dirname(path), algorithmFiles(path, COVEY_ROOT)];
  // Deno would take a leading dash for a flag.
  const paths = [...files.keys()].map((name) => join(dir, name).replace(/^-/, "./-"));
  const taken = paths.find(isTaken);
  if (taken) {
    throw new InputError(`${taken}: exists already. Nothing was written. Name a new file.`);
  }
  writeNew(dir, files);
  const [file, test] = paths;
  print(plain(`Wrote an algorithm to ${file}\n\nRun it, compare it and test it:\n`));
  const commands = [
    [...coveyCommand(), "simulate", "digits", "-n", "4", "--set", `algorithm=${file}`],
    [...coveyCommand(), "sweep", "digits", "-n", "4", "--set", `algorithm=fedavg,${file}`],
    [denoCommand(), "test", ...importFlags(), test],
  ];
  for (const words of commands) print(plain(`  ${shellCommand(words)}`));
}
