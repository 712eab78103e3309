/** What an attack is, and what it is given. The built-in colluding attacks get no more than this. */
import type { WeightsMath } from "../../aggregation/math.ts";
import type { PlainData } from "../../core/task.ts";
import type { Weights } from "../../core/tensor.ts";

/** What every attack is given. */
export interface AttackRound {
  /** Counts from 0. */
  round: number;
  /** The attack's memory, `{}` at first. It lasts across rounds and resumes. */
  state: PlainData;
  /** Uniform in [0, 1), from the seed and the round. */
  random(): number;
  /** Arithmetic on whole models. */
  math: WeightsMath;
}

/** What one hostile client knows. */
export interface CorruptRound extends AttackRound {
  /** The client's name. */
  site: string;
  /** What it has trained, as a change to the trained tensors. */
  change: Weights;
}

/** What the hostile clients of a round know together. */
export interface CollusionRound extends AttackRound {
  /** The honest clients' changes to the trained tensors, by name. There is at least one. */
  honest: Map<string, Weights>;
  /** The changes that the hostile clients have trained, by name. */
  hostile: Map<string, Weights>;
}

/**
 * The default export of the file that `--set attack=FILE.ts` names. It needs one of these methods.
 * Tensors that a result leaves out stay as the client trained them.
 */
export interface Attack {
  /** Runs on each hostile client, and gives the change that it sends. */
  corrupt?(round: CorruptRound): Weights | Promise<Weights>;
  /** Runs once in a round, and gives the change that all hostile clients send, or one for each. */
  collude?(round: CollusionRound): Weights | Weights[] | Promise<Weights | Weights[]>;
}

/** The name under which a client reports that an attack has read one of its settings. */
export function settingRead(name: string): string {
  return `attack.${name}`;
}
