/** Numbers as spreadsheets spell them, in either decimal convention. */

export type DecimalMark = "." | ",";

/** The whole part may be grouped in threes by the other mark, a space or an apostrophe. */
function spelling(mark: DecimalMark, other: DecimalMark): RegExp {
  const grouped = String.raw`[1-9]\d{0,2}([${other} '’\u00a0\u202f\u2009])\d{3}(?:\1\d{3})*`;
  const digits = String.raw`(?:\d+|${grouped})(?:[${mark}]\d*)?|[${mark}]\d+`;
  return new RegExp(String.raw`^[-+−]?(?:${digits})(?:e[-+]?\d+)?$`, "i");
}

const SPELLINGS = { ".": spelling(".", ","), ",": spelling(",", ".") };

/** The value of a trimmed cell, or NaN if it is no number. TRUE is 1 and FALSE is 0. */
export function parseNumber(cell: string, mark: DecimalMark): number {
  const match = SPELLINGS[mark].exec(cell);
  if (!match) return /^true$/i.test(cell) ? 1 : /^false$/i.test(cell) ? 0 : NaN;
  const ungrouped = match[1] ? cell.replaceAll(match[1], "") : cell;
  const value = Number(ungrouped.replace(",", ".").replace("−", "-"));
  return Number.isFinite(value) ? value : NaN;
}

/** Whether the cell is a number in either convention. */
export function isNumber(cell: string): boolean {
  return !Number.isNaN(parseNumber(cell, ".")) || !Number.isNaN(parseNumber(cell, ","));
}

/** The convention that a cell proves: `1,5` and `1.234.567` prove a comma, `1,234` nothing. */
export function provenMark(cell: string): DecimalMark | undefined {
  const point = SPELLINGS["."].test(cell);
  return point === SPELLINGS[","].test(cell) ? undefined : point ? "." : ",";
}

/** Whether the cell is empty, or is what a program writes for a value that it lacks. */
export function isMissing(cell: string): boolean {
  return /^(|\?|-|nan|null|n\/a|<na>|#n\/a|#[A-Z/0]+[!?])$/i.test(cell);
}
