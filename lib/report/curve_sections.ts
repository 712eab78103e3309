/** The sections with curves: of one run, of several laid over each other, or of means over seeds. */
import { type Band, type Line, type LineChart, lineStyle, MAX_LINES, PALETTE } from "./chart.ts";
import { type Curve, type Curves, MAX_METRICS, type Point, type Spread } from "./curves.ts";
import { clip, type Content, facts, note, table } from "./html.ts";
import { BYTES, count, estimate, extent, formatNumber, SECONDS } from "./numbers.ts";
import { type Unit, unitFor } from "./numbers.ts";
import type { Section } from "./page.ts";
import { inPanels } from "./panels.ts";
import type { Run } from "./run.ts";

/** What one line stands for: a run, or the seeds of a sweep's cell. */
export interface Subject {
  label: string;
  runs: Run[];
  /** Present if charts are split into panels. */
  place?: {
    panel: string;
    /** The variables whose values make the panels. */
    panelKeys: string[];
    /** The name of its line, and the index of the line's style, which are the same in each panel. */
    label: string;
    style: number;
  };
}

type Select = (curves: Curves) => Curve | undefined;

/** A line before it has an x axis. */
interface Trace extends Omit<Line, "x"> {
  rounds: number[];
  times: number[];
}

/** One quantity, with a trace for each subject that has it. */
interface Plot {
  title: string;
  caption?: string;
  traces: Trace[];
}

/** Beyond this many clients, the extremes are outliers that would flatten the rest. */
const MANY_CLIENTS = 100;
/** Positive values that span more than this factor get a logarithmic axis. */
const LOG_SPAN = 500;

function spreadBands(points: Point[]): Band[] {
  const band = (label: string, low: keyof Spread, high: keyof Spread): Band => ({
    label,
    low: points.map(({ spread }) => spread?.[low] ?? NaN),
    high: points.map(({ spread }) => spread?.[high] ?? NaN),
  });
  const [, clients] = extent(points.map(({ spread }) => spread?.clients ?? 0));
  if (clients < 2) return [];
  const outer = clients > MANY_CLIENTS
    ? band("5th to 95th percentile", "p5", "p95")
    : band("all clients", "least", "most");
  return [outer, band("middle half", "p25", "p75")];
}

/** The mean over runs, in the rounds that all of them have, so that none is over fewer seeds. */
function meanOf(curves: Curve[]): Pick<Trace, "rounds" | "times" | "y" | "bands"> {
  const byRound = curves.map(({ points }) => new Map(points.map((point) => [point.round, point])));
  const rounds = [...byRound[0].keys()].filter((round) => byRound.every((it) => it.has(round)));
  const over = (field: "time" | "value") =>
    rounds.map((round) => estimate(byRound.map((points) => points.get(round)![field])));
  const values = over("value");
  const [low, high] = [-1, 1].map((sign) =>
    values.map(({ mean, deviation = 0 }) => mean + sign * deviation)
  );
  return {
    rounds,
    times: over("time").map(({ mean }) => mean),
    y: values.map(({ mean }) => mean),
    bands: curves.length > 1 ? [{ label: "± standard deviation", low, high }] : [],
  };
}

function plotOf(subjects: Subject[], title: string, select: Select): Plot {
  const alone = subjects.length === 1 && subjects[0].runs.length === 1;
  let notFinite = 0;
  const traces = subjects.flatMap(({ label, runs, place }, index): Trace[] => {
    const curves = runs.flatMap((run) => select(run.curves) ?? []);
    if (curves.length === 0) return [];
    for (const curve of curves) notFinite += curve.notFinite;
    const trace = {
      label: clip(place?.label ?? label),
      ...lineStyle(place?.style ?? index),
      ...place && { panel: clip(place.panel) },
      ...meanOf(curves),
    };
    const bands = alone ? spreadBands(curves[0].points) : [];
    return [bands.length > 0 ? { ...trace, label: "median", bands } : trace];
  });
  const caption = notFinite > 0 ? `Left out: ${count(notFinite, "value")} of NaN or ∞.` : undefined;
  return { title: clip(title), caption, traces };
}

function inUnits({ title, caption, traces }: Plot, units: Unit[]): Plot {
  const [name, size] = unitFor(extent(traces.flatMap(({ y }) => y))[1], units);
  const scale = (values: number[]): number[] => values.map((value) => value / size);
  return {
    title: `${title} (${name})`,
    caption,
    traces: traces.map((trace) => ({
      ...trace,
      y: scale(trace.y),
      bands: trace.bands.map((band) => ({ ...band, low: scale(band.low), high: scale(band.high) })),
    })),
  };
}

/** No chart if there is no curve to see: a single point is shown in a table. */
function chartOf({ title, caption }: Plot, xLabel: string, lines: Line[]): LineChart[] {
  if (!lines.some(({ y }) => y.length > 1 && y.some(Number.isFinite))) return [];
  const [least, most] = extent(lines.flatMap(({ y }) => y));
  const yScale = least > 0 && most > least * LOG_SPAN ? "log" : "fit";
  const wholeX = xLabel === "Round";
  return inPanels({ kind: "lines", title, caption, xLabel, wholeX, yScale, lines });
}

function byRound(plot: Plot): LineChart[] {
  const lines = plot.traces.map(({ rounds, times: _, ...line }) => ({ ...line, x: rounds }));
  return chartOf(plot, "Round", lines);
}

function fromZero(chart: LineChart): LineChart {
  return { ...chart, yScale: "zero" };
}

