import { join } from "node:path";
import type { Kind } from "../core/part.ts";
import { nearest } from "../core/suggest.ts";
import { readInput, statOf } from "../formats/files.ts";
import { ENTRIES } from "./catalog/table.ts";
import { adviceForBuiltin } from "./catalog/unsupported.ts";

/** A larger Python file is not searched for its class's bases. */
const MAX_SOURCE_BYTES = 1 << 20;

function modulesIn(folder: string): string[] {
  if (!statOf(folder)?.isDirectory) return [];
  return [...Deno.readDirSync(folder)].flatMap(({ name }) =>
    /^(.*)\.m?[jt]s$/.exec(name)?.[1] ?? []
  );
}

/** The bases of a class in `custom/`, or `undefined` if its module is no Python file there. */
function pythonBases(module: string, name: string, customDir: string): string | undefined {
  if (!/^[\p{L}\w/-]{1,200}$/u.test(module)) return undefined;
  // Older jobs count from the app's folder: `custom.trainer.Trainer`.
  const stem = module.replace(/^custom\//, "");
  for (const file of [`${module}.py`, `${stem}.py`, `${stem}/__init__.py`]) {
    const path = join(customDir, file);
    const info = statOf(path);
    if (!info?.isFile) continue;
    const source = info.size > MAX_SOURCE_BYTES ? "" : new TextDecoder().decode(readInput(path));
    const classes = source.matchAll(/^class (\w+)\(([\w\s.,]{1,200})\)/gm);
    return classes.find((match) => match[1] === name)?.[2].trim().replace(/\s+/g, " ") ?? "";
  }
}

function shortName(path: string): string {
  return path.slice(path.lastIndexOf(".") + 1);
}

function nearestBuiltin(path: string, kind: Kind): string | undefined {
  const fitting = ENTRIES.filter((entry) => kind === "component" || entry.kinds.includes(kind));
  const paths = fitting.flatMap((entry) => entry.paths);
  const name = nearest(shortName(path), paths.map(shortName));
  const candidates = paths.filter((known) => shortName(known) === name);
  return nearest(path, candidates) ?? candidates[0];
}

/** Why a class path that starts with `covey.`, or that cannot be a class's, names nothing. */
export function explainUnknownClass(path: string, kind: Kind): string {
  const best = nearestBuiltin(path, kind);
  const remedy = best ? `Did you mean "${best}"?` : "docs/nvflare.md lists what is built in.";
  return `Covey does not have "${path}". ${remedy}`;
}

/** The likely slip in the path of a class that Python has not found either, if there is one. */
export function explainMissingClass(path: string, kind: Kind, app: string): string | undefined {
  const [name, module] = [shortName(path), path.split(".").slice(0, -1).join("/")];
  const ownModule = module && nearest(module, modulesIn(join(app, "custom")));
  if (ownModule) return `Did you mean "${ownModule}.${name}"?`;
  const best = nearestBuiltin(path, kind);
  const isNvflares = module === "" || nearest(path.split(".")[0], ["nvflare", "covey"]);
  return best && (isNvflares || shortName(best) === name) ? `Did you mean "${best}"?` : undefined;
}

/** What a class that is not built in seems to be, and how a job can do without NVFlare. */
export function explainMissingNvflare(path: string, kind: Kind, customDir: string): string {
  const segments = path.split(".");
  const name = segments.pop()!;
  const module = segments.join("/");
  const best = nearestBuiltin(path, kind);
  const twin = best && shortName(best) === name
    ? ` If it is a copy of NVFlare's, use "${best}".`
    : "";

  const bases = pythonBases(module, name, customDir);
  if (bases !== undefined) {
    return `"${path}" is a Python class${bases && ` (a subclass of ${bases})`}.${twin}`;
  }
  const advice = adviceForBuiltin(path);
  if (advice) return `Covey does not have "${path}" built in. To do without NVFlare: ${advice}`;

  const ownModule = module && nearest(module, modulesIn(customDir));
  if (ownModule) return `there is no custom/${module}.ts. Did you mean "${ownModule}.${name}"?`;
  if (module === "" || nearest(segments[0], ["nvflare", "covey"])) {
    return explainUnknownClass(path, kind);
  }
  return `"${path}" is not built in, and there is no custom/${module}.ts to export it, so it is ` +
    `taken for a Python class.${twin}`;
}
