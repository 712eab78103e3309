/** Type-checking users' programs against Covey. */
import { DENO, denoCache, succeed } from "../install/support.ts";
import { writeTree } from "./covey.ts";
import { serveFolder } from "./http.ts";

/**
 * Checks programs that import `mod.ts` by a relative path. They get it from a URL instead, since
 * Deno then leaves out Covey's own sources, which take most of the time and are checked in CI.
 */
export async function assertTypesCheck(...programs) {
  await using host = serveFolder();
  const files = Object.fromEntries(programs.map((source, i) => [
    `program${i}.ts`,
    source.replaceAll(/"[./]+mod\.ts"/g, `"${host.url}mod.ts"`),
  ]));
  const { env } = await denoCache({ allBut: /deno/ });
  const command = [DENO, "check", "--allow-import=127.0.0.1", "--no-config", ...Object.keys(files)];
  await succeed(command, { cwd: writeTree(files), env });
}
