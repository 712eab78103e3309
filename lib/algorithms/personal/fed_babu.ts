import type { TaskResult } from "../../core/task.ts";
import type { Weights } from "../../core/tensor.ts";
import type { AlgorithmContext, FederatedAlgorithm, LocalRound } from "../interface.ts";

/**
 * Oh et al., "FedBABU: Towards Enhanced Representation for Federated Image Classification" (2022).
 * Only the body is trained and averaged, under the head of the first model. A client's own model is
 * the global one after fine-tuning all of it.
 */
export default class FedBABU implements FederatedAlgorithm {
  static settings = {
    head: { type: "string" },
    finetune_epochs: { type: "integer", min: 0 },
  } as const;
  readonly head?: string;

  constructor(private readonly args: { head?: string; finetune_epochs?: number }) {
    this.head = args.head;
  }

  taskWeights({ weights, model, math }: AlgorithmContext): Weights {
    return math.pick(weights, model.body);
  }

  async client({ model, train, math }: LocalRound): Promise<TaskResult> {
    const { weights } = await train({ only: model.body });
    return { weights: math.pick(weights, model.body) };
  }

  async personal({ train }: LocalRound): Promise<Weights> {
    return (await train({ epochs: this.args.finetune_epochs })).weights;
  }
}
