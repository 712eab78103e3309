/** Excel's workbooks. Each sheet is turned into CSV text, and then read as any table is. */
import { InputError, messageOf } from "../../core/errors.ts";
import { readXlsxFile } from "../../deps/read_excel_file.ts";
import { type ByteSource, memorySource } from "../byte_source.ts";
import { readInput } from "../files.ts";
import { readZip, writeZip } from "../zip.ts";

/** The library holds all the cells as objects, which takes several times this much memory. */
const MOST_UNPACKED_BYTES = 256 * 2 ** 20;
/** Empty cells take no bytes in the file, but the library makes a value for each. */
const MOST_CELLS = 50_000_000;

export interface Sheet {
  name: string;
  /** CSV in UTF-8, in which each line has the number of its row. */
  text: ByteSource;
}

function refusal(path: string, problem: string): InputError {
  return new InputError(
    `${path}: ${problem}. Save the table again, as CSV or as a new .xlsx file.`,
  );
}

/** The number of cells from A1 to the last row and the last column that a sheet's XML names. */
function extentOf(xml: string): number {
  let [rows, columns] = [0, 0];
  for (
    const [, letters = "", row] of xml.matchAll(/\b(?:r=["']|ref=["'](?:\w+:)?)([A-Z]+)?(\d+)/g)
  ) {
    rows = Math.max(rows, Number(row));
    columns = Math.max(columns, [...letters].reduce((n, it) => 26 * n + it.charCodeAt(0) - 64, 0));
  }
  return rows * columns;
}

/** The workbook's XML in an uncompressed archive, once its size and its checksums are checked. */
async function unpack(path: string): Promise<ArrayBuffer> {
  const bytes = readInput(path, MOST_UNPACKED_BYTES);
  if (bytes[0] !== 0x50 || bytes[1] !== 0x4b) {
    throw refusal(path, "is no .xlsx workbook, or has a password");
  }
  const explained = <T>(action: () => T): T => {
    try {
      return action();
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      throw refusal(path, error.message.slice(path.length + 2).split(". ")[0]);
    }
  };
  const members = explained(() => readZip(bytes, path)).filter(({ name }) =>
    /\.(xml|rels)$/.test(name)
  );
  const size = members.reduce((sum, member) => sum + member.size, 0);
  if (size > MOST_UNPACKED_BYTES) {
    throw refusal(path, `unpacks to ${size} bytes, and the limit is ${MOST_UNPACKED_BYTES}`);
  }
  const parts = members.map(({ name, read }): [string, Uint8Array[]] => {
    const content = explained(read);
    const xml = name.includes("worksheets/") ? new TextDecoder().decode(content) : "";
    const cells = extentOf(xml.split(/<\/(?:\w+:)?sheetData>/, 1)[0]);
    if (cells > MOST_CELLS) {
      throw refusal(path, `has a sheet that spans ${cells} cells, and the limit is ${MOST_CELLS}`);
    }
    return [name, [content]];
  });
  return await new Blob([...writeZip(parts)] as Uint8Array<ArrayBuffer>[]).arrayBuffer();
}

function spell(value: unknown): string {
  if (value instanceof Date) return value.toJSON()?.replace("T00:00:00.000Z", "") ?? "";
  if (typeof value !== "string") return `${value ?? ""}`;
  return `"${value.replaceAll('"', '""').replace(/[\r\n\0]+/g, " ")}"`;
}

/** The sheets that are not empty. A formula gives the value that was saved with it. */
export async function readSheets(path: string): Promise<Sheet[]> {
  const sheets = await readXlsxFile(await unpack(path)).catch((error) => {
    throw refusal(path, `cannot be read as a workbook: ${messageOf(error).replace(/\.$/, "")}`);
  });
  const filled = sheets.filter(({ data }) => data.some((row) => row.some((cell) => cell !== null)));
  if (filled.length === 0) throw refusal(path, "is empty");
  return filled.map(({ sheet, data }) => ({
    name: sheet,
    text: memorySource(
      new TextEncoder().encode(data.map((row) => row.map(spell).join()).join("\n")),
    ),
  }));
}
