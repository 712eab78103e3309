// @ts-check
/// <reference lib="dom" />
/** The page's own script: draws each figure's data with uPlot. It is inlined as it stands. */

/** @import { UPlot } from "../../deps/uplot.ts" */
/** @import { BarChart, Chart, GridChart, LineChart } from "../chart.ts" */
/** @typedef {{ label: string, color: string, stroke?: number[] }} Key An entry of a legend. */
/**
 * @typedef {object} Drawing What differs between the kinds of chart.
 * @property {Omit<UPlot.Options, "width" | "height">} options
 * @property {UPlot.AlignedData} data
 * @property {(plot: UPlot, index: number) => string[]} describe The lines of the tooltip.
 */

/** @type {typeof UPlot} */
const uPlot = Reflect.get(globalThis, "uPlot");
const FONT = '"Helvetica Neue", Helvetica, Arial, sans-serif';
const [INK, SOFT, RULE] = ["#1c2430", "#5a6675", "#e8ebef"];
/** Opacity, as two hexadecimal digits. Where bands overlap it adds up. */
const BAND = "2b";
const WHOLE = [0, 1, 2, 3, 4, 5, 6, 7, 8].flatMap((e) => [1, 2, 5].map((m) => m * 10 ** e));

/** @param {number | null | undefined} value */
function show(value, digits = 4) {
  if (value === null || value === undefined) return "–";
  const size = Math.abs(value);
  if (size >= 1e7 || (size > 0 && size < 1e-4)) {
    return value.toExponential(digits - 1).replace(/\.?0*e\+?/, "e");
  }
  return value.toLocaleString("en", size < 1e3 ? { maximumSignificantDigits: digits } : {});
}

/** @param {number} zoom @param {UPlot.Axis} more @returns {UPlot.Axis} */
function axis(zoom, more) {
  return {
    stroke: SOFT,
    font: `${12 * zoom}px ${FONT}`,
    labelFont: `${12 * zoom}px ${FONT}`,
    labelSize: 18 * zoom,
    gap: 4 * zoom,
    ticks: { show: false },
    values: (_, splits) => splits.map((value) => show(value, 7)),
    ...more,
  };
}

/** @param {number} zoom @param {UPlot.Axis} more */
function xAxis(zoom, more) {
  const border = { show: true, stroke: SOFT, width: zoom };
  const ticks = { ...border, size: 4 * zoom };
  const look = { size: 24 * zoom, space: 50 * zoom, border, ticks, grid: { show: false } };
  return axis(zoom, { ...look, ...more });
}

/** @param {number} zoom @param {UPlot.Axis} more */
function yAxis(zoom, more) {
  /** @type {UPlot.Axis.Size} */
  const size = (_, values) => (12 + 6.7 * longest(values ?? [])) * zoom;
  /** The lowest line would hide the x axis. @type {UPlot.Axis.Filter} */
  const filter = ({ scales }, splits) => splits.map((y) => y === scales.y.min ? null : y);
  return axis(zoom, {
    size,
    space: 34 * zoom,
    grid: { stroke: RULE, width: zoom, filter },
    ...more,
  });
}

/** @param {string[]} names */
function longest(names) {
  return Math.max(1, ...names.map((name) => name.length));
}

/** An axis of names, which shows as many as fit. @param {string[]} names @param {number} zoom */
function named(names, zoom) {
  const short = names.map((name) =>
    name.length > 16 ? `${name.slice(0, 9)}…${name.slice(-6)}` : name
  );
  /** @type {UPlot.Axis} */
  const ticks = { incrs: WHOLE, values: (_, splits) => splits.map((i) => short[i] ?? "") };
  return { ticks, space: (14 + 6 * longest(short)) * zoom };
}

/**
 * Maps values to the y axis and back. uPlot finds no ticks for very large or small ones.
 * @param {LineChart} chart @returns {[(value: number) => number, (y: number) => number]}
 */
function transform({ yScale, yRange = [0, 0], lines }) {
  if (yScale === "log") return [Math.log10, (y) => 10 ** y];
  const values = lines.flatMap(({ y, bands }) => [y, ...bands.flatMap((b) => [b.low, b.high])]);
  const most = [...values, yRange].flat().reduce(
    (most, value) => Math.max(most, Math.abs(value)),
    0,
  );
  const unit = most > 1e-300 ? 10 ** Math.floor(Math.log10(most)) : 1;
  return [(value) => value / unit, (y) => y * unit];
}

