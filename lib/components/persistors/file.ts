import { basename, dirname, join } from "node:path";
import type { Engine, Persistor, ServerEvent } from "../../core/server.ts";
import { cloneWeights, type Weights } from "../../core/tensor.ts";
import { NUMPY_KEY, readWeights, writeWeights } from "../../formats/tensors/weights_file.ts";
import { WrittenFiles } from "../../formats/written_files.ts";

interface Args {
  /** Within the server's run folder. `.npy` becomes `.npz` for a model of named tensors. */
  path: string;
  /** A file to start from. */
  checkpoint?: string;
  /** The model to start from otherwise, unless an earlier workflow has saved one. */
  initial: Weights;
  /** Further names that the file gives to tensors, each with the tensor's name in the model. */
  tied?: Record<string, string>;
}

/** Where a model is stored: a `.npy` file cannot keep names, so those go to a `.npz` beside it. */
export function modelPath(path: string, weights: Weights): string {
  const names = Object.keys(weights);
  const unnamed = names.length === 1 && names[0] === NUMPY_KEY;
  if (/\.(npz|safetensors)$/i.test(path)) return path;
  return path.replace(/(\.npy)?$/i, unnamed ? ".npy" : ".npz");
}

/** Keeps the global model in one file, and the best one in a file beside it named `best_...`. */
export class FilePersistor implements Persistor {
  #checkpoint?: Weights;

  constructor(private readonly args: Args) {}

  /**
   * The checkpoint is read now, before the workspace is cleared, since it may be the last run's
   * model.
   */
  async prepare(): Promise<void> {
    if (this.args.checkpoint) this.#checkpoint = await readWeights(this.args.checkpoint);
  }

  async load(ctx: Engine): Promise<Weights> {
    const { checkpoint, initial } = this.args;
    if (checkpoint) {
      const weights = this.#checkpoint ?? await readWeights(checkpoint);
      this.#checkpoint = undefined;
      return weights;
    }
    return await this.stored(ctx) ?? cloneWeights(initial);
  }

  /** The model that this run saved last, if it has saved one. */
  async stored(ctx: Engine): Promise<Weights | undefined> {
    const saved = ctx.state.savedModels?.[this.args.path];
    if (!saved) return undefined;
    const path = join(ctx.runDir, saved);
    // If the file has been removed or changed, the model that the run holds is all that is left.
    if (WrittenFiles.around(path)?.isIntact(path) === false) return ctx.weights;
    const { tied = {} } = this.args;
    const entries = Object.entries(await readWeights(path));
    return Object.fromEntries(entries.filter(([name]) => !Object.hasOwn(tied, name)));
  }

  #write(path: string, weights: Weights): Promise<void> {
    const copies = Object.entries(this.args.tied ?? {})
      .filter(([, name]) => Object.hasOwn(weights, name))
      .map(([alias, name]) => [alias, weights[name]]);
    return writeWeights(path, { ...weights, ...Object.fromEntries(copies) });
  }

  async save(weights: Weights, ctx: Engine): Promise<void> {
    const name = modelPath(this.args.path, weights);
    const path = join(ctx.runDir, name);
    await this.#write(path, weights);
    (ctx.state.savedModels ??= {})[this.args.path] = name;
    ctx.announce("model", path);
    ctx.log(`Saved the model to ${path}`);
  }

  async onEvent(event: ServerEvent, ctx: Engine): Promise<void> {
    if (event === "GLOBAL_BEST_MODEL_AVAILABLE") await this.saveBest(ctx.weights, ctx);
  }

  async saveBest(weights: Weights, ctx: Engine): Promise<void> {
    const name = modelPath(this.args.path, weights);
    const path = join(ctx.runDir, dirname(name), `best_${basename(name)}`);
    await this.#write(path, weights);
    ctx.announce("best model", path);
    ctx.log(`Saved the best model to ${path}`);
  }
}
