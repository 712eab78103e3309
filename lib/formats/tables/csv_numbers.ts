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
function provenMark(cell: string): DecimalMark | undefined {
  const point = SPELLINGS["."].test(cell);
  return point === SPELLINGS[","].test(cell) ? undefined : point ? "." : ",";
}

/** Whether the cell is empty, or is what a program writes for a value that it lacks. */
export function isMissing(cell: string): boolean {
  return /^(|\?|-|nan|null|n\/a|<na>|#n\/a|#[A-Z/0]+[!?])$/i.test(cell);
}

interface Sighting {
  row: number;
  cell: string;
}

/** What the numbers of a column show of the file's decimal mark. */
export class DecimalEvidence {
  /** The first number that can be read only one way. */
  proof?: Sighting & { mark: DecimalMark };
  /** For each mark, the first number in which it could also separate thousands. */
  readonly doubts: Partial<Record<DecimalMark, Sighting>> = {};
  hasWhole = false;

  add(row: number, cell: string): void {
    const written = /[.,]/.exec(cell)?.[0] as DecimalMark | undefined;
    if (!written) this.hasWhole = true;
    if (!written || this.proof) return;
    const mark = provenMark(cell);
    if (mark) this.proof = { row, cell, mark };
    else this.doubts[written] ??= { row, cell };
  }
}

/** Why a cell cannot be read as a number. `proof` cites the cell that set the decimal mark. */
export function problemOf(cell: string, quoted: string, proof?: string): string {
  if (cell === "") return "the cell is empty. Fill it in, or remove the row.";
  if (!isNumber(cell)) {
    return `${quoted} is not a finite number. Write one such as -12.5, or remove the row.`;
  }
  if (proof) return `${quoted} does not use the decimal mark of ${proof}. Use one mark throughout.`;
  const [whole, rest] = cell.split(/[.,]/);
  return `${quoted} may mean ${whole}${rest} or ${whole}.${rest}, and no other cell tells ` +
    `which. Save the table without thousands separators, or with four decimals.`;
}
