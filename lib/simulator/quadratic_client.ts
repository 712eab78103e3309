/** A client whose loss is ½·‖w − optimum‖², so that every step can be checked by hand. */
import { math } from "../aggregation/math.ts";
import type { ModelStructure } from "../algorithms/halves/model_info.ts";
import type { LocalEngine } from "../algorithms/interface.ts";
import { RunError } from "../core/errors.ts";
import { suggest } from "../core/suggest.ts";
import type { Weights } from "../core/tensor.ts";
import { type GradientOptions, type TrainSettings, vetOptions } from "../training/train_options.ts";

function needsModel(what: string): never {
  throw new RunError(`${what} needs a real model. Test it with simulate, on the job digits.`);
}

/** Tensors whose names differ only after the last dot are a layer. */
export function structureByNames(weights: Weights): ModelStructure {
  const byLayer = Map.groupBy(Object.keys(weights), (name) => name.replace(/\.[^.]*$/, ""));
  const layers = [...byLayer].map(([name, weights]) => ({ name, op: "", weights }));
  return {
    statistics: [],
    layers: () => layers,
    head(name = layers.at(-1)!.name) {
      const found = layers.filter((it) => it.name === name || it.name.startsWith(`${name}.`));
      if (found.length > 0) return found.flatMap((it) => it.weights);
      throw new RunError(`There is no layer "${name}". ${suggest(name, byLayer.keys())}`);
    },
  };
}

/** It trains by SGD, as PyTorch does. An epoch is one step. */
export function quadraticClient(
  optimum: Weights,
  start: Weights,
  defaults: TrainSettings,
): LocalEngine {
  const measure = ({ weights = start, only, loss }: GradientOptions) => {
    if (loss) needsModel("A loss of your own");
    const whole = math.subtract(weights, optimum);
    return { gradient: only ? math.pick(whole, only) : whole, loss: math.dot(whole, whole) / 2 };
  };
  return {
    train(options = {}) {
      vetOptions("train", options);
      const given = Object.entries(options).filter(([, value]) => value !== undefined);
      const all: typeof options & TrainSettings = { ...defaults, ...Object.fromEntries(given) };
      const { lr, momentum, weightDecay, mu = 0, anchor = start, correction = {} } = all;
      if (all.optimizer !== "sgd" || all.clipNorm || all.sharpness) {
        needsModel("Training other than by plain SGD");
      }
      const steps = options.epochs ?? all.steps!;
      let weights = math.clone(all.weights ?? start);
      let [velocity, sum]: [Weights, number] = [{}, 0];
      for (let step = 0; step < steps; step++) {
        const { gradient, loss } = measure({ ...all, weights });
        const own = math.pick(weights, Object.keys(gradient));
        let direction = math.add(math.add(gradient, correction), own, weightDecay);
        if (mu) direction = math.add(direction, math.subtract(own, anchor), mu);
        velocity = math.add(direction, velocity, momentum);
        weights = math.add(weights, velocity, -lr);
        sum += loss;
      }
      return Promise.resolve({ weights, steps, loss: sum / steps, samples: steps });
    },
    gradient(options = {}) {
      vetOptions("gradient", options);
      return Promise.resolve(measure(options));
    },
    evaluate(options = {}) {
      vetOptions("evaluate", options);
      return Promise.resolve({ loss: measure(options).loss });
    },
    activations: () => needsModel("activations"),
    labelCounts: () => needsModel("labelCounts"),
  };
}
