/**
 * The binary version of CIFAR-10 and CIFAR-100. A record has its label (in CIFAR-100 a coarse one
 * and then a fine one), and then a plane of 32 × 32 bytes for each of red, green and blue.
 */
import { basename, dirname, join } from "node:path";
import { InputError } from "../core/errors.ts";
import { blocksOf, fileSource } from "../formats/byte_source.ts";
import { statOf } from "../formats/files.ts";
import { readText } from "../formats/text.ts";
import { CIFAR_RECORD } from "./file_kinds.ts";
import { type Chunk, describeArray, type Piece, type Reader, type Source } from "./source.ts";

const SHAPE = [3, 32, 32];
const PIXELS = 3 * 32 * 32;
const MOST_BYTES = 4 * 2 ** 30;
const BLOCK_RECORDS = 100;

function readBatch(source: Source, label = "fine"): Chunk {
  const { path, role } = source;
  const hundred = !basename(path).includes("batch");
  const kind = label.toLowerCase().replace(/_labels?$/, "");
  if (kind !== "fine" && !(hundred && kind === "coarse")) {
    const remedy = hundred ? "Use label=fine or label=coarse." : "CIFAR-10 has one, so name none.";
    throw new InputError(`${path}: has no label "${label}". ${remedy}`);
  }
  const record = hundred ? CIFAR_RECORD.hundred : CIFAR_RECORD.ten;
  const file = fileSource(path, MOST_BYTES);
  const count = file.size / record;
  if (!Number.isInteger(count)) {
    throw new InputError(
      `${path}: has ${file.size} bytes, but a record of CIFAR takes ${record}. Download it again.`,
    );
  }
  function* records(): Generator<Uint8Array> {
    for (const block of blocksOf(file, 0, file.size, BLOCK_RECORDS * record)) {
      for (let at = 0; at < block.length; at += record) yield block.subarray(at, at + record);
    }
  }
  const pieces = (): Iterable<Piece> =>
    records().map((bytes, row) => ({
      row,
      column: 0,
      width: PIXELS,
      data: bytes.subarray(-PIXELS),
    }));
  const data = Uint8Array.from(records().map((bytes) => bytes[hundred && kind === "fine" ? 1 : 0]));
  const shape = [count, ...SHAPE];
  const list = join(dirname(path), hundred ? `${kind}_label_names.txt` : "batches.meta.txt");
  return {
    source,
    role,
    inputs: [{ ...describeArray(shape, path), dtype: "uint8", shape, pieces }],
    y: {
      ...describeArray([count], `${path}: label`),
      values: { dtype: "uint8", shape: [count], data },
    },
    classNames: statOf(list) && readText(list, 2 ** 20).trim().split(/\s*\n\s*/),
  };
}

export const read: Reader = (sources, { label }) => sources.map((it) => readBatch(it, label));
