/** Looking into a workspace, also while its run is going. */
import { existsSync } from "node:fs";
import { join } from "node:path";

/** Every file below a folder, by its relative path. Links are left out. */
export function filesIn(root, prefix = "") {
  return [...Deno.readDirSync(join(root, prefix))].flatMap(({ name, isDirectory, isFile }) =>
    isDirectory ? filesIn(root, `${prefix}${name}/`) : isFile ? [prefix + name] : []
  ).sort();
}

/** The files whose whole content is this text. */
export function pathsHolding(root, text) {
  return filesIn(root).filter((name) => Deno.readTextFileSync(join(root, name)) === text);
}

export async function untilExists(path, isOver = () => false) {
  while (!existsSync(path) && !isOver()) await new Promise((done) => setTimeout(done, 5));
}
