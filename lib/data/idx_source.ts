import { join } from "node:path";
import { InputError } from "../core/errors.ts";
import { listNames } from "../core/suggest.ts";
import type { Tensor } from "../core/tensor.ts";
import { readInput } from "../formats/files.ts";
import { parseIdx } from "../formats/tensors/idx.ts";
import { arrayField, type Chunk, featuresOf, type Field, type Reader } from "./source.ts";
import type { ReadOptions, Source } from "./source.ts";
import { type Role, roleOf } from "./splits.ts";

const ROLES = { train: /train/i, test: /t10k|test/i };

/** Reads a folder such as MNIST's. */
function readFolder(source: Source, { testSplit, log }: ReadOptions): Chunk[] {
  const { path: folder, names = [] } = source;
  const read = (role: Role, kind: "images" | "labels"): Field<Tensor> => {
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
    const path = join(folder, found[0]);
    return arrayField(parseIdx(readInput(path), path), path);
  };
  const tests = names.filter((name) => ROLES.test.test(name));
  const tested = tests.length > 0 && roleOf("test", testSplit);
  if (tests.length > 0 && !tested) {
    log.warn(`${folder}: these files are not used: ${listNames(tests)}.`);
  }
  const roles: Role[] = source.role === "train" && tested ? ["train", "test"] : [source.role];
  return roles.map((role) => ({
    source,
    role,
    inputs: [featuresOf(read(role, "images"))],
    y: read(role, "labels"),
  }));
}

export const read: Reader = (sources, options) =>
  sources.flatMap((source) => readFolder(source, options));
