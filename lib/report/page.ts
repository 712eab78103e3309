/** Puts sections together as one file that needs no network. */
import * as uPlot from "../deps/uplot.ts";
import script from "./browser/charts.js" with { type: "text" };
import style from "./browser/style.css" with { type: "text" };
import type { Chart, Line } from "./chart.ts";
import { clip, type Content, Html, markup, note, swatch } from "./html.ts";
import { spaced, sum } from "./numbers.ts";
import { legendOf } from "./panels.ts";

/** How every report begins, and how Covey knows one. */
export const SIGNATURE = `<!DOCTYPE html>\n<html lang="en" data-generator="Covey">`;

const POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; " +
  "img-src data:";

/** Numbers in all line charts. At up to 13 characters each, they stay under 3 MB. */
const MAX_NUMBERS = 220_000;

/** Left out of the page if it has neither charts nor a body. */
export interface Section {
  id: string;
  title: string;
  /** Above the charts. */
  lead?: Content;
  charts?: Chart[];
  /** Below the charts. */
  body?: Content;
}

export interface Page {
  title: string;
  header: Content;
  sections: (Section | undefined)[];
}

function thin(line: Line, share: number): Line {
  const pick = (values: number[]): number[] =>
    spaced(values, Math.max(2, Math.floor(values.length * share)));
  const bands = line.bands.map((band) => ({ ...band, low: pick(band.low), high: pick(band.high) }));
  return { ...line, x: pick(line.x), y: pick(line.y), bands };
}

/** Data for a script element, where `<` could end the element. */
function embed(chart: Chart, share: number): Html {
  const shown = chart.kind === "lines"
    ? { ...chart, lines: chart.lines.map((line) => thin(line, share)) }
    : chart;
  const json = JSON.stringify(
    shown,
    (_, value) => typeof value === "number" ? Number(value.toPrecision(7)) : value,
  );
  return new Html(json.replaceAll("<", "\\u003c"));
}

function figure(chart: Chart, share: number): Html {
  return markup`<figure class="${chart.kind}"><h3>${chart.title}</h3>
<script type="application/json">${embed(chart, share)}</script>
${chart.caption && markup`<figcaption>${chart.caption}</figcaption>`}</figure>\n`;
}

/** Charts side by side. Panels get one legend, which the page's script leaves out of each. */
function row(charts: Chart[], share: number): Html {
  const figures = charts.map((chart) => figure(chart, share));
  const panels = charts.filter((chart) => chart.kind === "lines").filter((it) => it.panelOf);
  const keys = legendOf(panels).map(({ label, color }) =>
    markup`<span>${swatch(color)}${label}</span>`
  );
  const legend = keys.length > 0 && markup`<div class="legend">${keys}</div>`;
  return markup`<div class="figures">${figures}</div>${legend}`;
}

function section({ id, title, lead, charts = [], body }: Section, share: number): Html {
  const rows = Map.groupBy(charts, (chart) => chart.kind === "lines" ? chart.panelOf : undefined);
  const figures = [...rows.values()].map((charts) => row(charts, share));
  return markup`<section id="${id}"><h2>${title}</h2>${lead}${figures}${body}</section>\n`;
}

export function renderPage({ title, header, sections }: Page): string {
  const shown = sections.filter((it) => it !== undefined)
    .filter(({ charts, body }) => charts?.length || markup`${body}`.text);
  const charts = shown.flatMap(({ charts = [] }) => charts);
  const lines = charts.flatMap((chart) => chart.kind === "lines" ? chart.lines : []);
  const share = MAX_NUMBERS / sum(lines.map(({ x, bands }) => x.length * (2 + 2 * bands.length)));
  const thinned = share < 1 &&
    `To keep this page small, curves show one point in ${Math.ceil(1 / share)} or more. ` +
      "metrics.jsonl has every value.";
  const scripts = charts.length > 0 &&
    markup`<noscript><p class="note">The charts need JavaScript.</p></noscript>
<script>/*! uPlot\n${new Html(uPlot.licence)}*/\n${new Html(uPlot.script)}</script>
<script type="module">${new Html(script)}</script>`;
  return markup`${new Html(SIGNATURE)}
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="${new Html(POLICY)}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>${clip(title)} · Covey</title>
<style>${charts.length > 0 && new Html(uPlot.style)}\n${new Html(style)}</style>
</head>
<body>
<header>${header}</header>
<main>
${shown.map((it) => section(it, share))}${note(thinned)}
</main>
${scripts}
</body>
</html>
`.text;
}
