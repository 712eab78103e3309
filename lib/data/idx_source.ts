import { join } from "node:path";
import { InputError } from "../core/errors.ts";
import { listNames } from "../core/suggest.ts";
import { elementCount } from "../core/tensor.ts";
import { fileSource } from "../formats/byte_source.ts";
import { openIdx, readIdx } from "../formats/tensors/idx.ts";
import { arrayField, type Chunk, describeArray, type Features, type Piece } from "./source.ts";
import type { Reader, ReadOptions, Source } from "./source.ts";
import { type Role, roleOf } from "./splits.ts";

const ROLES = { train: /train/i, test: /t10k|test/i };

async function imagesIn(path: string): Promise<Features> {
  const { dtype, shape, blocks } = await openIdx(fileSource(path, Infinity), path);
  const width = elementCount(shape.slice(1));
  async function* pieces(): AsyncGenerator<Piece> {
    let row = 0;
    for await (const data of blocks()) {
      yield { row, column: 0, width, data };
      row += data.length / width;
    }
  }
  return { ...describeArray(shape, path), dtype, shape, pieces };
}

/** Reads a folder such as MNIST's. */
async function readFolder(source: Source, { testSplit, log }: ReadOptions): Promise<Chunk[]> {
  const { path: folder, names = [] } = source;
  const pathOf = (role: Role, kind: "images" | "labels"): string => {
    const all = names.filter((name) => ROLES[role].test(name) && name.toLowerCase().includes(kind));
    // torchvision keeps each download beside its unpacked copy.
    const found = all.filter((name) => !all.some((other) => name === `${other}.gz`));
    if (found.length > 1) {
      throw new InputError(
        `${folder}: has several files of ${role} ${kind}: ${listNames(found)}. ` +
          `Keep one data set in a folder.`,
      );
    }
    if (found.length === 0) {
      const usual = `${role === "test" ? "t10k" : role}-${kind}-idx${kind === "images" ? 3 : 1}`;
      throw new InputError(
        `${folder}: has no ${role} ${kind}. Add ${usual}-ubyte, gzipped or not.`,
      );
    }
    return join(folder, found[0]);
  };
  const tests = names.filter((name) => ROLES.test.test(name));
  const tested = tests.length > 0 && roleOf("test", testSplit);
  if (tests.length > 0 && !tested) {
    log.warn(`${folder}: these files are not used: ${listNames(tests)}.`);
  }
  const roles: Role[] = source.role === "train" && tested ? ["train", "test"] : [source.role];
  const chunks: Chunk[] = [];
  for (const role of roles) {
    const [images, labels] = [pathOf(role, "images"), pathOf(role, "labels")];
    const y = arrayField(await readIdx(fileSource(labels, Infinity), labels), labels);
    chunks.push({ source, role, inputs: [await imagesIn(images)], y });
  }
  return chunks;
}

export const read: Reader = async (sources, options) =>
  (await Array.fromAsync(sources, (source) => readFolder(source, options))).flat();
