/**
 * The files of a new job: a bundled job, and a copy of what it imports from Covey.
 * With a copy, the job's tests need no permission to import, no download and no path to Covey.
 */
import { posix } from "node:path";
import { InputError } from "../../core/errors.ts";
import { suggest } from "../../core/suggest.ts";
import { type Files, readBundledJob, readJobIndex, readOwn } from "../../job/own_files.ts";
import { VERSION } from "../../core/version.ts";

/** The bundled job that `covey init` copies unless it is given another. */
export const STARTER = "stateful";
const COPY = "covey";

/** Where the exports of mod.ts come from that are copied. They depend on no package. */
const KEPT = /^\.\/lib\/(core\/|simulator\/run_task\.ts$)/;
const STATEMENT = /^(?:import|export) (?:type )?\{[^}]*\} from "(\.[^"]+)";$/gm;
const LAZY_IMPORT = /\btypeof import\("(\.[^"]+)"\)/g;

const HEADER = `// The types and the test helper of Covey ${VERSION}, copied by \`covey init\`.
// Editors and \`deno test\` read this folder. A run needs nothing that is imported as a type.`;

const CONFIG = `{
  "lock": false,
  "nodeModulesDir": "none",
  "fmt": { "lineWidth": 100 },
  "exclude": ["simulator_workspace"]
}
`;

const encode = (text: string): Uint8Array => new TextEncoder().encode(text);

/** Git may have checked Covey out with Windows line ends, which `deno fmt --check` refuses. */
const decode = (bytes: Uint8Array): string =>
  new TextDecoder().decode(bytes).replaceAll("\r\n", "\n");

/** A mod.ts with only the kept exports, and every module that it leads to. */
async function copyOfCovey(root: URL): Promise<Map<string, string>> {
  const read = async (path: string): Promise<string> => decode(await readOwn(root, path));
  const texts = new Map([["LICENSE", await read("LICENSE")]]);
  const seen = new Set<string>();
  const add = async (path: string, text: string): Promise<void> => {
    texts.set(path, text);
    const imports = [...text.matchAll(STATEMENT), ...text.matchAll(LAZY_IMPORT)];
    await Promise.all(imports.map(async ([, specifier]) => {
      const next = posix.join(posix.dirname(path), specifier);
      if (seen.has(next)) return;
      seen.add(next);
      await add(next, await read(next));
    }));
  };
  const kept = [...(await read("mod.ts")).matchAll(STATEMENT)].filter(([, from]) =>
    KEPT.test(from)
  );
  await add("mod.ts", [HEADER, ...kept.map(([statement]) => statement), ""].join("\n"));
  return texts;
}

/** A file of the job, with its imports of mod.ts leading to the copy. */
function relink(path: string, text: string): string {
  const up = "../".repeat(path.split("/").length - 1);
  return text.replaceAll(`"${up}../../mod.ts"`, `"${up || "./"}${COPY}/mod.ts"`);
}

/** `root` is where Covey's files are, and `name` is the bundled job to copy. */
export async function starterFiles(root: URL, name: string = STARTER): Promise<Files> {
  const index = await readJobIndex(root);
  const paths = index.get(name);
  if (!paths) {
    throw new InputError(
      `--from: no bundled job is named "${name}". ${suggest(name, index.keys())}`,
    );
  }
  const files = await readBundledJob(root, name, paths);
  if (!paths.some((path) => path.endsWith(".ts"))) return files;
  for (const [path, bytes] of files) {
    if (/\.(ts|json)$/.test(path)) files.set(path, encode(relink(path, decode(bytes))));
  }
  files.set("deno.json", encode(CONFIG));
  for (const [path, text] of await copyOfCovey(root)) files.set(`${COPY}/${path}`, encode(text));
  return files;
}
