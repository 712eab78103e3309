/** What the readers give: samples as they are stored, not yet checked against the model. */
import type { Log } from "../core/task.ts";
import type { DType, Tensor } from "../core/tensor.ts";

/** Shapes are those of one sample. `null` is a dimension of any length. */
export interface ModelSignature {
  input: { dtype: DType; shape: (number | null)[] };
  /** With cross-entropy, the last dimension counts the classes. */
  outputShape: (number | null)[];
}

/** `choice` is for what Covey guessed or chose for the user, as opposed to what looks wrong. */
export interface DataLog extends Pick<Log, "info" | "warn"> {
  choice?(message: string): void;
}

export function logChoice(log: DataLog, message: string): void {
  (log.choice ?? log.info)(message);
}

export interface ReadOptions {
  /** The label column of a table. Several, for several targets, are separated by commas. */
  label?: string;
  /** The encoding of a table that is neither UTF-8 nor marked as UTF-16. */
  encoding?: string;
  model: ModelSignature;
  loss: "cross_entropy" | "mse";
  log: DataLog;
}

/** Text with a shape, as a tensor has. */
export interface Texts {
  dtype: "text";
  shape: number[];
  data: string[];
}

/** Values whose first dimension counts samples, and how to speak of them. */
export interface Field<Values = Tensor | Texts> {
  values: Values;
  /** Such as `my.npz: y_train`. */
  name: string;
  /** Where the element with this row-major index is stored. */
  place(index: number): string;
  /** A sentence for when the shape does not fit. */
  note?: string;
}

/** The training or test samples of one file. */
export interface Chunk {
  path: string;
  role: Role;
  x: Field<Tensor>;
  y: Field;
  /** Each training sample's value in the column of a `column:NAME` partition. */
  groups?: string[];
}

export type Role = "train" | "test";

/** Reads a file of a data set, which is known to hold `role` samples unless it says otherwise. */
export type Reader = (path: string, role: Role) => Chunk[];

/** A field whose elements are named as NumPy indexes them: `my.npz: x_train[3, 0]`. */
export function arrayField<Values extends Tensor | Texts>(
  values: Values,
  name: string,
): Field<Values> {
  const place = (index: number): string => {
    const coordinates = values.shape.toReversed().map((length) => {
      const coordinate = index % length;
      index = Math.floor(index / length);
      return coordinate;
    });
    return `${name}[${coordinates.reverse().join(", ")}]`;
  };
  return { values, name, place };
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
