import { shuffle } from "../core/random.ts";
import type { AlgorithmContext, FederatedAlgorithm } from "./interface.ts";

/**
 * Chang et al., "Distributed deep learning networks among institutions for medical imaging" (2018).
 * One client trains in each round, and goes on from the last one's model. All take their turn, in an
 * order that is drawn anew for each cycle.
 */
export default class Cyclic implements FederatedAlgorithm {
  static settings = {};
  readonly traits = { title: "Cyclic training", oneClient: true };

  select({ state, candidates, random }: AlgorithmContext): string[] {
    if (!state.cycle?.length) state.cycle = shuffle([...candidates], random);
    return [state.cycle.pop()];
  }
}
