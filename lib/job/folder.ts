/** Reads a job's files: which app goes where, and each app's configs as they are written. */
import { basename, join, resolve } from "node:path";
import { z } from "../deps/zod.ts";
import { InputError } from "../core/errors.ts";
import { suggest } from "../core/suggest.ts";
import { findConfig, readConfig } from "../formats/config/config.ts";
import { statOf } from "../formats/files.ts";
import type { JobDefinition } from "./definition.ts";
import { type Findings, isRecord, Place } from "./findings.ts";

/** One config file, unresolved. */
export interface ConfigFile {
  place: Place;
  /** The app's folder, absolute. */
  folder: string;
  values: Record<string, unknown>;
}

export interface JobSource {
  name: string;
  server: ConfigFile;
  /** With `sites` absent, the app goes to every client. */
  apps: { config: ConfigFile; sites?: string[] }[];
  /** Where the deploy map is. */
  map: Place;
}

type Overrides = Record<string, unknown>;

/** NVFlare also takes `{ "targets": [...] }` and `{ "sites": [...] }`, alone or within a list. */
function sitesIn(value: unknown): unknown {
  if (Array.isArray(value)) return value.flatMap(sitesIn);
  return isRecord(value) ? value.targets ?? value.sites ?? value : value;
}

const META = z.looseObject({
  name: z.unknown().optional(),
  deploy_map: z.record(z.string(), z.preprocess(sitesIn, z.array(z.string().min(1)))),
  min_clients: z.coerce.number().int().min(1).max(1_000_000).nullish(),
  mandatory_clients: z.array(z.string()).nullish(),
  resource_spec: z.record(z.string(), z.looseObject({})).nullish(),
  launcher_spec: z.record(z.string(), z.looseObject({})).nullish(),
});

function isAll(site: string): boolean {
  return site.toUpperCase() === "@ALL";
}

function foldersIn(folder: string): string[] {
  return [...Deno.readDirSync(folder)].filter((entry) => !entry.isFile).map((entry) => entry.name)
    .sort();
}

async function readSide(
  app: string,
  side: "server" | "client",
  set: Overrides,
): Promise<ConfigFile> {
  const path = findConfig(join(app, "config"), `config_fed_${side}`);
  if (!path) {
    throw new InputError(
      `${
        join(app, "config")
      }: has no config_fed_${side}.json (or .conf, .yml), which the ${side} needs.`,
    );
  }
  return { place: new Place(path), folder: resolve(app), values: await readConfig(path, set) };
}

/** The apps that are deployed anywhere, with their sites. */
function checkMeta(
  values: unknown,
  folder: string,
  file: Place,
  findings: Findings,
): [string, string[]][] {
  const meta = findings.parse(META, values, file);
  if (!meta) return [];
  const map = file.at("deploy_map");
  const apps = Object.entries(meta.deploy_map).filter(([, sites]) => sites.length > 0);
  for (const [app] of apps) {
    if (!/^[A-Za-z0-9][\w.-]*$/.test(app)) {
      findings.problem(
        map.at(app),
        "an app's name is a letter or digit, then letters, digits and ._-",
      );
    } else if (!statOf(join(folder, app))?.isDirectory) {
      findings.problem(
        map.at(app),
        `the job has no folder "${app}". ${suggest(app, foldersIn(folder))}`,
      );
    }
  }
  for (const key of ["resource_spec", "launcher_spec"] as const) {
    if (Object.keys(meta[key] ?? {}).length > 0) {
      findings.note(file.at(key), "has no effect in a simulation.");
    }
  }
  const sites = apps.flatMap(([, sites]) => sites);
  if (sites.some(isAll)) {
    if (sites.length > 1) {
      findings.problem(map, '"@ALL" must be the only site. Remove the others, or list every site.');
    }
    return apps;
  }
  const seen = new Set<string>();
  for (const site of sites) {
    if (seen.has(site)) findings.problem(map, `"${site}" is listed twice. Give each site one app.`);
    seen.add(site);
  }
  if (!seen.delete("server")) {
    findings.problem(map, 'no app is deployed to "server". Add it, or use "@ALL".');
  }
  if (seen.size === 0) {
    findings.problem(map, 'no app is deployed to a client. Add one, or use "@ALL".');
  } else if ((meta.min_clients ?? 0) > seen.size) {
    findings.problem(
      file.at("min_clients"),
      `is ${meta.min_clients}, but deploy_map has only ${seen.size}.`,
    );
  }
  for (const site of meta.mandatory_clients ?? []) {
    if (seen.has(site)) continue;
    findings.problem(
      file.at("mandatory_clients"),
      `"${site}" is not in deploy_map. ${suggest(site, seen)}`,
    );
  }
  return apps;
}

async function readBareApp(folder: string, set: Overrides): Promise<JobSource> {
  if (!statOf(join(folder, "config"))) {
    const isJob = (name: string): boolean =>
      !!(findConfig(join(folder, name), "meta") ?? statOf(join(folder, name, "config")));
    const inner = foldersIn(folder).find(isJob);
    throw new InputError(
      `${folder}: is not a job, since it has neither meta.json nor config/.` +
        (inner ? ` Did you mean ${join(folder, inner)}?` : ' "covey init DIR" makes one.'),
    );
  }
  const server = await readSide(folder, "server", set);
  const apps = [{ config: await readSide(folder, "client", set) }];
  return { name: basename(resolve(folder)), server, apps, map: new Place(folder) };
}

export async function readJobFolder(
  folder: string,
  set: Overrides,
  findings: Findings,
): Promise<JobSource> {
  if (!statOf(folder)?.isDirectory) {
    throw new InputError(
      `${folder}: is not a folder. Name the job's folder, which holds meta.json.`,
    );
  }
  const metaPath = findConfig(folder, "meta");
  if (!metaPath) return readBareApp(folder, set);
  const meta = await readConfig(metaPath);
  const deployed = checkMeta(meta, folder, new Place(metaPath), findings);
  findings.throwIfAny();

  const [serverApp] = deployed.find(([, sites]) => sites.includes("server") || isAll(sites[0]))!;
  const server = await readSide(join(folder, serverApp), "server", set);
  const apps: JobSource["apps"] = [];
  for (const [app, listed] of deployed) {
    const sites = isAll(listed[0]) ? undefined : listed.filter((site) => site !== "server");
    if (sites?.length !== 0) {
      apps.push({ config: await readSide(join(folder, app), "client", set), sites });
    }
  }
  const name = typeof meta.name === "string" && meta.name ? meta.name : basename(resolve(folder));
  return { name, server, apps, map: new Place(metaPath, "deploy_map") };
}

export function readJobDefinition(job: JobDefinition): JobSource {
  const side = (key: "server" | "client"): ConfigFile => {
    if (!isRecord(job?.[key])) {
      throw new InputError(
        "job: must be the path of a job folder, or an object with server and client.",
      );
    }
    const values = { format_version: 2, ...job[key] };
    return { place: new Place(`job.${key}`), folder: resolve(job.folder ?? "."), values };
  };
  const server = side("server");
  return {
    name: job.name ?? "job",
    server,
    apps: [{ config: side("client") }],
    map: new Place("job"),
  };
}
