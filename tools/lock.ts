/**
 * Writes deno.lock, with every npm package that the sources name, lazily imported ones included.
 * Packages that are locked already keep their versions, unless `--update` is given.
 *
 *     deno task lock [--update]
 */
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { LOCK_MARK } from "../lib/cli/lock_file.ts";

const ROOT = fileURLToPath(new URL("../", import.meta.url));
const SOURCE_FOLDERS = ["bench", "jobs", "lib", "tests", "tools", "workers"];
const SPECIFIER = String.raw`"(npm:(?:@[\w.-]+/)?[\w.-]+@\d[^"/]*)`;
const ANY_MENTION = new RegExp(SPECIFIER, "g");
/** Tests also mention packages in the text of users' code, and those must stay out of the lock. */
const REAL_IMPORT = new RegExp(
  String.raw`(?:^(?:import|export|\}).* from |import\.meta\.resolve\()${SPECIFIER}`,
  "gm",
);

interface Lock {
  version: string;
  specifiers: Record<string, string>;
  npm: Record<string, { tarball?: string }>;
}

/** The packages that the sources name, such as `npm:NAME@1.2.3`, in order. */
export function namedPackages(): string[] {
  const found = SOURCE_FOLDERS.flatMap((folder) =>
    readdirSync(join(ROOT, folder), { recursive: true, encoding: "utf8" })
      .filter((name) => /\.[jt]s$/.test(name) && !/^fixtures|simulator_workspace/.test(name))
      .flatMap((name) => {
        const text = Deno.readTextFileSync(join(ROOT, folder, name));
        const matches = text.matchAll(folder === "tests" ? REAL_IMPORT : ANY_MENTION);
        return Array.from(matches, ([, specifier]) => specifier);
      })
  );
  return [...new Set(found)].sort();
}

/** Has Deno resolve the packages in a scratch project, which downloads only their descriptions. */
function resolve(packages: string[], previous?: Lock): Lock {
  const cwd = Deno.makeTempDirSync({ prefix: "covey-lock-" });
  const write = (name: string, value: object): void =>
    Deno.writeTextFileSync(join(cwd, name), JSON.stringify(value));
  try {
    const imports = Object.fromEntries(packages.map((specifier, i) => [`package${i}`, specifier]));
    write("deno.json", { imports, nodeModulesDir: "none" });
    if (previous) {
      // Deno drops the packages that this list has and the project no longer imports.
      const workspace = { dependencies: Object.keys(previous.specifiers) };
      write("deno.lock", { ...previous, workspace });
    }
    const args = ["install", "--quiet", "--lockfile-only"];
    const command = new Deno.Command(Deno.execPath(), { args, cwd, stderr: "inherit" });
    if (!command.outputSync().success) throw new Error("Deno could not resolve the packages.");
    return JSON.parse(Deno.readTextFileSync(join(cwd, "deno.lock")));
  } finally {
    Deno.removeSync(cwd, { recursive: true });
  }
}

if (import.meta.main) {
  const path = join(ROOT, "deno.lock");
  const previous = Deno.args.includes("--update")
    ? undefined
    : JSON.parse(Deno.readTextFileSync(path));
  const { version, specifiers, npm } = resolve(namedPackages(), previous);
  // Deno notes the address of a package that came from a mirror. Users have their own registries.
  for (const entry of Object.values(npm)) delete entry.tarball;
  const lock = { version, generatedBy: LOCK_MARK, specifiers, npm };
  Deno.writeTextFileSync(path, `${JSON.stringify(lock, null, 2)}\n`);
}
