/** Turns stored labels into what the loss takes: class indices, or targets. */
import { InputError } from "../core/errors.ts";
import { listNames } from "../core/suggest.ts";
import { elementCount, formatShape, fromNumbers, numbersOf, type Tensor } from "../core/tensor.ts";
import { checkAlike, checkValues, fitShape, formatPattern } from "./features.ts";
import { type DataLog, type Field, logChoice, lookalikes, type ReadOptions } from "./source.ts";

/** The limit for a model that leaves its number of classes open. */
const MOST_CLASSES = 2 ** 20;

export interface Labels {
  /** One for each field. */
  tensors: Tensor[];
  classes?: string[];
}

function fitTargets(field: Field, output: (number | null)[]): Tensor {
  const { values, name } = field;
  if (values.dtype === "text") {
    throw new InputError(
      `${name} holds text, but mean squared error needs numbers. Use the loss cross_entropy.`,
    );
  }
  const [count, ...stored] = values.shape;
  const shape = fitShape(stored, output);
  if (!shape) {
    throw new InputError(
      `${name}: a target has the shape ${formatShape(stored)}, but the model gives ` +
        `${formatPattern(output)}. Store a target for each output or, if these are classes, use ` +
        `the loss cross_entropy.`,
    );
  }
  checkValues({ ...field, values }, "float32");
  return fromNumbers(numbersOf(values), "float32", [count, ...shape]);
}

/** The index of the 1 in each run of `width` elements. */
function decodeOneHot(values: Tensor, width: number, place: Field["place"]): Int32Array {
  const data = numbersOf(values);
  return new Int32Array(data.length / width).map((_, row) => {
    const run = data.subarray(row * width, (row + 1) * width);
    const hot = run.indexOf(1);
    const odd = run.findIndex((value, i) => value !== 0 && i !== hot);
    if (hot >= 0 && odd < 0) return hot;
    throw new InputError(
      `${place(row * width + Math.max(odd, 0))}: this label is not one-hot, that is one 1 among ` +
        `zeros. Store a class for each sample or, to fit these numbers, use the loss mse.`,
    );
  });
}

/** The field with one element for each position that the model classifies. */
function fitPositions(field: Field, output: (number | null)[]): Field {
  const { values, name, place } = field;
  const [count, ...stored] = values.shape;
  const [positions, outputs] = [output.slice(0, -1), output.at(-1)];
  const width = stored.at(-1) ?? 0;
  const lone = stored.length === 0 && positions.includes(null);
  const direct = lone ? undefined : fitShape(stored, positions);
  // A free position would take in the one-hot dimension too, so the rank decides.
  const hot =
    width > 1 && width === (outputs ?? width) && (!direct || stored.length === output.length)
      ? fitShape(stored.slice(0, -1), positions)
      : undefined;
  if (hot && values.dtype !== "text") {
    const data = decodeOneHot(values, width, place);
    const decoded: Tensor = { dtype: "int32", shape: [count, ...hot], data };
    return { name, values: decoded, place: (index) => place(index * width) };
  }
  if (direct) return { ...field, values: { ...values, shape: [count, ...direct] } };
  const wanted = positions.length === 0
    ? "one class for each sample"
    : `classes of the shape ${formatPattern(positions)}`;
  throw new InputError(
    `${name}: a label has the shape ${formatShape(stored)}, but the model gives ` +
      `${
        formatPattern(output)
      }, with the classes last. Store ${wanted}, or one-hot labels shaped ` +
      `like the output.`,
  );
}

/** Numbers are class indices as they stand: renumbering them would change what outputs mean. */
function indexNumbers(fields: Field<Tensor>[], outputs: number | null): Tensor[] {
  const arrays = fields.map(({ values }) => numbersOf(values));
  const limit = outputs ?? MOST_CLASSES;
  for (const [i, data] of arrays.entries()) {
    const at = data.findIndex((label) => !Number.isInteger(label) || label < 0 || label >= limit);
    if (at < 0) continue;
    const found = `${fields[i].place(at)} is ${data[at]}`;
    if (!Number.isFinite(data[at])) throw new InputError(`${found}. Label it, or remove it.`);
    if (!Number.isInteger(data[at])) {
      throw new InputError(`${found}, which is no class. To predict numbers, use the loss mse.`);
    }
    const distinct = new Set<number>();
    for (const array of arrays) for (const label of array) distinct.add(label);
    const sorted = Float64Array.from(distinct).sort();
    const [least, most] = [sorted[0], sorted[sorted.length - 1]];
    const remedy = least > 0 && most - least < limit
      ? `Subtract ${least} from the labels.`
      : distinct.size <= limit
      ? `Number the ${distinct.size} classes from 0.`
      : least < 0
      ? "Number the classes from 0, and remove samples that have none."
      : `Export a model with ${most + 1} outputs.`;
    throw new InputError(
      `${found}, but the model's classes are 0 to ${limit - 1}. The labels run from ${least} to ` +
        `${most}. ${remedy}`,
    );
  }
  return fields.map(({ values: { shape } }, i) => ({
    dtype: "int32",
    shape,
    data: new Int32Array(arrays[i]),
  }));
}

