/** The sections about the clients of one run: who took part, their labels, and each other's models. */
import type { Details } from "../core/records.ts";
import { type Attendance, MAX_WORKFLOWS, OUTCOMES, type Turnout } from "./attendance.ts";
import { type Chart, type GridChart, type Layer, PALETTE } from "./chart.ts";
import type { Curves } from "./curves.ts";
import { clip, type Content, markup, note, table } from "./html.ts";
import { count, extent, formatNumber, quantile, spaced, sum } from "./numbers.ts";
import type { Section } from "./page.ts";

const OUTCOME_COLORS = ["#0072b2", "#e69f00", "#d55e00", "#5d3a9b"];
/** Rows or columns of labels and of the cross-site matrix. */
const MAX_SHOWN = 100;
/** A larger matrix is a heat map, without its numbers. */
const MAX_TABLED = 16;
const MAX_MATRICES = 6;
const NAME_LENGTH = 40;

type GridFrame = Pick<GridChart, "title" | "caption" | "xLabel" | "yLabel" | "columns" | "rows">;

function heatMap(frame: GridFrame, label: string, values: number[], color = PALETTE[0]): GridChart {
  return { kind: "grid", ...frame, layers: [{ label, color, values }], range: extent(values) };
}

/** A layer for each outcome that occurs. */
function outcomeLayers({ cells }: Turnout, valuesOf: (turns: number[]) => number[]): Layer[] {
  return OUTCOMES
    .map((label, o) => ({ label, color: OUTCOME_COLORS[o], values: valuesOf([...cells[o]]) }))
    .filter(({ values }) => values.some((value) => value > 0));
}

/** Nothing if every round had the same number of clients, and all of them counted. */
function roundBars(turnout: Turnout, suffix: string): Chart[] {
  const { rounds, firstRounds } = turnout;
  const columns = firstRounds.map(String);
  const layers = outcomeLayers(
    turnout,
    (turns) =>
      columns.map((_, c) =>
        sum(turns.filter((_, i) => i % rounds.length === c)) / rounds.sizeOf(c)
      ),
  );
  if (layers.every(({ label, values }) => label === "counted" && new Set(values).size === 1)) {
    return [];
  }
  const caption = rounds.width > 1 ? `A bar is the mean of ${rounds.width} rounds.` : undefined;
  return [{
    kind: "bars",
    title: `Clients in each round${suffix}`,
    caption,
    xLabel: "Round",
    columns,
    layers,
  }];
}

/** Each client's outcome in each round or, where a cell covers several, one share. */
function clientGrid(
  turnout: Turnout,
  { clients, firstClients }: Attendance,
  suffix: string,
): Chart {
  const { rounds, firstRounds, cells: [counted, ...others] } = turnout;
  const frame = {
    title: `Who took part${suffix}`,
    xLabel: "Round",
    yLabel: "Client",
    columns: firstRounds.map(String),
    rows: firstClients.map((name) => clip(name, NAME_LENGTH)),
  };
  if (rounds.width * clients.width === 1) {
    const caption = "A client that was not asked is blank.";
    return { kind: "grid", ...frame, caption, layers: outcomeLayers(turnout, (turns) => turns) };
  }
  const covers = `A cell covers ${count(clients.width, "client")} and ${
    count(rounds.width, "round")
  }.`;
  const missed = Array.from(counted, (_, i) => sum(others.map((turns) => turns[i])));
  if (sum(missed) > 0) {
    const caption = `The share of those asked that were late, dropped out or failed. ${covers}`;
    const shares = missed.map((turns, i) => turns / (turns + counted[i]));
    const title = `Who went missing${suffix}`;
    return heatMap({ ...frame, title, caption }, "missing", shares, OUTCOME_COLORS[2]);
  }
  const shares = Array.from(
    counted,
    (turns, i) =>
      turns / rounds.sizeOf(i % rounds.length) / clients.sizeOf(Math.floor(i / rounds.length)),
  );
  return heatMap({ ...frame, caption: `The share that took part. ${covers}` }, "took part", shares);
}

export function attendanceSection(attendance: Attendance): Section {
  const { clients, turnouts, absentees, missedAny, capped } = attendance;
  const sentences: Content[] = [];
  const charts: Chart[] = [];
  for (const turnout of turnouts) {
    const totals = turnout.cells.map(sum);
    const full = totals[0] === clients.size * turnout.rounds.size && sum(totals) === totals[0];
    const parts = totals.flatMap((n, o) =>
      n > 0 || o === 0 ? `${formatNumber(n)} ${OUTCOMES[o]}` : []
    );
    const text = full
      ? "Every client was counted in every round."
      : `Clients, summed over the rounds: ${parts.join(", ")}.`;
    const name = turnouts.length > 1 && clip(turnout.workflow, NAME_LENGTH);
    sentences.push(markup`<p>${name && markup`<b>${name}.</b> `}${text}</p>`);
    if (full || sum(totals) === 0) continue;
    const suffix = name ? `: ${name}` : "";
    charts.push(...roundBars(turnout, suffix), clientGrid(turnout, attendance, suffix));
  }
  const rows = absentees.map((
    { site, turns },
  ) => [clip(site), ...turns.map((n) => formatNumber(n))]);
  const body = [
    charts.length === 0 && sentences,
    rows.length > 0 &&
    table(["Most often missing", "Counted", "Late", "Dropped", "Failed"], rows, 1),
    note(
      missedAny > rows.length && `${count(missedAny - rows.length, "more client")} missed a round.`,
    ),
    note(capped && `Only the first ${MAX_WORKFLOWS} workflows are shown.`),
  ];
  return {
    id: "attendance",
    title: "Participation",
    lead: charts.length > 0 && sentences,
    charts,
    body,
  };
}

