import type { Weights } from "../../core/tensor.ts";
import { refusal, vetUpdate } from "./vet.ts";

/** As `vetUpdate`, but a tensor that `model` lacks is refused too. */
export function vetAgainstModel(site: string, weights: Weights, model: Weights): void {
  const extra = Object.keys(weights).find((name) => !Object.hasOwn(model, name));
  if (extra !== undefined) throw refusal(site, `the model has no tensor "${extra}"`);
  vetUpdate(site, weights, model);
}
