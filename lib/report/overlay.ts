/** `covey report`: one page for one or more workspaces. */
import { resolve, sep } from "node:path";
import { MAX_ROWS, overlaidSections, resultTable, troubleSection } from "./comparison.ts";
import { clip, type Content, markup, note, table } from "./html.ts";
import { count, formatNumber } from "./numbers.ts";
import { openRun } from "./open.ts";
import { assertReplaceable, writePage } from "./output.ts";
import { renderPage } from "./page.ts";
import type { Run, Summary } from "./run.ts";
import { badge, commandBox, formatSetting, renderRun, troubleOf } from "./run_page.ts";

const MAX_DIFFERENCES = 24;
const MAX_COMMANDS = 30;

/** Paths without the folders that they all begin with. */
function labelsOf(workspaces: string[]): string[] {
  const paths = workspaces.map((path) => resolve(path).split(sep));
  let shared = 0;
  while (paths.every((path) => shared < path.length - 1 && path[shared] === paths[0][shared])) {
    shared++;
  }
  return paths.map((path) => path.slice(shared).join("/"));
}

/** The job's variables, and what else decides a result. A variable wins a name that both have. */
function settingsOf(
  { job, clients, seed, aggregate, settings, status }: Summary,
): Map<string, unknown> {
  if (status === "unfinished") return new Map([["clients", clients]]);
  const own = Object.entries({ job, clients, seed, aggregate })
    .map(([key, value]) => [Object.hasOwn(settings, key) ? `${key} (run)` : key, value] as const);
  return new Map([...own, ...Object.entries(settings)]);
}

function differences(runs: Run[], labels: string[]): Content {
  const settings = runs.map(({ summary }) => settingsOf(summary));
  // A run without a result does not say what its settings were, which is no difference.
  const known = (key: string): Map<string, unknown>[] =>
    settings.filter((it, i) => it.has(key) || runs[i].summary.status !== "unfinished");
  const keys = [...new Set(settings.flatMap((it) => [...it.keys()]))]
    .filter((key) => new Set(known(key).map((it) => JSON.stringify(it.get(key)))).size > 1);
  if (keys.length === 0) return markup`<p>No setting differs.</p>`;
  const shown = keys.slice(0, MAX_DIFFERENCES);
  const rows = settings.slice(0, MAX_ROWS).map((values, i) => [
    clip(labels[i]),
    ...shown.map((key) => values.get(key) === undefined ? "–" : formatSetting(values.get(key), 60)),
  ]);
  return [
    table(["Run", ...shown], rows),
    note(
      keys.length > shown.length && `${count(keys.length - shown.length, "more setting")} differ.`,
    ),
  ];
}

function renderOverlay(runs: Run[]): string {
  const labels = labelsOf(runs.map(({ workspace }) => workspace));
  const subjects = runs.map((run, i) => ({ label: labels[i], runs: [run] }));
  const title = `${runs.length} runs compared`;
  const troubles = runs.flatMap(({ summary }, i): [string, string][] => {
    const trouble = troubleOf(summary);
    return trouble ? [[labels[i], trouble]] : [];
  });
  const commands = runs.flatMap(({ summary: { command } }) => command ? [command] : []);
  const results = resultTable(subjects, ["Run", "Status", "Rounds"], (i) => {
    const { status, rounds } = runs[i].summary;
    return [badge(status), formatNumber(rounds)];
  });
  return renderPage({
    title,
    header: [markup`<h1>${title}</h1>`, results],
    sections: [
      { id: "differences", title: "Settings that differ", body: differences(runs, labels) },
      ...overlaidSections(subjects),
      troubleSection(troubles),
      {
        id: "reproduce",
        title: "Reproduce",
        body: [
          commands.slice(0, MAX_COMMANDS).map(commandBox),
          note(
            commands.length > MAX_COMMANDS && "The other commands are in the runs' own reports.",
          ),
        ],
      },
    ],
  });
}

/** Writes one run's full report, or several runs' overlay. A workspace named twice counts once. */
export function writeReport(workspaces: string[], output: string): void {
  assertReplaceable(output, "Name another file with -o.");
  const distinct = new Map(workspaces.map((workspace) => [resolve(workspace), workspace]));
  const runs = [...distinct.values()].map((workspace) => openRun(workspace, distinct.size));
  writePage(output, runs.length === 1 ? renderRun(runs[0]) : renderOverlay(runs));
}
