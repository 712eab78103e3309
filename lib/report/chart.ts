/** Charts as plain data, for a plotting library to draw. NaN is a gap, and `null` in the page. */

export interface Band {
  label: string;
  low: number[];
  high: number[];
}

export interface Line {
  label: string;
  color: string;
  /** Lengths of dashes and gaps. */
  dash?: number[];
  /** The panel that it belongs in, if its chart is to be split. */
  panel?: string;
  x: number[];
  y: number[];
  /** The widest first. */
  bands: Band[];
}

/** Values in one colour. */
export interface Layer {
  label: string;
  color: string;
  values: number[];
}

interface Frame {
  title: string;
  /** What is shown, and what was left out. */
  caption?: string;
  xLabel: string;
}

export interface LineChart extends Frame {
  kind: "lines";
  /** Whether x counts rounds. */
  wholeX: boolean;
  /** Whether the y axis fits the values, begins at zero, or is logarithmic. */
  yScale: "fit" | "zero" | "log";
  /** The values that the y axis covers, if not just those of the lines. */
  yRange?: [number, number];
  /** The title of the chart of which this is a panel. Its panels share a row and a legend. */
  panelOf?: string;
  lines: Line[];
}

/** Layers stacked in columns. */
export interface BarChart extends Frame {
  kind: "bars";
  columns: string[];
  layers: Layer[];
}

/** A cell for each row and column. Values lie row by row. */
export interface GridChart extends Frame {
  kind: "grid";
  yLabel: string;
  columns: string[];
  rows: string[];
  layers: Layer[];
  /**
   * For a heat map, which has one layer: the values that get no colour and full colour. Without it,
   * a cell has the colour of the last layer that is not 0 there.
   */
  range?: [number, number];
}

export type Chart = LineChart | BarChart | GridChart;

/** Ten colours. The first six are Okabe and Ito's, which colour-blind readers can tell apart. */
export const PALETTE = [
  "#0072b2",
  "#d55e00",
  "#009e73",
  "#cc79a7",
  "#e69f00",
  "#56b4e9",
  "#5d3a9b",
  "#8c6d31",
  "#7f7f7f",
  "#a9c23f",
];

const DASHES = [undefined, [7, 4], [2, 3]];

/** How many lines a chart can tell apart. */
export const MAX_LINES = PALETTE.length * DASHES.length;

export function lineStyle(index: number): Pick<Line, "color" | "dash"> {
  return {
    color: PALETTE[index % PALETTE.length],
    dash: DASHES[Math.floor(index / PALETTE.length)],
  };
}
