import { basename, join } from "node:path";
import { InputError } from "../../core/errors.ts";
import { createRandom } from "../../core/random.ts";
import type {
  Engine,
  EngineListener,
  Persistor,
  PrepareContext,
  ServerContext,
  ServerEvent,
} from "../../core/server.ts";
import { cloneWeights, type Weights } from "../../core/tensor.ts";
import { writeAtomic } from "../../formats/files.ts";
import { drawSeed, PythonProcess } from "../../python_bridge/process.ts";
import { encodeTorchFile, layoutOf, type Notes, readTorchFile } from "./pytorch_file.ts";

/** A Python class, and the keyword arguments to build it with. */
export interface PythonClass {
  path: string;
  args: Record<string, unknown>;
}

interface Args {
  python: string;
  customDir: string;
  /** A `torch.nn.Module`, whose fresh state is the first model. */
  model?: PythonClass;
  /** A file of `torch.save` to start from instead. */
  checkpoint?: string;
  /** False lets the checkpoint run code as it loads. */
  weightsOnly?: boolean;
  /** Tensors whose names match this regular expression are stored, but never sent. */
  exclude?: string;
  /** Within the server's run folder. */
  path: string;
  bestPath?: string;
  /** Whether a file holds the state dict alone, rather than under the key `model`. */
  bare?: boolean;
  /** Another persistor, which saves the model in place of this one. */
  store?: Persistor;
}

/** A constructor may download pretrained weights. */
const BUILDING_SECONDS = 1800;

/** Starts from a PyTorch class or checkpoint, and leaves files for `torch.load`. */
export class PyTorchPersistor implements Persistor, EngineListener {
  readonly hearsContributions = true;
  #initial: Weights = {};
  #accepted = 0;

  constructor(private readonly args: Args) {}

  /** Builds the first model in Python. Saving models later needs no Python. */
  async prepare({ seed, log, signal: stop }: PrepareContext): Promise<void> {
    const { python, customDir, model, checkpoint, weightsOnly } = this.args;
    if (!model && !checkpoint) return;
    const signal = AbortSignal.any([stop, AbortSignal.timeout(BUILDING_SECONDS * 1000)]);
    const builder = new PythonProcess({
      python,
      command: [null, "-m", "_covey.torch_model"],
      customDir,
      seed: drawSeed(createRandom(seed, "python", "server")),
      settings: { model, checkpoint, weightsOnly },
      log,
      signal,
    });
    try {
      const weights = await builder.receive<Weights>();
      if (weights) return void (this.#initial = weights);
      const source = [model && `the class ${model.path}`, checkpoint].filter(Boolean).join(" and ");
      const reason = signal.aborted
        ? `did not finish within ${BUILDING_SECONDS} s.`
        : await builder.describeExit();
      throw new InputError(
        `Cannot make the first model from ${source}. Check the model in the server's config. ` +
          `Python ${reason}`,
      );
    } finally {
      await builder.close();
    }
  }

  #sendable(weights: Weights): Weights {
    if (!this.args.exclude) return weights;
    const exclude = new RegExp(this.args.exclude);
    return Object.fromEntries(Object.entries(weights).filter(([name]) => !exclude.test(name)));
  }

  load(): Weights {
    return cloneWeights(this.#sendable(this.#initial));
  }

  async save(weights: Weights, ctx: Engine): Promise<void> {
    if (this.args.store) await this.args.store.save(weights, ctx);
    else this.#write("model", this.args.path, weights, ctx);
  }

  onEvent(event: ServerEvent, ctx: Engine): void {
    if (event === "ROUND_STARTED") this.#accepted = 0;
    else if (event === "BEFORE_CONTRIBUTION_ACCEPT") this.#accepted++;
    else if (event === "AFTER_AGGREGATION") {
      ctx.state.lastAggregation = { nr_aggregated: this.#accepted, current_round: ctx.round };
    } else if (event === "GLOBAL_BEST_MODEL_AVAILABLE" && this.args.bestPath) {
      this.#write("best model", this.args.bestPath, ctx.weights, ctx);
    }
  }

  /** What NVFlare puts beside the state dict. */
  #notes({ state }: Engine): Notes {
    const name = this.args.model?.path.split(".").at(-1);
    return {
      ...state.lastAggregation && { meta_props: state.lastAggregation },
      ...name && { train_conf: { train: { model: name } } },
    };
  }

  #write(what: string, name: string, weights: Weights, ctx: Engine): void {
    // Tensors that no client sent stay in the file, so that `load_state_dict` accepts it.
    const whole = { ...this.#initial, ...weights };
    const path = join(ctx.runDir, name);
    writeAtomic(path, encodeTorchFile(whole, this.args.bare ? undefined : this.#notes(ctx)));
    (ctx.state.torchFiles ??= new Map()).set(name, layoutOf(whole));
    ctx.announce(what, path);
    ctx.log(`Saved the ${what} to ${path}`);
  }

  /** By file name: the checkpoint that the run started from, and the models that it has saved. */
  inventory({ state, runDir }: ServerContext): Record<string, Weights> {
    const { checkpoint, path, bestPath } = this.args;
    const models = new Map(checkpoint ? [[basename(checkpoint), this.load()]] : []);
    for (const name of bestPath ? [path, bestPath] : [path]) {
      const layout = state.torchFiles?.get(name);
      if (!layout) continue;
      models.set(basename(name), this.#sendable(readTorchFile(join(runDir, name), layout)));
    }
    return Object.fromEntries(models);
  }
}

/** Offers a `PyTorchPersistor`'s models for validation. */
export class PyTorchLocator {
  constructor(private readonly args: { persistor?: PyTorchPersistor }) {}

  locate(ctx: ServerContext): Promise<Record<string, Weights>> {
    return Promise.resolve(this.args.persistor?.inventory(ctx) ?? {});
  }
}
