/** Leaves out the samples that lack a value. */
import { plural } from "../core/log.ts";
import { listNames } from "../core/suggest.ts";
import { elementCount, type TypedArray } from "../core/tensor.ts";
import { isFloatType } from "./features.ts";
import { countOf } from "./readers.ts";
import { rowsWhere, selectRows } from "./rows.ts";
import { type Chunk, logChoice, type ReadOptions } from "./source.ts";

/** A table has left out its own such rows already, but not those with NaN inside a list. */
async function dropFrom(chunk: Chunk, { missing }: ReadOptions): Promise<Chunk> {
  const lacking = new Uint8Array(countOf(chunk));
  const mark = (data: TypedArray, row: number, width: number): void => {
    for (let i = 0; i < data.length; i++) {
      if (Number.isNaN(data[i])) lacking[row + Math.floor(i / width)] = 1;
    }
  };
  const { values } = chunk.y;
  if (values.dtype !== "text") mark(values.data, 0, elementCount(values.shape.slice(1)));
  for (const features of missing === "drop" ? chunk.inputs : []) {
    if (features.columns || !isFloatType(features.dtype)) continue;
    for await (const { data, row, width } of features.pieces()) mark(data, row, width);
  }
  const rows = rowsWhere(lacking.length, (row) => !lacking[row]);
  return {
    ...selectRows(chunk, rows),
    dropped: (chunk.dropped ?? 0) + lacking.length - rows.length,
  };
}

/** Without their label samples are always left out, and with `missing=drop` without a feature too. */
export async function dropMissing(
  chunks: Chunk[],
  options: ReadOptions,
): Promise<{ chunks: Chunk[]; dropped: number }> {
  const kept: Chunk[] = [];
  for (const chunk of chunks) kept.push(await dropFrom(chunk, options));
  const short = kept.filter(({ dropped }) => dropped);
  if (short.length > 0) {
    const counts = short.map(({ source, role, dropped }) =>
      `${plural(dropped!, `${role === "train" ? "training" : "test"} sample`)} of ${source.path}`
    );
    const what = options.missing === "drop" ? "a value" : "a label or a group";
    logChoice(options.log, `Left out for lack of ${what}: ${listNames(counts)}.`);
  }
  return {
    chunks: kept.filter(countOf),
    dropped: short.reduce((sum, { dropped }) => sum + dropped!, 0),
  };
}