/** @param {LineChart} chart @param {number} zoom @returns {Drawing} */
function lines(chart, zoom) {
  const [to, from] = transform(chart);
  /** @param {(number | null)[]} values */
  const place = (values) => values.map((v) => v !== null && Number.isFinite(to(v)) ? to(v) : null);
  /** @type {UPlot.Series[]} */
  const series = [{}];
  /** @type {UPlot.Band[]} */
  const bands = [];
  const data = uPlot.join(chart.lines.map((line) => {
    const { color, dash, y } = line;
    const few = !dash && y.length * chart.lines.length <= 24;
    // A point between two gaps has no line to show it.
    const dots = new Set(line.x.filter((_, i) => few || (y[i - 1] ?? y[i + 1] ?? null) === null));
    /** @type {UPlot.Series.Points.Filter} */
    const filter = ({ data }, s) =>
      [...data[0].keys()].filter((i) => dots.has(data[0][i]) && typeof data[s][i] === "number");
    const points = { show: false, filter, size: 5 * zoom, width: 0, fill: color };
    series.push({ stroke: color, width: 2 * zoom, dash: dash?.map((n) => n * zoom), points });
    for (const _ of line.bands) {
      bands.push({ series: [series.length, series.length + 1], fill: color + BAND });
      series.push(...[0, 1].map(() => ({ stroke: "#0000", points: { show: false } })));
    }
    return [line.x, place(y), ...line.bands.flatMap(({ high, low }) => [place(high), place(low)])];
  }));
  /** @type {UPlot.Range.Function} */
  const range = (_, ...own) => {
    const [least, most] = chart.yRange?.map(to) ?? own;
    const flat = most - least <= Math.abs(most) * 1e-5;
    const margin = flat ? Math.abs(most) * 0.1 || 1 : (most - least) * 0.06;
    const nearZero = chart.yScale === "fit" && least >= 0 && least < 4 * margin;
    return [nearZero || chart.yScale === "zero" ? 0 : least - margin, most + margin];
  };
  const axes = [
    xAxis(zoom, { label: chart.xLabel, ...(chart.wholeX && { incrs: WHOLE }) }),
    yAxis(zoom, {
      values: (_, splits) => splits.map((y) => show(from(y), 7)),
      ...(chart.yScale === "log" && { incrs: WHOLE }),
    }),
  ];
  return {
    data,
    options: { series, bands, axes, scales: { x: { time: false }, y: { range } } },
    describe: (_, index) => [
      `${chart.xLabel} ${show(data[0][index])}`,
      ...chart.lines.flatMap(({ label, x, y, bands }) => {
        const i = x.findLastIndex((at) => at <= data[0][index]);
        if (i < 0 || data[0][index] > x[x.length - 1]) return [];
        const ranges = bands.map((it) =>
          `  ${it.label}: ${show(it.low[i])} to ${show(it.high[i])}`
        );
        return [`${label && `${label}: `}${show(y[i])}`, ...chart.lines.length > 1 ? [] : ranges];
      }),
    ],
  };
}

/** @param {BarChart | GridChart} chart @param {number} zoom */
function columnAxis({ columns, xLabel }, zoom) {
  const { ticks, space } = named(columns, zoom);
  /** @type {UPlot.Scale} */
  const scale = { time: false, range: () => [-0.5, columns.length - 0.5] };
  return { scale, axis: xAxis(zoom, { label: xLabel, ...ticks, space }) };
}

/** @param {BarChart} chart @param {number} zoom @returns {Drawing} */
function bars(chart, zoom) {
  const { columns, layers } = chart;
  const x = columnAxis(chart, zoom);
  let tops = columns.map(() => 0);
  // Each layer is drawn from zero, so the tallest goes first and the others cover it.
  const stacks = layers.map(({ values }) => tops = tops.map((top, i) => top + values[i])).reverse();
  const paths = uPlot.paths.bars?.({ size: [columns.length > 50 ? 1 : 0.8, 80 * zoom] });
  const series = layers.map(({ color }) => ({
    fill: color,
    width: 0,
    paths,
    points: { show: false },
  }));
  const most = Math.max(...tops);
  return {
    data: [columns.map((_, i) => i), ...stacks],
    options: {
      series: [{}, ...series.reverse()],
      axes: [x.axis, yAxis(zoom, most >= 2 ? { incrs: WHOLE } : {})],
      scales: { x: x.scale, y: { range: [0, most * 1.04 || 1] } },
    },
    describe: (_, i) => [
      `${chart.xLabel} ${columns[i]}`,
      ...layers.map(({ label, values }) => `${label}: ${show(values[i])}`).reverse(),
    ],
  };
}

