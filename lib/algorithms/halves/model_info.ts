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
class LazyModelInfo implements ModelInfo {
  readonly classes?: number;
  readonly #weights: () => Weights;
  readonly #structure?: ModelStructure;
  readonly #head?: string;

  constructor(weights: () => Weights, structure?: ModelStructure, head?: string) {
    this.classes = structure?.classes;
    this.#weights = weights;
    this.#structure = structure;
    this.#head = head;
  }

  #known(): ModelStructure {
    if (this.#structure) return this.#structure;
    throw new InputError("The model's layers are known only if covey.Training has read it.");
  }

  #without(names: string[]): string[] {
    return Object.keys(this.#weights()).filter((name) => !names.includes(name));
  }

  get trainable(): string[] {
    const statistics = this.#structure?.statistics;
    return trainableIn(this.#weights(), statistics && { statistics, samples: 0 });
  }

  get statistics(): string[] {
    return this.#without(this.trainable);
  }

  get layers(): ModelInfo["layers"] {
    return this.#known().layers();
  }

  get head(): string[] {
    return this.#known().head(this.#head);
  }

  get body(): string[] {
    return this.#without(this.head);
  }

  readonly bytes = (names?: readonly string[]): number =>
    byteSize(names?.map((name) => this.#weights()[name]) ?? this.#weights());
}

export function modelInfo(
  weights: () => Weights,
  structure: ModelStructure | undefined,
  head?: string,
): ModelInfo {
  return new LazyModelInfo(weights, structure, head);
}
