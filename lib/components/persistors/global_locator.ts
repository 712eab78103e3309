import { RunError } from "../../core/errors.ts";
import type { Persistor, ServerContext } from "../../core/server.ts";
import type { Weights } from "../../core/tensor.ts";
import { isEmpty, loadModel } from "../workflows/model.ts";

interface Args {
  name: string;
  persistor?: Persistor;
}

/** Offers the global model for validation: the last workflow's, or else the persistor's first. */
export class GlobalLocator {
  constructor(private readonly args: Args) {}

  async locate(ctx: ServerContext): Promise<Record<string, Weights>> {
    if (isEmpty(ctx.weights)) await loadModel(this.args.persistor, ctx);
    if (isEmpty(ctx.weights)) {
      throw new RunError("There is no global model to validate. Give the workflow a persistor_id.");
    }
    return { [this.args.name]: ctx.weights };
  }
}
