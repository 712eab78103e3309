/** Reads a CSV of devices. */
import { InputError } from "../../core/errors.ts";
import { nearest } from "../../core/suggest.ts";
import { readTable, type TextTable } from "../../formats/tables/csv.ts";
import { isInRange, PROPERTIES, type Property, PROPERTY_NAMES } from "./properties.ts";

const SITE = "site";
const COLUMNS = [SITE, ...PROPERTY_NAMES];

/**
 * Unknown columns are ignored, so a name that is close to a known one is refused as a likely
 * misspelling.
 */
function refuseLookalikes(table: TextTable, clients: readonly string[]): void {
  const missing = PROPERTY_NAMES.filter((name) => table.find(name) === undefined);
  const sites = new Set(table.find(SITE) === undefined ? clients : []);
  const ours = COLUMNS.map((name) => table.find(name));
  for (const [column, name] of table.columns.entries()) {
    if (ours.includes(column)) continue;
    const refuse = (meant: string): never => {
      throw new InputError(
        `${table.path}, line ${table.headerLine}: the column ${JSON.stringify(name)} would be ` +
          `ignored. Call it ${meant}, or remove it.`,
      );
    };
    const meant = missing.find((it) => name.toLowerCase().includes(it) || nearest(name, [it]));
    if (meant) refuse(`"${meant}" (${PROPERTIES[meant].meaning})`);
    if (table.texts(column).some((cell) => sites.has(cell))) refuse(`"${SITE}"`);
  }
}

/** Each client's row: the one with its name, or else the rows in turn. */
function rowsOf(table: TextTable, clients: readonly string[]): number[] {
  const column = table.find(SITE);
  if (column === undefined) return clients.map((_, index) => index % table.lines.length);
  const rows = new Map<string, number>();
  for (const [row, site] of table.texts(column).entries()) {
    if (rows.has(site)) {
      throw new InputError(
        `${table.place(row, column)}: ${JSON.stringify(site)} is on line ` +
          `${table.lines[rows.get(site)!]} too. Give each client one row.`,
      );
    }
    rows.set(site, row);
  }
  return clients.map((site) => {
    const row = rows.get(site.normalize());
    if (row !== undefined) return row;
    throw new InputError(
      `${table.path}: has no row for "${site}". Add one, or remove the column "${SITE}" to deal ` +
        "the rows out in turn.",
    );
  });
}

/** The properties that the file has a column for, each with a value for every client. */
export function readDevices(path: string, clients: readonly string[]): Map<Property, number[]> {
  const table = readTable(path, { expect: COLUMNS });
  refuseLookalikes(table, clients);
  const given = PROPERTY_NAMES.filter((name) => table.find(name) !== undefined);
  if (given.length === 0) {
    throw new InputError(
      `${path}: has none of the columns ${PROPERTY_NAMES.join(", ")}. ${table.describe()}`,
    );
  }
  if (table.lines.length === 0) throw new InputError(`${path}: has no rows. Add a device.`);

  const columns = given.map((name) => table.column(name));
  const values = table.numbers(columns);
  for (const [at, value] of values.entries()) {
    const [row, k] = [Math.floor(at / given.length), at % given.length];
    if (isInRange(given[k], value)) continue;
    throw new InputError(
      `${table.place(row, columns[k])}: must be ${PROPERTIES[given[k]].meaning}, not ${value}.`,
    );
  }
  const rows = rowsOf(table, clients);
  return new Map(given.map((name, k) => [name, rows.map((row) => values[row * given.length + k])]));
}