/** A colour, from faint at 0 to full at 1. @param {string} color @param {number} strength */
function shade(color, strength) {
  return color + Math.round(16 + 239 * strength).toString(16);
}

/** @param {GridChart} chart @param {number} i */
function cellColor({ layers, range }, i) {
  if (!range) return layers.findLast(({ values }) => values[i] > 0)?.color ?? "#fff";
  const [[least, most], [{ color, values }]] = [range, layers];
  if (values[i] === null) return "#fff";
  return shade(color, most > least ? (values[i] - least) / (most - least) : 0.5);
}

/** @param {GridChart} chart @param {number} zoom @returns {Drawing} */
function grid(chart, zoom) {
  const { columns, rows, layers } = chart;
  const x = columnAxis(chart, zoom);
  /** @param {UPlot} plot */
  const paint = ({ ctx, bbox: { left, top, width, height } }) => {
    const xs = [...columns, ""].map((_, c) => Math.round(left + c * width / columns.length));
    const ys = [...rows, ""].map((_, r) => Math.round(top + r * height / rows.length));
    const gap = Math.min(xs[1] - xs[0], ys[1] - ys[0]) > 8 * zoom * devicePixelRatio ? zoom : 0;
    ctx.save();
    rows.forEach((_, r) =>
      columns.forEach((_, c) => {
        ctx.fillStyle = cellColor(chart, r * columns.length + c);
        ctx.fillRect(xs[c], ys[r], xs[c + 1] - xs[c] - gap, ys[r + 1] - ys[r] - gap);
      })
    );
    ctx.restore();
  };
  const side = { ...named(rows, zoom).ticks, space: 15 * zoom, grid: { show: false } };
  return {
    data: [columns.map((_, i) => i), columns.map(() => 0)],
    options: {
      series: [{}, { paths: () => null, points: { show: false } }],
      axes: [x.axis, yAxis(zoom, { label: chart.yLabel, ...side })],
      scales: { x: x.scale, y: { dir: -1, range: [-0.5, rows.length - 0.5] } },
      hooks: { drawClear: [paint] },
    },
    describe: (plot, c) => {
      const y = Math.round(plot.posToVal(plot.cursor.top ?? 0, "y"));
      const r = Math.min(Math.max(y, 0), rows.length - 1);
      const i = r * columns.length + c;
      const values = chart.range
        ? [`${layers[0].label}: ${show(layers[0].values[i])}`]
        : layers.filter(({ values }) => values[i] > 0).map(({ label }) => label);
      return [`${rows[r]}, ${chart.xLabel.toLowerCase()} ${columns[c]}`, ...values];
    },
  };
}

/** @param {Chart} chart @returns {Key[]} */
function keysOf(chart) {
  if (chart.kind === "grid" && chart.range) {
    const [[least, most], [{ color }]] = [chart.range, chart.layers];
    const steps = most > least ? [0, 0.5, 1] : [0.5];
    return steps.map((at) => ({
      label: show(least + at * (most - least), 3),
      color: shade(color, at),
    }));
  }
  if (chart.kind !== "lines") return chart.layers;
  const [first, ...others] = chart.lines;
  const bands = others.length > 0 ? [] : first.bands.map(({ label }, i) => {
    return { label, color: first.color + (i === 0 ? BAND : "50") };
  });
  const strokes = chart.lines.map(({ label, color, dash = [] }) => ({
    label,
    color,
    stroke: dash,
  }));
  return [...strokes, ...bands.reverse()].filter(({ label }) => label);
}

/** Draws a key's mark, 20 by 10. @param {CanvasRenderingContext2D} pen @param {Key} key */
function mark(pen, { color, stroke }, x = 0, y = 0) {
  pen.fillStyle = pen.strokeStyle = color;
  if (!stroke) return pen.fillRect(x, y, 20, 10);
  pen.lineWidth = 2.5;
  pen.setLineDash(stroke);
  pen.stroke(new Path2D(`M${x} ${y + 5}h20`));
}

