/** How the user starts Covey and Deno from any folder, for commands that are printed. */
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { fileURLToPath } from "node:url";

/** The Python that pip installed Covey for, if it did. It is the default of `--python`. */
export const OWN_PYTHON: string | undefined = Deno.env.get("COVEY_OWN_PYTHON") || undefined;

/** npx adds folders of node_modules to the path, which the user's own shell will not have. */
function isOnPath(name: string): boolean {
  const endings = Deno.build.os === "windows" ? [".exe", ".cmd"] : [""];
  return (Deno.env.get("PATH") ?? "").split(delimiter).some((folder) =>
    folder !== "" && !/node_modules[\\/]\.bin/.test(folder) &&
    endings.some((ending) => existsSync(join(folder, name + ending)))
  );
}

export function denoCommand(): string {
  return isOnPath("deno") ? "deno" : Deno.execPath();
}

export function coveyCommand(): string[] {
  if (isOnPath("covey")) return ["covey"];
  if (OWN_PYTHON) return [OWN_PYTHON, "-m", "covey"];
  const cli = new URL("../../cli.ts", import.meta.url);
  if (cli.protocol !== "file:") return [denoCommand(), "run", "-A", cli.href];
  // Below node_modules, Deno runs TypeScript only with the flags that the npm command gives it.
  return cli.pathname.includes("/node_modules/")
    ? ["node", fileURLToPath(new URL("bin/covey.js", cli))]
    : [denoCommand(), "run", "-A", fileURLToPath(cli)];
}
