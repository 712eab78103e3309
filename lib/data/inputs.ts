/** Turns what a file stores for each of the model's inputs into the one tensor that it is given. */
import { InputError } from "../core/errors.ts";
import { ARRAY_CLASSES, elementCount, formatShape, numbersOf } from "../core/tensor.ts";
import { fitSample, isFloatType, refuseValue, unfitIndex } from "./features.ts";
import { type Features, inputsOf, type ModelInput, type ModelSignature } from "./source.ts";
import { indexIn, type Piece } from "./source.ts";

/** The largest whole number up to which float32 holds them all. */
const MOST_EXACT = 2 ** 24;

/** Reads each sample as a matrix with `height` rows, and gives its transpose. */
function transposed(features: Features, height: number): Pick<Features, "pieces" | "place"> {
  const size = elementCount(features.shape.slice(1));
  const swap = (i: number, rows: number): number =>
    i % (size / rows) * rows + Math.floor(i / (size / rows));
  const origins = new Uint32Array(size).map((_, i) => swap(i, size / height));
  async function* pieces(): AsyncGenerator<Piece> {
    let moved = new ARRAY_CLASSES[features.dtype](0);
    for await (const piece of features.pieces()) {
      const { data } = piece;
      if (piece.width < size) {
        yield { ...piece, column: swap(piece.column, height) };
        continue;
      }
      if (moved.length !== data.length) moved = data.slice();
      for (let at = 0; at < data.length; at += size) {
        for (let i = 0; i < size; i++) moved[at + i] = data[at + origins[i]];
      }
      yield { ...piece, data: moved };
    }
  }
  return { pieces, place: (i) => features.place(i - i % size + origins[i % size]) };
}

/** The features in the shape of the input. */
function fit(features: Features, input: ModelInput): Features {
  const { shape, height } = fitSample(features, input.shape);
  const [count, ...stored] = features.shape;
  const fitted = { ...features, shape: [count, ...shape] };
  if (height) return { ...fitted, ...transposed(features, height) };
  return stored.length > shape.length ? { image: stored, ...fitted } : fitted;
}

function checkFreeLengths(parts: Features[], inputs: ModelInput[]): void {
  const lengths = inputs.flatMap(({ shape }, i) =>
    parts[i].shape.slice(1).filter((_, axis) => shape[axis] === null)
  );
  if (new Set(lengths).size <= 1) return;
  const found = parts.map(({ name, shape }) => `${name} has ${formatShape(shape.slice(1))}`);
  throw new InputError(
    `${found.join(", and ")} for a sample, but all free dimensions of the model's inputs must ` +
      `have one length. Pad them alike, or export the model with fixed lengths.`,
  );
}

/** Refuses a value that the input's own type, or the type that it is joined in, cannot hold. */
function checkPiece(piece: Piece, part: Features, input: ModelInput, joined: ModelInput): void {
  const values = numbersOf({ ...part, data: piece.data });
  const place = (at: number): string => part.place(indexIn(part, piece, at));
  const at = unfitIndex(values, input.dtype, true);
  if (at >= 0) refuseValue(place(at), values[at], input.dtype, true);
  if (isFloatType(input.dtype) || !isFloatType(joined.dtype)) return;
  const large = values.findIndex((value) => value > MOST_EXACT);
  if (large < 0) return;
  throw new InputError(
    `${place(large)} is ${values[large]}, and the limit for ids beside inputs of another type is ` +
      `${MOST_EXACT}. Number the ids from 0.`,
  );
}

/** The parts of each sample, flattened and laid end to end. */
function join(parts: Features[], inputs: ModelInput[], joined: ModelInput): Features {
  const widths = parts.map(({ shape }) => elementCount(shape.slice(1)));
  const owners = widths.flatMap((width, i) => Array<number>(width).fill(i));
  const starts = parts.map((_, i) => owners.indexOf(i));
  const [{ dtype, shape: [count] }] = parts;
  return {
    name: parts.map(({ name }) => name).join(" with "),
    dtype: parts.every((part) => part.dtype === dtype) ? dtype : joined.dtype,
    shape: [count, owners.length],
    columns: parts.some(({ columns }) => columns)
      ? parts.flatMap(({ columns }, i) => columns ?? { name: inputs[i].name!, width: widths[i] })
      : undefined,
    unscaled: owners.map((i, column) =>
      !isFloatType(inputs[i].dtype) || !!parts[i].unscaled?.[column - starts[i]]
    ),
    place(index) {
      const [row, column] = [Math.floor(index / owners.length), index % owners.length];
      const i = owners[column];
      return parts[i].place(row * widths[i] + column - starts[i]);
    },
    async *pieces() {
      for (const [i, part] of parts.entries()) {
        for await (const piece of part.pieces()) {
          checkPiece(piece, part, inputs[i], joined);
          yield { ...piece, column: starts[i] + piece.column };
        }
      }
    },
  };
}

/** `stored` has the features for each of the model's inputs. */
export function fitInputs(stored: Features[], model: ModelSignature): Features {
  const inputs = inputsOf(model);
  const parts = inputs.map((input, i) => fit(stored[i], input));
  if (parts.length === 1) return parts[0];
  checkFreeLengths(parts, inputs);
  return join(parts, inputs, model.input);
}
