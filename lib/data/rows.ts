/** Keeps some of a chunk's samples. Messages still name each value by its place in the file. */
import { ARRAY_CLASSES, bytesOf, elementCount, type Tensor, zeros } from "../core/tensor.ts";
import type { Chunk, Described, Features, Field, Piece } from "./source.ts";

/** The numbers below `count` that pass the test. */
export function rowsWhere(count: number, test: (row: number) => unknown): Uint32Array {
  const rows = new Uint32Array(count);
  let length = 0;
  for (let row = 0; row < count; row++) if (test(row)) rows[length++] = row;
  return rows.subarray(0, length);
}

function placeIn({ place }: Described, shape: number[], rows: Uint32Array): Described["place"] {
  const width = elementCount(shape.slice(1));
  return (index) => place(rows[Math.floor(index / width)] * width + index % width);
}

function selectTensor({ dtype, shape, data }: Tensor, rows: Uint32Array, first = 0): Tensor {
  const selected = zeros(dtype, shape.with(0, rows.length));
  const [from, to] = [bytesOf(data), bytesOf(selected.data)];
  const size = elementCount(shape.slice(1)) * data.BYTES_PER_ELEMENT;
  for (let i = 0, at = 0; i < rows.length; i++) {
    const start = (rows[i] - first) * size;
    for (let byte = 0; byte < size; byte++) to[at++] = from[start + byte];
  }
  return selected;
}

export function selectField(field: Field, rows: Uint32Array): Field {
  const { values } = field;
  const place = placeIn(field, values.shape, rows);
  if (values.dtype !== "text") return { ...field, place, values: selectTensor(values, rows) };
  const width = elementCount(values.shape.slice(1));
  const data = [...rows].flatMap((row) => values.data.slice(row * width, (row + 1) * width));
  return { ...field, place, values: { ...values, shape: values.shape.with(0, rows.length), data } };
}

export function selectFeatures(features: Features, rows: Uint32Array): Features {
  const { shape } = features;
  // How many of the kept rows come before each row.
  const before = new Uint32Array(shape[0] + 1);
  for (const row of rows) before[row + 1] = 1;
  for (let row = 0; row < shape[0]; row++) before[row + 1] += before[row];
  async function* pieces(): AsyncGenerator<Piece> {
    for await (const { row, column, width, data } of features.pieces()) {
      const count = data.length / width;
      const kept = rows.subarray(before[row], before[row + count]);
      if (kept.length === 0) continue;
      const dtype = DTYPES.find((name) => data instanceof ARRAY_CLASSES[name])!;
      const selected = selectTensor({ dtype, shape: [count, width], data }, kept, row);
      yield { row: before[row], column, width, data: selected.data };
    }
  }
  const place = placeIn(features, shape, rows);
  return { ...features, shape: shape.with(0, rows.length), place, pieces };
}

const DTYPES = Object.keys(ARRAY_CLASSES) as Tensor["dtype"][];

/** `rows` are in ascending order. */
export function selectRows(chunk: Chunk, rows: Uint32Array): Chunk {
  const { inputs, y, groups } = chunk;
  if (rows.length === y.values.shape[0]) return chunk;
  return {
    ...chunk,
    inputs: inputs.map((features) => selectFeatures(features, rows)),
    y: selectField(y, rows),
    groups: groups && Array.from(rows, (row) => groups[row]),
  };
}
