import type { TaskResult } from "../../core/task.ts";
import type { Weights } from "../../core/tensor.ts";
import type { DeclaredSettings } from "../../core/declared_settings.ts";
import type { AlgorithmContext, FederatedAlgorithm, LocalRound, ModelInfo } from "../interface.ts";

/**
 * Arivazhagan et al., "Federated Learning with Personalization Layers" (2019). Clients train the
 * whole model, but only its body is averaged. Each keeps a head of its own.
 */
export default class FedPer implements FederatedAlgorithm {
  static settings: DeclaredSettings = { head: { type: "string" } };
  readonly traits = { noGlobalModel: true };
  readonly head?: string;

  constructor({ head }: { head?: string }) {
    this.head = head;
  }

  /** The tensors that never leave a client. */
  protected kept(model: ModelInfo): string[] {
    return model.head;
  }

  protected async trained({ state, train }: LocalRound): Promise<Weights> {
    return (await train({ weights: state.kept })).weights;
  }

  stateBytes(model: ModelInfo): number {
    return model.bytes(this.kept(model));
  }

  taskWeights({ weights, model, math }: AlgorithmContext): Weights {
    return math.omit(weights, this.kept(model));
  }

  async client(local: LocalRound): Promise<TaskResult> {
    const { state, model, math } = local;
    const weights = await this.trained(local);
    state.kept = math.pick(weights, this.kept(model));
    return { weights: math.omit(weights, this.kept(model)) };
  }

  personal({ state }: LocalRound): Weights | undefined {
    return state.kept;
  }
}
