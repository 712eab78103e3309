/** Turns stored labels into what the loss takes: class indices, or targets. */
import { InputError } from "../core/errors.ts";
import { listNames } from "../core/suggest.ts";
import { elementCount, formatShape, fromNumbers, numbersOf, type Tensor } from "../core/tensor.ts";
import { checkAlike, checkValues, fitShape, formatPattern } from "./features.ts";
import { type DataLog, type Field, logChoice, lookalikes, type ReadOptions } from "./source.ts";

/** The limit for a model that leaves its number of classes open. */
const MOST_CLASSES = 2 ** 20;

/** A label that counts in neither the loss nor a metric: PyTorch's `ignore_index`. */
export const IGNORED_LABEL = -100;

/** How image files store the 1s of a mask. */
const WHITE = 255;

type Pattern = (number | null)[];

export interface Labels {
  /** One for each field. */
  tensors: Tensor[];
  classes?: string[];
}

function fitTargets(field: Field, output: Pattern, loss: string): Tensor {
  const { values, name } = field;
  if (values.dtype === "text") {
    throw new InputError(
      `${name} holds text, but ${loss} needs numbers. Use the loss cross_entropy.`,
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

/** The index of the 1 along an axis, as labels of `shape`. */
function decodeOneHot(field: Field<Tensor>, axis: number, shape: number[]): Field {
  const { values, name, place } = field;
  const [data, width] = [numbersOf(values), values.shape[axis]];
  const stride = elementCount(values.shape.slice(axis + 1));
  const startOf = (index: number) => (index - index % stride) * width + index % stride;
  const decoded = new Int32Array(data.length / width).map((_, index) => {
    const start = startOf(index);
    let [hot, odd] = [-1, -1];
    for (let i = 0; i < width && odd < 0; i++) {
      if (data[start + i * stride] === 1 && hot < 0) hot = i;
      else if (data[start + i * stride] !== 0) odd = i;
    }
    if (hot >= 0 && odd < 0) return hot;
    throw new InputError(
      `${place(start + Math.max(odd, 0) * stride)}: this label is not one-hot, that is one 1 ` +
        `among zeros. Store a class for each sample or, to fit these numbers, use the loss mse, ` +
        `or bce for masks and several labels.`,
    );
  });
  return {
    name,
    values: { dtype: "int32", shape, data: decoded },
    place: (index) => place(startOf(index)),
  };
}

/** Whether labels have these positions, lengths of 1 aside. */
function hasPositions(labelShape: number[], positions: Pattern): boolean {
  const [lengths, wanted] = [labelShape, positions].map((shape) => shape.filter((n) => n !== 1));
  return wanted.length === lengths.length && wanted.every((n, i) => n === null || n === lengths[i]);
}

function mayHaveClassesFirst(labelShape: number[], output: Pattern): boolean {
  return output.length > 1 && (output[0] ?? 1) > 1 && hasPositions(labelShape, output.slice(1));
}

/**
 * Whether labels of this shape mean that the output has its classes first, as PyTorch's
 * cross-entropy takes them. Where they fit classes at either end, the classes are last, unless that
 * is the free side of an image.
 */
export function hasClassesFirst(labelShape: number[], output: Pattern): boolean {
  const freeSide = output.length > 2 && output.at(-1) === null;
  return mayHaveClassesFirst(labelShape, output) &&
    (freeSide || !hasPositions(labelShape, output.slice(0, -1)));
}

/** The labels for an output that has its classes first, if they are for one. */
function fitClassesFirst(field: Field, output: Pattern): Field | undefined {
  const [count, ...stored] = field.values.shape;
  const shapeOf = (lengths: number[]) =>
    hasClassesFirst(lengths, output) ? fitShape(lengths, output.slice(1)) : undefined;
  const direct = shapeOf(stored);
  if (direct) return { ...field, values: { ...field.values, shape: [count, ...direct] } };
  const hot = stored[0] === output[0] && shapeOf(stored.slice(1));
  if (!hot || !isNumeric(field)) return undefined;
  // Labels shaped like the output may be one-hot at either end.
  try {
    return decodeOneHot(field, 1, [count, ...hot]);
  } catch {
    return undefined;
  }
}

/** The field with one element for each position that the model classifies. */
function fitPositions(field: Field, output: Pattern): Field {
  const { values, name } = field;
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
  if (hot && isNumeric(field)) return decodeOneHot(field, stored.length, [count, ...hot]);
  if (direct) return { ...field, values: { ...values, shape: [count, ...direct] } };
  const wanted = positions.length === 0
    ? "one class for each sample"
    : `classes of the shape ${formatPattern(positions)}`;
  const otherwise = positions.length === 0 || (output[0] ?? 1) === 1
    ? ""
    : ` If the classes come first, store labels of the shape ${formatPattern(output.slice(1))}.`;
  throw new InputError(
    `${name}: a label has the shape ${formatShape(stored)}, but the model gives ` +
      `${
        formatPattern(output)
      }, with the classes last. Store ${wanted}, or one-hot labels shaped ` +
      `like the output.${otherwise}`,
  );
}

/** Numbers are class indices as they stand: renumbering them would change what outputs mean. */
function indexNumbers(fields: Field<Tensor>[], outputs: number | null): Tensor[] {
  const arrays = fields.map(({ values }) => numbersOf(values));
  const limit = outputs ?? MOST_CLASSES;
  for (const [i, data] of arrays.entries()) {
    const at = data.findIndex((label) =>
      label !== IGNORED_LABEL && (!Number.isInteger(label) || label < 0 || label >= limit)
    );
    if (at < 0) continue;
    const found = `${fields[i].place(at)} is ${data[at]}`;
    if (!Number.isFinite(data[at])) throw new InputError(`${found}. Label it, or remove it.`);
    if (!Number.isInteger(data[at])) {
      throw new InputError(`${found}, which is no class. To predict numbers, use the loss mse.`);
    }
    const distinct = new Set<number>();
    for (const array of arrays) for (const label of array) distinct.add(label);
    distinct.delete(IGNORED_LABEL);
    const sorted = Float64Array.from(distinct).sort();
    const [least, most] = [sorted[0], sorted[sorted.length - 1]];
    const remedy = least > 0 && most - least < limit
      ? `Subtract ${least} from the labels.`
      : distinct.size <= limit
      ? `Number the ${distinct.size} classes from 0.`
      : least < 0
      ? "Number the classes from 0, and remove samples that have none."
      : most === WHITE && distinct.size <= limit + 1
      ? `If ${WHITE} marks what has no class, store ${IGNORED_LABEL} in its place.`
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

function fitClasses(stored: Field[], output: Pattern, log: DataLog): Labels {
  const turned = stored.map((field) => fitClassesFirst(field, output));
  const first = turned.every((field) => field !== undefined);
  const outputs = output.at(first ? 0 : -1);
  if (outputs === undefined || outputs === 1) {
    throw new InputError(
      `The model gives ${formatPattern(output)} for a sample, but cross-entropy needs an output ` +
        `for each class. Export a model with two or more outputs, or use the loss mse or bce.`,
    );
  }
  const fields = first ? turned : stored.map((field) => fitPositions(field, output));
  if (!first && mayHaveClassesFirst(fields[0].values.shape.slice(1), output)) {
    logChoice(
      log,
      `The model gives ${formatPattern(output)} for a sample, and the classes are taken to be on ` +
        "its last axis. If they are on the first, end the model's forward with movedim(1, -1).",
    );
  }
  const { tensors, classes }: Labels = fields.every(isNumeric)
    ? { tensors: indexNumbers(fields, outputs) }
    : indexTexts(fields, outputs, log);
  if (elementCount(tensors[0].shape.slice(1)) !== 1) return { tensors };
  if (classes) return { tensors, classes };
  let most = 0;
  for (const tensor of tensors) for (const label of numbersOf(tensor)) most = Math.max(most, label);
  return { tensors, classes: Array.from({ length: most + 1 }, (_, label) => `${label}`) };
}

/** Refuses a target that is no probability, after reading the white of a mask as 1. */
function fitChances(fields: Field[], tensors: Tensor[], log: DataLog): void {
  const arrays = tensors.map(numbersOf);
  const isMask = tensors[0].shape.length > 2 &&
    arrays.every((data) => data.every((value) => value === 0 || value === WHITE));
  if (isMask) {
    logChoice(log, `${fields[0].name} holds 0 and ${WHITE}, which are read as 0 and 1.`);
    for (const data of arrays) data.forEach((value, i) => data[i] = value / WHITE);
  }
  for (const [i, data] of arrays.entries()) {
    const at = data.findIndex((value) => value !== IGNORED_LABEL && (value < 0 || value > 1));
    if (at < 0) continue;
    throw new InputError(
      `${fields[i].place(at)} is ${data[at]}, but a target of bce or dice lies between 0 and 1. ` +
        "Store 0 and 1 or, for more than two classes, use the loss cross_entropy with an output " +
        "for each.",
    );
  }
}

/** Targets from 0 to 1. With one output, they are two classes, which may be given as text. */
function fitBinary(stored: Field[], output: Pattern, log: DataLog): Labels {
  const single = output.every((length) => length === 1);
  const count = single && !stored.every(isNumeric) &&
    new Set(stored.flatMap(({ values }) => Array.from<unknown, string>(values.data, String))).size;
  if (count && count !== 2) {
    throw new InputError(
      `${stored[0].name} has ${count} classes, but bce with one output takes two. Correct the ` +
        "labels, or use the loss cross_entropy with an output for each class.",
    );
  }
  const named = count ? indexTexts(stored, 2, log) : undefined;
  const fields = stored.map((field, i) => named ? { ...field, values: named.tensors[i] } : field);
  const tensors = fields.map((field) => fitTargets(field, output, "bce"));
  fitChances(fields, tensors, log);
  const whole = tensors.every((tensor) => numbersOf(tensor).every(Number.isInteger));
  return { tensors, classes: single && whole ? named?.classes ?? ["0", "1"] : undefined };
}

export function fitLabels(fields: Field[], { model, loss, log }: ReadOptions): Labels {
  const output = model.outputShape;
  const labels = loss === "cross_entropy"
    ? fitClasses(fields, output, log)
    : loss === "mse"
    ? { tensors: fields.map((field) => fitTargets(field, output, "mean squared error")) }
    : fitBinary(fields, output, log);
  checkAlike(fields, labels.tensors);
  return labels;
}
