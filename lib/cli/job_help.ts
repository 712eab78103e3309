/** The end of `covey simulate JOB --help`: the settings of that job, with their defaults. */
import { Findings } from "../job/findings.ts";
import { readJobFolder } from "../job/folder.ts";
import { locateJob } from "../job/locate.ts";
import { SETTING_GROUPS } from "../job/meanings.ts";
import { findJobScript } from "../job/script.ts";
import { usesOfVariables } from "../job/variable_uses.ts";
import { variablesOf } from "../job/variables.ts";
import { clip } from "../report/html.ts";
import { plain, wrap } from "./terminal.ts";

function entry(name: string, value: unknown, meaning: string): string {
  const text = typeof value === "string" && value !== "" ? value : JSON.stringify(value);
  return `  ${name}${value === null ? "" : ` (default: ${clip(text, 60)})`}\n      ${meaning}`;
}

export async function jobHelp(job: string, width: number): Promise<string> {
  if (findJobScript(job)) return plain(`For the arguments of ${job}, write -- --help after it.`);
  const { server, apps } = await readJobFolder(await locateJob(job), {}, new Findings());
  const configs = [server, ...apps.map(({ config }) => config)];
  const values = new Map(configs.flatMap(({ values }) => variablesOf(values)));
  if (values.size === 0) return plain(`${job} has no settings. docs/jobs.md shows how to add one.`);

  // Another job may use the same names for other things.
  const trains = JSON.stringify(server.values.components ?? []).includes('"covey.Training"');
  const sections = (trains ? SETTING_GROUPS : []).map(({ title, page, meanings }) => ({
    heading: `${title} (docs/${page})`,
    entries: Object.entries(meanings).filter(([name]) => values.has(name))
      .map(([name, meaning]) => entry(name, values.get(name), meaning)),
  }));
  const uses = configs.map((config) => usesOfVariables(config, {}));
  const others = [...values].filter(([name]) =>
    !trains || !SETTING_GROUPS.some(({ meanings }) => Object.hasOwn(meanings, name))
  ).map(([name, value]) => {
    const places = uses.flatMap((it) => it.get(name) ?? []).map((it) => it.split(": ").at(-1));
    const meaning = places.length > 0 ? `Sets ${[...new Set(places)].join(", ")}.` : "Is not used.";
    return entry(name, value, meaning);
  });
  const text = [...sections, { heading: "Variables of the configs", entries: others }]
    .filter(({ entries }) => entries.length > 0)
    .map(({ heading, entries }) => [`${heading}:`, ...entries].join("\n")).join("\n\n");
  return wrap(plain(`The settings of ${job}, for --set NAME=VALUE\n\n${text}`), width);
}
