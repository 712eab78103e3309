import type { DeclaredSettings } from "../../core/declared_settings.ts";
import type { Weights } from "../../core/tensor.ts";
import type { LocalRound } from "../interface.ts";
import FedPer from "./fed_per.ts";

/**
 * Collins et al., "Exploiting Shared Representations for Personalized Federated Learning" (2021).
 * As FedPer, but a client first fits its head to the global body, and then the body to that head.
 */
export default class FedRep extends FedPer {
  static override settings: DeclaredSettings = {
    ...FedPer.settings,
    head_epochs: { type: "integer", min: 1 },
  };

  constructor(private readonly args: { head?: string; head_epochs?: number }) {
    super(args);
  }

  protected override async trained({ state, model, train }: LocalRound): Promise<Weights> {
    const epochs = this.args.head_epochs;
    const { weights } = await train({ weights: state.kept, only: model.head, epochs });
    return (await train({ weights, only: model.body })).weights;
  }
}
