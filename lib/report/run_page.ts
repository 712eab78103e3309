/** The report of one run, and the pieces of it that comparisons use too. */
import { betterEnd } from "../core/metric_direction.ts";
import { readAttendance } from "./attendance.ts";
import {
  attendanceSection,
  clientTestSection,
  crossSiteSection,
  labelSection,
} from "./client_sections.ts";
import { curveSections } from "./curve_sections.ts";
import { clip, type Content, facts, type Html, markup, note, table } from "./html.ts";
import { BYTES, count, formatAmount, formatNumber, SECONDS } from "./numbers.ts";
import { renderPage } from "./page.ts";
import { finalMetrics, type Run, simulatedSeconds, type Summary } from "./run.ts";
import { shellCommand } from "./shell.ts";

const EXPERIMENT = ["algorithm", "model", "data", "partition"];
const MAX_HEADLINES = 24;
const MAX_SETTINGS = 200;
/** Characters of an error, or of a command. */
const MAX_TEXT = 20_000;

export function badge(status: Summary["status"]): Html {
  return markup`<span class="status ${status}">${status}</span>`;
}

/** Why a run did not finish. */
export function troubleOf({ status, error, rounds }: Summary): string | undefined {
  const after = rounds > 0 ? ` after ${count(rounds, "round")}` : "";
  return {
    finished: undefined,
    failed: error ?? `The run failed${after}.`,
    interrupted: `The run was interrupted${after}.`,
    unfinished: `The run has left no result.json${after}: it was killed, or is still going.`,
  }[status];
}

export function formatSetting(value: unknown, most = 200): string {
  return clip(typeof value === "string" && value !== "" ? value : JSON.stringify(value), most);
}

export function commandBox(words: string[]): Content {
  const line = shellCommand(["covey", ...words]);
  return line.length > MAX_TEXT
    ? note("The command is too long to show.")
    : markup`<pre class="command">${line}</pre>`;
}

/** The settings that say what was tried, for a job that has them. */
function experiment({ settings }: Summary): Content {
  const named = EXPERIMENT.filter((key) => (settings[key] ?? null) !== null)
    .map((key) => markup`${key} <b>${formatSetting(settings[key], 60)}</b>`);
  return named.length > 0 && markup`<p>${named.map((it, i) => [i > 0 && " · ", it])}</p>`;
}

/** The best value of the first of the server's metrics whose name tells which end is better. */
function bestValue({ curves }: Run): [label: string, value: string][] {
  const all = [...curves.server].flatMap(([name, curve]) => {
    const end = betterEnd(name);
    const best = end && curve.points.length > 1 && curve[end];
    return best ? { name, ...best } : [];
  });
  // In a run with personal models, the clients' tests are the ones that count.
  const best = all.find(({ name }) => name.startsWith("client_test_")) ?? all[0];
  return best ? [[`Best ${best.name}, in round ${best.round}`, formatNumber(best.value)]] : [];
}

function header(run: Run): Content {
  const { job, status, clients, rounds, seed, seconds, skippedErrors } = run.summary;
  const { down, up } = run.curves.costs;
  const [bytes, time] = [(down.last?.value ?? 0) + (up.last?.value ?? 0), simulatedSeconds(run)];
  const about = [
    count(clients, "client"),
    rounds > 0 && count(rounds, "round"),
    seed !== undefined && `seed ${seed}`,
    seconds !== undefined && `ran in ${formatAmount(seconds, SECONDS)}`,
    skippedErrors && `${count(skippedErrors, "client error")} skipped`,
  ];
  const finals = [...finalMetrics(run)].slice(0, MAX_HEADLINES);
  const trouble = troubleOf(run.summary);
  return [
    markup`<h1>${clip(job)} ${badge(status)}</h1>`,
    experiment(run.summary),
    markup`<p>${about.filter(Boolean).join(" · ")}</p>`,
    trouble && markup`<pre class="error">${clip(trouble, MAX_TEXT)}</pre>`,
    facts([
      ...finals.map(([name, value]): [string, string] => [name, formatNumber(value)]),
      ...bestValue(run),
      ["Simulated time", time > 0 && formatAmount(time, SECONDS)],
      ["Traffic", bytes > 0 && formatAmount(bytes, BYTES)],
    ]),
  ];
}

function recipe({ command, settings, aggregate, threads }: Summary): Content {
  const rows = Object.entries(settings).filter(([, value]) => value !== null);
  const shown = rows.slice(0, MAX_SETTINGS).map(([key, it]) => [clip(key), formatSetting(it)]);
  const machine = aggregate && threads !== undefined &&
    `Clients ran on ${count(threads, "thread")}, and updates were averaged on ` +
      `${aggregate === "cpu" ? "the CPU" : "WebGPU"}.`;
  return [
    command && commandBox(command),
    note(machine && !command && "A program gave the job or its executor, so it has no command."),
    note(machine),
    shown.length > 0 && table(["Setting", "Value"], shown),
    note(rows.length > shown.length && `result.json has ${rows.length - shown.length} more.`),
  ];
}

export function renderRun(run: Run): string {
  const { summary, workspace } = run;
  const { metrics, time, privacy, costs } = curveSections([{ label: "", runs: [run] }]);
  return renderPage({
    title: summary.job,
    header: header(run),
    sections: [
      metrics,
      time,
      clientTestSection(run.curves),
      attendanceSection(readAttendance(workspace, summary.clients)),
      labelSection(summary.details),
      crossSiteSection(summary.details),
      privacy,
      costs,
      { id: "reproduce", title: "Reproduce", body: recipe(summary) },
    ],
  });
}