/** A sentence about a class that may be a slip of the hand. */
function typoAmong(classes: string[], cite: (label: string) => string): string | undefined {
  const twins = lookalikes(classes)?.map(cite);
  if (twins) return `${twins.join(" and ")} count as two classes. If not meant, spell them alike.`;
  const words = classes.filter((label) => !/^\d+$/.test(label));
  if (words.length > 0 && words.length < classes.length / 2) {
    return `${cite(words[0])} is not a whole number, so all the labels count as text. ` +
      `If not meant, correct it.`;
  }
}

/** Text labels are numbered in sorted order, as scikit-learn's `LabelEncoder` does. */
function indexTexts(fields: Field[], outputs: number | null, log: DataLog): Required<Labels> {
  const texts = fields.map(({ values }) => Array.from<unknown, string>(values.data, String));
  const classes = [...new Set(texts.flat())].sort();
  const placeOf = (label: string): string => {
    const i = texts.findIndex((labels) => labels.includes(label));
    return fields[i].place(texts[i].indexOf(label));
  };
  if (classes[0] === "") throw new InputError(`${placeOf("")} is empty. Label it, or remove it.`);
  const typo = typoAmong(classes, (label) => `${JSON.stringify(label)} (${placeOf(label)})`);
  const names = listNames(classes.map((label) => JSON.stringify(label)));
  const roundCounts =
    `${fields[0].name} has ${classes.length} classes (${names}), but the model has ` +
    `${outputs ?? `at most ${MOST_CLASSES}`} outputs.`;
  if (classes.length > (outputs ?? MOST_CLASSES)) {
    throw new InputError(
      `${roundCounts} ${typo ?? `Export a model with ${classes.length} outputs.`}`,
    );
  }
  if (typo) log.warn(typo);
  if (outputs !== null && classes.length < outputs) log.warn(roundCounts);
  logChoice(
    log,
    `Classes: ${listNames(classes.map((label, index) => `${index} = ${label}`), 100)}.`,
  );
  const indices = new Map(classes.map((label, index) => [label, index]));
  const tensors = fields.map(({ values: { shape } }, i): Tensor => ({
    dtype: "int32",
    shape,
    data: Int32Array.from(texts[i], (label) => indices.get(label)!),
  }));
  return { tensors, classes };
}

function isNumeric(field: Field): field is Field<Tensor> {
  return field.values.dtype !== "text";
}

function fitClasses(stored: Field[], output: (number | null)[], log: DataLog): Labels {
  const outputs = output.at(-1);
  if (outputs === undefined || outputs === 1) {
    throw new InputError(
      `The model gives ${formatPattern(output)} for a sample, but cross-entropy needs an output ` +
        `for each class. Export a model with two or more outputs, or use the loss mse.`,
    );
  }
  const fields = stored.map((field) => fitPositions(field, output));
  const { tensors, classes }: Labels = fields.every(isNumeric)
    ? { tensors: indexNumbers(fields, outputs) }
    : indexTexts(fields, outputs, log);
  if (elementCount(tensors[0].shape.slice(1)) !== 1) return { tensors };
  if (classes) return { tensors, classes };
  let most = 0;
  for (const tensor of tensors) for (const label of numbersOf(tensor)) most = Math.max(most, label);
  return { tensors, classes: Array.from({ length: most + 1 }, (_, label) => `${label}`) };
}

export function fitLabels(fields: Field[], { model, loss, log }: ReadOptions): Labels {
  const labels = loss === "mse"
    ? { tensors: fields.map((field) => fitTargets(field, model.outputShape)) }
    : fitClasses(fields, model.outputShape, log);
  checkAlike(fields, labels.tensors);
  return labels;
}
