/** Decides who takes part: `-c`, else `-n`, else the deploy map. */
import { InputError } from "../core/errors.ts";
import { suggest } from "../core/suggest.ts";
import { WORKSPACE_ENTRIES } from "../core/records.ts";
import type { JobSource } from "./folder.ts";

export interface ClientChoice {
  clients?: string | readonly string[];
  nClients?: number;
  maxClients?: number;
}

const DEFAULT_MAX_CLIENTS = 100;
const RESERVED = new Set<string>(Object.values(WORKSPACE_ENTRIES));
/** Names of devices, also before an extension; a dot or space at the end; and reserved characters. */
const NOT_ON_WINDOWS =
  /^(con|prn|aux|nul|(com|lpt)[\d¹²³]|conin\$|conout\$) *(\.|$)|[. ]$|[<>"|?*]/i;

/** A name becomes a folder of the workspace, on file systems that may ignore case. */
export function checkNames(names: readonly string[], source: string, os = Deno.build.os): void {
  const seen = new Set<string>();
  for (const name of names) {
    const refuse = (reason: string): never => {
      throw new InputError(`${source}: the client name ${JSON.stringify(name)} ${reason}.`);
    };
    if (typeof name !== "string" || name === "") refuse("is empty. Remove the extra comma");
    if (/^[.@]|[/\\:\p{Cc}]/u.test(name) || new TextEncoder().encode(name).length > 200) {
      refuse("cannot name a folder. Use at most 200 bytes, without / \\ : or a leading . or @");
    }
    if (os === "windows" && NOT_ON_WINDOWS.test(name)) {
      refuse(
        'cannot name a folder on Windows. Avoid devices such as con and nul, < > " | ? *, ' +
          "and a dot or space at the end",
      );
    }
    const folded = name.normalize().toLowerCase();
    if (RESERVED.has(folded)) refuse("is one that the workspace uses. Choose another");
    if (seen.has(folded)) refuse("is given twice. Names must differ by more than case");
    seen.add(folded);
  }
}

export function chooseClients(job: JobSource, choice: ClientChoice): string[] {
  const { clients = [], nClients, maxClients = DEFAULT_MAX_CLIENTS } = choice;
  const given = typeof clients !== "string"
    ? [...clients]
    : clients.trim() === ""
    ? []
    : clients.split(",").map((name) => name.trim());
  const mapped = job.apps.flatMap((app) => app.sites ?? []);
  const named = given.length > 0 ? given : nClients ? [] : mapped;
  const count = named.length || nClients || 2;
  if (count > maxClients) {
    throw new InputError(
      `${count} clients are more than the limit of ${maxClients}. Raise it with -m ${count} ` +
        "(--max_clients; maxClients in the API).",
    );
  }
  checkNames(named, given.length > 0 ? "-c" : String(job.map));
  const names = named.length > 0 ? named : Array.from({ length: count }, (_, i) => `site-${i + 1}`);
  const known = new Set(mapped);
  const stranger = known.size > 0 && names.find((name) => !known.has(name));
  if (stranger) {
    throw new InputError(
      `${job.map}: has no app for the client "${stranger}". ${suggest(stranger, known)} ` +
        "Without -c and -n, the clients are those of the map.",
    );
  }
  return names;
}
