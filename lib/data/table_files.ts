/** Opens the tables of a source: one for a file, or for each sheet of a workbook that is used. */
import { InputError } from "../core/errors.ts";
import { listNames, suggest } from "../core/suggest.ts";
import { readTable, type TableOptions, TextTable } from "../formats/tables/csv.ts";
import { nameKey, type Table } from "../formats/tables/table.ts";
import { type ReadOptions, type Source, validationHint } from "./source.ts";
import { parseSplitName, type Role, roleOf } from "./splits.ts";
import { pairTables } from "./table_pairs.ts";

export interface OpenTable {
  source: Source;
  role: Role;
  table: Table;
}

const ENCODING_HINT = "Or name its code page, as in --set encoding=windows-1252.";

async function openSheets(
  source: Source,
  options: ReadOptions,
  layout: TableOptions,
): Promise<OpenTable[]> {
  const { path } = source;
  const { sheet, testSplit, log } = options;
  const { readSheets }: typeof import("../formats/tables/xlsx.ts") = await import(
    import.meta.resolve("../formats/tables/xlsx.ts")
  );
  const sheets = (await readSheets(path)).map((it) => ({ ...it, ...parseSplitName(it.name) }));
  const divided = source.role === "train" && sheets.length > 1;
  const main = sheet !== undefined
    ? sheets.find(({ name }) => nameKey(name) === nameKey(sheet))
    : sheets.find(({ split }) => split === source.role) ?? sheets.find(({ split }) => !split) ??
      sheets[0];
  if (!main) {
    const advice = suggest(sheet!, sheets.map(({ name }) => name));
    throw new InputError(`${path}: has no sheet "${sheet}" with cells. ${advice}`);
  }
  const isTest = (it: typeof main): boolean =>
    divided && it !== main && roleOf(it.split, testSplit) === "test";
  const idle = sheets.filter((it) => it !== main && !isTest(it));
  if (idle.length > 0) {
    (sheet === undefined ? log.warn : log.info)(
      `${path}: the sheet "${main.name}" is read, and these are not used: ` +
        `${listNames(idle.map(({ name }) => `"${name}"`))}. Choose another with --set sheet=NAME.` +
        validationHint(idle.map(({ split }) => split), testSplit),
    );
  }
  return [main, ...sheets.filter(isTest)].map((it) => {
    const name = sheets.length > 1 ? `${path}, sheet "${it.name}"` : path;
    const table = new TextTable(name, it.text, { ...layout, separator: "," });
    return { source, role: it === main ? source.role : "test", table };
  });
}

async function openFile(
  source: Source,
  options: ReadOptions,
  expect: string[],
): Promise<OpenTable[]> {
  const { path, role, format } = source;
  const layout = { expect, header: options.header };
  if (format === "xlsx") return await openSheets(source, options, layout);
  if (format === "csv") {
    const { encoding } = options;
    const table = readTable(path, { ...layout, encoding, encodingHint: ENCODING_HINT });
    return [{ source, role, table }];
  }
  const { readParquet }: typeof import("../formats/tables/parquet.ts") = await import(
    import.meta.resolve("../formats/tables/parquet.ts")
  );
  return [{ source, role, table: await readParquet(path) }];
}

/** `expect` has names of which a header probably holds one. */
export async function openTables(
  source: Source,
  options: ReadOptions,
  expect: string[],
): Promise<OpenTable[]> {
  if (!source.labels) return await openFile(source, options, expect);
  const opened = await openFile(source, options, []);
  const labels = await openFile({ ...source, ...source.labels }, options, expect);
  for (const open of opened) {
    const partner = labels.find(({ role }) => role === open.role);
    if (partner) open.table = await pairTables(open.table, partner.table, options);
  }
  return opened;
}