/** @param {number} width @param {number} height @param {number} zoom */
function createPen(width, height, zoom) {
  const size = { width: width * zoom, height: height * zoom };
  const pen = Object.assign(document.createElement("canvas"), size).getContext("2d");
  if (!pen) throw new Error("This browser cannot draw.");
  pen.scale(zoom, zoom);
  return pen;
}

/** @param {Element} parent @param {string} tag @param {string} className */
function add(parent, tag, className) {
  return parent.appendChild(Object.assign(document.createElement(tag), { className }));
}

/** @param {Chart} chart @param {HTMLElement} host @param {number} width */
function draw(chart, host, width, zoom = 1) {
  const { options, data, describe } = chart.kind === "lines"
    ? lines(chart, zoom)
    : chart.kind === "bars"
    ? bars(chart, zoom)
    : grid(chart, zoom);
  const plot = new uPlot(
    {
      ...options,
      width: width * zoom,
      height: heightOf(chart) * zoom,
      padding: [10 * zoom, 18 * zoom, 0, 0],
      legend: { show: false },
      cursor: { y: false, points: { show: false }, drag: { x: chart.kind === "lines" } },
    },
    data,
    host,
  );
  const tip = add(plot.over, "div", "tip");
  plot.hooks.setCursor = [() => {
    const { idx, left = 0 } = plot.cursor;
    tip.textContent = typeof idx === "number" ? describe(plot, idx).join("\n") : "";
    const toLeft = left > plot.over.clientWidth / 2;
    tip.style.left = `${toLeft ? left - tip.offsetWidth - 10 : left + 10}px`;
  }];
  return plot;
}

/** @param {Chart} chart */
function heightOf(chart) {
  return chart.kind === "grid" && chart.rows.length > 50 ? 420 : 250;
}

/**
 * Downloads the chart with its title and legend, fine enough for print.
 * @param {Chart} chart @param {number} width
 */
async function save(chart, width) {
  const zoom = 4;
  const plot = draw(chart, document.createElement("div"), width, zoom / devicePixelRatio);
  await new Promise((resolve) => plot.hooks.ready = [resolve]);
  const ruler = createPen(1, 1, 1);
  ruler.font = `13px ${FONT}`;
  let [x, y] = [8, heightOf(chart) + 32];
  const keys = keysOf(chart).map((key) => {
    const length = ruler.measureText(key.label).width + 39;
    if (x > 8 && x + length > width) [x, y] = [8, y + 19];
    return { key, left: (x += length) - length, top: y };
  });
  const pen = createPen(width, y + (keys.length > 0 ? 18 : 0), zoom);
  pen.fillStyle = "#fff";
  pen.fillRect(0, 0, width, y + 18);
  pen.drawImage(plot.ctx.canvas, 0, 24, width, heightOf(chart));
  plot.destroy();
  for (const { key, left, top } of keys) mark(pen, key, left, top);
  Object.assign(pen, { fillStyle: INK, font: ruler.font });
  for (const { key, left, top } of keys) pen.fillText(key.label, left + 25, top + 9.5, width - 40);
  pen.font = `bold 14px ${FONT}`;
  pen.fillText(chart.title, 8, 18, width - 16);
  const download = `${chart.title.replace(/[^\p{L}\p{N}_]+/gu, "-").replace(/^-|-$/g, "")}.png`;
  Object.assign(document.createElement("a"), { download, href: pen.canvas.toDataURL() }).click();
}

for (const source of document.querySelectorAll("figure > script")) {
  /** @type {Chart} */
  const chart = JSON.parse(source.textContent);
  const host = document.createElement("div");
  source.after(host);
  Object.assign(host, { role: "img", ariaLabel: `${chart.title}, by ${chart.xLabel}` });
  const plot = draw(chart, host, host.clientWidth);
  new ResizeObserver(() => {
    const width = host.clientWidth;
    if (width !== plot.width) plot.setSize({ width, height: plot.height });
  }).observe(host);

  const legend = add(host, "div", "legend");
  for (const key of chart.kind === "lines" && chart.panelOf ? [] : keysOf(chart)) {
    const pen = createPen(20, 10, 2);
    mark(pen, key);
    add(legend, "span", "").append(pen.canvas, key.label);
  }
  const button = document.createElement("button");
  host.after(Object.assign(button, { textContent: "PNG", title: "Save this chart" }));
  button.addEventListener("click", () => save(chart, Math.max(host.clientWidth, 420)));
}
