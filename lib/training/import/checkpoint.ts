/** Starts a model from stored weights in place of the file's. */
import { InputError } from "../../core/errors.ts";
import { listNames } from "../../core/suggest.ts";
import {
  firstNonFinite,
  formatShape,
  fromNumbers,
  numbersOf,
  sameShape,
  type Tensor,
  type Weights,
} from "../../core/tensor.ts";
import type { Graph } from "../../formats/onnx/model.ts";
import type { Roles } from "./weights.ts";

export interface Checkpoint {
  path: string;
  weights: Weights;
}

/** Its message names the checkpoint, and not the model. */
export class CheckpointError extends InputError {}

/**
 * The checkpoint's values for the model's tensors. It must have every federated one, and may have
 * frozen ones and buffers. Its other tensors, such as counters, are left.
 *
 * It may also lack those that the exporter left out of the `file` or merged there. The first release
 * did not find all of these, so its models do not have them.
 */
export function fitCheckpoint({ path, weights }: Checkpoint, roles: Roles, file: Graph): Weights {
  const { graph, trained, statistics, fixed, tied, sources } = roles;
  const refuse = (problem: string, remedy = "Use a checkpoint of this model"): never => {
    throw new CheckpointError(`${path}: ${problem}. ${remedy}.`);
  };
  const stored = (name: string) => Object.hasOwn(weights, name);
  return Object.fromEntries(
    [...trained, ...statistics, ...fixed].flatMap((name): [string, Tensor][] => {
      const key = [name, ...Object.keys(tied).filter((it) => tied[it] === name)].find(stored);
      const folded = sources.get(name)?.find(stored);
      if (key === undefined && folded) {
        refuse(
          `has "${folded}", which the model's exporter has folded into "${name}"`,
          "Export the model with optimize=False",
        );
      }
      if (key === undefined) {
        if (fixed.includes(name) || !file.initializers.has(name)) return [];
        return refuse(`has no tensor "${name}", only ${listNames(Object.keys(weights))}`);
      }
      const [found, { dtype, shape }] = [weights[key], graph.initializers.get(name)!];
      if (!sameShape(found.shape, shape)) {
        refuse(`"${key}" has the shape ${formatShape(found.shape)}, not ${formatShape(shape)}`);
      }
      // A buffer may be a mask that holds infinities.
      if (!fixed.includes(name) && firstNonFinite(found) >= 0) {
        refuse(`"${key}" holds NaN or an infinity`);
      }
      return [[name, fromNumbers(numbersOf(found), dtype, shape)]];
    }),
  );
}
