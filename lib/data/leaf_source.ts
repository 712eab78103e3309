/**
 * The JSON of LEAF (Caldas et al., "LEAF: A Benchmark for Federated Settings"):
 * `{ "users": [NAME, ...], "user_data": { NAME: { "x": [...], "y": [...] } } }`.
 */
import { dirname, join } from "node:path";
import { InputError, messageOf } from "../core/errors.ts";
import { isRecord } from "../formats/config/value.ts";
import { type DType, elementCount, formatShape, type NumberArray, zeros } from "../core/tensor.ts";
import { statOf } from "../formats/files.ts";
import { flattenInto, shapeOf } from "../formats/nested_lists.ts";
import { readText } from "../formats/text.ts";
import { IMAGE_FILE } from "./file_kinds.ts";
import { imageFiles } from "./image_source.ts";
import { ImageReader } from "./images.ts";
import { type Chunk, type Features, featuresOf, type Field, inputsOf } from "./source.ts";
import type { Reader, ReadOptions } from "./source.ts";

/** The 80 characters of LEAF's Shakespeare, in the order of their ids there. */
const LETTERS =
  "\n !\"&'(),-.0123456789:;>?ABCDEFGHIJKLMNOPQRSTUVWXYZ[]abcdefghijklmnopqrstuvwxyz}";

/** The `x` or the `y` of all users, one after another. */
interface Items {
  items: unknown[];
  name: string;
  placeOf(sample: number): string;
}

function readUsers(path: string): { users: string[]; x: Items; y: Items } {
  const refuse = (problem: string): never => {
    throw new InputError(`${path}: ${problem}. Make the file again with LEAF's preprocess.sh.`);
  };
  const text = readText(path);
  let [data, order]: unknown[] = [];
  try {
    ({ user_data: data, users: order } = JSON.parse(text));
  } catch (error) {
    refuse(`is not valid JSON: ${messageOf(error).replace(/\s+/g, " ")}`);
  }
  const byUser = isRecord(data) ? data : refuse('has no "user_data"');
  const listed = Array.isArray(order) ? order.map(String) : [];
  const lists = Array.from(new Set([...listed, ...Object.keys(byUser)]), (user) => {
    const samples = byUser[user];
    const { x, y } = isRecord(samples) ? samples : { x: null, y: null };
    if (Array.isArray(x) && Array.isArray(y) && x.length === y.length) return { user, x, y };
    return refuse(`the user "${user}" lacks the lists "x" and "y" of one length`);
  });
  const users = lists.flatMap(({ user, x }) => x.map(() => user));
  const [x, y] = (["x", "y"] as const).map((key): Items => ({
    items: lists.flatMap((list) => list[key]),
    name: `${path}: ${key}`,
    placeOf: placer(path, key, users),
  }));
  return { users, x, y };
}

/** Stands apart from `readUsers`, so that it does not keep the parsed file in memory. */
function placer(path: string, key: string, users: string[]): Items["placeOf"] {
  return (sample) =>
    `${path}: ${key}[${sample - users.indexOf(users[sample])}] of the user "${users[sample]}"`;
}

function fieldOf<Values>(values: Values, width: number, name: string, placeOf: Items["placeOf"]) {
  return { values, name, place: (index: number) => placeOf(Math.floor(index / width)) };
}

function readNumbers({ items, name, placeOf }: Items, dtype: DType) {
  const shape = shapeOf(items[0]);
  const width = elementCount(shape);
  const values = zeros(dtype, [items.length, ...shape]);
  for (const [i, item] of items.entries()) {
    if (flattenInto(values.data as NumberArray, i * width, item, shape)) continue;
    throw new InputError(
      `${placeOf(i)}: is not ${
        shape.length ? `a list of ${formatShape(shape)} numbers` : "a number"
      }` +
        `. Give all samples one shape, and turn words into ids.`,
    );
  }
  return fieldOf(values, width, name, placeOf);
}

function readLetters({ items, name, placeOf }: Items) {
  const width = `${items[0]}`.length;
  const values = zeros("uint8", [items.length, width]);
  for (const [i, item] of items.entries()) {
    const fits = typeof item === "string" && item.length === width;
    for (let k = 0; k < width; k++) {
      const id = values.data[i * width + k] = fits ? LETTERS.indexOf(item[k]) : -1;
      if (id >= 0) continue;
      throw new InputError(
        `${placeOf(i)}: is not a text of ${width} of the 80 characters of LEAF's Shakespeare. ` +
          `Store other text as lists of ids, all of one length.`,
      );
    }
  }
  return fieldOf(values, width, name, placeOf);
}

/** CelebA's samples are the names of images, which LEAF keeps in `raw/img_align_celeba`. */
function imagePaths({ items, placeOf }: Items, path: string): string[] {
  const folders = ["../raw/img_align_celeba", "../raw", "."].map((it) => join(dirname(path), it));
  const folder = folders.find((it) => statOf(join(it, `${items[0]}`)));
  if (folder) return items.map((item) => join(folder, `${item}`));
  throw new InputError(`${placeOf(0)}: the image ${items[0]} is missing. Put it in ${folders[0]}.`);
}

async function readSamples(
  path: string,
  images: ImageReader,
  { model }: ReadOptions,
): Promise<{ users: string[]; x: Features; y: Field } | undefined> {
  const { users, x, y } = readUsers(path);
  if (users.length === 0) return undefined;
  const [first] = x.items;
  const isText = typeof first === "string" && !IMAGE_FILE.test(first);
  const features = isText
    ? featuresOf(readLetters(x))
    : typeof first === "string"
    ? await images.features(imageFiles(x.name, imagePaths(x, path)))
    : featuresOf(readNumbers(x, model.input.dtype === "float32" ? "float32" : "float64"));
  if (typeof y.items[0] !== "string") return { users, x: features, y: readNumbers(y, "float64") };
  const names = { dtype: "text" as const, shape: [users.length], data: y.items.map(String) };
  return { users, x: features, y: isText ? readLetters(y) : fieldOf(names, 1, y.name, y.placeOf) };
}

export const read: Reader = async (sources, options, column) => {
  if (column !== undefined && !/^users?$/i.test(column)) {
    throw new InputError(`${sources[0].path}: has no column "${column}". Use partition=users.`);
  }
  const images = new ImageReader(inputsOf(options.model)[0], options.log);
  const chunks: Chunk[] = [];
  for (const source of sources) {
    const samples = await readSamples(source.path, images, options);
    if (!samples) continue;
    const { users: groups, x, y } = samples;
    chunks.push({ source, role: source.role, inputs: [x], y, groups });
  }
  return chunks;
};
