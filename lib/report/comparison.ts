/** What the overlay of runs and the report of a sweep have in common. */
import { lineStyle, MAX_LINES } from "./chart.ts";
import { curveSections, type Subject } from "./curve_sections.ts";
import { clip, type Content, markup, note, swatch, table } from "./html.ts";
import { count } from "./numbers.ts";
import type { Section } from "./page.ts";
import { bestMeaning, entriesOf, resultColumns } from "./results.ts";

/** Of any table that has a row for each run or cell. */
export const MAX_ROWS = 200;
const MAX_COLUMNS = 24;

function rowsNote(total: number): Content {
  return note(total > MAX_ROWS && `Shows the first ${MAX_ROWS} of ${count(total, "row")}.`);
}

/** A row for each subject: its colour and name, the caller's own columns, and its results. */
export function resultTable(
  subjects: Subject[],
  head: string[],
  cellsOf: (index: number) => Content[],
): Content {
  const all = resultColumns(subjects);
  const columns = all.slice(0, MAX_COLUMNS);
  const entries = columns.map((column) => entriesOf(column, subjects));
  const rows = subjects.slice(0, MAX_ROWS).map(({ label, place }, i) => [
    [(place || i < MAX_LINES) && swatch(lineStyle(place?.style ?? i).color), clip(label)],
    ...cellsOf(i),
    ...entries.map(({ [i]: { text, isBest } }) => isBest ? markup`<b>${text}</b>` : text),
  ]);
  return [
    table([...head, ...columns.map(({ name }) => name)], rows, head.length),
    note(entries.flat().some(({ isBest }) => isBest) && `Bold marks ${bestMeaning(subjects)}.`),
    rowsNote(subjects.length),
    note(all.length > columns.length && `Shows ${MAX_COLUMNS} of ${all.length} results.`),
  ];
}

/** The runs that did not finish, each with its reason. */
export function troubleSection(troubles: [run: string, reason: string][]): Section {
  const shown = troubles.slice(0, 20);
  const body = [
    shown.map(([run, reason]) =>
      markup`<h3>${clip(run, 200)}</h3><pre class="error">${clip(reason, 4000)}</pre>`
    ),
    note(troubles.length > shown.length && `And ${troubles.length - shown.length} more.`),
  ];
  return { id: "trouble", title: "Runs that did not finish", body };
}

export function overlaidSections(subjects: Subject[]): (Section | undefined)[] {
  const { metrics, time, privacy, costs } = curveSections(subjects);
  return [metrics, time, privacy, costs];
}
