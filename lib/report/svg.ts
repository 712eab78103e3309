/** Curves as SVG pictures: a run's for viewers that run no script, and a sweep's for papers. */
import { DOMParser, Plot } from "../deps/plot.ts";
import type { Line, LineChart } from "./chart.ts";
import { curveSections, type Subject } from "./curve_sections.ts";
import { clip, type Content, Html, markup } from "./html.ts";
import { formatNumber, spaced } from "./numbers.ts";
import { legendOf } from "./panels.ts";
import type { Run } from "./run.ts";

const [WIDTH, HEIGHT, HEAD] = [400, 220, 42];
const COLUMNS = 2;
/** About that of a letter in a legend. */
const CHARACTER_WIDTH = 6.5;
const MAX_CHARTS = 12;
/** About a point for each pixel, since the picture is stored in the notebook. */
const MAX_POINTS = 400;

function marksOf({ x, y, color, dash, bands }: Line, log: boolean): Plot.Markish[] {
  const indices = spaced([...x.keys()], MAX_POINTS);
  const at = (values: number[]): number[] => indices.map((i) => values[i]);
  const positive = (values: number[]): number[] =>
    at(values).map((it) => log && it <= 0 ? NaN : it);
  const stroke = { stroke: color, strokeWidth: 2, strokeDasharray: dash?.join(" ") };
  return [
    ...bands.map(({ low, high }) =>
      Plot.areaY(indices, {
        x: at(x),
        y1: positive(low),
        y2: positive(high),
        fill: color,
        fillOpacity: 0.17,
      })
    ),
    Plot.line(indices, { x: at(x), y: at(y), ...stroke }),
  ];
}

function plotOf({ xLabel, wholeX, yScale, yRange, lines }: LineChart): Html {
  const log = yScale === "log";
  const tick = (value: number): string => formatNumber(value, 6);
  // LinkeDOM has the part of a browser's document that Plot uses, and its type says no more.
  const document: unknown = new DOMParser().parseFromString("<html></html>", "text/html");
  const plot = Plot.plot({
    document: document as Plot.PlotOptions["document"],
    width: WIDTH,
    height: HEIGHT,
    marginTop: 10,
    marginLeft: 56,
    marginBottom: 40,
    style: { fontSize: "12px", fontFamily: "inherit" },
    x: {
      label: xLabel,
      labelAnchor: "center",
      labelArrow: false,
      line: true,
      ...wholeX && lines[0].x.length < 8 ? { ticks: lines[0].x } : { ticks: 5 },
      tickFormat: tick,
    },
    y: {
      grid: true,
      ticks: 5,
      tickSize: 0,
      zero: yScale === "zero",
      domain: yRange,
      ...log ? { type: "log" } : { tickFormat: tick },
    },
    marks: lines.flatMap((line) => marksOf(line, log)),
  });
  return new Html(plot.outerHTML);
}

function picture(width: number, height: number, content: Content): string {
  const [w, h] = [`${width}`, `${height}`];
  // The white ground keeps the picture readable in a dark theme.
  return markup`<svg xmlns="http://www.w3.org/2000/svg" width="${w}" height="${h}"
viewBox="0 0 ${w} ${h}" font-family="Helvetica, Arial, sans-serif" color="#5a6675">
<rect width="${w}" height="${h}" fill="#fff"/>${content}</svg>`.text;
}

/** A chart at its place in a grid, under its title and a line of smaller text. */
function panel(chart: LineChart, index: number, columns: number, subtitle: string): Html {
  const [x, y] = [index % columns * WIDTH, Math.floor(index / columns) * (HEAD + HEIGHT)];
  const title = clip(chart.panelOf ?? chart.title, 48);
  return markup`<g transform="translate(${`${x} ${y}`})">
<text x="12" y="20" font-size="14" font-weight="bold" fill="#1c2430">${title}</text>
<text x="12" y="36" font-size="12" fill="#5a6675">${subtitle}</text>
<g transform="translate(0 ${`${HEAD}`})">${plotOf(chart)}</g></g>`;
}

function keyOf({ lines }: LineChart): string {
  return lines.flatMap(({ label, dash, bands }) => [
    dash ? `dashed: ${label}` : label,
    ...bands.map((band) => band.label).reverse(),
  ]).join(" · ");
}

/** Nothing if the run has no curve. */
export function renderCurves(run: Run): string | undefined {
  const { metrics, privacy, time } = curveSections([{ label: "", runs: [run] }]);
  const charts = [metrics, privacy, time].flatMap((section) => section?.charts ?? [])
    .filter((chart) => chart.kind === "lines").slice(0, MAX_CHARTS);
  if (charts.length === 0) return undefined;
  return picture(
    Math.min(charts.length, COLUMNS) * WIDTH,
    Math.ceil(charts.length / COLUMNS) * (HEAD + HEIGHT) + 8,
    charts.map((chart, i) => panel(chart, i, COLUMNS, keyOf(chart))),
  );
}

/** One chart, or its panels, above a legend. */
function withLegend(panels: LineChart[]): string {
  const columns = panels.length === 4 ? 2 : Math.min(panels.length, 3);
  const width = columns * WIDTH;
  let [x, y] = [12, Math.ceil(panels.length / columns) * (HEAD + HEIGHT) + 12];
  const keys: Pick<Line, "label" | "color" | "dash">[] = panels[0].panelOf
    ? legendOf(panels)
    : panels[0].lines;
  const legend = keys.map(({ label, color, dash = [] }) => {
    const text = clip(label, 52);
    const length = 44 + CHARACTER_WIDTH * text.length;
    if (x > 12 && x + length > width) [x, y] = [12, y + 18];
    const place = `${(x += length) - length} ${y}`;
    return markup`<g transform="translate(${place})">
<path d="M0 0h24" stroke="${color}" stroke-width="2" stroke-dasharray="${
      dash.join(" ") || "none"
    }"/>
<text x="30" y="4" font-size="12" fill="#1c2430">${text}</text></g>`;
  });
  const plots = panels.map((it, i) => panel(it, i, columns, clip(it.lines[0].panel ?? "", 60)));
  return picture(width, y + 16, [plots, legend]);
}

/** A picture for each chart of a comparison, by the name of its file. */
export function chartFiles(subjects: Subject[]): Map<string, string> {
  const { metrics, time, privacy, costs } = curveSections(subjects);
  const files = new Map<string, string>();
  for (const section of [metrics, time, privacy, costs]) {
    const charts = section?.charts?.filter((chart) => chart.kind === "lines") ?? [];
    for (const [title, panels] of Map.groupBy(charts, (it) => it.panelOf ?? it.title)) {
      const words = `${title.replace("ε", "epsilon")} ${section === time ? "by time" : ""}`;
      const stem = words.toLowerCase().match(/\w+/g)?.join("-") ?? "chart";
      let name = `${stem}.svg`;
      for (let i = 2; files.has(name); i++) name = `${stem}-${i}.svg`;
      files.set(name, withLegend(panels));
    }
  }
  return files;
}
