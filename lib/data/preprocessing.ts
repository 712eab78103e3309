/** What is done to features between the file and the model, and the record of it that a run saves. */
import { InputError } from "../core/errors.ts";
import { plural } from "../core/log.ts";
import { listNames } from "../core/suggest.ts";
import { elementCount } from "../core/tensor.ts";
import { parseAugmentation } from "./augment.ts";
import { isFloatType } from "./features.ts";
import type { FederatedData } from "./samples.ts";
import {
  type FeatureColumn,
  type Features,
  inputsOf,
  logChoice,
  type ReadOptions,
} from "./source.ts";
import {
  applyStatistics,
  momentsOf,
  type Statistics,
  type StatisticsOptions,
} from "./statistics.ts";

export interface PreprocessingOptions extends ReadOptions, StatisticsOptions {
  path: string;
  clients: readonly string[];
  /** `crop`, `crop:PIXELS` or `flip`, separated by commas. */
  augment?: string;
}

/** Each list has a number for each feature, or for each channel of an image. */
interface SavedStatistics {
  fill?: number[];
  shift?: number[];
  divisor?: number[];
}

/** The content of `preprocessing.json`. */
export interface Preprocessing extends SavedStatistics {
  version: 1;
  /** That of a sample, as the model takes it. */
  shape: number[];
  columns?: FeatureColumn[];
  classes?: string[];
  /** With `statistics=client`, what each client used. */
  clients?: Record<string, SavedStatistics>;
}

/** Features whose root mean square is beyond these bounds are hard to train on. */
const [LARGE, SMALL] = [20, 1e-3];
const SAMPLED_ROWS = 1000;

/** Says so if features are far from unit scale, by a sample of the rows. */
function noticeScale(
  { train }: FederatedData,
  features: Features,
  { path, log }: PreprocessingOptions,
): void {
  const count = elementCount(features.shape.slice(1));
  const length = Math.min(train.count, SAMPLED_ROWS, Math.ceil(2 ** 17 / count));
  const rows = new Uint32Array(length).map((_, i) => i * train.count / length);
  const { mean, deviation, least, most } = momentsOf(train, rows, { run: 1, count });
  const sizes = mean.map((it, i) => features.unscaled?.[i] ? 0 : Math.hypot(it, deviation[i]));
  const largest = sizes.reduce((a, b) => Math.max(a, b));
  if (largest <= LARGE && (largest >= SMALL || largest === 0)) return;
  const at = sizes.indexOf(largest);
  const names = features.columns?.flatMap(({ name, oneHot, categories, width }) =>
    Array<string>(width ?? (oneHot ? categories!.length : 1)).fill(name)
  );
  const far = new Set(names?.filter((_, i) => sizes[i] > LARGE || i === at));
  const [low, high] = [least[at], most[at]].map((it) => Number(it.toPrecision(3)));
  logChoice(
    log,
    `${path}: the features are far from unit scale${names ? ` (${listNames(far, 5)})` : ""}: ` +
      `${
        names ? `"${names[at]}"` : "one"
      } runs from ${low} to ${high}, so the model may not learn. ` +
      `Use --set scale=standard${train.x.dtype === "uint8" ? ", or scale=unit for pixels" : ""}. ` +
      `scale=none keeps them as they are.`,
  );
}

function record(
  data: FederatedData,
  features: Features,
  found: Statistics,
  clients: readonly string[],
): Preprocessing {
  const listed = (set: number): SavedStatistics =>
    Object.fromEntries((["fill", "shift", "divisor"] as const).flatMap((key) => {
      const sets = found[key];
      return sets ? [[key, [...sets[set] ?? sets[0]]]] : [];
    }));
  const byClient = [found.fill, found.shift].some((sets) => sets && sets.length > 1);
  return {
    version: 1,
    shape: features.shape.slice(1),
    columns: features.columns,
    classes: data.classes,
    ...listed(0),
    clients: byClient ? Object.fromEntries(clients.map((it, i) => [it, listed(i + 1)])) : undefined,
  };
}

function addAugmentation(
  { train }: FederatedData,
  features: Features,
  setting: string,
  { model, log }: ReadOptions,
): void {
  if (
    inputsOf(model).length > 1 || train.y.shape.length > 2 || train.inputDtype.endsWith("int64")
  ) {
    throw new InputError(
      `Cannot use augment=${setting}. It is for a model that takes one image, and would not move ` +
        `other inputs or a mask with it. Leave it out.`,
    );
  }
  let shape = features.image ?? features.shape.slice(1);
  const side = Math.sqrt(shape[0]);
  if (shape.length === 1 && side > 1 && Number.isInteger(side)) {
    shape = [side, side];
    logChoice(log, `augment takes each flat sample as a grey image of ${side} × ${side} pixels.`);
  }
  train.augment = parseAugmentation(setting, shape);
}

/**
 * Prepares the samples of `data`, of which `features` are the first file's. `dropped` counts the
 * samples that were left out. Gives a record if raw samples need changing before the model takes them.
 */
export function preprocess(
  data: FederatedData,
  features: Features,
  dropped: number,
  options: PreprocessingOptions,
): Preprocessing | undefined {
  const { path, clients, model, scale, missing, statistics, augment, log, unused } = options;
  const isFloat = isFloatType(model.input.dtype);
  const scales = scale !== undefined && scale !== "none";
  if (scales && !isFloat) {
    throw new InputError(
      `Cannot use scale=${scale}: the model takes ${model.input.dtype}, which holds only whole ` +
        `numbers. Leave it out, or export a model with a float input.`,
    );
  }
  if (augment) addAugmentation(data, features, augment, options);
  const found = applyStatistics(data, features, {
    ...options,
    missing: isFloat ? missing : undefined,
  });
  if (found.filled > 0) {
    log.info(`${path}: the mean stands in for ${plural(found.filled, "value")}.`);
  } else if (dropped === 0) unused?.("missing", "no value is missing");
  if (statistics && found.filled === 0 && (!scales || scale === "unit")) {
    unused?.("statistics", "it is for scale=standard, scale=minmax and missing=mean");
  }
  if (scale === undefined && isFloat && !model.scalesInput) noticeScale(data, features, options);
  const changed = scales || found.fill || features.columns?.some(({ categories }) => categories);
  return changed ? record(data, features, found, clients) : undefined;
}
