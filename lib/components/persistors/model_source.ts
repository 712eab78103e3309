/** Loads the model that a job names: an ONNX file, or a PyTorch model that is exported first. */
import { basename } from "node:path";
import { InputError } from "../../core/errors.ts";
import type { PrepareEngine } from "../../core/server.ts";
import { formatShape, type Weights } from "../../core/tensor.ts";
import type { DataOptions } from "../../data/federated.ts";
import { readWeights } from "../../formats/tensors/weights_file.ts";
import type { StoredInput } from "../../python_bridge/caller_export.ts";
import type { TorchModel } from "../../python_bridge/torch_export.ts";
import { loadModel, type Model, type ModelOptions } from "../../training/import/model.ts";
import type { StateDict } from "../../training/import/state_dict.ts";

type PythonSource = TorchModel & { inputShape?: number[] };

/** A string is the path of an ONNX file. */
export type ModelSource = string | PythonSource;

export interface OpenedModel {
  model: Model;
  /** Only a model that Covey has exported has one. */
  stateDict?: StateDict;
}

/** What `DataParallel`, `torch.compile` and Lightning put before each name in a checkpoint. */
const WRAPPER = /^(module|_orig_mod|model|net)\./;

/** If a wrapper's name comes before all names, each tensor is also offered without it. */
async function readCheckpoint(path: string): Promise<Weights> {
  let weights = await readWeights(path);
  let entries = Object.entries(weights);
  while (entries.length > 0 && entries.every(([name]) => WRAPPER.test(name))) {
    entries = entries.map(([name, tensor]) => [name.replace(WRAPPER, ""), tensor]);
    weights = { ...Object.fromEntries(entries), ...weights };
  }
  return weights;
}

async function inputsFor(
  { inputShape }: PythonSource,
  data: Omit<DataOptions, "model">,
): Promise<StoredInput[]> {
  const { describeSamples }: typeof import("../../data/describe.ts") = await import(
    import.meta.resolve("../../data/describe.ts")
  );
  const found = await describeSamples(data);
  if (!inputShape) return found;
  const main = found.length === 1 ? found[0] : found.find(({ name }) => name === "x");
  if (main) return [{ ...main, shape: inputShape, exact: true }];
  throw new InputError(
    `input_shape is for data with one input, and ${data.path} has ` +
      `${found.map(({ name }) => name).join(", ")}. Save each in the shape that the model takes.`,
  );
}

async function loadExported(
  source: PythonSource,
  options: ModelOptions,
  data: Omit<DataOptions, "model">,
  ctx: PrepareEngine,
): Promise<Model> {
  const { exportTorchModel }: typeof import("../../python_bridge/torch_export.ts") = await import(
    import.meta.resolve("../../python_bridge/torch_export.ts")
  );
  const name = source.file ? `${basename(source.file)}:${source.name}` : source.name;
  const inputs = await inputsFor(source, data);
  await using exported = await exportTorchModel(source, inputs, { ...ctx, label: name });
  for (const path of exported.sources) ctx.addInput(path);
  const model = await loadModel(exported.path, { ...options, name });
  const taken = model.inputs.map((it) =>
    `${it.name} of ${it.dtype} ${formatShape(it.shape.map((length) => length ?? "any"))}`
  );
  ctx.log(`${name} takes ${taken.join(" and ")} for each sample.`);
  return model;
}

/** `checkpoint` is a file of weights to start from. `data` tells a PyTorch model its input. */
export async function openModel(
  source: ModelSource,
  { checkpoint: path, ...rest }: Omit<ModelOptions, "checkpoint"> & { checkpoint?: string },
  data: Omit<DataOptions, "model">,
  ctx: PrepareEngine,
): Promise<OpenedModel> {
  const checkpoint = path ? { path, weights: await readCheckpoint(path) } : undefined;
  const options = { ...rest, checkpoint, resumed: ctx.resumedTensors() };
  const model = typeof source === "string"
    ? await loadModel(source, options)
    : await loadExported(source, options, data, ctx);
  for (const warning of model.warnings) ctx.log.warn(warning);
  const record = model.metadata.get("covey.state_dict");
  if (record === undefined) return { model };
  const { stateDictOf }: typeof import("../../training/import/state_dict.ts") = await import(
    import.meta.resolve("../../training/import/state_dict.ts")
  );
  const stateDict = stateDictOf(record, model, checkpoint?.weights);
  for (const note of stateDict.notes) ctx.log.warn(`${model.program.name}: ${note}.`);
  return { model, stateDict };
}
