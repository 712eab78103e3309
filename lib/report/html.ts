/** Markup in which every value is text, unless it is markup made here. */

export class Html {
  constructor(readonly text: string) {}
}

/** Lists are joined, and `false` and `undefined` give nothing. */
export type Content = Html | string | false | undefined | Content[];

/** Text without terminal colours, or characters that cannot be shown or would reorder the rest. */
function legible(text: string): string {
  // Most text is plain, and compiling the patterns below takes a noticeable part of a small run.
  if (!/[^ -~\n·]/.test(text)) return text;
  return text.toWellFormed().replace(/\p{Cc}\[[\d;]*m|\r(?=\n)/gu, "")
    .replace(/[^\P{Cc}\n\t]|[\u202a-\u202e\u2066-\u2069\ufffe\uffff]/gu, "\ufffd");
}

/** A name or a value, cut in the middle to `most` characters. */
export function clip(text: string, most = 80): string {
  if (text.length <= most) return legible(text);
  const tail = Math.floor(most / 3);
  return legible(`${text.slice(0, most - tail - 1)}…${text.slice(-tail)}`);
}

function render(content: Content): string {
  if (content instanceof Html) return content.text;
  if (Array.isArray(content)) return content.map(render).join("");
  return legible(content || "").replace(/[&<>"']/g, (sign) => `&#${sign.charCodeAt(0)};`);
}

/** A template whose values are escaped. It is not named `html`, which `deno fmt` would lay out. */
export function markup(parts: TemplateStringsArray, ...values: Content[]): Html {
  return new Html(parts.map((part, i) => part + render(values[i])).join(""));
}

export function note(text: string | false | undefined): Content {
  return text && markup`<p class="note">${text}</p>`;
}

/** A square of a line's colour. */
export function swatch(color: string): Html {
  return markup`<i class="swatch" style="background: ${color}"></i>`;
}

/** A table whose rows begin with their heading. Columns from `numbersFrom` on hold numbers. */
export function table(head: string[], rows: Content[][], numbersFrom = Infinity): Html {
  const align = (column: number): Content => column >= numbersFrom && markup` class="number"`;
  const cell = (content: Content, column: number): Html =>
    column === 0
      ? markup`<th scope="row">${content}</th>`
      : markup`<td${align(column)}>${content}</td>`;
  const names = head.map((name, column) => markup`<th${align(column)}>${clip(name)}</th>`);
  const body = rows.map((row) => markup`<tr>${row.map(cell)}</tr>\n`);
  return markup`<div class="table"><table><thead><tr>${names}</tr></thead>
<tbody>${body}</tbody></table></div>`;
}

/** Labelled values in a row. Those without a value are left out. */
export function facts(entries: [label: string, value: string | false | undefined][]): Content {
  const items = entries.filter(([, value]) => value)
    .map(([label, value]) => markup`<div><dt>${clip(label)}</dt><dd>${value}</dd></div>`);
  return items.length > 0 && markup`<dl class="facts">${items}</dl>`;
}