/** `100 of 10,000 clients, at even steps.`, or nothing if all are shown. */
function sampled(total: number, noun: string, shown: number): string {
  return total > shown ? `Shows ${shown} of ${formatNumber(total)} ${noun}, at even steps. ` : "";
}

export function labelSection({ labels }: Details): Section | undefined {
  if (!labels?.counts.length || labels.classes.length === 0) return undefined;
  const { classes, sites, counts } = labels;
  // A sample of clients keeps their skew, which sums over bins of clients would average away.
  const [shown, kinds] = [spaced(counts, MAX_SHOWN), spaced([...classes.keys()], MAX_SHOWN)];
  const rows = kinds.map((j) => clip(classes[j], NAME_LENGTH));
  const values = kinds.map((j) => shown.map((row) => row[j] ?? 0));
  const frame = {
    title: "Samples of each class on each client",
    caption: sampled(sites.length, "clients", shown.length) +
      sampled(classes.length, "classes", kinds.length),
    xLabel: "Client",
    columns: spaced(sites, MAX_SHOWN).map((site) => clip(site, NAME_LENGTH)),
  };
  const layers = rows.map((label, j) => ({ label, color: PALETTE[j], values: values[j] }));
  const chart: Chart = classes.length <= PALETTE.length
    ? { kind: "bars", ...frame, layers }
    : heatMap({ ...frame, yLabel: "Class", rows }, "samples", values.flat());
  const sizes = Float64Array.from(counts, sum).sort();
  const [least, median, most] = [0, 0.5, 1].map((p) => formatNumber(quantile(sizes, p)));
  const range = least === most ? most : `from ${least} to ${most}, with a median of ${median}`;
  const lead = markup`<p>${count(sum(sizes), "sample")} in all. A client has ${range}.</p>`;
  return { id: "labels", title: "Label distribution", lead, charts: [chart] };
}

const BINS = 20;

function histogram(name: string, all: number[]): Chart[] {
  const values = all.filter(Number.isFinite);
  if (values.length < 2) return [];
  const [least, most] = extent(values);
  const bins = least < most ? Math.min(BINS, values.length) : 1;
  const width = (most - least) / bins;
  const counts = Array<number>(bins).fill(0);
  for (const value of values) {
    counts[Math.min(bins - 1, Math.floor((value - least) / width || 0))]++;
  }
  return [{
    kind: "bars",
    title: `Clients by their last ${clip(name, 60)}`,
    caption: bins > 1 ? `A bar covers ${formatNumber(width, 2)} around its label.` : undefined,
    xLabel: clip(name, 60),
    columns: counts.map((_, i) => formatNumber(least + (i + 0.5) * width, 3)),
    layers: [{ label: "clients", color: PALETTE[0], values: counts }],
  }];
}

/** A test on clients has its spread on the server: `client_NAME_std` for their metric `NAME`. */
export function clientTestSection({ server, clients }: Curves): Section {
  const charts = [...clients].filter(([name]) => server.has(`client_${name}_std`))
    .flatMap(([name, { lastValues = [] }]) => histogram(name, lastValues));
  return { id: "client-tests", title: "Tests on clients", charts };
}

function matrixTable({ title, columns, rows, layers: [{ values }] }: GridChart): Content {
  const [least, most] = extent(values);
  const cell = (value: number): Content => {
    if (Number.isNaN(value)) return "–";
    const strength = (value - least) / (most - least) || 0;
    return markup`<span style="--heat: ${strength.toFixed(2)}">${formatNumber(value)}</span>`;
  };
  const body = rows.map((
    site,
    i,
  ) => [site, ...columns.map((_, j) => cell(values[i * columns.length + j]))]);
  return markup`<div class="matrix"><h3>${title}</h3>${table(["", ...columns], body, 1)}</div>`;
}

export function crossSiteSection({ crossSite = {} }: Details): Section {
  const results = Object.entries(crossSite)
    .map(([site, models]) => ({ site, models: new Map(Object.entries(models)) }));
  const owners = new Set<string>();
  for (const { models } of results) for (const owner of models.keys()) owners.add(owner);
  const sites = spaced(results, MAX_SHOWN);
  // The server's models first, then those of the clients that are shown, which keeps the diagonal.
  const models = [
    ...spaced([...owners].filter((owner) => !Object.hasOwn(crossSite, owner)), MAX_SHOWN),
    ...sites.map(({ site }) => site).filter((site) => owners.has(site)),
  ];
  const cells = sites.flatMap((site) =>
    models.map((owner) => new Map(Object.entries(site.models.get(owner) ?? {})))
  );
  const metrics = [...new Set(cells.flatMap((cell) => [...cell.keys()]))];
  const maps = metrics.slice(0, MAX_MATRICES).map((metric) =>
    heatMap(
      {
        title: clip(metric),
        caption: sampled(results.length, "clients", sites.length) +
          sampled(owners.size, "models", models.length),
        xLabel: "Model",
        yLabel: "Client's data",
        columns: models.map((owner) => clip(owner, NAME_LENGTH)),
        rows: sites.map(({ site }) => clip(site, NAME_LENGTH)),
      },
      clip(metric),
      cells.map((cell) => cell.get(metric) ?? NaN),
    )
  );
  const small = Math.max(sites.length, models.length) <= MAX_TABLED;
  return {
    id: "cross-site",
    title: "Cross-site evaluation",
    lead: markup`<p>Each model (a column), evaluated on each client's data (a row).</p>`,
    charts: small ? [] : maps,
    body: [
      small && maps.map(matrixTable),
      note(
        metrics.length > maps.length &&
          `Shows ${maps.length} of ${metrics.length} metrics. result.json has them all.`,
      ),
    ],
  };
}
