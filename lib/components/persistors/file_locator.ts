import { isAbsolute, resolve, sep } from "node:path";
import { RunError } from "../../core/errors.ts";
import type { ServerContext } from "../../core/server.ts";
import type { Weights } from "../../core/tensor.ts";
import { RUN_FOLDER, statOf } from "../../formats/files.ts";
import { readWeights } from "../../formats/tensors/weights_file.ts";

interface Args {
  /** Each model's name and file: absolute, or from the server's run folder. */
  files: [name: string, path: string][];
}

/** Finds models for validation in files. */
export class FileLocator {
  /**
   * The last run's models. They are read early, since the workspace may be cleared before they are
   * needed.
   */
  readonly #rescued = new Map<string, Weights>();

  constructor(private readonly args: Args) {}

  /**
   * A file outside any run folder must be readable now. A file inside one may be written later in
   * this run.
   */
  async prepare(): Promise<void> {
    for (const [, path] of this.args.files) {
      if (!isAbsolute(path)) continue;
      if (!path.split(sep).includes(RUN_FOLDER)) await readWeights(path);
      else if (statOf(path)) this.#rescued.set(path, await readWeights(path));
    }
  }

  async locate({ runDir }: ServerContext): Promise<Record<string, Weights>> {
    const models: [string, Weights][] = [];
    for (const [name, file] of this.args.files) {
      const path = resolve(runDir, file);
      // A model of named tensors is saved as `.npz`, whatever the persistor was told.
      const found = [path, path.replace(/(\.npy)?$/i, ".npz"), `${path}.npy`].find(statOf);
      const weights = found ? await readWeights(found) : this.#rescued.get(file);
      if (!weights) {
        throw new RunError(
          `${path}: no such file, so the model "${name}" cannot be validated. Give the locator ` +
            "the model_dir and model_name of the persistor, or an absolute path.",
        );
      }
      models.push([name, weights]);
    }
    return Object.fromEntries(models);
  }
}
