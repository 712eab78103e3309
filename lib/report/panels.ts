/** Keeps a chart of many lines readable: splits it into panels, and shows lines that overlap. */
import { listNames } from "../core/suggest.ts";
import type { Line, LineChart } from "./chart.ts";
import { extent } from "./numbers.ts";

/** The share of a chart's height within which one line hides another. */
const LINE_WIDTH = 0.008;
/** The length of a dash and its gap, for lines that overlap. */
const PERIOD = 24;

function rangeOf({ lines }: LineChart): [number, number] {
  return extent(
    lines.flatMap(({ y, bands }) => [y, ...bands.flatMap(({ low, high }) => [low, high])]).flat(),
  );
}

/** Whether two lines run together for as far as both go. */
function overlap(a: Line, b: Line, isNear: (p: number, q: number) => boolean): boolean {
  const shared = a.x.slice(0, b.x.length);
  return shared.length > 1 &&
    shared.every((x, i) => x === b.x[i] && (Object.is(a.y[i], b.y[i]) || isNear(a.y[i], b.y[i])));
}

/** Of lines that overlap, each later one gets shorter dashes, so that all their colours show. */
function withOverlapsShown(chart: LineChart): LineChart {
  const place = chart.yScale === "log" ? Math.log10 : (value: number): number => value;
  const values = chart.yRange ?? chart.lines.flatMap(({ y }) => y);
  const [least, most] = extent(values.map(place));
  const isNear = (p: number, q: number): boolean =>
    Math.abs(place(p) - place(q)) <= (most - least) * LINE_WIDTH;
  const groups: Line[][] = [];
  const lines = chart.lines.map((line) => ({ ...line }));
  for (const line of lines) {
    const group = groups.find(([first]) => overlap(first, line, isNear));
    if (group) group.push(line);
    else groups.push([line]);
  }
  const overlapping = groups.filter((group) => group.length > 1);
  for (const group of overlapping) {
    for (let i = 1; i < group.length; i++) {
      const gap = PERIOD * i / group.length;
      group[i].dash = [PERIOD - gap, gap];
    }
  }
  const notes = overlapping.map((group) =>
    `These curves overlap: ${listNames(group.map(({ label }) => `[${label}]`))}.`
  );
  return { ...chart, lines, caption: [chart.caption ?? [], notes].flat().join(" ") || undefined };
}

/** A chart for each panel that the lines name, all with one y axis. Without panels, the one chart. */
export function inPanels(chart: LineChart): LineChart[] {
  const panels = Map.groupBy(chart.lines, ({ panel }) => panel);
  if (panels.has(undefined)) return [withOverlapsShown(chart)];
  const [least, most] = rangeOf(chart);
  // A band may reach below zero, where a logarithmic axis has no place for it.
  const low = chart.yScale === "log" ? extent(chart.lines.flatMap(({ y }) => y))[0] : least;
  return [...panels].map(([panel, lines], i) =>
    withOverlapsShown({
      ...chart,
      title: `${chart.title}, ${panel}`,
      panelOf: chart.title,
      caption: i === 0 ? chart.caption : undefined,
      yRange: [low, most],
      lines,
    })
  );
}

/** The labels and colours of the lines of some panels, each once. */
export function legendOf(panels: LineChart[]): Pick<Line, "label" | "color">[] {
  const byLabel = Map.groupBy(panels.flatMap(({ lines }) => lines), ({ label }) => label);
  return [...byLabel].map(([label, [{ color }]]) => ({ label, color }));
}
