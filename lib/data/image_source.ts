/** Samples from a folder of images for each class, as torchvision's `ImageFolder` reads them. */
import { join } from "node:path";
import { listNames } from "../core/suggest.ts";
import { readInput } from "../formats/files.ts";
import { MOST_IMAGE_BYTES } from "../formats/images/decode.ts";
import { IMAGE_FILE, listFolder, looksLikeData } from "./file_kinds.ts";
import { type ImageFiles, ImageReader } from "./images.ts";
import { type Chunk, inputsOf, type Reader } from "./source.ts";

const MOST_DEPTH = 4;

function filesBelow(folder: string, depth = MOST_DEPTH): string[] {
  const { files, folders } = listFolder(folder);
  const below = depth > 1 ? folders.flatMap((it) => filesBelow(join(folder, it), depth - 1)) : [];
  return [...files.map((name) => join(folder, name)), ...below];
}

export function imageFiles(name: string, paths: string[]): ImageFiles {
  return {
    name,
    count: paths.length,
    nameOf: (index) => paths[index],
    contents: () => paths.values().map((path) => readInput(path, MOST_IMAGE_BYTES)),
  };
}

export const read: Reader = async (sources, { model, log }) => {
  const reader = new ImageReader(inputsOf(model)[0], log);
  const chunks: Chunk[] = [];
  const unused: string[] = [];
  for (const source of sources) {
    const { path, role, names = [] } = source;
    const [paths, labels]: string[][] = [[], []];
    for (const name of names) {
      for (const file of filesBelow(join(path, name))) {
        if (!IMAGE_FILE.test(file)) {
          if (looksLikeData(file)) unused.push(file);
          continue;
        }
        paths.push(file);
        labels.push(name.normalize());
      }
    }
    const y = {
      name: path,
      values: { dtype: "text" as const, shape: [labels.length], data: labels },
      place: (index: number) => paths[index],
    };
    chunks.push({ source, role, inputs: [await reader.features(imageFiles(path, paths))], y });
  }
  if (unused.length > 0) {
    log.warn(`Only PNG and JPEG images are read. These files are not used: ${listNames(unused)}.`);
  }
  return chunks;
};
