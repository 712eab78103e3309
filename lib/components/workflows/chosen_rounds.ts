import type { ServerHalf } from "../../algorithms/halves/server_half.ts";
import { BufferedRounds } from "./buffered_rounds.ts";
import { Rounds } from "./rounds.ts";

type Args = ConstructorParameters<typeof Rounds>[0] & { algorithm: ServerHalf };

/** `covey.Rounds`. Only the algorithm, once it is built, can tell which of two loops it needs. */
export class ChosenRounds {
  constructor(args: Args) {
    return args.algorithm.algorithm.buffer ? new BufferedRounds(args) : new Rounds(args);
  }
}
