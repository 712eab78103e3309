/** The state dict of the PyTorch module behind a model, as Covey's own export records it. */
import { InputError } from "../../core/errors.ts";
import { fromNumbers, numbersOf, sameShape, type Weights } from "../../core/tensor.ts";
import { z } from "../../deps/zod.ts";
import { parseNpz } from "../../formats/tensors/npz.ts";
import type { Model } from "./model.ts";

const RECORD = z.object({
  version: z.literal(1),
  /** Each key of the state dict, in order, with the name of the tensor that it stands for. */
  entries: z.array(z.tuple([z.string(), z.string()])),
  /** An `.npz` file of the tensors that the graph lacks. */
  unused: z.base64(),
  /** What the export does differently from PyTorch. */
  notes: z.array(z.string()),
});

export interface StateDict {
  notes: string[];
  /** Every entry, with these federated weights. */
  of(weights: Weights): Weights;
}

/** `record` is the text of the metadata. A checkpoint's values replace the unused tensors too. */
export function stateDictOf(
  record: string,
  { fixed, tied, weights: first, program: { name: path } }: Model,
  checkpoint: Weights = {},
): StateDict {
  const refusal = (problem: string): InputError =>
    new InputError(
      `${path}: its metadata covey.state_dict ${problem}. Upgrade Covey, or export the model again.`,
    );
  let parsed: z.infer<typeof RECORD>;
  try {
    parsed = RECORD.parse(JSON.parse(record));
  } catch {
    throw refusal("is damaged, or of a later version");
  }
  const { entries, notes } = parsed;
  const unused = parseNpz(Uint8Array.fromBase64(parsed.unused), `${path}, its unused tensors`);
  for (const [name, { dtype, shape }] of Object.entries(unused)) {
    if (!Object.hasOwn(checkpoint, name) || !sameShape(checkpoint[name].shape, shape)) continue;
    const stored = checkpoint[name];
    unused[name] = stored.dtype === dtype ? stored : fromNumbers(numbersOf(stored), dtype, shape);
  }
  const of = (weights: Weights): Weights => {
    const tensors = new Map(Object.entries({ ...unused, ...fixed, ...weights }));
    return Object.fromEntries(entries.map(([key, name]) => {
      const tensor = tensors.get(Object.hasOwn(tied, name) ? tied[name] : name);
      if (!tensor) throw refusal(`lists "${name}", which the file lacks`);
      return [key, tensor];
    }));
  };
  of(first);
  return { notes, of };
}