function byTime(plot: Plot): LineChart[] {
  const timed = plot.traces.filter(({ times }) => times.some((time) => time > 0));
  const [name, size] = unitFor(extent(timed.flatMap(({ times }) => times))[1], SECONDS);
  const lines = timed.map(({ rounds: _, times, y, bands, ...style }): Line => {
    const ended = (values: number[]): number[] => values.filter((_, i) => times[i] >= 0);
    return {
      ...style,
      x: ended(times).map((time) => time / size),
      y: ended(y),
      bands: bands.map((band) => ({ ...band, low: ended(band.low), high: ended(band.high) })),
    };
  });
  return chartOf(plot, `Simulated time (${name})`, lines);
}

function metricPlots(subjects: Subject[], side: "server" | "clients"): Plot[] {
  const runs = subjects.flatMap(({ runs }) => runs);
  const names = new Set(runs.flatMap(({ curves }) => [...curves[side].keys()]));
  if (side === "server" && hasPrivacy(runs)) names.delete("epsilon");
  const suffix = side === "server" ? "" : runs.length > 1 ? ", median client" : " across clients";
  return [...names].slice(0, MAX_METRICS)
    .map((name) => plotOf(subjects, clip(name, 60) + suffix, (curves) => curves[side].get(name)));
}

function hasPrivacy(runs: Run[]): boolean {
  return runs.some(({ summary }) => summary.details.privacy);
}

function spreadTable({ curves }: Run): Content {
  const rows = [...curves.clients].flatMap(([name, { last }]) => {
    if (!last?.spread) return [];
    const { round, value, spread: { clients, least, p25, p75, most } } = last;
    const numbers = [round, clients, least, p25, value, p75, most];
    return [[clip(name), ...numbers.map((number) => formatNumber(number))]];
  });
  const head = ["Metric", "Round", "Clients", "Least", "25%", "Median", "75%", "Most"];
  return rows.length > 0 && table(head, rows, 1);
}

function privacySection(subjects: Subject[], runs: Run[]): Section | undefined {
  if (!hasPrivacy(runs)) return undefined;
  const charts = byRound(plotOf(subjects, "ε spent", (curves) => curves.server.get("epsilon"))).map(
    fromZero,
  );
  const section = { id: "privacy", title: "Privacy budget", charts };
  const [{ summary, curves }] = runs;
  if (runs.length > 1 || !summary.details.privacy) return section;

  const { delta, noise, clip, rate, targetEpsilon: target, quantile } = summary.details.privacy;
  for (const { lines } of charts) {
    if (!target) continue;
    const [{ x }] = lines;
    const style = { color: PALETTE[1], dash: [7, 4] };
    lines[0].label = "spent";
    lines.push({ label: "target", ...style, x, y: x.map(() => target), bands: [] });
  }
  const spent = curves.server.get("epsilon")?.last?.value;
  const lead = facts([
    ["ε spent", spent !== undefined && (Number.isFinite(spent) ? formatNumber(spent) : "∞")],
    ["Target ε", !!target && formatNumber(target)],
    ["δ", formatNumber(delta)],
    ["Noise multiplier", formatNumber(noise)],
    [quantile ? "First clipping norm" : "Clipping norm", formatNumber(clip)],
    ["Quantile that the clip follows", !!quantile && formatNumber(quantile)],
    ["Sampling rate", formatNumber(rate)],
  ]);
  return charts.length > 0 ? { ...section, lead } : { ...section, body: lead };
}

function costSection(subjects: Subject[]): Section {
  const cost = (title: string, name: keyof Curves["costs"], units: Unit[]): LineChart[] => {
    const plot = plotOf(subjects, title, ({ costs }) => costs[name]);
    if (!plot.traces.some(({ y }) => y.some((value) => value > 0))) return [];
    return byRound(inUnits(plot, units)).map(fromZero);
  };
  const charts = [
    ...cost("Sent to clients so far", "down", BYTES),
    ...cost("Received from clients so far", "up", BYTES),
    ...cost("Simulated length of a round", "length", SECONDS),
  ];
  return { id: "costs", title: "Costs", charts };
}

function caveats(shown: number, total: number, runs: Run[]): Content {
  const many = (side: "server" | "clients"): boolean =>
    new Set(runs.flatMap(({ curves }) => [...curves[side].keys()])).size > MAX_METRICS;
  return [
    shown < total && `Charts show the first ${shown} of ${total} rows.`,
    (runs.some(({ curves }) => curves.capped) || many("server") || many("clients")) &&
    `Charts show the first ${MAX_METRICS} metrics of the server, and of the clients. ` +
      "metrics.jsonl has them all.",
    runs.some(({ curves }) => curves.renumbered) &&
    "Rounds are numbered on from one workflow to the next.",
  ].map(note);
}

/** Sections without charts or a body are for the caller to leave out. */
export function curveSections(
  all: Subject[],
): Record<"metrics" | "time" | "costs", Section> & { privacy?: Section } {
  const subjects = all[0]?.place ? all : all.slice(0, MAX_LINES);
  const runs = subjects.flatMap(({ runs }) => runs);
  const plots = [...metricPlots(subjects, "server"), ...metricPlots(subjects, "clients")];
  return {
    metrics: {
      id: "metrics",
      title: "Metrics by round",
      charts: plots.flatMap(byRound),
      body: [
        all.length === 1 && runs.length === 1 && spreadTable(runs[0]),
        caveats(subjects.length, all.length, runs),
      ],
    },
    time: { id: "time", title: "Metrics by simulated time", charts: plots.flatMap(byTime) },
    privacy: privacySection(subjects, runs),
    costs: costSection(subjects),
  };
}
