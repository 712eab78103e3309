/** What the readers take and give: samples as they are stored, not yet checked against the model. */
import type { Log } from "../core/task.ts";
import { type DType, elementCount, type Tensor, type TypedArray } from "../core/tensor.ts";
import type { Format } from "./file_kinds.ts";
import type { Role, Split, TestSplit } from "./splits.ts";

/** The shape is that of one sample. `null` is a dimension of any length. */
export interface ModelInput {
  name?: string;
  dtype: DType;
  shape: (number | null)[];
}

export interface ModelSignature {
  /** What the model is given. Several inputs are flattened and joined into this one. */
  input: ModelInput;
  /** The inputs as the model's file has them. */
  inputs?: ModelInput[];
  /** Whether the model starts by scaling its input. */
  scalesInput?: boolean;
  /** With cross-entropy, the last dimension counts the classes. */
  outputShape: (number | null)[];
}

/** One sample as it is stored, of an array or a column that could be one of a model's inputs. */
export interface StoredSample extends Pick<Features, "dtype" | "shape" | "resizable"> {
  name: string;
}

export function inputsOf({ input, inputs }: ModelSignature): ModelInput[] {
  return inputs && inputs.length > 1 ? inputs : [{ ...input, name: inputs?.[0].name }];
}

/** `choice` is for what Covey guessed or chose for the user, as opposed to what looks wrong. */
export interface DataLog extends Pick<Log, "info" | "warn"> {
  choice?(message: string): void;
}

export function logChoice(log: DataLog, message: string): void {
  (log.choice ?? log.info)(message);
}

/** A sentence to follow a list of what is not used, if the validation split is among it. */
export function validationHint(unused: (Split | undefined)[], testSplit?: TestSplit): string {
  return unused.includes("validation") && testSplit !== "none"
    ? " To test on the validation samples, use --set test_split=validation."
    : "";
}

export interface ReadOptions {
  /** The label column of a table. Several, for several targets, are separated by commas. */
  label?: string;
  /** The encoding of a table that is neither UTF-8 nor marked as UTF-16. */
  encoding?: string;
  /** Whether a table has a header. By default it must, and one that reads like data is refused. */
  header?: boolean;
  /** The sheet of a workbook. */
  sheet?: string;
  /** The columns to leave out, separated by commas. */
  drop?: string;
  /** How columns of text become numbers: `onehot` or `ordinal`, and then any other columns. */
  categories?: string;
  /** What becomes of missing values. By default they are refused. */
  missing?: "mean" | "drop";
  testSplit?: TestSplit;
  model: ModelSignature;
  loss: string;
  log: DataLog;
  /** Told of a setting that has no effect on this data, by its name in a job. */
  unused?(setting: string, reason: string): void;
}

/** A file to read, or a folder whose files are read together. */
export interface Source {
  format: Format;
  path: string;
  /** For a folder: its IDX files, its `.npy` files or its class folders. */
  names?: string[];
  /** For a table: the file of its labels, if they have one of their own. */
  labels?: { format: Format; path: string };
  /** What its samples are for, unless the file itself says otherwise. */
  role: Role;
  site: string;
}

/** Text with a shape, as a tensor has. */
export interface Texts {
  dtype: "text";
  shape: number[];
  data: string[];
}

/** How messages speak of stored values. */
export interface Described {
  /** Such as `my.npz: y_train`. */
  name: string;
  /** Where the element with this row-major index is stored. */
  place(index: number): string;
  /** A sentence for when the shape does not fit. */
  note?: string;
}

/** Values in memory, whose first dimension counts samples. */
export interface Field<Values = Tensor | Texts> extends Described {
  values: Values;
}

/** The elements from `column` to `column + width - 1` of consecutive samples, from `row` on. */
export interface Piece {
  row: number;
  column: number;
  width: number;
  data: TypedArray;
}

/** A column of a table that the model takes. */
export interface FeatureColumn {
  name: string;
  /** The values of a column of categories, in the order of their numbers. */
  categories?: string[];
  /** Whether each category is a feature of its own. */
  oneHot?: boolean;
  /** The number of features, if the column holds a list. */
  width?: number;
}

/** What a file stores for one of the model's inputs. It is read a piece at a time. */
export interface Features extends Described {
  dtype: DType;
  /** The first dimension counts samples. */
  shape: number[];
  /** Pieces that cover every element once. Each may be written over by the next. */
  pieces(): Iterable<Piece> | AsyncIterable<Piece>;
  columns?: FeatureColumn[];
  /** Whether these are image files, which can be read at any size. */
  resizable?: boolean;
  /** The shape of a sample as an image, if `shape` has it flattened. */
  image?: number[];
  /** Which elements of a sample `scale` leaves alone: ids, and one-hot categories. */
  unscaled?: boolean[];
}

/** The row-major index, among all of the features, of a piece's element. */
export function indexIn({ shape }: Features, { row, column, width }: Piece, at: number): number {
  return (row + Math.floor(at / width)) * elementCount(shape.slice(1)) + column + at % width;
}

/** The training or test samples of one file. */
export interface Chunk {
  source: Source;
  role: Role;
  /** For each of the model's inputs. */
  inputs: Features[];
  y: Field;
  /** Each sample's user, or its value in the column of a `column:NAME` partition. */
  groups?: string[];
  /** The names that the file gives to the classes 0, 1 and so on. */
  classNames?: string[];
  /** How many samples were left out for a missing value. */
  dropped?: number;
}

/** Reads all the sources of one kind. `column` is that of a `column:NAME` partition. */
export type Reader = (
  sources: Source[],
  options: ReadOptions,
  column?: string,
) => Chunk[] | Promise<Chunk[]>;

/** Names elements as NumPy indexes them: `my.npz: x_train[3, 0]`. */
export function describeArray(shape: readonly number[], name: string): Described {
  const place = (index: number): string => {
    const coordinates = shape.toReversed().map((length) => {
      const coordinate = index % length;
      index = Math.floor(index / length);
      return coordinate;
    });
    return `${name}[${coordinates.reverse().join(", ")}]`;
  };
  return { name, place };
}

export function arrayField<Values extends Tensor | Texts>(
  values: Values,
  name: string,
): Field<Values> {
  return { values, ...describeArray(values.shape, name) };
}

/** Features that are in memory already. */
export function featuresOf({ values: { dtype, shape, data }, ...rest }: Field<Tensor>): Features {
  const width = elementCount(shape.slice(1));
  return { ...rest, dtype, shape, pieces: () => [{ row: 0, column: 0, width, data }] };
}

/** Two names that differ only in case, width or a final period, and so may be one name mistyped. */
export function lookalikes(names: Iterable<string>): [string, string] | undefined {
  const seen = new Map<string, string>();
  for (const name of names) {
    // Letters are classes of their own in sets such as EMNIST.
    if (name.length === 1) continue;
    const key = name.normalize("NFKC").toLowerCase().replace(/\.$/, "");
    const other = seen.get(key);
    if (other !== undefined) return [other, name];
    seen.set(key, name);
  }
}
