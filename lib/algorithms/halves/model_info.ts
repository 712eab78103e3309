import { trainableIn } from "../../aggregation/trainable.ts";
import { InputError } from "../../core/errors.ts";
import { byteSize, type Weights } from "../../core/tensor.ts";
import type { ModelInfo } from "../interface.ts";

/** What is known of a model that Covey has read. */
export interface ModelStructure {
  statistics: readonly string[];
  classes?: number;
  layers(): ModelInfo["layers"];
  head(name?: string): string[];
}

/** Each fact is worked out when it is asked for, since most algorithms need none. */
export function modelInfo(
  weights: () => Weights,
  structure: ModelStructure | undefined,
  head?: string,
): ModelInfo {
  const known = (): ModelStructure => {
    if (structure) return structure;
    throw new InputError("The model's layers are known only if covey.Training has read it.");
  };
  const without = (names: string[]): string[] =>
    Object.keys(weights()).filter((name) => !names.includes(name));
  const trainable = (): string[] =>
    trainableIn(weights(), structure && { statistics: structure.statistics, samples: 0 });
  return {
    classes: structure?.classes,
    get trainable() {
      return trainable();
    },
    get statistics() {
      return without(trainable());
    },
    get layers() {
      return known().layers();
    },
    get head() {
      return known().head(head);
    },
    get body() {
      return without(known().head(head));
    },
    bytes: (names) => byteSize(names?.map((name) => weights()[name]) ?? weights()),
  };
}
